"""The updates that divide and then average, where least squares weights by strength. They serve one stream."""

from torch import Tensor, nn

from unfolded.layers.one_tap.symbols import Combining, Detection
from unfolded.layers.state import State
from unfolded.tensors import power, tiny


class EqualGainDetection(nn.Module):
    """`eq:IAMc`: the mean over antennas of y/H, and from it the symbols as `Detection` finds them.

    With `soft`, the noise level comes from least squares, whose residual the division has not amplified.
    """

    def __init__(self, soft: bool = True) -> None:
        super().__init__()
        self.noise_estimate = nn.Sequential(Combining(), Detection()) if soft else nn.Identity()
        self.detection = Detection(soft)

    def forward(self, state: State) -> State:
        state = self.noise_estimate(state)
        weights = _reciprocal(state.channel).transpose(2, 3) / state.grid.shape[1]
        combined = (weights * state.grid).sum(1, keepdim=True)
        enhancement = power(weights).sum(1, keepdim=True) + tiny(weights)
        detected = self.detection(state.replace(combined=combined, enhancement=enhancement, noise_given=True))
        return detected.replace(noise_given=state.noise_given)


class EqualGainFit(nn.Module):
    """`eq:IAMH`: the mean over symbols of y/c. Known zeros are left out, as their c may be as small as it likes."""

    def forward(self, state: State) -> State:
        frame = state.frame
        sent = frame.payload_weight(like=state.grid) + (frame.known_symbols(like=state.grid) != 0)
        total = (state.grid * (_reciprocal(state.virtual) * sent)).sum(-1)
        return state.replace(channel=(total / sent.sum(-1).clamp_min(1))[:, :, None])


def _reciprocal(values: Tensor) -> Tensor:
    return values.conj() / (power(values) + tiny(values))
