"""Going back to a frame's last good state, where its layers ran away from it and did not return."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded.layers import State

Part = tuple[Tensor, State, int]
"""Some frames of a batch: their rows, their state, and the layers that they took."""


class Relapses:
    """A layer's fit is judged by the residual that the next one finds, so the good state is two layers back."""

    def __init__(self) -> None:
        self.before: State | None = None
        self.started = False  # the initialiser's state holds no decisions to go back to
        self.saved: list[tuple[Tensor, State]] = []

    def note(self, rows: Tensor, earlier: State, state: State) -> None:
        now, then = _relapsed(state), _relapsed(earlier)
        if now is None or then is None:
            return
        onset = (now & ~then).nonzero()[:, 0]
        if len(onset) and self.before is not None:
            self.saved.insert(0, (rows[onset], self.before.select(onset)))
        self.before, self.started = earlier if self.started else None, True

    def keep(self, staying: Tensor) -> None:
        self.before = None if self.before is None else self.before.select(staying)

    def resolved(self, rows: Tensor, state: State, depth: int, settled: Tensor | None = None) -> Iterator[Part]:
        """These frames as they leave. Those that relapsed and have not `settled` since go back."""
        now = _relapsed(state) if self.saved else None
        if now is None:
            yield rows, state, depth
            return
        failed, left = now if settled is None else now | ~settled, torch.ones_like(now)
        for theirs, good in self.saved:
            chosen = torch.isin(theirs, rows[failed & left]).nonzero()[:, 0]
            if len(chosen):
                left = left & ~torch.isin(rows, theirs[chosen])
                yield theirs[chosen], good.select(chosen), depth
        if left.any():
            yield rows[left], state.select(left.nonzero()[:, 0]), depth


def _relapsed(state: State) -> Tensor | None:
    return None if state.model is None else state.model.relapsed()
