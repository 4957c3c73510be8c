"""Pilots and prototypes that training may change, and the tables that must follow them."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.tensors import constant, power

Class = TypeVar("Class", bound=type)


class Learnable(nn.Module):
    """A caller's tensor, read anew at every use. Call the module for its values, in double precision on the CPU.

    Args:
        start: the values as they were checked and scaled. They set the shape, whether the values are complex, and
            the energy that is held: that of a vector, or else of each entry of the first axis.
        free: where the values may be other than zero; by default everywhere.
        symmetric: hold them even about the middle of the last axis.
    """

    def __init__(
        self, source: Tensor, start: np.ndarray, free: np.ndarray | None = None, symmetric: bool = False
    ) -> None:
        super().__init__()
        self.source, self.symmetric = source, symmetric
        self._free = np.ones(start.shape, dtype=bool) if free is None else free
        self._complex, self._axes = np.iscomplexobj(start), tuple(range(1, start.ndim)) or (0,)
        self._energy = (np.abs(start) ** 2).sum(self._axes, keepdims=True)

    def forward(self) -> Tensor:
        values = self.source.cpu().reshape(self._free.shape)
        values = values.to(torch.complex128) if self._complex else values.real.double()
        values = values.where(torch.from_numpy(self._free), 0)
        if self.symmetric:
            values = (values + values.flip(-1)) / 2
        energy = power(values).sum(self._axes, keepdim=True).clamp_min(1e-100)
        return values * (torch.from_numpy(np.sqrt(self._energy)) / energy.sqrt())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return cast(Self, super()._apply(keeping_complex(fn), recurse))


def is_learnable(values: object) -> bool:
    return isinstance(values, nn.Parameter) or (isinstance(values, Tensor) and values.requires_grad)


def present(learned: Learnable | None, fixed: np.ndarray) -> Tensor:
    return torch.from_numpy(fixed) if learned is None else learned()


def number(value: Tensor) -> float:
    """A float, or while a gradient must pass, a scalar tensor that computes like one."""
    return cast(float, value) if value.requires_grad else float(value)


def keeping_complex(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """For `Module._apply`, where `.to(torch.float32)` would otherwise drop a parameter's imaginary part."""

    def converted(tensor: Tensor) -> Tensor:
        if not tensor.is_complex() or nn.parameter.is_lazy(tensor):
            return convert(tensor)
        parts = convert(torch.view_as_real(tensor.resolve_conj()))
        return convert(tensor) if parts.is_complex() else torch.view_as_complex(parts)

    return converted


def derived(build: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`constant` for a table that depends on the pilots or the prototype, and is therefore built with torch.

    If its owner is `learnable`, it is built at every call and passes the gradient on.
    """
    fixed = constant(functools.wraps(build)(lambda *arguments: build(*arguments).numpy(force=True)))

    @functools.wraps(build)
    def table(owner: Any, *arguments: Hashable, like: Tensor) -> Tensor:
        if not owner.learnable:
            return fixed(owner, *arguments, like=like)
        values = build(owner, *arguments)
        return values.to(like.device, like.dtype.to_complex() if values.is_complex() else like.dtype.to_real())

    return table


def rebuilt_before(method: str) -> Callable[[Class], Class]:
    """Decorates a class without parameters whose constructor builds tables from its first argument, a frame.

    The constructor runs again before `method` if the frame's values have changed. No gradient passes through it.
    """

    def decorate(cls: Any) -> Any:
        construct, run = cls.__init__, getattr(cls, method)

        @functools.wraps(construct)
        def constructed(self: Any, frame: Any, *arguments: Any, **named: Any) -> None:
            if not getattr(frame, "learnable", False):
                construct(self, frame, *arguments, **named)
                return
            with torch.inference_mode(False), torch.no_grad():
                construct(self, frame, *arguments, **named)
            self._recipe = frame.fingerprint(), frame, arguments, named

        @functools.wraps(run)
        def current(self: Any, *inputs: Any, **options: Any) -> Any:
            if self._recipe is not None:
                fingerprint, frame, arguments, named = self._recipe
                if fingerprint != frame.fingerprint():
                    vars(self).pop("_tables", None)
                    constructed(self, frame, *arguments, **named)
            return run(self, *inputs, **options)

        cls.__init__, cls._recipe = constructed, None
        setattr(cls, method, current)
        return cls

    return decorate
