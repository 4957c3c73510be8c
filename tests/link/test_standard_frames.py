"""Prefixes that differ from symbol to symbol, and points that hold something unknown."""

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.link import standard_frame
from unfolded.link.metrics import channel_error
from unfolded.receivers.sync import find_frames
from unfolded.sync.prefix import repair_late_timing
from unfolded.tensors import power

PREFIXES = [19, 10, 10, 12, 10]
UNEVEN = uf.Frame(uf.OFDM(32, PREFIXES), 23, "16qam")


def header(waveform):
    mask = np.zeros((32, 24), bool)
    mask[:, 5:11] = mask[7] = True
    return uf.Frame(waveform, 24, "16qam", unknown_mask=mask)


def errors(estimate, sent):
    return int((estimate.bits != sent.bits).sum())


def test_uneven_prefixes_are_sionnas():
    ofdm = pytest.importorskip("sionna.phy").ofdm
    sent, lengths = uf.Simulator(UNEVEN)(2, 10), np.resize(PREFIXES, 23)
    theirs = ofdm.OFDMModulator(lengths, device="cpu")(torch.fft.fftshift(sent.symbols.mT, -1))
    torch.testing.assert_close(UNEVEN.waveform.modulate(sent.symbols), theirs)
    grid = ofdm.OFDMDemodulator(32, 0, lengths, device="cpu")(sent.samples[..., : UNEVEN.length])
    torch.testing.assert_close(UNEVEN.waveform.demodulate(sent.samples, 23), torch.fft.ifftshift(grid, -1).mT)


def test_times_and_noise_of_uneven_prefixes():
    waveform = UNEVEN.waveform
    assert waveform.prefix == 10 and waveform.block_starts(4).tolist() == [0, 51, 93, 135]
    assert waveform.symbol_times(4) == pytest.approx([34.5, 76.5, 118.5, 162.5])
    grid = uf.Simulator(UNEVEN)(1, 10).symbols
    torch.testing.assert_close(waveform.noise_covariance(grid), grid)
    assert uf.Simulator(UNEVEN, radio=uf.Radio(window=3)).to("meta")(2, 10).samples.shape[-1] == UNEVEN.length + 8


@pytest.mark.parametrize(
    ("name", "seconds"), [("lte_1_4", 1e-3), ("lte_5", 1e-3), ("nr_1024", 5e-4), ("nr_2048", 5e-4)]
)
def test_standard_frames_last_a_subframe_or_a_slot(name, seconds):
    frame = standard_frame(name)
    assert frame.length == round(seconds * frame.waveform.sample_rate)


@pytest.mark.parametrize("prefix", [[], [8, -1], [8, 2.5], [8, 33], "8"])
def test_bad_prefixes(prefix):
    with pytest.raises(uf.UnfoldedError, match=r"waveform\.prefix"):
        uf.OFDM(32, prefix)


@pytest.mark.parametrize("frame", [UNEVEN, standard_frame("lte_1_4", constellation="16qam")], ids=["far", "near"])
@pytest.mark.parametrize("name", ["informed", "unfolded_exact"])
def test_offsets_are_found_across_uneven_prefixes(name, frame):
    sent = uf.Simulator(frame, "peda", cfo=[-0.4, 0.4])(6, 35)
    estimate = uf.make_receiver(name, frame, track_cfo=True)(sent.samples)
    assert (estimate.cfo - sent.cfo).abs().max() < 1e-3 and errors(estimate, sent) == 0


def test_frames_with_uneven_prefixes_are_found_and_mended():
    sent = uf.Simulator(UNEVEN, "awgn", cfo=0.2)(1, 30)
    recording = np.pad(sent.samples[0].numpy(), ((0, 0), (700, 300)))
    (found,) = find_frames(UNEVEN, lambda start, stop: recording[:, start:stop], recording.shape[1], lead=0)
    assert found.positions.tolist() == [700]
    clean = uf.Simulator(UNEVEN, "awgn")(1, 60)
    late = repair_late_timing(UNEVEN, torch.nn.functional.pad(clean.samples[..., 2:], (0, 2)))
    assert (UNEVEN.waveform.demodulate(late, 23).abs() - clean.symbols.abs()).abs().max() < 0.02


def test_matched_filter_counts_each_prefix_own_energy():
    multipath = uf.Simulator(UNEVEN, "vehb", speed_kmh=300).double()(1, 10).multipath
    energy = uf.make_receiver("matched_filter", UNEVEN).energy(multipath)
    for symbol in (0, 3, 16, 20):
        grid = torch.zeros(1, 1, 32, 23, dtype=torch.float64)
        grid[..., 5, symbol] = 1
        true = power(multipath.apply(UNEVEN.waveform.modulate(grid))).sum()
        assert float(energy[0, 0, 5, symbol]) == pytest.approx(float(true), rel=1e-3)


@pytest.mark.parametrize("frame", [UNEVEN, header(uf.OFDM())], ids=["uneven", "header"])
def test_compiled_receivers_agree(frame):
    samples, receiver = uf.Simulator(frame)(3, 15).samples, uf.make_receiver("informed", frame)
    eager, receiver.compiled = receiver(samples), True
    torch.testing.assert_close(receiver(samples).channel, eager.channel, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("waveform", [uf.OFDM(), uf.FBMC()], ids=str)
def test_unknown_points_carry_no_bits_and_are_filled(waveform):
    frame = header(waveform)
    plain, simulator = uf.Frame(waveform, 24, "16qam"), uf.Simulator(frame)
    assert np.array_equal(frame.pilots, plain.pilots) and not (frame.unknown_mask & frame.pilot_mask).any()
    assert plain.bits - frame.bits == frame.unknown_mask.sum() * frame.constellation.bits > 0
    symbols = simulator(40, 10).symbols
    assert power(symbols[:, :, torch.from_numpy(frame.unknown_mask)]).mean() == pytest.approx(
        frame.constellation.energy, rel=0.05
    )
    assert torch.equal(simulator(3, 10, start=15).symbols, symbols[15:18])
    receiver = uf.make_receiver("unfolded_exact", frame).to("meta")
    assert receiver(simulator.to("meta")(2, 10).samples).llr.shape == (2, frame.bits)


@pytest.mark.parametrize(
    ("name", "waveform", "channel"),
    [
        ("informed", uf.OFDM(), "peda"),
        ("unfolded", uf.FBMC(), "rayleigh"),
        ("ilse", uf.GFDM(subsymbols=3), "rayleigh"),
        ("unfolded_prior", uf.OFDM(), "peda"),
        ("unfolded_exact", uf.OFDM(), "vehb"),
        ("unfolded_exact", uf.FBMC(), "vehb"),
    ],
    ids=str,
)
def test_receivers_take_unknown_points_neither_for_payload_nor_for_zeros(name, waveform, channel):
    frame = header(waveform)
    sent = uf.Simulator(frame, channel)(8, 40)
    estimate = uf.make_receiver(name, frame, **({"neighbourhood": "exact"} if name == "unfolded" else {}))(sent.samples)
    assert errors(estimate, sent) == 0 and channel_error(frame, estimate, sent).mean() < 1e-4
    assert 0.5 < (estimate.noise_variance / sent.noise_variance).median() < 2
    assert power(estimate.symbols - sent.symbols)[:, :, torch.from_numpy(frame.unknown_mask)].mean() < 2e-3


def test_a_point_cannot_be_a_pilot_and_unknown():
    with pytest.raises(uf.UnfoldedError, match="both pilot_mask and unknown_mask"):
        uf.Frame(uf.OFDM(), **UNEVEN.layout(), unknown_mask=np.ones((32, 23)))
    with pytest.raises(uf.UnfoldedError, match=r"unknown_mask must be true or false with the shape \[32, 53\]"):
        uf.Frame(uf.OFDM(), unknown_mask=np.ones((32, 23)))
