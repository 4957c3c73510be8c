"""Tensor helpers that every folder shares."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError

Nested = TypeVar("Nested")

CPU_CHUNK = 2**19  # complex values at once: they fit the last cache, and dwarf the cost of calling an operation
DEVICE_CHUNK = 2**24
REAL_DTYPES = {torch.complex64: torch.float32, torch.complex128: torch.float64}


def constant(build: Callable[..., np.ndarray]) -> Callable[..., Tensor]:
    """Make a method that builds a NumPy table return it on the device and in the precision of `like=`.

    Tables are built in double precision and cached. Unlike buffers they survive `.float().double()` unrounded,
    and `.to(dtype)` cannot drop their imaginary parts.
    """

    @functools.wraps(build)
    def cached(owner: Any, *arguments: Hashable, like: Tensor) -> Tensor:
        tables = owner.__dict__.setdefault("_tables", {})
        key = (build.__name__, arguments, like.device, like.dtype)
        if key not in tables:
            with torch.inference_mode(False):  # a table first used in inference must still serve training
                table = torch.from_numpy(np.array(build(owner, *arguments), order="C"))
                if table.is_complex():
                    table = table.to(like.dtype.to_complex())
                elif table.is_floating_point():
                    table = table.to(like.dtype.to_real())
                tables[key] = table.to(like.device)
        return tables[key]

    return cached


def table_of(attribute: str) -> Callable[..., Tensor]:
    """The `constant` of a NumPy attribute."""

    def build(owner: Any) -> np.ndarray:
        return getattr(owner, attribute)

    build.__name__ = attribute
    return constant(build)


def uploaded(owner: Any, name: str, weights: Tensor, device: torch.device) -> Tensor:
    """Weights on `device`. Those of a module that was left on the CPU are copied only when their values change."""
    if weights.device == device or not weights.is_cpu or torch.compiler.is_compiling():
        return weights.to(device)
    tables, key = owner.__dict__.setdefault("_tables", {}), (name, device, weights.dtype, weights.shape)
    content = weights.numpy(force=True).tobytes()  # a write through `.data` leaves no other trace
    if key not in tables or tables[key][0] != content:
        with torch.inference_mode(False):
            tables[key] = content, weights.detach().to(device)
    copy = tables[key][1]
    return _Copy.apply(weights, copy) if weights.requires_grad and torch.is_grad_enabled() else copy


class _Copy(torch.autograd.Function):
    """Leads the gradient of a copy back to its original on the CPU."""

    @staticmethod
    def forward(_: Any, original: Tensor, copy: Tensor) -> Tensor:
        return copy.clone()

    @staticmethod
    def backward(_: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return gradients[0].cpu(), None


def as_tensor(values: Any) -> Tensor:
    """A single or double precision tensor from a tensor or an array."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc":
            raise UnfoldedError(f"expected a tensor or an array of numbers, not {type(values).__name__}")
        values = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    if values.is_complex() or values.dtype in (torch.float32, torch.float64):
        return values.resolve_conj()
    return values.float()


def as_complex(values: Any) -> Tensor:
    tensor = as_tensor(values)
    return tensor if tensor.is_complex() else tensor.to(torch.promote_types(tensor.dtype, torch.complex64))


def real_dtype(like: Tensor) -> torch.dtype:
    """`like.dtype.to_real()`, which torch.compile cannot trace."""
    return REAL_DTYPES.get(like.dtype, like.dtype)


def map_tensors(function: Callable[..., Tensor], value: Nested, *others: Any) -> Nested:
    """Apply a function to each tensor within nested dataclasses, and to what the others hold in its place."""
    mapped: Any = value
    if isinstance(value, Tensor):
        mapped = function(value, *others)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = []
        for field in dataclasses.fields(value):
            if (part := getattr(value, field.name)) is not None:
                part = map_tensors(function, part, *[getattr(other, field.name, None) for other in others])
            parts.append(part)
        mapped = type(value)(*parts)
    return mapped


def power(values: Tensor) -> Tensor:
    """|x|², without the square root of `abs` and so with a gradient at zero."""
    if values.is_complex():
        squares = _squares(values)
        return squares[..., 0] + squares[..., 1]
    return values.square()


def energy(values: Tensor, *axes: int) -> Tensor:
    """Σ|x|² over these axes. It is several times faster than a sum of `power`, which must pair the parts first."""
    if not values.is_complex():
        return values.square().sum(axes)
    places = [axis % values.ndim for axis in axes]
    if values.ndim - 1 in places:
        return _squares(values).sum([*places, values.ndim])
    sums = _squares(values).sum(places)  # a sum over the pairs alone would be slow
    return sums[..., 0] + sums[..., 1]


def _squares(values: Tensor) -> Tensor:
    """On the interleaved parts, as `real` and `imag` are strided and so do not vectorise."""
    if torch.compiler.is_compiling():  # it cannot trace `is_conj`
        return torch.view_as_real(values.resolve_conj()).square()
    return torch.view_as_real(values.conj() if values.is_conj() else values).square()


def median(values: Tensor, axis: int, keepdim: bool = False) -> Tensor:
    """The lower median of what is not NaN. `Tensor.median(axis)` has no deterministic form on CUDA."""
    middle = ((~values.isnan()).sum(axis, keepdim=True) - 1).clamp_min(0) // 2
    found = values.sort(axis).values.gather(axis, middle)  # NaN sorts last
    return found if keepdim else found.squeeze(axis)


def indices(chosen: Tensor) -> Tensor:
    """Where a vector of bools is true."""
    return chosen.nonzero()[:, 0]


def phasor(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


def tiny(like: Tensor) -> float:
    """A guard for divisions among values of order one, whose inverse squared is still finite."""
    return torch.finfo(like.dtype).eps ** 2


def chunk_frames(values_per_frame: int, device: torch.device) -> int:
    """How many frames to process at once: what fits the cache on a CPU, large batches elsewhere."""
    budget = CPU_CHUNK * min(torch.get_num_threads(), 2) if device.type == "cpu" else DEVICE_CHUNK
    return max(1, budget // values_per_frame)


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each chunk's memory back to the system, only to fault it in again for the next.

    It keeps twice the largest block that it has seen freed, up to 32 MB. The block here is never touched.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
