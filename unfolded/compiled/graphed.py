"""Any stack of fixed depth as a CUDA graph: one launch in place of thousands, and nothing to build."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded.compiled.check import check, trial_frames
from unfolded.compiled.native import Unavailable, failures_as
from unfolded.compiled.tunable import Tunable
from unfolded.compiled.watch import check_stateless
from unfolded.layers.parameters import scalars_read_together
from unfolded.quality.estimate import Estimate, in_chunks
from unfolded.tensors import map_tensors

_CAPTURING = threading.Lock()  # a process has one capture at a time, and one of each setting that it changes


class _Graph(NamedTuple):
    signal: Tensor
    noise: Tensor | None
    estimate: Estimate  # each replay overwrites it
    replay: Callable[[], None]
    tables: list[Any]  # that it reads, and that must so stay alive

    def __call__(self, signal: Tensor, noise: Tensor | None) -> Estimate:
        """Rows beyond the caller's keep the frames that they had."""
        self.signal[: len(signal)].copy_(signal)
        if self.noise is not None and noise is not None:
            self.noise[: len(noise)].copy_(noise)
        self.replay()
        return map_tensors(lambda values: values[: len(signal)].clone(), self.estimate)


class Graphed:
    """Decodes input shaped like `signal`. A graph serves the batches that fill more than half of it."""

    def __init__(self, receiver: Tunable, signal: Tensor, noise: Tensor | None) -> None:
        self.receiver, self.trial = receiver, trial_frames(receiver.frame, signal, noise is not None)
        check_stateless(receiver, *self.trial)
        self.graphs: dict[int, _Graph] = {}
        self.on_host = [weight for weight in (*receiver.parameters(), *receiver.buffers()) if weight.is_cpu]
        self.captured: list[bytes] = []
        self.turns = Turns(signal.device)

    @torch.inference_mode(False)  # or the graph's inputs could not be written outside of it
    @torch.no_grad()
    def __call__(self, signal: Tensor, noise: Tensor | None) -> Estimate:
        with self.turns:
            # A graph follows weights on its device by their address, but holds those of the host as they were.
            if (values := [weight.numpy(force=True).tobytes() for weight in self.on_host]) != self.captured:
                self.graphs, self.captured = {}, values
            return in_chunks(self._solve, self.receiver.frame, signal, noise)

    def _solve(self, signal: Tensor, noise: Tensor | None) -> Estimate:
        batch = len(signal)
        size = next((size for size in self.graphs if batch <= size < 2 * batch), batch)
        if size not in self.graphs:
            self.graphs = {other: graph for other, graph in self.graphs.items() if not size / 2 < other < size}
            self.graphs[size] = self._checked_graph(size)
        return self.graphs[size](signal, noise)

    def _checked_graph(self, size: int) -> _Graph:
        receiver, (frames, levels) = self.receiver, self.trial
        signal = frames[1:2].expand(size, *frames.shape[1:]).clone(memory_format=torch.contiguous_format)
        noise = None if levels is None else 2 * levels[:1].expand(size)

        def solve() -> Estimate:
            with scalars_read_together(receiver, signal.device):
                return receiver.solve(signal, noise)

        def in_turn(frames: Tensor, levels: Tensor | None) -> Estimate:
            chunks = [slice(first, first + size) for first in range(0, len(frames), size)]
            return Estimate.join([graph(frames[rows], None if levels is None else levels[rows]) for rows in chunks])

        with failures_as("the receiver cannot be captured as a CUDA graph"):
            estimate, replay = capture(solve, signal.device)
            tables = [dict(own) for part in receiver.modules() if isinstance(own := vars(part).get("_tables"), dict)]
            graph = _Graph(signal, noise, estimate, replay, tables)
            check(in_turn, receiver, frames, levels)
        return graph


def capture(work: Callable[[], Estimate], device: torch.device) -> tuple[Estimate, Callable[[], None]]:
    """The tensors that the work fills, and what replays it."""
    with _CAPTURING, torch.cuda.device(device), _without_magma():
        graph, side, own = torch.cuda.CUDAGraph(), torch.cuda.Stream(), torch.cuda.current_stream()
        side.wait_stream(own)
        try:
            with torch.cuda.stream(side):  # it restores the caller's stream even if the capture fails
                work()  # tables, FFT plans and workspaces cannot be made during a capture
                _refusing_to_wait(work)
                with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
                    estimate = work()
        finally:
            own.wait_stream(side)
    return estimate, graph.replay


@contextmanager
def _without_magma() -> Iterator[None]:
    """PyTorch gives large batches of linear systems to MAGMA, which waits on the host."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that this setting and the next function's are prototypes
        earlier = torch.backends.cuda.preferred_linalg_library()
        torch.backends.cuda.preferred_linalg_library("cusolver")
        try:
            yield
        finally:
            torch.backends.cuda.preferred_linalg_library(earlier)


def _refusing_to_wait(work: Callable[[], Estimate]) -> None:
    """Find a step that waits on the host now, as a capture that fails can leave CUDA's generator unusable."""
    mode = torch.cuda.get_sync_debug_mode()
    torch.cuda.set_sync_debug_mode("error")
    try:
        work()
    except RuntimeError as error:
        if "synchronizing" not in str(error):
            raise
        raise Unavailable("a step reads a value on the host, or uploads one") from error
    finally:
        torch.cuda.set_sync_debug_mode(mode)


class Turns:
    """Callers on other threads or streams take turns, as they share the tensors of a graph."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.lock, self.finished = device, threading.Lock(), torch.cuda.Event()

    def __enter__(self) -> None:
        self.lock.acquire()
        torch.cuda.current_stream(self.device).wait_event(self.finished)

    def __exit__(self, *_: object) -> None:
        try:
            self.finished.record(torch.cuda.current_stream(self.device))
        finally:
            self.lock.release()
