"""Batches side by side on a CPU's cores. PyTorch's own threads gain little on operations as small as these."""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import nn

from unfolded.compiled.path import runs_alone
from unfolded.compiled.watch import has_hooks
from unfolded.receivers import Receiver

Result = TypeVar("Result")

MOST_WORKERS = 8  # they share the GIL, so further cores go to PyTorch's threads


def cores(processes: int = 1) -> int:
    """The cores for one of this many processes: at most PyTorch's threads, which follow OMP_NUM_THREADS."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(torch.get_num_threads(), allowed, (os.cpu_count() or 1) // processes))


def is_ours(part: Any) -> bool:
    """Whether a receiver or simulator has only built-in parts and no hooks, and so is known to be thread-safe."""
    inner = list(part.modules()) if isinstance(part, nn.Module) else [part]
    for own in inner:  # it grows by the parts that are not modules
        inner += [
            held
            for name in ("turbo", "decoder", "channel", "scattered")
            if (held := getattr(own, "__dict__", {}).get(name))
        ]
    hooked = isinstance(part, nn.Module) and (has_hooks(part) or part._forward_hooks or part._forward_pre_hooks)
    return not hooked and all(type(own).__module__.startswith(("unfolded.", "torch.nn.")) for own in inner)


def is_traced(receiver: Any) -> bool:
    """Whether any part of a receiver runs under torch.compile or Triton's interpreter: neither is thread-safe."""
    parts = receiver.modules() if isinstance(receiver, nn.Module) else ()
    return any(isinstance(part, Receiver) and runs_alone(part) for part in parts)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    earlier = torch.get_num_threads()
    if count != earlier:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if count != earlier:
            torch.set_num_threads(earlier)


def in_order(tasks: Iterable[Callable[[], Result]], workers: int) -> Generator[Result, None, None]:
    """The tasks' results in order. At most two tasks a worker are pending, and closing this stops those that run."""
    if workers == 1:
        yield from (task() for task in tasks)
        return
    pending: deque[Future[Result]] = deque()
    with _Pool(workers) as pool:
        for task in tasks:
            pending.append(pool.start(task))
            if len(pending) >= 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


class _Ended(BaseException):
    pass


class _Pool(ThreadPoolExecutor):
    """A pool that interrupts its tasks on exit: a batch may take a minute, and Ctrl-C must not wait for it."""

    def __init__(self, workers: int) -> None:
        super().__init__(workers, "unfolded", torch.set_num_threads, (torch.get_num_threads(),))
        self.busy: set[int] = set()
        self.lock, self.ended = threading.Lock(), False

    def start(self, task: Callable[[], Result]) -> Future[Result]:
        return self.submit(self._run, task)

    def _run(self, task: Callable[[], Result]) -> Result:
        try:
            with self.lock:
                if self.ended:
                    raise _Ended
                self.busy.add(threading.get_ident())
            return task()
        finally:
            with self.lock:
                self.busy.discard(threading.get_ident())

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.ended = True
            for thread in self.busy:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(_Ended))
        self.shutdown(cancel_futures=True)
