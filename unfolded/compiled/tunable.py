"""What the tuned path and a tracer know of a receiver."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.layers import State
from unfolded.link import Frame
from unfolded.quality.estimate import Estimate

Run = Callable[..., Any]
"""`run(stage, *arguments)` gives `stage(*arguments)`, and may compile the stage first."""


class Tunable(nn.Module):
    """The steps that the kernel is matched against, and the algorithm that is traced. See `Receiver`."""

    frame: Frame
    tolerance: float
    compiled: bool | str = True
    acquisition: nn.Module
    initialiser: nn.Module
    layers: nn.ModuleList
    readout: nn.Module

    def solve(self, signal: Tensor, noise: Tensor | None, run: Run = operator.call) -> Estimate:
        raise NotImplementedError

    def from_state(self, state: State) -> Estimate:
        raise NotImplementedError

    def _beyond_stack(self) -> str | None:
        """What it does besides running the initialiser, the layers and the readout, if anything."""
        return None


def rehearse(receiver: Tunable, rx: int, on_grid: bool, dtype: torch.dtype, device: torch.device) -> None:
    """Decode one silent frame. That builds the receiver's tables, whose NumPy code a tracer could not follow."""
    frame = receiver.frame
    shape = (frame.subcarriers, frame.symbols) if on_grid else (frame.length,)
    with torch.no_grad():
        estimate = receiver.solve(torch.zeros(1, rx, *shape, dtype=dtype, device=device), None)
        _ = estimate.llr, estimate.symbols


# torch.compile then calls it once as it traces, and leaves it out of the graph. This is all that
# `torch.compiler.assume_constant_result` does, besides importing the compiler, which takes seconds.
vars(rehearse)["_dynamo_marked_constant"] = True
