"""From equalized symbols to the noise level, decisions and LLRs. Each function mirrors the module that it names."""

import triton.language as tl

from unfolded.compiled.gpu.arithmetic import Complex, inlined, load, minus, plus, power, raised, scaled, store
from unfolded.compiled.gpu.layout import Results, Scalars, State, Tables
from unfolded.compiled.gpu.tiles import Tile, over_symbols, tile_at
from unfolded.layers.one_tap import symbols

FLOOR = tl.constexpr(1e-9)  # of a variance, as `floored` has it
NOISE_ITERATIONS = tl.constexpr(symbols.NOISE_ITERATIONS)


@inlined
def bounded(logit: tl.tensor, tables: Tables, scalar: tl.constexpr) -> tl.tensor:
    """`Bounded`, for the scalar that has this number in `Scalars`."""
    low, high = tl.load(tables.ranges + 2 * scalar), tl.load(tables.ranges + 2 * scalar + 1)
    fraction = 1 / (1 + tl.exp(-tl.load(logit).to(tl.float32)))
    return tl.where(low > 0, low * raised(high / tl.maximum(low, FLOOR), fraction), low + (high - low) * fraction)


@inlined
def nearest_level(x: tl.tensor, link: tl.constexpr) -> tl.tensor:
    """In steps, so an odd number."""
    half: tl.constexpr = 1 << link.axis_bits - 1
    return 2 * tl.minimum(tl.maximum(tl.floor(x * (0.5 / link.step)), -half), half - 1) + 1


@inlined
def decide(z: Complex, link: tl.constexpr) -> Complex:
    """`Constellation.decide`."""
    im = nearest_level(z.im, link) * link.step if link.axes == 2 else tl.full(z.im.shape, 0, tl.float32)
    return Complex(nearest_level(z.re, link) * link.step, im)


@inlined
def axis_posterior(x: tl.tensor, variance: tl.tensor, link: tl.constexpr) -> "tuple[tl.tensor, tl.tensor]":
    """The mean and the variance of a level, from its moments about the nearest."""
    nearest = nearest_level(x, link)
    error, precision = x - nearest * link.step, 1 / variance
    total = tl.full(x.shape, 0, tl.float32)
    first, second = total, total
    for level in range(1 << link.axis_bits):
        distance = (2 * level + 1 - (1 << link.axis_bits) - nearest) * link.step
        likelihood = tl.exp(tl.minimum(distance * (error - distance / 2) * precision, 0))
        total += likelihood
        first += likelihood * distance
        second += likelihood * distance * distance
    shift = first / total
    return nearest * link.step + shift, second / total - shift * shift


@inlined
def posterior(z: Complex, variance: tl.tensor, link: tl.constexpr) -> "tuple[Complex, tl.tensor]":
    """`Constellation.posterior`."""
    re, spread = axis_posterior(z.re, variance, link)
    im = tl.full(re.shape, 0, tl.float32)
    if link.axes == 2:
        im, more = axis_posterior(z.im, variance, link)
        spread += more
    return Complex(re, im), spread


@inlined
def on_payload(tables: Tables, tile: Tile) -> tl.tensor:
    return tl.load(tables.payload + tile.position, tile.inside, 0) != 0


@inlined
def with_pilots(z: Complex, payload: tl.tensor, tables: Tables, tile: Tile) -> Complex:
    known = load(tables.known + tile.point, tile.inside & ~payload)
    return Complex(tl.where(payload, z.re, known.re), tl.where(payload, z.im, known.im))


@inlined
def squared_error(z: Complex, symbol: Complex, link: tl.constexpr) -> tl.tensor:
    """On the axes that carry bits."""
    error = minus(z, symbol)
    return power(error) if link.axes == 2 else error.re * error.re


@inlined
def axis_mean(squares: tl.tensor, payload: tl.tensor, link: tl.constexpr) -> tl.tensor:
    """Over the payload of each subcarrier, per real axis."""
    return over_symbols(tl.where(payload, squares, 0)) / (
        tl.maximum(over_symbols(payload.to(tl.float32)), 1) * link.axes
    )


@inlined
def decision_scatter(z: Complex, payload: tl.tensor, link: tl.constexpr) -> tl.tensor:
    return tl.maximum(axis_mean(squared_error(z, decide(z, link), link), payload, link), FLOOR)


@inlined
def variance_per_noise(state: State, tile: Tile, link: tl.constexpr) -> tl.tensor:
    return tl.load(state.enhancement + tile.row, tile.in_band, 1) * (link.noise_gain / 2)


@inlined
def noise_from_spare_antennas(state: State, link: tl.constexpr) -> tl.tensor:
    """σ² = ‖Y − HĈ‖² over the dimensions that hold no signal."""
    residual = tl.full((link.block,), 0, tl.float32)
    for first in range(0, link.M, link.block):
        m = first + tl.arange(0, link.block)
        residual += tl.load(state.residual + m, m < link.M, 0)
    return tl.sum(residual) / (link.noise_gain * (link.rx - link.tx) * link.active * link.N)


@inlined
def noise_from_symbols(state: State, tables: Tables, link: tl.constexpr) -> tl.tensor:
    """EM on the equalized symbols, from the scatter of their hard decisions."""
    noise = tl.full((), 0, tl.float32)
    for iteration in range(NOISE_ITERATIONS + 1):
        total = tl.full(tile_at(0, link).row.shape, 0, tl.float32)
        for index in range(link.parts * link.tiles):
            tile = tile_at(index, link)
            z, payload = load(state.equalized + tile.point, tile.inside), on_payload(tables, tile)
            per_noise = variance_per_noise(state, tile, link)
            if iteration == 0:
                expected = decision_scatter(z, payload, link)
            else:
                mean, spread = posterior(z, tl.maximum(noise, FLOOR) * per_noise, link)
                expected = axis_mean(squared_error(z, mean, link) + spread, payload, link)
            total += over_symbols(payload.to(tl.float32)) * expected / per_noise
        noise = tl.sum(total) / link.payload
    return noise


@inlined
def estimate_noise(state: State, least: tl.tensor, tables: Tables, link: tl.constexpr) -> tl.tensor:
    """σ² of the whole frame."""
    noise = noise_from_spare_antennas(state, link) if link.rx > link.tx else noise_from_symbols(state, tables, link)
    return tl.where(noise < least, least, noise)


@inlined
def detection(
    z: Complex, payload: tl.tensor, noise: tl.tensor, factor: tl.tensor, state: State, tile: Tile, link: tl.constexpr
) -> tl.tensor:
    """`Detection`: the variance of each subcarrier's error, with the calibration `factor`."""
    variance, scatter = noise * variance_per_noise(state, tile, link), decision_scatter(z, payload, link)
    if link.soft:
        factor = raised(factor, tl.load(state.slope + tile.row, tile.in_band, 0))
    return tl.where(variance < scatter, scatter, variance) * factor


@inlined
def learned_projection(
    old: State, new: State, noise: tl.tensor, scalars: Scalars, tables: Tables, tile: Tile, link: tl.constexpr
) -> None:
    """`Projection`, with its step and its damping."""
    z, last = load(old.equalized + tile.point, tile.inside), load(old.symbols + tile.point, tile.inside)
    payload = on_payload(tables, tile)
    step, renewal = bounded(scalars.symbol_step, tables, 2), 1 - bounded(scalars.damping, tables, 3)
    if link.soft:
        last_variance = tl.load(old.symbol_variance + tile.point, tile.inside, 0)
        shortfall = tl.minimum(last_variance / link.energy, 1)
    else:
        shortfall = (power(last) == 0).to(tl.float32)
    gain = 1 + (step - 1) * shortfall if link.axis_bits > 1 else tl.full((), 1, tl.float32)
    target = scaled(plus(last, scaled(minus(z, last), step)), 1 / gain)
    if link.soft:
        variance = detection(z, payload, noise, bounded(scalars.calibration, tables, 0), old, tile, link)
        symbol, spread = posterior(target, bounded(scalars.softness, tables, 1) * variance / gain, link)
        spread = tl.where(payload, last_variance + renewal * (spread - last_variance), 0)
        tl.store(new.symbol_variance + tile.point, spread, tile.inside)
        total, coupling = over_symbols(spread), tl.load(old.coupling + tile.row, tile.in_band, 1)
        tl.store(new.missing + tile.row, total * (1 + link.leakage) / coupling, tile.in_band)
        tl.store(new.slope + tile.row, tl.minimum(total / (link.N * link.axes) / variance, 1), tile.in_band)
    else:
        symbol = decide(target, link)
    symbol = plus(last, scaled(minus(symbol, last), renewal))
    store(new.symbols + tile.point, with_pilots(symbol, payload, tables, tile), tile.inside)


@inlined
def log_sum(scores: tl.tensor, chosen: tl.tensor) -> tl.tensor:
    """log Σ exp over the chosen levels."""
    scores = tl.where(chosen, scores, float("-inf"))
    best = tl.max(scores, 0, keep_dims=True)
    return best + tl.log(tl.sum(tl.exp(scores - best), 0, keep_dims=True))


@inlined
def demapping(state: State, results: Results, frame: tl.tensor, tables: Tables, link: tl.constexpr) -> None:
    """`Constellation.llr` and `unmap`, one real axis of the payload after another."""
    labels = tl.arange(0, 1 << link.axis_bits)[:, None]
    levels = tl.load(tables.levels + labels)
    for first in range(0, link.payload * link.axes, link.block):
        index = first + tl.arange(0, link.block)[None, :]
        symbol, axis, valid = index // link.axes, index % link.axes, index < link.payload * link.axes
        place = tl.load(tables.places + symbol, valid, 0)
        z = load(state.equalized + place, valid)
        x = tl.where(axis == 0, z.re, z.im)
        variance = tl.load(results.variance + frame * (link.tx * link.M) + place // link.N, valid, 1)
        scores = (x - levels) * (x - levels) * (-0.5 / variance)
        for bit in range(link.axis_bits):
            ones = (labels >> link.axis_bits - 1 - bit & 1) == 1
            llr = (
                x * (-2 * link.step / variance)
                if link.axis_bits == 1
                else log_sum(scores, ones) - log_sum(scores, ~ones)
            )
            offset = ((frame * link.payload + symbol) * link.axis_bits + bit) * link.axes + axis
            tl.store(results.llr + offset, llr, valid)
            tl.store(results.bits + offset, (x < 0).to(tl.uint8), valid)
            x = (1 << link.axis_bits - 1 - bit) * link.step - tl.abs(x)  # Gray's labels fold the axis
