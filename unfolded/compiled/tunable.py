"""What the tuned path knows of a receiver."""

import operator
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from unfolded.layers import State
from unfolded.link import Frame
from unfolded.quality.estimate import Estimate


class Tunable(nn.Module):
    """The steps that the kernel is matched against, and the algorithm that is traced. See `Receiver`."""

    frame: Frame
    tolerance: float
    compiled: bool | str = True
    acquisition: nn.Module
    initialiser: nn.Module
    layers: nn.ModuleList
    readout: nn.Module

    def solve(self, signal: Tensor, noise: Tensor | None, run: Callable[..., Any] = operator.call) -> Estimate:
        raise NotImplementedError

    def from_state(self, state: State) -> Estimate:
        raise NotImplementedError

    def _beyond_stack(self) -> str | None:
        """What it does besides running the initialiser, the layers and the readout, if anything."""
        return None
