"""Signs of a time-varying channel, read from the received grid with no decisions."""

import numpy as np
import torch
from torch import Tensor

from unfolded.layers import State
from unfolded.layers.network.doppler import DopplerPrior
from unfolded.link import Frame
from unfolded.tensors import power

SUBCARRIERS, ANTENNAS = 64, 4  # the most that are looked at
LEAST_CHANGE = 0.02  # of the antennas' covariance within a frame, squared and relative
SIGNIFICANCE = 6  # standard deviations of that change on a static channel
LASTING = 0.6  # J₀² over a symbol, at a Doppler shift of an eighth of the spacing


def varies_in_time(frame: Frame, grid: Tensor) -> bool:
    """Whether the antennas' covariance differs between parts of the frames.

    That covariance owes nothing to the decisions or to a common phase, so no error of the receiver looks like Doppler.
    """
    rows = np.flatnonzero(frame.payload_mask.sum(1) >= 8)
    rows = rows[:: len(rows) // SUBCARRIERS + 1]
    if not len(rows):
        return False
    points = grid.numpy(force=True)[:, :ANTENNAS, rows]
    change, deviation = _covariance_change(points, frame.payload_mask[rows], _redundancy(frame))
    return change > max(LEAST_CHANGE, SIGNIFICANCE * deviation)


def blind_doppler_hz(frame: Frame, grid: Tensor) -> tuple[float, float]:
    """The frames' median Doppler shift, and the greatest that the network follows. Beyond that the first is inf."""
    prior, grid = DopplerPrior(frame), State.start(frame, grid).grid
    place = int(prior.blind_log_prior(grid)[:, 0].argmax(-1).median())
    shifts = prior.shifts * frame.waveform.sample_rate / frame.waveform.fft_size
    return np.inf if place == len(shifts) - 1 or fades_within_a_symbol(frame, grid) else shifts[place], shifts[-1]


def fades_within_a_symbol(frame: Frame, grid: Tensor) -> bool:
    """Whether fades that neighbouring subcarriers share are gone a symbol later. The blind prior misses that."""
    payload, lag, grid = frame.payload_weight(like=grid), 2 if frame.waveform.real else 1, grid[:, :ANTENNAS]
    products = grid[:, :, None] * grid.conj()[:, None] * payload
    change = (products - products.sum(-1, keepdim=True) / payload.sum(-1, keepdim=True).clamp_min(1)) * payload
    beside = change.roll(2, -2).conj()  # two apart, as OQAM's next subcarrier shares symbols
    own, shared = power(change).mean(), (change * beside).real.mean()
    lasting = (change[..., lag:] * beside[..., :-lag]).real.mean()
    return bool(shared > own * (0.02 + 5 / (len(grid) * payload.sum()).sqrt()) and lasting < LASTING * shared)


def _covariance_change(grid: np.ndarray, payload: np.ndarray, redundancy: float) -> tuple[float, float]:
    """An analysis of variance of y·yᴴ over time: its relative change, and the deviation of that figure by chance."""
    peak = np.abs(grid).max((1, 2, 3), keepdims=True)
    if not (np.isfinite(peak).all() and peak.all()):
        return 0.0, 0.0
    symbols = grid.shape[-1]
    grid = (grid / peak).astype(np.complex128) * payload
    parts = min(max(2, symbols // 13), 32)
    starts = np.arange(parts) * symbols // parts
    sums = np.add.reduceat(grid[:, :, None] * grid.conj()[:, None], starts, -1)
    counts = np.add.reduceat(payload.astype(int), starts, -1)
    points, degrees = counts.sum(-1), (counts > 0).sum(-1) - 1
    explained = ((sums * sums.conj()).real.sum((1, 2)) / np.maximum(counts, 1)).sum(-1)
    steady = (np.abs(sums.sum(-1)) ** 2).sum((1, 2)) / points
    total = ((grid * grid.conj()).real.sum(1) ** 2).sum(-1)
    level = steady + 1e-30
    expected = redundancy * (total - explained) / np.maximum(points - degrees - 1, 1) / level
    change = (explained - steady) / level - degrees * expected
    return float(change.mean()), float(np.sqrt((2 * degrees * expected**2).sum()) / change.size)


def _redundancy(frame: Frame) -> float:
    """How many points of the grid make one independent sample: two for OQAM."""
    waveform = frame.waveform
    impulse = torch.zeros(frame.subcarriers, 9 * waveform.block, dtype=torch.float64, device="cpu")
    impulse[frame.subcarriers // 2, 4 * waveform.block] = 1
    return float(power(waveform.noise_covariance(impulse)).sum()) / waveform.noise_gain**2
