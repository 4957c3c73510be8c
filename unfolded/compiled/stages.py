"""The layers as stages that can be compiled: a build takes batches of one size, so no frame may leave."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.layers import State


def in_stages(
    layers: Sequence[nn.Module], state: State, tolerance: float, run: Callable[..., Any]
) -> tuple[State, Tensor | int]:
    """The state after the layers, each through `run`, and how many each frame took."""
    if not tolerance or not layers:
        for layer in layers:
            state = run(layer, state)
        return state, len(layers)
    done = torch.zeros_like(state.scale, dtype=torch.bool)
    depths = torch.zeros_like(done, dtype=torch.int64)
    for layer in layers:
        state, done, depths = run(_advance, layer, tolerance, state, done, depths)
        if done.all():
            break
    return state, depths


def _advance(layer: nn.Module, tolerance: float, state: State, done: Tensor, depths: Tensor) -> tuple[Any, ...]:
    """One layer for the frames that have not converged."""
    later = state.where(done, layer(state))
    return later, done | later.settled(state, tolerance), depths + ~done
