"""Filling a receiver's tables before it is traced, as a tracer cannot follow the NumPy that builds them."""

import torch

from unfolded.compiled import Tunable


def rehearse(receiver: Tunable, rx: int, on_grid: bool, dtype: torch.dtype, device: torch.device) -> None:
    """Decode one silent frame. The tables, which are built on first use, are then plain tensors to the tracer."""
    frame = receiver.frame
    shape = (frame.subcarriers, frame.symbols) if on_grid else (frame.length,)
    with torch.no_grad():
        estimate = receiver.solve(torch.zeros(1, rx, *shape, dtype=dtype, device=device), None)
        _ = estimate.llr, estimate.symbols


# torch.compile then calls it once as it traces, and leaves it out of the graph. This is all that
# `torch.compiler.assume_constant_result` does, besides importing the compiler, which takes seconds.
vars(rehearse)["_dynamo_marked_constant"] = True
