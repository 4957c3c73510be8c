"""Time-varying channels, against theory and against the sums that define them."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import integrate, interpolate, special, stats

import unfolded as uf
from unfolded.link import Fading, Multipath, Replay, Transmission
from unfolded.link.metrics import channel_error
from unfolded.link.motion import Jakes
from unfolded.link.streams import Stream

SHORT = uf.Frame(uf.OFDM(), 6)
DOUBLE = torch.zeros((), dtype=torch.float64)


def complex_normal(*shape, seed=0):
    return Stream(seed, "prior", 0, DOUBLE).complex_normal(*shape)


@pytest.mark.parametrize(
    ("waveform", "channel", "tx", "ones", "samples", "response"),
    [
        (uf.OFDM, "vehb", 1, 5058, 66.6172 + 153.1911j, -1.0068 - 0.2907j),
        (uf.FBMC, "peda", 2, 9672, -67.8918 - 133.6051j, -0.6896 + 0.1706j),
        (uf.FMT, "random", 1, 4988, -18.4241 + 89.8190j, -0.8415 - 0.1049j),
        (uf.GFDM, "awgn", 2, 8672, -4.1436 - 81.4752j, 135.7645 + 0.0000j),
    ],
)
def test_static_frames_are_those_of_the_first_release(waveform, channel, tx, ones, samples, response):
    sent = uf.Simulator(uf.Frame(waveform(), tx=tx), channel, 2, [-0.1, 0.1])(3, [0, 20], 5, start=15)
    flat = sent.samples.flatten().cdouble()
    assert sent.bits.sum() == ones and sent.moving_channel is None and not sent.doppler_hz.any()
    assert complex((flat * torch.arange(len(flat)).cos()).sum()) == pytest.approx(samples, abs=2e-3)
    assert complex(sent.channel.sum()) == pytest.approx(response, abs=2e-3)


@pytest.mark.parametrize("cycles", [0.3, 2.6, 8])
def test_the_correlation_is_j0_between_any_two_samples(cycles):
    """The process is linear in its random numbers, so feeding it unit vectors gives its exact covariance."""
    length = 1300
    jakes = Jakes(length, cycles / length)
    count = 2 * jakes.period + 2
    times, covariance = np.arange(0, length, 7), 0
    for rows in torch.arange(count).split(128):
        units = torch.nn.functional.one_hot(rows, count).cdouble()
        draws = SimpleNamespace(complex_normal=lambda *_, lines=units[:, 1:]: lines)
        gains = jakes(units[:, 0], DOUBLE + cycles / length, draws)[:, times].numpy()
        covariance = covariance + gains.T @ gains.conj()
    assert np.abs(covariance - special.j0(2 * np.pi * cycles / length * (times - times[:, None]))).max() < 0.002


def test_a_long_frame_has_the_correlation_in_itself_and_never_repeats():
    gains = uf.Simulator(uf.Frame(uf.OFDM(), 2000), "rayleigh", 8, doppler_hz=6000)(1, 20).multipath.gains
    found = np.fft.ifft(np.abs(np.fft.fft(gains.numpy(), 160_000)) ** 2).mean((0, 1, 2, 3))[:70_000]
    lags = np.arange(70_000)
    error = np.abs(found / (80_000 - lags) - special.j0(2 * np.pi * lags / 80))
    assert error[:1000].max() < 0.05 and error.max() < 0.15


def test_interpolation_adds_nothing_beyond_the_greatest_doppler():
    gains = uf.Simulator(uf.Frame(uf.OFDM(), 200), "rayleigh", doppler_hz=2000).double()(2, 20).multipath.gains
    spectrum = np.abs(np.fft.fft(gains.numpy() * np.kaiser(8000, 16))) ** 2
    assert spectrum[..., np.abs(np.fft.fftfreq(8000, 1 / 480e3)) > 2400].sum() < 1e-9 * spectrum.sum()


def test_gains_are_rayleigh_and_independent_at_the_frames_end():
    gains = uf.Simulator(SHORT, "peda", doppler_hz=3000)(512, 20).multipath.gains[..., -1].flatten(1).numpy()
    assert stats.kstest(np.abs(gains.ravel()) ** 2, "expon").pvalue > 0.01
    assert np.abs(gains.T @ gains.conj() / 512 - np.eye(8)).max() < 0.15


def test_each_frame_varies_at_the_doppler_that_it_drew():
    sent = uf.Simulator(SHORT, "etu", 8, speed_kmh=[100, 1000], carrier_hz=5e9)(64, 20)
    assert 463 < sent.doppler_hz.min() < 900 and 4200 < sent.doppler_hz.max() < 4633
    slope = sent.multipath.gains.diff().abs().square().mean((1, 2, 3, 4)).sqrt()
    ratio = slope * 2**0.5 * 480e3 / (2 * np.pi) / sent.doppler_hz
    assert (ratio - 1).abs().max() < 0.2 and abs(ratio.mean() - 1) < 0.02


def test_interference_between_ofdm_subcarriers_is_as_in_theory():
    frame, shift = uf.Frame(uf.OFDM(64, 4), 20), 0.1
    sent = uf.Simulator(frame, "rayleigh", doppler_hz=shift * 15e3)(256, 300)
    grid = frame.waveform.demodulate(sent.samples, 20)
    own = sent.multipath.gains[:, :, 0, 0].unflatten(-1, (20, 68))[..., 4:].mean(-1)
    kept, _ = integrate.quad(lambda lag: 2 * (1 - lag) * special.j0(2 * np.pi * shift * lag), 0, 1)
    assert (grid - own[:, :, None] * sent.symbols).abs().square().mean() == pytest.approx(1 - kept, rel=0.06)
    assert (grid - sent.channel_over_time[:, :, 0] * sent.symbols).abs().square().mean() < 1.1 * (1 - kept)


@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC, uf.FMT, uf.GFDM])
def test_samples_and_truth_are_the_direct_sums(waveform):
    frame = uf.Frame(waveform(8), 20, tx=2)
    sent = uf.Simulator(frame, "vehb", 3, speed_kmh=500).double()(2, 300)
    taps = np.einsum("brxpt,blp->brxtl", sent.multipath.gains, sent.paths)
    signal, expected = frame.waveform.modulate(sent.symbols).numpy(), np.zeros(sent.samples.shape, complex)
    for tap in range(taps.shape[-1]):
        times = slice(tap, tap + frame.length)
        expected[..., times] += (taps[..., times, tap] * signal[:, None]).sum(2)
    np.testing.assert_allclose(sent.samples, expected, atol=1e-12)

    centres = frame.waveform.symbol_times(20)
    at_centres = interpolate.interp1d(np.arange(taps.shape[-2]), taps, axis=-2)(centres)
    dft = np.exp(-2j * np.pi * np.arange(8)[:, None] * np.arange(taps.shape[-1]) / 8)
    np.testing.assert_allclose(sent.channel_over_time, dft @ at_centres.swapaxes(-1, -2), atol=1e-12)
    np.testing.assert_allclose(sent.channel, sent.channel_over_time.mean(-1), atol=1e-12)
    np.testing.assert_allclose(sent.taps, at_centres.mean(-2), atol=1e-12)

    for channel, own in (("peda", taps), (Replay(taps), None)):
        again = uf.Simulator(frame, channel, 3).double()(2, 300, bits=sent.bits, taps=own)
        np.testing.assert_allclose(again.samples, sent.samples, atol=1e-12)
        np.testing.assert_allclose(again.channel_over_time, sent.channel_over_time, atol=1e-12)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("lead", [0, 3])
def test_the_adjoint_is_the_adjoint(varying, lead):
    multipath = Multipath(
        complex_normal(2, 3, 2, 4, 7), complex_normal(2, 1, 1, 4, 44, seed=1) if varying else None, lead
    )
    signal = complex_normal(2, 2, 40, seed=2)
    received = multipath.apply(signal)
    samples = complex_normal(*received.shape, seed=3)
    torch.testing.assert_close(
        (received * samples.conj()).sum(), (signal * multipath.adjoint(samples, 40).conj()).sum()
    )


def test_the_measured_snr_is_the_one_asked_for():
    frame = uf.Frame(uf.OFDM(), 12, tx=2)
    sent = uf.Simulator(frame, Fading("tdl_d", rx_correlation=0.7), doppler_hz=3000)(256, 7)
    signal = sent.multipath.apply(frame.waveform.modulate(sent.symbols))
    energy, noise = signal.abs().square().sum(-1).mean(), (sent.samples - signal).abs().square().mean()
    assert 10 * np.log10(float(energy / frame.length / noise)) == pytest.approx(7, abs=0.15)


@pytest.mark.parametrize("channel", ["random", Fading("tdl_e", rx_correlation=0.5)], ids=["random", "tdl_e"])
def test_speed_changes_neither_bits_nor_noise_nor_the_first_taps(channel):
    static, varying = (uf.Simulator(SHORT, channel, speed_kmh=speed)(20, [0, 9], 3) for speed in (0, [50, 400]))
    noises = [sent.samples - sent.multipath.apply(SHORT.waveform.modulate(sent.symbols)) for sent in (static, varying)]
    assert torch.equal(static.bits, varying.bits) and (static.taps - varying.taps).abs().max() > 0.1
    torch.testing.assert_close(*noises)
    torch.testing.assert_close(varying.multipath.taps_at(np.zeros(1))[..., 0, :], static.taps, atol=2e-4, rtol=0)


def test_time_varying_frames_depend_on_neither_batch_nor_precision():
    simulator = uf.Simulator(SHORT, Fading("tdl_d", rx_correlation=0.5), cfo=[0, 0.1], speed_kmh=[0, 500])
    whole, part = simulator(40, 10, 2), simulator(5, 10, 2, start=14)
    assert torch.equal(whole.samples[14:19], part.samples) and torch.equal(whole.doppler_hz[14:19], part.doppler_hz)
    torch.testing.assert_close(simulator.double()(5, 10, 2, start=14).samples.cfloat(), part.samples)
    assert simulator.to("meta")(3, 10).channel_over_time.shape == (3, 2, 1, 32, 6)


def test_another_frame_keeps_the_link():
    simulator = uf.Simulator(SHORT, "veha", 3, 0.1, speed_kmh=[30, 90], carrier_hz=1e9).double()
    other = simulator.with_frame(uf.Frame(uf.OFDM(), 6))
    assert torch.equal(other(2, 10).samples, simulator(2, 10).samples) and other.carrier_hz == 1e9


def test_a_transmission_of_your_own_has_the_multipath_of_its_taps():
    sent = uf.Simulator(SHORT)(2, 10)
    own = Transmission(sent.samples, sent.bits, sent.symbols, sent.channel, sent.taps, sent.noise_variance, sent.cfo)
    assert torch.equal(own.multipath.mean_taps(), sent.taps) and own.channel_over_time.shape == (2, 2, 1, 32, 6)
    assert torch.equal(dataclasses.replace(sent, taps=2 * sent.taps).multipath.mean_taps(), 2 * sent.taps)


def test_nmse_is_taken_over_time_if_either_side_is_time_varying():
    varying = uf.Simulator(SHORT, "vehb", doppler_hz=1000)(4, 10)
    static = dataclasses.replace(varying, moving_channel=None)
    spread = (varying.channel_over_time - static.channel_over_time).abs().square().sum((1, 2, 3, 4))
    mean_only = SimpleNamespace(channel=varying.channel)
    following = SimpleNamespace(channel=varying.channel, channel_over_time=varying.channel_over_time)
    for estimate, truth in ((mean_only, varying), (following, static)):
        energy = truth.channel_over_time.abs().square().sum((1, 2, 3, 4))
        torch.testing.assert_close(channel_error(SHORT, estimate, truth), spread / energy)
    assert not channel_error(SHORT, following, varying).any() and not channel_error(SHORT, mean_only, static).any()


def test_replayed_taps_cycle_and_hold_their_last_row():
    taps = complex_normal(3, 2, 1, SHORT.length, 5).cfloat()
    simulator = uf.Simulator(SHORT, Replay(taps))
    sent = simulator(4, 10, start=2)
    assert torch.equal(sent.multipath.gains[..., -1], taps[[2, 0, 1, 2], :, :, -1]) and sent.doppler_hz is None
    assert simulator.to("meta")(4, 10).samples.shape == sent.samples.shape


def test_priors_are_fitted_to_the_replayed_taps():
    frame, taps = uf.Frame(uf.OFDM(), 6, tx=2), complex_normal(3, 2, 2, 5).cfloat()
    drawn, _ = uf.Simulator(frame, Replay(taps)).draw_taps(50, Stream(0, "prior", 0, torch.zeros(())))
    distance, entry = (drawn[:, None] - taps).abs().flatten(2).amax(2).min(1)
    assert distance.max() < 1e-6 and set(entry.tolist()) == {0, 1, 2}


@pytest.mark.parametrize(
    ("taps", "message"),
    [
        (np.ones((2, 2, 1, 100, 3)), "240 samples"),
        (np.ones((2, 1, 1, 3)), "rx=2"),
        (np.ones((2, 2, 1, 0)), "tap"),
        (np.full((2, 2, 1, 3), np.nan), "NaN"),
    ],
)
def test_unfit_taps_are_refused(taps, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        uf.Simulator(SHORT)(2, 10, taps=taps)
