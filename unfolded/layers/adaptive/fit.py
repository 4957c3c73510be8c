"""The channel updates of the adaptive model: from the pilots alone, and from the admitted decisions."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.layers.adaptive.admission import usable_pilots
from unfolded.layers.adaptive.estimator import Fitted, Likelihood, TapEstimator
from unfolded.layers.adaptive.linear import times_real
from unfolded.layers.adaptive.slope import slope_of
from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.algebra import channel_gram, diagonal, identity, invert, loaded, multiply
from unfolded.layers.bins import local_mean
from unfolded.layers.model import missing_share
from unfolded.layers.state import State
from unfolded.layers.symbols import NEGLIGIBLE_LEAKAGE
from unfolded.link.propagation import mix
from unfolded.tensors import power, tiny
from unfolded.waveforms.learnable import derived

PILOT_ROUNDS = 3
ROUNDS = 2
FIRST_NOISE = 0.6  # of the frame's power: too low a guess would let the first fit take noise for paths
SAMPLE_MISFIT = 1.6  # times the grid's, at which the samples no longer count
OUTLIER = 2.0  # times the disturbance that is expected
MOST_SLOPE = 0.95  # even a guess is given a little weight, which keeps the steps finite
SELECTION = 2.0  # a fit that chose its own paths takes about twice their number of dimensions
DAMPING = 0.15  # of the decisions' variance, added to the curvature: all of it would be EM, which crawls
OQAM_CAUTION = 0.5  # its streams' decisions lean on their neighbours', so full steps would overshoot
UNSURE = 1.0  # squared half-distances of variance in the decisions
FALLING = 20.0  # standard errors that a fall of the noise by one nat counts for
LEAST_LEFT = 0.3  # of the residual's dimensions, however many the fit takes


class _Fit(nn.Module):
    selection: float

    def __init__(self, estimator: TapEstimator) -> None:
        super().__init__()
        self.estimator, self.waveform = estimator, estimator.doppler.frame.waveform
        self.learnable = self.waveform.learnable
        self.redundancy = 2 if self.waveform.real else 1  # OQAM's grid holds every sample twice

    def disturbance(self, state: State, model: AdaptiveTaps) -> Tensor:
        """[batch, 1, 1, symbol]: the noise on the grid, with what the channel leaks from unsure decisions."""
        unknown = local_mean(missing_share(state).mean(-2, keepdim=True), 0, 2)
        leaked = (model.leakage(state)[..., None, None] * unknown).sum(1, keepdim=True)
        return state.noise[:, None, None, None] * self.waveform.noise_gain + leaked

    def interference(self, variance: Tensor) -> Tensor:
        """What errors of this variance add to their neighbours' virtual symbols, per point."""
        if self.waveform.leakage <= NEGLIGIBLE_LEAKAGE:
            return torch.zeros_like(variance)
        beside, own = self._spill(like=variance).to(variance.dtype)
        sides = variance.roll(1, -2) + variance.roll(-1, -2)
        return pad(sides, (3, 3)).unfold(-1, 7, 1) @ beside + pad(variance, (3, 3)).unfold(-1, 7, 1) @ own

    def onto_basis(self, state: State, values: Tensor) -> Tensor:
        doppler = self.estimator.doppler
        return times_real(values, doppler.turned(doppler.at_symbols(like=values), state.user_cfo).mH)

    def finish(self, state: State, fitted: Fitted, left: Tensor, dimensions: Tensor, share: Tensor) -> State:
        """Take the noise from what the fit left. `share` is that of the noise in each point's disturbance."""
        weight = (fitted.model.admitted * share).detach()
        total = (weight * dimensions).sum((1, 2, 3)) + tiny(weight)
        taken = self.selection * fitted.freedom * (state.grid.shape[1] * self.redundancy)
        energy = (power(left).sum(1, keepdim=True) * weight * share).sum((1, 2, 3))
        noise = energy / torch.maximum(total - taken, LEAST_LEFT * total) / self.waveform.noise_gain
        times, model = self.estimator.doppler.times, fitted.model
        channel = self.estimator.delays.to_subcarriers(model.operator.mean_taps(times))
        return state.replace(model=model, channel=channel).with_noise(noise.detach())

    @derived
    def _spill(self) -> Tensor:
        """[2, 7]: the power that a symbol puts on the next subcarrier and on its own, three symbols each way."""
        waveform, row = self.waveform, self.waveform.subcarriers // 2
        impulse = torch.zeros(waveform.subcarriers, 9 * waveform.block, dtype=torch.float64, device="cpu")
        column = impulse.shape[-1] // 2
        impulse[row, column] = 1
        spilt = power(waveform.demodulate(waveform.modulate(impulse), impulse.shape[-1]) - impulse)
        return spilt[row - 1 : row + 1, column - 3 : column + 4]


class PilotFit(_Fit):
    """The initialiser: LMMSE on the pilots, with the payload's interference taken for noise."""

    selection = SELECTION

    def forward(self, state: State) -> State:
        frame, pilots = state.frame, usable_pilots(state)
        unknown = frame.constellation.energy * frame.open_weight(like=pilots)
        state = state.replace(symbol_variance=unknown.expand(state.symbols.shape))
        state = state.with_noise(torch.full_like(state.noise, FIRST_NOISE))
        interference = self.interference(unknown)
        state = state.replace(model=self._blank(state, pilots / (FIRST_NOISE / 6 + interference)))
        for _ in range(PILOT_ROUNDS):
            model = state.model_of(AdaptiveTaps)
            strength = (power(model.gain).mean(1) + model.variance).sum(1, keepdim=True)
            disturbance = self.disturbance(state, model) + strength * interference
            weight, residual = pilots / disturbance / self.redundancy, model.residual_grid(state)
            weights, matched = power(model.virtual) * weight, (model.virtual.conj() * weight)[:, None]
            likelihood = Likelihood(
                response=model.gain,
                slope=self.onto_basis(state, residual[:, :, None] * matched),
                curvature=partial(_matched_again, model.virtual, matched),
                weights=weights,
                information=weights,
                delay_gains=self._delay_gains(state).expand(len(residual), 1, 1, -1),
            )
            # Covers that separate the antennas in time look like motion, or hide it.
            fitted = self.estimator(state, likelihood, 1, doppler=frame.tx == 1)
            share = state.noise[:, None, None, None] * self.waveform.noise_gain / disturbance
            left = residual - mix(fitted.change, model.virtual)
            state = self.finish(state, fitted, left, state.grid.shape[1] * pilots, share)
        return state.replace(pilot_channel=state.channel)

    def _delay_gains(self, state: State) -> Tensor:
        delays = self.estimator.delays
        if state.samples is None:
            return state.noise.new_ones(delays.span)
        return self.waveform.delay_gains(delays.span, delays.lead, like=state.noise)

    @torch.no_grad()
    def _blank(self, state: State, weight: Tensor) -> AdaptiveTaps:
        frame, grid, doppler, delays = state.frame, state.grid, self.estimator.doppler, self.estimator.delays
        shape, active = state.symbols.shape, frame.active_weight(like=grid)[:, None]
        level = (power(grid).mean(1, keepdim=True) * active).sum(-2, keepdim=True) / int(frame.active.sum())
        hunch, ones = doppler.hunch(grid), state.noise.new_ones(())
        model = AdaptiveTaps.start(
            state,
            profile=ones,
            support=ones.expand(*shape[:2], delays.span),
            hunch=hunch,
            chances=hunch.softmax(-1).expand(-1, frame.tx, -1),
            variance=(level.mean(-1, keepdim=True) / frame.tx).expand(shape),
            surprise=ones.expand(*shape[:2], 1, shape[3]),
            admitted=usable_pilots(state).expand(len(grid), 1, -1, -1),
            level=local_mean(level, 0, 1),
            **dict.fromkeys(("motion", "misfit", "least_misfit"), torch.full_like(state.noise, torch.inf)),
        )
        identity = doppler.gram(ones.expand(frame.symbols))
        functions = doppler.functions(identity, model.chances)[1][:, None]
        slope = self.onto_basis(state, (grid * weight)[:, :, None] * model.virtual.conj()[:, None])
        profile = delays.first_profile(delays.to_taps(times_real(slope, functions.mT).mT))
        return replace(model, profile=profile * level.mean(-1) / frame.tx)


class DecisionFit(_Fit):
    """A step of Fisher scoring on the likelihood of the taps, with the symbols summed out.

    An unsure decision follows the channel's error along the signal, so only the share 1 − slope of that shows. Across
    the signal, in the spare antenna dimensions, all of it does.
    """

    selection = 1.0  # more would overrate the noise, and stall dense decisions that tell little yet

    def forward(self, state: State) -> State:
        frame, model = state.frame, state.model_of(AdaptiveTaps)
        channel, virtual, rx = model.gain, model.virtual, state.grid.shape[1]
        variance = missing_share(state) * frame.constellation.energy
        slope = slope_of(frame.constellation)(state.equalized_variance, state.prior) * (
            MOST_SLOPE * frame.payload_weight(like=variance)
        )
        following, interference = _following(state, slope), self.interference(variance)
        error = model.error_variance()
        disturbance = self.disturbance(state, model) + (error * (slope + interference)).sum(1, keepdim=True)
        samples = None if state.samples is None else model.residual(state.samples)
        residual = model.residual_grid(state) if samples is None else self.waveform.demodulate(samples, frame.symbols)
        # Where decisions are wrong but sure, only the residual tells.
        left = power(residual.detach()).mean(1, keepdim=True)
        misfit = local_mean(left, 1, 2) - error.sum(1, keepdim=True)
        disturbance = torch.maximum(disturbance, misfit / OUTLIER)
        weight = model.admitted / disturbance / self.redundancy

        dimensions = rx - following * (frame.tx / MOST_SLOPE)
        if frame.tx > 1 and self.waveform.real:
            following = following * OQAM_CAUTION
        absorbed = multiply(invert(loaded(channel_gram(channel))), channel.transpose(1, 2).conj()) * following[:, None]
        # Decisions correlate with the noise that they were made on, by the covariance of their errors.
        bias = self._covariance(state, variance + interference) * weight[:, None]
        matched, noise = (virtual.conj() * weight)[:, None], state.noise[:, None, None, None]
        total = error.sum(1, keepdim=True)
        stiffness = bias * ((1 - following) * (DAMPING * noise + total) / (noise + total))[:, None]

        def unexplained(change: Tensor) -> Tensor:
            received = mix(change, virtual)
            return received - mix(channel, mix(absorbed, received))

        energy = power(virtual) * weight
        common = self._common_weight(state, samples, model.admitted * (1 - following), disturbance)
        gradient, gains, surplus = self._gradient(state, residual, samples, weight, common)
        # Gaussian symbols would tell nothing of the phase.
        spread = state.equalized_variance * (frame.constellation.axes / frame.constellation.energy)
        telling = (1 - slope / MOST_SLOPE * (1 + spread)).clamp_min(0)
        response = channel if state.samples is None else model.response(frame, gains[:, None])
        likelihood = Likelihood(
            response=response,
            slope=gradient - self.onto_basis(state, multiply(response, bias) / surplus),
            curvature=lambda change: unexplained(change)[:, :, None] * matched + multiply(change, stiffness),
            weights=(energy * (1 - following * (frame.tx / rx)) + diagonal(stiffness)).detach(),
            information=(energy * telling).detach(),
            delay_gains=gains.detach(),
        )
        fitted = self.estimator(state, likelihood, ROUNDS)
        share = noise * self.waveform.noise_gain / (disturbance + total)
        later = self.finish(state, fitted, residual - unexplained(fitted.change), dimensions, share)
        typical = (left * frame.active_weight(like=left)[:, None]).mean((1, 2)).median(-1).values
        typical = torch.where(_waiting(state) > 0, torch.inf, typical)
        motion, least = _motion(later, fitted, state.noise), model.least_misfit.minimum(typical)
        return later.replace(model=replace(fitted.model, motion=motion, misfit=typical, least_misfit=least))

    def _covariance(self, state: State, variance: Tensor) -> Tensor:
        """Of the virtual symbols' errors, which have this variance: [batch, tx, tx, subcarrier, symbol]."""
        if state.covariance is None:
            return variance[:, None] * identity(variance[:, :, None])
        covariance = state.covariance + self.interference(state.covariance)
        if not self.waveform.real:
            return covariance
        # One stream's error is also tied to another's neighbours, about as in a linear estimate.
        gram = channel_gram(state.link.one_tap(state))
        linear = invert(loaded(gram) + identity(gram) * state.noise.view(-1, 1, 1, 1, 1))
        scale = (variance / diagonal(linear) + tiny(variance)).sqrt()
        return torch.complex(covariance, linear.imag * scale[:, None] * scale[:, :, None])

    @torch.no_grad()
    def _common_weight(self, state: State, samples: Tensor | None, sure: Tensor, disturbance: Tensor) -> Tensor:
        """[batch, 1, 1, 1]: the weight that every symbol has. It is zero if the samples fit worse than the grid.

        They do where the transmitter windows or shifts its symbols, or where there is more in the air than the frame.
        """
        if samples is None:
            return torch.zeros_like(sure[..., :1, :1])
        active = state.frame.active_weight(like=sure)[:, None]
        sure, disturbance = ((values * active).sum(-2, keepdim=True) / active.sum() for values in (sure, disturbance))
        misfit = power(samples[..., : state.frame.length]).mean((1, 2)) * self.waveform.noise_gain
        fits = (SAMPLE_MISFIT - misfit[:, None, None, None] / disturbance.mean(-1, keepdim=True)) / (
            SAMPLE_MISFIT - 1.1
        )
        return (sure / disturbance).amin(-1, keepdim=True) * fits.clamp(0, 1) / self.redundancy

    def _gradient(
        self, state: State, residual: Tensor, samples: Tensor | None, weight: Tensor, common: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | float]:
        """The likelihood's slope, its delay gains, and the energy that prefixes add to that of the grid.

        The grid lets each point have its own weight, but drops the prefix and what a delay moves to other points. So
        the weight that all symbols have goes through the samples, and only the rest through the grid.
        """
        frame, model, delays = state.frame, state.model_of(AdaptiveTaps), self.estimator.delays
        grid_gains, active = model.delay_gains(state), frame.active_weight(like=weight)[:, None]
        on_grid = self.onto_basis(
            state, (residual * (weight - common * active))[:, :, None] * model.virtual.conj()[:, None]
        )
        if samples is None:
            return on_grid, grid_gains.expand(len(residual), 1, 1, -1), 1.0
        share = common / (weight.detach().sum(-2, keepdim=True).mean(-1, keepdim=True) / active.sum() + tiny(weight))
        signal = self.estimator.doppler.turned(model.signal[:, None, :, None], state.user_cfo, True)[:, 0, :, 0]
        on_samples = (
            self._correlation(samples, signal) * (common * self.redundancy * self.waveform.noise_gain)[..., None]
        )
        duration = self.waveform.length(2 * frame.symbols) - frame.length
        extent = duration * self.redundancy * self.waveform.noise_gain / (frame.symbols * delays.span)
        gains = ((1 - share) * grid_gains.square() + share * extent + 1e-4).sqrt()
        taps = (delays.to_taps(on_grid.mT) * (grid_gains / delays.span) + on_samples / delays.span) / gains[:, None]
        return delays.to_subcarriers(taps).mT * active, gains, (1 + share * (extent - 1))[:, None]

    def _correlation(self, residual: Tensor, signal: Tensor) -> Tensor:
        """Σₜ b(t)·e(t)·s*(t − l) as [batch, rx, tx, function, tap], with each function b held over a block."""
        size, lead = self.estimator.delays.span, self.estimator.delays.lead
        basis = self.estimator.doppler.basis(size, like=residual)
        length = size * basis.shape[-1]
        pieces = pad(pad(residual, (0, length - residual.shape[-1])).unflatten(-1, (-1, size)), (size, 0))
        windows = pad(signal, (size - lead, length + lead - signal.shape[-1])).unfold(-1, 2 * size, size)
        spectra = torch.fft.fft(pieces)[:, :, None] * torch.fft.fft(windows).conj()[:, None]
        return torch.fft.ifft(basis.to(spectra.dtype) @ spectra)[..., :size]


def _following(state: State, slope: Tensor) -> Tensor:
    """The streams' mean slope. Joint decisions are surer than those on each stream alone, and show by how much."""
    if state.joint is None or state.covariance is None:
        return slope.mean(1, keepdim=True)
    joint = local_mean(state.joint.slope(state.covariance), 1, 2).clamp(0, 1)
    return joint * (MOST_SLOPE * state.frame.payload_weight(like=joint))


def _matched_again(virtual: Tensor, matched: Tensor, change: Tensor) -> Tensor:
    return mix(change, virtual)[:, :, None] * matched


@torch.no_grad()
def _motion(state: State, fitted: Fitted, earlier_noise: Tensor) -> Tensor:
    """How far the channel moved, in its own standard errors, with what decisions and admission have yet to do."""
    model, active = fitted.model, state.frame.active_weight(like=state.noise)[:, None]
    moved, variance = ((values * active).sum((1, 2, 3)) for values in (power(fitted.change).mean(1), model.variance))
    if state.phase is not None:  # tracking and the fit would pass a small common phase back and forth for ever
        turn, energy = (
            (values.mean(1) * active).sum((1, 2, 3))
            for values in ((fitted.change * model.gain.conj()).imag, power(model.gain))
        )
        moved = (moved - turn.square() / (energy + tiny(moved))).clamp_min(0)
    # Dense decisions on a poor channel gain slowly, and only the noise shows it.
    unsure = missing_share(state).mean((1, 2, 3)) > UNSURE * state.frame.constellation.step**2
    falling = (FALLING * (earlier_noise / state.noise).log().clamp_min(0) * unsure).square()
    unfinished = 3 * model.revision / state.noise + 100 * _waiting(state) + falling
    return (moved / (variance + tiny(moved)) + unfinished).sqrt()


def _waiting(state: State) -> Tensor:
    """[batch]: by how much the admitted share of the payload falls short of nine tenths."""
    payload = state.frame.payload_weight(like=state.noise)
    return (0.9 - (state.model_of(AdaptiveTaps).admitted * payload).sum((1, 2, 3)) / payload.sum()).clamp_min(0)
