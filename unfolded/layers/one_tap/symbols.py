"""From the grid to symbols on the one-tap model, and from decisions back to virtual symbols."""

import torch
from torch import Tensor, nn

from unfolded.layers.algebra import channel_gram, diagonal, identity, invert, loaded, multiply
from unfolded.layers.parameters import Bounded, correction
from unfolded.layers.state import State, floored
from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.tensors import energy, power, tiny, uploaded
from unfolded.waveforms.base import Neighbourhood

CANCELLATION_PASSES = 3
NEGLIGIBLE_LEAKAGE = 1e-3
NOISE_ITERATIONS = 4
MANY_ANTENNAS = 64  # beyond which an operation for each would make an exported graph huge


class Combining(nn.Module):
    """`eq:Citer`: Ĉ = (HᴴH)⁻¹HᴴY on each subcarrier. For one stream it is maximum-ratio combining, `eq:cmn`."""

    def forward(self, state: State) -> State:
        inverse = invert(loaded(channel_gram(state.channel)))
        combiner = multiply(inverse, state.channel.transpose(1, 2).conj())
        if state.grid.shape[1] > MANY_ANTENNAS:
            combined = torch.einsum("btrk,brkn->btkn", combiner, state.grid)
        else:
            combined = mix(combiner[..., None], state.grid)
        return state.replace(combined=combined, enhancement=diagonal(inverse)[..., None])


class Detection(nn.Module):
    """From virtual symbols to symbols, and with `soft` the variance of their error and the noise level.

    OQAM symbols are D̂ = Re Ĉ, `eq:D=Re(C)`. Complex symbols that interfere with each other are D̂ = Ĉ − I(D), for the
    interference I of their own hard decisions D.

    Args:
        calibration: a factor on the variance while the decisions are guesses. It fades as they grow sure, as does
            the error of the channel that was fitted to them.
    """

    def __init__(self, soft: bool = True, calibration: Bounded | None = None) -> None:
        super().__init__()
        self.soft = soft
        self.calibration = correction(False) if calibration is None else calibration

    def forward(self, state: State) -> State:
        state = state.replace(equalized=separate(state.frame, state.combined))
        if not self.soft:
            return state
        scatter = decision_scatter(state.frame, state.equalized)
        if not state.noise_given:
            state = state.with_noise(_estimate_noise(state, scatter))
        variance = state.noise[:, None, None, None] * _variance_per_noise(state)
        variance, factor = torch.maximum(variance, scatter), self.calibration()
        if isinstance(factor, Tensor) or factor != 1:
            variance = variance * factor ** state.mean_slope()
        return state.replace(equalized_variance=variance)


def separate(frame: Frame, virtual: Tensor) -> Tensor:
    """The symbols within estimates of the virtual symbols."""
    waveform = frame.waveform
    if waveform.real:
        return frame.without_pilots(virtual.real)
    equalized = frame.without_pilots(virtual)
    for _ in range(CANCELLATION_PASSES if waveform.leakage > NEGLIGIBLE_LEAKAGE else 0):
        decisions = frame.decide(equalized)
        equalized = frame.without_pilots(virtual - (waveform.virtual_symbols(decisions) - decisions))
    return equalized


def decision_scatter(frame: Frame, equalized: Tensor) -> Tensor:
    """The mean squared distance to the nearest symbol, per real axis and subcarrier.

    It is a lower bound on the error's variance, and the only sign of what the channel model leaves out.
    """
    return floored(_axis_mean(frame, frame.constellation.squared_distance(equalized)))


def _squared_error(frame: Frame, equalized: Tensor, symbols: Tensor) -> Tensor:
    error = equalized - symbols
    return power(error if frame.constellation.axes == 2 else error.real)


def _axis_mean(frame: Frame, squares: Tensor) -> Tensor:
    weight = frame.payload_weight(like=squares)
    count = weight.sum(-1, keepdim=True).clamp_min(1) * frame.constellation.axes
    return (squares * weight).sum(-1, keepdim=True) / count


def _variance_per_noise(state: State) -> Tensor:
    return state.enhancement * (state.frame.waveform.noise_gain / (2 * state.frame.amplitude**2))


def _estimate_noise(state: State, scatter: Tensor) -> Tensor:
    """From the antenna dimensions that hold no signal or, where there are none, by EM on the symbols."""
    frame = state.frame
    spare = state.grid.shape[1] - frame.tx
    if spare:
        leftover = energy(state.grid - mix(state.channel[..., None], state.combined), -1)
        dimensions = spare * int(frame.active.sum()) * frame.symbols
        return (leftover * frame.active_weight(like=leftover)).sum((1, 2)) / (dimensions * frame.waveform.noise_gain)

    per_noise = _variance_per_noise(state)
    share = frame.payload_weight(like=scatter).sum(-1, keepdim=True) / (frame.tx * int(frame.payload_mask.sum()))
    noise = (share * scatter / per_noise).sum((1, 2, 3), keepdim=True)
    for _ in range(NOISE_ITERATIONS):
        mean, spread = frame.constellation.posterior(state.equalized, floored(noise) * per_noise)
        expected = _axis_mean(frame, _squared_error(frame, state.equalized, mean) + spread)
        noise = (share * expected / per_noise).sum((1, 2, 3), keepdim=True)
    return noise.flatten()


class Reconstruction(nn.Module):
    """`eq:tildeC(X)`, corrected: C = D + I(D), the decisions plus their intrinsic interference.

    The paper's matrix form swaps sums and differences. On the 3×3 neighbourhood, the one that equals the filter bank is

        C̃ = D − j(B₀ Z⁻ D S − Γ D 𝔷⁻ + Im{Δ₀} Z⁺ D S 𝔷⁺)

    PHYDYAS with K = 4 has B₀ = 0.2393, Γ = 0.5644 and Δ₀ = −0.2058j, and that neighbourhood leaves an error of −14 dB.

    Training scales each weight of the interference. The paper's weights are right for a channel with no delay, so
    the learned factors fade in with each frame's mean delay, in full from a sixth of a symbol on.
    """

    def __init__(self, frame: Frame, neighbourhood: Neighbourhood = None, learnable: bool = False) -> None:
        super().__init__()
        self.neighbourhood = neighbourhood
        terms = frame.waveform.interference_terms(neighbourhood)
        self.gains = Bounded("gain", 1.0, 0.25, 4, learnable and terms > 0, (terms,))

    def forward(self, state: State) -> State:
        learned, gains = self.gains(), None
        if isinstance(learned, Tensor):
            turn = (state.channel[..., :-1] * state.channel[..., 1:].conj()).sum((1, 3)).detach()
            learned = uploaded(self, "gains", learned, turn.device)
            gains = learned[:, None, None] ** torch.atan2(turn.imag, turn.real).abs().clamp_max(1)
        return state.replace(virtual=state.frame.waveform.virtual_symbols(state.symbols, self.neighbourhood, gains))


class Unstructured(nn.Module):
    """C = Ĉ: the structure-blind receiver makes no decisions."""

    def forward(self, state: State) -> State:
        return state.replace(virtual=state.combined)


def combine(state: State, channel: Tensor, noise: Tensor | None = None) -> State:
    """Least squares with a channel [batch, rx, tx, subcarrier, symbol], or unbiased LMMSE for this noise [batch]."""
    points, channel = channel.shape[-2:], channel.flatten(-2)
    gram = loaded(channel_gram(channel))
    loading = 0.0 if noise is None or state.frame.tx == 1 else noise[:, None, None]
    inverse = invert(gram if isinstance(loading, float) else gram + identity(gram) * loading[:, None])
    gain = (inverse * gram.transpose(1, 2)).real.sum(2).clamp_min(tiny(gram))
    combiner = multiply(inverse / gain[:, :, None], channel.transpose(1, 2).conj()).unflatten(-1, points)
    enhancement = (diagonal(inverse) / gain).unflatten(-1, points)
    return state.replace(combined=mix(combiner, state.grid), enhancement=enhancement)


def detect(state: State, error: Tensor | float = 0.0) -> State:
    """The symbols of a combined state and their variance. `error` is what a wrong channel adds to the grid's noise.

    As in `Detection`, a subcarrier's scatter about the decisions is a floor, but here it follows the fading.
    """
    frame = state.frame
    equalized = separate(frame, state.combined)
    noise = state.noise[:, None, None, None] * frame.waveform.noise_gain + error
    variance = state.enhancement * noise / (2 * frame.amplitude**2)
    weight = frame.payload_weight(like=variance)
    scatter = frame.constellation.squared_distance(equalized) * weight / floored(variance)
    excess = scatter.sum(-1, keepdim=True) / (weight.sum(-1, keepdim=True).clamp_min(1) * frame.constellation.axes)
    return state.replace(equalized=equalized, equalized_variance=floored(variance) * excess.clamp_min(1))
