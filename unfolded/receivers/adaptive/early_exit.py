"""A depth for each frame: frames leave the batch once they have converged, or gain nothing more."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from unfolded.layers import State
from unfolded.tensors import map_tensors

LEAST_GAIN = 0.03  # nats, by which the objective must rise
LOST_GAIN = 0.5  # more, times the noise's share of the power: a lost frame admits ever more, and gains nothing by it
RELAPSE = 0.5  # nats under its best, at which it goes back to that

Part = tuple[Tensor, State, int | Tensor]
"""Some frames of a batch: their rows, their state, and the layers that they took."""


def until_converged(layers: Sequence[nn.Module], state: State, tolerance: float, closing: int) -> Iterator[Part]:
    """The frames as they leave. Those that stop neither at layer `closing` nor at the last take that one besides."""
    others = []
    for part in _leaving(layers, state, tolerance):
        if 0 < closing <= len(layers) and part[2] not in (closing, len(layers)):
            others.append(part)
        else:
            yield part
    for rows, state, depths in regrouped(others):
        yield rows, layers[closing - 1](state), depths + 1


def regrouped(parts: Iterable[Part]) -> Iterator[tuple[Tensor, State, Tensor]]:
    """States that are alike as one batch, since a step costs much the same for few frames as for many."""
    return (merged(alike) for _, alike in itertools.groupby(parts, lambda part: _shapes(part[1])))


def merged(parts: Iterable[Part]) -> tuple[Tensor, State, Tensor]:
    rows, states, depths = zip(*parts, strict=True)
    counts = [torch.zeros_like(part) + depth for part, depth in zip(rows, depths, strict=True)]
    state = map_tensors(lambda *values: torch.cat(values), *states) if len(states) > 1 else states[0]
    return torch.cat(rows), state, torch.cat(counts)


def _leaving(layers: Sequence[nn.Module], state: State, tolerance: float) -> Iterator[Part]:
    rows, progress = torch.arange(len(state.scale), device=state.scale.device), _Progress(state)
    for depth, layer in enumerate(layers, 1):
        earlier, state = state, layer(state)
        if not tolerance:
            continue
        done = state.settled(earlier, tolerance)
        done = done if state.model is None else done | progress.stalled(rows, state, depth)
        leaving, staying = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
        if depth == len(layers) or not len(staying):
            break
        if len(leaving):
            yield from progress.leaving(rows[leaving], state.select(leaving), depth)
            state, rows = state.select(staying), rows[staying]
    yield from progress.leaving(rows, state, depth)


def _shapes(state: State) -> Any:
    """The state with the type and the shape of each frame's part in place of each tensor."""
    return map_tensors(lambda values: cast(Tensor, (values.dtype, values.shape[1:])), state)


class _Progress:
    """Follows the objective that the channel model gives each frame of a batch. Without one it does nothing."""

    def __init__(self, state: State) -> None:
        self.patience = 3 + 2 * state.frame.constellation.axis_bits  # layers: dense decisions gain slowly
        self.best = torch.full_like(state.scale, -torch.inf)
        self.since = torch.zeros_like(state.scale, dtype=torch.int64)
        self.relapsed = torch.zeros_like(state.scale, dtype=torch.bool)
        self.recent: dict[int, tuple[Tensor, State]] = {}

    def stalled(self, rows: Tensor, state: State, depth: int) -> Tensor:
        """Note the state after a layer, and tell which of its frames give up."""
        objective = None if state.model is None else state.model.objective(state)
        if objective is None:
            return self.relapsed[rows]
        objective, best = objective.detach(), self.best[rows]
        gained = objective > best + LEAST_GAIN + LOST_GAIN * state.noise.detach()
        self.best[rows[gained]], self.since[rows[gained]] = objective[gained], depth
        self.relapsed[rows] = ~(objective > best - RELAPSE) & best.isfinite()
        self.recent[depth] = rows, state
        self.recent.pop(depth - self.patience - 1, None)
        return self.since[rows] <= depth - self.patience

    def leaving(self, rows: Tensor, state: State, depth: int) -> Iterator[Part]:
        """These frames as they leave. Those that ran away from their best state return to it."""
        if not self.recent or not (back := self.relapsed[rows]).any():
            yield rows, state, depth
            return
        if not back.all():
            yield rows[~back], state.select((~back).nonzero()[:, 0]), depth
        for when, (theirs, earlier) in self.recent.items():
            if len(chosen := rows[back & (self.since[rows] == when)]):
                yield chosen, earlier.select(torch.searchsorted(theirs, chosen)), depth
