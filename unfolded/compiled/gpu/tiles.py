"""The part of a frame that a program holds: all symbols of some subcarriers, as [stream, run, subcarrier, lane]."""

from typing import NamedTuple

import triton
import triton.language as tl

from unfolded.compiled.gpu.arithmetic import Complex, inlined, times_conjugate
from unfolded.compiled.gpu.layout import State

# Triton deals its threads out along the lanes and then along the other axes: from 3.7 on from the last, and before
# that from the first. They should go to the subcarriers, so an earlier Triton has those and the streams swapped.
STREAM = tl.constexpr(0 if tuple(map(int, triton.__version__.split(".")[:2])) >= (3, 7) else 2)


class Tile(NamedTuple):
    m: tl.tensor
    n: tl.tensor
    row: tl.tensor  # the offset in [tx, M]
    point: tl.tensor  # the offset in [tx, M, N]
    position: tl.tensor  # the offset in [M, N]
    in_band: tl.tensor  # m < M
    inside: tl.tensor  # and n < N


@inlined
def along(values: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    """A vector on axis 0 or 2 of a tile."""
    return values[:, None, None, None] if axis == 0 else values[None, None, :, None]


@inlined
def tile_at(index: tl.tensor, link: tl.constexpr) -> Tile:
    m = along((index * link.rows + tl.arange(0, link.rows)).to(tl.int64), 2 - STREAM)
    n = tl.arange(0, link.runs)[None, :, None, None] * link.lanes + tl.arange(0, link.lanes)[None, None, None, :]
    row = along(tl.arange(0, link.tx), STREAM) * link.M + m
    return Tile(m, n, row, row * link.N + n, m * link.N + n, m < link.M, (m < link.M) & (n < link.N))


@inlined
def state_after(state: State, frame: tl.tensor, iteration: tl.tensor, link: tl.constexpr) -> State:
    """The half of a frame's state that this iteration writes."""
    half = 2 * frame + iteration % 2
    rows, points = half * (link.tx * link.M), half * (link.tx * link.M * link.N)
    return State(
        state.channel + rows * link.rx,
        state.equalized + points,
        state.enhancement + rows,
        state.coupling + rows,
        state.residual + rows,
        state.symbols + points,
        state.symbol_variance + points,
        state.missing + rows,
        state.slope + rows,
        state.change + half * (2 * link.parts),
    )


@inlined
def over_symbols(values: tl.tensor) -> tl.tensor:
    """Σₙ."""
    return tl.sum(tl.sum(values, 1, keep_dims=True), 3, keep_dims=True)


@inlined
def over_streams(values: tl.tensor) -> tl.tensor:
    return tl.sum(values, STREAM, keep_dims=True)


@inlined
def correlation(a: Complex, b: Complex) -> Complex:
    """Σₙ a·b*."""
    products = times_conjugate(a, b)
    return Complex(over_symbols(products.re), over_symbols(products.im))


@inlined
def swapped(values: tl.tensor) -> tl.tensor:
    """Each of two streams gets the other's value. On the bits as integers, the sum less its own is exact."""
    bits = values.to(tl.int32, bitcast=True)
    return (over_streams(bits) - bits).to(tl.float32, bitcast=True)


@inlined
def other_stream(z: Complex) -> Complex:
    return Complex(swapped(z.re), swapped(z.im))
