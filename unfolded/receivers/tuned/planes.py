"""Running a traced graph on real and imaginary planes, since Inductor generates no code for complex tensors.

An operation with no rule here, such as an FFT, is given complex tensors and stays a library call.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten


class Planes:
    """A complex tensor. With `stacked`, what `view_as_real` makes of it: the planes on a last axis of two."""

    def __init__(self, real: Tensor, imag: Tensor, stacked: bool = False) -> None:
        self.real, self.imag, self.stacked = real, imag, stacked


def split(value: Any) -> Any:
    if isinstance(value, Tensor) and value.is_complex():
        real, imag = torch.view_as_real(value.resolve_conj()).unbind(-1)
        return Planes(real, imag)
    return value


def join(value: Any) -> Any:
    if not isinstance(value, Planes):
        return value
    pair = torch.stack([value.real, value.imag], dim=-1)
    return pair if value.stacked else torch.view_as_complex(pair)


def _planes(value: Any) -> Any:
    """Anything with `real` and `imag`."""
    return Planes(value, torch.zeros_like(value)) if isinstance(value, Tensor) else value


def _multiply(left: Any, right: Any) -> Planes:
    if not isinstance(left, Planes | complex):
        left, right = right, left
    if not isinstance(right, Planes | complex):
        return Planes(left.real * right, left.imag * right)
    return Planes(left.real * right.real - left.imag * right.imag, left.real * right.imag + left.imag * right.real)


def _divide(left: Any, right: Any) -> Any:
    # A complex divisor is left to the library, which guards against overflow.
    return NotImplemented if isinstance(right, Planes | complex) else Planes(left.real / right, left.imag / right)


def _add(left: Any, right: Any, alpha: Any = 1) -> Planes:
    left, right = _planes(left), _planes(right)
    right = right if alpha == 1 else _multiply(right, alpha)
    return Planes(left.real + right.real, left.imag + right.imag)


def _convert(value: Any, dtype: torch.dtype | None = None, **_: Any) -> Any:
    if dtype is None or not dtype.is_complex:
        return NotImplemented
    return Planes(_planes(value).real.to(dtype.to_real()), _planes(value).imag.to(dtype.to_real()))


RULES: dict[Any, Callable[..., Any]] = {
    aten.mul: _multiply,
    aten.div: _divide,
    aten.add: _add,
    aten.sub: lambda left, right, alpha=1: _add(left, right, -alpha),
    aten.addcmul: lambda base, left, right, value=1: _add(base, _multiply(_planes(left), right), value),
    aten._conj: lambda value: Planes(value.real, -value.imag),
    aten._to_copy: _convert,
    aten.complex: lambda real, imag: Planes(*torch.broadcast_tensors(real, imag)),
    aten.view_as_real: lambda value: Planes(value.real, value.imag, stacked=True),
    aten.view_as_complex: lambda pair: Planes(*pair.unbind(-1)),
    aten.where: lambda mask, left, right: _each(torch.where, mask, _planes(left), _planes(right)),
    aten.cat: lambda parts, dim=0: _each(torch.cat, [_planes(part) for part in parts], dim),
    aten.stack: lambda parts, dim=0: _each(torch.stack, [_planes(part) for part in parts], dim),
    aten.constant_pad_nd: lambda x, sizes, value=0: NotImplemented if value else _each(aten.constant_pad_nd, x, sizes),
}
LINEAR = {
    getattr(aten, name)
    for name in (
        *(
            "alias",
            "clone",
            "detach",
            "neg",
            "sum",
            "mean",
            "flip",
            "roll",
            "repeat",
            "gather",
            "index",
            "index_select",
        ),
        *("reshape", "expand", "squeeze", "unsqueeze", "permute", "transpose", "select", "slice", "unfold", "diagonal"),
    )
}
# Planes are laid out otherwise than the tensors that were traced, so no operation may rely on the layout.
RENAMED = {
    aten.view.default: aten.reshape.default,
    aten._unsafe_view.default: aten.reshape.default,
    aten._neg_view.default: aten.neg.default,
}


def _each(operation: Callable[..., Tensor], *arguments: Any, **options: Any) -> Planes:
    def on(part: str) -> Tensor:
        return operation(*tree_map(lambda x: getattr(x, part) if isinstance(x, Planes) else x, arguments), **options)

    return Planes(on("real"), on("imag"))


def _on_stacked(operation: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Keep the axis of two out of what treats I and Q alike, as the constellation does: it would not vectorise."""
    first = arguments[0]
    if operation is aten.view_as_complex.default:
        return Planes(first.real, first.imag)
    if operation is aten.select.int and arguments[1] in (-1, first.real.ndim):
        return (first.real, first.imag)[arguments[2]]
    if operation is aten.sum.dim_IntList and len(arguments) == 2 and not options:
        axes = [axis for axis in arguments[1] if 0 <= axis < first.real.ndim]
        if axes and axes == arguments[1]:
            return Planes(first.real.sum(axes), first.imag.sum(axes), stacked=True)
        if axes and [*axes, first.real.ndim] == arguments[1]:
            return (first.real + first.imag).sum(axes)
    if torch.Tag.pointwise not in operation.tags and operation not in (aten.alias.default, aten.detach.default):
        return NotImplemented
    if any(isinstance(value, complex) or (isinstance(value, Planes) and not value.stacked) for value in arguments):
        return NotImplemented
    apart = [Planes(x[..., 0], x[..., -1]) if isinstance(x, Tensor) and x.ndim else x for x in arguments]
    result = _each(operation, *apart, **options)
    return Planes(result.real, result.imag, stacked=True)


class OnPlanes(fx.Interpreter):
    """Runs a functional graph of ATen operations, taking and giving `Planes` for complex tensors."""

    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function" or not isinstance(node.target, torch._ops.OpOverload):
            return split(super().run_node(node))
        operation, traced = RENAMED.get(node.target, node.target), node.meta.get("val")
        if "as_strided" in operation.name():
            raise NotImplementedError("as_strided depends on the layout")
        arguments, options = self.fetch_args_kwargs_from_env(node)
        planes = [value for value in tree_leaves(arguments) if isinstance(value, Planes)]
        gives_complex = isinstance(traced, Tensor) and traced.is_complex()

        result: Any = NotImplemented
        if any(value.stacked for value in planes):
            result = _on_stacked(operation, arguments, options)
        elif operation.overloadpacket in RULES and (planes or gives_complex):
            result = RULES[operation.overloadpacket](*arguments, **options)
        elif operation.overloadpacket in LINEAR and planes and "dtype" not in options:
            result = _each(operation, *arguments, **options)
        if result is NotImplemented:
            return tree_map(split, operation(*tree_map(join, arguments), **tree_map(join, options)))
        if gives_complex:  # a real operand may have widened one plane only
            assert isinstance(traced, Tensor)
            return _each(lambda plane: plane.to(traced.dtype.to_real()).expand(traced.shape), result)
        return result
