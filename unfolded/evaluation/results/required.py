"""The SNR that a curve needs for a block error rate, by which coded links are compared."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from scipy.special import ndtri

from unfolded.errors import UnfoldedError, check_number, known_name
from unfolded.evaluation.results.curves import LEVELS, Points, find_curves
from unfolded.evaluation.results.settings import Row, is_number

TARGET = 0.1  # at which 5G's link adaptation aims


class Required(NamedTuple):
    """In dB. It is −∞ or ∞ where the curve stays below the target, or ends above it."""

    db: float
    low: float  # the 95% interval: where the ends of the curve's own intervals cross the target
    high: float


def required_snr(rows: Sequence[Row], bler: float = TARGET, level: str = "snr_db") -> dict[str, Required]:
    """By each curve's label, the `snr_db` or `ebno_db` from which on it loses at most this share of the blocks."""
    check_number("bler", bler, 1e-12, 0.99)
    level = known_name("level", level, LEVELS)
    if not (coded := [row for row in rows if is_number(row.get("bler")) and is_number(row.get(level))]):
        raise UnfoldedError("none of the results has a block error rate: evaluate a link with a code")
    return {
        curve.label: Required(*(_crossing(curve.points, column, bler) for column in ("bler", "bler_low", "bler_high")))
        for curve in find_curves(coded, level)
    }


def _crossing(points: Points, column: str, target: float) -> float:
    """Interpolated on a probit scale, on which a waterfall is nearly straight; a log scale would flatter the curve.

    A point at which no block is lost, or every one, is moved inwards by half a block.
    """
    above = [place for place, (_, row) in enumerate(points) if row[column] > target]
    if not above or above[-1] == len(points) - 1:
        return math.inf if above else -math.inf
    (left, before), (right, after) = points[above[-1] : above[-1] + 2]
    upper = before[column] if before[column] < 1 else max(1 - 0.5 / before["blocks"], (1 + target) / 2)
    start, aim, end = ndtri([upper, target, after[column] or min(0.5 / after["blocks"], target)]).tolist()
    return left + (right - left) * (start - aim) / (start - end)
