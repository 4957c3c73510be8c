"""Which candidates are frames. Where the correlation leaves doubt, the likelihood of the whole frame decides."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

RIVAL = 0.5  # of a candidate's rank; one with less that overlaps its known samples is a sidelobe
OWN_RANK = 40.0  # with this much, a weaker candidate elsewhere in a frame's span is a burst of its own
SAME_OFFSET = 0.6  # subcarrier spacings
SAME_RANK = 0.5  # nats of the ratio, for two copies of one training symbol
OFFSET_COST = 1.0  # nats for each whole subcarrier
LATER, ALIKE = 4.0, 0.5  # times the deviation by chance: in favour of a later copy, and within which readings tie


class Readings(NamedTuple):
    """What candidates give when they are read as frames."""

    likelihood: np.ndarray  # [n], in nats
    cfo: np.ndarray  # [n]
    deviation: float  # of the likelihood by chance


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

    def with_neighbours(self) -> Self:
        """Each also a whole offset lower and higher."""
        moved = (dataclasses.replace(self, offset=self.offset + by, whole=self.whole + by) for by in (-1, 1))
        return self.join([self, *moved])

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

    def best(
        self, found: Candidates, read: Callable[[Candidates], Readings], decodes: Callable[[Candidates], np.ndarray]
    ) -> tuple[Candidates, np.ndarray]:
        """Frames that do not overlap, and whether another reading of each fits alike.

        A candidate that is not sure must decode. Rivals are compared by the likelihood of their `Readings`.
        """
        eligible = found.sure.copy()
        if not eligible.all():
            eligible[~found.sure] = decodes(found[~found.sure])
        for index in np.flatnonzero(eligible):  # whichever of two like candidates is a frame, neither is chance
            near = found.around(index, self.spacing)
            eligible[near] |= np.abs(np.log(found.rank[near].clip(1) / max(found.rank[index], 1))) < SAME_RANK
        found = found[eligible]
        kept, ambiguous = np.ones(len(found), dtype=bool), np.zeros(len(found), dtype=bool)
        rivals = np.concatenate([np.zeros(0, int), *self._groups(found, self.spacing)])
        if len(rivals):
            kept[rivals], ambiguous[rivals] = self._among(found[rivals], read(found[rivals]))
        return found[kept], ambiguous[kept]

    def _among(self, found: Candidates, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
        objective = readings.likelihood - OFFSET_COST * np.abs(readings.cfo).round()
        for index in range(len(found)):  # of equal training symbols, the last is the one before the payload
            earlier = slice(found.around(index, self.spacing).start, index)
            alike = np.abs(np.log(found.rank[earlier] / found.rank[index])) < SAME_RANK
            alike &= np.abs(readings.cfo[earlier] - readings.cfo[index]) < SAME_OFFSET
            gaps = np.diff(found.start[earlier][alike], append=found.start[index])
            objective[index] += LATER * readings.deviation * np.count_nonzero(gaps >= self.paths // 2)
        kept, ambiguous = np.zeros((2, len(found)), dtype=bool)
        for index in np.argsort(-objective, kind="stable"):
            near = found.around(index, self.spacing)
            kept[index] = not kept[near].any()
            other = np.abs(readings.cfo[near] - readings.cfo[index]) > SAME_OFFSET
            other |= np.abs(found.start[near] - found.start[index]) > self.paths
            ambiguous[index] = (other & (np.abs(objective[near] - objective[index]) < ALIKE * readings.deviation)).any()
        return kept, ambiguous

    @staticmethod
    def _groups(found: Candidates, distance: int) -> Iterator[np.ndarray]:
        """Runs of two or more candidates, each closer than this to the one before."""
        runs = np.split(np.arange(len(found)), np.flatnonzero(np.diff(found.start) >= distance) + 1)
        return (run for run in runs if len(run) > 1)
