"""One refit of the taps: their posterior under the present prior, and from it the next prior."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError
from unfolded.layers.algebra import across
from unfolded.layers.network.basis import TapEstimator
from unfolded.layers.network.posterior import Likelihood, Posterior, Regression, Weights, principal_functions
from unfolded.layers.network.prior import DelayProfile, DopplerPosterior, PathSubspace
from unfolded.layers.network.taps import AdaptiveTaps
from unfolded.layers.parameters import step_size
from unfolded.layers.state import State
from unfolded.layers.whitening import Whitening
from unfolded.link.propagation import mix
from unfolded.tensors import energy, power

MOST_GAIN = 30.0  # of the taps over the received power, with room for streams that cancel in a beam's null


class TapUpdate(nn.Module):
    """A Gauss-Newton step on the taps c, whose prior is CN(0, p(l)·R ⊗ B·Bᴴ).

    p is the power delay profile, R = T·Tᵀ a mixture of Jakes spectra, and B whitens the antennas' noise, so that no
    chain's gain matters. The atoms z = B⁻¹·T⁻¹·c/√p are white, and `Regression` gives their posterior.

    Attributes:
        denoiser: a module from the taps and their error's variance to new taps, or None.
    """

    def __init__(self, learnable: bool, of_pilots: bool = False) -> None:
        super().__init__()
        self.step, self._of_pilots = step_size(1.0, learnable), of_pilots
        self.delay_prior, self.doppler_prior = DelayProfile(learnable, of_pilots), DopplerPosterior(learnable)
        self.subspace = None if of_pilots else PathSubspace(learnable)
        self.denoiser: nn.Module | None = None

    def forward(
        self, estimator: TapEstimator, state: State, residual: Tensor, weights: Weights
    ) -> tuple[State, Tensor]:
        """The state after a fit to this residual, and the degrees of freedom [batch] that it took at each antenna."""
        model, basis, visible = state.model_of(AdaptiveTaps), estimator.doppler, estimator.visibility(state)
        sent, whitening = power(model.virtual), cast(Whitening, state.whitening)
        gram = basis.gram(torch.addcmul(weights.stiffness, sent, weights.information))
        forward, backward = principal_functions(basis.covariance(model.doppler_posterior), gram)
        seen, functions = gram @ forward, forward.mT @ basis.at_symbols(like=forward).real
        strengths = (forward * seen).sum(-2).clamp_min(1e-20).to(sent.dtype).unsqueeze(-1)
        colour, uncolour = whitening.mean_roots(estimator.shares(like=sent))
        likelihood = self._likelihood(estimator, state, weights, functions, colour)
        gradient = likelihood.gradient(likelihood.picked(residual))
        if "delay_prior" not in estimator.without:
            profile = self.delay_prior.widened(model, gradient, strengths, likelihood.delays.occupied)
            model = replace(model, profile=profile)

        start = backward.to(colour.dtype).unsqueeze(1) @ across(uncolour, model.taps * visible)
        posterior = Regression(likelihood, functions, model.profile, strengths * model.profile).solve(start, gradient)
        change = posterior.change * self.step()
        if self.subspace is not None and "path_subspace" not in estimator.without:
            change = self.subspace(start + change, strengths, posterior.determined, model.chains.count) - start
        taps = model.taps + across(colour, forward.to(colour.dtype).unsqueeze(1) @ change) / visible
        # A least-squares fit is no stronger than what it fits. Without this limit, a lost OQAM frame could diverge.
        strength = (model.chains.mean(energy(taps, 3, 4)) * sent.mean((2, 3))).sum(1)
        taps = taps * (strength / MOST_GAIN).clamp_min(1).rsqrt().view(-1, 1, 1, 1, 1)
        if self.denoiser is not None:
            variance = forward.square().to(sent.dtype) @ ((1 - posterior.determined) * model.profile) / visible**2
            taps = across(colour, self._denoised(across(uncolour, taps), variance))
        later = self._with_priors(estimator, model, posterior, seen, strengths)
        later = estimator.with_taps(state, later, model.chains.completed(taps))
        later = replace(later, fit_residual=residual - mix(later.gain - model.gain, model.virtual))
        return state.replace(model=later, channel=later.gain.mean(-1)), posterior.determined.sum((1, 2, 3))

    def _likelihood(
        self, estimator: TapEstimator, state: State, weights: Weights, functions: Tensor, colour: Tensor
    ) -> Likelihood:
        """Each user's CFO is applied to its symbols here, and not to its channel."""
        turned, picked = estimator.doppler.turned, estimator.at_pilots if self._of_pilots else lambda values: values
        regressors = picked(turned(state.model_of(AdaptiveTaps).virtual.unsqueeze(1), state.user_cfo)[:, 0])
        weight, information, stiffness, hidden, following = weights
        hidden = hidden if hidden is None or state.user_cfo is None else turned(hidden, -state.user_cfo)
        weights = Weights(picked(weight), picked(information), picked(stiffness).to(colour.dtype), hidden, following)
        used, weighted = picked(functions).to(colour.dtype), regressors.conj() * weights.weight
        parts = used.unsqueeze(1), regressors, weighted.unsqueeze(1), weights, colour, cast(Whitening, state.whitening)
        return Likelihood(estimator.delays_of(state), *parts, picked)

    def _with_priors(
        self, estimator: TapEstimator, model: AdaptiveTaps, posterior: Posterior, seen: Tensor, strengths: Tensor
    ) -> AdaptiveTaps:
        energies, determined = posterior.energies / model.chains.count, posterior.determined
        by_tap = energies.sum(2, keepdim=True), determined.sum(2, keepdim=True)
        variance = (posterior.variance * estimator.shares(like=energies)).sum(-2, keepdim=True)
        later = replace(model, variance=variance, point_variance=posterior.variance)
        if "delay_prior" not in estimator.without:
            noise = (strengths.sum(2, keepdim=True) + 1).reciprocal()
            later = replace(later, profile=self.delay_prior(model, *by_tap, noise))
        if "doppler_prior" not in estimator.without:
            later = replace(
                later, doppler_posterior=self.doppler_prior(model, seen, energies, determined, torch.div(*by_tap))
            )
        return later

    def _denoised(self, taps: Tensor, variance: Tensor) -> Tensor:
        """The denoiser sees whitened antennas, so that one variance holds for all."""
        assert self.denoiser is not None
        given = taps.mT
        result = self.denoiser(given, variance.mT)
        if not isinstance(result, Tensor) or result.shape != given.shape or not result.is_complex():
            found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise UnfoldedError(
                f"the denoiser must return complex taps as it gets them, {list(given.shape)}, not {found}"
            )
        return result.to(taps.dtype).mT
