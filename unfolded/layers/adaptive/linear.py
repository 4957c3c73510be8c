"""Linear algebra on batches whose frames need matrices of different sizes."""

import torch
from torch import Tensor

from unfolded.layers.algebra import eigh


def most(needed: Tensor) -> int:
    """The greatest number of true entries in a row, and at least one. A tensor with no values needs them all."""
    return needed.shape[-1] if needed.is_meta else max(1, int(needed.sum(-1).max()))


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of a Gram matrix, in ascending order. A frame that holds NaN must not stop the others."""
    values, vectors = eigh(torch.where(matrix.isfinite(), matrix, 0))
    return values.clamp_min(0), vectors


def times_real(values: Tensor, matrix: Tensor) -> Tensor:
    """Complex values times a real matrix, in the precision of the values."""
    return values @ matrix.to(values.dtype)
