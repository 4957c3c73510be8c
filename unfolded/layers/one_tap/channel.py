"""Channel updates on the one-tap model."""

import torch
from torch import Tensor, nn

from unfolded.layers.algebra import channel_gram, correlate, identity, invert, loaded, multiply
from unfolded.layers.parameters import acceleration, blend, correction, step_size
from unfolded.layers.state import State, floored
from unfolded.layers.static.fit import Relaxation
from unfolded.layers.static.prior import ChannelPrior, toeplitz
from unfolded.link.propagation import frequency_response
from unfolded.tensors import energy, power


def correlations(state: State) -> tuple[Tensor, Tensor]:
    """CCᴴ and YCᴴ of each subcarrier, as [batch, tx, tx, subcarrier] and [batch, rx, tx, subcarrier]."""
    virtual = state.virtual
    gram = energy(virtual, -1)[:, None] if state.frame.tx == 1 else correlate(virtual, virtual)
    return gram, correlate(state.grid, virtual)


def normal_equations(
    state: State, gram: Tensor, cross: Tensor, acceleration: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """E[CCᴴ] and YCᴴ of each active subcarrier, from the state's `correlations`.

    Soft decisions have less energy than the symbols they stand for, and their variance makes up for it. That is
    EM, which converges slowly in a faded frame. Moving the share `acceleration` of the variance to the
    right-hand side, at the last channel, keeps the fixed point and turns the step into Fisher scoring.
    """
    frame = state.frame
    if state.symbol_variance is not None:
        missing = state.symbol_variance.sum(-1) * (1 + frame.waveform.leakage)
        if frame.tx > 1:  # the part of the errors that separating the streams adds hardly reaches the antennas
            missing = missing / (state.enhancement[..., 0] * power(state.channel).sum(1)).clamp_min(1)
        gram = gram + identity(gram) * ((1 - acceleration) * missing[:, None])
        cross = cross - state.channel * (acceleration * missing[:, None])
    active = frame.active_weight(like=gram)
    return gram * active, cross * active


def least_squares(gram: Tensor, cross: Tensor, fallback: Tensor) -> Tensor:
    """Solve H·gram = cross. What rank-deficient decisions leave open stays as in `fallback`."""
    inverse = invert(loaded(gram))
    if gram.shape[1] == 1:
        return cross * inverse
    return fallback + multiply(cross - multiply(fallback, gram), inverse)


class ChannelFit(nn.Module):
    """`eq:Hiter`: H = YCᴴ(CCᴴ)⁻¹ on each subcarrier, which for one stream is `eq:Hrm`. `step` over-relaxes it."""

    def __init__(self, step: float = 1.0, learnable: bool = False) -> None:
        super().__init__()
        self.step = step_size(step, learnable)

    def forward(self, state: State) -> State:
        fitted = least_squares(*normal_equations(state, *correlations(state)), state.channel)
        return state.replace(channel=blend(state.channel, fitted, self.step()))


class PriorFit(nn.Module):
    """LMMSE across subcarriers: H = F·h with h = (R·AᴴA + σ²I)⁻¹·R·Aᴴy, where A is C times the DFT matrix F."""

    def __init__(self, prior: ChannelPrior, step: float = 1.0, learnable: bool = False) -> None:
        super().__init__()
        self.prior = prior
        self.relaxation = Relaxation(step, learnable)
        self.noise_factor = correction(learnable)
        self.acceleration = acceleration(learnable)

    def forward(self, state: State) -> State:
        frame, sums = state.frame, correlations(state)
        gram, cross = normal_equations(state, *sums)
        # To this fit, whatever one tap per subcarrier cannot explain is noise.
        explained = (least_squares(gram, cross, state.channel) * cross.conj()).real.sum((1, 2, 3))
        received = (energy(state.grid, -1) * frame.active_weight(like=gram)).sum((1, 2))
        noise = (received - explained) / (state.grid.shape[1] * int(frame.active.sum()) * frame.symbols)
        noise = noise.clamp_min(8 * torch.finfo(noise.dtype).eps)
        equations = normal_equations(state, *sums, self.acceleration())
        taps = self.relaxation(state, fit_taps(self.prior, state, *equations, floored(noise), self.noise_factor()))
        return state.replace(taps=taps, channel=frequency_response(taps, frame.waveform))


def fit_taps(
    prior: ChannelPrior, state: State, gram: Tensor, cross: Tensor, noise: Tensor, shrinkage: Tensor | float
) -> Tensor:
    """The prior's taps for normal equations that are given on the subcarriers."""
    size = state.frame.waveform.fft_size
    lags = torch.arange(prior.span, device=cross.device) % size
    autocorrelation = torch.fft.ifft(gram.transpose(1, 2), size, norm="forward")
    correlation = torch.fft.ifft(cross, size, norm="forward").index_select(-1, lags)
    return prior(toeplitz(autocorrelation, prior.span), correlation, noise, shrinkage)


class Rescale(nn.Module):
    """H ← H(HᴴH)⁻¹Hᴴ·H_pilots, which resolves the ambiguity of a blind estimate."""

    def forward(self, state: State) -> State:
        blind = state.channel
        overlap = multiply(blind.transpose(1, 2).conj(), state.pilot_channel)
        return state.replace(channel=multiply(blind, multiply(invert(loaded(channel_gram(blind))), overlap)))
