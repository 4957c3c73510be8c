"""The launches, in their order: `sound`, `start`, `combine`, one `iterate` for each iteration, and `read_out`.

No program reads what another writes in the same launch. Where one reads what its own threads wrote, a barrier lies
between. All offsets that grow with the batch or the antennas derive from the 64-bit `frame`.
"""

import triton
import triton.language as tl

from unfolded.compiled.gpu.arithmetic import inlined, load, minus, plus, power, scaled, store
from unfolded.compiled.gpu.channel import (
    add_antenna,
    channel_fit,
    combining,
    empty_combiner,
    interpolation,
    phase_slope,
    reconstruction,
    symbol_gram,
)
from unfolded.compiled.gpu.layout import Results, Scalars, Sounding, State, Tables
from unfolded.compiled.gpu.symbols import (
    FLOOR,
    bounded,
    decide,
    demapping,
    detection,
    estimate_noise,
    learned_projection,
    on_payload,
    with_pilots,
)
from unfolded.compiled.gpu.tiles import STREAM, along, correlation, over_symbols, state_after, tile_at

AUDIBLE = tl.constexpr(1e3 * 2.0**-126)  # a frame below it is silence, as in `State.start`


@triton.jit
def sound(Y: tl.tensor, sounding: Sounding, tables: Tables, link: tl.constexpr) -> None:
    """Least squares on the virtual pilots, H = YP⁺, and the level of each subcarrier."""
    frame, part = (tl.program_id(0) // link.parts).to(tl.int64), tl.program_id(0) % link.parts
    for index in range(link.tiles):
        tile = tile_at(part * link.tiles + index, link)
        estimator = load(tables.estimator + tile.point, tile.inside)
        for r in range(link.rx):
            antenna = frame * link.rx + r
            y = load(Y + antenna * (link.M * link.N) + tile.position, tile.inside)
            store(sounding.channel + antenna * (link.tx * link.M) + tile.row, correlation(y, estimator), tile.in_band)
            peak = tl.maximum(tl.maximum(tl.abs(y.re), tl.abs(y.im)), AUDIBLE)  # squares could leave the range
            peak = tl.max(tl.max(peak, 1, keep_dims=True), 3, keep_dims=True)
            level = peak * tl.sqrt(over_symbols(power(scaled(y, 1 / peak))) / link.N)
            tl.store(sounding.level + antenna * link.M + tile.m, level, tile.in_band)


@triton.jit
def start(sounding: Sounding, state: State, tables: Tables, link: tl.constexpr) -> None:
    """The frame's scale, and the first channel on all subcarriers."""
    frame = tl.program_id(0).to(tl.int64)
    peak, squares = tl.full((), AUDIBLE, tl.float32), tl.full((), 0, tl.float32)
    for first in range(0, link.rx * link.M, link.block):
        rows = first + tl.arange(0, link.block)
        level = tl.load(sounding.level + frame * (link.rx * link.M) + rows, rows < link.rx * link.M, 0)
        higher = tl.maximum(peak, tl.max(level))
        squares = squares * (peak / higher) * (peak / higher) + tl.sum((level / higher) * (level / higher))
        peak = higher
    scale = tl.where(peak > AUDIBLE, peak * tl.sqrt(squares / (link.rx * link.M)), 1)
    tl.store(sounding.scale + frame, scale)
    sounded = sounding.channel + frame * (link.rx * link.tx * link.M)
    interpolation(sounded, state_after(state, frame, 0, link).channel, 1 / scale, tables, link)


@triton.jit
def combine(Y: tl.tensor, scale: tl.tensor, state: State, depth: tl.tensor, tables: Tables, link: tl.constexpr) -> None:
    """The symbols on the pilots' channel, and the rest of the state before the first iteration."""
    frame, part = (tl.program_id(0) // link.parts).to(tl.int64), tl.program_id(0) % link.parts
    new, factor = state_after(state, frame, 0, link), 1 / tl.load(scale + frame)
    for index in range(link.tiles):
        tile = tile_at(part * link.tiles + index, link)
        combiner = empty_combiner(tile)
        for r in range(link.rx):
            y = load(Y + (frame * link.rx + r) * (link.M * link.N) + tile.position, tile.inside)
            h = load(new.channel + r * (link.tx * link.M) + tile.row, tile.in_band)
            combiner = add_antenna(combiner, h, scaled(y, factor), link)
        decisions, payload = decide(combining(combiner, new, tables, tile, link), link), on_payload(tables, tile)
        if link.learned:  # its layers decide for themselves, from zero
            decisions = scaled(decisions, 0)
        store(new.symbols + tile.point, with_pilots(decisions, payload, tables, tile), tile.inside)
        if link.soft:
            tl.store(new.symbol_variance + tile.point, payload.to(tl.float32) * link.energy, tile.inside)
            tl.store(new.slope + tile.row, 1.0, tile.in_band)
    tl.store(depth + frame, 0, part == 0)


@inlined
def has_converged(state: State, iteration: tl.tensor, tolerance: tl.tensor, link: tl.constexpr) -> tl.tensor:
    """‖ΔH‖ ≤ tolerance·‖H‖ in the iteration before this one, over all parts of the frame."""
    sums, asked = state.change + 2 * tl.arange(0, link.parts), (iteration > 1) & (tolerance > 0)
    return asked & (tl.sum(tl.load(sums, asked, 0)) <= tolerance * tolerance * tl.sum(tl.load(sums + 1, asked, 0)))


@inlined
def least_noise(given: "tl.tensor | None", factor: tl.tensor, frame: tl.tensor) -> tl.tensor:
    """The caller's noise variance is a floor under the estimate."""
    least = tl.full((), FLOOR, tl.float32)
    if given is not None:
        least = tl.maximum(tl.load(given + frame) * factor * factor, least, tl.PropagateNan.ALL)
    return least


@triton.jit(do_not_specialize=["iteration"])
def iterate(
    Y: tl.tensor,
    scale: tl.tensor,
    noise_given: "tl.tensor | None",
    state: State,
    depth: tl.tensor,
    iteration: tl.tensor,
    tolerance: tl.tensor,
    scalars: Scalars,
    tables: Tables,
    link: tl.constexpr,
) -> None:
    """One iteration of the paper, on each subcarrier:

        C̃ = D + j·interference(D),   H = YC̃ᴴ(C̃C̃ᴴ)⁻¹,   Ĉ = (HᴴH)⁻¹HᴴY,   D = decide(Ĉ)

    Hard decisions are made at once. Learned ones need the noise of the whole frame, so they open the next iteration,
    and their program takes all of a frame.
    """
    frame, part = (tl.program_id(0) // link.parts).to(tl.int64), tl.program_id(0) % link.parts
    old, new = state_after(state, frame, iteration - 1, link), state_after(state, frame, iteration, link)
    if has_converged(old, iteration, tolerance, link):
        tl.store(new.change + 2 * part + tl.arange(0, 2), 0.0)  # which keeps the flag up
        return
    factor = 1 / tl.load(scale + frame)

    symbols, delay, step = old.symbols, 0.0, 1.0
    if link.learned:
        noise = estimate_noise(old, least_noise(noise_given, factor, frame), tables, link)
        for index in range(link.tiles):
            learned_projection(old, new, noise, scalars, tables, tile_at(index, link), link)
        tl.debug_barrier()
        symbols, step = new.symbols, bounded(scalars.channel_step, tables, 5)
        delay = along(tl.minimum(tl.abs(phase_slope(old.channel, 1.0, tables.next_subcarrier, link)), 1), STREAM)

    change = tl.full(tile_at(0, link).row.shape, 0, tl.float32)
    energy = change
    for index in range(link.tiles):
        tile = tile_at(part * link.tiles + index, link)
        virtual = reconstruction(symbols, delay, scalars, tables, tile, link)
        gram, combiner = symbol_gram(virtual, new, tables, tile, link), empty_combiner(tile)
        for r in range(link.rx):
            y = scaled(load(Y + (frame * link.rx + r) * (link.M * link.N) + tile.position, tile.inside), factor)
            h = load(old.channel + r * (link.tx * link.M) + tile.row, tile.in_band)
            fitted = channel_fit(y, virtual, gram, h, link)
            if link.learned:
                fitted = plus(h, scaled(minus(fitted, h), step))
            change, energy, h = change + power(minus(fitted, h)), energy + power(h), fitted
            store(new.channel + r * (link.tx * link.M) + tile.row, h, tile.in_band)
            combiner = add_antenna(combiner, h, y, link)
        combined = combining(combiner, new, tables, tile, link)
        if not link.learned:
            decisions = with_pilots(decide(combined, link), on_payload(tables, tile), tables, tile)
            store(new.symbols + tile.point, decisions, tile.inside)

    tl.store(new.change + 2 * part, tl.sum(change))
    tl.store(new.change + 2 * part + 1, tl.sum(energy))
    tl.store(depth + frame, iteration, part == 0)


@triton.jit
def read_out(
    scale: tl.tensor,
    noise_given: "tl.tensor | None",
    state: State,
    calibration: tl.tensor,
    results: Results,
    tables: Tables,
    link: tl.constexpr,
) -> None:
    """The readout and the `Estimate`, from the state after the frame's last iteration."""
    frame = tl.program_id(0).to(tl.int64)
    last, level = state_after(state, frame, tl.load(results.iterations + frame), link), tl.load(scale + frame)
    least = least_noise(noise_given, 1 / level, frame)
    noise = estimate_noise(last, least, tables, link)
    tl.store(results.noise_variance + frame, (noise if noise_given is None else least) * level * level)

    for first in range(0, link.rx * link.tx * link.M, link.block):
        rows = first + tl.arange(0, link.block)
        valid = rows < link.rx * link.tx * link.M
        h = scaled(load(last.channel + rows, valid), level)
        store(results.channel + frame * (link.rx * link.tx * link.M) + rows, h, valid)

    for index in range(link.parts * link.tiles):
        tile = tile_at(index, link)
        z, payload = load(last.equalized + tile.point, tile.inside), on_payload(tables, tile)
        variance = detection(z, payload, noise, bounded(calibration, tables, 0), last, tile, link)
        tl.store(results.variance + frame * (link.tx * link.M) + tile.row, variance, tile.in_band)
        points = frame * (link.tx * link.M * link.N) + tile.point
        store(results.equalized + points, z, tile.inside)
        store(results.symbols + points, with_pilots(decide(z, link), payload, tables, tile), tile.inside)
    tl.debug_barrier()
    demapping(last, results, frame, tables, link)
