"""Frame detection: the candidate starts in a stretch of samples."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammainccinv
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link import Frame
from unfolded.sync.aliases import default_reach
from unfolded.sync.band import Band
from unfolded.sync.choice import RIVAL, Candidates
from unfolded.sync.markers import (
    SHARES,
    Marker,
    payload_envelope,
    peaks,
    preamble_marker,
    sequence_marker,
    windows_at,
)
from unfolded.tensors import power

# Evidence is in nats: −log of the false-alarm probability, for noise or another frame's payload.
PEAK_EVIDENCE = 4.0  # single-path correlation peaks with less are not examined
MARKER_EVIDENCE = 16.0  # the least from the markers alone
FRAME_EVIDENCE = 29.0  # the least from the markers plus the rise in power at the frame's start
ABSENT_EVIDENCE = 3.0  # what noise gives a second marker, which is subtracted
WHOLE_EVIDENCE = 40.0  # at a non-zero integer CFO, a candidate with less must also decode
AMBIGUOUS = 0.7  # a marker whose ambiguity function exceeds this at an integer CFO cannot tell that from zero
RIDGE = 0.5  # above this ambiguity at one subcarrier, the neighbouring integer CFOs are tried too
CANDIDATES = 2**20  # samples of candidates that are examined at once
CERTAIN_EVIDENCE = 70.0  # single-path evidence from which an impulsive signal is accepted all the same
KURTOSIS = 4.0  # E|x|⁴/(E|x|²)², which is 2 for noise and for a payload
FEW_VALUES = 40  # independent samples; a marker with fewer has too little evidence at the SNR of a coded link
GAPS = (32, 128, 512)  # the lengths of silence before a frame that are tried, in samples
SPREAD = 24  # samples by which the strongest path may move from one frame to the next

# Folding: the evidence of the frames of a periodic stream is summed, where one frame holds too little.
FOLDED_FRAMES = 9  # whose evidence is summed
FOLD_DRIFT = 1  # samples of timing jitter either way that the sum tolerates
FOLD_MARGIN = 14.0  # nats: the false-alarm probability over all timings of a period is exp(−FOLD_MARGIN)
MOST_PER_FRAME = 20.0  # nats, so that a single burst is not detected as a stream
EDGE_EVIDENCE = 7.0  # nats that the first and last frames of a stream need on their own
PATH_SEARCH = 12  # samples, within which the strongest path is looked for in each frame


class Detector:
    """Two stages: a matched filter for the known samples, then an energy detector before and after them.

    Attributes:
        markers: the sync sequence if there is one, then the preamble if there is one.
        before: samples of the sequence, which comes before the frame's first.
        band: what the frames may occupy. If `filters`, only that is searched.
        folded: whether the evidence is also summed over the frames of a stream.
        repeats: the integer CFOs that the markers cannot tell from zero.
        widest: the CFO beyond which a full band is not searched, since the same frames would be found again.
        ridge: the marker couples delay and CFO, as a chirp does, so its CFO estimate may be off by one subcarrier.
        spacing: two frames start at least this far apart.
    """

    def __init__(self, frame: Frame, sequence: Any = None, max_cfo: float = 0.5, period: float | None = None) -> None:
        self.preamble = preamble_marker(frame)
        markers = [None if sequence is None else sequence_marker(frame, sequence), self.preamble]
        self.markers = [marker for marker in markers if marker is not None]
        if not self.markers:
            lack = "no preamble long enough to be found by" if frame.pilots.any() else "no pilots"
            raise UnfoldedError(
                f"cannot find frames that have {lack}: give the sync sequence that precedes them, or use a preamble"
            )
        self.before = max(0, -self.markers[0].start)
        envelope = payload_envelope(frame)
        loud = np.flatnonzero(envelope >= 0.5 * envelope.max())
        self._parts = np.linspace(loud[0], loud[-1] + 1, 4).astype(int)
        self._payload_level = float(envelope[loud[0] : loud[-1] + 1].mean())
        self._onset = min(self.markers[0].start, int(loud[0]))
        extent = int(loud[-1]) + 1 - self._onset
        self.period = frame.length + self.before if period is None else period
        extent = min(extent, int(self.period))
        self.spacing = extent - min(SPREAD, extent // 4)
        self._short = self.markers[0].values < FEW_VALUES
        self.folded = period is not None or self._short

        self.band = Band(frame, max_cfo)
        self.filters = self.band.is_narrow and self.markers[0].share_within(self.band) > 0.9
        sizes = range(1, math.ceil(max(max_cfo, default_reach(frame)) + 0.5))
        self.repeats = [size for size in sizes if all(one.ambiguity(size) > AMBIGUOUS for one in self.markers)]
        self.widest = self.repeats[0] / 2 if self.repeats and self.band.active.all() else math.inf
        self.ridge = max_cfo > 0.5 and self.widest > 1 and self.markers[0].ambiguity(1) > RIDGE
        wholes = [sign * size for size in sizes if size < max_cfo + 0.5 and size <= self.widest for sign in (1, -1)]
        self._penalties = {0: 0.0} | dict.fromkeys(wholes, 2 + math.log(len(wholes) or 1))

    def __call__(self, samples: Tensor, first: int, stop: int) -> Candidates:
        """The candidates whose strongest path starts from `first` to `stop`.

        The samples [rx, time] must reach `before` + `GAPS[-1]` below `first`, and a frame past `stop`.
        """
        first_marker, powers = self.markers[0], power(samples).sum(0).double()
        running, squares = (np.append(0, values.cumsum(0).numpy()) for values in (powers, powers.square()))
        found = []
        shares = first_marker.shares(samples, self._penalties)
        for (whole, cost), (strongest, share, evidence) in zip(self._penalties.items(), shares, strict=True):
            starts = peaks(strongest, share > np.interp(PEAK_EVIDENCE + cost, evidence, SHARES)) - first_marker.start
            found.append(self._scored(samples, running, squares, starts[(starts >= first) & (starts < stop)], whole))
            if self.folded:
                nats = evidence.clip(0).astype(np.float32)[
                    (share.nan_to_num().clamp(0, 1) * (len(SHARES) - 1)).int().numpy()
                ]
                starts, scores = _fold(nats, self.period, cost)
                inside = (starts - first_marker.start >= first) & (starts - first_marker.start < stop)
                found.append(self._of_stream(samples, starts[inside] - first_marker.start, scores[inside], whole))
        return Candidates.join(found)

    def strongest(self, samples: Tensor) -> tuple[int, float]:
        """The likeliest frame start in samples [rx, time] at an integer CFO of zero, and its evidence."""
        samples = self.band.filtered(samples) if self.filters else samples
        _, share, evidence = next(self.markers[0].shares(samples, [0]))
        share, place = share.nan_to_num().max(0)
        return max(0, int(place) - self.markers[0].start), max(0.0, float(np.interp(share, SHARES, evidence)))

    def _of_stream(self, samples: Tensor, starts: np.ndarray, scores: np.ndarray, whole: int) -> Candidates:
        offset = self._evidence(self.markers[0], samples, starts, whole)[2]
        found = Candidates(starts, offset, np.full(len(starts), whole), scores, np.ones(len(starts), dtype=bool))
        return found[np.abs(offset) <= self.widest]

    def _scored(
        self, samples: Tensor, running: np.ndarray, squares: np.ndarray, starts: np.ndarray, whole: int
    ) -> Candidates:
        score, evidence, offset = self._evidence(self.markers[0], samples, starts, whole)
        evidence = evidence - self._penalties[whole]
        # If one copy of a training symbol passes the threshold, the next must compete even if it just fails.
        last_passed = np.maximum.accumulate(np.where(evidence >= MARKER_EVIDENCE, starts, -np.inf))
        least = MARKER_EVIDENCE * np.where(starts - last_passed <= self.markers[0].length + SPREAD, RIVAL, 1)
        enough = (evidence >= least) & (np.abs(offset) <= self.widest)
        starts, score, evidence, offset = (values[enough] for values in (starts, score, evidence, offset))
        for marker in self.markers[1:]:
            single, spread, _ = self._evidence(marker, samples, starts, whole)
            score, evidence = score + single, evidence + spread - ABSENT_EVIDENCE

        weakest = (np.diff(running[starts[:, None] + self._parts]) / np.maximum(np.diff(self._parts), 1)).min(1)
        likely = (evidence >= MARKER_EVIDENCE) & (evidence + self._rise(running, starts, weakest) >= FRAME_EVIDENCE)
        confident = self._has_payload(running, starts, weakest) & (
            (whole == 0) | (evidence >= min(WHOLE_EVIDENCE, self.markers[0].values))
        )
        # Impulsive noise, as from a barely driven ADC, correlates with an impulsive preamble such as FBMC's.
        confident &= (score >= CERTAIN_EVIDENCE) | ~self._impulsive(running, squares, starts)
        # A short marker never has much evidence, so there decoding decides.
        return Candidates(starts, offset, np.full(len(starts), whole), score, confident & likely)[likely | self._short]

    def _evidence(self, marker: Marker, samples: Tensor, starts: np.ndarray, whole: int) -> np.ndarray:
        """[3, n]: `Marker.evidence` for frames at `starts`, in bounded memory however many they are."""
        if not len(starts):
            return np.zeros((3, 0))
        groups = np.array_split(starts + marker.start, -(-len(starts) * len(samples) * marker.length // CANDIDATES))
        windows = (windows_at(samples, group, marker.length) for group in groups if len(group))
        return np.hstack([marker.evidence(group, whole, self.filters) for group in windows])

    def _impulsive(self, running: np.ndarray, squares: np.ndarray, starts: np.ndarray) -> np.ndarray:
        first, stop = starts + self._parts[0], starts + self._parts[-1]
        return (squares[stop] - squares[first]) * (stop - first) > KURTOSIS * (running[stop] - running[first]) ** 2

    def _rise(self, running: np.ndarray, starts: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The evidence that the power just before the frame is below `level`, by a likelihood ratio test."""
        gaps, onsets = np.array(GAPS), starts[:, None] + self._onset
        quiet = np.maximum.accumulate((running[onsets] - running[onsets - gaps]) / gaps, axis=1)
        ratio = (quiet / (level[:, None] + 1e-30)).clip(1e-6, 1)
        counts = (self.band.share if self.filters else 1) / (1 / gaps + 1 / (self._parts[-1] - self._parts[0]))
        return (counts * (ratio - 1 - np.log(ratio))).max(1)

    def _has_payload(self, running: np.ndarray, starts: np.ndarray, weakest: np.ndarray) -> np.ndarray:
        """Whether the power lasts through the frame, unlike that of an impulse or of another frame's end."""
        marker = self.markers[-1]
        seen = (running[starts + marker.start + marker.length] - running[starts + marker.start]) / marker.length
        if marker.level is None:  # a sequence may be much louder than the frame
            return weakest > 0.02 * seen * self._payload_level
        return weakest > 0.35 * seen * min(1.0, self._payload_level / marker.level)


def _fold(evidence: np.ndarray, period: float, cost: float) -> tuple[np.ndarray, np.ndarray]:
    """The positions of a stream's markers and their summed evidence, from that of each sample [time], in nats.

    Under noise or payload a sample's evidence is exponential, so its sum over frames is gamma. The sum slides
    along the stream, and so follows a period that is a little off.
    """
    width = math.ceil(period)
    origins = np.round(np.arange(math.ceil(len(evidence) / period)) * period).astype(int)
    if len(origins) < 3:
        return origins[:0], np.zeros(0)
    padded = np.pad(evidence, (PATH_SEARCH, width + PATH_SEARCH))
    shifted = (padded[PATH_SEARCH + by :][: len(evidence) + width] for by in range(-FOLD_DRIFT, FOLD_DRIFT + 1))
    rows = sliding_window_view(reduce(np.maximum, shifted).clip(0, MOST_PER_FRAME), width)[origins]
    half = FOLDED_FRAMES // 2
    running = np.pad(rows, ((half + 1, half), (0, 0))).cumsum(0, dtype=float)
    sums = (running[half + 1 :] - running[: -half - 1]).astype(np.float32)  # of half + 1 consecutive frames
    earlier, later = sums[:-half], sums[half:]
    total = later + earlier - rows
    places, frames = total.argmax(1), np.arange(len(origins))

    def least(count: int) -> float:
        return gammainccinv(count, math.exp(-FOLD_MARGIN - cost) / width) + count * math.log(2 * FOLD_DRIFT + 1) / 2

    nearby = padded[(origins + places)[:, None] + np.arange(2 * PATH_SEARCH + 1)]
    flanked = np.minimum(later, earlier)[frames, places] - rows[frames, places] > least(FOLDED_FRAMES // 2) / 2
    found = (total[frames, places] > least(FOLDED_FRAMES)) & (flanked | (nearby.max(1) > EDGE_EVIDENCE))
    offsets = np.where(nearby.max(1) > EDGE_EVIDENCE, nearby.argmax(1) - PATH_SEARCH, 0)
    starts = origins + places + offsets
    found &= (starts >= 0) & (starts < len(evidence))
    return starts[found], total[frames, places][found] / (FOLDED_FRAMES // 2 + 1)
