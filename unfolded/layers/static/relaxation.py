"""How far the taps move towards their new estimate."""

from torch import Tensor, nn

from unfolded.layers.parameters import Bounded, step_size
from unfolded.layers.state import State
from unfolded.tensors import phasor, power, tiny

MAX_LOSS = 0.5  # of a stream's amplitude in one step: an accelerated fit can overshoot zero, flip and diverge


class Relaxation(nn.Module):
    """A step on all taps, and a longer one on each stream's common phase.

    Uncertain decisions follow a phase error rather than reveal it, so a plain update removes little of it. The
    extra step grows with the state's `doubt`, which is zero once the decisions are sure.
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
        angle = self.phase_step() * state.doubt().mean((2, 3)) * sine
        return taps * phasor(angle)[:, None, :, None]
