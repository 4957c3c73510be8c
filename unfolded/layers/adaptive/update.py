"""One round of empirical Bayes on the taps: their prior from the frame, and then their posterior."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.layers.adaptive.delays import DelayProfile, FramePower
from unfolded.layers.adaptive.doppler import DopplerPosterior
from unfolded.layers.adaptive.estimator import TapEstimator
from unfolded.layers.adaptive.network import Network
from unfolded.layers.adaptive.subspace import PathSubspace
from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.parameters import step_size
from unfolded.layers.state import State
from unfolded.linalg import cholesky, conjugate_gradients, forward_substitute
from unfolded.tensors import constant, energy

SNRS = (0, 0.5, 3, 20, 200, 4e3, 3e5, 1e9)  # of a tap over the frame: its posterior is interpolated between these


class Likelihood(NamedTuple):
    """The log-likelihood to second order in the response, whose shape is [batch, rx, tx, subcarrier, symbol]."""

    gradient: Tensor
    curvature: Callable[[Tensor], Tensor] | None  # what a change of the response takes off the gradient, for `steps`
    information: Tensor  # its diagonal, summed over the subcarriers: [batch, tx, symbol]
    steps: int  # of conjugate gradients, that it needs because its taps are not orthogonal
    of_pilots: bool  # delays then alias


class TapUpdate(nn.Module):
    """Refit the coefficients c(l) of each tap l, whose prior is CN(0, p(l)·R).

    With G = Σₙ information(n)·b(n)·b(n)ᵀ, the matched filter z = G·c + step·gradient is G·c in noise of covariance G.
    It gives the powers p, then the chances of the Doppler shifts and so R, and then

        c = P·z,  P(l) = (R⁻¹/p(l) + G)⁻¹

    That takes the taps as orthogonal. Conjugate gradients on the true curvature, preconditioned by P, mend the rest.

    Args:
        first: there is no estimate yet.
        doppler: update R. Aliases in z would pass for motion: those of sparse pilots at first, and of antennas' covers.
        subspace: also use that the taps are made of a few paths.
    """

    def __init__(
        self,
        network: Network | None,
        learnable: bool,
        first: bool = False,
        doppler: bool = True,
        subspace: bool = False,
    ) -> None:
        super().__init__()
        self.step, self.profile = step_size(1.0, learnable), DelayProfile(network, learnable)
        self.first, self.doppler = first, DopplerPosterior(learnable) if doppler else None
        self.subspace = PathSubspace(learnable) if subspace else None

    def forward(self, estimator: TapEstimator, state: State, likelihood: Likelihood) -> tuple[AdaptiveTaps, Tensor]:
        """The refitted model, and the complex values [batch] that the fit took up at each antenna."""
        model, basis, size = state.model_of(AdaptiveTaps), estimator.doppler, estimator.doppler.size
        (batch, rx), tx, real = state.grid.shape[:2], state.frame.tx, state.noise.dtype
        products = basis.products(like=model.coefficients)
        gram = (likelihood.information.double() @ products).view(-1, size, size)
        start, gradient, visible = _as_seen(estimator, state, likelihood.gradient * self.step(), likelihood.of_pilots)

        def weighed(coefficients: Tensor) -> Tensor:
            return torch.bmm(coefficients.view(batch * tx, -1, size), gram).view_as(coefficients)

        matched = gradient if self.first else weighed(start) + gradient
        rows, chances = _whitened(state, matched).view(batch * tx, -1, size), model.chances.flatten(0, 1)
        covariance = basis.covariance(chances)
        profile = self.profile(
            estimator.delays_of(state), rows, gram, covariance, _frame_power(state), likelihood.of_pilots
        )
        # The search for a wandering phase comes after the pilots' fit, and needs a channel that does not fade away.
        if self.doppler is not None and not (likelihood.of_pilots and state.phase is not None):
            chances = self.doppler(basis, rows, gram, profile, rx, model.blind_prior)
            covariance = basis.covariance(chances)
        shares, levels = self._posterior(gram, covariance, profile)
        each_tap = torch.bmm(shares, levels).view(-1, size, size)

        def shrunk(values: Tensor) -> Tensor:
            return torch.bmm(values.view(-1, 2 * rx, size), each_tap).view_as(values)

        def coupling(change: Tensor) -> Tensor:
            assert likelihood.curvature is not None
            return estimator.project(state, likelihood.curvature(estimator.expand(state, change))) - weighed(change)

        def solve(residual: Tensor, steps: int) -> Tensor:
            return conjugate_gradients(coupling, residual, steps, shrunk, beyond_preconditioner=True)

        if self.first:
            fitted = solve(matched, likelihood.steps + 1)
        else:
            fitted = shrunk(matched)
            if likelihood.steps:
                fitted = fitted - solve(coupling(fitted - start), likelihood.steps)
        freedom = torch.bmm(shares, torch.bmm(levels, gram.view(batch * tx, -1, 1)))  # tr(P·G) of each tap
        if self.subspace is not None:
            fitted = self.subspace(fitted, weighed(fitted), freedom, rx)

        total = torch.bmm(shares.sum(1, keepdim=True), levels).view(batch, tx, 1, -1)
        variance = (total @ products.T).to(real).clamp_min(1e-12)
        model = replace(model, chances=chances.view(batch, tx, -1), variance=variance)
        model = estimator.with_coefficients(state, model, fitted if visible is None else fitted / visible)
        return model, freedom.view(batch, -1).sum(1).to(real)

    def _posterior(self, gram: Tensor, covariance: Tensor, profile: Tensor) -> tuple[Tensor, Tensor]:
        """Each tap's P(l) as its shares [n, tap, level] of those at `SNRS`, [n, level, function·function]."""
        upper, information = cholesky(covariance).mT, (covariance * gram).sum((1, 2), keepdim=True)
        whitened = torch.bmm(torch.bmm(upper, gram), upper.mT).unsqueeze(1)
        loaded = torch.addcmul(whitened, information.unsqueeze(1), self._loadings(gram.shape[-1], like=gram))
        factors = forward_substitute(cholesky(loaded), upper.unsqueeze(1)).flatten(0, 1)
        levels = torch.bmm(factors.mT, factors).view(gram.shape[0], len(SNRS) - 1, -1)
        starts, widths = self._intervals(False, like=gram), self._intervals(True, like=gram)
        passed = ((profile * information - starts) / widths).clamp(0, 1)
        return passed - pad(passed, (-1, 1)), levels

    @constant
    def _loadings(self, size: int) -> np.ndarray:
        return np.eye(size) / np.reshape(SNRS[1:], (-1, 1, 1))

    @constant
    def _intervals(self, widths: bool) -> np.ndarray:
        return np.diff(SNRS) if widths else np.array(SNRS[:-1])


def _whitened(state: State, coefficients: Tensor) -> Tensor:
    """Times the frame's mean W, at unit gain. Interference that an earlier fit let in must not pass for paths."""
    rx, size = state.grid.shape[1], coefficients.shape[-1]
    if state.whitening is None or rx == 1:
        return coefficients
    mean = state.whitening.precision.sum((3, 4))
    mean = torch.view_as_real(mean * (energy(mean, 1, 2) / rx).rsqrt()[:, None, None]).double()
    real, imag = mean.unbind(-1)
    rows = torch.stack([real, -imag], -1).flatten(2), torch.stack([imag, real], -1).flatten(2)
    matrix = torch.stack(rows, 2).view(-1, 1, 2 * rx, 2 * rx)
    return matrix @ coefficients.view(matrix.shape[0], -1, 2 * rx, size)


def _frame_power(state: State) -> FramePower:
    model, tx = state.model_of(AdaptiveTaps), state.frame.tx
    noise = state.noise if state.whitening is None else state.noise + state.whitening.excess
    received = (model.level.mean(-1) - noise.view(-1, 1, 1)) / tx
    parts = received, 1 - model.reach.mean(-1)
    return FramePower(*(part if tx == 1 else part.expand(-1, tx, 1).reshape(-1, 1, 1) for part in parts))


def _as_seen(
    estimator: TapEstimator, state: State, gradient: Tensor, of_pilots: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The coefficients as the grid sees them, the gradient in those, and their factor over the taps themselves."""
    start, gradient = state.model_of(AdaptiveTaps).coefficients, estimator.project(state, gradient)
    if state.samples is None:
        return start, gradient, None
    layout = 2 * state.grid.shape[1], state.frame.tx
    visible = estimator.visibility(*layout, like=start)
    if state.frame.waveform.real and not of_pilots:
        noise = estimator.tap_noise(*layout, like=start)
        gradient, visible = gradient / noise, visible / noise
    return start * visible, gradient, visible
