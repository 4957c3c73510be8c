"""From per-frame counts to rates with honest uncertainties. Frames are independent; bits within one are not."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

TAIL = 0.025  # on each side, for 95% intervals
MEASURES = ("bit_errors", "nmse", "iterations", "predicted_errors")


@dataclass(frozen=True)
class UserScore:
    """The errors of one transmit antenna."""

    bit_errors: int
    ber: float
    ber_low: float
    ber_high: float


@dataclass(frozen=True)
class Score:
    """One receiver at one SNR. What does not apply is NaN."""

    frames: int
    bits: int
    bit_errors: int
    ber: float
    ber_low: float  # the 95% interval
    ber_high: float
    nmse_db: float
    iterations: float  # the mean
    ber_se: float  # standard errors over frames
    nmse_se_db: float
    frame_errors: int
    predicted_ber: float  # what the LLRs imply
    users: tuple[UserScore, ...] = ()  # if there are several transmit antennas

    def columns(self) -> dict[str, Any]:
        """As in results.csv, where users count from one."""
        row = asdict(self)
        for number, user in enumerate(row.pop("users"), 1):
            row |= {f"user{number}_{key}": value for key, value in user.items()}
        return row


class Tally:
    """Running sums of the `MEASURES` of one receiver, and after them of the bit errors of each of `users`."""

    def __init__(self, bits_per_frame: int, users: int = 0) -> None:
        self.bits_per_frame = bits_per_frame
        self.frames = self.frame_errors = 0
        self.sums, self.squares = np.zeros((2, len(MEASURES) + users))

    def add(self, measures: np.ndarray) -> None:
        """Count frames, given as [frame, measure]."""
        self.frames += len(measures)
        self.frame_errors += int(np.count_nonzero(measures[:, 0]))
        self.sums += measures.sum(0)
        self.squares += np.square(measures).sum(0)

    @property
    def bit_errors(self) -> int:
        return round(self.sums[0])

    def score(self) -> Score:
        frames, per_frame = self.frames, self.bits_per_frame
        means, first = self.sums / frames, len(MEASURES)
        _, nmse, iterations, predicted = means[:first]
        spread = (
            np.sqrt(np.maximum(self.squares / frames - means**2, 0) / (frames - 1)) if frames > 1 else means * np.nan
        )
        ber, ber_se = self.bit_errors / (frames * per_frame), float(spread[0]) / per_frame
        low, high = ber_interval(ber, ber_se, frames, per_frame)
        return Score(
            frames=frames,
            bits=frames * per_frame,
            bit_errors=self.bit_errors,
            ber=ber,
            ber_low=low,
            ber_high=high,
            nmse_db=10 * math.log10(nmse) if nmse else math.nan,
            iterations=float(iterations),
            ber_se=ber_se,
            nmse_se_db=float(10 / math.log(10) * spread[1] / nmse) if nmse else math.nan,
            frame_errors=self.frame_errors,
            predicted_ber=float(predicted) / per_frame,
            users=tuple(map(self._user, self.sums[first:], spread[first:])),
        )

    def _user(self, errors: float, spread: float) -> UserScore:
        per_frame = self.bits_per_frame // (len(self.sums) - len(MEASURES))
        ber = float(errors) / (self.frames * per_frame)
        return UserScore(round(errors), ber, *ber_interval(ber, float(spread) / per_frame, self.frames, per_frame))


def ber_interval(ber: float, standard_error: float, frames: int, bits_per_frame: int) -> tuple[float, float]:
    """Clopper-Pearson on the number of independent bits that would scatter as the frames do.

    With no error seen nothing is known of bursts, so the bound is that on lost frames, each half wrong.
    """
    if ber == 0:
        return 0.0, (1 - TAIL ** (1 / frames)) / 2
    trials = float(frames)
    if frames > 1 and ber < 1:
        trials = min(frames * bits_per_frame, ber * (1 - ber) / max(standard_error**2, 1e-300))
        trials *= (ndtri(TAIL) / stdtrit(frames - 1, TAIL)) ** 2  # the scatter is itself an estimate
    errors = ber * trials
    high = betaincinv(errors + 1, trials - errors, 1 - TAIL) if ber < 1 else 1.0
    return float(betaincinv(errors, trials - errors + 1, TAIL)), float(high)
