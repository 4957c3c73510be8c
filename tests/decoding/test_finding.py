"""Frames as real radios send them."""

import numpy as np
import pytest
import torch
from scipy.signal import firwin, lfilter

import unfolded as uf
from tests.air import Format, assert_right
from unfolded.receivers.sync import find_frames


@pytest.mark.parametrize(("prefixed", "copies", "levels"), [(False, 1, 4), (False, 3, 2), (True, 2, 2)])
def test_the_last_of_equal_training_symbols_is_the_preamble(prefixed, copies, levels):
    air = Format(levels=levels, symbols=30)
    air.pilots = air.pilots * (np.exp(0.25j * np.pi) if prefixed else 1)  # so that a copy passes for payload
    air.frame, grids = air.described(air.frame.constellation.name), air.grids(6)
    symbol = air.signal(grids[0, :, :1])
    training = np.tile(symbol if prefixed else symbol[: air.size], copies)
    assert_right(uf.decode(air.recording([np.r_[training, air.signal(g)] for g in grids]), air.frame, sync=True), grids)


@pytest.mark.parametrize(("gap", "gain"), [(90, 3.0), (152, 1.0), (400, 0.5)])
def test_a_short_burst_does_not_hide_the_frame_after_it(gap, gain):
    air = Format(symbols=16)
    grids = air.grids(5)
    bursts = [np.r_[gain * air.signal(air.grids(1)[0, :, :3]), np.zeros(gap), air.signal(grid)] for grid in grids]
    assert_right(uf.decode(air.recording(bursts), air.frame, sync=True), grids)


@pytest.mark.parametrize("gain", [0.15, 0.45])
def test_a_quiet_preamble(gain):
    air = Format(gain=gain)
    grids = air.grids(4)
    assert_right(uf.decode(air.recording(map(air.signal, grids), snr_db=38), air.frame, sync=True), grids)


def test_a_preamble_much_louder_than_described_is_proved_by_decoding():
    air = Format()
    grids = air.grids(3)
    bursts = [air.signal(grid * np.where(air.mask, 2.5, 1)) for grid in grids]
    assert_right(uf.decode(air.recording(bursts), air.frame, sync=True), grids)


@pytest.mark.parametrize("tones", [{0.0: 30}, {-70.5: 20, 21.37: 5}, {0.3: 3, 128.0: 10}])
def test_spurs_outside_the_band(tones):
    air = Format(256, 18, range(40, 112), 5, levels=4)
    grids = air.grids(4)
    for samples, keys in ((air.recording(map(air.signal, grids)), {"sync": True}), (air.aligned(grids), {})):
        samples = samples + sum(air.shifted(np.full(samples.shape[-1], gain), place) for place, gain in tones.items())
        assert_right(uf.decode(samples, air.frame, track_cfo=True, **keys), grids)


def test_a_loud_neighbour_neither_hides_frames_nor_passes_for_one():
    air = Format(256, 18, range(-100, -30), 5)
    grids = air.grids(4)
    samples = air.recording(map(air.signal, grids), gap=20_000)
    neighbour = air.shifted(lfilter(firwin(129, 0.3), 1, air.heard(0 * samples, snr_db=-12)), 60)
    result = uf.decode(samples + neighbour, air.frame, sync=True)
    assert_right(result, grids)
    assert result.trusted.all()


def test_offsets_of_several_subcarriers():
    air, offsets = Format(), [-7.8, -3.5, -0.52, 0.48, 1.0, 5.25]
    grids = air.grids(len(offsets))
    samples = air.recording([air.shifted(air.signal(grid), cfo) for grid, cfo in zip(grids, offsets, strict=True)])
    result = uf.decode(samples, air.frame, sync=True)
    assert_right(result, grids)
    np.testing.assert_allclose(result.cfo, offsets, atol=0.01)
    assert np.abs(uf.decode(samples, air.frame, sync=True, max_cfo=1.5).cfo).max() < 1.5


@pytest.mark.parametrize(("guards", "reach"), [((7, 6), 5.0), ((0, 0), 0.9)])
def test_integer_cfos_of_a_preamble_that_repeats_along_the_band(guards, reach):
    frame = uf.Frame(uf.FBMC(64), 40, guards=guards)
    sent = uf.Simulator(frame, cfo=[-reach, reach])(12, 25, seed=3)
    result = uf.decode(np.hstack(np.pad(sent.samples, ((0, 0), (0, 0), (300, 0)))), frame, sync=True)
    np.testing.assert_allclose(result.cfo, sent.cfo, atol=0.01)


def test_nothing_is_invented_in_a_narrow_band():
    air = Format(256, 18, range(40, 100), 4)
    samples = air.heard(np.zeros((1, 10**6)))
    assert not list(find_frames(air.frame, lambda start, stop: samples[:, start:stop], samples.shape[1]))


@pytest.mark.parametrize("name", ["informed", "lmmse"])
@pytest.mark.parametrize("pattern", ["staggered", "few"])
@pytest.mark.parametrize("steps", ["steady", "random"])
def test_a_phase_that_jumps_between_symbols(steps, pattern, name):
    subcarrier, symbol = np.indices((128, 7))
    mask = (subcarrier + 3 * symbol) % 6 == 0 if pattern == "staggered" else (subcarrier % 24 == 11) | (symbol == 0)
    air = Format(levels=4, mask=mask)
    grids = air.grids(4)
    phases = -0.9 * np.arange(7) if steps == "steady" else air.rng.uniform(-3, 3, (4, 1, 7))
    samples = air.shifted(air.aligned(grids * np.exp(1j * phases)), 0.17)
    estimate = uf.make_receiver(name, air.frame, track_cfo=True)(torch.from_numpy(samples))
    assert (np.abs(estimate.symbols[:, 0].numpy() - grids) > 0.05).mean() < 2e-3
    assert estimate.trusted.all()
    np.testing.assert_allclose(estimate.cfo, 0.17, atol=0.01)
    ramp = 2 * np.pi * (estimate.cfo.numpy()[:, None] - 0.17) * np.arange(7) * 152 / 128
    turns = np.exp(1j * ((estimate.phase.numpy() + ramp)[:, None] - phases + phases[..., :1]))
    assert np.abs(np.angle(turns)).max() < 0.2


@pytest.mark.parametrize(("snr_db", "link"), [(3, {}), (30, {}), (30, {"speed_kmh": 120})])
def test_a_steady_carrier_has_no_jumps(snr_db, link):
    frame = uf.Frame(uf.OFDM(), pilots="comb")
    samples = uf.Simulator(frame, "veha", cfo=[-0.4, 0.4], **link)(100, snr_db).samples
    assert uf.ALS(frame, track_cfo=True).acquisition.jumps(samples)[1].any(1).sum() <= 1


def test_a_synchronisation_block_among_other_traffic():
    """As in 5G: a sequence on half of the block's band, a comb in the other symbols, and a carrier that restarts."""
    subcarrier, symbol = np.indices((512, 4))
    air = Format(512, 36, range(-190, 50), mask=(symbol == 0) | (subcarrier % 4 == 2))
    air.pilots[:, 0] *= np.isin(np.arange(512), np.arange(-134, -7) % 512)
    air.frame, grids = air.described("qpsk"), air.grids(3)
    traffic = Format(512, 36, range(70, 240), 4, seed=1).grids(3)
    bursts = [air.signal(grid * np.exp(-2.6j * np.arange(4))) for grid in grids + traffic]
    result = uf.decode(air.shifted(air.recording(bursts, 5000), -2.6) + 2, air.frame, sync=True)
    assert_right(result, grids)
    np.testing.assert_allclose(result.cfo, -2.6, atol=0.01)
