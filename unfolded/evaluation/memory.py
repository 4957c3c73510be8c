"""How much memory is free, and how much a piece of work takes."""

import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import MethodType
from typing import Any

import torch
from torch import Tensor
from torch._ops import HigherOrderOperator
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded.errors import UnfoldedError
from unfolded.errors import is_out_of_memory as is_out_of_memory
from unfolded.tensors import keep_freed_memory

# For each version of control groups: its folder, and the names of the limit, the use and the cache that can be dropped
CGROUPS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


def free_memory(device: torch.device) -> int:
    """In bytes. On the host it is the least that the machine, a container or a cluster's job, and ulimit leave."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil  # here, so that a GPU can be measured on a machine that lacks it

    rooms = [psutil.virtual_memory().available, *cgroup_rooms()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            rooms.append(limit - process.memory_info().vms)
    return max(0, min(rooms))


def check_memory(needed: float, device: torch.device, fix: str) -> None:
    """Refuse a job that needs more bytes than a GPU has, or the host has free. `fix` is the advice in the message."""
    available = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else free_memory(device)
    if needed > available:
        raise UnfoldedError(f"this needs about {needed / 1e9:.3g} GB and the device has {available / 1e9:.3g}: {fix}")


def cgroup_rooms(listing: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")) -> Iterator[int]:
    """What is left under each limit of this process's control group, and of those above it."""
    for line in listing.read_text().splitlines() if listing.exists() else []:
        _, controllers, path = line.split(":", 2)
        for version in CGROUPS.keys() & controllers.split(","):
            root, limit, used, cache = CGROUPS[version]
            for group in (Path(path), *Path(path).parents):
                folder = mount / root / group.relative_to("/")
                with suppress(OSError, ValueError):  # a group that is not mounted here, or whose limit is "max"
                    room = int((folder / limit).read_text()) - int((folder / used).read_text())
                    if room < 2**60:
                        counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                        yield room + int(counts.get(cache, 0))


def peak_bytes(work: Callable[[], object], warm: bool = False) -> int:
    """The peak bytes of the tensors that `work` allocates, less those that it leaves behind, such as cached tables.

    `warm` work has built its tables already, so what it leaves behind counts.
    On CUDA the peak includes the workspace of `torch.linalg`, which for many eigenproblems dwarfs the matrices.
    """
    keep_freed_memory()  # its one large block is no part of the work
    with Counter() as counter:
        work()
    return counter.peak if warm else max(counter.peak - counter.held, 1)


def allocated_so_far(device: torch.device) -> int:
    """All bytes that CUDA's allocator has ever handed out. Reading its peak would mean resetting the caller's."""
    return torch.cuda.memory_stats(device).get("allocated_bytes.all.allocated", 0) if device.type == "cuda" else 0


@contextmanager
def conjugates_honoured() -> Iterator[None]:
    """Within a dispatch mode PyTorch ignores the lazy conjugates that an operation makes, so `pinv` comes out wrong."""
    guard, keys = torch._C._SetExcludeDispatchKeyGuard, torch._C.DispatchKey
    with guard(keys.Conjugate, False), guard(keys.Negative, False):
        yield


class Operators(TorchDispatchMode):
    """Passes each of PyTorch's elementary operators through `run`."""

    supports_higher_order_operators = True

    def __init__(self) -> None:
        super().__init__()
        if "torch._dynamo" in sys.modules:  # `flex_attention` always compiles, and must not trace the counter
            vars(self)["__torch_dispatch__"] = MethodType(torch.compiler.disable(Operators.__torch_dispatch__), self)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the compiler is imported, which takes seconds

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if isinstance(operation, HigherOrderOperator):
            return self.run_whole(operation, args, kwargs or {})
        with conjugates_honoured():
            if _is_composite(operation):
                with self:  # in inference mode, autograd is not there to take such an operator apart
                    return operation._op_dk(COMPOSITE, *args, **(kwargs or {}))
            return self.run(operation, args, kwargs or {})

    def run(self, operation: Any, args: Any, kwargs: Any) -> Any:
        raise NotImplementedError

    def run_whole(self, operation: Any, args: Any, kwargs: Any) -> Any:
        """An operator that takes functions, such as `torch.cond`, shows nothing of its inside."""
        return operation(*args, **kwargs)


@cache
def _is_composite(operation: Any) -> bool:
    name = operation.name()
    return torch._C._dispatch_has_kernel(name) and torch._C._dispatch_has_kernel_for_dispatch_key(name, COMPOSITE)


class Counter(Operators):
    """The bytes of the tensors that operators have made: those still `held`, and their `peak`."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = self.held = 0

    def run(self, operation: Any, args: Any, kwargs: Any) -> Any:
        solver = "linalg" in operation.__name__ and isinstance(args[0], Tensor)
        held, before = self.held, allocated_so_far(args[0].device) if solver else 0
        result = operation(*args, **kwargs)
        if solver:
            self.peak = max(self.peak, held + allocated_so_far(args[0].device) - before)
        for value, kind in zip(result if isinstance(result, tuple) else [result], operation._schema.returns):  # noqa: B905
            if isinstance(value, Tensor) and kind.alias_info is None and value.layout == torch.strided:
                self._hold(value.untyped_storage())
        return result

    def _hold(self, storage: torch.UntypedStorage) -> None:
        if not hasattr(storage, "counted"):
            storage.counted = weakref.finalize(storage, self._release, storage.nbytes())  # type: ignore[attr-defined]
            self.held += storage.nbytes()
            self.peak = max(self.peak, self.held)

    def _release(self, size: int) -> None:
        self.held -= size
