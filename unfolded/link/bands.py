"""Which transmit antennas use which subcarriers, as their pilots show it."""

import numpy as np
from scipy.ndimage import label

LEAST_HOLE, LEAST_PERIODS = 8, 4  # subcarriers, and periods of a stream's pilots, for a hole to mean that it is silent
SHORT_GAP = 6  # subcarriers, as within a 5G pattern of type 2


def occupancy(pilots: np.ndarray) -> np.ndarray:
    """bool [tx, subcarrier], from where the pilots are not zero, with the subcarriers in ascending order.

    A stream is silent over a wide hole in its pilots, wherever another's pattern covers that hole.
    """
    occupied = np.stack([_covered(row) for row in pilots])
    return occupied | ~occupied.any(0)


def _covered(sounded: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(sounded)
    if len(places) < LEAST_PERIODS:
        return np.ones_like(sounded)
    gaps = np.diff(places)
    steps, counts = np.unique(gaps[gaps <= max(SHORT_GAP, 2 * np.median(gaps))], return_counts=True)
    if len(steps) > 2 or counts.sum() <= len(steps) + 1:  # no pattern, whose holes would mean anything
        return np.ones_like(sounded)
    period = int(steps.sum())
    # An allocation starts on a whole period, wherever in it the first pilot lies.
    holes, _ = label(~np.isin(np.arange(len(sounded)) // period, places // period))
    return (holes == 0) | (np.bincount(holes)[holes] < max(LEAST_HOLE, LEAST_PERIODS * period))
