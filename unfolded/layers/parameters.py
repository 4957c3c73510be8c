"""Numbers that are fixed in a classical receiver and trained in an unfolded one."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.errors import check_number
from unfolded.tensors import constant, uploaded

FAR = 40.0  # the logit of a value on its bound: exact in double precision, and finite, so that it can be saved
_read: ContextVar[dict[nn.Module, Tensor]] = ContextVar("scalars")


class Bounded(nn.Module):
    """A value that training cannot push out of [low, high]. Call the module to read it.

    A positive range is covered geometrically, as suits a gain. A fixed value reads as a float and has no parameter.
    """

    def __init__(
        self, name: str, value: float, low: float, high: float, learnable: bool, shape: tuple[int, ...] = ()
    ) -> None:
        super().__init__()
        check_number(name, value, low, high)
        self.value, self.low, self.high, self._shape = float(value), low, high, shape
        fraction = math.log(value / low) / math.log(high / low) if low > 0 else (value - low) / (high - low)
        self.logit = nn.Parameter(torch.full(shape, fraction).logit().clamp(-FAR, FAR)) if learnable else None

    def forward(self) -> Tensor | float:
        if self.logit is None:
            return self.value
        if not torch.compiler.is_compiling() and self in (read := _read.get({})):
            return read[self]
        fraction = self.logit.sigmoid()
        if self.low > 0:
            return self.low * (self.high / self.low) ** fraction
        return self.low + (self.high - self.low) * fraction

    def extra_repr(self) -> str:
        if self.logit is None or self.logit.is_meta:
            return f"{self.value:g}"
        return f"{torch.as_tensor(self()).detach().double().round(decimals=3).tolist()}, learnable"


@contextmanager
def scalars_read_together(module: nn.Module, device: torch.device | None = None) -> Iterator[None]:
    """Work out all of a module's learned scalars in a few operations, in place of three for each at every use.

    They are then on `device`, wherever the module is.
    """
    logits = {part: part.logit for part in module.modules() if type(part) is Bounded and part.logit is not None}
    scalars = {part: logit for part, logit in logits.items() if not logit.ndim}
    read = dict(_read.get({}))
    if len({(logit.device, logit.dtype) for logit in scalars.values()}) == 1:
        stacked = torch.stack(list(scalars.values()))
        fractions = uploaded(module, "logits", stacked, device or stacked.device).sigmoid()
        factor, base, slope, shift = _ranges(module, tuple((part.low, part.high) for part in scalars), like=fractions)
        read |= zip(scalars, torch.addcmul(shift, slope, fractions) + factor * base**fractions, strict=True)
    token = _read.set(read)
    try:
        yield
    finally:
        _read.reset(token)


@constant
def _ranges(_: nn.Module, ranges: tuple[tuple[float, float], ...]) -> np.ndarray:
    return np.array([(low, high / low, 0, 0) if low > 0 else (0, 1, high - low, low) for low, high in ranges], float).T


def step_size(value: float, learnable: bool) -> Bounded:
    return Bounded("step", value, 0.25, 4, learnable)


def correction(learnable: bool, value: float = 1.0) -> Bounded:
    """A factor on a variance that a model gives only roughly."""
    return Bounded("a variance factor", value, 1 / 32, 32, learnable)


def acceleration(learnable: bool) -> Bounded:
    """How far a channel update goes from EM (0) towards Fisher scoring (1); see `normal_equations`."""
    return Bounded("acceleration", 0.8, 0, 0.9, learnable)


def blend(old: Tensor, new: Tensor, weight: Tensor | float) -> Tensor:
    """old + weight·(new − old), which costs nothing at the classical weight of one."""
    if isinstance(weight, float) and weight == 1:
        return new
    if old.dtype == new.dtype and not new.is_complex():  # one pass in place of three
        return torch.lerp(old, new, weight.to(new.dtype) if isinstance(weight, Tensor) else weight)
    return old + weight * (new - old)
