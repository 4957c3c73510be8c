"""Comparing modules: with each other, and with what they were when they were compiled."""

from collections.abc import Iterable, Iterator
from logging import Logger
from types import ModuleType
from typing import Any

from torch import Tensor, nn

from unfolded.compiled.native import Unavailable
from unfolded.compiled.tunable import Tunable
from unfolded.layers.parameters import scalars_read_together
from unfolded.link import Frame
from unfolded.waveforms import Waveform

_HOUSEKEEPING = {*vars(nn.Module()), "_tables"}


def steps_of(module: nn.Module) -> Iterator[nn.Module]:
    """The module and all within it, but for frames and waveforms, which never change."""
    return (step for step in module.modules() if not isinstance(step, Frame | Waveform))


def has_hooks(module: nn.Module) -> bool:
    return any(step._forward_hooks or step._forward_pre_hooks for step in steps_of(module) if step is not module)


def outline(module: nn.Module) -> list[Any]:
    """The classes and settings of a tree of modules. Without weights, equal outlines compute the same."""
    return [
        (name, type(step), {key: repr(value) for key, value in vars(step).items() if key not in _HOUSEKEEPING})
        for name, step in module.named_modules(remove_duplicate=False)
    ] + list(module.state_dict())


class Watch:
    """Notices a replaced step, setting, hook or tensor. It runs on every call, so it leaves the work to `==`."""

    def __init__(self, module: nn.Module) -> None:
        self.attributes = [vars(step) for step in steps_of(module)]
        settings = (value for own in self.attributes for key, value in own.items() if _watched(key))
        self.live = [*self.attributes, *_containers(settings)]
        self.copies = [container.copy() for container in self.live]
        owners = (own[kind] for own in self.attributes for kind in ("_parameters", "_buffers"))
        self.slots = [(owner, name) for owner in owners for name in owner if owner[name] is not None]
        self.storage = self._storage()

    def changed(self) -> bool:
        try:
            return self.live != self.copies or self._storage() != self.storage
        except (RuntimeError, ValueError):  # a replaced array, whose comparison has no single truth
            return True

    def tensors(self) -> list[Tensor]:
        """The parameters and buffers, found much sooner than by `module.parameters()`."""
        return [owner[name] for owner, name in self.slots]

    def _storage(self) -> list[tuple[int, int]]:
        """`.to()` and `.double()` give a parameter other memory, but leave it the same object."""
        return [(id(tensor), tensor.data_ptr()) for tensor in self.tensors()]


def check_stateless(receiver: Tunable, signal: Tensor, noise: Tensor | None) -> None:
    """Have the steps fill their tables, and refuse a step whose state a recording of its operations would miss."""
    with scalars_read_together(receiver, signal.device):
        receiver.solve(signal, noise)  # bad input is refused here
        watch = Watch(receiver)
        receiver.solve(signal, noise)
    if watch.changed():
        raise Unavailable("a step changes its own attributes as it runs")


def _watched(key: str) -> bool:
    own = key not in _HOUSEKEEPING or key in ("_modules", "_parameters", "_buffers") or key.startswith("_forward")
    return own and not key.endswith(("_kwargs", "_called"))


def _containers(values: Iterable[Any]) -> list[Any]:
    """The dicts and lists among the values and within them. An object of the user's counts as its attributes."""
    found: dict[int, Any] = {}
    waiting = list(values)
    while waiting:
        value = waiting.pop()
        ours = type(value).__module__.partition(".")[0] in ("unfolded", "torch")
        if ours or callable(value) or isinstance(value, ModuleType | Logger | Tensor):
            continue
        held = value if isinstance(value, dict | list | tuple) else getattr(value, "__dict__", ())
        if id(held) not in found:
            found[id(held)] = held
            waiting += held.values() if isinstance(held, dict) else held
    return [held for held in found.values() if not isinstance(held, tuple)]
