"""Joint soft detection: the posterior of all streams at each point of the grid.

Streams are taken apart into their real axes, all I before all Q, and these lead the tensors as antennas do elsewhere.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded.layers.algebra import diagonal, identity, invert, loaded
from unfolded.link import Constellation
from unfolded.link.propagation import mix
from unfolded.tensors import constant, tiny

EXACT_MOMENTS = 256  # hypotheses; past this expectation propagation takes over
EXACT_LLRS = 4096  # these are needed once a frame, and the moments once a layer
ROUNDS = 5
DAMPING = 0.25  # less makes fewer errors, but more than the LLRs admit
MOST_SLOPE = 0.995  # a posterior that is wider than its cavity has no Gaussian site
LEAST_SCORE = -70.0  # nats under the best: lower ones would be denormal, and slow
MOST_PRIOR = 30.0  # nats: all of a prior must fit above that floor, or it could not be taken out again
CPU_SCORES = 2**18  # at once, which fits the cache
LEAST_PIECE = 64  # points, as fewer would not repay reading the table


@dataclass(frozen=True)
class JointLikelihood:
    """log p(received | x) = matchedᵀx − xᵀ·precision·x / 2, for the real axes x of the streams at each point."""

    precision: Tensor  # [batch, axis, axis, subcarrier, symbol]
    matched: Tensor  # [batch, axis, subcarrier, symbol]
    equalized: Tensor | None = None  # the state's linear estimate when this was formed
    variance: Tensor | None = None  # and the variance of its error

    @classmethod
    def around(cls, constellation: Constellation, symbols: Tensor, precision: Tensor, slope: Tensor) -> Self:
        """From the complex form 2·Re(slopeᴴe) − eᴴ·precision·e, where e is the error of these decisions."""
        matched, real = 2 * (slope + mix(precision, symbols.to(slope.dtype))), 2 * precision.real
        if constellation.axes == 1:
            return cls(real.expand(-1, -1, -1, *slope.shape[2:]), matched.real)
        imag = 2 * precision.imag
        real = torch.cat([torch.cat([real, -imag], 2), torch.cat([imag, real], 2)], 1)
        return cls(real.expand(-1, -1, -1, *slope.shape[2:]), torch.cat([matched.real, matched.imag], 1))

    def following(self, equalized: Tensor, variance: Tensor) -> Self:
        """Moved as the linear estimate has moved, and with each stream's noise scaled as its variance was."""
        if (
            self.equalized is None
            or self.variance is None
            or (equalized is self.equalized and variance is self.variance)
        ):
            return self
        before, after = (torch.cat([x.real, x.imag], 1) if x.is_complex() else x for x in (self.equalized, equalized))
        gain = ((self.variance + 1e-20) / (variance + 1e-20)).expand_as(equalized)
        gain = torch.cat([gain, gain], 1) if equalized.is_complex() else gain
        precision = self.precision * (gain[:, None] * gain[:, :, None]).sqrt()
        return type(self)(precision, gain * (self.matched - mix(self.precision, before)) + mix(precision, after))

    def formed_with(self, equalized: Tensor, variance: Tensor) -> Self:
        return replace(self, equalized=equalized, variance=variance)

    def slope(self, covariance: Tensor) -> Tensor:
        """[batch, 1, subcarrier, symbol]: how far decisions with this covariance follow their input, per stream."""
        tx, precision = covariance.shape[1], self.precision
        total = covariance.real * precision[:, :tx, :tx]
        if covariance.is_complex():
            total = (total + covariance.imag * precision[:, tx:, :tx]) / 2
        return total.sum((1, 2))[:, None] / tx

    def cavities(self, centre: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Under Gaussian priors: each axis's estimate and its variance without its own prior, and the covariance."""
        precision, matched, least = self.precision, self.matched, tiny(self.matched)
        inverse = invert(loaded(precision * width[:, None] + identity(precision)))
        gain = (inverse * precision.transpose(1, 2)).sum(2).clamp_min(least)
        seen = centre + mix(inverse, matched - mix(precision, centre.expand_as(matched))) / gain
        return seen, diagonal(inverse).clamp_min(least) / gain, width[:, :, None] * inverse

    def widened(self, factor: Tensor | float) -> Self:
        """With the noise at each point times `factor`, a scalar or [batch, 1, subcarrier, symbol]."""
        each = factor[:, None] if isinstance(factor, Tensor) and factor.ndim else factor
        return type(self)(self.precision / each, self.matched / factor)


class JointDetector:
    """p(x | received) ∝ likelihood·prior: an exact sum if hypotheses are few, and else expectation propagation.

    Every `prior` holds log P(1)/P(0) as [batch, tx, subcarrier, symbol, bit].
    """

    def __init__(self, constellation: Constellation) -> None:
        self.constellation = constellation

    def posterior(self, likelihood: JointLikelihood, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean per point, and the covariance E[e·eᴴ] of its error, [batch, tx, tx, subcarrier, symbol]."""
        size, prior = likelihood.matched.shape[1], self._on_axes(prior)
        if len(self.constellation.levels) ** size <= EXACT_MOMENTS:
            sums = self._summed(likelihood, prior, slice(1 + size + size**2))
            total = sums[:, :1]
            mean, second = (sums[:, 1:] / total).split([size, size**2], 1)
            # Where one hypothesis has it all, the difference would hold nothing but rounding.
            covariance = (second.unflatten(1, (size, size)) - mean[:, None] * mean[:, :, None]) * (total > 1)[:, None]
        else:
            _, mean, covariance = self._propagated(likelihood, prior)
        if self.constellation.axes == 1:
            return self.constellation.from_axes(mean[..., None]), covariance
        (first, cross), (_, second) = (rows.chunk(2, 2) for rows in covariance.chunk(2, 1))
        return torch.complex(*mean.chunk(2, 1)), torch.complex(first + second, cross.transpose(1, 2) - cross)

    def llr(self, likelihood: JointLikelihood, prior: Tensor | None = None, exact: bool = False) -> Tensor:
        """log P(1)/P(0) less each bit's own prior, [batch, tx, subcarrier, symbol, bit]. `exact` always sums."""
        size, prior = likelihood.matched.shape[1], self._on_axes(prior)
        if not exact and len(self.constellation.levels) ** size > EXACT_LLRS:
            return self.demap(self._propagated(likelihood, prior)[0], prior)
        ones, zeros = self._summed(likelihood, prior, slice(1 + size + size**2, None)).log().chunk(2, 1)
        return self._by_stream((ones - zeros).unflatten(1, (size, -1)), prior)

    def demap(self, scores: Tensor, prior: Tensor | None = None) -> Tensor:
        """The same from each level's log probability on each axis, [level, batch, axis, subcarrier, symbol]."""
        bits = range(self.constellation.axis_bits)
        halves = [scores.unflatten(0, (2**bit, 2, -1)).logsumexp((0, 2)) for bit in bits]
        return self._by_stream(torch.stack([half[1] - half[0] for half in halves], 2), prior)

    def _by_stream(self, llr: Tensor, prior: Tensor | None) -> Tensor:
        llr = llr if prior is None else llr - prior
        return llr.unflatten(1, (self.constellation.axes, -1)).permute(0, 2, 4, 5, 3, 1).flatten(-2)

    def _on_axes(self, prior: Tensor | None) -> Tensor | None:
        """As [batch, axis, bit, subcarrier, symbol]."""
        if prior is None:
            return None
        prior = prior.clamp(-MOST_PRIOR, MOST_PRIOR).unflatten(-1, (-1, self.constellation.axes))
        return prior.permute(0, 5, 1, 4, 2, 3).flatten(1, 2)

    def _summed(self, likelihood: JointLikelihood, prior: Tensor | None, wanted: slice) -> Tensor:
        """[batch, feature, subcarrier, symbol]: sums over the hypotheses, of which the likeliest has the weight one.

        The scores are linear in the same features, so two products of matrices do it all.
        """
        matched, (batch, size, *grid) = likelihood.matched, likelihood.matched.shape
        table, parts = self._features(size, like=matched), [matched, likelihood.precision.flatten(1, 2) / -2]
        weights = torch.cat(parts if prior is None else [*parts, prior.flatten(1, 2)], 1).movedim(1, 0).flatten(1)
        whole = torch.compiler.is_compiling() or matched.device.type != "cpu"  # a count of pieces would fix the batch
        pieces = [weights] if whole else weights.split(max(CPU_SCORES // table.shape[1], LEAST_PIECE), 1)
        sums = [table[wanted] @ _unnormalised(table[1 : 1 + len(part)].T @ part) for part in pieces]
        return torch.cat(sums, 1).unflatten(1, (batch, *grid)).movedim(0, 1)

    def _propagated(self, likelihood: JointLikelihood, prior: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Each level's score on each axis, [level, batch, axis, subcarrier, symbol], the mean and the covariance.

        A Gaussian stands in for each axis's levels, and is fitted to what the others' Gaussians leave of it.
        """
        matched, least = likelihood.matched, tiny(likelihood.matched)
        levels, labels = self.levels(like=matched), self._labels(like=matched)
        belief = 0 * levels if prior is None else torch.einsum("lk,bakmn->lbamn", labels, prior)
        centre, width = moments(levels, belief)
        for _ in range(ROUNDS):
            seen, noise, covariance = likelihood.cavities(centre, width)
            scores = belief - (seen - levels).square() / (2 * noise)
            mean, variance = moments(levels, scores)
            slope = (variance / noise).clamp_max(MOST_SLOPE)
            centre = torch.lerp((mean - slope * seen) / (1 - slope), centre, DAMPING)
            width = torch.lerp(slope * noise / (1 - slope), width, DAMPING)
        # The Gaussians give the correlations, and each axis's own posterior its variance.
        scale = ((variance + least) / (diagonal(covariance).abs() + least)).sqrt()
        return scores, mean, covariance * scale[:, None] * scale[:, :, None]

    @constant
    def _features(self, size: int) -> np.ndarray:
        """[feature, hypothesis]: one, x, xxᵀ, the bits and their complements."""
        choices = np.array(list(itertools.product(range(len(self.constellation.levels)), repeat=size))).T
        values, labels = self.constellation.levels[choices], _labels(self.constellation)[choices]
        bits = labels.transpose(0, 2, 1).reshape(-1, choices.shape[1])
        return np.vstack([np.ones(choices.shape[1]), values, *(values[:, None] * values), bits, 1 - bits])

    @constant
    def levels(self) -> np.ndarray:
        return self.constellation.levels.reshape(-1, 1, 1, 1, 1)

    @constant
    def _labels(self) -> np.ndarray:
        return _labels(self.constellation)


def detector_of(constellation: Constellation) -> JointDetector:
    """Cached on the constellation, and not in a step: training on several links changes the constellation."""
    return constellation.__dict__.setdefault("_detector", JointDetector(constellation))


def _labels(constellation: Constellation) -> np.ndarray:
    """[level, bit]."""
    return (np.arange(len(constellation.levels))[:, None] >> np.arange(constellation.axis_bits)[::-1] & 1).astype(float)


def _unnormalised(scores: Tensor) -> Tensor:
    """exp(score − the greatest along the first axis): the posterior probabilities, but for their sum."""
    # The greatest must pass no gradient: its own is nothing but rounding, and a high SNR would amplify that.
    relative = scores - scores.amax(0) if scores.requires_grad else scores.sub_(scores.amax(0))
    return relative.clamp_min_(LEAST_SCORE).exp_()


def moments(levels: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    probabilities = _unnormalised(scores.clone())
    total = probabilities.sum(0)
    mean = (probabilities * levels).sum(0) / total
    return mean, (probabilities * (levels - mean).square()).sum(0) / total
