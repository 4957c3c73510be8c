"""Batched search for the vector d of given levels that minimises dᵀAd − 2bᵀd.

Everything is real. `gram` is A, positive definite, [..., n, n]; `matched` holds one b a row, [..., point, n].
The result has the shape of `matched`.
"""

import torch
from torch import Tensor

EXHAUSTIVE_LIMIT = 256  # candidate vectors; past this the tree search takes over
SURVIVORS = 16
MAX_SCORES = 2**22  # held at once


def closest(gram: Tensor, matched: Tensor, levels: Tensor, survivors: int = SURVIVORS) -> Tensor:
    """Exact up to `EXHAUSTIVE_LIMIT` candidates and K-best beyond, a bounded number of points at a time."""
    size = gram.shape[-1]
    candidates = len(levels) ** size
    exact = candidates <= EXHAUSTIVE_LIMIT
    scores = (candidates if exact else survivors * max(len(levels), size)) * matched.shape[:-2].numel()
    parts = matched.split(max(1, MAX_SCORES // scores), dim=-2)
    found = [exhaustive(gram, part, levels) if exact else k_best(gram, part, levels, survivors) for part in parts]
    return torch.cat(found, dim=-2)


def exhaustive(gram: Tensor, matched: Tensor, levels: Tensor) -> Tensor:
    size = gram.shape[-1]
    candidates = torch.stack(torch.meshgrid([levels] * size, indexing="ij")).reshape(size, -1)
    energies = (gram @ candidates * candidates).sum(-2, keepdim=True)
    return candidates.mT[(matched @ (-2 * candidates)).add_(energies).min(-1).indices]


def k_best(gram: Tensor, matched: Tensor, levels: Tensor, survivors: int = SURVIVORS) -> Tensor:
    """Breadth-first tree search that keeps the best `survivors` partial vectors at each depth."""
    # The coordinates that noise disturbs least are decided first, at the end of the triangular factor.
    order = torch.linalg.inv_ex(gram).inverse.diagonal(0, -2, -1).argsort(descending=True)[..., None, :]
    lower = torch.linalg.cholesky_ex(gram.take_along_dim(order, -1).take_along_dim(order.mT, -2)).L
    target = torch.linalg.solve_triangular(lower.mT, matched.take_along_dim(order, -1), upper=True, left=False)

    # A path's first coordinates hold what is left of the target, and the others its decisions.
    paths, distances = target[..., None, :], torch.zeros_like(target[..., :1])
    for depth in reversed(range(gram.shape[-1])):
        row = lower[..., None, None, depth, :]
        extended = distances[..., None] + (paths[..., depth, None] - row[..., depth, None] * levels).square()
        extended = extended.flatten(-2)
        distances, kept = extended.topk(min(survivors if depth else 1, extended.shape[-1]), largest=False, sorted=False)
        level = levels[kept % len(levels)]
        parents = (kept // len(levels))[..., None].expand(*kept.shape, paths.shape[-1])
        paths = paths.gather(-2, parents).sub_(level[..., None] * row)
        paths[..., depth] = level
    return paths[..., 0, :].take_along_dim(order.argsort(), -1)
