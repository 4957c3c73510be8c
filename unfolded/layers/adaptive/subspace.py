"""Using that the taps are made of a few paths, whose delays lie between the samples."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.layers.parameters import Bounded
from unfolded.linalg import cholesky, forward_substitute
from unfolded.tensors import constant

BLOCK = 32  # taps that are shrunk together, which keeps the cost linear


class PathSubspace(nn.Module):
    """Shrink the small singular values of the matrix c of taps by antennas and functions of time, with no SVD.

    Each path puts one real vector on the taps, so c has no higher rank than there are paths. In C = c·G·cᵀ, noise
    reaches the Marchenko-Pastur edge λ = (√taps + √looks)²/2. With M = (I + C/(threshold·λ))⁻¹,

        c ← (I − 3M² + 2M³)·c

    which is a smooth step in each singular value.
    """

    def __init__(self, learnable: bool) -> None:
        super().__init__()
        self.threshold = Bounded("subspace threshold", 0.5, 0.02, 4, learnable)

    def forward(self, coefficients: Tensor, weighed: Tensor, freedom: Tensor, rx: int) -> Tensor:
        """`weighed` is c·G, and `freedom` [batch·tx, tap, 1] the dimensions that each tap takes."""
        links, span = freedom.shape[:2]
        size = min(BLOCK, span)

        def in_blocks(values: Tensor) -> Tensor:
            values = values.view(links, span, -1)
            return (pad(values, (0, 0, 0, -span % size)) if span % size else values).view(-1, size, values.shape[-1])

        taps, freedom = in_blocks(coefficients), in_blocks(freedom)
        most = freedom.amax(1, keepdim=True) + 0.5
        edge = ((2 * rx * most).sqrt() + (freedom.sum(1, keepdim=True) / most + 1).sqrt()).square()
        identity = self._identity(size, like=taps)
        loaded = torch.addcdiv(identity, torch.bmm(in_blocks(weighed), taps.mT), edge * (self.threshold() / 2))
        factor = forward_substitute(cholesky(loaded), identity)
        inverse = torch.bmm(factor.mT, factor)
        twice = torch.bmm(inverse, torch.bmm(inverse, taps))
        kept = torch.baddbmm(taps.sub(twice, alpha=3), inverse, twice, alpha=2)
        return (kept.view(links, -1, kept.shape[-1])[:, :span] if span % size else kept).reshape(coefficients.shape)

    @constant
    def _identity(self, size: int) -> np.ndarray:
        return np.eye(size)
