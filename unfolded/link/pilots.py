"""The built-in pilot patterns."""

import math
import warnings

import numpy as np
from scipy.linalg import hadamard

from unfolded.errors import UnfoldedError, UnfoldedWarning, check_count, check_number, find_name, known_name
from unfolded.link.dmrs import dmrs
from unfolded.link.layout import ascending_bins, checked_share, least_share
from unfolded.waveforms import Waveform

PATTERNS = ("preamble", "comb", "scattered", "none", "sparse", "superimposed", "dmrs")
BY_SHARE, SHARES = ("sparse", "superimposed", "dmrs"), {"sparse": 0.03, "superimposed": 0.05}  # by default
GOLDEN = (math.sqrt(5) - 1) / 2
SCATTERED_PERIOD = 4  # bursts of scattered pilots start every this many burst lengths


def pilot_pattern(
    name: str, waveform: Waveform, symbols: int, tx: int, active: np.ndarray, spacing: int, share: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Pilots [tx, subcarrier, symbol] and their mask [subcarrier, symbol]."""
    name = known_name("pilot pattern", name, PATTERNS)
    check_count("frame.pilot_spacing", spacing, 2)
    if name in BY_SHARE:
        return _by_share(name, waveform, symbols, tx, active, share)
    if share is not None:
        raise UnfoldedError(f"{name} pilots take no frame.pilot_share: leave it out, or use {', '.join(BY_SHARE)}")
    burst = _burst(waveform, tx)
    width = burst.shape[-1]
    if name != "none" and symbols <= width:
        raise UnfoldedError(f"the pilots of {tx} antenna(s) take {width} symbols: set frame.symbols above that")
    pilots = np.zeros((tx, waveform.subcarriers, symbols), dtype=burst.dtype)
    mask = np.zeros(pilots.shape[1:], dtype=bool)
    rows = np.flatnonzero(active)
    if name == "preamble":
        pilots[..., :width], mask[:, :width] = burst, True
    elif name == "comb":
        values = _pseudo_random(waveform.subcarriers, symbols)
        cover = _cover(tx, waveform.real)[:, None, np.arange(symbols) % tx]
        pilots, mask[rows[::spacing]] = cover * (values.real if waveform.real else values), True
    elif name == "scattered":
        for index, start in enumerate(range(0, symbols - width + 1, SCATTERED_PERIOD * width)):
            staggered = rows[index % 2 * (spacing // 2) :: spacing]
            pilots[:, staggered, start : start + width] = burst[:, staggered]
            mask[staggered, start : start + width] = True
    return pilots * mask, mask


def warn_of_one_burst(name: str, waveform: Waveform, symbols: int, tx: int) -> None:
    if find_name(name, ["scattered"]) and symbols < (least := (SCATTERED_PERIOD + 1) * _burst(waveform, tx).shape[-1]):
        warnings.warn(
            f"scattered pilots for {tx} stream(s) need {least} symbols to repeat, so these {symbols} have one burst at "
            f"the start, which cannot follow a time-varying channel: use frame.pilots=sparse"
            f"{' or superimposed' if waveform.real else ', superimposed or dmrs'}",
            UnfoldedWarning,
            stacklevel=3,
        )


def _by_share(
    name: str, waveform: Waveform, symbols: int, tx: int, active: np.ndarray, share: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The patterns that leave the frame at unit mean energy."""
    bins = ascending_bins(waveform)
    band = np.flatnonzero(active[bins])
    pilots = np.zeros((tx, waveform.subcarriers, symbols), dtype=float if waveform.real else complex)
    if share is not None:
        check_number("frame.pilot_share", share)
    if name == "dmrs":
        if waveform.real:
            raise UnfoldedError("dmrs is complex, and OQAM's symbols are real: use frame.pilots=sparse or superimposed")
        pilots[:, bins[band]] = dmrs(tx, band - band[0], symbols, share)
        return pilots, active[:, None] & pilots.any((0, 1))
    points = len(band) * symbols
    share = checked_share(max(SHARES[name], least_share(tx, points)) if share is None else share, tx, points)
    weights = (_sparse if name == "sparse" else _superimposed)(tx, len(band), symbols, share, waveform.real)
    values = _pseudo_random(len(band), symbols)
    pilots[:, bins[band]] = weights * (values.real if waveform.real else values)
    return pilots, np.logical_and(pilots.any(0), name == "sparse")


def _sparse(tx: int, subcarriers: int, symbols: int, share: float, real: bool) -> np.ndarray:
    """Points that are evenly spaced in frequency, which the streams take in turn while the others are silent.

    Each stream's points form a Fibonacci lattice, whose aliases in delay and Doppler lie furthest apart.
    """
    index = np.arange(round(share * subcarriers * symbols))
    rows, stream = (2 * index + 1) * subcarriers // (2 * len(index)), index % tx
    times = (index // tx * GOLDEN + (stream + 0.5) / tx) % 1
    order, crowd = np.lexsort((times, rows)), np.bincount(rows)[rows]
    rank = np.argsort(order) - np.searchsorted(rows, rows)  # among a subcarrier's points, which must not coincide
    weights = np.zeros((tx, subcarriers, symbols))
    weights[stream, rows, (times * (symbols - crowd + 1)).astype(int) + rank] = 1
    return weights * np.sqrt(len(index) / np.bincount(stream))[:, None, None]


def _superimposed(tx: int, subcarriers: int, symbols: int, share: float, real: bool) -> np.ndarray:
    """Cover codes of constant modulus along both axes, which set the streams apart in delay and in Doppler."""
    cover = hadamard(2 ** math.ceil(math.log2(tx)))[:tx] if real else _cover(tx, real)
    return math.sqrt(share) * cover[:, np.indices((subcarriers, symbols)).sum(0) % cover.shape[1]]


def _burst(waveform: Waveform, tx: int) -> np.ndarray:
    """The shortest run of symbols that separates `tx` antennas on every subcarrier."""
    cover = _cover(tx, waveform.real)[:, None, :]
    if not waveform.real:
        return np.kron(cover, _pseudo_random(waveform.subcarriers, waveform.block))
    burst = np.zeros((tx, waveform.subcarriers, 2 * tx + 1))
    iam_r = 1 - 2 * (np.arange(waveform.subcarriers) // 2 % 2)
    burst[..., 1::2] = cover * iam_r[:, None]
    return burst


def _cover(tx: int, real: bool) -> np.ndarray:
    """Orthogonal cover codes of unit power: the DFT matrix, or for real symbols the Hartley matrix."""
    dft = np.fft.fft(np.eye(tx))
    return dft.real - dft.imag if real else dft


def _pseudo_random(subcarriers: int, symbols: int) -> np.ndarray:
    """QPSK that must never change, as stored frames rely on it. NumPy guarantees PCG64's raw stream."""
    count = subcarriers * symbols
    quadrants = np.random.PCG64(0).random_raw(count).astype("<u8").view("<u4")[:count] >> 30
    return np.exp(0.25j * np.pi * (2 * quadrants + 1)).reshape(symbols, subcarriers).T
