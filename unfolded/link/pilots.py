"""The built-in pilot patterns."""

import numpy as np

from unfolded.errors import UnfoldedError, check_count, known_name
from unfolded.waveforms import Waveform

PATTERNS = ("preamble", "comb", "scattered", "none")
SCATTERED_PERIOD = 4  # bursts of scattered pilots start every this many burst lengths


def pilot_pattern(
    name: str, waveform: Waveform, symbols: int, tx: int, active: np.ndarray, spacing: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pilots [tx, subcarrier, symbol] and their mask [subcarrier, symbol]."""
    name = known_name("pilot pattern", name, PATTERNS)
    check_count("frame.pilot_spacing", spacing, 2)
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
