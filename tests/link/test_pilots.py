import re

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.link.energy import frame_energy

STREAMS = [1, 2, 3, 4, 8]
WAVEFORMS = {"ofdm": lambda: uf.OFDM(72, 9), "fbmc": lambda: uf.FBMC(72)}


def slot(waveform="ofdm", constellation="16qam", **options):
    return uf.Frame(WAVEFORMS[waveform](), 28 if waveform == "fbmc" else 14, constellation, **options)


@pytest.mark.parametrize("tx", STREAMS)
@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize(("pilots", "share"), [("sparse", 0.03), ("sparse", 0.8), ("superimposed", 0.05)])
def test_pilots_take_their_share_of_a_frame_of_unit_energy(waveform, tx, pilots, share):
    frame = slot(waveform, tx=tx, pilots=pilots, pilot_share=share, guards=(3, 2), empty_dc=True)
    points, unit = frame.active.sum() * frame.symbols, 0.5 if waveform == "fbmc" else 1
    bits = torch.randint(2, (64, frame.bits), generator=torch.Generator().manual_seed(0))
    sent = frame.map(bits, torch.float64).numpy()
    assert (abs(sent) ** 2).sum((2, 3)).mean(0) / points == pytest.approx([unit] * tx, rel=0.02)
    assert (abs(frame.pilots) ** 2).sum((1, 2)) / points / unit == pytest.approx([share] * tx, abs=0.5 / points)
    assert frame.pilot_share == pytest.approx(share, abs=0.5 / points)
    assert frame.pilot_mask.sum() == round(share * points) * (pilots == "sparse")
    assert not sent[:, :, ~frame.active].any() and not frame.bands


@pytest.mark.parametrize("tx", STREAMS)
def test_each_streams_sparse_pilots_spread_over_the_band_and_the_slot(tx):
    frame = slot(tx=tx, pilots="sparse")
    for pilots in frame.pilots[:, frame.ascending]:
        rows, columns = np.nonzero(pilots)
        assert np.ptp(np.diff(rows)) <= 1 and np.ptp(rows) >= 72 * (1 - 2 / len(rows))
        assert columns.min() < 7 <= columns.max()


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_a_point_sends_pilot_and_data_superimposed(waveform):
    frame, plain = slot(waveform, tx=3, pilots="superimposed", pilot_share=0.2), slot(waveform, tx=3, pilots="none")
    bits = torch.randint(2, (2, plain.bits))
    pilots = (frame.map(bits, torch.float64) - 0.8**0.5 * plain.map(bits, torch.float64)) / 0.2**0.5
    assert torch.allclose(pilots.abs(), torch.tensor(plain.constellation.energy).double().sqrt())
    assert torch.allclose(pilots[0], pilots[1])
    gram = pilots[0].flatten(1) @ pilots[0].flatten(1).mH
    assert torch.allclose(gram, gram[0, 0] * torch.eye(3).double(), atol=1e-9)
    assert frame_energy(frame) == pytest.approx(frame_energy(plain), rel=0.01)


@pytest.mark.parametrize("symbols", [4, 8, 10, 12, 14])
@pytest.mark.parametrize(("tx", "positions"), [(1, 1), (2, 2), (4, 3), (3, 4), (8, 1), (8, 2)])
def test_dmrs_is_sionnas_type_1(tx, positions, symbols):
    nr = pytest.importorskip("sionna.phy.nr")
    length = 1 + (tx > 4)
    config = nr.PUSCHConfig()
    config.carrier.n_size_grid, config.symbol_allocation = 3, [0, symbols]
    config.dmrs.length, config.dmrs.additional_position = length, positions - 1
    share = len(config.dmrs_symbol_indices) / symbols
    frame = uf.Frame(uf.OFDM(36, 4), symbols, tx=tx, pilots="dmrs", pilot_share=share)
    for port in range(tx):
        config.dmrs.dmrs_port_set = [port]
        assert np.allclose(frame.pilots[port, frame.ascending], config.dmrs_grid[0, :, :symbols], atol=1e-6)
    assert np.array_equal(frame.pilot_mask, config.dmrs_mask[:, :symbols])
    assert frame.pilot_share == pytest.approx(share)


@pytest.mark.parametrize(
    ("tx", "symbols", "columns"), [(2, 14, [2, 11]), (8, 14, [2, 3, 10, 11]), (1, 38, [2, 11, 16, 25, 30, 37])]
)
def test_dmrs_has_two_positions_in_each_slot(tx, symbols, columns):
    frame = uf.Frame(uf.OFDM(), symbols, tx=tx, pilots="dmrs")
    assert np.flatnonzero(frame.pilot_mask.all(0)).tolist() == columns


@pytest.mark.parametrize("pilots", ["sparse", "superimposed", "dmrs"])
@pytest.mark.parametrize("share", [-0.1, 0, 1e-3, 1, 3])
def test_a_share_out_of_range_is_refused_with_the_least_that_works(pilots, share):
    with pytest.raises(uf.UnfoldedError, match="pilot_share") as refusal:
        slot(tx=4, pilots=pilots, pilot_share=share)
    least = float(re.search(r"(?:least|from) ([\d.]+)", str(refusal.value))[1])
    frame = slot(tx=4, pilots=pilots, pilot_share=least)
    assert least == pytest.approx(1 / 14 if pilots == "dmrs" else 8 / 1008, rel=0.01)
    uf.make_receiver("lmmse", frame), uf.make_receiver("unfolded_net", frame)


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"pilots": "comb", "pilot_share": 0.1}, "use sparse, superimposed, dmrs"),
        ({"pilots": "sparse", "pilot_share": "few"}, "finite number"),
        ({"pilots": "dmrs", "waveform": "fbmc"}, "sparse or superimposed"),
        ({"pilots": "dmrs", "tx": 9}, "8 ports"),
        ({"pilots": "superimposed", "precoder": "dft"}, "no precoder"),
        ({"pilots": np.ones((72, 14)), "pilot_mask": np.zeros((72, 14))}, "give pilot_share"),
        ({"pilots": np.ones((72, 14)), "pilot_mask": np.eye(72, 14), "pilot_share": 0.1}, "leave it out"),
    ],
)
def test_pilots_that_cannot_be_are_refused(options, fix):
    with pytest.raises(uf.UnfoldedError, match=fix):
        slot(**options)


def test_own_pilots_with_an_empty_mask_are_superimposed():
    values, empty = np.exp(2j * np.pi * np.random.default_rng(0).random((2, 72, 14))), np.zeros((72, 14))
    plain = slot(tx=2, pilots="none")
    bits = torch.randint(2, (1, plain.bits))
    expected = 0.1**0.5 * torch.from_numpy(values) + 0.9**0.5 * plain.map(bits, torch.float64)
    as_given = slot(pilots=0.1**0.5 * values, pilot_mask=empty)
    scaled = slot(pilots=7 * values, pilot_share=0.1), slot(pilots=values, pilot_mask=empty, pilot_share=0.1)
    for frame in (as_given, *scaled, scaled[0].frozen(), slot(**as_given.layout())):
        assert torch.allclose(frame.map(bits, torch.float64), expected)
        assert frame.pilot_share == pytest.approx(0.1)


@pytest.mark.parametrize("tx", [3, 4, 8])
def test_scattered_pilots_that_are_one_burst_warn(tx):
    with pytest.warns(uf.UnfoldedWarning, match="one burst.*sparse, superimposed or dmrs"):
        frame = slot(tx=tx, pilots="scattered")
    assert np.flatnonzero(frame.pilot_mask.any(0)).tolist() == list(range(tx))


@pytest.mark.filterwarnings("error")
def test_scattered_pilots_that_repeat_do_not_warn():
    assert uf.Frame(uf.OFDM(), 15, tx=3, pilots="scattered").pilot_mask[:, -1].any()
