"""How many layers each frame of a batch takes. `Receiver.iterate` has the loop, and these keep its books."""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from unfolded.compiled.tunable import Run
from unfolded.layers import State
from unfolded.quality.estimate import Estimate, in_order
from unfolded.tensors import indices, map_tensors

COPY_COST = 0.5  # of a batch's state, in layers on one tap per subcarrier

Finish = Callable[[State, Any], Estimate]
"""The readout, given a state and the layers that its frames took."""


def _call(stage: Callable[..., Any], *arguments: Any) -> Any:
    """`operator.call`, which torch.compile cannot trace."""
    return stage(*arguments)


class Depth:
    """Every frame takes every layer."""

    def __init__(self, state: State, run: Run = operator.call) -> None:
        self.state, self.taken, self.finished = state, 0, False
        self.run = _call if run is operator.call else run

    def advance(self, layer: nn.Module) -> None:
        self.state, self.taken = self.run(layer, self.state), self.taken + 1

    def read_out(self, finish: Finish) -> Estimate:
        return self.run(finish, *self.whole())

    def whole(self) -> tuple[State, Tensor | int]:
        """The last state of all frames, in their order, and the layers that they took."""
        return self.state, self.taken


class MaskedExit(Depth):
    """A converged frame is frozen but stays in the batch, because a compiled stage takes batches of one size."""

    def __init__(self, state: State, run: Run, tolerance: float) -> None:
        super().__init__(state, run)
        self.tolerance, self.done = tolerance, torch.zeros_like(state.scale, dtype=torch.bool)
        self.depths = torch.zeros_like(self.done, dtype=torch.int64)

    def advance(self, layer: nn.Module) -> None:
        self.state, self.done, self.depths = self.run(
            _masked, layer, self.tolerance, self.state, self.done, self.depths
        )
        self.finished = bool(self.done.all())

    def whole(self) -> tuple[State, Tensor]:
        return self.state, self.depths


def _masked(layer: nn.Module, tolerance: float, state: State, done: Tensor, depths: Tensor) -> tuple[Any, ...]:
    later = state.where(done, layer(state))
    return later, done | later.settled(state, tolerance), depths + ~done


class Part(NamedTuple):
    """Some frames of a batch: their rows, their state, and the layers that each took."""

    rows: Tensor
    state: State
    depths: Tensor


class EarlyExit(Depth):
    """A frame leaves once it has converged, and at the latest after `most` layers.

    Shrinking the batch copies its state. On one tap per subcarrier that costs half a layer, so frames that have left
    ride along until the work wasted on them has cost as much.
    """

    def __init__(self, state: State, tolerance: float, most: int) -> None:
        super().__init__(state)
        self.tolerance, self.most = tolerance, most
        self.rows = torch.arange(len(state.scale), device=state.scale.device)
        self.active, self.wasted = torch.ones_like(self.rows, dtype=torch.bool), 0
        self.left: list[Part] = []

    def advance(self, layer: nn.Module) -> None:
        earlier = self.state
        super().advance(layer)
        done = self._done(earlier) | (self.taken == self.most)
        leaving, self.active = indices(done & self.active), self.active & ~done
        if len(leaving):
            self._leave(self.rows[leaving], selected(self.state, leaving))
        staying = indices(self.active)
        idle = len(self.rows) - len(staying)
        self.finished, self.wasted = not len(staying), self.wasted + idle
        cost = COPY_COST * len(staying) if self.state.model is None else 0
        if not self.finished and min(self.wasted, idle * (self.most - self.taken)) > cost:
            self.state, self.rows = self.state.select(staying), self.rows[staying]
            self.active, self.wasted = self.active[staying], 0

    def read_out(self, finish: Finish) -> Estimate:
        return in_order((part.rows, finish(part.state, part.depths)) for part in regrouped(self._parts()))

    def whole(self) -> tuple[State, Tensor]:
        rows, state, depths = _merged(self._parts())
        places = rows.argsort()
        return state.select(places), depths[places]

    def _done(self, earlier: State) -> Tensor:
        return self.state.settled(earlier, self.tolerance)

    def _leave(self, rows: Tensor, state: State) -> None:
        self.left.append(Part(rows, state, torch.full_like(rows, self.taken)))

    def _parts(self) -> Iterable[Part]:
        return self.left


def selected(state: State, rows: Tensor) -> State:
    """`state.select` for ascending rows, with no copy if they are all."""
    return state if len(rows) == len(state.scale) else state.select(rows)


def regrouped(parts: Iterable[Part]) -> Iterator[Part]:
    """States that are alike as one batch, since a step costs much the same for few frames as for many."""
    return (_merged(alike) for _, alike in itertools.groupby(parts, lambda part: _shapes(part.state)))


def _merged(parts: Iterable[Part]) -> Part:
    rows, states, depths = zip(*parts, strict=True)
    state = map_tensors(lambda *values: torch.cat(values), *states) if len(states) > 1 else states[0]
    return Part(torch.cat(rows), state, torch.cat(depths))


def _shapes(state: State) -> Any:
    """The state with the type and the shape of each frame's part in place of each tensor."""
    return map_tensors(lambda values: cast(Tensor, (values.dtype, values.shape[1:])), state)
