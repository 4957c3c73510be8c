"""From per-frame counts to rates with confidence intervals. Frames are independent; bits within one are not."""

import math
from array import array
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from unfolded.link import LDPC

TAIL = 0.025  # on each side, for 95% intervals
MEASURES = ("bit_errors", "nmse", "iterations", "predicted_errors")


@dataclass(frozen=True)
class BlockScore:
    """The errors after the decoder. A block is a codeword."""

    blocks: int
    block_errors: int
    bler: float
    bler_low: float  # the 95% interval
    bler_high: float
    message_ber: float


@dataclass(frozen=True)
class UserScore:
    """The errors of one transmit antenna."""

    bit_errors: int
    ber: float
    ber_low: float
    ber_high: float
    coded: BlockScore | None = None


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
    predicted_ber: float  # the BER that the LLRs imply
    users: tuple[UserScore, ...] = ()  # if there are several transmit antennas
    coded: BlockScore | None = None  # if there is a code; `ber` stays that before the decoder
    nmse_median_db: float = math.nan  # one lost frame can set the mean, but not this
    crb_db: float | None = None  # the Cramér-Rao bound on `nmse_db`, if it was asked for

    @property
    def bler(self) -> float:
        return math.nan if self.coded is None else self.coded.bler

    def columns(self) -> dict[str, Any]:
        """As in results.csv, where users count from one."""
        row = asdict(self)
        users = row.pop("users")
        if self.crb_db is None:
            del row["crb_db"]
        row |= row.pop("coded") or {}
        for number, user in enumerate(users, 1):
            user |= user.pop("coded") or {}
            row |= {f"user{number}_{key}": value for key, value in user.items()}
        return row


class Tally:
    """Running sums of the `MEASURES` of one receiver, and after them of the bit errors of each of `users`.

    With a code, two more follow for the frame and for each user: the lost codewords, and the wrong message bits.
    """

    def __init__(self, bits_per_frame: int, users: int = 0, code: LDPC | None = None) -> None:
        self.bits_per_frame, self.users, self.code = bits_per_frame, users, code
        self.frames = self.frame_errors = 0
        self.nmse = array("f")  # of each frame, for the median
        self.sums, self.squares = np.zeros((2, len(MEASURES) + users + 2 * (1 + users) * (code is not None)))

    def add(self, measures: np.ndarray) -> None:
        """Count frames, given as [frame, measure]."""
        self.frames += len(measures)
        self.frame_errors += int(np.count_nonzero(measures[:, 0]))
        self.nmse.frombytes(measures[:, 1].astype(np.float32).tobytes())
        self.sums += measures.sum(0)
        self.squares += np.square(measures).sum(0)

    @property
    def bit_errors(self) -> int:
        return round(self.sums[0])

    @property
    def block_errors(self) -> int:
        return 0 if self.code is None else round(self.sums[len(MEASURES) + self.users])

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
            nmse_db=_decibels(nmse),
            iterations=float(iterations),
            ber_se=ber_se,
            nmse_se_db=float(10 / math.log(10) * spread[1] / nmse) if nmse else math.nan,
            frame_errors=self.frame_errors,
            predicted_ber=float(predicted) / per_frame,
            users=tuple(self._user(user, spread) for user in range(self.users)),
            coded=self._coded(0, spread),
            nmse_median_db=_decibels(float(np.median(self.nmse))),
        )

    def _user(self, user: int, spread: np.ndarray) -> UserScore:
        per_frame, place = self.bits_per_frame // self.users, len(MEASURES) + user
        ber = float(self.sums[place]) / (self.frames * per_frame)
        interval = ber_interval(ber, float(spread[place]) / per_frame, self.frames, per_frame)
        return UserScore(round(self.sums[place]), ber, *interval, self._coded(1 + user, spread))

    def _coded(self, part: int, spread: np.ndarray) -> BlockScore | None:
        """Of the whole frame, which is part 0, or of a user."""
        if self.code is None:
            return None
        per_frame, place = self.code.blocks // (self.users if part else 1), len(MEASURES) + self.users + 2 * part
        blocks, (lost, wrong) = self.frames * per_frame, self.sums[place : place + 2].tolist()
        interval = ber_interval(lost / blocks, float(spread[place]) / per_frame, self.frames, per_frame, burst=1.0)
        return BlockScore(blocks, round(lost), lost / blocks, *interval, wrong / (blocks * self.code.k))


def _decibels(ratio: float) -> float:
    """NaN for an NMSE of zero, which means that the channel was given, not estimated."""
    return 10 * math.log10(ratio) if ratio else math.nan


def ber_interval(
    ber: float, standard_error: float, frames: int, bits_per_frame: int, burst: float = 0.5
) -> tuple[float, float]:
    """The 95% Clopper-Pearson interval, on the effective number of independent bits, ber·(1 − ber)/standard_error².

    With no error seen, the upper end is that of the frame error rate times `burst`, the BER of a frame in error.
    """
    if ber == 0:
        return 0.0, (1 - TAIL ** (1 / frames)) * burst
    trials = float(frames)
    if frames > 1 and ber < 1:
        trials = min(frames * bits_per_frame, ber * (1 - ber) / max(standard_error**2, 1e-300))
        trials *= (ndtri(TAIL) / stdtrit(frames - 1, TAIL)) ** 2  # the standard error is itself an estimate
    errors = ber * trials
    high = betaincinv(errors + 1, trials - errors, 1 - TAIL) if ber < 1 else 1.0
    return float(betaincinv(errors, trials - errors + 1, TAIL)), float(high)
