"""The channel updates of the adaptive model: from the pilots alone, and from the admitted decisions."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from unfolded.layers.adaptive.admission import usable_pilots
from unfolded.layers.adaptive.estimator import TapEstimator
from unfolded.layers.adaptive.network import Network
from unfolded.layers.adaptive.noise import NoiseEstimate, Residual
from unfolded.layers.adaptive.slope import decision_slope
from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.adaptive.update import Likelihood, TapUpdate
from unfolded.layers.algebra import channel_gram, identity, loaded, multiply
from unfolded.layers.bins import nearby_mean
from unfolded.layers.model import missing_share
from unfolded.layers.parameters import Bounded, correction
from unfolded.layers.state import State
from unfolded.layers.symbols import NEGLIGIBLE_LEAKAGE
from unfolded.link.multipath import Multipath
from unfolded.link.propagation import mix
from unfolded.tensors import energy, power
from unfolded.waveforms.learnable import derived

PILOT_STEPS = (2, 8)  # of conjugate gradients, on a band that fills most of the FFT and on a narrow one
GUARD_STEPS = (2, 8)  # early, and late or on a narrow band: the error at the edges of the band is slow to go
FULL_BAND = (0.95, 0.78)  # of the bins of a narrow and a wide band: with so many in use, a layer needs no such steps
ROUGH_LAYERS = 1  # whose error is not yet that of the noise
SAME_DOPPLER = (1, 3, 5, 7)  # layers that keep the last one's spectrum, which saves a tenth of their time
SETTLING_LAYERS = 3  # in which decisions may still follow an interferer
EARLY_LAYERS = 6
WIDE_BAND = 128  # subcarriers, from which on the pilots alone leave little error
UNMODELLED = 0.06  # of the power: what a preamble's fit, or a wandering phase, may leave of the signal itself
BESIDE = 0.175  # of a symbol's leakage goes to each of the next subcarriers, as with the PHYDYAS pulse


class _Fit(nn.Module):
    def __init__(self, estimator: TapEstimator) -> None:
        super().__init__()
        self.estimator, self.waveform = estimator, estimator.waveform
        self.redundancy = 2 if self.waveform.real else 1  # OQAM's grid holds every sample twice

    def refitted(
        self, update: TapUpdate, state: State, likelihood: Likelihood, residual: Tensor
    ) -> tuple[State, Tensor, Tensor]:
        """The state after the update, what is then left of the residual, and the values that the fit took up."""
        seen = state if state.whitening is None else state.replace(whitening=state.whitening.for_fit())
        model, freedom = update(self.estimator, seen, likelihood._replace(gradient=seen.whitened(likelihood.gradient)))
        left = residual - mix(model.gain - state.model_of(AdaptiveTaps).gain, model.virtual)
        return state.replace(model=replace(model, left=left), channel=model.gain.mean(-1)), left, freedom


class PilotFit(_Fit):
    """The initialiser: two rounds of LMMSE on the pilots, with the payload's interference taken for noise."""

    def __init__(self, estimator: TapEstimator, network: Network | None = None, learnable: bool = False) -> None:
        super().__init__(estimator)
        self.learnable = self.waveform.learnable
        self.first_noise = Bounded("first noise", 0.25, 0.01, 2, learnable)  # the least, of the frame's power
        first = TapUpdate(network, learnable, first=True, doppler=False)
        self.rounds = nn.ModuleList([first, TapUpdate(network, learnable, doppler=estimator.doppler.frame.tx == 1)])
        self.noises = nn.ModuleList(NoiseEstimate(estimator.doppler.frame, learnable, True, at == 0) for at in (0, 1))
        frame = estimator.doppler.frame
        self.preamble = not frame.pilots[..., frame.symbols // 2 :].any()
        self.floor_factor = Bounded("floor factor", 1.4, 1.1, 2.2, learnable)
        self.noise_factor = correction(learnable)
        self.interference_factor = correction(learnable and self.waveform.leakage > NEGLIGIBLE_LEAKAGE)

    def forward(self, state: State) -> State:
        frame, pilots = state.frame, usable_pilots(state)
        unknown = frame.constellation.energy * frame.open_weight(like=pilots)
        state = state.replace(symbol_variance=unknown.expand(state.symbols.shape))
        model = self._blank(state, pilots)
        state, virtual, residual = state.replace(model=model), model.virtual, state.grid
        floor = self._floor(state, virtual * pilots) * self.floor_factor()
        state = state.with_noise((floor**8 + self.first_noise() ** 8) ** (1 / 8))  # the greater, with both gradients
        interference = self._interference(like=pilots) * (model.level * self.interference_factor())
        steps = PILOT_STEPS[2 * self.estimator.active < self.estimator.delays_of(state).span]
        energies, conjugate = power(virtual), virtual.conj()
        for update, estimate_noise in zip(cast(Iterable[TapUpdate], self.rounds), self.noises, strict=True):
            noise = state.noise_on_grid()
            weight = pilots / ((noise + interference) * self.redundancy)
            matched = (conjugate * weight).unsqueeze(1)
            curvature, information = partial(_matched_again, virtual, matched), (energies * weight).sum(-2)
            likelihood = Likelihood(residual.unsqueeze(2) * matched, curvature, information, steps, True)
            share = weight * (noise * (self.noise_factor() * self.redundancy))
            state, left, freedom = self.refitted(update, state, likelihood, residual)
            own = interference + (state.model_of(AdaptiveTaps).variance * energies).sum(1, keepdim=True)
            own = torch.add(own, model.level, alpha=UNMODELLED * (self.preamble or state.phase is not None))
            measured = Residual(left, pilots.expand_as(share), share, own / self.redundancy, 0.0, None, freedom)
            state = estimate_noise(state, measured)
            residual = left
        model = replace(state.model_of(AdaptiveTaps), left=None)  # one tap leaves in what the delays spread
        return state.replace(pilot_channel=state.channel, model=model.prepared(state))

    def _floor(self, state: State, pilots: Tensor) -> Tensor:
        """[batch]: the geometric mean of the pilots' power delay profile. Few delays hold paths, so it is the noise."""
        taps = self.estimator.delays_of(state).to_taps((state.grid.unsqueeze(2) * pilots.conj().unsqueeze(1)).sum(-1))
        profile = energy(taps, 1, 2) / (energy(pilots, 1, 2, 3).unsqueeze(1) * taps.shape[1])
        return (profile + 1e-6).log().mean(1).exp()

    @derived
    def _interference(self) -> Tensor:
        """[subcarrier, symbol]: the power that the payload spreads to each point, with no channel."""
        frame, waveform, row = self.estimator.doppler.frame, self.waveform, self.waveform.subcarriers // 2
        impulse = torch.zeros(waveform.subcarriers, 9 * waveform.block, dtype=torch.float64, device="cpu")
        column = impulse.shape[-1] // 2
        impulse[row, column] = 1
        spilt = power(waveform.demodulate(waveform.modulate(impulse), impulse.shape[-1]) - impulse)
        kernel = spilt[[row - 1, row, row - 1], column - 3 : column + 4]
        unknown = frame.constellation.energy * frame.open_weight(like=impulse)
        return conv2d(torch.cat([unknown[-1:], unknown, unknown[:1]])[None], kernel[None, None], padding=(0, 3))[0]

    def _blank(self, state: State, pilots: Tensor) -> AdaptiveTaps:
        """No channel yet, and the prior in time that needs no decisions."""
        frame, grid, estimator = state.frame, state.grid, self.estimator
        (batch, rx), tx = grid.shape[:2], frame.tx
        shares = frame.active_weight(like=grid).unsqueeze(1) / (rx * estimator.active)
        level = (energy(grid, 1).unsqueeze(1) * shares).sum(-2, keepdim=True)
        blind, zero = estimator.doppler.blind_log_prior(grid), grid.new_zeros(1, 1, 1, 1, 1)
        ones, rows = level.new_ones(batch, tx, 1, frame.symbols), tx * estimator.delays_of(state).span * rx * 2
        return AdaptiveTaps(
            Multipath(zero),
            zero,
            **dict.fromkeys(("powers", "doppler", "leaked", "variance", "surprise"), ones),
            **dict.fromkeys(("symbols", "previous", "signal", "virtual"), state.symbols),
            blind_prior=blind,
            chances=blind.double().softmax(-1).expand(-1, tx, -1),
            admitted=pilots.expand(batch, 1, -1, -1),
            reach=torch.zeros_like(level),
            level=level,
            coefficients=level.new_zeros((), dtype=torch.float64).expand(batch, rows, estimator.doppler.size),
            blocks=estimator.blocks,
        ).remodulated(state)


class DecisionFit(_Fit):
    """A step of Fisher scoring on the likelihood of the taps, with the symbols summed out.

    For virtual symbols c whose errors have the covariance V, and the exact residual e, each point has

        gradient = w·(e·cᴴ − bias_factor·H·V),  curvature(ΔH) = w·((I − following·s·HH⁺)·ΔH·c·cᴴ + damping·ΔH·diag V)

    An unsure decision follows the channel's error with the slope s, so that along the signal only 1 − s of it shows.
    With `following` 0 and `damping` 1 this is EM, which crawls. The weight w is the point's admission over the
    variance of the noise, of what unsure decisions leak, and of the error that they follow.
    `TapUpdate` takes the step.

    Args:
        index: of the layer. From the second on the fit is near the noise, and uses that the taps are a few paths.
    """

    def __init__(
        self, estimator: TapEstimator, network: Network | None = None, learnable: bool = False, index: int = 0
    ) -> None:
        super().__init__(estimator)
        self.update = TapUpdate(network, learnable, doppler=index not in SAME_DOPPLER, subspace=index >= ROUGH_LAYERS)
        self.noise = NoiseEstimate(estimator.doppler.frame, learnable, settled=index >= SETTLING_LAYERS)
        self.late = index >= EARLY_LAYERS
        self.following = Bounded("following", 0.88, 0, 0.99, learnable)
        self.damping = Bounded("damping", 0.4, 0.02, 4, learnable)
        self.bias_factor = Bounded("bias factor", 1.0, 0.25, 4, learnable)
        self.most_surprise = Bounded("most surprise", 8.0, 1, 1000, learnable)
        self.error_factor, self.misfit_factor = correction(learnable), correction(learnable, 0.6)

    def forward(self, state: State) -> State:
        frame, model, rx = state.frame, state.model_of(AdaptiveTaps), state.grid.shape[1]
        virtual, residual, unsure = model.virtual, model.residual_grid(state), missing_share(state)
        slope, variance = decision_slope(state), unsure * frame.constellation.energy
        disturbance, share, own = self._disturbance(state, residual, unsure, slope)
        weight = model.admitted / (disturbance * self.redundancy)

        hidden = multiply(model.gain, self._covariance(state, variance))
        bias = hidden * (weight * self.bias_factor()).unsqueeze(1)
        gradient = residual.unsqueeze(2) * (virtual.conj() * weight).unsqueeze(1) - bias
        following, stiffness = slope * self.following(), variance * weight * self.damping()
        kept = weight * torch.rsub(following, 1, alpha=frame.load / rx)
        information = torch.addcmul(stiffness, power(virtual), kept).sum(-2)
        if frame.precoder is not None:  # antennas that send alike would each mend all of their common error
            information = information * frame.precoder.coherence
        steps = self._steps(state)
        curvature = _curvature(model, weight, following * (frame.load / frame.tx), stiffness) if steps else None
        likelihood = Likelihood(gradient, curvature, information, steps, False)
        counts = model.admitted * (share / share.amax(-1, keepdim=True))
        state, left, freedom = self.refitted(self.update, state, likelihood, residual)
        state = self.noise(state, Residual(left, counts, share, own, slope * frame.load, (hidden, model.gain), freedom))
        return state.replace(model=state.model_of(AdaptiveTaps).prepared(state))

    def _steps(self, state: State) -> int:
        """Of conjugate gradients. Guard bands need them, and so do dense decisions, whose points differ most."""
        active, span = self.estimator.active, self.estimator.delays_of(state).span
        if active < FULL_BAND[active >= WIDE_BAND] * span:
            return GUARD_STEPS[self.late or 2 * active < span]
        return int(state.frame.constellation.axis_bits > 2 and active < WIDE_BAND)

    def _disturbance(self, state: State, residual: Tensor, unsure: Tensor, slope: Tensor) -> tuple[Tensor, ...]:
        """Its variance at each point, the share of the noise in what is expected, and the signal's own part."""
        model, noise = state.model_of(AdaptiveTaps), state.noise_on_grid()
        leaked = (model.leaked[..., None, None] * unsure.mean(-2, keepdim=True)).sum(1, keepdim=True)
        error = model.error_variance().sum(1, keepdim=True)
        floor, followed = noise + leaked, error * slope.mean(-2, keepdim=True)
        # Where decisions are wrong but sure, only the residual tells.
        misfit = nearby_mean(energy(state.whitened(residual.unsqueeze(2)), 1) * (model.admitted / residual.shape[1]))
        expected = floor + followed * self.error_factor()
        variance = torch.maximum(expected, (misfit - error) * self.misfit_factor())
        # A burst of noise surprises as a wrong channel does. Beyond a point, it must not be put down to the channel.
        credible = torch.minimum(error, model.uncertainty() * self.most_surprise()) * slope.mean(-2, keepdim=True)
        return variance, noise / (floor + credible), leaked + model.uncertainty()

    def _covariance(self, state: State, variance: Tensor) -> Tensor:
        """V, [batch, tx, tx, subcarrier, symbol]. It is summed over time, so only its spread in frequency matters."""
        covariance, leakage = state.covariance, self.waveform.leakage
        if covariance is None:
            covariance = variance.unsqueeze(1)
            covariance = covariance if state.frame.tx == 1 else covariance * identity(covariance.transpose(1, 2))
        if leakage <= NEGLIGIBLE_LEAKAGE:
            return covariance
        beside = covariance.roll(1, -2) + covariance.roll(-1, -2)
        return covariance * (1 + (1 - 2 * BESIDE) * leakage) + beside * (BESIDE * leakage)


def _curvature(model: AdaptiveTaps, weight: Tensor, following: Tensor, stiffness: Tensor) -> Callable[[Tensor], Tensor]:
    """Streams lean on each other's decisions, so with several the signal's subspace is not singled out."""
    channel, matched = model.gain, (model.virtual.conj() * weight).unsqueeze(1)
    rx, tx = channel.shape[1:3]
    followed = None
    if tx == 1:
        followed = channel.transpose(1, 2).conj() * (following.unsqueeze(1) / loaded(channel_gram(channel)))

    def curvature(change: Tensor) -> Tensor:
        received = mix(change, model.virtual)
        hidden = received * (following * (tx / rx)) if followed is None else mix(channel, mix(followed, received))
        return torch.addcmul((received - hidden).unsqueeze(2) * matched, change, stiffness.unsqueeze(1))

    return curvature


def _matched_again(virtual: Tensor, matched: Tensor, change: Tensor) -> Tensor:
    return mix(change, virtual).unsqueeze(2) * matched
