"""From decisions back to virtual symbols."""

import torch
from torch import Tensor, nn

from unfolded.layers.parameters import Bounded
from unfolded.layers.state import State
from unfolded.link import Frame
from unfolded.tensors import uploaded
from unfolded.waveforms.base import Neighbourhood


class Reconstruction(nn.Module):
    """`eq:tildeC(X)`, corrected: add the interference of the decisions.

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
    """The structure-blind receiver takes the linear estimate for the virtual symbols."""

    def forward(self, state: State) -> State:
        return state.replace(virtual=state.combined)
