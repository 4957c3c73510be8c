"""Averages over the grid, and powers taken between the subcarriers and the finer bins of a long FFT."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad
from torch.nn.functional import interpolate as resized

from unfolded.waveforms import Waveform

SAMPLED = 64  # subcarriers that suffice for a statistic of one symbol


def onto_bins(waveform: Waveform, values: Tensor, bins: int) -> Tensor:
    """Powers [..., subcarrier, time] on `bins` bins a subcarrier, [..., bin, time]."""
    own = pad(values, (0, 0, 0, waveform.fft_size - waveform.subcarriers))[..., None, :]
    following = own.roll(-1, dims=-3)
    return (following + (own - following) * waveform.subcarrier_share(bins, like=values)[:, None]).flatten(-3, -2)


def onto_subcarriers(waveform: Waveform, values: Tensor) -> Tensor:
    """Values [..., bin, time] averaged under each subcarrier's spectrum."""
    cells = values.unflatten(-2, (waveform.fft_size, -1))
    above = (cells * waveform.subcarrier_share(cells.shape[-2], like=cells)[:, None]).mean(-2)
    below = (cells.mean(-2) - above).roll(1, dims=-2)
    return (above + below)[..., : waveform.subcarriers, :]


def local_mean(values: Tensor, subcarriers: int, symbols: int) -> Tensor:
    """The mean of [..., subcarrier, symbol] over this many neighbours on each side."""
    if values.ndim == 4 and values.shape[-2] == 1:  # one row is small, and pooling it takes few operations
        return avg_pool2d(pad(values, (symbols, symbols, 0, 0), mode="replicate"), (1, 2 * symbols + 1), 1)
    total = values
    for shift in range(1, subcarriers + 1):
        total = total + values.roll(shift, -2) + values.roll(-shift, -2)
    if symbols:
        ends = (total[..., place].expand(*total.shape[:-1], symbols) for place in (slice(1), slice(-1, None)))
        padded = torch.cat([next(ends), total, next(ends)], -1)
        total = padded[..., : values.shape[-1]]
        for shift in range(1, 2 * symbols + 1):
            total = total + padded[..., shift : shift + values.shape[-1]]
    return total / ((2 * subcarriers + 1) * (2 * symbols + 1))


def nearby_mean(values: Tensor) -> Tensor:
    """The mean of [batch, any, subcarrier, symbol] over 3 × 7 points, taken at every third symbol for speed."""
    coarse = avg_pool2d(values, (3, 7), (1, 3), (1, 3), count_include_pad=False)
    return resized(coarse, size=values.shape[-2:])


def sampled_rows(active: int) -> slice:
    """Enough subcarriers for a statistic of each symbol. The step is odd, so it does not fall in with a pilot comb."""
    return slice(None, None, active // SAMPLED // 2 * 2 + 1)
