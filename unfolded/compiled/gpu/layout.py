"""What the host and the kernels agree on: the constants of a build, and the arrays in memory.

On the host an array is a tensor, and in a kernel a pointer. A complex value travels as one 64-bit word.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

Array = Any


@dataclass(frozen=True)
class Link:
    """All that a build is specialised for. The batch, the depth and the tolerance are not among it."""

    M: int  # subcarriers
    N: int  # symbols
    fft_size: int
    rx: int
    tx: int
    active: int  # subcarriers
    payload: int  # points of a frame, over all streams
    noise_gain: float
    leakage: float

    axes: int
    axis_bits: int
    step: float  # half the distance between levels
    energy: float

    interpolation: int  # pilot subcarriers that each other one is interpolated from
    neighbours: int
    period: int  # symbols, that the neighbours' weights are given for: `lanes`, after which they repeat, or N
    learned: bool  # the layers use their `Scalars`
    soft: bool

    rows: int  # subcarriers in a tile
    runs: int  # a tile's symbols are runs × lanes: a thread keeps to a lane, so most of Σₙ stays in its registers
    lanes: int
    parts: int  # programs that share a frame
    tiles: int  # of each of them
    block: int  # values at once, in the loops that need no tile


class Tables(NamedTuple):
    """The frame's description."""

    known: Array  # [tx, M, N], the pilots
    payload: Array  # int8 [M, N]
    active: Array  # [M]
    estimator: Array  # complex [tx, M, N], the pseudo-inverse of the virtual pilots
    next_pilot: Array  # int32 [tx, M], the subcarrier one usual gap above a pilot's, or −1
    next_subcarrier: Array  # int32 [tx, M], or −1
    sources: Array  # int32 [interpolation, tx, M]
    distances: Array  # [interpolation, tx, M], in usual gaps
    shares: Array  # [interpolation, tx, M]
    offsets: Array  # int32 [neighbour, (subcarriers up, symbols later)]
    weights: Array  # [neighbour, M, period]
    levels: Array  # [level], by the bits of an axis
    places: Array  # int64 [payload], where each payload symbol is in [tx, M, N]
    ranges: Array  # [scalar, (low, high)], in the order of `Scalars`


class Scalars(NamedTuple):
    """The logits of a layer's `Bounded` values."""

    calibration: Array
    softness: Array
    symbol_step: Array
    damping: Array
    gains: Array  # [neighbour]
    channel_step: Array


class Sounding(NamedTuple):
    """What the pilots and the level of the input give. Each array has the frames first."""

    channel: Array  # complex [rx, tx, M], before interpolation and in the units of the input
    level: Array  # [rx, M], the RMS of each subcarrier
    scale: Array  # the RMS of the frame


class State(NamedTuple):
    """Each array is [frame, 2, ...]. Iteration i reads half (i − 1) mod 2 and writes half i mod 2."""

    channel: Array  # H, complex [rx, tx, M]
    equalized: Array  # [tx, M, N]
    enhancement: Array  # [tx, M], the diagonal of (HᴴH)⁻¹
    coupling: Array  # [tx, M], that times the diagonal of HᴴH
    residual: Array  # [tx, M], ‖Y − HĈ‖², the same for each stream
    symbols: Array  # D, [tx, M, N]
    symbol_variance: Array  # [tx, M, N], of soft decisions
    missing: Array  # [tx, M], what that adds to CCᴴ
    slope: Array  # [tx, M], of the soft projection: `State.mean_slope` of the modules
    change: Array  # [part, (‖ΔH‖², ‖H‖²)]: the flag by which a frame stops


class Results(NamedTuple):
    """As in `Estimate`."""

    channel: Array
    equalized: Array
    variance: Array
    noise_variance: Array
    iterations: Array
    symbols: Array
    bits: Array
    llr: Array
