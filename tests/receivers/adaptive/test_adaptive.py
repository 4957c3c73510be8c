"""`unfolded_adaptive` with its shipped weights, against the bounds and on signals that the simulator did not make."""

import warnings

import numpy as np
import pytest
import torch
from scipy.special import j0

import unfolded as uf
from unfolded.evaluation import evaluate
from unfolded.io.weights import SHIPPED
from unfolded.layers import Remodulation, State
from unfolded.layers.network import AdaptiveTaps
from unfolded.layers.network.doppler import DopplerPrior
from unfolded.link.metrics import channel_error
from unfolded.training import Settings, train

NAME = "unfolded_adaptive"


def beside_genie(frame, snr_db, frames, channel="vehb", rx=2, **link):
    receivers = {"ours": uf.pretrained(NAME, frame), "genie": uf.make_receiver("genie", frame)}
    return evaluate(uf.Simulator(frame, channel, rx, **link), receivers, snr_db, frames, 5, calibration=True).values()


def errors(estimate, bits):
    return float((estimate.bits != torch.as_tensor(bits)).float().mean())


@pytest.mark.parametrize(
    ("waveform", "pilots", "speed"),
    [(uf.OFDM, "preamble", 120), (uf.FBMC, "scattered", 300), (uf.GFDM, "preamble", 60), (uf.FMT, "scattered", 120)],
)
def test_follows_a_time_varying_channel_almost_as_the_genie_does(waveform, pilots, speed):
    ours, genie = beside_genie(uf.Frame(waveform(), None, "16qam", pilots=pilots), 20, 6, speed_kmh=speed)
    assert 0 < ours.ber < 1.5 * genie.ber and 0.5 < ours.predicted_ber / ours.ber < 2
    assert ours.nmse_db < genie.nmse_db + 6


@pytest.mark.parametrize(
    ("waveform", "symbols", "guards"),
    [(uf.OFDM(1536, 108), 14, (318, 318)), (uf.OFDM(600, 40, spacing=30e3), 8, (0, 0)), (uf.FBMC(200), 24, (9, 9))],
)
def test_one_set_of_weights_serves_sizes_that_training_never_saw(waveform, symbols, guards):
    ours, genie = beside_genie(uf.Frame(waveform, symbols, "64qam", guards=guards), 20, 4, "eva", speed_kmh=60)
    assert 0 < ours.ber < 1.15 * genie.ber and ours.nmse_db < genie.nmse_db + 10


def test_a_channel_with_more_paths_than_one_block_of_atoms_sets_no_floor():
    frame = uf.Frame(uf.OFDM(1024, 256), 6, "16qam")
    taps = torch.randn(1, 2, 1, 200, dtype=torch.complex64, generator=torch.Generator().manual_seed(1)) / 200**0.5
    sent = uf.Simulator(frame)(1, 30, taps=taps)
    # Least squares on 200 taps from 6,144 points leaves 200/6144 of the noise.
    assert channel_error(frame, uf.pretrained(NAME, frame)(sent.samples), sent) < 2 * 1e-3 * 200 / 6144


def test_a_support_that_grows_by_chance_does_not_unsettle_the_fit():
    frame = uf.Frame(uf.FBMC(), None, "64qam")
    receiver, sent = uf.pretrained(NAME, frame), uf.Simulator(frame, "vehb")(81, 40, seed=77)
    receiver.shortcut, rows = None, [28, 80]
    estimate = receiver(sent.samples[rows])
    assert estimate.iterations.max() < 16 and (estimate.channel - sent.channel[rows]).abs().square().mean() < 5e-6


def test_a_far_tap_that_is_noise_does_not_unsettle_the_fit():
    frame = uf.Frame(uf.OFDM(512, 36), 14, "64qam")
    sent = uf.Simulator(frame, "eva")(1, 25, seed=2026, start=91)
    estimate = uf.pretrained(NAME, frame)(sent.samples)
    assert estimate.iterations < 8 and channel_error(frame, estimate, sent) < 5e-5


@pytest.mark.parametrize(("first_delay", "ratio", "most"), [(1.4, 1.1, 3e-4), (-1.4, 1.5, 1.5e-2)])
def test_decodes_rays_that_numpy_made(first_delay, ratio, most):
    """Three rays, each with a delay that is not whole and one Doppler shift. A frame cut late has hard edges."""
    rng, frame = np.random.default_rng(4), uf.Frame(uf.OFDM(64, 16), 40, "16qam", pilots="scattered", guards=(6, 5))
    bits = rng.integers(2, size=(1, frame.bits))
    symbols, time = frame.map(bits)[0, 0].numpy(), np.arange(frame.length)
    samples, truth, tones = np.zeros((2, frame.length), complex), 0, np.fft.fftfreq(64)
    for delay, hertz, level in ((first_delay, 310, 1), (2.7, -220, 0.6), (9.2, 90, 0.3)):
        symbol, within = np.divmod(np.clip(time - delay, 0, frame.length - 1), 80)
        ray = (symbols[:, symbol.astype(int)] * np.exp(2j * np.pi * tones[:, None] * (within - 16))).sum(0) / 8
        gain = level * np.exp(2j * np.pi * (rng.random((2, 1)) + hertz * time / 960e3))
        samples += gain * ray
        truth = truth + gain[:, None, 48::80] * np.exp(-2j * np.pi * tones * delay)[:, None]
    samples += 0.03 * (rng.normal(size=(*samples.shape, 2)) @ [1, 1j])
    estimate = uf.pretrained(NAME, frame)(samples[None])
    error = np.abs(estimate.channel_over_time[0, :, 0].numpy() - truth)[:, frame.active] ** 2
    grid = frame.waveform.demodulate(torch.from_numpy(samples), 40).numpy()
    combined = torch.from_numpy((grid * truth.conj()).sum(0) / (np.abs(truth) ** 2).sum(0))
    one_tap = (frame.constellation.unmap(frame.payload(combined[None, None])).numpy() != bits).mean()
    assert errors(estimate, bits) <= ratio * one_tap and error.mean() <= most and estimate.trusted.all()


@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_from_grid_follows_one_tap_that_varies(waveform):
    frame = uf.Frame(waveform(), None, "16qam", pilots="scattered")
    sent = uf.Simulator(frame, "peda", speed_kmh=150)(4, 20)
    grid = sent.channel_over_time[:, :, 0] * frame.waveform.virtual_symbols(sent.symbols, "exact")
    grid = grid + 0.05 * torch.randn(grid.shape, dtype=grid.dtype, generator=torch.Generator().manual_seed(0))
    estimate = uf.pretrained(NAME, frame).from_grid(grid)
    assert errors(estimate, sent.bits) < 3e-3 and channel_error(frame, estimate, sent).mean() < 1e-3


def test_a_frame_does_not_depend_on_its_batch():
    frame = uf.Frame(uf.OFDM(), 24, pilots="scattered")
    samples = uf.Simulator(frame, "random", speed_kmh=[0, 300]).double()(4, [5, 30]).samples
    receiver = uf.pretrained(NAME, frame)
    together = receiver(samples)
    assert len(together.iterations.unique()) > 1
    for row in range(4):
        alone = receiver(samples[row : row + 1])
        torch.testing.assert_close(alone.channel_over_time[0], together.channel_over_time[row], atol=1e-5, rtol=0)
    torch.testing.assert_close(together.channel, together.channel_over_time.mean(-1))


def test_the_prior_in_time_is_the_bessel_function():
    prior, like = DopplerPrior(uf.Frame(uf.OFDM())), torch.zeros((), dtype=torch.float64)
    for index in (0, 5, len(prior.shifts) - 1):
        covariance = prior.covariance(torch.eye(len(prior.shifts), dtype=like.dtype)[index : index + 1])[0]
        basis = prior.at_symbols(like=like).real
        expected = j0(2 * np.pi * prior.shifts[index] * (prior.times[:, None] - prior.times) / 32)
        np.testing.assert_allclose(basis.T @ covariance @ basis, expected, atol=1e-3)


def test_the_model_has_its_adjoint_and_the_released_fields_are_views():
    frame = uf.Frame(uf.FBMC(), 20)
    sent = uf.Simulator(frame, "vehb", speed_kmh=200).double()(2, 20)
    start = State.start(frame, frame.waveform.demodulate(sent.samples, 20), sent.samples)
    varying = uf.make_receiver(NAME, frame).initialiser(start)
    static = Remodulation()(start.replace(taps=sent.taps))
    assert varying.model_of(AdaptiveTaps) and varying.taps is None and static.taps is static.model.taps
    assert static.replace(sent=2 * static.sent).model.sent.equal(2 * static.sent)
    signal = frame.waveform.modulate(sent.symbols)
    for model in (varying.model, static.model):
        forward = model.apply(signal)
        other = torch.randn_like(forward)
        torch.testing.assert_close(
            (forward * other.conj()).sum(), (signal * model.adjoint(other, frame.length).conj()).sum()
        )


@pytest.mark.parametrize("snr_db", [30, 60])
def test_genie_converges_on_gfdm(snr_db):
    frame = uf.Frame(uf.GFDM(), 25, "16qam")
    sent = uf.Simulator(frame, "vehb")(24, snr_db, 1)
    assert errors(uf.make_receiver("genie", frame)(sent), sent.bits) == 0


@pytest.mark.parametrize(
    ("pilots", "speed", "message"),
    [
        ("scattered", 2500, "faster than the 1875 Hz"),
        ("preamble", 550, "frame.pilots=scattered"),
        ("scattered", 200, ""),
    ],
)
def test_warns_of_a_doppler_shift_that_it_cannot_follow(pilots, speed, message):
    frame = uf.Frame(uf.OFDM(), None, "16qam", pilots=pilots)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        uf.pretrained(NAME, frame, iterations=8)(uf.Simulator(frame, "vehb", speed_kmh=speed)(3, 20).samples)
    assert [message in str(warning.message) for warning in caught] == [True] * bool(message)


def test_training_makes_the_claimed_variance_a_quantile_of_the_error():
    frame = uf.Frame(uf.OFDM(), 12)
    simulator, receiver = uf.Simulator(frame, "veha", speed_kmh=300), uf.make_receiver(NAME, frame, iterations=1)
    receiver.readout.check.error_factor.logit.data.fill_(-2)  # far too sure
    sent = simulator(16, 20)

    def covered():
        estimate = receiver.trace(sent.samples)[1]
        error = (estimate.channel_over_time - sent.channel_over_time).abs().square().mean((1, 3))
        return float((error < estimate.channel_variance.mean(2)).float().mean())

    before = covered()
    train(receiver, simulator, Settings(40, 4, 20, learning_rate=0.2, validation_frames=1), progress=False)
    assert before < 0.1 and 0.45 < covered() < 0.95


def test_shipped_weights_are_trained_and_refuse_another_waveform():
    for waveform in (uf.OFDM, uf.FBMC, uf.FMT, uf.GFDM):
        assert uf.pretrained(NAME, uf.Frame(waveform())).readout.check.error_factor.logit != 0
    with pytest.raises(uf.UnfoldedError, match="waveform ofdm, not fbmc"):
        uf.pretrained(NAME, uf.Frame(uf.FBMC()), SHIPPED / "ofdm_unfolded_net.safetensors")
    with pytest.raises(uf.UnfoldedError, match="needs pilots"):
        uf.pretrained(NAME, uf.Frame(uf.OFDM(), pilots="none"))


def test_256qam_at_500_kmh_climbs_from_single_pilots_to_near_the_genie():
    pilots, signs = np.zeros((24, 60)), np.random.default_rng(0).choice([-1, 1], (26, 6))
    for index, symbol in enumerate(np.linspace(0, 59, 26).round().astype(int)):
        pilots[4 * np.arange(6) + 2 * (index % 2) + index // 2 % 2, symbol] = signs[index] * 0.5**0.5
    frame = uf.Frame(uf.FBMC(24, "hermite"), 60, "256qam", pilots=pilots[None], pilot_mask=pilots != 0)
    sent, rows = uf.Simulator(frame, "veha", 1, speed_kmh=500)(54, 32, seed=9), [14, 41, 46, 53]
    error = (uf.pretrained(NAME, frame)(sent.samples[rows]).channel_over_time - sent.channel_over_time[rows]).abs()
    assert (error.square().mean((1, 2, 3, 4)) < 1e-3).all()


@pytest.mark.parametrize(
    ("constellation", "guards", "snr_db", "rows"),
    [
        ("256qam", 0, 45, [13, 15]),
        ("qpsk", 8, 60, [4, 9]),
    ],
)
def test_its_own_error_is_not_taken_for_paths_at_a_high_snr(constellation, guards, snr_db, rows):
    frame = uf.Frame(uf.FBMC(), None, constellation, guards=(guards, guards))
    sent = uf.Simulator(frame, "vehb")(16, snr_db, seed=1)
    estimate = uf.pretrained(NAME, frame)(sent.samples[rows])
    error = (estimate.channel - sent.channel[rows])[..., frame.active].abs().square().mean()
    assert errors(estimate, sent.bits[rows]) == 0 and error < 10 ** (-snr_db / 10 - 0.8)
