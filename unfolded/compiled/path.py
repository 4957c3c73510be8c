"""Choosing how a receiver with `compiled` runs."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.compiled.check import check, trial_frames
from unfolded.compiled.fused import Fused, is_classical
from unfolded.compiled.gpu.launch import TritonALS, has_triton, kernel_options, require_triton
from unfolded.compiled.graphed import Graphed
from unfolded.compiled.native import Unavailable, failures_as
from unfolded.compiled.traced import Traced
from unfolded.compiled.tunable import Tunable
from unfolded.compiled.watch import Watch, has_hooks
from unfolded.errors import UnfoldedError, UnfoldedWarning, spelt
from unfolded.layers import Factorisation, Remodulation
from unfolded.layers.network import PilotFit
from unfolded.quality.estimate import Estimate, Solver

TRITON, UNNAMED = "triton", "this receiver"
# The work, in points of the grid times layers, from which on a build is worth its time. Those of the kernels take
# seconds, and are kept on disk. That of torch.compile takes a minute or more, and then saves about half the time.
KERNEL_WORK, TRITON_WORK, TORCH_COMPILE_WORK = 3e7, 1e6, 1e10
LAYERS_UNTIL_CONVERGED = 6
MOST_SOLVERS = 8  # shapes that a receiver keeps, as a graph holds its memory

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
            _refuse_if_triton(receiver, "it is being traced")
            return None
        if self.watch is None or self.watch.changed():
            self.watch, self.solvers = Watch(receiver), {}
        inputs = [signal, *([] if noise is None else [noise]), *self.watch.tensors()]
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            _refuse_if_triton(receiver, "a gradient is needed", "call it under torch.no_grad()")
            return None
        key = (signal.shape[1:], signal.dtype, signal.device, noise is None)
        if _is_capturing(signal) and not isinstance(self.solvers.get(key), TritonALS):  # the caller's own graph
            _refuse_if_triton(receiver, "its first call is being captured", "call it once before")
            return None
        try:
            if key not in self.solvers:
                try:
                    self.solvers = dict(list(self.solvers.items())[1 - MOST_SOLVERS :])
                    self.solvers[key] = _build(receiver, signal, noise)
                finally:
                    self.watch = Watch(receiver)  # the steps have filled their tables
            solver = self.solvers[key]
            return None if solver is None else solver(signal, noise)
        except Unavailable as reason:
            _refuse_if_triton(receiver, reason)
            self.solvers[key] = None
            _say_once(str(reason))
            return None


def check_compiled(receiver: Tunable, name: str = UNNAMED) -> None:
    """Refuse an unknown value of `compiled`, and "triton" for a receiver that the kernel cannot stand in for."""
    receiver.compiled = spelt(receiver.compiled, [TRITON])
    if receiver.compiled not in (True, False, TRITON):
        raise UnfoldedError(f"compiled must be true or false, or triton, not {receiver.compiled!r}")
    if receiver.compiled == TRITON:
        try:
            kernel_options(receiver)
        except Unavailable as reason:
            _refuse_if_triton(receiver, reason, name=name)


def repays_compiling(receiver: Tunable, frames: int, rx: int, device: torch.device) -> bool:
    """Whether this many frames are worth a build. What is cached plays no part, so a rerun takes the same path."""
    layers = min(len(receiver.layers), LAYERS_UNTIL_CONVERGED) if receiver.tolerance else len(receiver.layers)
    work = frames * rx * receiver.frame.subcarriers * receiver.frame.symbols * (layers + 1)
    route = _route(receiver, device, torch.complex64)
    if route is Traced:  # the offset search and the exact model are mostly FFTs, which stay library calls
        plain = isinstance(receiver.acquisition, nn.Identity) and not _has(receiver, Remodulation)
        return plain and device.type == "cpu" and work >= TORCH_COMPILE_WORK
    if route is TritonALS:
        return work >= TRITON_WORK and has_triton()
    return route is Fused and work >= KERNEL_WORK


def runs_alone(receiver: Tunable) -> bool:
    """Whether no other thread may run beside it on a CPU: torch.compile and Triton's interpreter patch the process."""
    return bool(receiver.compiled) and _route(receiver, torch.device("cpu"), torch.complex64) in (Traced, TritonALS)


def _route(receiver: Tunable, device: torch.device, dtype: torch.dtype) -> type | None:
    """The class of the solver, or None where nothing would gain on the modules."""
    if receiver.compiled == TRITON:
        return TritonALS
    if receiver._beyond_stack() or receiver.frame.learnable or has_hooks(receiver):
        return None
    if _is_gpu(device):
        try:
            kernel_options(receiver, dtype)
        except Unavailable:
            waits = (receiver.tolerance and len(receiver.layers)) or _has(receiver, Factorisation)  # for `eigh`
            return None if waits else Graphed
        return TritonALS
    if device.type == "cpu" and is_classical(receiver):
        return Fused
    return None if device.type == "meta" or receiver.frame.has_unknown or _has(receiver, PilotFit) else Traced


def _build(receiver: Tunable, signal: Tensor, noise: Tensor | None) -> Solver | None:
    route = _route(receiver, signal.device, signal.dtype)
    if route is None:
        return None
    if route is Fused:
        return Fused(receiver, signal)
    if route is not TritonALS:
        return route(receiver, signal, noise)
    with torch.inference_mode(False), torch.no_grad(), failures_as("the Triton kernel cannot run"):
        require_triton(signal)
        solver = TritonALS(receiver, signal)
        check(solver, receiver, *trial_frames(receiver.frame, signal, noise is not None))
    return solver


def _has(receiver: Tunable, step: type) -> bool:
    return any(isinstance(part, step) for part in receiver.modules())


def _is_gpu(device: torch.device) -> bool:
    return device.type == "cuda"


def _is_capturing(signal: Tensor) -> bool:
    return signal.is_cuda and torch.cuda.is_current_stream_capturing()


def _refuse_if_triton(
    receiver: Tunable,
    reason: Unavailable | str,
    fix: str = "use compiled=true, which takes what suits the receiver",
    name: str = UNNAMED,
) -> None:
    """With any other value of `compiled`, the modules may run in place of the tuned path."""
    if receiver.compiled == TRITON:
        cause = reason if isinstance(reason, Unavailable) else None
        raise UnfoldedError(f"compiled=triton cannot run {name}, as {reason}; {fix}") from cause


def _say_once(reason: str) -> None:
    if reason not in _reasons_given:
        _reasons_given.add(reason)
        warnings.warn(f"{reason}, so the receiver runs eagerly: the same results, but slower", UnfoldedWarning, 1)
