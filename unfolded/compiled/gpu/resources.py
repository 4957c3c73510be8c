"""Building the kernels for a GPU that need not be there, to see what they take of it."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget

from unfolded.compiled.gpu.launch import TritonALS
from unfolded.compiled.tunable import Tunable


class Usage(NamedTuple):
    registers: int  # of a thread
    spilled: int  # bytes of its stack and local memory
    shared: int  # bytes, of a program
    ptx: str


def resources(receiver: Tunable, rx: int, capability: int, noise_given: bool = False) -> dict[str, Usage]:
    """Of each kernel, built for sm_`capability` from the very arguments of its launch."""
    frame = receiver.frame
    grid = torch.empty(1, rx, frame.subcarriers, frame.symbols, dtype=torch.complex64, device="cpu")
    launches, _ = TritonALS(receiver, grid).plan(grid, grid.real.new_ones(1) if noise_given else None)
    with _pretending(capability):
        return {name: _usage(launch(warmup=True)) for name, launch in launches}


@contextmanager
def _pretending(capability: int) -> Iterator[None]:
    """Triton keeps its builds by device, so each target gets a device's number of its own."""
    driver, earlier = triton.runtime.driver, triton.runtime.driver._active
    target = GPUTarget("cuda", capability, 32)
    device = {"get_current_device": lambda: -capability, "get_current_stream": lambda _: 0}
    driver.set_active(SimpleNamespace(get_current_target=lambda: target, **device))
    try:
        yield
    finally:
        driver.set_active(earlier)


def _usage(built: Any) -> Usage:
    with tempfile.TemporaryDirectory() as folder:
        (binary := Path(folder, "kernel.cubin")).write_bytes(built.asm["cubin"])
        listing = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
    counts = {name: int(count) for name, count in re.findall(r"(REG|STACK|LOCAL):(\d+)", listing)}
    return Usage(counts["REG"], counts["STACK"] + counts["LOCAL"], built.metadata.shared, built.asm["ptx"])
