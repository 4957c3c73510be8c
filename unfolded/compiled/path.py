"""Choosing how a receiver with `compiled=True` runs."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.compiled import native
from unfolded.compiled.fused import Fused, is_classical
from unfolded.compiled.traced import Traced
from unfolded.compiled.tunable import Tunable
from unfolded.compiled.watch import Watch, has_hooks
from unfolded.errors import UnfoldedWarning
from unfolded.layers import Remodulation
from unfolded.quality.estimate import Estimate, Solver

# The work, in points of the grid times layers, from which on a build is worth its time. That of the kernel takes a
# second, once for a machine. That of torch.compile takes a minute or more, and then saves about half the time.
KERNEL_WORK = 3e7
TORCH_COMPILE_WORK = {"cpu": 1e10, "cuda": 2e11}
LAYERS_UNTIL_CONVERGED = 6

_reasons_given: set[str] = set()


class TunedPath:
    """What has been compiled for one receiver. A copy or a pickle starts empty, and finds the builds on disk."""

    def __init__(self) -> None:
        self.watch: Watch | None = None
        self.solvers: dict[Any, Solver | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return TunedPath, ()

    def __call__(self, receiver: Tunable, signal: Tensor, noise: Tensor | None) -> Estimate | None:
        """What `receiver.solve` would give, or None if the modules must run."""
        if torch.compiler.is_compiling():  # the caller's own torch.compile must see the modules
            return None
        if self.watch is None or self.watch.changed():
            self.watch, self.solvers = Watch(receiver), {}
        inputs = [signal, *([] if noise is None else [noise]), *self.watch.tensors()]
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            return None
        key = (signal.shape[1:], signal.dtype, signal.device, noise is None)
        try:
            if key not in self.solvers:
                self.solvers[key] = _build(receiver, signal, noise)
                self.watch = Watch(receiver)
            solver = self.solvers[key]
            return None if solver is None else solver(signal, noise)
        except native.Unavailable as reason:
            self.solvers[key] = None
            _say_once(str(reason))
            return None


def repays_compiling(receiver: Tunable, frames: int, rx: int, device: torch.device) -> bool:
    """Whether this many frames are worth a build. What is cached plays no part, so a rerun takes the same path."""
    layers = min(len(receiver.layers), LAYERS_UNTIL_CONVERGED) if receiver.tolerance else len(receiver.layers)
    work = frames * rx * receiver.frame.subcarriers * receiver.frame.symbols * (layers + 1)
    if device.type == "cpu" and is_classical(receiver):
        return work >= KERNEL_WORK
    # The offset search and the exact model are mostly FFTs, which stay the library calls that they were.
    if not isinstance(receiver.acquisition, nn.Identity) or any(
        isinstance(m, Remodulation) for m in receiver.modules()
    ):
        return False
    return work >= TORCH_COMPILE_WORK.get(device.type, math.inf)


def _build(receiver: Tunable, signal: Tensor, noise: Tensor | None) -> Solver | None:
    if signal.is_meta or has_hooks(receiver) or receiver.frame.has_unknown or receiver.frame.learnable:
        return None
    if signal.device.type == "cpu" and is_classical(receiver):
        return Fused(receiver, signal)
    return Traced(receiver, signal, noise)


def _say_once(reason: str) -> None:
    if reason not in _reasons_given:
        _reasons_given.add(reason)
        warnings.warn(f"{reason}, so the receiver runs eagerly: the same results, but slower", UnfoldedWarning, 1)
