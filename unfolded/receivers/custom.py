"""Any torch module that maps samples or a grid to LLRs, as a receiver."""

import dataclasses
import inspect
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, known_name
from unfolded.layers import ChannelFit, State
from unfolded.layers.one_tap.symbols import combine, detect
from unfolded.link import Frame
from unfolded.link.frame import check_frame
from unfolded.link.propagation import mix
from unfolded.quality.estimate import Estimate
from unfolded.quality.verdict import Verdict, judge
from unfolded.receivers.baselines.bounds import Bound
from unfolded.receivers.inputs import checked_samples
from unfolded.receivers.stack import Receiver
from unfolded.tensors import power
from unfolded.waveforms.learnable import keeping_complex

INPUTS = ("samples", "grid")
MOST_DISAGREEING = 0.04  # of the bits: as many as `judge` lets noise flip

_modes = threading.RLock()  # one thread must not end the evaluation mode in which another still runs


@dataclass(frozen=True)
class OwnEstimate(Estimate):
    """The LLRs of a module, and its channel or else NaN. It tells nothing of the noise or the equalised symbols."""

    has_channel: bool = True

    def examined(self, state: State) -> Self:
        """With all that is missing worked out from the grid, one tap a point, so that the frames can be judged."""
        frame, symbols = self.frame, self.symbols
        state = state.replace(symbols=symbols, virtual=frame.waveform.virtual_symbols(symbols, "exact"))
        if self.has_channel:
            channel = self.channel_over_time / state.scale[:, None, None, None, None]
        else:
            channel = ChannelFit()(state).channel[..., None].expand(-1, -1, -1, -1, frame.symbols)
        known = frame.payload_weight(like=state.noise) + frame.pilot_weight(like=state.noise)
        left = (power(state.grid - mix(channel, state.virtual)).mean(1) * known).sum((1, 2)) / known.sum()
        state = state.replace(channel=channel.mean(-1)).with_noise(left / frame.waveform.noise_gain)
        seen = Estimate.from_state(detect(combine(state, channel)), 0)
        found = {name: getattr(seen, name) for name in ("channel", "equalized", "variance", "noise_variance")}
        return dataclasses.replace(self, **found)

    @cached_property
    def verdict(self) -> Verdict:
        """A module can be sure and wrong, so its bits must also be those that the equalised grid shows."""
        shown = self.frame.constellation.unmap(self.frame.payload(self.equalized))
        astray = (shown != self.bits).float().mean(1).numpy(force=True) > MOST_DISAGREEING
        verdict = judge(self)
        return dataclasses.replace(verdict, scattered=verdict.scattered | astray)


class OwnReceiver(Receiver):
    """Runs a module of your own. `train`, `evaluate` and `decode` wrap a bare one in this themselves.

    The module gets complex samples [batch, rx, time] or the grid [batch, rx, subcarrier, symbol], unscaled. It returns
    LLRs, log P(1)/P(0), as [batch, bits] or [batch, tx, subcarrier, symbol, bit]; or `(llr, channel)`, or a dict or
    an object with those two names; or an `Estimate`. The channel is complex [batch, rx, tx, subcarrier], with a last
    axis of symbols if it varies in time.

    Args:
        takes: "samples" or "grid". By default the name of the module's argument tells, or else both are tried.

    Attributes:
        examines: complete each estimate from the grid, as `decode` needs for its verdict.
    """

    def __init__(self, frame: Frame, module: nn.Module, takes: str | None = None) -> None:
        check_frame("a receiver", frame)
        if not isinstance(module, nn.Module):
            raise UnfoldedError(f"a receiver must be a torch.nn.Module, not {type(module).__name__}")
        if takes is not None:
            takes = known_name("receiver input", takes, INPUTS)
        super().__init__(frame, nn.Identity(), [], nn.Identity())
        argument = next(iter(inspect.signature(module.forward).parameters), None)
        self.module, self.takes = module, takes or (argument if argument in INPUTS else None)
        self.examines = False

    def trace(self, samples: Tensor, *_: Any, **__: Any) -> list[Estimate]:
        """Its one estimate, with the module in the mode that it is in."""
        return [self.solve(checked_samples(self.frame, samples), None)]

    def solve(self, signal: Tensor, noise: Tensor | None, run: Any = None) -> Estimate:
        frame, tracks = self.frame, not isinstance(self.acquisition, nn.Identity)
        state = self._acquire(signal, None) if tracks or self.examines else None
        samples, grid = (signal, None) if signal.ndim == 3 else (None, signal)
        if tracks and state is not None:
            samples = None if state.samples is None else state.samples * state.scale[:, None, None]
            grid = state.grid * state.scale[:, None, None, None]
        faults = []
        for takes in INPUTS if self.takes is None else [self.takes]:
            given = samples if takes == "samples" else grid
            if given is None and takes == "grid":
                given = frame.waveform.demodulate(cast(Tensor, samples), frame.symbols)
            try:
                estimate = self._read(self._call(takes, given), signal)
            except UnfoldedError as fault:
                faults.append(fault)
                continue
            self.takes = takes
            if state is None or not isinstance(estimate, OwnEstimate):
                return estimate
            estimate = dataclasses.replace(estimate, cfo=state.cfo, phase=state.phase)
            return estimate.examined(state) if self.examines else estimate
        lines = "; and ".join(dict.fromkeys(map(str, faults)))
        raise UnfoldedError(f"{type(self.module).__name__} {lines}") from faults[-1].__cause__

    def _decode(self, signal: Tensor, noise_variance: Tensor | float | None) -> Estimate:
        with _modes, modes_kept(self.module):
            self.module.eval()  # or dropout would cost bits, and batch norm would learn from test frames
            estimate = self.solve(signal, None)
        if not isinstance(estimate, OwnEstimate):
            self._first_call.diagnose(estimate, signal)
        return estimate

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return cast(Self, super()._apply(keeping_complex(fn), recurse))

    def _call(self, takes: str, given: Tensor | None) -> Any:
        if given is None:
            raise UnfoldedError("takes samples, and was given a grid")
        try:
            return self.module(given)
        except (RuntimeError, ValueError, IndexError) as error:  # what torch raises for a wrong shape or type
            if isinstance(error, torch.OutOfMemoryError) or "memory" in str(error):  # a smaller batch may do
                raise
            reason = (str(error) or repr(error)).splitlines()[0]
            raise UnfoldedError(f"failed on the complex {takes} {list(given.shape)}: {reason}") from error

    def _read(self, output: Any, signal: Tensor) -> Estimate:
        if hasattr(output, "frame") and hasattr(output, "bits"):
            return cast(Estimate, output)
        frame, batch, (llr, channel) = self.frame, len(signal), _parts(output)
        points = [batch, frame.streams, frame.subcarriers, frame.symbols]
        if not _is(llr, False, [batch, frame.bits], [*points, frame.constellation.bits]):
            raise UnfoldedError(
                f"must return real LLRs [batch, bits] = {[batch, frame.bits]} or [batch, tx, subcarrier, symbol, bit] "
                f"= {[*points, frame.constellation.bits]}, alone or as (llr, channel), not {_described(llr)}"
            )
        links = [batch, signal.shape[1], frame.tx, frame.subcarriers]
        if channel is not None and not _is(channel, True, links, [*links, frame.symbols]):
            raise UnfoldedError(
                f"must return a complex channel [batch, rx, tx, subcarrier] = {links}, with or without a last axis "
                f"of {frame.symbols} symbols, not {_described(channel)}"
            )
        real, known = signal.real, channel is not None
        channel = channel.to(signal.dtype) if known else signal.new_full((), math.nan).expand(links)
        return OwnEstimate(
            frame,
            channel=channel if channel.ndim == 4 else channel.mean(-1),
            equalized=(real if frame.waveform.real else signal).new_zeros(()).expand(points),
            variance=real.new_full((batch, 1, 1, 1), math.nan),
            noise_variance=real.new_full((batch,), math.nan),
            iterations=real.new_zeros(batch, dtype=torch.int64),
            moving_channel=None if channel.ndim == 4 else channel,
            joint_llr=(llr if llr.ndim == 2 else frame.gather(llr).flatten(1)).to(real.dtype),
            has_channel=known,
        )


def as_receiver(module: nn.Module, frame: Frame) -> Receiver | Bound:
    """One of ours as it is, and any other module wrapped, for its own `frame` if it has one."""
    if isinstance(module, Receiver | Bound):
        return module
    own = getattr(module, "frame", None)
    return OwnReceiver(own if isinstance(own, Frame) else frame, module)


@contextmanager
def modes_kept(module: nn.Module) -> Iterator[None]:
    """Put each part back into training or evaluation mode, as it was."""
    modes = [(part, part.training) for part in module.modules()]
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


def _parts(output: Any) -> tuple[Any, Any]:
    if isinstance(output, Mapping):
        return output.get("llr", output), output.get("channel")
    if hasattr(output, "llr"):
        return output.llr, getattr(output, "channel", None)
    return (output[0], output[1]) if isinstance(output, tuple | list) and len(output) == 2 else (output, None)


def _is(value: Any, is_complex: bool, *shapes: list[int]) -> bool:
    if not isinstance(value, Tensor):
        return False
    return (value.is_complex() if is_complex else value.is_floating_point()) and list(value.shape) in shapes


def _described(value: Any) -> str:
    if not isinstance(value, Tensor):
        return f"a {type(value).__name__}"
    return f"{str(value.dtype).removeprefix('torch.')} {list(value.shape)}"
