"""The LMMSE fit of moving taps, by conjugate gradients, and what it shows of their prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.layers.adaptive.delays import BLOCK, DelayPrior
from unfolded.layers.adaptive.doppler import DopplerPrior
from unfolded.layers.adaptive.linear import eigen, most, times_real
from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.state import State
from unfolded.link import Frame
from unfolded.link.multipath import Multipath
from unfolded.tensors import power, tiny

STEPS = 2  # of conjugate gradients
LEAST_SNR = 1e-3  # a function of time that is seen no better is left out of the estimate
FAINT_LIFT = 0.7  # the power of each path's share in what the unseen part of a frame is taken to hold besides


@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of the taps as a quadratic in `response`, their DFT at each point after `delay_gains`."""

    response: Tensor  # where it was expanded, [batch, rx, tx, subcarrier, symbol]
    slope: Tensor  # there, along each function of the Doppler basis: [batch, rx, tx, subcarrier, function]
    curvature: Callable[[Tensor], Tensor]  # what a change of the response takes off the slope at each point
    weights: Tensor  # its diagonal, per point
    information: Tensor  # the part of that which tells of the phase that decisions depend on, per point
    delay_gains: Tensor  # [batch, 1, 1, tap]


class Fitted(NamedTuple):
    model: AdaptiveTaps
    change: Tensor  # of the likelihood's response
    freedom: Tensor  # [batch], the complex values that the fit took up at each antenna


class _Space:
    """The taps as gains [batch, rx, tx, atom, term] of unit prior variance on a product of atoms and functions of time.

    Were the weights a product of one over subcarriers and one over symbols, the gains would be independent after the
    observation too. They nearly are, which gives the preconditioner, the variances and the evidence in closed form.
    No gradient passes through the space itself.
    """

    @torch.no_grad()
    def __init__(self, estimator: "TapEstimator", state: State, model: AdaptiveTaps, likelihood: Likelihood) -> None:
        pure, self.offsets = estimator.pure_delays and state.samples is None, state.user_cfo
        delays, self.doppler, weights = estimator.delays, estimator.doppler, likelihood.weights
        self.over_time = weights.sum(-2)
        self.over_band = weights.sum(-1) / (self.over_time.sum(-1, keepdim=True) + tiny(weights))
        self.places, self.sincs = delays.atoms(model.profile, None if pure else model.support)
        responses = delays.to_subcarriers(self.sincs * likelihood.delay_gains)
        responses = responses.unflatten(2, (-1, min(BLOCK, responses.shape[2])))
        exact = responses.to(torch.complex128) * self.over_band.sqrt()[:, :, None, None]
        strengths, rotation = eigen(exact.conj() @ exact.mT)
        self.strengths, self.rotation = strengths.flatten(2), rotation.to(responses.dtype)
        self.atoms = (self.rotation.mT @ responses).flatten(2, 3)

        self.gram = self.doppler.gram(self.over_time)
        information, functions = self.doppler.functions(self.gram, model.chances)
        seen = information * self.strengths.amax(-1, keepdim=True) > LEAST_SNR
        terms = most(seen)
        self.information = (information * seen)[..., -terms:].to(weights.dtype)
        self.functions = (functions * seen[..., None])[:, None, :, -terms:].to(weights.dtype)
        at_symbols = self.functions @ self.doppler.at_symbols(like=weights)
        self.at_symbols = self.doppler.turned(at_symbols, self.offsets).to(responses.dtype)
        snr = self.strengths.to(weights.dtype)[..., None] * self.information[:, :, None]
        self.shrinkage, self.freedom = (1 / (1 + snr))[:, None], snr / (1 + snr)

    def expand(self, gains: Tensor) -> Tensor:
        return self.atoms.mT[:, None] @ gains @ self.at_symbols

    def project(self, values: Tensor) -> Tensor:
        """The adjoint of `expand`."""
        return self.atoms.conj()[:, None] @ (values @ self.at_symbols.mH)

    def solve(self, likelihood: Likelihood) -> tuple[Tensor, Likelihood]:
        """The posterior mean, and the likelihood expanded there. It starts from the last estimate."""
        separable = (self.over_band[..., None] * self.over_time[:, :, None])[:, None]
        gains = self.shrinkage * self.project(likelihood.response * separable)
        response = self.expand(gains)
        spent = likelihood.curvature(response - likelihood.response)
        slope = self.atoms.conj()[:, None] @ times_real(likelihood.slope, self.functions.mT)
        left = slope - self.project(spent) - gains
        direction, size = torch.zeros_like(gains), torch.ones_like(gains.real[:, :1, :1, :1, :1])
        for _ in range(STEPS):
            preferred, earlier = self.shrinkage * left, size
            size = _inner(left, preferred)
            direction = preferred + size / (earlier + tiny(size)) * direction
            change = self.expand(direction)
            cost = likelihood.curvature(change)
            bent = self.project(cost) + direction
            step = size / (_inner(direction, bent) + tiny(size))
            gains, left = gains + step * direction, left - step * bent
            response, spent = response + step * change, spent + step * cost
        slope = likelihood.slope - times_real(
            spent, self.doppler.turned(self.doppler.at_symbols(like=spent), self.offsets).mH
        )
        return gains, replace(likelihood, response=response, slope=slope)

    def of_paths(self, gains: Tensor) -> Tensor:
        """The same gains on the sincs."""
        return (self.rotation[:, None] @ gains.unflatten(3, self.rotation.shape[2:4])).flatten(3, 4)

    def filters(self, gains: Tensor) -> Tensor:
        """[batch, rx, tx, term, tap]."""
        return times_real(self.of_paths(gains).mT, self.sincs[:, None])

    @torch.no_grad()
    def variance(self, information: Tensor, chances: Tensor) -> Tensor:
        """Of the response's error, per point."""
        seen, functions = self.doppler.functions(self.doppler.gram(information.sum(-2)), chances)
        left = 1 / (1 + self.strengths[..., None] * seen[:, :, None])
        over_time = left @ (functions @ self.doppler.at_symbols(like=functions)).square()
        return power(self.atoms).mT @ over_time.to(information.dtype)


class TapEstimator:
    """Refits `AdaptiveTaps` to a likelihood, and their prior with them.

    Args:
        resolved: the delay spread in taps that the frame's pilots resolve.

    Attributes:
        pure_delays: a grid comes from paths applied to the subcarriers themselves, and not through a filter that ends.
    """

    def __init__(self, frame: Frame, resolved: int) -> None:
        self.delays, self.doppler = DelayPrior(frame, resolved), DopplerPrior(frame)
        self.pure_delays = False

    def __call__(self, state: State, likelihood: Likelihood, rounds: int, doppler: bool = True) -> Fitted:
        """Each round solves under the prior and then updates it. With `doppler` the first also weighs the shifts."""
        model, start = state.model_of(AdaptiveTaps), likelihood.response
        for index in range(rounds):
            space, chances = _Space(self, state, model, likelihood), model.chances
            gains, likelihood = space.solve(likelihood)
            if doppler and not index:
                model = replace(model, chances=self._chances(model, space, gains, likelihood))
            model = self._with_delays(state, model, space, gains, likelihood)
        over_samples = self.doppler.turned(
            space.functions @ self.doppler.basis(like=space.functions), state.user_cfo, True
        )
        operator = Multipath(space.filters(gains), over_samples, self.delays.lead)
        shift = (model.chances @ self.doppler.table(like=chances)).to(state.noise.dtype)
        shift = shift if state.user_cfo is None else shift + state.user_cfo.abs()
        model = replace(model, variance=space.variance(likelihood.information, self.doppler.wary(chances)))
        freedom = space.freedom.sum((1, 2, 3))
        return Fitted(model.with_operator(state, operator, shift), likelihood.response - start, freedom)

    @torch.no_grad()
    def _chances(self, model: AdaptiveTaps, space: _Space, gains: Tensor, likelihood: Likelihood) -> Tensor:
        coefficients = times_real(gains.to(torch.complex128), space.functions)
        explained = times_real(space.strengths[:, None, :, :, None] * coefficients, space.gram[:, None])
        matched = explained + space.atoms.conj()[:, None] @ likelihood.slope
        chances = (model.hunch + self.doppler.evidence(space.gram, space.strengths, matched)).softmax(-1)
        return chances.clamp_min(1e-14)  # less would breed subnormal numbers, which are slow

    @torch.no_grad()
    def _with_delays(
        self, state: State, model: AdaptiveTaps, space: _Space, gains: Tensor, likelihood: Likelihood
    ) -> AdaptiveTaps:
        delays, rx = self.delays, gains.shape[1]
        freedom = power(space.rotation) @ space.freedom.sum(-1).unflatten(2, space.rotation.shape[2:4])[..., None]
        energy = power(space.of_paths(gains)).sum((1, 4)) / rx
        profile = delays.reweighted(model.profile, space.places, energy, freedom.flatten(2))

        total = space.information.sum(-1, keepdim=True) + tiny(energy)
        typical = (space.information * (space.information / total)).sum(-1, keepdim=True) + tiny(energy)
        looks, unit = rx * total / typical, (rx * total).rsqrt()[:, None, :, None]
        leftover = delays.to_taps(times_real(likelihood.slope, space.functions.mT).mT) * unit
        excess = delays.excess(leftover, model.support, looks)
        leftover, unit = (values * excess.rsqrt()[:, None, :, None] for values in (leftover, unit))
        noise = excess / (typical * likelihood.delay_gains[:, 0].square().clamp_min(0.01))
        profile = delays.discovered(profile, leftover, looks, noise)
        fitted = space.filters(gains) * likelihood.delay_gains[:, None] * space.information[:, None, :, :, None] * unit
        level = model.level.mean(-1)
        wanted = torch.maximum(level - state.noise[:, None, None], level / 20) / state.frame.tx
        hedge = delays.hedge(wanted, 1 / typical)
        support = torch.maximum(delays.support(fitted + leftover, looks), hedge.sign())
        # A support that grows uncovers the sincs' tails, and the next fit must be able to cancel them.
        uncovered = delays.tails(profile) * (support > model.support)
        profile = delays.confined(profile, support, torch.maximum(hedge, uncovered * (uncovered * typical > 1)))
        return replace(model, profile=_at_power(wanted, model, profile), support=support)


def _at_power(wanted: Tensor, model: AdaptiveTaps, profile: Tensor) -> Tensor:
    """Paths that are faded where the frame has been seen may be strong elsewhere, and the grid's power tells so."""
    total = profile.sum(-1, keepdim=True) + tiny(profile)
    unseen = (model.variance.mean((2, 3))[..., None] / total).clamp_max(1)
    lifted = (profile / total) ** FAINT_LIFT
    shares = torch.lerp(profile / total, lifted / (lifted.sum(-1, keepdim=True) + tiny(profile)), unseen)
    return profile + (wanted - total).clamp_min(0) * shares


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left.conj() * right).real.sum((1, 2, 3, 4), keepdim=True).detach()
