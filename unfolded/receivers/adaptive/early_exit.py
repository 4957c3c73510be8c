"""The network's early exit: a frame also stops when its objective has stalled, and ends with the closing layer."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from unfolded.layers import State
from unfolded.receivers.depth import EarlyExit, Part, regrouped, selected
from unfolded.tensors import indices

LEAST_GAIN = 0.03  # nats, by which the objective must rise
LOST_GAIN = 0.5  # more, times the noise's share of the power: a lost frame's reliability weights rise to no avail
RELAPSE = 0.5  # nats under its best objective, at which a frame returns to its best state


class StallExit(EarlyExit):
    """Follows the objective that the channel model gives each frame.

    Args:
        closing: the number of the layer that was trained to come last, or 0. A frame that stops neither there nor at
            the end of the stack takes that layer besides.
    """

    def __init__(self, state: State, tolerance: float, layers: nn.ModuleList, closing: int) -> None:
        super().__init__(state, tolerance, len(layers))
        self.layers, self.closing = layers, closing
        self.patience = 3 + 2 * state.frame.constellation.axis_bits  # layers: a dense constellation gains slowly
        self.best = torch.full_like(state.scale, -torch.inf)
        self.best_at, self.relapsed = torch.zeros_like(self.rows), torch.zeros_like(self.active)
        self.recent: dict[int, tuple[Tensor, State]] = {}

    def _done(self, earlier: State) -> Tensor:
        state, rows, settled = self.state, self.rows, super()._done(earlier)
        objective = None if state.model is None else state.model.objective(state)
        if objective is None:
            return settled
        objective, best = objective.detach(), self.best[rows]
        gained = objective > best + LEAST_GAIN + LOST_GAIN * state.noise.detach()
        self.best[rows[gained]], self.best_at[rows[gained]] = objective[gained], self.taken
        self.relapsed[rows] = ~(objective > best - RELAPSE) & best.isfinite()
        self.recent[self.taken] = rows, state
        self.recent.pop(self.taken - self.patience - 1, None)
        return settled | (self.best_at[rows] <= self.taken - self.patience)

    def _leave(self, rows: Tensor, state: State) -> None:
        relapsed = self.relapsed[rows]
        if len(kept := indices(~relapsed)):
            super()._leave(rows[kept], selected(state, kept))
        for when, (earlier_rows, earlier) in self.recent.items() if len(kept) < len(rows) else ():
            if len(returning := rows[relapsed & (self.best_at[rows] == when)]):
                super()._leave(returning, earlier.select(torch.searchsorted(earlier_rows, returning)))

    def _parts(self) -> Iterator[Part]:
        unclosed = []
        for part in self.left:
            if 0 < self.closing <= self.most and int(part.depths[0]) not in (self.closing, self.most):
                unclosed.append(part)
            else:
                yield part
        for rows, state, depths in regrouped(unclosed):
            yield Part(rows, self.layers[self.closing - 1](state), depths + 1)
