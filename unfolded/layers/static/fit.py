"""Remodulation of the decisions on any channel model, and the channel update for static taps."""

import torch
from torch import Tensor, nn

from unfolded.layers.algebra import channel_gram, diagonal, identity
from unfolded.layers.parameters import Bounded, acceleration, correction, step_size
from unfolded.layers.state import State
from unfolded.layers.static.prior import ChannelPrior, toeplitz
from unfolded.layers.static.taps import StaticTaps
from unfolded.link import Frame
from unfolded.link.propagation import frequency_response
from unfolded.tensors import energy, phasor, power, tiny

STRAY_THRESHOLD = 40  # times the variance that noise gives a tap
STRAY_FLOOR = 1e-5  # of the frame's power
MAX_LOSS = 0.5  # of a stream's amplitude in one step: an accelerated fit can overshoot zero, flip and diverge


class Remodulation(nn.Module):
    """s = modulate(decisions), which the channel model keeps for its residual r − h ∗ s."""

    def forward(self, state: State) -> State:
        return state.replace(model=state.link.remodulated(state))


class TapFit(nn.Module):
    """The LMMSE taps from the whole frame, and then the noise variance from the residual r − S·h:

        h = (R·(SᴴS + (1 − a)·M) + σ²I)⁻¹·R·(Sᴴr − a·M·h_last)

    S is the convolution matrix of the remodulated decisions, M what their variance adds to E[SᴴS], R the covariance
    that the prior chooses, and a the `acceleration`.
    """

    def __init__(self, prior: ChannelPrior, step: float = 1.0, learnable: bool = False) -> None:
        super().__init__()
        self.prior = prior
        self.relaxation = Relaxation(step, learnable)
        self.noise_factor = correction(learnable)
        self.variance_factor = correction(learnable)
        self.acceleration = acceleration(learnable)

    def forward(self, state: State) -> State:
        model = state.model_of(StaticTaps)
        unknown = model.signals()[1] if state.frame.tx == 1 else _reaching_antennas(model, state.noise)
        window, prefixes = _duration(state.frame)
        gram, correlation = tap_equations(state, self.prior.span)
        missing = _missing_gram(state.frame, unknown, self.prior.span)
        weight, share = window * self.variance_factor(), self.acceleration()
        gram = gram + missing * (weight * (1 - share))
        correlation = correlation - (model.taps.flatten(2) @ missing.mT).view_as(correlation) * (weight * share)
        taps = self.prior(gram, correlation, state.noise, self.noise_factor())
        state = with_taps(state, self.relaxation(state, taps))

        model, rx = state.model_of(StaticTaps), taps.shape[1]
        # Decisions fit the noise of the samples they were made on, and their errors add to that of the others.
        absorbed = (diagonal(model.gram) * unknown).sum((1, 2)) * (window - prefixes)
        expected = (energy(model.misfit()[1], 1, 2) + absorbed) / (rx * unknown.shape[-1])
        observed = state.frame.length + self.prior.span - 1
        if state.samples is not None:
            observed = min(observed, state.samples.shape[-1])
        return state.with_noise(expected / observed)


def tap_equations(state: State, span: int) -> tuple[Tensor, Tensor]:
    """SᴴS, which is block Toeplitz, and Sᴴr."""
    sent, _, received = state.model_of(StaticTaps).signals()
    size = sent.shape[-1]  # dividing by it waits until few values are left
    lags = torch.fft.ifft(channel_gram(sent[:, None]), norm="forward")
    correlation = torch.fft.ifft(received[:, :, None] * sent.conj()[:, None], norm="forward")[..., :span]
    return toeplitz(lags, span) * (1 / size), correlation * (1 / size)


def with_taps(state: State, taps: Tensor) -> State:
    """The state with these taps and all that follows from them."""
    model = state.model_of(StaticTaps).refitted(taps)
    return state.replace(model=model, channel=frequency_response(taps, state.frame.waveform))


def exceeds_span(state: State) -> Tensor | None:
    """bool [batch]: whether the residual correlates with the signal at a delay that the taps do not cover."""
    if state.residual is None or state.sent is None or state.taps is None:
        return None
    residual, sent = state.residual.detach(), state.sent.detach()
    length, rx = sent.shape[-1], residual.shape[1]
    level = energy(sent, 1, 2) / (sent.shape[1] * length) + tiny(sent)
    echoes = energy(torch.fft.ifft(residual[:, :, None] * sent.conj()[:, None]), 1)[..., state.taps.shape[-1] :]
    strongest = echoes.amax((1, 2)) / (rx * level.square())
    noise = energy(residual, 1, 2) / (rx * length * state.frame.length)
    return strongest > (STRAY_THRESHOLD * noise / level).clamp_min(STRAY_FLOOR)


def _reaching_antennas(model: StaticTaps, noise: Tensor) -> Tensor:
    """`unknown`, at most what a lone stream would have. The errors beyond that cancel between the streams."""
    unknown, noise = model.signals()[1], noise[:, None, None]
    gain = energy(torch.fft.fft(model.taps, unknown.shape[-1]), 1)
    return torch.minimum(unknown, noise / (gain + noise))


def _missing_gram(frame: Frame, unknown: Tensor, span: int) -> Tensor:
    """What soft decisions leave out of the taps' Gram matrix. It is smooth, so four bins a subcarrier resolve it."""
    coarse = unknown[..., :: unknown.shape[-1] // (4 * frame.waveform.fft_size)]
    lags = torch.fft.ifft(coarse)[:, None]
    return toeplitz(identity(lags.transpose(1, 2)) * lags, span)


def _duration(frame: Frame) -> tuple[int, int]:
    """The samples that decisions are made on and those in prefixes, without the ramps of the pulses."""
    waveform = frame.waveform
    prefixes, later = (int(half.sum()) for half in waveform.prefixes(2 * frame.symbols).reshape(2, -1))
    return waveform.length(2 * frame.symbols) - frame.length - later, prefixes


class Relaxation(nn.Module):
    """h ← (h_last + step·(h − h_last))·exp(j·phase_step·slope·sin φ), for the rotation φ of each stream in that step.

    Uncertain decisions follow a phase error rather than reveal it, so a plain update removes little of it. The
    extra rotation grows with the state's `mean_slope`, which is zero once the decisions are sure.
    """

    def __init__(self, step: float = 1.0, learnable: bool = False) -> None:
        super().__init__()
        self.step = step_size(step, learnable)
        self.phase_step = Bounded("phase step", 2.0, 0.125, 16, learnable)

    def forward(self, state: State, taps: Tensor) -> Tensor:
        if state.taps is None:
            return taps
        change = self.step() * (taps - state.taps)
        loss = -(change * state.taps.conj()).real.sum((1, 3)) / (power(state.taps).sum((1, 3)) + tiny(taps))
        taps = state.taps + change * (MAX_LOSS / loss.clamp_min(MAX_LOSS))[:, None, :, None]
        if state.symbol_variance is None:
            return taps
        overlap = (taps * state.taps.conj()).sum((1, 3))
        sine = overlap.imag / (power(overlap) + tiny(overlap)).sqrt()
        angle = self.phase_step() * state.mean_slope().mean((2, 3)) * sine
        return taps * phasor(angle)[:, None, :, None]
