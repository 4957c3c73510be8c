"""The plain receiver: an initialiser, a stack of layers and a readout."""

import operator
from collections.abc import Iterable
from itertools import accumulate

import torch
from torch import Tensor, nn

from unfolded.compiled import Tunable, TunedPath
from unfolded.compiled.tunable import Run, rehearse
from unfolded.errors import UnfoldedError, check_count, check_number, spelt
from unfolded.layers import State
from unfolded.layers.parameters import scalars_read_together
from unfolded.layers.static.fit import exceeds_span
from unfolded.link import Frame
from unfolded.quality.diagnose import FirstCall, warn_of_long_channel
from unfolded.quality.estimate import Estimate, in_chunks
from unfolded.receivers.depth import Depth, EarlyExit, MaskedExit
from unfolded.receivers.inputs import checked_grid, checked_noise, checked_samples
from unfolded.receivers.turbo import Decoder, make_turbo
from unfolded.tensors import map_tensors

__all__ = ["Receiver", "checked_samples", "warn_of_long_channel"]


class Receiver(Tunable):
    """Any receiver. It computes in the precision and on the device of its input.

    Its first call on a CPU also runs `diagnose`, which warns of a link that the receiver does not suit.

    Args:
        initialiser: the step that gives the first channel estimate.
        layers: the iterations.
        readout: the symbol update that detects with the last channel estimate.
        tolerance: a frame stops once a layer changes its channel by less than this fraction. With 0 every frame
            takes every layer, and the stack does not wait on the host.
        compiled: take the tuned path when no gradient is needed and there is one that gains. "triton" always takes
            the GPU kernel, or says why it cannot.
        decoder: a module from LLRs [batch, bits] to extrinsic LLRs of the same shape. It is no part of the weights.
        turbo: the rounds with that decoder in the loop, after the layers. See `Turbo`, which `self.turbo` holds.

    Attributes:
        acquisition: the step that removes a frequency offset or an I/Q imbalance before the initialiser.
        static: it is one static graph, which never reads a value on the host. So it does not diagnose itself.
        footprint: the steps' largest tensors, in grids. On a CPU, fewer frames then go through at once.
    """

    static: bool = False
    footprint: float = 1

    def __init__(
        self,
        frame: Frame,
        initialiser: nn.Module,
        layers: Iterable[nn.Module],
        readout: nn.Module,
        *,
        tolerance: float = 0.0,
        compiled: bool | str = False,
        decoder: Decoder | None = None,
        turbo: int | None = None,
    ) -> None:
        super().__init__()
        check_number("receiver.tolerance", tolerance, 0)
        self.frame, self.tolerance, self.compiled = frame, tolerance, spelt(compiled, ["triton"])
        self.acquisition: nn.Module = nn.Identity()
        self.initialiser = initialiser
        self.layers = nn.ModuleList(layers)
        self.readout = readout
        self.turbo = make_turbo(decoder, turbo)
        self._check_loop(len(self.layers))
        self._tuned, self._first_call = TunedPath(), FirstCall()

    def forward(self, samples: Tensor, noise_variance: Tensor | float | None = None) -> Estimate:
        """Decode complex samples [batch, rx, time] that start with the frame.

        The noise variance per sample, a number or [batch], is estimated. One that is given is reported as it is, and
        is the least that the steps assume.
        """
        return self._decode(checked_samples(self.frame, samples), noise_variance)

    def from_grid(self, grid: Tensor, noise_variance: Tensor | float | None = None) -> Estimate:
        """Decode the output of `waveform.demodulate`, complex [batch, rx, subcarrier, symbol]."""
        return self._decode(checked_grid(self.frame, grid), noise_variance)

    def solve(self, signal: Tensor, noise: Tensor | None, run: Run = operator.call) -> Estimate:
        """The algorithm itself, on checked samples or a checked grid, all at once.

        With `run`, each stage goes through `run(stage, *arguments)`, which is where the tuned path compiles it.
        """
        if run is operator.call:
            return self.from_state(self._acquire(signal, noise))
        return self.iterate(run(self._start, signal, noise), run)

    def from_state(self, state: State) -> Estimate:
        """The initialiser, the layers and the readout, from a state that holds only the signal."""
        return self.iterate(self.initialiser(state))

    def iterate(self, state: State, run: Run = operator.call) -> Estimate:
        """The layers and the readout, from a state that holds a first channel estimate."""
        depth, turbo = self._depth(state, run), None if state.scale.is_meta else self.turbo
        del state  # or its tensors would outlive the first layer
        for layer in self.layers:
            depth.advance(layer)
            if depth.finished:
                break
        return depth.read_out(self._finish) if turbo is None else turbo(*depth.whole(), self.layers[-1], self._finish)

    def trace(
        self,
        samples: Tensor,
        noise_variance: Tensor | float | None = None,
        depth: int | None = None,
        detach: bool = False,
        last: int | None = None,
    ) -> list[Estimate]:
        """What the receiver would return at each depth, from the initialiser alone to all its layers or `depth`.

        With `detach` a gradient reaches one layer back only. `last` reads out only so many of the deepest. The rounds
        with a decoder are left out.
        """

        def advance(state: State, layer: nn.Module) -> State:
            return layer(map_tensors(Tensor.detach, state) if detach else state)

        samples = checked_samples(self.frame, samples)
        with scalars_read_together(self, samples.device):
            first = self._start(samples, checked_noise(noise_variance, samples))
            states = [*enumerate(accumulate(list(self.layers)[:depth], advance, initial=first))]
            return [Estimate.from_state(self.readout(state), taken) for taken, state in states[-(last or 0) :]]

    def truncate(self, depth: int) -> None:
        """Keep the first `depth` layers. Training puts a loss on each, so they work without the rest."""
        check_count("receiver.iterations", depth, 0)
        if depth > len(self.layers):
            raise UnfoldedError(
                f"the receiver has {len(self.layers)} layers: ask for that many or fewer, or train more"
            )
        self._check_loop(depth)
        self.layers = nn.ModuleList(list(self.layers)[:depth])

    def _decode(self, signal: Tensor, noise_variance: Tensor | float | None) -> Estimate:
        """`solve` by the tuned path, or else in chunks that suit the device."""
        tracing = torch.compiler.is_compiling()
        if self.static and torch.compiler.is_dynamo_compiling():
            rehearse(self, operator.index(signal.shape[1]), signal.ndim == 4, signal.dtype, signal.device)
        noise = checked_noise(noise_variance, signal)
        estimate = self._tuned(self, signal, noise) if self.compiled else None
        if tracing:  # each chunk would be a copy of the graph, and their number would fix the batch
            return self.solve(signal, noise)
        if estimate is None:
            with scalars_read_together(self, signal.device):
                estimate = in_chunks(self.solve, self.frame, signal, noise, bool(self.tolerance), self.footprint)
        if not self.static:
            self._first_call.diagnose(estimate, signal)
        return estimate

    def _acquire(self, signal: Tensor, noise: Tensor | None) -> State:
        if signal.ndim == 4:
            state = State.start(self.frame, signal, None, noise)
        else:
            state = State.start(self.frame, self.frame.waveform.demodulate(signal, self.frame.symbols), signal, noise)
        return self.acquisition(state.with_noise_as_floor())

    def _start(self, signal: Tensor, noise: Tensor | None) -> State:
        return self.initialiser(self._acquire(signal, noise))

    def _depth(self, state: State, run: Run) -> Depth:
        if not (self.tolerance and len(self.layers)) or state.scale.is_meta:  # a meta tensor has no values to stop on
            return Depth(state, run)
        return self._early_exit(state) if run is operator.call else MaskedExit(state, run, self.tolerance)

    def _early_exit(self, state: State) -> Depth:
        return EarlyExit(state, self.tolerance, len(self.layers))

    def _finish(self, state: State, iterations: Tensor | int) -> Estimate:
        return Estimate.from_state(self.readout(state), iterations, exceeds_span(state))

    def _inner_receivers(self) -> list["Receiver"]:
        """The receivers that this one hands frames to."""
        return []

    def _beyond_stack(self) -> str | None:
        if any(getattr(type(self), name) is not getattr(Receiver, name) for name in ("solve", "from_state", "iterate")):
            return f"{type(self).__name__} has an algorithm of its own"
        return None if self.turbo is None else "it has a decoder in the loop"

    def _check_loop(self, depth: int) -> None:
        if self.turbo is not None and not depth:
            raise UnfoldedError("receiver.turbo needs layers to repeat: leave it out, or use unfolded_adaptive")
