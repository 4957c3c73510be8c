"""`unfolded.sionna` on links that Sionna's blocks build."""

import functools
import importlib
import sys

import numpy as np
import pytest
import torch

import unfolded as uf
from tests.devices import Pretended

phy = pytest.importorskip("sionna.phy")

from unfolded.evaluation.benchmark.uplink import Uplink  # noqa: E402
from unfolded.sionna import GridDetector, PUSCHReceiver  # noqa: E402
from unfolded.sionna.pusch import Extrinsic, transport_decoder  # noqa: E402

CPU = {"device": "cpu"}


@pytest.fixture(autouse=True, scope="module")
def cached_gold_sequences():
    """Sionna makes the same few again for each DMRS symbol of each transmitter, in a Python loop."""
    generate = functools.cache(phy.nr.utils.generate_prng_seq)
    with pytest.MonkeyPatch.context() as patch:
        for module in phy.nr.utils, phy.nr.pusch_config:
            patch.setattr(module, "generate_prng_seq", lambda *given, **named: generate(*given, **named).copy())
        yield


@pytest.fixture(autouse=True)
def seeded():
    phy.config.seed = 0
    with torch.no_grad():
        yield


def pusch(ports=([0],), mcs=10, blocks=3, domain="freq", dmrs=None, bits=True, **settings):
    configs = [
        phy.nr.PUSCHConfig(
            phy.nr.CarrierConfig(subcarrier_spacing=30, n_size_grid=blocks),
            phy.nr.PUSCHDMRSConfig(**{"additional_position": 1} | (dmrs or {}), dmrs_port_set=own),
            phy.nr.TBConfig(mcs_index=mcs),
            **{"num_antenna_ports": len(own)} | settings,
            num_layers=len(own),
            n_rnti=user + 1,
        )
        for user, own in enumerate(ports)
    ]
    return phy.nr.PUSCHTransmitter(configs, return_bits=bits, output_domain=domain, **CPU)


def faded(x, grid, no, rx=4):
    """Each transmitter's signal, a grid or samples, through a TDL channel of its own at walking speed."""
    model = phy.channel.tr38901.TDL("A", 1e-7, 3.5e9, max_speed=3.0, num_rx_ant=rx, num_tx_ant=x.shape[2], **CPU)
    if x.ndim == 5:
        channel = phy.channel.OFDMChannel(model, grid, normalize_channel=True, **CPU)
    else:
        channel = phy.channel.TimeChannel(model, grid.bandwidth, x.shape[-1], normalize_channel=True, **CPU)
    return phy.channel.AWGN(**CPU)(sum(channel(own) for own in x.split(1, 1)), no)


@pytest.mark.parametrize(
    "settings",
    [
        {"ports": ([0], [2])},
        {"ports": ([0], [1]), "domain": "time", "blocks": 2},
        {"ports": ([0, 1], [2, 3]), "mcs": 4, "dmrs": {"length": 2}},
        {"ports": ([0], [4]), "mcs": 20, "dmrs": {"config_type": 2, "num_cdm_groups_without_data": 3}},
        {"dmrs": {"num_cdm_groups_without_data": 1, "additional_position": 0}},
        {"num_antenna_ports": 2, "precoding": "codebook", "tpmi": 2},
        {"mapping_type": "B", "symbol_allocation": [3, 7], "blocks": 1},
        {"mapping_type": "B", "symbol_allocation": [3, 1], "dmrs": {"num_cdm_groups_without_data": 1}},
    ],
    ids=["two users", "time", "four layers", "type 2", "data beside pilots", "precoded", "short slot", "one symbol"],
)
def test_pusch_gives_the_bits_that_were_sent(settings):
    transmitter = pusch(**settings)
    x, bits = transmitter(2)
    found = PUSCHReceiver(transmitter, l_min=-6)(faded(x, transmitter.resource_grid, 0.01, 6))
    assert found.dtype == bits.dtype and torch.equal(found, bits)


def test_pusch_is_called_like_sionnas_and_flags_lost_blocks():
    transmitter = pusch(([0], [2]))
    x, bits = transmitter(2)
    no = torch.tensor([0.02, 30.0])
    y = faded(x, transmitter.resource_grid, no)
    theirs = phy.nr.PUSCHReceiver(transmitter, return_tb_crc_status=True, **CPU)(y, no)
    for turbo, noise in ((0, no), (0, None), (1, 0.02)):
        found, status = PUSCHReceiver(transmitter, turbo, return_tb_crc_status=True)(y, noise)
        assert (found.shape, found.dtype, status.dtype) == (theirs[0].shape, theirs[0].dtype, theirs[1].dtype)
        assert torch.equal(found[0], bits[0]) and status.tolist() == theirs[1].tolist() == [[True] * 2, [False] * 2]


def test_the_loop_fills_in_erased_bits_across_layers_and_code_blocks():
    transmitter = pusch(([0, 1], [2, 3]), mcs=20, blocks=11)
    encoder = transmitter._tb_encoder
    assert encoder.num_cbs > 1
    coded = encoder(transmitter(1)[1])
    layers = phy.nr.LayerMapper(2, **CPU)(torch.arange(encoder.n // 6).float())  # where each symbol goes
    signs = 2 * coded.unflatten(-1, (-1, 6))[:, :, layers.long()].flatten(-2) - 1
    erased = torch.rand(signs.shape) < 0.1
    extrinsic = Extrinsic(encoder, PUSCHReceiver(transmitter).layer_demapper)(6 * signs * ~erased)
    assert (extrinsic * signs)[erased].min() > 0


@pytest.mark.parametrize("turbo", [0, 1])
def test_one_flipped_point_far_above_the_noise_loses_no_block(turbo):
    transmitter = pusch(([0], [2]), mcs=4)
    x, bits = transmitter(4)
    y = faded(x, transmitter.resource_grid, 0.001)
    y[..., 5, 20] *= -1
    assert torch.equal(PUSCHReceiver(transmitter, turbo)(y), bits)


@pytest.mark.parametrize("gain", [0, 0.003])
def test_a_silent_or_faint_user_fails_its_crc_and_received_zeros_pass(gain):
    transmitter = pusch(([0], [2]), mcs=14, bits=False)
    bits = torch.randint(2, (6, 2, transmitter._tb_size)).float()
    bits[:3, 0] = 0
    y = faded(transmitter(bits) * torch.tensor([1, gain]).view(2, 1, 1, 1), transmitter.resource_grid, 0.05)
    llr = PUSCHReceiver(transmitter).detector(y)
    for decoder in None, *(make(transmitter._tb_encoder, **CPU) for make in (phy.nr.TBDecoder, transport_decoder)):
        receiver = PUSCHReceiver(transmitter, tb_decoder=decoder, return_tb_crc_status=True)
        receiver.detector.forward = lambda *_: llr  # the same for every decoder
        found, status = receiver(y)
        assert torch.equal(found[:, 0], bits[:, 0]) and status.tolist() == [[True, False]] * 6


def test_zeros_pass_only_if_every_code_block_was_received():
    transmitter = pusch(mcs=6, blocks=72)
    encoder, receiver = transmitter._tb_encoder, PUSCHReceiver(transmitter, return_tb_crc_status=True)
    assert encoder.num_cbs == 2
    llr = 8 * encoder(torch.zeros(2, 1, encoder.k)) - 4
    llr[1, :, encoder.n // 2 :] = 0
    receiver.detector.forward = lambda *_: llr[:, :, None]
    found, status = receiver(torch.zeros(2))
    assert not found.any() and status.tolist() == [[True], [False]]


def test_the_loop_takes_y_on_another_device_than_the_transmitter():
    transmitter = pusch(blocks=1)
    x, bits = transmitter(2)
    y = faded(x, transmitter.resource_grid, 0.01)
    receiver = PUSCHReceiver(transmitter, 1, return_tb_crc_status=True)
    with Pretended():
        found, status = receiver(y.to("meta"))
    assert torch.equal(found, bits) and status.all()


def resource_grid(num_tx=2, streams=1, **settings):
    layout = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1, 6], "cyclic_prefix_length": 20} | settings
    size = layout.pop("size", 44)
    return phy.ofdm.ResourceGrid(8, size, 30e3, num_tx, streams, **layout, **CPU)


def sent_on(grid, bits_per_symbol):
    shape = (2, grid.num_tx, grid.num_streams_per_tx, int(grid.num_data_symbols) * bits_per_symbol)
    bits = phy.mapping.BinarySource(**CPU)(shape)
    return phy.ofdm.ResourceGridMapper(grid, **CPU)(phy.mapping.Mapper("qam", bits_per_symbol, **CPU)(bits)), bits


@pytest.mark.parametrize("time", [False, True])
@pytest.mark.parametrize(
    ("settings", "bits_per_symbol"),
    [({"num_guard_carriers": (4, 3), "dc_null": True}, 4), ({"num_tx": 1, "streams": 3, "size": 45}, 2)],
)
def test_llrs_have_sionnas_shape_order_and_sign(settings, bits_per_symbol, time):
    grid = resource_grid(**settings)
    x, bits = sent_on(grid, bits_per_symbol)
    y = faded(phy.ofdm.OFDMModulator(20, **CPU)(x) if time else x, grid, 0.003, 6)
    llr = GridDetector(grid, bits_per_symbol)(y)
    assert llr.shape == bits.shape and ((llr > 0) != bits).float().mean() < 1e-3


def test_each_antennas_noise_is_weighed_and_precision_follows_the_input():
    grid = resource_grid()
    x, bits = sent_on(grid, 4)
    no = torch.tensor([0.003] * 4 + [10.0]).expand(2, 1, 5)
    llr = GridDetector(grid, 4)(faded(x, grid, no, 5).to(torch.complex128), no)
    assert llr.dtype == torch.float64 and ((llr > 0) != bits).float().mean() < 1e-3


@pytest.mark.parametrize(
    ("build", "fix"),
    [
        (lambda: PUSCHReceiver(resource_grid()), "PUSCHTransmitter"),
        (lambda: PUSCHReceiver(pusch(), channel_estimator="perfect"), "leave channel_estimator out"),
        (lambda: PUSCHReceiver(pusch(), input_domain="delay"), "freq"),
        (lambda: PUSCHReceiver(pusch(), turbo=-1), "turbo"),
        (lambda: PUSCHReceiver(pusch(([0], [0]))), "DMRS port of its own"),
        (lambda: GridDetector(resource_grid(pilot_pattern="empty"), 2), "kronecker"),
        (lambda: GridDetector(resource_grid(), 3), "2, 4, 6 or 8"),
        (lambda: GridDetector(uf.Frame(uf.OFDM()), 2), "ResourceGrid"),
        (lambda: GridDetector(resource_grid(pilot_pattern=unequal_masks()), 2), "same mask"),
        (lambda: GridDetector(resource_grid(), 2)(torch.ones(1, 2, 4, 8, 44) + 0j), "one receiver"),
        (lambda: GridDetector(resource_grid(), 2)(torch.ones(1, 1, 1, 8, 44) + 0j), "rx >= tx"),
        (lambda: GridDetector(resource_grid(), 2)(torch.ones(1, 1, 4, 8, 44) + 0j, torch.ones(3)), "omit it"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(build, fix):
    with pytest.raises(uf.UnfoldedError, match=fix) as caught:
        build()
    assert "\n" not in str(caught.value)


def unequal_masks():
    mask = np.zeros((2, 1, 8, 44), bool)
    mask[0, 0, 1] = mask[1, 0, 2] = True
    return phy.ofdm.PilotPattern(mask, np.ones((2, 1, 44), np.complex64), **CPU)


def test_without_the_extra_one_line_says_how_to_install_it(monkeypatch):
    monkeypatch.delitem(sys.modules, "unfolded.sionna")
    monkeypatch.setitem(sys.modules, "sionna.phy.fec", None)
    with pytest.raises(uf.UnfoldedError, match=r"unfolded.sionna needs Sionna.*pip install 'sionna-no-rt"):
        importlib.import_module("unfolded.sionna")


def test_the_uplinks_shortcuts_change_none_of_sionnas_results():
    link = Uplink(2)
    slots = link.slots(8, 2, seed=1)
    for shared, plain in zip(link.lmmse_for_all(slots), link.lmmse(slots.y, slots.no), strict=True):
        torch.testing.assert_close(shared, plain, atol=1e-4, rtol=0)
    lost = link.lost(link.detectors["stock"](slots), slots)
    theirs = (phy.nr.PUSCHReceiver(link.transmitter, **CPU)(slots.y, slots.no) != slots.bits).any(-1)
    assert 0 < lost.sum() < lost.numel() and torch.equal(lost, theirs)
    assert link.lost(link.detectors["unfolded"](slots), slots).sum() < lost.sum()
