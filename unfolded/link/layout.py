"""The layout of a frame: its active subcarriers, masks and pilots, and which antennas use which subcarriers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import label
from torch import Tensor

from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.waveforms import Waveform

LEAST_HOLE, LEAST_PERIODS = 8, 4  # the least gap that means silence, in subcarriers and in pilot periods
SHORT_GAP = 6  # subcarriers, as within a 5G pattern of type 2


def checked_mask(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = _array(values)
    if array.squeeze().shape == tuple(size for size in shape if size != 1):  # a frame may have just one symbol
        array = array.reshape(shape)
    if array.shape != shape or not np.isin(array, (0, 1)).all():
        raise UnfoldedError(f"{name} must be true or false with the shape {list(shape)}, not {list(array.shape)}")
    return array.astype(bool)


def ascending_bins(waveform: Waveform) -> np.ndarray:
    """The bins in order of frequency. With every bin in use the band's edges lie around the middle bin."""
    bins = np.arange(waveform.subcarriers)
    return np.fft.fftshift(bins) if waveform.fft_size == waveform.subcarriers else bins


def active_subcarriers(waveform: Waveform, active: Any, guards: Sequence[int], empty_dc: bool) -> np.ndarray:
    count = waveform.subcarriers
    mask = np.ones(count, dtype=bool) if active is None else checked_mask("active", active, (count,))
    if not isinstance(guards, Sequence) or len(guards) != 2:
        raise UnfoldedError(f"frame.guards must be two counts, as [3,2], not {guards!r}")
    for guard in guards:
        check_count("frame.guards", guard, 0)
    ascending = ascending_bins(waveform)
    mask[ascending[: guards[0]]] = mask[ascending[::-1][: guards[1]]] = False
    mask[0] &= not empty_dc
    if not mask.any():
        raise UnfoldedError(f"none of the {count} subcarriers is active: use fewer guards")
    return mask


def least_share(tx: int, points: int) -> float:
    """The energy of two points for each stream: one for its gain, and one for its delay."""
    return 2 * tx / points


def checked_share(share: float, tx: int, points: int) -> float:
    check_number("frame.pilot_share", share)
    if (least := least_share(tx, points)) >= 1:
        raise UnfoldedError(f"the pilots of {tx} stream(s) would fill all {points} points: raise frame.symbols")
    if not least * (1 - 1e-9) <= share < 1:
        digits = 10 ** (2 - math.floor(math.log10(least)))
        raise UnfoldedError(
            f"frame.pilot_share must be at least {math.ceil(least * digits) / digits:g} for {tx} stream(s) on "
            f"{points} points, and below 1, not {share:g}"
        )
    return float(share)


def own_pilots(
    waveform: Waveform,
    pilots: Any,
    pilot_mask: Any,
    tx: int | None,
    symbols: int | None,
    active: np.ndarray,
    share: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """A user's pilots, zero where they are not sent, and their mask. With an empty mask they are superimposed."""
    values = _array(pilots)
    values = values[None] if values.ndim == 2 else values
    if values.ndim != 3 or values.shape[1] != waveform.subcarriers or values.dtype.kind not in "iufc":
        raise UnfoldedError(
            f"pilots must be numbers of the shape [tx, {waveform.subcarriers}, symbol], not {list(values.shape)}: "
            "check waveform.subcarriers"
        )
    for key, given, found in (("tx", tx, values.shape[0]), ("frame.symbols", symbols, values.shape[2])):
        if given not in (None, found):
            raise UnfoldedError(f"{key} is {given} but the pilots have {found}: leave {key} out")
    waveform.check_symbols(values.shape[2])
    if pilot_mask is None and share is None:
        raise UnfoldedError("an array of pilots needs its pilot_mask [subcarrier, symbol], empty to superimpose them")
    shape = values.shape[1:]
    mask = checked_mask("pilot_mask", np.zeros(shape) if pilot_mask is None else pilot_mask, shape)
    values = np.where((mask | ~mask.any()) & active[:, None], values, 0)
    if not np.isfinite(values).all():
        raise UnfoldedError("the pilots hold NaN or infinity: give every point of pilot_mask a finite value")
    if waveform.real and np.abs(values.imag).max() > 1e-9:
        raise UnfoldedError("FBMC/OQAM pilots must be real: pass them without the phase rotation")
    values = values.real.astype(float) if waveform.real else values.astype(complex)
    if mask.any() or not values.any():
        if share is not None:
            raise UnfoldedError("pilot_share scales an array of superimposed pilots, which these are not: leave it out")
        return values, mask
    found = superimposed_share(waveform, values, active)
    if share is None and found > 1 - 1e-6:
        raise UnfoldedError(
            f"with an empty pilot_mask the pilots are superimposed, and these have {found:.3g} of a point's energy, "
            "which leaves the payload none: give pilot_share, as 0.05, or a pilot_mask"
        )
    share = checked_share(found if share is None else share, len(values), int(active.sum()) * shape[1])
    return values * math.sqrt(share / found), mask


def superimposed_share(waveform: Waveform, pilots: np.ndarray, active: np.ndarray) -> float:
    """The pilots' mean energy on the active points, over that of a symbol."""
    return float(np.mean(np.abs(pilots[:, active]) ** 2)) * (2 if waveform.real else 1)


def occupancy(pilots: np.ndarray) -> np.ndarray:
    """bool [tx, subcarrier]: the subcarriers that each antenna uses, from where its pilots are, in ascending order.

    An antenna is taken as silent over a wide gap in its pilots, wherever another antenna's pilots cover that gap.
    """
    occupied = np.stack([_covered(row) for row in pilots])
    return occupied | ~occupied.any(0)


def _covered(has_pilot: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(has_pilot)
    if len(places) < LEAST_PERIODS:
        return np.ones_like(has_pilot)
    gaps = np.diff(places)
    steps, counts = np.unique(gaps[gaps <= max(SHORT_GAP, 2 * np.median(gaps))], return_counts=True)
    if len(steps) > 2 or counts.sum() <= len(steps) + 1:  # no regular pattern, so its gaps say nothing
        return np.ones_like(has_pilot)
    period = int(steps.sum())
    # An allocation starts on a whole period, wherever in it the first pilot lies.
    holes, _ = label(~np.isin(np.arange(len(has_pilot)) // period, places // period))
    return (holes == 0) | (np.bincount(holes)[holes] < max(LEAST_HOLE, LEAST_PERIODS * period))


def _array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
