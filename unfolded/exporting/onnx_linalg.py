"""Cholesky's factorisation and forward substitution, which ONNX lacks, as loops in double precision.

`script` compiles the source of these functions, so they hold ONNX's operators and nothing else.
"""

from typing import Any

import torch
from onnx import TensorProto
from onnxscript import DOUBLE, script
from onnxscript import opset18 as op

OPSET = 18


@script(default_opset=op)
def _cholesky(matrices: DOUBLE[...]) -> DOUBLE[...]:
    """Each pass takes one column of the factor, and its outer product off what is left."""
    size = op.Squeeze(op.Shape(matrices, start=-1))
    places = op.Range(0, size, 1)
    zero = op.Cast(0.0, to=TensorProto.DOUBLE)
    lower, left = op.Expand(zero, op.Shape(matrices)), op.Identity(matrices)
    for index in range(size):
        at = op.Unsqueeze(index, [0])
        column = op.Gather(left, at, axis=-1)
        column = column / op.Sqrt(op.Gather(column, at, axis=-2))
        column = column * op.Cast(op.Unsqueeze(places >= index, [1]), to=TensorProto.DOUBLE)
        left = left - column * op.Unsqueeze(op.Squeeze(column, [-1]), [-2])
        lower = lower + column * op.Cast(op.Equal(places, index), to=TensorProto.DOUBLE)
    return lower


@script(default_opset=op)
def _forward_substitute(lower: DOUBLE[...], values: DOUBLE[...]) -> DOUBLE[...]:
    """Each pass solves for one row, from those above it. The rows below are still zero."""
    size = op.Squeeze(op.Shape(lower, start=-1))
    places = op.Unsqueeze(op.Range(0, size, 1), [1])
    broadcast = op.Slice(lower, [0], [1], [-1]) * values
    solution = op.Expand(op.Cast(0.0, to=TensorProto.DOUBLE), op.Shape(broadcast))
    for index in range(size):
        at = op.Unsqueeze(index, [0])
        weights = op.Gather(lower, at, axis=-2)
        row = (op.Gather(values, at, axis=-2) - op.MatMul(weights, solution)) / op.Gather(weights, at, axis=-1)
        solution = solution + row * op.Cast(op.Equal(places, index), to=TensorProto.DOUBLE)
    return solution


def cholesky(matrices: Any, upper: bool = False, check_errors: bool = False) -> Any:
    """The second result is LAPACK's status, which no step reads."""
    if upper:
        raise NotImplementedError("only lower Cholesky factors have an ONNX form")
    status = op.Expand(op.Cast(op.Constant(value_int=0), to=TensorProto.INT32), op.Shape(matrices, end=-2))
    return op.CastLike(_cholesky(_double(matrices)), matrices), status


def solve_triangular(lower: Any, values: Any, upper: bool, left: bool = True, unitriangular: bool = False) -> Any:
    if upper or unitriangular or not left:
        raise NotImplementedError("only forward substitution has an ONNX form")
    return op.CastLike(_forward_substitute(_double(lower), _double(values)), values)


def _double(values: Any) -> Any:
    return op.Cast(values, to=TensorProto.DOUBLE)


TRANSLATIONS: dict[Any, Any] = {
    torch.ops.aten.linalg_cholesky_ex.default: cholesky,
    torch.ops.aten.linalg_solve_triangular.default: solve_triangular,
}
