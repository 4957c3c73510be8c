"""The small convolutional network that corrects a hand-set rule."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, silu

from unfolded.tensors import uploaded

HIDDEN, KERNEL = 16, 5
INPUT_SCALE = 0.25  # the features are logarithms that span about ±8
REACH = 6.0  # nats: the most that an output moves, so that no input is far from the rule


class Network(nn.Module):
    """[n, feature, place] to [n, output, place], along delay or time. Untrained, it gives zero.

    Its features have no units, so one set of weights serves frames of every size.
    """

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        first = torch.randn(HIDDEN, features, KERNEL, generator=torch.Generator().manual_seed(0), device="cpu")
        self.first = nn.Parameter(first.to(torch.get_default_device()) * (INPUT_SCALE / (features * KERNEL) ** 0.5))
        self.first_bias = nn.Parameter(torch.zeros(HIDDEN))
        self.last = nn.Parameter(torch.zeros(outputs, HIDDEN, 1))
        self.last_bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, features: Tensor) -> Tensor:
        first, first_bias, last, last_bias = (
            uploaded(self, name, getattr(self, name), features.device).to(features)
            for name in ("first", "first_bias", "last", "last_bias")
        )
        hidden = conv1d(features, first, first_bias, padding=KERNEL // 2)
        return conv1d(silu(hidden), last, last_bias).clamp(-REACH, REACH)
