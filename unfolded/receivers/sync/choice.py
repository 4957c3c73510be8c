"""Which candidates are frames. Where the correlation leaves doubt, decoding them decides."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from unfolded.receivers.verdict import Verdict

RIVAL = 0.5  # of a candidate's rank; one with less that overlaps its known samples is a sidelobe
OWN_RANK = 40.0  # with this much, a weaker candidate elsewhere in a frame's span is a burst of its own
SAME_OFFSET = 0.6  # subcarrier spacings
# Merit is mostly the payload's fit, from 0 to 1. These weigh the rest against it.
TRUST_WEIGHT, END_WEIGHT, RANK_WEIGHT, LATER_WEIGHT, OFFSET_WEIGHT = 0.2, 0.15, 0.15, 0.06, 0.02


@dataclass(frozen=True)
class Candidates:
    """Places where a frame may be, each field [n]."""

    start: np.ndarray  # of the strongest path
    offset: np.ndarray  # in subcarrier spacings, roughly
    whole: np.ndarray  # the whole offset that it was found at
    rank: np.ndarray  # the evidence by one path
    sure: np.ndarray  # it is a frame unless a better one overlaps it; the others must also decode

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """In the order of their starts."""
        joined = cls(*(np.concatenate(column) for column in zip(*map(dataclasses.astuple, parts), strict=True)))
        return joined[np.argsort(joined.start, kind="stable")]

    def __getitem__(self, index: np.ndarray | slice) -> Self:
        return type(self)(*(values[index] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.start)

    def around(self, index: int | np.integer, distance: int) -> slice:
        """Those that start less than this far from one of them, itself included."""
        return slice(*np.searchsorted(self.start, self.start[index] + np.array([1 - distance, distance])))


@dataclass(frozen=True)
class Choice:
    """Distances in samples: of the paths of one frame, of a marker's sidelobes, and the least between two frames."""

    paths: int
    sidelobes: int
    spacing: int

    def distinct(self, found: Candidates) -> Candidates:
        """Without the echoes and sidelobes of stronger candidates, and what their payload resembles by chance."""
        kept = np.zeros(len(found), dtype=bool)
        for index in np.argsort(-found.rank, kind="stable"):
            near = found.around(index, self.spacing)
            stronger = near.start + np.flatnonzero(kept[near] & (found.sure[near] >= found.sure[index]))
            apart, rank = np.abs(found.start[stronger] - found.start[index]), found.rank[index]
            same = (apart <= self.paths) & (np.abs(found.offset[stronger] - found.offset[index]) < SAME_OFFSET)
            faint = (rank < RIVAL * found.rank[stronger]) & ((apart < self.sidelobes) | (rank < OWN_RANK))
            kept[index] = not (same | faint).any()
        return found[kept]

    def without_aliases(self, found: Candidates, likelier: Callable[[Candidates], np.ndarray]) -> Candidates:
        """Some preambles match at several offsets. `likelier` compares those of one frame in pairs."""
        kept = np.ones(len(found), dtype=bool)
        for group in self._groups(found, self.sidelobes):
            if np.ptp(found.whole[group]):
                kept[group] = ~(likelier(found[group]) & (found.sure[group, None] >= found.sure[group])).any(0)
        return found[kept]

    def best(self, found: Candidates, decode: Callable[[Candidates], Verdict] | None) -> Candidates:
        """Frames that do not overlap. A sure candidate with no rival is not decoded."""
        tried = ~found.sure
        for group in self._groups(found, self.spacing):
            tried[group] = True
        merit, eligible = RANK_WEIGHT * np.log(found.rank.clip(1)) - OFFSET_WEIGHT * np.abs(found.whole), found.sure
        if decode is not None and tried.any():
            verdict, eligible = decode(found[tried]), found.sure.copy()
            fit = verdict.fit[:, ~np.isnan(verdict.fit[0])]
            merit[tried] += fit.mean(1).clip(0) + END_WEIGHT * fit[:, -1] + TRUST_WEIGHT * verdict.trusted
            eligible[tried] |= verdict.trusted
            for index in np.flatnonzero(tried):  # of equal training symbols, the last is the one before the payload
                earlier = slice(found.around(index, self.spacing).start, index)
                alike = (found.whole[earlier] == found.whole[index]) & (found.rank[earlier] < 1.3 * found.rank[index])
                merit[index] += LATER_WEIGHT * alike.sum()
        kept = np.zeros(len(found), dtype=bool)
        for index in np.argsort(-merit, kind="stable"):
            kept[index] = eligible[index] and not kept[found.around(index, self.spacing)].any()
        return found[kept]

    @staticmethod
    def _groups(found: Candidates, distance: int) -> Iterator[np.ndarray]:
        """Runs of two or more candidates, each closer than this to the one before."""
        runs = np.split(np.arange(len(found)), np.flatnonzero(np.diff(found.start) >= distance) + 1)
        return (run for run in runs if len(run) > 1)
