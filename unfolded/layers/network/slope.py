"""The slope d E[x | x̂]/d x̂ of a soft decision, which is the share of its input's noise that it passes on."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded.layers.algebra import diagonal
from unfolded.layers.bins import local_mean
from unfolded.layers.detection.precoded import precoded_slope
from unfolded.layers.state import State
from unfolded.link import Constellation
from unfolded.tensors import constant, tiny

LOWEST, HIGHEST, POINTS = (
    -5.0,
    9.0,
    57,
)  # the table's log-variances, in squared half-distances between the constellation's levels


class DecisionSlope:
    """The mean slope of the posterior mean: 0 for sure decisions, and near 1 for guesses, which tell nothing."""

    def __init__(self, constellation: Constellation) -> None:
        self.constellation = constellation

    def __call__(self, variance: Tensor, prior: Tensor | None = None) -> Tensor:
        """At this variance on one real axis, and with these prior LLRs of each point's bits."""
        place = (variance.log() - (2 * math.log(self.constellation.step) + LOWEST)) * (
            (POINTS - 1) / (HIGHEST - LOWEST)
        )
        place = place.nan_to_num().clamp(0, POINTS - 1.001)
        table, index = self._table(like=variance), place.long().flatten()
        below, rise = (values.index_select(0, index).view_as(place) for values in (table, table.diff()))
        slope = torch.addcmul(below, place.frac(), rise)
        if prior is None:
            return slope
        # Rare errors fall with the overlap of neighbouring levels' priors, and those of a guess with its square.
        guess = (slope * variance * (self.constellation.axes / self.constellation.energy)).clamp_max(1)
        return slope * self.overlap(prior) ** (1 + guess)

    @torch.no_grad()
    def overlap(self, prior: Tensor) -> Tensor:
        """Per point: Bhattacharyya's coefficient between neighbouring levels, 1 with no prior and 0 with a sure one."""
        roots = (self.constellation.log_priors(prior).log_softmax(0) / 2).exp()[self._ascending(like=prior)]
        overlap = (roots[1:] * roots[:-1]).sum(0).mean(-1) * (len(roots) / (len(roots) - 1))
        return overlap.clamp(tiny(prior), 1)

    @constant
    def _ascending(self) -> np.ndarray:
        return np.argsort(self.constellation.levels)

    @constant
    def _table(self) -> np.ndarray:
        levels = self.constellation.levels / self.constellation.step
        variance = np.exp(np.linspace(LOWEST, HIGHEST, POINTS))[:, None, None]
        noise, weights = np.polynomial.hermite_e.hermegauss(80)
        seen = levels[:, None] + variance**0.5 * noise
        scores = -((seen[..., None] - levels) ** 2) / (2 * variance[..., None])
        posterior = np.exp(scores - scores.max(-1, keepdims=True))
        posterior /= posterior.sum(-1, keepdims=True)
        spread = posterior @ levels**2 - (posterior @ levels) ** 2
        return (spread / variance).mean(1) @ weights / weights.sum()


def slope_of(constellation: Constellation) -> DecisionSlope:
    """Cached on the constellation, and not in a step: training on several links changes the constellation."""
    return constellation.__dict__.setdefault("_slope", DecisionSlope(constellation))


def decision_slope(state: State) -> Tensor:
    """[batch, 1, subcarrier, symbol]: the streams' mean slope on the payload. Joint decisions show their own."""
    precoder = state.frame.precoder
    if precoder is not None and precoder.spreads:
        return precoded_slope(state)
    if state.joint is not None and state.covariance is not None:
        slope = local_mean(state.joint.slope(state.covariance) / state.frame.amplitude**2, 1, 1).clamp(0, 1)
    else:
        slope = slope_of(state.frame.constellation)(state.equalized_variance, state.prior)
        slope = slope if precoder is None else diagonal(precoder.covariance(slope))
        slope = slope if state.frame.tx == 1 else slope.mean(1, keepdim=True)
    return slope * state.frame.payload_weight(like=slope)
