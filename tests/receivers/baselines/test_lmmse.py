import numpy as np
import pytest
import torch
from scipy.special import j0

import unfolded as uf
from unfolded.layers import State
from unfolded.receivers import LMMSE
from unfolded.receivers.baselines.soundings import payload_interference

WAVEFORMS = [uf.OFDM, uf.FBMC, uf.FMT, uf.GFDM]


def nmse_db(frame, found, sent) -> float:
    error, true = (x[:, :, :, frame.active].abs().square().sum() for x in (found - sent.channel_over_time, found))
    return float(10 * (error / true).log10())


def responses(frame) -> np.ndarray:
    """[point, point]: what each symbol gives on the grid, through both filter banks."""
    impulses = torch.eye(frame.payload_mask.size, dtype=torch.float64).view(-1, *frame.payload_mask.shape)
    return frame.waveform.demodulate(frame.waveform.modulate(impulses), frame.symbols).flatten(1).numpy().T


@pytest.mark.parametrize("waveform", [uf.FBMC(8, fft_size=12), uf.GFDM(8, demodulation="mf"), uf.FMT(8, hop=8)])
def test_interference_on_pilots_is_that_of_the_filter_banks(waveform):
    frame = uf.Frame(waveform, 30, pilots="scattered")
    spread = np.abs(responses(frame) - np.eye(240)) ** 2 @ frame.payload_mask.ravel() * frame.constellation.energy
    np.testing.assert_allclose(payload_interference(frame).ravel(), spread, atol=1e-9)


@pytest.mark.parametrize(
    ("waveform", "keys"),
    [
        (uf.OFDM(16), {"pilots": "scattered", "pilot_spacing": 2, "guards": (2, 1)}),
        (uf.OFDM(16), {"pilots": "comb", "pilot_spacing": 2, "tx": 2}),
        (uf.FBMC(16), {"pilots": "comb", "pilot_spacing": 2}),
        (uf.FBMC(16), {}),
    ],
)
def test_stated_statistics_give_the_textbook_estimate(waveform, keys):
    frame = uf.Frame(waveform, 21, **keys)
    sent = uf.Simulator(frame, "vehb", doppler_hz=300).double()(1, 15)
    grid = waveform.demodulate(sent.samples, 21)
    profile, noise = sent.paths[0].square().sum(-1).numpy()[:9], 10**-1.5
    state = State.start(frame, grid, None, sent.noise_variance)
    found = LMMSE(frame, profile, 300).wiener(state).channel[0] * state.scale

    through, at = responses(frame), np.flatnonzero(frame.pilots.any(0))
    pilots = (frame.pilots.reshape(frame.tx, -1) @ through.T)[:, at]
    leaked = frame.tx * frame.constellation.energy * np.abs(through[at]) ** 2 @ frame.payload_mask.ravel()
    observed = grid[0].flatten(1).numpy()[:, at]
    level = (np.mean(np.abs(observed) ** 2) - noise) / np.mean((np.abs(pilots) ** 2).sum(0) + leaked)
    tones, times = np.fft.fft(np.eye(16))[:, :9], waveform.symbol_times(21) / waveform.sample_rate
    in_time = j0(2 * np.pi * 300 * (times[:, None] - times))
    prior = level * np.kron(tones * profile / profile.sum() @ tones.conj().T, in_time)
    covariance = prior[at][:, at] * (pilots.T @ pilots.conj()) + np.diag(noise + level * leaked)
    expected = (np.linalg.solve(covariance, observed.T).T[:, None] * pilots.conj()) @ prior[:, at].T
    assert np.linalg.norm(found.flatten(2).numpy() - expected) < 3e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("speed_kmh", [0, 60])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_found_statistics_cost_little_against_the_true_ones(waveform, speed_kmh):
    frame = uf.Frame(waveform(), pilots="scattered")
    sent = uf.Simulator(frame, "veha", speed_kmh=speed_kmh)(12, 10)
    doppler_hz = float(sent.doppler_hz[0])
    found = uf.make_receiver("lmmse", frame)(sent.samples)
    told = LMMSE(frame, sent.paths[0].square().sum(-1).tolist(), doppler_hz)(sent.samples, 0.1)
    assert nmse_db(frame, found.channel_over_time, sent) < nmse_db(frame, told.channel_over_time, sent) + 2.5
    assert float(found.doppler_hz.median()) == pytest.approx(doppler_hz, rel=0.5, abs=20)
    assert float(found.noise_variance.median()) == pytest.approx(0.1, rel=0.3)
    wrong = int((found.bits != sent.bits).sum())
    assert float(torch.sigmoid(-found.llr.abs()).sum()) == pytest.approx(wrong, rel=0.5)


def test_a_large_mimo_grid_with_pilots_coded_in_frequency():
    mask = np.zeros((4096, 14), dtype=bool)
    mask[::2, [2, 11]] = True
    pilots = np.stack([mask, mask * (-1.0) ** (np.arange(4096)[:, None] // 2)]).astype(complex)
    frame = uf.Frame(uf.OFDM(4096, 320), pilots=pilots, pilot_mask=mask, guards=(400, 400))
    sent = uf.Simulator(frame, "eva", speed_kmh=30)(1, 20)
    found = LMMSE(frame).from_grid(frame.waveform.demodulate(sent.samples, 14))
    assert nmse_db(frame, found.channel_over_time, sent) < -25


def test_an_offset_is_tracked():
    frame = uf.Frame(uf.OFDM())
    sent = uf.Simulator(frame, "peda", cfo=0.2)(4, 25)
    found = uf.make_receiver("lmmse", frame, track_cfo=True)(sent.samples)
    assert (found.bits != sent.bits).float().mean() < 1e-3 and found.cfo.sub(0.2).abs().max() < 0.01


def test_scale_precision_silence_and_meta():
    frame = uf.Frame(uf.FBMC(16), 40, pilots="scattered")
    receiver, samples = LMMSE(frame), uf.Simulator(frame, speed_kmh=50)(2, 15).samples
    plain = receiver(samples)
    for other in (samples * 1e-12, samples * 1e12, samples.to(torch.complex128)):
        torch.testing.assert_close(receiver(other).llr.float(), plain.llr, rtol=1e-2, atol=1e-2)
    assert receiver(samples * 0).llr.isfinite().all()
    assert receiver(samples.to("meta")).channel_over_time.shape == (2, 2, 1, 16, 40)
    torch.testing.assert_close(receiver(samples, 0.02).noise_variance, torch.full((2,), 0.02))


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"pilots": "none"}, {}, "needs pilots"),
        ({}, {"iterations": 3}, "unknown lmmse option"),
        ({}, {"doppler_hz": -1}, "doppler_hz"),
        ({}, {"profile": 33}, "profile"),
        ({}, {"profile": [1, -1]}, "profile"),
    ],
)
def test_bad_input_is_refused(keys, options, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        uf.make_receiver("lmmse", uf.Frame(uf.OFDM(), **keys), **options)


def test_denser_staggered_pilots_do_no_worse_in_a_short_fast_frame():
    errors = []
    for spacing in (2, 4):
        frame = uf.Frame(uf.OFDM(), 14, "16qam", pilots="scattered", pilot_spacing=spacing)
        sent = uf.Simulator(frame, "veha", speed_kmh=300)(32, 30, seed=8)
        errors.append((uf.make_receiver("lmmse", frame)(sent.samples).bits != sent.bits).float().mean())
    assert errors[0] < errors[1] < 5e-3
