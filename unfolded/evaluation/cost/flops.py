"""The real floating-point operations of each of PyTorch's operators, by the convention in docs/speed.md.

`torch.utils.flop_counter` knows only products, convolutions and attention, and takes a complex number for a real one.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

Rule = Callable[..., float]
"""From an operator's first result and its arguments, in the order of its schema, to FLOPs."""

BOOKKEEPING = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "resize", "set", "_unsafe_view"),
    *("unsafe_split", "unsafe_split_with_sizes", "promote_types", "_local_scalar_dense", "is_same_size"),
    *("_linalg_check_errors", "_assert_async", "_assert_tensor_metadata", "_assert_scalar"),
}
# These make, move or choose values.
MOVES = {
    *("zeros", "ones", "full", "zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full", "eye"),
    *("scalar_tensor", "arange", "linspace", "fill", "zero", "tril_indices", "triu_indices", "lift_fresh_copy"),
    *("rand", "randn", "rand_like", "randn_like", "randint", "randperm", "uniform", "normal", "bernoulli"),
    *("clone", "copy", "_to_copy", "complex", "conj_physical", "_conj_physical", "cat", "stack", "block_diag"),
    *("flip", "roll", "rot90", "repeat", "repeat_interleave", "tril", "triu", "diag_embed", "im2col", "embedding"),
    *("where", "nonzero", "masked_fill", "masked_select", "masked_scatter", "gather", "take", "index", "_unsafe_index"),
    *("index_select", "index_copy", "index_fill", "slice_scatter", "select_scatter", "diagonal_scatter"),
    *("slice_backward", "select_backward", "pixel_shuffle", "pixel_unshuffle", "channel_shuffle", "constant_pad_nd"),
    *(f"{kind}{axes}d" for kind in ("reflection_pad", "replication_pad", "upsample_nearest") for axes in (1, 2, 3)),
}
FUNCTION = 6  # of a complex number, such as its inverse, square or exponential


def flops(operator: Any, arguments: list[Any], result: Any) -> float | None:
    """None for an operator that has no rule."""
    name, out = name_of(operator), result[0] if isinstance(result, tuple | list) and result else result
    tensors = [value for value in (out, *arguments) if isinstance(value, Tensor)]
    if operator.namespace != "aten" or any(value.layout != torch.strided or value.is_nested for value in tensors):
        return None
    if name in MOVES or torch.Tag.view_copy in operator.tags:
        return 0
    if name in PRODUCTS:
        return PRODUCTS[name](out, *arguments) * (8 if out.is_complex() else 2)
    if not any(value.is_floating_point() or value.is_complex() for value in tensors):  # indices, masks and bits
        return 0 if name in RULES or name in ELEMENTWISE or torch.Tag.pointwise in operator.tags else None
    if name in ELEMENTWISE:
        return out.numel() * ELEMENTWISE[name](*arguments)
    if name in RULES:
        return RULES[name](out, *arguments)
    if name in FACTORISATIONS:
        matrices = arguments[0]
        each = FACTORISATIONS[name](max(matrices.shape[-2:]), min(matrices.shape[-2:]), *arguments[1:])
        return math.prod(matrices.shape[:-2]) * each * _parts(matrices) ** 2
    if torch.Tag.pointwise in operator.tags:
        return max(value.numel() for value in tensors) * (FUNCTION if any(map(torch.is_complex, tensors)) else 1)
    return None


@cache
def is_idle(operator: Any) -> bool:
    """Whether it touches no values, as a view or an allocation."""
    view = operator.is_view or torch.Tag.inplace_view in operator.tags
    return view or name_of(operator) in BOOKKEEPING or operator.namespace == "profiler"


@cache
def name_of(operator: Any) -> str:
    """Without the overload, or the underscore of an operator that works in place."""
    return operator.overloadpacket.__name__.removesuffix("_")


def _parts(value: Any) -> int:
    return 2 if isinstance(value, complex) or (isinstance(value, Tensor) and value.is_complex()) else 1


def reals(values: Tensor) -> int:
    return values.numel() * _parts(values)


def _times(first: Any, second: Any, *_: Any) -> int:
    return {1: 1, 2: 2, 4: 6}[_parts(first) * _parts(second)]


def _over(top: Any, bottom: Any, *_: Any) -> int:
    """By a complex number: a·conj(b)/|b|²."""
    return _parts(top) if _parts(bottom) == 1 else 11 if _parts(top) == 2 else FUNCTION


def _plus(first: Any, second: Any, alpha: Any = 1, *_: Any) -> int:
    return min(_parts(first), max(_parts(second), _parts(alpha))) + (0 if alpha == 1 else _times(second, alpha))


def _widest(*values: Any) -> Any:
    return max(values, key=_parts)


# For each element of the result. Any other elementwise operator is one function.
ELEMENTWISE: dict[str, Callable[..., float]] = {
    "add": _plus,
    "sub": _plus,
    "rsub": lambda a, b, alpha, *_: _plus(b, a, alpha),
    "mul": _times,
    "div": _over,
    "addcmul": lambda a, b, c, value, *_: _times(b, c) + _plus(a, _widest(b, c), value),
    "addcdiv": lambda a, b, c, value, *_: _over(b, c) + _plus(a, _widest(b, c), value),
    "lerp": lambda a, b, weight, *_: 2 * _parts(a) + _times(a, weight),
    "abs": lambda a, *_: 4 if a.is_complex() else 1,
    "polar": lambda *_: 4,
    "native_dropout": lambda *_: 1,
    **dict.fromkeys(("clamp", "hardtanh"), lambda _, low, high, *__: (low is not None) + (high is not None)),
    **dict.fromkeys(("neg", "eq", "ne", "isnan", "isinf", "nan_to_num"), lambda a, *_: _parts(a)),
    **dict.fromkeys(("angle", "floor_divide", "hardswish", "log_sigmoid_forward", "_prelu_kernel"), lambda *_: 1),
    "glu": lambda *_: 2,
    **dict.fromkeys(("_softmax", "_safe_softmax", "_log_softmax"), lambda *_: 5),  # max, subtract, exp, sum, divide
    **dict.fromkeys(("cumsum", "cummax", "cummin"), lambda a, *_: _parts(a)),
    "cumprod": lambda a, *_: _times(a, a),
    "logcumsumexp": lambda *_: 4,
    "searchsorted": lambda edges, *_: math.log2(edges.shape[-1] + 1),
    "bucketize": lambda _, edges, *__: math.log2(len(edges) + 1),
    # The mean takes 1, the variance 3, normalising 1, and the gain and the bias 1 each.
    "native_layer_norm": lambda _, shape, gain, bias, *__: 5 + (gain is not None) + (bias is not None),
    "native_group_norm": lambda _, gain, bias, *__: 5 + (gain is not None) + (bias is not None),
    "native_batch_norm": lambda _, gain, bias, mean, variance, training, *__: (
        (5 if training else 2) + (gain is not None) + (bias is not None)
    ),
    # The gates of a GPU's cells, as the CPU works them out one by one
    "_thnn_fused_lstm_cell": lambda *_: 13,
    "_thnn_fused_gru_cell": lambda *_: 10,
    "upsample_linear1d": lambda *_: 3,
    "upsample_bilinear2d": lambda *_: 9,
    "upsample_trilinear3d": lambda *_: 21,
}


def _convolution(out: Tensor, values: Tensor, kernel: Tensor, *options: Any) -> int:
    transposed = options[4]
    return (values if transposed else out).numel() * kernel[0].numel()


# In multiply-adds. The first addition of each sum takes the bias, if there is one.
PRODUCTS: dict[str, Rule] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot", "_int_mm"), lambda out, a, *_: out.numel() * a.shape[-1]),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), lambda out, _, a, *__: out.numel() * a.shape[-1]),
    "addbmm": lambda out, _, a, *__: out.numel() * len(a) * a.shape[-1],
    "_trilinear": lambda out, _, weights, *__: out.numel() * weights[0].numel(),  # of nn.Bilinear
    "addr": lambda out, *_: out.numel(),
    **dict.fromkeys(("convolution", "_convolution"), _convolution),
}


def _fft(out: Tensor, values: Tensor, axes: list[int], *_: Any) -> float:
    """5·N·log₂N, and half of that from or to a real signal."""
    signal = min(out, values, key=_parts)
    return 2.5 * reals(signal) * math.log2(math.prod(signal.shape[axis] for axis in axes))


def _norm(out: Tensor, values: Tensor, order: Any = 2, *_: Any) -> float:
    if order in (2, None):
        return 2 * reals(values) + out.numel()
    powers = order not in (0, 1, math.inf, -math.inf)
    return values.numel() * (ELEMENTWISE["abs"](values) + 1 + powers) + powers * out.numel()


def _sort(_: Tensor, values: Tensor, *options: Any) -> float:
    axis = next((option for option in options if type(option) is int), None)
    return values.numel() * math.log2(max(1, values.numel() if axis is None or not values.ndim else values.shape[axis]))


def _scatter(out: Tensor, _: Tensor, axis: int, index: Tensor, source: Any, reduce: Any = None, *__: Any) -> float:
    return isinstance(reduce, str) * index.numel() * _parts(out)


def _pool(axes: int) -> Rule:
    return lambda out, _, size, *__: out.numel() * math.prod(size) ** (axes // len(size))


def _substitution(out: Tensor, triangle: Tensor, *_: Any) -> float:
    """n² for each right-hand side."""
    return out.numel() * triangle.shape[-1] * _parts(out) ** 2


def _solve(out: Tensor, matrices: Tensor, *_: Any) -> float:
    return 2 / 3 * matrices.numel() * matrices.shape[-1] * _parts(out) ** 2 + 2 * _substitution(out, matrices)


def _least_squares(out: Tensor, matrices: Tensor, sides: Tensor, *_: Any) -> float:
    """QR, the reflections of the right-hand sides, and back-substitution."""
    (n, m), batch = sorted(matrices.shape[-2:]), math.prod(matrices.shape[:-2])
    return (batch * _qr(m, n) + out.numel() / matrices.shape[-1] * (4 * m * n - n**2)) * _parts(out) ** 2


RULES: dict[str, Rule] = {
    **dict.fromkeys(("_fft_c2c", "_fft_r2c", "_fft_c2r"), _fft),
    **dict.fromkeys(("sum", "nansum", "amax", "amin", "max", "min", "argmax", "argmin"), lambda _, a, *__: reals(a)),
    **dict.fromkeys(("any", "all", "count_nonzero", "equal", "col2im"), lambda _, a, *__: reals(a)),
    "trace": lambda _, a: min(a.shape) * _parts(a),
    "aminmax": lambda _, a, *__: 2 * a.numel(),
    "mean": lambda out, a, *_: reals(a) + reals(out),
    "prod": lambda _, a, *__: a.numel() * _times(a, a),
    **dict.fromkeys(("var", "var_mean", "std", "std_mean", "logsumexp"), lambda _, a, *__: 4 * reals(a)),
    **dict.fromkeys(("linalg_vector_norm", "norm"), _norm),
    "_weight_norm_interface": lambda out, *_: 3 * out.numel(),
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), lambda out, a, *_: out.numel() * (3 * a.shape[-1] + 1)),
    **dict.fromkeys(("sort", "median", "nanmedian"), _sort),
    **dict.fromkeys(("topk", "kthvalue"), lambda _, a, k, *__: a.numel() * math.log2(max(k, 2))),
    **dict.fromkeys(("scatter", "scatter_reduce"), _scatter),
    "scatter_add": lambda out, _, axis, index, *__: index.numel() * _parts(out),
    "index_add": lambda out, _, axis, index, source, alpha, *__: source.numel() * _plus(out, source, alpha),
    "index_put": lambda out, _, at, source, accumulate, *__: accumulate and reals(torch.ops.aten.index(out, at)),
    **{f"{kind}{axes}d{end}": _pool(axes) for kind, end in (("avg_pool", ""), ("max_pool", "_with_indices"))
       for axes in (2, 3)},
    **{f"{kind}{axes}d": lambda out, a, *_: max(a.numel(), out.numel())
       for kind in ("_adaptive_avg_pool", "adaptive_max_pool") for axes in (2, 3)},
    "linalg_solve_triangular": _substitution,
    "triangular_solve": lambda out, _, a, *__: _substitution(out, a),
    "cholesky_solve": lambda out, _, factor, *__: 2 * _substitution(out, factor),
    "linalg_lu_solve": lambda out, factor, *_: 2 * _substitution(out, factor),
    "_linalg_solve_ex": _solve,
    "linalg_lstsq": _least_squares,
}  # fmt: skip


def _qr(m: int, n: int) -> float:
    return 2 * m * n**2 - 2 / 3 * n**3


def _svd(m: int, n: int, *_: Any) -> float:
    return 6 * m * n**2 + 20 * n**3


# The leading terms for a real matrix of m by n, m ≥ n. Iterative ones include the vectors, with the usual constants.
FACTORISATIONS: dict[str, Rule] = {
    **dict.fromkeys(("linalg_cholesky_ex", "cholesky"), lambda m, n, *_: n**3 / 3),
    **dict.fromkeys(("linalg_lu_factor_ex", "linalg_lu", "_linalg_det", "_linalg_slogdet"),
                    lambda m, n, *_: m * n**2 - n**3 / 3),
    "cholesky_inverse": lambda m, n, *_: 2 / 3 * n**3,
    "linalg_inv_ex": lambda m, n, *_: 2 * n**3,
    "linalg_qr": lambda m, n, mode, *_: _qr(m, n) * (1 if mode == "r" else 2),
    "_linalg_eigh": lambda m, n, *_: 9 * n**3,
    **dict.fromkeys(("linalg_eig", "_linalg_eigvals"), lambda m, n, *_: 25 * n**3),
    "_linalg_svd": _svd,
    "linalg_pinv": lambda m, n, *_: _svd(m, n) + 2 * m * n**2,
}  # fmt: skip
