"""The network's channel updates: from the pilots alone, and from pilots and decisions."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from unfolded.layers.algebra import channel_gram, identity, invert, loaded, multiply
from unfolded.layers.bins import nearby_mean
from unfolded.layers.model import leaked_power, missing_share
from unfolded.layers.network.basis import TapEstimator
from unfolded.layers.network.chains import Chains
from unfolded.layers.network.delays import MeanDelay
from unfolded.layers.network.noise import NoiseEstimate, Residual
from unfolded.layers.network.posterior import Weights
from unfolded.layers.network.prior import DopplerLogPrior
from unfolded.layers.network.reliability import warn_of_network
from unfolded.layers.network.slope import decision_slope
from unfolded.layers.network.taps import AdaptiveTaps
from unfolded.layers.network.update import TapUpdate
from unfolded.layers.network.weights import usable_pilots
from unfolded.layers.one_tap.symbols import NEGLIGIBLE_LEAKAGE
from unfolded.layers.parameters import Bounded, correction
from unfolded.layers.state import State
from unfolded.layers.whitening import Whitening
from unfolded.link.multipath import Multipath
from unfolded.tensors import constant, energy, power
from unfolded.waveforms.learnable import derived

ROUNDS = 3
BESIDE = 0.175  # of a symbol's leakage goes to each of the next subcarriers, as with the PHYDYAS pulse
TRACKED = 5.0  # scales the blind Doppler prior under phase tracking: only the power tells Doppler from phase noise
SPILL = 2.0  # scales the payload's interference on pilots where it loads the covariance, so that it is not nulled
MOST_HIDDEN = 3.0  # bounds H·V·Hᴴ over the noise. Its true mean is under one, and an excess would null the signal.
# Scales H·V·Hᴴ under phase tracking. The layers overrate V, and the phase's error lies along the signal too. In a fade
# the two would make the whitening null the signal, which raises V again.
TRACKED_HIDDEN = 0.5
UNMODELLED = 0.06  # of the power: the signal that a fit to a preamble, or phase noise, may leave in the residual


class PilotFit(nn.Module):
    """The initialiser: rounds of LMMSE on the pilots, each with the priors and the noise that the last one found.

        c = argmin Σ |y − H(c)·x|²/(σ² + interference) + cᴴ·P⁻¹·c

    The sum is over the pilots x, P is the prior of `TapUpdate`, and the interference is that of the unknown payload.
    The first PDP lies about the mean delay, and the first Doppler spectrum comes from the grid's power. The first σ²
    is the geometric mean of the pilots' periodogram over the delays, few of which hold paths.

    Args:
        network: has no effect.
    """

    def __init__(self, estimator: TapEstimator, network: nn.Module | None = None, learnable: bool = False) -> None:
        super().__init__()
        warn_of_network(network)
        self.estimator, self.waveform, self.learnable = estimator, estimator.waveform, estimator.learnable
        frame = estimator.doppler.frame
        self._mean_delay, self._preamble = MeanDelay(frame), not frame.pilots[..., frame.symbols // 2 :].any()
        self.updates = nn.ModuleList(TapUpdate(learnable, of_pilots=True) for _ in range(ROUNDS))
        self.noise_estimates = nn.ModuleList(NoiseEstimate(estimator, learnable, of_pilots=True) for _ in range(ROUNDS))
        self.belief = DopplerLogPrior(learnable)
        self.least_noise = Bounded("least noise", 0.02, 0.002, 2, learnable)  # of the frame's power
        self.periodogram_factor = Bounded("periodogram factor", 1.4, 0.1, 4, learnable)
        self.spill_factor = correction(learnable and self.waveform.leakage > NEGLIGIBLE_LEAKAGE)

    def forward(self, state: State) -> State:
        pilots = self._sounded(like=state.noise) if state.frame.superimposed else usable_pilots(state)
        state = state.undecided()
        state = self._with_first_priors(state, self._blank(state, pilots), pilots)
        model, redundancy = replace(state.model_of(AdaptiveTaps), fit_residual=state.grid), self.estimator.redundancy
        spilt, energies = self._spilt(like=pilots) * (model.level * self.spill_factor()), power(model.virtual)
        unmodelled = spilt * SPILL + model.level * (UNMODELLED * (self._preamble or state.phase is not None))
        for update, estimate_noise in zip(self.updates, self.noise_estimates, strict=True):
            residual, noise = model.residual_grid(state), state.noise_on_grid() * redundancy
            weight = pilots / (noise + spilt * redundancy)
            state, dof = update(self.estimator, state, residual, Weights(weight, weight, 0 * energies))
            model = state.model_of(AdaptiveTaps)
            own = unmodelled + (model.point_variance * energies).sum(1, keepdim=True)
            parts = cast(Tensor, model.fit_residual), model.reliability, weight * noise, own / redundancy
            state = estimate_noise(state, Residual(*parts, 0.0, None, dof))
            if self.waveform.real:  # on one tap, what a delay spreads between OQAM's pilots would pass for Doppler
                model = replace(model, fit_residual=None)
        model = replace(model, fit_residual=None)  # it was formed with one tap, so it holds ICI and ISI
        return state.replace(pilot_channel=state.channel, model=model.prepared(state))

    def _blank(self, state: State, pilots: Tensor) -> AdaptiveTaps:
        """No channel yet."""
        frame, grid, estimator, chains = state.frame, state.grid, self.estimator, Chains.of(state.grid)
        (batch, rx), doppler = grid.shape[:2], estimator.doppler
        level = (chains.mean(power(grid)).unsqueeze(1) * estimator.shares(like=pilots)).sum(-2, keepdim=True)
        heard = chains.power.sign() * ("blind_doppler" not in estimator.without)
        blind = doppler.blind_log_prior(grid * heard[..., None, None])
        blind = blind if state.phase is None else blind * TRACKED
        ones, zero = level.new_ones(batch, frame.tx, 1, frame.symbols), grid.new_zeros(1, 1, 1, 1, 1)
        return AdaptiveTaps(
            Multipath(zero),
            zero,
            **dict.fromkeys(("powers", "doppler", "leaked", "inflation", "profile", "plausibility"), ones),
            **dict.fromkeys(("symbols", "previous", "signal", "virtual"), state.symbols),
            variance=ones,
            point_variance=ones,
            blind_prior=blind,
            doppler_posterior=self.belief(doppler, blind).double().softmax(-1).expand(-1, frame.tx, -1),
            reliability=pilots.expand(batch, 1, -1, -1),
            symbol_reliability=torch.zeros_like(level),
            level=level,
            taps=zero.expand(batch, rx, frame.tx, doppler.size, estimator.delays_of(state).span),
            chains=chains,
            blocks=estimator.blocks,
        ).remodulated(state)

    def _with_first_priors(self, state: State, model: AdaptiveTaps, pilots: Tensor) -> State:
        frame, chains, delays = state.frame, model.chains, self.estimator.delays_of(state)
        sent = model.virtual * pilots
        rough = (state.grid * (chains.shares + 1e-30).sqrt()[..., None, None]).unsqueeze(2) * sent.conj().unsqueeze(1)
        periodogram = energy(delays.to_taps(rough.sum(-1)), 1, 2) / energy(sent, 1, 2, 3).unsqueeze(1)
        noise = (periodogram + 1e-6).log().mean(1).exp() * self.periodogram_factor() + self.least_noise()
        plausibility = delays.plausibility(self._mean_delay(rough, state.samples))
        each = (model.level.mean(-1, keepdim=True) + 1e-6) / (frame.tx * plausibility.sum(-1, keepdim=True))
        model = replace(model, profile=(plausibility * each).expand(-1, frame.tx, -1, -1), plausibility=plausibility)
        return state.replace(model=model, whitening=Whitening.of_chains(chains.power, state.grid)).with_noise(noise)

    @constant
    def _sounded(self) -> np.ndarray:
        return self.estimator.doppler.frame.sounded_mask.astype(float)

    @derived
    def _spilt(self) -> Tensor:
        """[subcarrier, symbol]: the power that the payload spreads to each point, with no channel."""
        frame, waveform, row = self.estimator.doppler.frame, self.waveform, self.waveform.subcarriers // 2
        impulse = torch.zeros(waveform.subcarriers, 9 * waveform.block, dtype=torch.float64, device="cpu")
        column = impulse.shape[-1] // 2
        impulse[row, column] = 1
        spilt = power(waveform.demodulate(waveform.modulate(impulse), impulse.shape[-1]) - impulse)
        kernel = spilt[[row - 1, row, row - 1], column - 3 : column + 4]
        kernel[1, 3] += frame.superimposed
        unknown = frame.payload_energy * frame.open_weight(like=impulse)
        return conv2d(torch.cat([unknown[-1:], unknown, unknown[:1]])[None], kernel[None, None], padding=(0, 3))[0]


class DecisionFit(nn.Module):
    """Decision-directed estimation: weighted least squares of the exact residual on the soft virtual symbols.

    The gradient is that of EM, w·W·(e·xᴴ − H·V), for the residual e, the decisions x, the covariance V of their errors
    and the noise's whitening W. A soft decision with the slope s passes on that share of its own input's noise. With
    the reliability weight a, a point has the weight

        w = a / ((σ² + leakage + error_factor·s·channel error) · (1 + extrinsic_factor·λ·s/(1 − s)))

    λ = (streams − 1)/antennas, as wrong streams can confirm each other. w is at most one over `outlier_factor` times
    the residual's power nearby, which is how a burst or a tone first shows. Decisions follow the channel's error
    within the span of H, and hide that share F of the information (Louis, 1982):

        curvature = (w·W − F) ⊗ x·xᴴ + damping·w·diag(|V|·1),  F = acceleration·s·w·W·H·(HᴴWH)⁻¹·HᴴW

    The diagonal is Gershgorin's bound on V. With no acceleration and unit damping that is EM, which converges slowly.

    Args:
        network, index: have no effect, as all layers take the same steps.
    """

    def __init__(
        self, estimator: TapEstimator, network: nn.Module | None = None, learnable: bool = False, index: int = 0
    ) -> None:
        super().__init__()
        warn_of_network(network)
        self.estimator, self._most_hidden = estimator, MOST_HIDDEN * estimator.redundancy
        self.update, self.noise_estimate = TapUpdate(learnable), NoiseEstimate(estimator, learnable)
        self.acceleration = Bounded("acceleration", 0.92, 0, 0.99, learnable)
        self.damping = Bounded("damping", 0.5, 0.2, 4, learnable)
        self.outlier_factor = correction(learnable, 0.7)
        self.extrinsic_factor, self.error_factor = correction(learnable, 1.4), correction(learnable, 0.7)

    def forward(self, state: State) -> State:
        frame, model, noise = state.frame, state.model_of(AdaptiveTaps), state.noise_on_grid()
        leaked, slope = leaked_power(model.leaked, missing_share(state)), decision_slope(state)
        error = model.error_variance().sum(1, keepdim=True)
        disturbance = noise + leaked + error * slope.mean(-2, keepdim=True) * self.error_factor()
        residual = model.residual_grid(state)
        misfit = nearby_mean(
            cast(Whitening, state.whitening).passed(residual) * (model.reliability / model.chains.count)
        )
        robust = torch.maximum(disturbance, (misfit - error) * self.outlier_factor())
        weight = model.reliability / (robust * self.estimator.redundancy)
        weights = self._weights(state, weight, slope, _error_covariance(state, model, disturbance))
        state, dof = self.update(self.estimator, state, residual, weights)

        later, share = state.model_of(AdaptiveTaps), noise / disturbance
        counts, own = model.reliability * (share / share.amax(-1, keepdim=True)), leaked + model.uncertainty()
        spread, most = cast(Tensor, weights.hidden), disturbance * (frame.load * self._most_hidden)
        received = model.chains.mean((spread * model.gain.conj()).real).sum(1, keepdim=True) * model.chains.count
        spread = spread if state.phase is None else spread * TRACKED_HIDDEN
        hidden = spread / (received / most).clamp_min(1).unsqueeze(1), model.gain
        remaining = Residual(cast(Tensor, later.fit_residual), counts, share, own, slope * frame.load, hidden, dof)
        return self.noise_estimate(state.replace(model=later.prepared(state)), remaining)

    def _weights(self, state: State, weight: Tensor, slope: Tensor, covariance: Tensor) -> Weights:
        frame, model, information, following = state.frame, state.model_of(AdaptiveTaps), weight, None
        if "decision_weights" not in self.estimator.without:
            load, followed = (frame.load / model.chains.count).clamp_max(1), slope * self.acceleration()
            weight = weight / (1 + slope * (load * self.extrinsic_factor() * (1 - 1 / frame.tx)) / (1.001 - slope))
            information = weight / (1 + load * followed / (1 - followed))  # the harmonic mean over the directions
            matched = state.whitened(model.gain)
            inverse = invert(loaded(channel_gram(model.gain, matched), 1e-4, 1e-12))
            inverse = inverse * (followed * (frame.load / frame.tx)).unsqueeze(1)
            following = matched, multiply(inverse, matched.transpose(1, 2).conj())
        stiffness = covariance.abs().sum(1) * (weight * self.damping())
        return Weights(weight, information, stiffness, multiply(model.gain, covariance), following)


def _error_covariance(state: State, model: AdaptiveTaps, noise: Tensor) -> Tensor:
    """V of the virtual symbols, [batch, tx, tx, subcarrier, symbol]."""
    frame, covariance, leakage = state.frame, state.covariance, state.frame.waveform.leakage
    if covariance is None:
        variance = missing_share(state) * frame.constellation.energy
        if frame.tx > 1:  # their errors cancel at the antennas, where each stream hides no more than the noise
            received = (model.chains.mean(power(model.gain)) * variance).sum(1, keepdim=True) * model.chains.count
            variance = variance / (received / (noise * frame.load)).clamp_min(1)
        covariance = variance.unsqueeze(1) * identity(variance.unsqueeze(1).transpose(1, 2))
    if leakage > NEGLIGIBLE_LEAKAGE:  # the virtual symbols hold their neighbours' errors too
        beside = covariance.roll(1, -2) + covariance.roll(-1, -2)
        covariance = covariance * (1 + (1 - 2 * BESIDE) * leakage) + beside * (BESIDE * leakage)
    return covariance
