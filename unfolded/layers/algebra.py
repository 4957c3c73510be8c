"""Linear algebra on the small antenna matrices, which sit on axes 1 and 2 with frequency, and maybe time, behind them.

Written as elementwise arithmetic, it runs along the long axes, compiles, and never waits on the host.
"""

import math

import torch
from torch import Tensor

from unfolded.tensors import energy, power, real_dtype, tiny

FEW = 4  # antennas, up to which a sum of elementwise products is faster than a product of matrices
EIGH_BATCH = 2**12  # matrices at once: cuSOLVER's workspace grows with them, and it is reported to refuse 2**15


def identity(matrix: Tensor) -> Tensor:
    """The real identity that broadcasts against [batch, n, n, frequency]."""
    size = matrix.shape[1]
    return torch.eye(size, dtype=real_dtype(matrix), device=matrix.device).view(size, size, *[1] * (matrix.ndim - 3))


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of [batch, n, n, frequency], as [batch, n, frequency]."""
    if matrix.shape[1] == 1:
        return matrix.real[:, 0]
    return torch.stack([matrix.real[:, index, index] for index in range(matrix.shape[1])], dim=1)


def multiply(left: Tensor, right: Tensor) -> Tensor:
    """[batch, a, b, frequency] times [batch, b, c, frequency]."""
    if left.shape[2] > FEW:
        kind = torch.promote_types(left.dtype, right.dtype)
        return torch.einsum("bij...,bjk...->bik...", left.to(kind), right.to(kind))
    total = left[:, :, :1] * right[:, None, 0]
    for index in range(1, left.shape[2]):
        total = torch.addcmul(total, left[:, :, index, None], right[:, None, index])
    return total


def across(matrix: Tensor, values: Tensor) -> Tensor:
    """One matrix for each frame, [batch, a, b], times [batch, b, ...]."""
    return (matrix @ values.flatten(2)).unflatten(2, values.shape[2:])


def channel_gram(channel: Tensor, weighted: Tensor | None = None) -> Tensor:
    """HᴴH, or HᴴWH from W·H: [batch, rx, tx, frequency] to [batch, tx, tx, frequency]. Real for one stream."""
    if weighted is not None and weighted is not channel:
        gram = multiply(weighted.transpose(1, 2).conj(), channel)
        return gram.real.clamp_min(0) if channel.shape[2] == 1 else gram
    if channel.shape[2] == 1:
        return power(channel) if channel.shape[1] == 1 else energy(channel, 1)[:, None]
    return multiply(channel.transpose(1, 2).conj(), channel)


def correlate(values: Tensor, reference: Tensor) -> Tensor:
    """Σₙ x·c*: [batch, a, subcarrier, symbol] and [batch, b, subcarrier, symbol] to [batch, a, b, subcarrier]."""
    return (values[:, :, None] * reference.conj()[:, None]).sum(-1)


def loaded(gram: Tensor, share: float | None = None, floor: float | None = None) -> Tensor:
    """G + (share·tr G + floor)·I. By default that is just enough to invert G in its precision, whatever its rank."""
    floor = tiny(gram) if floor is None else floor
    if share is None and gram.shape[1] == 1:
        return gram + floor
    share = 30 * torch.finfo(gram.dtype).eps if share is None else share
    return gram + identity(gram) * (share * diagonal(gram).sum(1) + floor)[:, None, None]


def lmmse_system(gram: Tensor, variance: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
    """G·V + λ·I for a diagonal V [batch, n, frequency], and λ: the noise plus what keeps it invertible."""
    loading = noise + 8 * torch.finfo(variance.dtype).eps * (diagonal(gram) * variance).sum(1, keepdim=True)
    return gram * variance[:, None] + identity(gram) * loading[:, None], loading


def lmmse_filter(gram: Tensor, unknown: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A = (HᴴH·V + σ²I)⁻¹, the gain M = A·HᴴH of the filter AHᴴ, and I − MV."""
    if gram.shape[1] == 1:  # the same in half the passes
        signal = gram.real * unknown[:, None]
        loading = torch.add(noise[:, None], signal, alpha=8 * torch.finfo(noise.dtype).eps)
        inverse = (signal + loading).reciprocal()
        return inverse, inverse * gram, inverse * loading
    system, loading = lmmse_system(gram, unknown, noise)
    inverse = invert(system)
    return inverse, multiply(inverse, gram), inverse * loading[:, None]


def invert(matrix: Tensor) -> Tensor:
    """Gauss-Jordan on [batch, n, n, frequency], for matrices whose pivots are positive, so none need swapping."""
    size = matrix.shape[1]
    if size == 1:
        return matrix.real.reciprocal()
    # With a unit diagonal no pivot is over one, and each step is one update of rank one that loses no digits.
    eye, scale = identity(matrix), diagonal(matrix).reciprocal()
    matrix = matrix * scale[:, :, None]
    for index in range(size):
        row = (matrix[:, index, None] + eye[index][None]) * matrix.real[:, index, index].reciprocal()[:, None, None]
        matrix = torch.addcmul(matrix, eye[index][:, None] - matrix[:, :, index, None], row)
    return matrix * scale[:, None]


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of any number of matrices, which here sit on the last two axes."""
    if math.prod(matrices.shape[:-2]) <= EIGH_BATCH:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.flatten(0, -3).split(EIGH_BATCH)), strict=True)
    return torch.cat(values).reshape(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)
