"""How much a soft decision follows its input."""

import math

import numpy as np
from torch import Tensor

from unfolded.link import Constellation
from unfolded.tensors import constant

LOWEST, HIGHEST, POINTS = -5.0, 9.0, 57  # the table's log-variances, in squared half-distances


class DecisionSlope:
    """The mean slope of the posterior mean: 0 for sure decisions, and near 1 for guesses, which tell nothing."""

    def __init__(self, constellation: Constellation) -> None:
        self.constellation = constellation

    def __call__(self, variance: Tensor) -> Tensor:
        """At this variance on one real axis."""
        place = (variance.log() - (2 * math.log(self.constellation.step) + LOWEST)) * (
            (POINTS - 1) / (HIGHEST - LOWEST)
        )
        place = place.nan_to_num().clamp(0, POINTS - 1.001)
        table, index = self._table(like=variance), place.long()
        below = table[index]
        return below + place.frac() * (table[index + 1] - below)

    @constant
    def _table(self) -> np.ndarray:
        levels = self.constellation.levels / self.constellation.step
        variance = np.exp(np.linspace(LOWEST, HIGHEST, POINTS))[:, None, None]
        noise, weights = np.polynomial.hermite_e.hermegauss(80)
        seen = levels[:, None] + variance**0.5 * noise
        scores = -((seen[..., None] - levels) ** 2) / (2 * variance[..., None])
        chances = np.exp(scores - scores.max(-1, keepdims=True))
        chances /= chances.sum(-1, keepdims=True)
        spread = chances @ levels**2 - (chances @ levels) ** 2
        return (spread / variance).mean(1) @ weights / weights.sum()


def slope_of(constellation: Constellation) -> DecisionSlope:
    """One for each constellation. Training swaps the frame's, so steps cannot keep their own."""
    return constellation.__dict__.setdefault("_slope", DecisionSlope(constellation))
