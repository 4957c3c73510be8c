"""The bound against theory, and against the least-squares fit that attains it."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import convolution_matrix

import unfolded as uf
from unfolded.evaluation import evaluate
from unfolded.evaluation.cramer_rao import error_trace
from unfolded.link import Replay

WAVEFORMS = {
    "ofdm": lambda: uf.OFDM(16, 4),
    "fbmc": lambda: uf.FBMC(16),
    "fmt": lambda: uf.FMT(16, overlap=4),
    "gfdm": lambda: uf.GFDM(16),
    "oversampled": lambda: uf.OFDM(12, 4, fft_size=16),
}


def bound_db(simulator, snr_db=10, frames=8):
    receivers = {"perfect": uf.make_receiver("perfect", simulator.frame)}
    return evaluate(simulator, receivers, [snr_db], frames)[0]["crb_db"]


def dense(frame, symbols, taps):
    """The convolution matrix S of each frame, and the DFT F from all taps to the active subcarriers."""
    signals = frame.waveform.modulate(symbols.to(torch.complex128)).numpy()
    turns = np.outer(np.flatnonzero(frame.active), np.arange(taps)) / frame.waveform.fft_size
    convolutions = [np.hstack([convolution_matrix(signal, taps) for signal in streams]) for streams in signals]
    return convolutions, np.kron(np.eye(frame.tx), np.exp(-2j * np.pi * turns))


@pytest.mark.parametrize("rx", [1, 3])
def test_one_tap_of_unit_gain_has_the_noise_over_the_frames_energy(rx):
    frame = uf.Frame(uf.OFDM(32, prefix=0), 10)
    assert bound_db(uf.Simulator(frame, "awgn", rx), 7) == pytest.approx(-7 - 10 * math.log10(320), abs=1e-4)


def test_a_long_white_frame_pays_the_same_for_each_tap():
    frame = uf.Frame(uf.OFDM(32, prefix=0), 200)
    simulator = uf.Simulator(frame, Replay(np.array([0.6, 0, 0, 0, 0, 0.8j])), rx=1)
    assert bound_db(simulator) == pytest.approx(-10 + 10 * math.log10(6 / 6400), abs=0.01)


@pytest.mark.parametrize(("tx", "guards"), [(1, (0, 0)), (2, (2, 1))])
@pytest.mark.parametrize("name", WAVEFORMS)
def test_least_squares_with_known_symbols_attains_it(name, tx, guards):
    frame = uf.Frame(WAVEFORMS[name](), 20, "16qam", tx=tx, guards=guards)
    simulator, frames = uf.Simulator(frame, "vehb", rx=4), 96  # 13 taps, which outlast the prefix
    sent, ratios = simulator(frames, 10), []
    convolutions, transform = dense(frame, sent.symbols, simulator.taps)
    for convolution, samples, channel in zip(convolutions, sent.samples.numpy(), sent.channel.numpy(), strict=True):
        gram = convolution.conj().T @ convolution
        fitted = transform @ np.linalg.solve(gram, convolution.conj().T @ samples.T)
        true = channel[..., frame.active].reshape(4, -1).T
        ratios.append(np.sum(np.abs(fitted - true) ** 2) / np.sum(np.abs(true) ** 2))
    trace = np.trace(transform @ np.linalg.solve(gram, transform.conj().T)).real
    assert float(error_trace(frame, sent.symbols[-1:], simulator.taps)) == pytest.approx(trace, rel=1e-5)
    assert bound_db(simulator, frames=frames) == pytest.approx(10 * np.log10(np.mean(ratios)), abs=0.25)


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize(
    "link",
    [
        {"speed_kmh": 30},
        {"radio": uf.Radio(iq_gain_db=1)},
        {"neighbour": uf.Neighbour()},
        {"users": [uf.User(cfo=0.1)]},
    ],
    ids=lambda link: next(iter(link)),
)
def test_it_is_blank_where_the_model_does_not_hold(link):
    assert math.isnan(bound_db(uf.Simulator(uf.Frame(uf.OFDM(16), 4, guards=(3, 3)), **link)))


def test_it_is_blank_with_more_taps_than_samples():
    frame = uf.Frame(uf.OFDM(4, 0), 3, tx=2)
    assert math.isnan(bound_db(uf.Simulator(frame, Replay(np.random.default_rng(0).normal(size=(1, 2, 2, 30))))))
