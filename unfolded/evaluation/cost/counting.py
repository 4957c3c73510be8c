"""Watching a call: its operators, the weights that it reads, and the work that leaves PyTorch."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from unfolded.evaluation.cost.flops import flops, is_idle, name_of
from unfolded.evaluation.memory import Operators

# The ways out of PyTorch, and what takes them
EXITS = {"numpy": "NumPy", "__array__": "NumPy", "tolist": "Python", "__dlpack__": "DLPack", "data_ptr": "a kernel"}


class Count(Operators):
    """Adds up the calls that go through `add`.

    Attributes:
        flops: by operator.
        operations: the calls of operators, other than views and allocations.
        uncounted: the names of operators without a rule, and of the places where values left PyTorch.
        parameters: all that an operator read.
        varies: whether values reached the host or set a shape, so that other input may cost more or less.
    """

    def __init__(self) -> None:
        super().__init__()
        self.flops: Counter[str] = Counter()
        self.operations = 0
        self.uncounted: set[str] = set()
        self.parameters: set[Tensor] = set()
        self.varies = False

    def add(self, work: Callable[[], object]) -> None:
        with sdpa_kernel(SDPBackend.MATH), _Exits(self.uncounted), self:
            work()
        self.varies |= bool(self.uncounted)

    def run(self, operation: Any, args: Any, kwargs: Any) -> Any:
        for given in args:
            values = given if isinstance(given, list | tuple) else [given]
            self.parameters.update(value for value in values if type(value) is nn.Parameter)
        self.varies = self.varies or _reads_values(operation, args)
        result = operation(*args, **kwargs)
        if not is_idle(operation):
            rest = operation._schema.arguments[len(args) :]
            arguments = [*args, *(kwargs.get(one.name, one.default_value) for one in rest if not one.is_out)]
            self.operations += 1
            if (count := flops(operation, arguments, result)) is None:
                self.uncounted.add(f"the operator {operation.overloadpacket}")
            elif count:
                self.flops[name_of(operation)] += count  # type: ignore[assignment]
        return result

    def run_whole(self, operation: Any, args: Any, kwargs: Any) -> Any:
        self.operations += 1
        self.uncounted.add(f"the operator {operation.name()}")
        return operation(*args, **kwargs)


def _reads_values(operation: Any, args: Any) -> bool:
    if name_of(operation) in ("index", "index_put"):
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return not {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}.isdisjoint(operation.tags)


class _Exits(TorchFunctionMode):
    def __init__(self, found: set[str]) -> None:
        super().__init__()
        self.found = found

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (way := EXITS.get(getattr(function, "__name__", ""))) is not None:
            caller: Any = sys._getframe(1)
            while caller.f_back and caller.f_globals.get("__name__", "").startswith(("torch.", "numpy.", "scipy.")):
                caller = caller.f_back
            self.found.add(f"{way} in {Path(caller.f_code.co_filename).name}")
        return function(*args, **(kwargs or {}))


@contextmanager
def unfused() -> Iterator[None]:
    """Transformer and recurrent layers as their plain operators: a fused one hides its arithmetic and its memory."""
    backends: Any = torch.backends
    earlier = backends.mha.get_fastpath_enabled(), backends.mkldnn.enabled, backends.cudnn.enabled

    def switch(fast_path: bool, mkldnn: bool, cudnn: bool) -> None:
        backends.mha.set_fastpath_enabled(fast_path)
        backends.mkldnn.enabled, backends.cudnn.enabled = mkldnn, cudnn

    try:
        switch(False, False, False)
        yield
    finally:
        switch(*earlier)
