"""Noise with a direction, a band and a time."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded.layers.algebra import identity, multiply

AVERAGED = 0.03  # of the received power: a fit of a few taps to a whole frame averages weaker interference away


@dataclass(frozen=True)
class Whitening:
    """The noise at a point of the grid has the covariance σ²·s·W⁻¹ across the antennas.

    W is the identity for white noise. Interference takes its eigenvalue towards zero, and leaves the others near one.
    """

    precision: Tensor  # W, [batch, rx, rx, subcarrier, stretch of time]
    level: Tensor  # s, [batch, 1, subcarrier, symbol]
    excess: Tensor  # the power that an antenna receives beyond σ², [batch]

    def __call__(self, values: Tensor) -> Tensor:
        """W times [batch, rx, any, subcarrier, symbol]."""
        if values.shape[1] == 1:
            return values
        return multiply(over_time(self.precision, values.shape[-1]), values)

    def for_fit(self) -> Self:
        """With W ← (1 − ε)·W + ε·I, where ε = 1/(1 + (excess/`AVERAGED`)²).

        A path that the fit has missed leaves a residual with a direction, too. Nulled, it would never be found.
        """
        share = ((self.excess.relu() / AVERAGED).square() + 1).reciprocal().view(-1, 1, 1, 1, 1)
        return replace(self, precision=torch.addcmul(self.precision, identity(self.precision) - self.precision, share))


def over_time(values: Tensor, symbols: int) -> Tensor:
    """[..., stretch] to what broadcasts against [..., symbol]."""
    stretches = values.shape[-1]
    if stretches == 1:
        return values
    return values.unsqueeze(-1).expand(*values.shape, -(-symbols // stretches)).flatten(-2)[..., :symbols]
