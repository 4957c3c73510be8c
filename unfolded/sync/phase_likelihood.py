"""The likelihood of each symbol's common phase, before any symbol decision."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from unfolded.layers.algebra import channel_gram, diagonal, identity, invert, loaded, multiply
from unfolded.layers.one_tap.pilots import virtual_pilots
from unfolded.link import Constellation, Frame
from unfolded.link.propagation import mix
from unfolded.tensors import constant, power, table_of, tiny

LOWEST_SINR_DB = -12
HIGHEST_SINR_DB = {1: 10, 2: 15, 3: 18, 4: 18}  # by bits per axis; above it the residual CFO's ICI dominates
AMPLE_EVIDENCE = 60  # nats
RADII, LARGEST_RADIUS = 128, 4.0


class PhaseLikelihood:
    """The log-likelihood of a symbol's phase θ as a short Fourier series, Re Σₖ Fₖ·exp(−jkθ).

    The pilots give the first order. The payload, averaged over its constellation, gives multiples of the
    constellation's symmetry. It is measured against Gaussian noise of the same power, so that it compares between
    grids that were demodulated differently.

    Attributes:
        symmetry: the order of the constellation's rotational symmetry.
        orders: the k, starting with 0 and 1.
        virtual_pilots: [tx, subcarrier, symbol], zero where there is no pilot.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame, waveform = frame, frame.waveform
        self.symmetry = 2 * frame.constellation.axes
        self.orders = (0, 1, 4, 8) if self.symmetry == 4 else (0, 1, 2, 4, 6)
        self.virtual_pilots = virtual_pilots(frame)
        self.columns = np.flatnonzero(self.virtual_pilots.any((0, 1)))
        self._leakage = 0.0 if waveform.real else waveform.leakage
        self._most_sinr_db = _sinr_limit_db(frame)

    def noise(self, grid: Tensor, channel: Tensor) -> Tensor:
        """[batch]: the noise variance on the grid, from the noise subspace if rx > tx, else from the excess power."""
        weight = self.frame.payload_weight(like=grid)
        rx, points = grid.shape[1], int(self.frame.payload_mask.sum())
        total = (power(grid) * weight).sum((1, 2, 3))
        if rx > self.frame.tx:
            combined, _ = _combine(grid, channel, torch.zeros_like(total))
            explained = (power(mix(channel[..., None], combined)) * weight).sum((1, 2, 3))
            noise = (total - explained) / (rx - self.frame.tx)
        else:
            noise = (total - (power(channel) * weight.sum(-1)).sum((1, 2, 3)) * (1 + self._leakage)) / rx
        return torch.maximum(noise, 1e-3 * total / rx) / points + tiny(grid)

    def __call__(self, grid: Tensor, channel: Tensor, noise: Tensor, level: Tensor) -> Tensor:
        """F, complex [batch, order, symbol]. `level` [batch] is the power of a point over all antennas."""
        payload = self._payload_terms(grid, channel, noise)
        columns = self._columns(like=grid)
        expected = mix(channel[..., None], self._pilots(like=grid)[None])
        precision = torch.maximum(noise, level / 10 ** (self._most_sinr_db / 10)).reciprocal()[:, None]
        overlap = 2 * precision * (grid.index_select(-1, columns) * expected.conj()).sum((1, 2))
        constant_term = payload[0].index_add(1, columns, -precision * power(expected).sum((1, 2)).to(overlap.dtype))
        first = torch.zeros_like(constant_term).index_add(1, columns, overlap)
        return torch.stack([constant_term, first, *payload[1:]], dim=1)

    def _payload_terms(self, grid: Tensor, channel: Tensor, noise: Tensor) -> list[Tensor]:
        return [terms.sum((1, 2)).to(grid.dtype) for terms in self.point_terms(*unbiased(grid, channel, noise))]

    def point_terms(self, combined: Tensor, error: Tensor) -> Iterator[Tensor]:
        """The payload's orders at each point, from what `unbiased` returns."""
        weight, energy = self.frame.payload_weight(like=combined), power(combined)
        # The pilot-based gain is noisy, so it is estimated again from the payload.
        count = weight.sum(-1)
        gain = ((energy * weight).sum(-1) / error - count).sum(-1) / (count / error).sum(-1)
        gain = gain.clamp_min(0.01)[..., None]
        sinr_db = -10 * (error / gain + self._leakage).log10()
        row = (sinr_db.nan_to_num().clamp(LOWEST_SINR_DB, self._most_sinr_db) - LOWEST_SINR_DB).round().long()
        radius = energy.sqrt()
        scaled = radius * ((gain + error).rsqrt() * (RADII / LARGEST_RADIUS))[..., None]
        cells = (scaled.nan_to_num().clamp_max(RADII - 1).long() + (row * RADII)[..., None]).flatten()
        coefficients = [table.index_select(0, cells).view(energy.shape) for table in self._coefficients(like=energy)]

        unit = combined * (weight / (radius + tiny(radius)))
        step = unit * unit
        step = step * step if self.symmetry == 4 else step
        harmonic = step
        yield coefficients[0] * weight
        for coefficient in coefficients[1:]:
            yield harmonic * coefficient
            harmonic = harmonic * step

    @constant
    def _coefficients(self) -> np.ndarray:
        """[order, SINR and radius]: the series of one point of the payload, whose mean power is one."""
        name, real = self.frame.constellation.name, self.frame.constellation.real
        orders = tuple(order for order in self.orders if order != 1)
        return np.hstack([_series(name, real, orders, db) for db in range(LOWEST_SINR_DB, self._most_sinr_db + 1)])

    @constant
    def _pilots(self) -> np.ndarray:
        return self.virtual_pilots[..., self.columns]

    _columns = table_of("columns")


@cache  # it takes longer than acquiring a short frame
def _series(name: str, real: bool, orders: tuple[int, ...], sinr_db: int) -> np.ndarray:
    """[order, radius]: the Fourier series in angle of log p(y | constellation) − log p(y | Gaussian), for E|y|² = 1."""
    constellation, signal = Constellation(name, real), 1 / (1 + 10 ** (-sinr_db / 10))
    radius = (np.arange(RADII)[:, None] + 0.5) * LARGEST_RADIUS / RADII
    angle = (np.arange(32) + 0.5) * np.pi / 64  # the other quadrants mirror the first

    def axis(value: np.ndarray, levels: np.ndarray) -> np.ndarray:
        distance = value - levels[:, None, None] * np.sqrt(signal)
        return logsumexp(-(distance**2) / (1 - signal), 0, 1 / len(levels)) - np.log(1 - signal) / 2 + value**2

    ratio = axis(radius * np.cos(angle), constellation.levels)
    if not real:  # OQAM's imaginary axis holds only intrinsic interference
        ratio += axis(radius * np.sin(angle), constellation.levels if constellation.axes == 2 else np.zeros(1))
    return np.stack([(ratio * np.cos(k * angle)).mean(-1) * (2 if k else 1) for k in orders])


def _sinr_limit_db(frame: Frame) -> int:
    """The highest SINR to assume: just enough to tell the payload from noise by its kurtosis.

    The one-tap model and the channel estimate have errors that the noise estimate misses. A likelihood that is too
    sharp would favour whichever trial CFO predicts the least signal.
    """
    constellation = frame.constellation
    kurtosis = np.mean(constellation.levels**4) / np.mean(constellation.levels**2) ** 2 - 3
    values = frame.bits / constellation.axis_bits
    signal = min((48 * AMPLE_EVIDENCE / (values * kurtosis**2)) ** 0.25, 0.999)
    return int(np.clip(np.ceil(10 * np.log10(signal / (1 - signal))), 3, HIGHEST_SINR_DB[constellation.axis_bits]))


def unbiased(grid: Tensor, channel: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The virtual symbols by unbiased LMMSE, and the variance [batch, tx, subcarrier] of their error."""
    combined, share = _combine(grid, channel, noise)
    return combined / share[..., None], ((1 - share) / share).clamp_min(1e-6)


def _combine(grid: Tensor, channel: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """LMMSE on each subcarrier, and its gain [batch, tx, subcarrier] on the wanted symbol."""
    gram, noise = channel_gram(channel), noise[:, None, None]
    inverse = invert(loaded(gram + identity(gram) * noise[:, None]))
    combined = mix(multiply(inverse, channel.transpose(1, 2).conj())[..., None], grid)
    return combined, (1 - noise * diagonal(inverse)).clamp_min(1e-3)
