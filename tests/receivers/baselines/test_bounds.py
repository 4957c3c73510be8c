import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy.special import erfc, j0

import unfolded as uf
from unfolded.link.channels import Fading
from unfolded.link.multipath import Multipath
from unfolded.receivers.baselines.genie_channel import genie_channel

SMALL = {
    "ofdm": lambda: uf.OFDM(8, 2, fft_size=12, spacing=40e3),
    "fbmc": lambda: uf.FBMC(8, spacing=60e3),
    "fmt": lambda: uf.FMT(8, overlap=4, spacing=60e3),
    "gfdm": lambda: uf.GFDM(8, 3, 4, spacing=60e3),
}


def matrices(multipath: Multipath, length: int) -> np.ndarray:
    """[rx, tx, received, sent] of the first frame, written out from h(t, l)."""
    time = length + multipath.span - 1
    taps = multipath.taps_at(np.arange(time))[0].expand(-1, -1, time, -1).numpy()
    return sum(taps[..., lag, None] * np.eye(time, length, -lag) for lag in range(multipath.span))


def errors(estimate, sent) -> int:
    return int((estimate.bits != sent.bits).sum())


@pytest.mark.parametrize("doppler_hz", [0, 3000])
@pytest.mark.parametrize("name", SMALL)
def test_matched_filter_is_brute_force(name, doppler_hz):
    frame = uf.Frame(SMALL[name](), 9, "16qam", tx=2)
    sent = uf.Simulator(frame, "vehb", 3, doppler_hz=doppler_hz).double()(1, 10)
    impulses = torch.eye(72, dtype=torch.float64).view(72, 8, 9)
    pulses = matrices(sent.multipath, frame.length) @ frame.waveform.modulate(impulses).numpy().T
    pulses = pulses.transpose(0, 2, 1, 3).reshape(-1, 144)
    symbols, energy = sent.symbols.numpy().ravel(), (np.abs(pulses) ** 2).sum(0)
    expected = symbols + pulses.conj().T @ (sent.samples.numpy().ravel() - pulses @ symbols) / energy
    with torch.inference_mode():
        found = uf.make_receiver("matched_filter", frame)(sent)
    tolerance = 1e-4 if doppler_hz else 1e-9
    np.testing.assert_allclose(found.variance.ravel(), 0.1 / (2 * energy), rtol=tolerance)
    np.testing.assert_allclose(found.equalized.ravel(), expected.real if name == "fbmc" else expected, atol=tolerance)


@pytest.mark.parametrize(("waveform", "gain"), [(uf.OFDM(), 40 / 32), (uf.FBMC(), 1)])
def test_matched_filter_meets_theory_with_the_prefix_counted(waveform, gain):
    frame = uf.Frame(waveform)
    sent = uf.Simulator(frame, "awgn", cfo=0.2)(32, 0)
    rate = errors(uf.make_receiver("matched_filter", frame)(sent), sent) / sent.bits.numel()
    assert rate == pytest.approx(erfc(math.sqrt(gain)) / 2, rel=0.04)


@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_nothing_beats_the_matched_filter(waveform):
    frame = uf.Frame(waveform(), constellation="16qam")
    sent = uf.Simulator(frame, "vehb")(8, 12)
    others = [uf.make_receiver(name, frame)(sent) for name in ("perfect", "genie")]
    others.append(uf.pretrained("unfolded_exact", frame)(sent.samples))
    assert errors(uf.make_receiver("matched_filter", frame)(sent), sent) < min(errors(e, sent) for e in others)


def test_perfect_divides_by_the_channel_of_each_symbol():
    frame = uf.Frame(uf.OFDM(), tx=2)
    sent = uf.Simulator(frame, "peda", 3, speed_kmh=120).double()(4, 6)
    found = uf.make_receiver("perfect", frame)(sent)
    grid = frame.waveform.demodulate(sent.samples, frame.symbols).permute(0, 2, 3, 1)[..., None]
    expected = (torch.linalg.pinv(sent.channel_over_time.permute(0, 3, 4, 1, 2)) @ grid)[..., 0]
    torch.testing.assert_close(found.equalized, expected.permute(0, 3, 1, 2))
    assert torch.equal(found.channel_over_time, sent.channel_over_time)
    assert float(torch.sigmoid(-found.llr.abs()).sum()) == pytest.approx(errors(found, sent), rel=0.15)


@pytest.mark.parametrize("doppler_hz", [0, 4000])
@pytest.mark.parametrize("name", ["ofdm", "fbmc"])
def test_genie_channel_is_the_dense_lmmse(name, doppler_hz):
    frame = uf.Frame(SMALL[name](), 9, tx=2)
    sent = uf.Simulator(frame, "vehb", doppler_hz=doppler_hz).double()(1, 15)
    paths, signal = sent.paths[0].numpy(), frame.waveform.modulate(sent.symbols)[0].numpy()
    time = np.arange(sent.samples.shape[-1])
    delayed = np.stack([signal @ np.eye(frame.length, len(time), lag) for lag in range(len(paths))], -1)
    in_time = j0(2 * np.pi * doppler_hz / frame.waveform.sample_rate * (time[:, None] - time))
    covariance = in_time * (delayed @ paths @ paths.T @ delayed.conj().mT).sum(0) + 10**-1.5 * np.eye(len(time))
    weights = np.linalg.solve(covariance, sent.samples[0].numpy().T)
    expected = np.einsum("tu,sul,ur->rstl", in_time, delayed.conj() @ paths @ paths.T, weights, optimize=True)
    found = genie_channel(frame, sent).taps_at(time)[0].expand(expected.shape)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("speed_kmh", [0, 200])
@pytest.mark.parametrize("source", ["rician", "own"])
def test_genie_channel_copes_with_other_channels_at_any_scale(source, speed_kmh):
    frame = uf.Frame(uf.OFDM(), 20)
    channel = Fading("veha", rician_k_db=10, rx_correlation=0.9)
    sent = uf.Simulator(frame, channel, speed_kmh=speed_kmh)(2, 40)
    time = np.arange(frame.length)
    true = sent.multipath.taps_at(time)
    if source == "own":
        sent = uf.Simulator(frame)(2, 140, taps=1e-5 * (true if speed_kmh else true[..., 0, :]))
    found = genie_channel(frame, sent).taps_at(time) / (1e-5 if source == "own" else 1)
    assert (found - true).abs().square().sum() < 1e-4 * true.abs().square().sum()


@pytest.mark.parametrize("name", ["perfect", "matched_filter"])
def test_bounds_ignore_the_scale_and_run_on_meta(name):
    frame = uf.Frame(uf.FBMC(8), 12)
    simulator, bound = uf.Simulator(frame, speed_kmh=100), uf.make_receiver(name, frame)
    sent = simulator(2, 10)
    scaled = {key: getattr(sent, key) * 1e-9 for key in ("samples", "channel", "taps", "moving_channel")}
    multipath = Multipath(sent.multipath.filters, sent.multipath.gains * 1e-9)
    faint = dataclasses.replace(sent, noise_variance=sent.noise_variance * 1e-18, multipath=multipath, **scaled)
    torch.testing.assert_close(bound(faint).llr, bound(sent).llr, rtol=1e-3, atol=1e-3)
    imagined = simulator.to("meta")(2, 10)
    assert bound(imagined).llr.shape == (2, frame.bits)
    assert genie_channel(frame, imagined).filters.is_meta
