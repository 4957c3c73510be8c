"""The Cramér-Rao bound on the channel, for a receiver that knows every symbol.

The unknowns are the L taps from each transmit antenna, taken as constants. A receive antenna gets S·h in white noise
of variance σ², where S is the convolution matrix of the samples that were sent, so no unbiased estimate of h has a
covariance below σ²·(SᴴS)⁻¹. With F the DFT onto the active subcarriers, the bound on a frame's NMSE is

    rx · σ² · tr(F·(SᴴS)⁻¹·Fᴴ) / ‖H‖².

It holds for any waveform, since it is worked out on the samples. Not knowing the payload or a frequency offset only
raises it. An estimate that uses a prior on the taps is biased, and may fall below it.
"""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded.link import Frame, Simulator, Transmission
from unfolded.link.propagation import frequency_response
from unfolded.tensors import power

MOST_TAPS = 4096  # of all transmit antennas together: the work grows with their cube
MOST_FRAMES, MOST_SAMPLES, MOST_WORK = 64, 2**17, 2**30  # over which the trace is averaged


def has_bound(simulator: Simulator) -> bool:
    """Whether the model holds (a static channel in white noise), with enough samples to identify all taps."""
    frame, unknowns = simulator.frame, simulator.frame.tx * simulator.taps
    plain = not (simulator.moves or simulator.radio.ranges() or simulator.neighbour or simulator.interferer)
    return plain and unknowns <= min(MOST_TAPS, frame.length + simulator.taps - 1)


def noise_over_channel(frame: Frame, sent: Transmission) -> Tensor:
    """[batch]: rx·σ²/‖H‖², the factor of the bound that depends on the channel."""
    energy = (power(sent.channel).double() * frame.active_weight(like=sent.channel)).sum((1, 2, 3))
    return sent.channel.shape[1] * sent.noise_variance / energy


def mean_trace(simulator: Simulator, seed: int, frames: int) -> float:
    """The mean of `error_trace`. It varies so little with the payload that the first few frames suffice."""
    frame = simulator.frame
    count = min(frames, MOST_FRAMES, MOST_SAMPLES // frame.length, MOST_WORK // (frame.tx * simulator.taps) ** 3)
    return float(error_trace(frame, simulator(max(count, 1), 0, seed).symbols, simulator.taps).mean())


def error_trace(frame: Frame, symbols: Tensor, taps: int) -> Tensor:
    """[batch]: tr(F·(SᴴS)⁻¹·Fᴴ) for symbols [batch, tx, subcarrier, symbol]; NaN if SᴴS is singular."""
    signal = frame.waveform.modulate(symbols.to(torch.complex128))
    spectra = torch.fft.fft(signal, next_fast_len(signal.shape[-1] + taps))
    correlations = torch.fft.ifft(spectra.conj()[:, :, None] * spectra[:, None])
    delays = torch.arange(taps, device=signal.device)
    gram = correlations[..., delays[:, None] - delays].transpose(2, 3).flatten(3).flatten(1, 2)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    rounding = 1e-14 * gram.diagonal(0, 1, 2).real.amax(-1)[:, None, None]  # guard bands can make SᴴS singular
    root, failed = torch.linalg.cholesky_ex(gram + rounding * identity)
    transform = frequency_response(identity[:taps, :taps], frame.waveform) * frame.active_weight(like=signal)
    transform = torch.block_diag(*[transform.conj()] * frame.tx)
    trace = power(torch.linalg.solve_triangular(root, transform, upper=False)).sum((1, 2))
    return torch.where(failed > 0, math.nan, trace)
