"""Using that the taps are made of a few paths, whose delays lie between the samples."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.layers.parameters import Bounded
from unfolded.linalg import inverse_root

BLOCK = 32  # taps that are shrunk together, which keeps the cost linear


class PathSubspace(nn.Module):
    """Singular value shrinkage of the matrix of taps by antennas and functions of time, with no SVD.

    Each path puts one real vector on the taps, so that matrix u has no higher rank than there are paths. In C = u·uᵀ,
    unit noise reaches the Marchenko-Pastur edge λ = (√rows + √columns)²/2. With M = (I + C/(threshold·λ))⁻¹,

        u ← (I − 3M² + 2M³)·u

    which is a smooth step in each singular value. Rows and columns count as far as the data determine them.
    """

    def __init__(self, learnable: bool) -> None:
        super().__init__()
        self.threshold = Bounded("subspace threshold", 0.4, 0.02, 2, learnable)

    def forward(self, values: Tensor, strengths: Tensor, determined: Tensor, antennas: Tensor) -> Tensor:
        """`values` is [batch, rx, tx, function, tap], and the noise on it has the variance 1/`strengths`."""
        (batch, rx, tx, functions, span), size = values.shape, min(BLOCK, values.shape[4])
        blocks = torch.view_as_real(pad(values, (0, -span % size))).unflatten(4, (-1, size))
        rows = blocks.permute(0, 2, 4, 5, 1, 6, 3).flatten(4, 5)
        gram = (rows * strengths.mT[:, :, None, None].double()).flatten(4) @ rows.flatten(4).mT.double()
        freedom = pad(determined.sum(2), (0, -span % size)).unflatten(2, (-1, size)).unsqueeze(-1)
        most = freedom.amax(3, keepdim=True) + 0.5
        edge = ((2 * antennas.unsqueeze(1) * most).sqrt() + (freedom.sum(3, keepdim=True) / most + 1).sqrt()).square()
        eye = torch.eye(size, dtype=gram.dtype, device=gram.device)
        root = inverse_root(eye + gram / (edge * (self.threshold() / 2)))
        inverse = (root.mT @ root).to(rows.dtype)
        kept = rows.flatten(4) + inverse @ inverse @ (2 * inverse - 3 * eye.to(rows.dtype)) @ rows.flatten(4)
        kept = kept.view(batch, tx, -1, rx, 2, functions)[:, :, :span].permute(0, 3, 1, 5, 2, 4)
        return torch.view_as_complex(kept.contiguous())
