"""Impairments against theory."""

import dataclasses
import math

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.link import impairments
from unfolded.link.metrics import channel_error
from unfolded.tensors import power

FRAME = uf.Frame(uf.OFDM(64, 16), 12, guards=(6, 5))
BINS = torch.fft.fftfreq(64, 1 / 64, dtype=torch.float64)
EVERYTHING = uf.Radio(
    iq_gain_db=[0, 1],
    iq_phase_deg=3,
    linewidth_hz=[0, 20],
    clock_ppm=[-50, 50],
    backoff_db=[4, 9],
    adc_bits=[6, 9],
    window=[1, 6],
    cyclic_shift=[-9, 9],
    phase_slope_deg=[-5, 5],
    filter_db=[0, 3],
    fault_share=0.5,
)


def send(frames=16, snr_db=300, frame=FRAME, channel="awgn", **settings):
    return uf.Simulator(frame, channel, radio=uf.Radio(**settings)).double()(frames, snr_db)


def grid(sent, frame=FRAME):
    return frame.waveform.demodulate(sent.samples, frame.symbols)


def db(ratio):
    return 10 * math.log10(ratio)


def test_image_rejection_ratio():
    frame = uf.Frame(uf.OFDM(64, 16), 12, active=(BINS > 0).numpy())
    levels = power(grid(send(frame=frame, iq_gain_db=1, iq_phase_deg=5), frame)).mean((0, 1, 3))
    gain, cosine = 10**0.05, math.cos(math.radians(5))
    theory = (1 + 2 * gain * cosine + gain**2) / (1 - 2 * gain * cosine + gain**2)
    assert db(levels[1:32].sum() / levels[33:].sum()) == pytest.approx(db(theory), abs=1e-6)


def test_oscillator_diffuses_and_has_a_lorentzian_line():
    sent = send(1024, linewidth_hz=15000)
    phase, rate = sent.radio.phase, FRAME.waveform.sample_rate
    assert torch.allclose(sent.samples, sent.ideal.samples * torch.exp(1j * phase)[:, None])
    for sample in (100, 900):
        assert phase[:, sample].var() == pytest.approx(2 * math.pi * 15000 * sample / rate, rel=0.12)
    line = power(torch.fft.fft(torch.exp(1j * phase))).mean(0)
    inside = torch.fft.fftfreq(len(line), 1 / rate).abs() < 7500  # half of a Lorentzian's power is within its width
    assert line[inside].sum() / line.sum() == pytest.approx(0.5, abs=0.025)


def test_resampling_is_that_of_the_continuous_signal():
    def pulse(time):
        return torch.exp(-(((time - 500) / 80) ** 2) + 2j * math.pi * -0.45 * time)

    time, ppm = torch.arange(1001, dtype=torch.float64), torch.tensor([3000.0, -70.0], dtype=torch.float64)
    found = impairments.resample(pulse(time).expand(2, 1, -1), ppm)[:, 0]
    assert (found - pulse(time / (1 + 1e-6 * ppm[:, None]))).abs().max() < 1e-9


def test_clock_error_is_a_phase_ramp_over_subcarriers_and_symbols():
    sent = send(64, channel="peda", clock_ppm=200)
    turned = (grid(sent) * grid(sent.ideal).conj()).sum((0, 1)).angle()
    theory = -2 * math.pi * 200e-6 * BINS[:, None] * torch.from_numpy(FRAME.waveform.symbol_times(12)) / 64
    assert theory[FRAME.active].abs().max() > 0.4 and (turned - theory)[FRAME.active].abs().max() < 0.015


def test_amplifier_follows_rapp_and_a_limiter_follows_bussgang():
    amplitude = torch.linspace(0, 5, 50, dtype=torch.float64)
    found = impairments.rapp(amplitude * 1j, torch.tensor(4.0), torch.tensor(3.0))
    assert torch.allclose(found, 1j * amplitude / (1 + (amplitude / 2) ** 6) ** (1 / 6))

    # An oversampled signal keeps its distortion in the band, so the limiter's closed form holds.
    sent = send(64, frame=uf.Frame(uf.OFDM(512, 0), 4, guards=(224, 224), pilots="none"), backoff_db=0, smoothness=100)
    gain = 1 - math.exp(-1) + math.pi**0.5 / 2 * math.erfc(1)
    assert sent.channel.abs().mean() == pytest.approx(gain / (1 - math.exp(-1)) ** 0.5, abs=0.003)


@pytest.mark.parametrize(("bits", "loading_db", "theory_db"), [(8, 14, 6.02 * 8 + 4.77 - 14), (3, 7.4, 14.27)])
def test_quantisation_noise(bits, loading_db, theory_db):
    """The second is Max's best uniform quantiser of a Gaussian, where clipping counts too."""
    sent = send(32, -20, adc_bits=bits, adc_loading_db=loading_db)
    error = power(sent.samples - sent.ideal.samples).mean()
    assert db(power(sent.ideal.samples).mean() / error) == pytest.approx(theory_db, abs=0.15)
    assert len(sent.samples[0, 0].real.unique()) <= 2**bits


def test_window_and_cyclic_shift_are_those_of_a_plain_transmitter():
    sent = send(1, window=4, cyclic_shift=5)
    bodies = np.roll(np.fft.ifft(sent.symbols[0, 0].numpy().T, norm="ortho"), 5, -1)
    ramp = np.sin(np.pi / 2 * (np.arange(4) + 0.5) / 4) ** 2
    expected = np.zeros(FRAME.length + 4, complex)
    for index, body in enumerate(bodies):
        expected[80 * index :][:84] += np.r_[body[-16:], body, body[:4]] * np.r_[ramp, np.ones(76), ramp[::-1]]
    assert np.allclose(sent.samples[0, 0], expected[:-4])


@pytest.mark.parametrize(
    ("settings", "error_db"),
    [
        ({"cyclic_shift": [-30, 30], "window": 3}, -200),
        ({"phase_slope_deg": [-180, 180]}, -200),
        ({"filter_db": 6}, -35),
        ({"iq_gain_db": 1, "iq_phase_deg": 5}, -22),
        ({"backoff_db": 6}, -20),
    ],
)
def test_true_channel_is_what_the_grid_shows_and_the_snr_stays(settings, error_db):
    sent = send(channel="peda", **settings)
    error = power(grid(sent) - sent.channel[:, :, 0, :, None] * sent.symbols).mean() / power(grid(sent)).mean()
    assert db(error) < error_db
    assert abs(db(power(sent.samples).mean() / power(sent.ideal.samples).mean())) < 0.1


def test_filter_loses_what_was_asked_at_the_edge():
    channel = send(1, filter_db=6).channel[0, 0, 0]
    assert db(power(channel[0]) / power(channel[26])) == pytest.approx(6)


def test_frames_keep_their_bits_channel_and_noise_however_they_are_batched():
    plain = uf.Simulator(FRAME, "veha", cfo=0.1, speed_kmh=50)
    impaired = uf.Simulator(FRAME, "veha", cfo=0.1, speed_kmh=50, radio=EVERYTHING).with_frame(FRAME)
    sent = impaired(40, 20, 3)
    assert torch.equal(sent.ideal.samples, plain(40, 20, 3).samples)
    assert torch.allclose(impaired(5, 20, 3, start=14).channel, sent.channel[14:19], atol=1e-4)
    assert torch.allclose(sent.channel_over_time.mean(-1), sent.channel, atol=1e-5)
    assert 10 < (sent.radio.window > 0).sum() < 30 and torch.equal(sent.radio.window > 0, sent.radio.filter_db > 0)
    assert set(sent.radio.adc_bits.tolist()) == {6, 7, 8, 9}
    assert impaired.to("meta")(3, 20).samples.shape == sent.samples[:3].shape


@pytest.mark.parametrize("name", ["perfect", "genie", "matched_filter"])
def test_bounds_are_those_of_an_ideal_radio_and_say_so(name):
    bound, sent = uf.make_receiver(name, FRAME), uf.Simulator(FRAME, radio=EVERYTHING)(4, 10)
    with pytest.warns(uf.UnfoldedWarning, match="spared backoff_db, adc_bits"):
        estimate = bound(sent)
    assert torch.equal(estimate.bits, bound(sent.ideal).bits)
    assert channel_error(FRAME, estimate, sent).max() < 0.02


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"adc_bits": 2.5}, "whole number"),
        ({"linewidth_hz": -1}, "from 0"),
        ({"clock_ppm": None}, "finite number"),
        ({"smoothness": 3}, "set radio.backoff_db"),
        ({"fault_share": 0.5}, "does nothing alone"),
        ({"window": 17}, "at most 16"),
        ({"window": 2, "frame": uf.Frame(uf.FBMC())}, "has none"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        send(**settings)


@pytest.mark.parametrize("waveform", [uf.FBMC(), uf.FMT(), uf.GFDM(fft_size=40)], ids=str)
def test_a_radio_that_is_all_but_ideal_changes_nothing(waveform):
    radio = dataclasses.replace(EVERYTHING, iq_gain_db=1e-6, iq_phase_deg=0, linewidth_hz=1e-9, clock_ppm=1e-6)
    radio = dataclasses.replace(radio, backoff_db=60, adc_bits=24, adc_loading_db=20, window=waveform.prefix)
    sent = uf.Simulator(uf.Frame(waveform), radio=dataclasses.replace(radio, fault_share=0))(2, 20)
    assert torch.allclose(sent.samples, sent.ideal.samples, atol=1e-3)
