"""The receive chains: their gains, and which of them are dead or copies of others."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from unfolded.layers.algebra import across
from unfolded.linalg import cholesky, inverse_root
from unfolded.tensors import energy

LOADING = 1e-14  # keeps the correlation matrix invertible in double precision
DEPENDENT = 1e-11  # of a chain's power: if less is independent of the others, it is a copy, to within single precision


@dataclass(frozen=True)
class Chains:
    """Gram-Schmidt on the antennas' signals. A chain that is silent, or a sum of earlier ones, is not live."""

    power: Tensor  # of each live chain's grid, and zero for the others: [batch, rx]
    shares: Tensor  # 1/(power·count), which makes a sum over the chains a mean at unit power
    count: Tensor  # of the live chains, [batch, 1, 1, 1]
    independent: Tensor  # how many of them fade independently, [batch, 1, 1]
    combinations: Tensor  # [batch, rx, rx]: each chain as a sum of the live ones

    @classmethod
    def of(cls, grid: Tensor) -> Self:
        signals = grid.flatten(2).to(torch.complex128)
        powers = energy(signals, 2) / signals.shape[2]
        amplitudes = (powers + 1e-60).sqrt()
        outer = amplitudes[:, :, None] * amplitudes[:, None]
        correlation = signals @ signals.mH / (outer * signals.shape[2])
        eye = torch.eye(grid.shape[1], dtype=powers.dtype, device=grid.device)
        pivots = cholesky(correlation.detach() + eye * LOADING).real.diagonal(0, 1, 2)
        live = (pivots.square() > DEPENDENT).to(powers.dtype)
        columns = correlation * live[:, None]
        root = inverse_root(columns * live[:, :, None] + eye * (1 - live[:, None]))
        others = columns @ root.mH @ root * (amplitudes[:, :, None] / amplitudes[:, None] * (1 - live[:, :, None]))
        count = live.sum(1, keepdim=True).clamp_min(1)
        real = (part.to(grid.real.dtype) for part in (powers * live, live / (amplitudes.square() * count), count))
        power, shares, count = real
        independent = count[:, 0].square() / energy(columns * live[:, :, None], 1, 2).clamp_min(1).to(count.dtype)
        combinations = (others + eye * live[:, None]).to(grid.dtype)
        return cls(power, shares, count[..., None, None], independent[:, None, None], combinations)

    def mean(self, powers: Tensor) -> Tensor:
        """Of [batch, rx, ...] over the live chains, each at unit power."""
        return (self.shares.unsqueeze(1) @ powers.flatten(2)).view(powers.shape[0], *powers.shape[2:])

    def completed(self, values: Tensor) -> Tensor:
        """[batch, rx, ...], with what the other chains must hold filled in from the live ones."""
        return across(self.combinations, values)
