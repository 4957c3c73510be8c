"""Which candidates are frames. Where overlapping ones correlate about equally, their likelihoods decide."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

RIVAL = 0.5  # of a candidate's score: a weaker one that overlaps its marker is a correlation sidelobe
OWN_SCORE = 40.0  # nats from which a weaker candidate elsewhere within a frame counts as a separate burst
SAME_OFFSET = 0.6  # subcarrier spacings
SAME_SCORE = 0.5  # |log of the ratio of scores| below which two candidates may be copies of one training symbol
OFFSET_COST = 1.0  # nats of prior penalty for each subcarrier of integer CFO
LATER_BONUS, TIE = 4.0, 0.5  # in standard deviations: for a later copy, and within which hypotheses tie


class Hypotheses(NamedTuple):
    """The likelihood and the CFO of each candidate under the hypothesis that it is a frame."""

    likelihood: np.ndarray  # [n], in nats
    cfo: np.ndarray  # [n]
    deviation: float  # the likelihood's standard deviation under noise


@dataclass(frozen=True)
class Candidates:
    """Possible frame starts. Each field is [n]."""

    start: np.ndarray  # of the strongest path
    offset: np.ndarray  # the coarse CFO, in subcarrier spacings
    whole: np.ndarray  # the integer CFO at which it was found
    score: np.ndarray  # the evidence in nats, for a single path
    confident: np.ndarray  # it is a frame unless a better one overlaps it; the others must also decode

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """In the order of their starts."""
        joined = cls(*(np.concatenate(column) for column in zip(*map(dataclasses.astuple, parts), strict=True)))
        return joined[np.argsort(joined.start, kind="stable")]

    def __getitem__(self, index: np.ndarray | slice) -> Self:
        return type(self)(*(values[index] for values in vars(self).values()))

    def with_neighbours(self) -> Self:
        """These, and their copies at integer CFOs one lower and one higher."""
        moved = (dataclasses.replace(self, offset=self.offset + by, whole=self.whole + by) for by in (-1, 1))
        return self.join([self, *moved])

    def __len__(self) -> int:
        return len(self.start)

    def around(self, index: int | np.integer, distance: int) -> slice:
        """The candidates that start less than `distance` from candidate `index`, itself included."""
        return slice(*np.searchsorted(self.start, self.start[index] + np.array([1 - distance, distance])))


@dataclass(frozen=True)
class Choice:
    """Chooses among overlapping candidates. The fields are distances in samples."""

    paths: int  # the most between the paths of one frame
    sidelobes: int  # the extent of a marker's correlation sidelobes
    spacing: int  # the least between two frames

    def distinct(self, found: Candidates) -> Candidates:
        """Drop the echoes and sidelobes of stronger candidates, and false alarms within their payload."""
        kept = np.zeros(len(found), dtype=bool)
        for index in np.argsort(-found.score, kind="stable"):
            near = found.around(index, self.spacing)
            stronger = near.start + np.flatnonzero(kept[near] & (found.confident[near] >= found.confident[index]))
            apart, score = np.abs(found.start[stronger] - found.start[index]), found.score[index]
            same = (apart <= self.paths) & (np.abs(found.offset[stronger] - found.offset[index]) < SAME_OFFSET)
            faint = (score < RIVAL * found.score[stronger]) & ((apart < self.sidelobes) | (score < OWN_SCORE))
            kept[index] = not (same | faint).any()
        return found[kept]

    def best(
        self, found: Candidates, read: Callable[[Candidates], Hypotheses], decodes: Callable[[Candidates], np.ndarray]
    ) -> tuple[Candidates, np.ndarray]:
        """Frames that do not overlap, and for each whether another timing or integer CFO is as likely.

        A candidate that is not `confident` must decode. Overlapping ones are compared by their `Hypotheses`.
        """
        eligible = found.confident.copy()
        if not eligible.all():
            eligible[~found.confident] = decodes(found[~found.confident])
        for index in np.flatnonzero(eligible):  # an overlapping candidate of similar score competes too
            near = found.around(index, self.spacing)
            eligible[near] |= np.abs(np.log(found.score[near].clip(1) / max(found.score[index], 1))) < SAME_SCORE
        found = found[eligible]
        kept, ambiguous = np.ones(len(found), dtype=bool), np.zeros(len(found), dtype=bool)
        rivals = np.concatenate([np.zeros(0, int), *self._groups(found, self.spacing)])
        if len(rivals):
            kept[rivals], ambiguous[rivals] = self._among(found[rivals], read(found[rivals]))
        return found[kept], ambiguous[kept]

    def _among(self, found: Candidates, hypotheses: Hypotheses) -> tuple[np.ndarray, np.ndarray]:
        objective = hypotheses.likelihood - OFFSET_COST * np.abs(hypotheses.cfo).round()
        for index in range(len(found)):  # of equal training symbols, the last is the one before the payload
            earlier = slice(found.around(index, self.spacing).start, index)
            similar = np.abs(np.log(found.score[earlier] / found.score[index])) < SAME_SCORE
            similar &= np.abs(hypotheses.cfo[earlier] - hypotheses.cfo[index]) < SAME_OFFSET
            gaps = np.diff(found.start[earlier][similar], append=found.start[index])
            objective[index] += LATER_BONUS * hypotheses.deviation * np.count_nonzero(gaps >= self.paths // 2)
        kept, ambiguous = np.zeros((2, len(found)), dtype=bool)
        for index in np.argsort(-objective, kind="stable"):
            near = found.around(index, self.spacing)
            kept[index] = not kept[near].any()
            other = np.abs(hypotheses.cfo[near] - hypotheses.cfo[index]) > SAME_OFFSET
            other |= np.abs(found.start[near] - found.start[index]) > self.paths
            ambiguous[index] = (other & (np.abs(objective[near] - objective[index]) < TIE * hypotheses.deviation)).any()
        return kept, ambiguous

    @staticmethod
    def _groups(found: Candidates, distance: int) -> Iterator[np.ndarray]:
        """Runs of two or more candidates, each closer than this to the one before."""
        runs = np.split(np.arange(len(found)), np.flatnonzero(np.diff(found.start) >= distance) + 1)
        return (run for run in runs if len(run) > 1)
