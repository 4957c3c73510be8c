"""The covariance of noise and co-channel interference, across the antennas and over the grid."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.layers.algebra import FEW, multiply
from unfolded.linalg import cholesky, forward_substitute
from unfolded.tensors import power

DEEPEST = 1e-4  # loads the mean of W, which limits the depth of its nulls


@dataclass(frozen=True)
class Whitening:
    """The noise at a point of the grid has the covariance σ²·s·W⁻¹ across the antennas.

    Noise that is independent in each chain has W = D⁻¹. Interference takes an eigenvalue of D·W towards zero, and
    leaves the others near one. D is scaled so that a chain's received power over its entry is one on average.
    """

    precision: Tensor  # W, [batch, rx, rx, subcarrier, stretch]; a stretch is a run of symbols that share it
    level: Tensor  # s, [batch, 1, subcarrier, symbol]
    chains: Tensor  # the diagonal of D, [batch, rx]; zero for a chain that adds nothing

    @classmethod
    def of_chains(cls, chains: Tensor, grid: Tensor) -> Self:
        """Independent noise with this D, at one level on the whole grid."""
        eye = torch.eye(chains.shape[1], dtype=chains.dtype, device=chains.device)
        precision = (eye * (chains.sign() / (chains + 1e-30)).unsqueeze(1)).to(grid.dtype)[..., None, None]
        return cls(precision.expand(-1, -1, -1, grid.shape[2], 1), torch.ones_like(grid.real[:, :1]), chains)

    def __call__(self, values: Tensor) -> Tensor:
        """W times [batch, rx, any, subcarrier, symbol]."""
        symbols, stretches = values.shape[-1], self.precision.shape[-1]
        if values.shape[1] <= FEW or stretches == 1:
            return multiply(over_time(self.precision, symbols), values)
        values = pad(values, (0, -symbols % stretches)).unflatten(-1, (stretches, -1))
        return multiply(self.precision.unsqueeze(-1), values).flatten(-2)[..., :symbols]

    def mean_roots(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """B and B⁻¹, [batch, rx, rx], with B·Bᴴ the inverse of W's mean by these shares [subcarrier, 1]."""
        eye, live = torch.eye(self.chains.shape[1], dtype=shares.dtype, device=shares.device), self.chains.sign()
        deviations, live = (self.chains + (1 - live)).sqrt().unsqueeze(1), live.unsqueeze(1)
        mean = (self.precision * shares).mean(4).sum(3) * (deviations * deviations.mT)
        root = cholesky(mean + eye * (1 - live + DEEPEST))
        inverse = forward_substitute(root, eye.to(root.dtype))
        return (inverse * (deviations * live)).mH, root.mH * (live / deviations)

    def root(self) -> Self:
        """With a U in place of W = Uᴴ·U, so that a call makes the noise white."""
        live = self.chains.sign()[:, None, None, None]
        deviations = (self.chains[:, None, None, None] + (1 - live)).sqrt()
        eye = torch.eye(live.shape[-1], dtype=live.dtype, device=live.device)
        lower = cholesky(self.precision.permute(0, 3, 4, 1, 2) * (deviations * deviations.mT) + eye * (1 - live + 1e-6))
        return replace(self, precision=(lower.mH * (live / deviations)).permute(0, 3, 4, 1, 2))

    def passed(self, values: Tensor) -> Tensor:
        """‖√D·W·e‖² of [batch, rx, subcarrier, symbol], as [batch, 1, subcarrier, symbol]."""
        return (power(self(values.unsqueeze(2))) * self.chains[..., None, None, None]).sum(1)

    def dimensions(self) -> Tensor:
        """tr D·W, [batch, 1, subcarrier, stretch]: the antennas' degrees of freedom that are not spent on nulls."""
        return (self.precision.real.diagonal(0, 1, 2) * self.chains[:, None, None]).sum(-1).unsqueeze(1)

    def chain_mean(self) -> Tensor:
        """[batch]: the mean of D, which takes σ² to the units of the samples."""
        return (self.chains.sum(1) + 1e-20) / (self.chains.sign().sum(1) + 1e-20)


def over_time(values: Tensor, symbols: int) -> Tensor:
    """[..., stretch] to what broadcasts against [..., symbol]."""
    stretches = values.shape[-1]
    if stretches == 1:
        return values
    return values.unsqueeze(-1).expand(*values.shape, -(-symbols // stretches)).flatten(-2)[..., :symbols]
