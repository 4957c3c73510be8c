"""The memory that an export takes, counted before it starts."""

import warnings
from contextlib import suppress
from typing import Any

import torch

from unfolded.errors import UnfoldedError
from unfolded.evaluation.memory import Counter, free_memory
from unfolded.exporting.program import ToLLRs
from unfolded.receivers import Receiver
from unfolded.tensors import keep_freed_memory

COPIES = 3  # of one frame's tensors: the example has two frames, and the files hold the tables
NODE_BYTES = {"samples": 60e3, "grid": 300e3}  # of the traced graphs for each operation, as measured
FIX = "lower rx, frame.symbols, waveform.subcarriers or receiver.iterations"


def export_bytes(receiver: Receiver, shape: tuple[int, ...], precision: torch.dtype, domain: str) -> float:
    """Counted on one frame without data, since the network's memory grows with rx². Refuses more than is free."""
    keep_freed_memory()
    empty, rehearsal = ToLLRs(receiver).to("meta"), _Rehearsal(NODE_BYTES[domain])
    # A user's step may need data, and then only its start is counted. Any other fault is met again in the export.
    with suppress(Exception), warnings.catch_warnings(action="ignore"), rehearsal:
        empty(torch.zeros(1, *shape, dtype=precision, device="meta"))
    if rehearsal.needed > rehearsal.room:
        raise UnfoldedError(f"this export needs more than the {rehearsal.room / 1e9:.3g} GB of free memory: {FIX}")
    return rehearsal.needed


class _Rehearsal(Counter):
    """Stops at the first operation that does not fit, as thousands of antennas make millions of operations."""

    def __init__(self, node_bytes: float) -> None:
        super().__init__()
        self.node_bytes, self.room = node_bytes, free_memory(torch.device("cpu"))
        self.operations, self.needed = 0, 0.0

    def run(self, operation: Any, args: Any, kwargs: Any) -> Any:
        result = super().run(operation, args, kwargs)
        self.operations += 1
        self.needed = COPIES * self.peak + self.node_bytes * self.operations
        if self.needed > self.room:
            raise MemoryError
        return result
