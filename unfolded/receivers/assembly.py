"""Making a receiver's layers from a model's default steps and a user's own."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from torch import nn

from unfolded.errors import UnfoldedError, check_name
from unfolded.layers import Layer
from unfolded.link import Frame

LAYER_STEPS = ("symbol_update", "projection", "reconstruction", "channel_update")
PLUGINS = ("detector", "denoiser")  # the network takes these within its steps

Own = nn.Module | Sequence[nn.Module]
"""A user's module, which is copied to every layer, or a list with one for each layer."""


@dataclass
class Assembly:
    """A subclass has a method for each of `LAYER_STEPS`, `initialiser` and `readout`, which makes its default."""

    frame: Frame
    depth: int
    learnable: bool
    own: Mapping[str, Own]

    def step(self, name: str, index: int = 0) -> nn.Module:
        if name == "readout" and name not in self.own and "symbol_update" in self.own:
            return self._copy_of_own("symbol_update", index)
        return self._copy_of_own(name, index) if name in self.own else getattr(self, name)()

    def layers(self) -> list[Layer]:
        return [self._layer(index) for index in range(self.depth)]

    def _layer(self, index: int) -> Layer:
        return Layer(*(self.step(name, index) for name in LAYER_STEPS))

    def _copy_of_own(self, name: str, index: int) -> nn.Module:
        given = self.own[name]
        if isinstance(given, nn.Module):
            shared = (*self.frame.modules(), self.frame.constellation)  # all use the one frame, and its tables
            return copy.deepcopy(given, {id(part): part for part in shared})
        if not isinstance(given, Sequence) or len(given) != self.depth or not self.depth:
            raise UnfoldedError(f"{name} must be a torch module, or a list of one for each of {self.depth} layers")
        return given[index]


def check_step_names(names: Iterable[str]) -> None:
    for name in names:
        check_name("receiver option or step", name, (*LAYER_STEPS, "initialiser", "readout", *PLUGINS))
