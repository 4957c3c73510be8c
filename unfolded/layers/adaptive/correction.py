"""All that weights of format version 1 hold. Only a receiver that has loaded such a file runs it."""

import math

import torch
from torch import Tensor, nn

from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.algebra import channel_gram, invert, loaded
from unfolded.layers.state import State
from unfolded.link.propagation import mix
from unfolded.tensors import power, tiny, uploaded

FEATURES, WIDTH = 10, 24
REACH = 3.0  # nats: a correction is a factor of at most 20 either way


class Correction(nn.Module):
    """A factor on a variance for each symbol, from what it and its neighbours show. Untrained, it is one.

    Its inputs are means over the band and have no units, so one set of weights serves every size.
    """

    def __init__(self, learnable: bool) -> None:
        super().__init__()
        self.weights = nn.ParameterList()
        if learnable:
            self.make_learnable()

    def make_learnable(self) -> None:
        if not len(self.weights):
            first = torch.randn(WIDTH, FEATURES, 3, generator=torch.Generator().manual_seed(0)) / (3 * FEATURES) ** 0.5
            self.weights.extend([first, torch.zeros(WIDTH), torch.zeros(1, WIDTH, 1), torch.zeros(1)])

    def forward(self, state: State) -> Tensor | float:
        """[batch, tx, 1, symbol]."""
        if not len(self.weights):
            return 1.0
        features = _features(state)
        first, first_bias, last, last_bias = (
            uploaded(self, str(index), weight, features.device).to(features)
            for index, weight in enumerate(self.weights)
        )
        padded = nn.functional.pad(features.flatten(0, 1), (1, 1), mode="replicate")
        hidden = nn.functional.silu(nn.functional.conv1d(padded, first, first_bias))
        output = nn.functional.conv1d(hidden, last, last_bias).unflatten(0, features.shape[:2])
        return (REACH * (output / REACH).tanh()).exp()


@torch.no_grad()
def _features(state: State) -> Tensor:
    """[batch, tx, feature, symbol]."""
    frame, model = state.frame, state.model_of(AdaptiveTaps)
    share = frame.active_weight(like=state.noise)[:, None] / frame.active_weight(like=state.noise).sum()
    variance, gain = ((values * share).sum(-2, keepdim=True) for values in (model.variance, power(model.gain).sum(1)))
    noise, gain = state.noise[:, None, None, None], gain + tiny(gain)
    duration = frame.waveform.length(2 * frame.symbols) - frame.length
    # What lies across the signal, in the spare antenna dimensions, shows the channel's error whatever was decided.
    matched, spare = mix(model.gain.transpose(1, 2).conj(), state.grid), state.grid.shape[1] - frame.tx
    along = (matched.conj() * mix(invert(loaded(channel_gram(model.gain))), matched)).real.sum(1, keepdim=True)
    across = ((power(state.grid).sum(1, keepdim=True) - along) * share).sum(-2, keepdim=True)
    expected = noise * frame.waveform.noise_gain + variance.sum(1, keepdim=True)
    coordinates = frame.constellation.to_axes(state.equalized) / frame.constellation.step
    lock = -(math.pi * coordinates).cos().mean(-1) * frame.payload_weight(like=share)  # 1 on the odd levels
    ratios = [
        across / (spare * expected) if spare else torch.ones_like(noise),
        variance / gain,
        variance / noise,
        model.surprise,
        (gain.sum(1, keepdim=True) / state.grid.shape[1] + noise) / (model.level + tiny(gain)),
        noise / (gain * frame.constellation.step**2),
        noise.new_full((), 2 * frame.constellation.step**2),
        model.doppler[..., None, None] * (50 * duration / frame.symbols / frame.waveform.fft_size),
    ]
    logs = [ratio.clamp(1e-3, 1e3).log() / 3 for ratio in ratios]
    means = [(values * share).sum(-2, keepdim=True) for values in (model.admitted, lock)]
    return torch.cat(torch.broadcast_tensors(*logs, *means), 2)
