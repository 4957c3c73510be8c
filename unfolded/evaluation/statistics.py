"""From per-frame counts to rates with confidence intervals. Frames are independent; bits within one are not."""

import math
from array import array
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from unfolded.link import LDPC, Frame
from unfolded.link.metrics import time_bandwidth

TAIL = 0.025  # on each side, for 95% intervals
MEASURES = ("nmse", "iterations", "predicted_errors")
COUNTS = ("bit_errors", "information", "block_errors", "message_errors")  # of each user; the last two need a code


@dataclass(frozen=True)
class BlockScore:
    """The errors after the decoder. A block is a codeword."""

    blocks: int
    block_errors: int
    bler: float
    bler_low: float  # the 95% interval
    bler_high: float
    message_ber: float
    goodput: float = math.nan  # the message bits of the blocks that were right, in bit/s/Hz
    goodput_low: float = math.nan
    goodput_high: float = math.nan


@dataclass(frozen=True)
class UserScore:
    """The errors of one transmit antenna."""

    bit_errors: int
    ber: float
    ber_low: float
    ber_high: float
    coded: BlockScore | None = None
    rate: float = math.nan
    rate_low: float = math.nan
    rate_high: float = math.nan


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
    rate: float = math.nan  # Σ(1 − cross-entropy in bits) over the payload, in bit/s/Hz
    rate_low: float = math.nan  # the 95% interval
    rate_high: float = math.nan

    @property
    def bler(self) -> float:
        return math.nan if self.coded is None else self.coded.bler

    @property
    def goodput(self) -> float:
        return math.nan if self.coded is None else self.coded.goodput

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
    """Running sums for one receiver: of each frame's `MEASURES`, and of the `COUNTS` of all users and of each."""

    def __init__(self, frame: Frame, code: LDPC | None = None) -> None:
        self.bits, self.users, self.code, self.time_bandwidth = frame.bits, frame.streams, code, time_bandwidth(frame)
        self.frames = self.frame_errors = 0
        self.nmse = array("f")  # of each frame, for the median
        self.counts = COUNTS[: 2 if code is None else None]
        self.width = len(MEASURES) + self.users * len(self.counts)
        self.sums, self.squares = np.zeros((2, self.width + len(self.counts)))

    def add(self, measures: np.ndarray) -> None:
        """Count frames, given as [frame, measure]: the `MEASURES`, and then the counts of one user after another."""
        shared, each = np.split(measures, [len(MEASURES)], 1)
        total = each.reshape(len(each), self.users, -1).sum(1)
        measures = np.hstack([shared, total, each])
        self.frames += len(measures)
        self.frame_errors += int(np.count_nonzero(total[:, 0]))
        self.nmse.frombytes(shared[:, 0].astype(np.float32).tobytes())
        self.sums += measures.sum(0)
        self.squares += np.square(measures).sum(0)

    @property
    def bit_errors(self) -> int:
        return round(self._sum("bit_errors")[0])

    @property
    def block_errors(self) -> int:
        return 0 if self.code is None else round(self._sum("block_errors")[0])

    def score(self) -> Score:
        frames, whole = self.frames, self._part(0)
        nmse, nmse_se = self._sum("nmse")
        return Score(
            frames=frames,
            bits=frames * self.bits,
            nmse_db=_decibels(nmse / frames),
            iterations=self._sum("iterations")[0] / frames,
            ber_se=self._sum("bit_errors")[1] / self.bits,
            nmse_se_db=10 / math.log(10) * nmse_se / (nmse / frames) if nmse else math.nan,
            frame_errors=self.frame_errors,
            predicted_ber=self._sum("predicted_errors")[0] / frames / self.bits,
            users=tuple(self._part(1 + user) for user in range(self.users) if self.users > 1),
            nmse_median_db=_decibels(float(np.median(self.nmse))),
            **vars(whole),
        )

    def _sum(self, name: str, part: int = 0) -> tuple[float, float]:
        """A sum over the frames, and the standard error of its mean. Part 0 is all users, and part 1 the first."""
        place, frames = (*MEASURES, *COUNTS).index(name) + part * len(self.counts), self.frames
        total, squares = float(self.sums[place]), float(self.squares[place])
        variance = max(squares / frames - (total / frames) ** 2, 0) / (frames - 1) if frames > 1 else math.nan
        return total, math.sqrt(variance)

    def _part(self, part: int) -> UserScore:
        frames, bits = self.frames, self.bits // (self.users if part else 1)
        errors, spread = self._sum("bit_errors", part)
        ber = errors / (frames * bits)
        interval = ber_interval(ber, spread / bits, frames, bits)
        information, spread = self._sum("information", part)
        rate, margin = information / frames, -float(stdtrit(frames - 1, TAIL)) * spread
        rates = (value / self.time_bandwidth for value in (rate, rate - margin, rate + margin))
        return UserScore(round(errors), ber, *interval, self._coded(part), *rates)

    def _coded(self, part: int) -> BlockScore | None:
        if self.code is None:
            return None
        per_frame = self.code.blocks // (self.users if part else 1)
        blocks, (lost, spread) = self.frames * per_frame, self._sum("block_errors", part)
        low, high = ber_interval(lost / blocks, spread / per_frame, self.frames, per_frame, burst=1.0)
        message_ber = self._sum("message_errors", part)[0] / (blocks * self.code.k)
        goodputs = ((1 - bler) * per_frame * self.code.k / self.time_bandwidth for bler in (lost / blocks, high, low))
        return BlockScore(blocks, round(lost), lost / blocks, low, high, message_ber, *goodputs)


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
