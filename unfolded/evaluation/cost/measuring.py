"""The cost of any call, and of receivers on a link's frames."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from unfolded.errors import UnfoldedError, UnfoldedWarning, check_count, check_number, check_switch
from unfolded.evaluation.batches import overridden
from unfolded.evaluation.benchmark.timing import FULL, Bench
from unfolded.evaluation.cost.counting import Count, unfused
from unfolded.evaluation.cost.flops import reals
from unfolded.evaluation.memory import peak_bytes
from unfolded.evaluation.monte_carlo import checked_receivers
from unfolded.evaluation.workers import torch_threads
from unfolded.link import Simulator
from unfolded.quality.diagnose import FirstCall
from unfolded.receivers import Bound
from unfolded.receivers.custom import modes_kept

Call = Callable[[], object]


@dataclass(frozen=True)
class Cost:
    """Of one call, which for `receiver_costs` is one frame. A complex number counts as two real ones."""

    weights: int  # in parameters, frozen or not; a shared one counts once
    buffers: int  # stored with the weights but not trained by gradients, such as a fitted prior
    flops: int
    operations: int  # calls of PyTorch's operators, other than views and allocations
    peak_bytes: int  # of the tensors that the call makes; not its input, weights or tables
    by_operator: dict[str, int]  # the FLOPs, largest first
    uncounted: tuple[str, ...]  # work that `flops` lacks, which is then a lower bound
    latency_ms: float | None = None  # on one thread, or on the GPU
    batch_ms_per_frame: float | None = None


def measure_cost(work: Callable[..., object], *inputs: Any, latency: bool = True) -> Cost:
    """The cost of `work(*inputs)`, for any module or function, in evaluation mode and without gradients.

    It is called several times. The first call is not counted, as it may build tables. If the result has an `llr`,
    reading that is included. Work that cannot be counted is named in a warning.

    >>> cost = measure_cost(nn.Linear(8, 4), torch.ones(10, 8), latency=False)
    >>> cost.weights, cost.flops, cost.operations
    (36, 640, 1)
    """
    if not callable(work):
        raise UnfoldedError(f"measure_cost takes a module or a function and then its inputs, not {type(work).__name__}")
    check_switch("latency", latency)
    name, leaves = getattr(work, "__name__", type(work).__name__), tree_leaves(inputs)
    with _prepared(work) as modules:
        call = partial(_complete, work, *inputs)
        arrays = {"NumPy on its inputs" for value in leaves if isinstance(value, np.ndarray)}
        cost, _ = _counted(name, modules, [call], arrays)
        if not latency:
            return cost
        tensors = [*leaves, *(tensor for module in modules for tensor in module.parameters())]
        devices = [value.device for value in tensors if isinstance(value, Tensor) and not value.is_cpu]
        (milliseconds,) = _timed([call], next(iter(devices), torch.device("cpu")))
    return replace(cost, latency_ms=milliseconds)


def receiver_costs(
    simulator: Simulator,
    receivers: Mapping[str, nn.Module],
    snr_db: float = 10,
    frames: int = 16,
    seed: int = 0,
    *,
    batch: int = 64,
    latency: bool = True,
) -> dict[str, Cost]:
    """What each receiver spends on one frame, from its samples to its LLRs.

    The first `frames` test frames of `evaluate` are decoded one at a time, since the depth of many receivers depends
    on the frame. FLOPs, operations and latency are their mean, and the memory is their greatest.

    Args:
        batch: the frames in a call for `batch_ms_per_frame`.
    """
    check_sizes(frames, seed, batch)
    check_number("snr_db", snr_db, -300, 300)
    check_switch("latency", latency)
    receivers, costs = checked_receivers(receivers, simulator), {}
    with torch.no_grad():
        sent = [simulator(1, snr_db, seed, start=index) for index in range(frames)]
        sent += [simulator(batch, snr_db, seed)] if latency else []
    for name, receiver in receivers.items():
        simulator.check_receiver(receiver)
        calls = [partial(_complete, receiver, one if isinstance(receiver, Bound) else one.samples) for one in sent]
        with _prepared(receiver) as modules:
            costs[name], singles = _counted(name, modules, calls[:frames])
            if latency:
                alone, together = _timed([partial(_each, singles), calls[-1]], simulator.anchor.device)
                costs[name] = replace(costs[name], latency_ms=alone / len(singles), batch_ms_per_frame=together / batch)
    return costs


def check_sizes(frames: int, seed: int, batch: int) -> None:
    check_count("frames", frames)
    check_count("seed", seed, 0)
    check_count("batch", batch)


def _complete(work: Callable[..., object], *inputs: Any) -> None:
    """An `Estimate` works out its LLRs only when they are read."""
    for result in tree_leaves(work(*inputs)):
        getattr(result, "llr", None)


def _each(calls: Iterable[Call]) -> None:
    for call in calls:
        call()


@contextmanager
def _prepared(work: Any) -> Iterator[list[nn.Module]]:
    """Gives the module that `work` is or belongs to, if any. It is in evaluation mode, and does not diagnose itself."""
    while isinstance(work, partial):
        work = work.func
    modules = [owner for owner in [getattr(work, "__self__", work)] if isinstance(owner, nn.Module)]
    with ExitStack() as stack, torch.no_grad(), torch_threads(1):
        for module in modules:
            stack.enter_context(modes_kept(module))
            stack.enter_context(overridden(module.eval(), _first_call=FirstCall(due=False)))
        yield modules


@contextmanager
def _eagerly(modules: list[nn.Module]) -> Iterator[set[nn.Module]]:
    """A compiled kernel hides its arithmetic. Gives the parts of these modules, and of all that are called."""
    parts: set[nn.Module] = set()

    def meet(module: nn.Module, *_: Any) -> None:
        if module not in parts:
            parts.update(module.modules())
            stack.enter_context(overridden(module, compiled=False))

    with ExitStack() as stack, nn.modules.module.register_module_forward_pre_hook(meet), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*global hooks")  # torch.compile's remark on this one
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        for module in modules:
            meet(module)
        yield parts


def _counted(
    name: str, modules: list[nn.Module], calls: Sequence[Call], uncounted: Iterable[str] = ()
) -> tuple[Cost, Sequence[Call]]:
    """The mean cost, and the calls that it is of: only the first, if nothing in it depends on the values."""
    count, peak = Count(), 0
    with _eagerly(modules) as parts, unfused():
        for call in calls:
            call()  # any frame may be the first to take a branch, and to build its tables
            peak = max(peak, peak_bytes(call, warm=True))
            count.add(call)
            if not count.varies:
                calls = calls[:1]
                break
    missing = tuple(sorted({*count.uncounted, *uncounted}))
    if missing:
        message = f"the FLOPs of {name} are a lower bound, as they lack the work of {', '.join(missing)}"
        warnings.warn(message, UnfoldedWarning, stacklevel=3)
    weights = count.parameters.union(*(part.parameters(recurse=False) for part in parts))
    buffers = {
        buffer
        for part in parts
        for key, buffer in part.named_buffers(recurse=False)
        if key not in part._non_persistent_buffers_set and (buffer.is_floating_point() or buffer.is_complex())
    }
    cost = Cost(
        weights=sum(map(reals, weights)),
        buffers=sum(map(reals, buffers)),
        flops=round(count.flops.total() / len(calls)),
        operations=round(count.operations / len(calls)),
        peak_bytes=peak,
        by_operator={operator: round(total / len(calls)) for operator, total in count.flops.most_common()},
        uncounted=missing,
    )
    return cost, calls


def _timed(calls: Sequence[Call], device: torch.device) -> list[float]:
    """The median milliseconds of each, after a call in which it may compile."""
    return [1e3 * seconds for seconds in Bench(device, FULL).race(dict(enumerate(calls))).values()]
