"""Detection with one tap at each point of the grid, for channels that may move."""

from torch import Tensor

from unfolded.layers import State
from unfolded.layers.algebra import channel_gram, diagonal, identity, invert, loaded, multiply
from unfolded.layers.one_tap.symbols import separate
from unfolded.layers.state import floored
from unfolded.link.propagation import mix
from unfolded.tensors import power, tiny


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
    variance = state.enhancement * (state.noise[:, None, None, None] * frame.waveform.noise_gain + error) / 2
    distance = equalized - frame.constellation.decide(equalized)
    weight = frame.payload_weight(like=variance)
    scatter = power(distance if frame.constellation.axes == 2 else distance.real) * weight / floored(variance)
    excess = scatter.sum(-1, keepdim=True) / (weight.sum(-1, keepdim=True).clamp_min(1) * frame.constellation.axes)
    return state.replace(equalized=equalized, equalized_variance=floored(variance) * excess.clamp_min(1))
