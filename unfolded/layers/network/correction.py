"""What earlier weights held and no step reads any more."""

import warnings

from torch import nn

from unfolded.errors import UnfoldedWarning
from unfolded.layers.state import State


class Correction(nn.Module):
    """A factor on the variance of the channel's error. The posterior gives that variance itself, so it is one."""

    def __init__(self, learnable: bool) -> None:
        super().__init__()
        self.weights = nn.ParameterList()

    def make_learnable(self) -> None:
        """It has nothing to learn."""

    def forward(self, state: State) -> float:
        return 1.0


def warn_of_network(network: nn.Module | None) -> None:
    if network is not None:
        message = "network= has no effect, as no step has a learned rule: pass yours as denoiser= or detector="
        warnings.warn(message, UnfoldedWarning, stacklevel=3)
