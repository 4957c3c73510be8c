"""Tracking I/Q imbalance, phase noise and sampling clock offset, most of which NumPy applies here."""

import numpy as np
import pytest
import torch

import unfolded as uf
from tests.receivers.common import ber, build

NAME = "unfolded_adaptive"
pytestmark = pytest.mark.usefixtures("inference")


def link(waveform, symbols=None, constellation="64qam", frames=4, snr_db=32, rx=2, **layout):
    frame = uf.Frame(waveform, symbols, constellation, **layout)
    return frame, uf.Simulator(frame, "veha", rx)(frames, snr_db, seed=11)


@pytest.mark.parametrize(
    ("name", "waveform", "cfo"), [(NAME, uf.FBMC, 0), (NAME, uf.OFDM, 0.2), ("unfolded_exact", uf.OFDM, 0)]
)
def test_iq_imbalance_is_found_for_each_antenna_and_removed(name, waveform, cfo):
    frame, sent = link(waveform(), 30)
    clean = sent.samples.numpy() * np.exp(2j * np.pi * cfo / 32 * np.arange(sent.samples.shape[-1]))
    gain, skew = np.array([[1.2], [0.9]]), np.radians([[-4], [8]])
    samples = clean.real + 1j * gain * (clean.imag * np.cos(skew) - clean.real * np.sin(skew))
    mu, nu = (1 + gain * np.exp(-1j * skew)) / 2, (1 - gain * np.exp(1j * skew)) / 2
    plain = uf.pretrained("unfolded_exact", frame, track_cfo=bool(cfo))(samples)  # the network would null the image
    tracked = uf.pretrained(name, frame, track_cfo=bool(cfo), track_iq=True)(samples)
    assert ber(plain, sent.bits) > 1e-3 and ber(tracked, sent.bits) < 2e-4
    np.testing.assert_allclose(tracked.image, np.tile((nu / mu.conj()).T, (4, 1)), atol=4e-3)


def test_the_classical_receiver_tracks_imbalance_and_a_grid_is_refused():
    frame, sent = link(uf.OFDM(), 30)
    samples, receiver = sent.samples + 0.1j * sent.samples.conj(), uf.make_receiver("informed", frame, track_iq=True)
    assert ber(receiver(samples), sent.bits) < 2e-4 < ber(uf.make_receiver("informed", frame)(samples), sent.bits)
    with pytest.raises(uf.UnfoldedError, match="not from_grid"):
        receiver.from_grid(frame.waveform.demodulate(samples, 30))


@pytest.mark.parametrize("waveform", [uf.OFDM(48, 12), uf.FBMC(48)])
def test_the_phase_noise_of_a_free_running_oscillator_is_tracked(waveform):
    frame, sent = link(waveform, 40)
    steps = np.random.default_rng(2).normal(size=(4, 1, sent.samples.shape[-1]))
    phase = steps.cumsum(-1) * (2 * np.pi * 8 / waveform.sample_rate) ** 0.5
    estimate = uf.pretrained(NAME, frame, track_cfo=True)(sent.samples.numpy() * np.exp(1j * phase))
    assert np.ptp(phase) > 0.5 and ber(estimate, sent.bits) < 3e-4 and estimate.trusted.all()


def test_phase_noise_is_not_taken_for_a_time_varying_channel():
    frame = uf.Frame(uf.OFDM(), None, "64qam")
    sent = uf.Simulator(frame, "veha", radio=uf.Radio(linewidth_hz=10))(24, 30, seed=7)
    assert ber(uf.pretrained(NAME, frame, track_cfo=True)(sent.samples), sent.bits) < 2e-4


@pytest.mark.parametrize(
    ("name", "waveform", "seed", "row"),
    [(NAME, uf.OFDM, 19, 259), ("unfolded_net", uf.OFDM, 19, 259), (NAME, uf.FBMC, 19, 259), (NAME, uf.FBMC, 5, 40)],
)
def test_a_linewidth_of_10_hz_at_most_doubles_the_errors_of_a_faded_frame(name, waveform, seed, row):
    """Such frames, 10 dB down at both antennas, hold most of a link's errors."""
    frame = uf.Frame(waveform(), None, "64qam")
    sent = uf.Simulator(frame, "veha")(row + 1, 30, seed=seed)
    samples, bits = sent.samples[row:], sent.bits[row:]
    steps = np.random.default_rng(0).normal(size=(4, 1, samples.shape[-1]))
    noisy = samples.numpy() * np.exp(1j * steps.cumsum(-1) * (2 * np.pi * 10 / frame.waveform.sample_rate) ** 0.5)
    plain, tracking = uf.pretrained(name, frame), uf.pretrained(name, frame, track_cfo=True)
    clean = [ber(receiver(samples), bits) for receiver in (plain, tracking)]
    assert max(ber(tracking(noisy), bits), *clean) < 2 * min(clean)


def test_a_false_phase_lock_of_one_symbol_is_undone_and_the_frame_stops_early():
    frame = uf.Frame(uf.OFDM(), None, "64qam")
    sent = uf.Simulator(frame, "veha", radio=uf.Radio(linewidth_hz=10))(141, 30, seed=5)
    rows = [12, 85, 111, 129, 140]
    estimate = uf.pretrained(NAME, frame, track_cfo=True)(sent.samples[rows])
    assert (estimate.bits != sent.bits[rows]).sum() < 10 and estimate.iterations.max() < 16


@pytest.mark.parametrize("name", ["informed", NAME])
def test_a_sampling_clock_offset_is_found_and_removed(name):
    frame, ppm = uf.Frame(uf.OFDM(48, 12), 220, "16qam", guards=(5, 4)), -90
    rng = np.random.default_rng(3)
    bits = rng.integers(2, size=(1, frame.bits))
    symbol, within = np.divmod(np.clip(np.arange(frame.length + 8) / (1 + ppm / 1e6) - 4, 0, frame.length - 1), 60)
    tones = np.exp(2j * np.pi * np.fft.fftfreq(48)[:, None] * (within - 12)) / 48**0.5
    samples = (frame.map(bits)[0, 0].numpy()[:, symbol.astype(int)] * tones).sum(0)
    samples = samples + 0.03 * (rng.normal(size=(len(samples), 2)) @ [1, 1j])
    receiver = build(name, frame, track_cfo=True)
    estimate = receiver(samples[None, None])
    assert ber(estimate, bits) < 1e-3 and estimate.clock_ppm.item() == pytest.approx(ppm, abs=3)
    assert not receiver(uf.Simulator(frame, "veha", 1)(1, 25).samples).clock_ppm.any()


@pytest.mark.parametrize(("waveform", "constellation"), [(uf.OFDM(48, 6), "64qam"), (uf.FBMC(24), "qpsk")])
def test_gains_that_no_delays_explain_are_decoded_as_well_as_by_one_tap(waveform, constellation):
    """OFDM's subcarriers each have a phase of their own, and FBMC's upper half is inverted."""
    frame, rng = uf.Frame(waveform, 40, constellation), np.random.default_rng(6)
    bits, count = rng.integers(2, size=(3, frame.bits)), waveform.subcarriers
    turns = (np.arange(count) > count // 3) / 2 if waveform.real else rng.random(count) / 4 + np.arange(count) / 5
    samples = waveform.modulate(frame.map(bits) * torch.from_numpy(np.exp(2j * np.pi * turns))[:, None]).numpy()
    samples = samples + 0.012 * (rng.normal(size=(*samples.shape, 2)) @ [1, 1j])
    estimate = uf.pretrained(NAME, frame)(samples)
    assert ber(estimate, bits) <= ber(uf.make_receiver("informed", frame)(samples), bits) < 1e-3
    assert estimate.one_tap.all()


def test_a_true_convolution_keeps_the_exact_model():
    frame = uf.Frame(uf.FBMC(), 40, "16qam")
    assert not uf.pretrained(NAME, frame)(uf.Simulator(frame, "vehb")(6, 30).samples).one_tap.any()
