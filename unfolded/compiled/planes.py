"""Running a traced graph on real and imaginary planes, since neither Inductor nor ONNX has complex tensors.

An operation with no rule is given complex tensors. For Inductor it then stays a library call, as an FFT does.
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


def _matrix_product(left: Planes, right: Planes) -> Planes:
    return Planes(left.real @ right.real - left.imag @ right.imag, left.real @ right.imag + left.imag @ right.real)


def _quotient(left: Any, right: Any) -> Any:
    if isinstance(right, complex):
        return _multiply(left, 1 / right)
    if isinstance(right, Planes):
        left, right = _multiply(left, Planes(right.real, -right.imag)), right.real**2 + right.imag**2
    return _divide(left, right)


def _fft(values: Planes, *arguments: Any) -> Planes:
    """In double precision: in single, ONNX Runtime is off by 2e-3 at 1,280 points."""
    return split(aten._fft_c2c(join(_each(Tensor.double, values)), *arguments))


def _zeros(like: Any, size: list[int], dtype: torch.dtype | None = None, **_: Any) -> Any:
    zeros = like.real.new_zeros(size, dtype=dtype and dtype.to_real())
    return Planes(zeros, zeros) if dtype is None or dtype.is_complex else zeros


def _embedded(matrix: Planes) -> Tensor:
    """Each entry as the block [[re, −im], [im, re]]. A Cholesky factor of this is that of the complex matrix."""
    rows = torch.stack([matrix.real, -matrix.imag], -1), torch.stack([matrix.imag, matrix.real], -1)
    return torch.stack(rows, -3).flatten(-2).flatten(-3, -2)


def _cholesky(matrix: Planes, **options: Any) -> tuple[Planes, Tensor]:
    lower, status = aten.linalg_cholesky_ex(_embedded(matrix), **options)
    return Planes(lower[..., ::2, ::2], lower[..., 1::2, ::2]), status


def _solve_triangular(lower: Planes, values: Planes, **options: Any) -> Planes:
    rows = torch.stack([values.real, values.imag], -2).flatten(-3, -2)
    solution = aten.linalg_solve_triangular(_embedded(lower), rows, **options)
    return Planes(solution[..., ::2, :], solution[..., 1::2, :])


# For ONNX, which has no library to fall back on.
ALL_RULES: dict[Any, Callable[..., Any]] = {
    **RULES,
    aten.mm: _matrix_product,
    aten.bmm: _matrix_product,
    aten.div: _quotient,
    aten._fft_c2c: _fft,
    aten.new_zeros: _zeros,
    aten.linalg_cholesky_ex: _cholesky,
    aten.linalg_solve_triangular: _solve_triangular,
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
            "scatter",
            "scatter_add",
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

    def __init__(self, graph: fx.GraphModule, rules: dict[Any, Callable[..., Any]] = RULES) -> None:
        super().__init__(graph)
        self.rules = rules

    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function" or not isinstance(node.target, torch._ops.OpOverload):
            return split(super().run_node(node))
        operation, traced = RENAMED.get(node.target, node.target), node.meta.get("val")
        if "as_strided" in operation.name():
            raise NotImplementedError("as_strided depends on the layout")
        if operation is aten._assert_tensor_metadata.default:  # it holds of the tensors that were traced
            return None
        arguments, options = self.fetch_args_kwargs_from_env(node)
        if operation is aten.sym_size.int and isinstance(arguments[0], Planes):
            return arguments[0].real.shape[arguments[1]]
        planes = [value for value in tree_leaves(arguments) if isinstance(value, Planes)]
        gives_complex = isinstance(traced, Tensor) and traced.is_complex()

        result: Any = NotImplemented
        if any(value.stacked for value in planes):
            result = _on_stacked(operation, arguments, options)
        elif operation.overloadpacket in self.rules and (planes or gives_complex):
            result = self.rules[operation.overloadpacket](*arguments, **options)
        elif operation.overloadpacket in LINEAR and planes and "dtype" not in options:
            result = _each(operation, *arguments, **options)
        if result is NotImplemented:
            return tree_map(split, operation(*tree_map(join, arguments), **tree_map(join, options)))
        if gives_complex:  # a real operand may have widened one plane only
            assert isinstance(traced, Tensor)
            return _alike(result, traced.dtype.to_real())
        return result


def _alike(value: Planes, dtype: torch.dtype) -> Planes:
    """Both planes in one type and shape. The traced shape would not do, as its batch may be a symbol."""
    real, imag = (plane if plane.dtype == dtype else plane.to(dtype) for plane in (value.real, value.imag))
    return Planes(real, imag) if real.shape == imag.shape else Planes(*torch.broadcast_tensors(real, imag))
