"""The steps that read the grid or give the channel. Each function mirrors the module that it names."""

from typing import NamedTuple

import triton.language as tl

from unfolded.compiled.gpu.arithmetic import (
    PI,
    Complex,
    angle,
    inlined,
    load,
    minus,
    phasor,
    plus,
    power,
    raised,
    scaled,
    store,
    times,
    times_conjugate,
)
from unfolded.compiled.gpu.layout import Scalars, State, Tables
from unfolded.compiled.gpu.symbols import bounded
from unfolded.compiled.gpu.tiles import Tile, correlation, other_stream, over_streams, over_symbols, swapped

TINY = tl.constexpr(2.0**-46)  # as `tiny` and `loaded` have them
LOADING = tl.constexpr(30 * 2.0**-23)


@inlined
def phase_slope(channel: tl.tensor, factor: tl.tensor, upper: tl.tensor, link: tl.constexpr) -> tl.tensor:
    """[tx]: arg Σ H(m)·H*(upper(m)), which the mean delay sets. `factor` brings H to the order of one."""
    streams = tl.arange(0, link.tx)[:, None] * link.M
    total = Complex(tl.full((link.tx, link.block), 0, tl.float32), tl.full((link.tx, link.block), 0, tl.float32))
    for first in range(0, link.M, link.block):
        m = first + tl.arange(0, link.block)[None, :]
        above = tl.load(upper + streams + m, m < link.M, -1)
        antenna = channel + streams
        for _ in range(link.rx):
            low, high = load(antenna + m, above >= 0), load(antenna + above, above >= 0)
            total = plus(total, times_conjugate(scaled(low, factor), scaled(high, factor)))
            antenna += link.tx * link.M
    return angle(Complex(tl.sum(total.re, 1), tl.sum(total.im, 1)))


@inlined
def interpolation(
    sounded: tl.tensor, channel: tl.tensor, factor: tl.tensor, tables: Tables, link: tl.constexpr
) -> None:
    """`PilotEstimate` between the pilot subcarriers: Wiener weights, about the frame's own mean delay."""
    streams = tl.arange(0, link.tx)[:, None] * link.M
    if link.interpolation:
        turn = phase_slope(sounded, factor, tables.next_pilot, link)
        turn = tl.where(turn < -PI / 4, turn + 2 * PI, turn)[:, None]
    for _ in range(link.rx):
        for first in range(0, link.M, link.block):
            m = first + tl.arange(0, link.block)[None, :]
            h = load(sounded + streams + m, (m < link.M) & (link.interpolation == 0))
            if link.interpolation:
                for source in range(link.interpolation):
                    entry = source * link.tx * link.M + streams + m
                    pilot = load(sounded + streams + tl.load(tables.sources + entry, m < link.M, 0), m < link.M)
                    rotation = phasor(-turn * tl.load(tables.distances + entry, m < link.M, 0))
                    h = plus(h, times(pilot, scaled(rotation, tl.load(tables.shares + entry, m < link.M, 0))))
            store(channel + streams + m, scaled(h, factor), m < link.M)
        sounded += link.tx * link.M
        channel += link.tx * link.M


@inlined
def reconstruction(
    symbols: tl.tensor, delay: tl.tensor, scalars: Scalars, tables: Tables, tile: Tile, link: tl.constexpr
) -> Complex:
    """`Reconstruction`, `eq:tildeC(X)`: c̃(m, n) = d(m, n) + j Σ w(u, v)·d(m + u, n + v). OFDM has no neighbours."""
    own = load(symbols + tile.point, tile.inside)
    interference = own.im
    phase = tl.arange(0, link.lanes)[None, None, None, :] if link.period == link.lanes else tile.n
    for k in range(link.neighbours):
        up, later = tl.load(tables.offsets + 2 * k), tl.load(tables.offsets + 2 * k + 1)
        m = (tile.m.to(tl.int32) + up + link.fft_size) % link.fft_size  # frequency is circular
        sent = tile.inside & (m < link.M) & (tile.n + later >= 0) & (tile.n + later < link.N)
        weight = tl.load(
            tables.weights + (k * link.M + tile.m) * link.period + phase, tile.in_band & (phase < link.period), 0
        )
        if link.learned:
            weight *= raised(bounded(scalars.gains + k, tables, 4), delay)
        interference += weight * load(symbols + (m - tile.m) * link.N + later + tile.point, sent).re
    return Complex(own.re, interference)


class Gram(NamedTuple):
    """The row of CCᴴ that belongs to each stream."""

    own: tl.tensor
    cross: Complex  # Σₙ c(other)·c*(own)
    active: tl.tensor


@inlined
def symbol_gram(virtual: Complex, state: State, tables: Tables, tile: Tile, link: tl.constexpr) -> Gram:
    """E[CCᴴ] of `normal_equations`."""
    active = tl.load(tables.active + tile.m, tile.in_band, 0)
    own = over_symbols(power(virtual))
    if link.soft:
        own += tl.load(state.missing + tile.row, tile.in_band, 0)
    cross = correlation(other_stream(virtual), virtual) if link.tx == 2 else Complex(own, own)
    return Gram(own * active, scaled(cross, active), active)


@inlined
def channel_fit(y: Complex, virtual: Complex, gram: Gram, last: Complex, link: tl.constexpr) -> Complex:
    """`ChannelFit`, `eq:Hiter`, for one antenna: H = YCᴴ(CCᴴ)⁻¹. What two alike streams leave open stays as `last`."""
    cross, pivot = scaled(correlation(y, virtual), gram.active), gram.own + TINY
    if link.tx == 1:
        fitted = scaled(cross, 1 / pivot)
    else:
        error = minus(cross, plus(scaled(last, gram.own), times(other_stream(last), gram.cross)))
        pivot += LOADING * over_streams(gram.own)
        ratio = scaled(gram.cross, 1 / swapped(pivot))  # each stream eliminates the other
        error, pivot = minus(error, times(other_stream(error), ratio)), pivot - times_conjugate(ratio, gram.cross).re
        fitted = plus(last, scaled(error, 1 / pivot))
    return fitted


class Fit(NamedTuple):
    """The least-squares x of y = h·x over the antennas so far."""

    x: Complex
    energy: tl.tensor  # Σ|h|²


class Combiner(NamedTuple):
    """`Combining`, `eq:Citer`, as a QR factorisation that takes one antenna after another.

    So each antenna's grid is needed once, and ‖Y − HĈ‖² is a sum of squares, not a difference of large energies.
    """

    own: Fit  # of the stream's symbols, once the other stream is projected out
    signal: Fit  # of y on the other stream's channel
    overlap: Fit  # of the stream's channel on the other's
    residual: tl.tensor


@inlined
def empty_combiner(tile: Tile) -> Combiner:
    points, rows = tl.full(tile.point.shape, 0, tl.float32), tl.full(tile.row.shape, 0, tl.float32)
    symbols = Fit(Complex(points, points), rows + TINY)
    return Combiner(symbols, symbols, Fit(Complex(rows, rows), rows + TINY), points)


@inlined
def givens(fit: Fit, h: Complex, y: Complex, weight: tl.tensor) -> "tuple[Fit, Complex, tl.tensor]":
    """A Givens rotation with no square root: the fit with one more equation, and the error and weight left."""
    energy = fit.energy + weight * power(h)
    kept = fit.energy / energy
    x = plus(scaled(fit.x, kept), times_conjugate(y, scaled(h, weight / energy)))
    return Fit(x, energy), minus(y, times(h, fit.x)), weight * kept


@inlined
def add_antenna(combiner: Combiner, h: Complex, y: Complex, link: tl.constexpr) -> Combiner:
    signal, overlap, weight = combiner.signal, combiner.overlap, tl.full(h.re.shape, 1, tl.float32)
    if link.tx == 2:
        other = other_stream(h)
        overlap, h, _ = givens(overlap, other, h, weight)
        signal, y, weight = givens(signal, other, y, weight)
    own, error, weight = givens(combiner.own, h, y, weight)
    return Combiner(own, signal, overlap, combiner.residual + weight * power(error))


@inlined
def combining(combiner: Combiner, state: State, tables: Tables, tile: Tile, link: tl.constexpr) -> Complex:
    """Ĉ = (HᴴH + λI)⁻¹HᴴY, with the loading λ of `loaded`. It goes into the state, with what its variance needs."""
    fit, strength = combiner.own, combiner.own.energy
    if link.tx == 2:
        other = combiner.signal.energy
        loading, strength = LOADING * over_streams(other), swapped(other)
        fit, _, _ = givens(fit, combiner.overlap.x, combiner.signal.x, other * loading / (other + loading))
        fit = Fit(scaled(fit.x, fit.energy / (fit.energy + loading)), fit.energy + loading)
    active = tl.load(tables.active + tile.m, tile.in_band, 0)
    store(state.equalized + tile.point, fit.x, tile.inside)
    tl.store(state.enhancement + tile.row, 1 / fit.energy, tile.in_band)
    tl.store(state.residual + tile.row, over_symbols(combiner.residual) * active, tile.in_band)
    if link.soft:
        tl.store(state.coupling + tile.row, tl.maximum(strength / fit.energy, 1), tile.in_band)
    return fit.x
