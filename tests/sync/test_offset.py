"""Acquisition and tracking of the frequency offset, against the same frames without one."""

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.layers import State
from unfolded.link.metrics import nmse
from unfolded.link.propagation import shift_frequency
from unfolded.receivers.sync import track_offset
from unfolded.sync.offset import Acquisition

PAPER = [uf.OFDM, uf.FBMC]
WAVEFORMS = [*PAPER, uf.FMT, uf.GFDM]
MODELS = ["one_tap", "prior", "exact"]


def ber(estimate, sent):
    return float((estimate.bits != sent.bits).float().mean())


def both(frame, frames, snr_db, cfo, channel="peda", rx=2):
    """The same frames and noise, without and with an offset."""
    return [uf.Simulator(frame, channel, rx, offset)(frames, snr_db, seed=5) for offset in (0.0, [-cfo, cfo])]


def unfaded(frame, frames, snr_db, rx=2, channel="peda"):
    """Frames whose SNR over all antennas is exactly `snr_db`."""
    simulator = uf.Simulator(frame, channel, rx, cfo=[-0.4, 0.4])
    taps = simulator(frames, 0).taps
    return simulator(frames, snr_db, taps=taps / torch.linalg.vector_norm(taps, dim=(1, 2, 3), keepdim=True))


@pytest.mark.parametrize("waveform", PAPER)
@pytest.mark.parametrize(
    ("name", "snr_db", "cfo"),
    [("informed", 10, 0.0), ("informed", 10, 0.02), ("informed", 15, 0.4), ("unfolded_exact", 10, 0.02)],
)
def test_ber_stays_close_to_that_without_an_offset(waveform, name, snr_db, cfo):
    frame = uf.Frame(waveform())
    steady, shifted = both(frame, 60, snr_db, cfo)
    receiver = uf.make_receiver(name, frame, iterations=5) if name == "informed" else uf.pretrained(name, frame)
    with torch.no_grad():
        expected = ber(receiver(steady.samples), steady)
        assert not cfo or ber(receiver(shifted.samples), shifted) > 0.2
        track_offset(receiver)
        assert 0 < ber(receiver(shifted.samples), shifted) < (2 if cfo else 1.1) * expected


@pytest.mark.parametrize("waveform", PAPER)
@pytest.mark.parametrize(("constellation", "snr_db"), [("qpsk", 3), ("16qam", 4)])
@pytest.mark.parametrize("rx", [1, 2])
def test_acquisition_holds_in_faded_frames(waveform, constellation, snr_db, rx):
    frame = uf.Frame(waveform(), constellation=constellation)
    sent = unfaded(frame, 40, snr_db, rx)
    estimate = uf.make_receiver("training", frame, track_cfo=True)(sent.samples)
    assert ((estimate.cfo - sent.cfo).abs() > 3e-3).sum() <= 1


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize(
    "options", [{}, {"pilots": "comb"}, {"pilots": "scattered"}, {"tx": 2}, {"guards": (4, 3), "empty_dc": True}]
)
def test_every_waveform_and_layout(waveform, options):
    frame = uf.Frame(waveform(), **options)
    sent = unfaded(frame, 6, 22, rx=2 * frame.tx)
    estimate = uf.ALS(frame, 2, track_cfo=True)(sent.samples)
    assert (estimate.cfo - sent.cfo).abs().max() < 3e-4
    assert nmse(frame, estimate.channel, sent.channel).max() < 0.03


@pytest.mark.parametrize(
    "frame",
    [
        uf.Frame(uf.OFDM(), pilots="none"),
        uf.Frame(uf.FBMC(), pilots="none"),
        uf.Frame(uf.OFDM(prefix=0)),
        uf.Frame(uf.OFDM(24, fft_size=32), constellation="bpsk"),
        uf.Frame(uf.OFDM(), symbols=4),
    ],
)
def test_acquisition_without_the_usual_help(frame):
    sent = unfaded(frame, 8, 20)
    grid = frame.waveform.demodulate(sent.samples, frame.symbols)
    found = Acquisition(frame)(State.start(frame, grid, sent.samples))
    assert (found.cfo - sent.cfo).abs().max() < 5e-3


@pytest.mark.parametrize("waveform", PAPER)
def test_the_exact_model_keeps_its_accuracy_and_the_phase_of_sample_zero(waveform):
    frame = uf.Frame(waveform())
    steady, shifted = both(frame, 12, 40, 0.4, "vehb")
    plain, tracking = (uf.ALS(frame, 6, model="exact", track_cfo=track) for track in (False, True))
    expected = nmse(frame, plain(steady.samples).channel, steady.channel).mean()
    assert nmse(frame, tracking(shifted.samples).channel, shifted.channel).mean() < min(2 * expected, 1e-5)


@pytest.mark.parametrize("waveform", PAPER)
@pytest.mark.parametrize(("model", "iterations"), [("one_tap", 0), ("one_tap", 4), ("exact", 4)])
def test_a_drifting_phase_is_followed_and_reported(waveform, model, iterations):
    frame = uf.Frame(waveform())
    sent = unfaded(frame, 4, 20)
    time = np.arange(sent.samples.shape[-1])
    wander = 1.2 * (1 - np.cos(2 * np.pi * time / 1500))  # well past the 45° at which decisions slip
    estimate = uf.ALS(frame, iterations, model=model, track_cfo=True)(sent.samples * torch.tensor(np.exp(1j * wander)))
    centres = frame.waveform.symbol_times(frame.symbols)
    ramp = 2 * np.pi * (estimate.cfo - sent.cfo).numpy()[:, None] * centres / 32
    assert (ramp + estimate.phase.numpy() - np.interp(centres, time, wander)).std(axis=1).max() < 0.05
    assert ber(estimate, sent) < 1e-3


def test_a_steady_carrier_is_given_no_drift():
    frame = uf.Frame(uf.OFDM())
    estimate = uf.ALS(frame, 3, track_cfo=True)(unfaded(frame, 20, 15).samples)
    assert (estimate.phase.abs().amax(1) == 0).sum() >= 19


@pytest.mark.parametrize("model", MODELS)
def test_the_state_holds_corrected_samples_and_grid(model):
    frame = uf.Frame(uf.OFDM())
    sent = unfaded(frame, 2, 30)
    receiver = uf.ALS(frame, 1, model=model, track_cfo=True)
    start = State.start(frame, frame.waveform.demodulate(sent.samples, frame.symbols), sent.samples)
    state = receiver.layers[0](receiver.initialiser(receiver.acquisition(start)))
    expected = shift_frequency(start.samples, -sent.cfo, frame.waveform)
    torch.testing.assert_close(state.samples, expected, atol=0.03, rtol=0)
    torch.testing.assert_close(state.grid, frame.waveform.demodulate(expected, frame.symbols), atol=0.03, rtol=0)


@pytest.mark.parametrize("name", ["blind", "krf", "equal_gain", "ilse"])
def test_other_receivers(name):
    frame = uf.Frame(uf.OFDM())
    sent = unfaded(frame, 4, 25)
    assert ber(uf.make_receiver(name, frame, track_cfo=True)(sent.samples), sent) == 0


@pytest.mark.parametrize("waveform", PAPER)
def test_from_a_grid(waveform):
    frame = uf.Frame(waveform())
    sent = uf.Simulator(frame, "awgn", cfo=[-0.08, 0.08])(8, 20)
    estimate = uf.ALS(frame, 3, track_cfo=True).from_grid(frame.waveform.demodulate(sent.samples, frame.symbols))
    assert (estimate.cfo - sent.cfo).abs().max() < 3e-4
    assert ber(estimate, sent) == 0


@pytest.mark.parametrize("model", MODELS)
def test_weights_are_the_same_and_get_gradients(model):
    frame = uf.Frame(uf.FBMC(), symbols=24)
    plain, tracking = (uf.ALS(frame, 2, learnable=True, model=model, track_cfo=track) for track in (False, True))
    tracking.load_state_dict(plain.state_dict(), strict=True)
    sent = unfaded(frame, 4, 8)
    for receiver, samples in (
        (plain, shift_frequency(sent.samples, -sent.cfo, frame.waveform)),
        (tracking, sent.samples),
    ):
        torch.nn.functional.binary_cross_entropy_with_logits(receiver(samples).llr, sent.bits.float()).backward()
    for expected, found in zip(plain.parameters(), tracking.parameters(), strict=True):
        assert (expected.grad is None) == (found.grad is None)
        assert found.grad is None or (found.grad.isfinite().all() and found.grad.any() == expected.grad.any())


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("model", ["one_tap", "exact"])
def test_scale_precision_and_silence(waveform, model):
    frame = uf.Frame(waveform(), empty_dc=True)
    receiver, samples = uf.ALS(frame, 2, model=model, track_cfo=True), unfaded(frame, 1, 20).samples
    estimate = receiver(torch.cat([samples, samples * 1e-12, samples * 1e12, samples * 0]))
    for values in (estimate.llr, estimate.channel, estimate.cfo, estimate.phase):
        assert values.isfinite().all()
    double = receiver.double()(samples.to(torch.complex128))
    assert double.cfo.dtype == double.phase.dtype == torch.float64
    assert (estimate.bits[:3] == double.bits).all()
    assert (estimate.cfo[:3] - double.cfo).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("waveform", "pilots", "model"),
    [(uf.OFDM, "comb", "prior"), (uf.FBMC, "preamble", "exact"), (uf.GFDM, "preamble", "one_tap")],
)
def test_never_waits_on_the_host(waveform, pilots, model):
    frame = uf.Frame(waveform(), pilots=pilots, empty_dc=True)
    receiver = uf.ALS(frame, 1, learnable=True, model=model, track_cfo=True).to("meta")
    estimate = receiver(torch.empty(3, 2, frame.length, dtype=torch.complex64, device="meta"))
    estimate.llr.sum().backward()
    assert estimate.cfo.shape == (3,)
    assert estimate.phase.shape == (3, frame.symbols)
