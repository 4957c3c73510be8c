"""Eb/N0, against the samples themselves and against theory."""

import math

import numpy as np
import pytest

import unfolded as uf
from unfolded.evaluation import evaluate
from unfolded.link.energy import frame_energy

UNKNOWN = np.arange(32 * 53).reshape(32, 53) % 7 == 0


@pytest.mark.parametrize(
    "frame",
    [
        uf.Frame(uf.OFDM(prefix=[20, 4, 4]), 14, "16qam", pilots="scattered", guards=(4, 3)),
        uf.Frame(uf.OFDM(fft_size=64), unknown_mask=UNKNOWN),
        uf.Frame(uf.FBMC(), 20, tx=2),
        uf.Frame(uf.FMT(), 12, "bpsk"),
        uf.Frame(uf.GFDM(prefix=40), 10),
    ],
)
def test_the_energy_is_that_of_the_samples(frame):
    signal = frame.waveform.modulate(uf.Simulator(frame)(400, 10).symbols)
    assert frame_energy(frame) == pytest.approx(signal.abs().square().sum(-1).mean().item(), rel=0.005)


@pytest.mark.parametrize(("waveform", "useful"), [(uf.OFDM(), 32 / 40 * 52 / 53), (uf.FBMC(), 103 / 105)])
def test_ber_on_awgn_is_the_textbook_one_less_the_overhead(waveform, useful):
    frame = uf.Frame(waveform)
    receivers = {"perfect": uf.make_receiver("perfect", frame)}
    score = evaluate(uf.Simulator(frame, "awgn", rx=1), receivers, ebno_db=3, frames=128)["perfect"]
    assert score.ber == pytest.approx(math.erfc((10**0.3 * useful) ** 0.5) / 2, rel=0.03)
    assert math.isnan(score.bler)


@pytest.mark.parametrize("levels", [{}, {"snr_db": 3, "ebno_db": 3}])
def test_evaluate_takes_one_measure_of_the_noise(levels):
    frame = uf.Frame(uf.OFDM())
    with pytest.raises(uf.UnfoldedError, match="one of the two"):
        evaluate(uf.Simulator(frame), {"informed": uf.ALS(frame)}, **levels)
