"""Running an initialiser, a stack of layers and a readout over a batch."""

import dataclasses
import operator
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.compiled import Tunable, TunedPath
from unfolded.compiled.stages import in_stages
from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.layers import State
from unfolded.layers.parameters import scalars_read_together
from unfolded.layers.static.fit import exceeds_span
from unfolded.link import Frame
from unfolded.quality.diagnose import Allowance, mean_sinr_db, warn_of_long_channel, warn_of_misfit
from unfolded.quality.estimate import Estimate, in_chunks, in_order
from unfolded.receivers.adaptive.early_exit import merged, regrouped, until_converged
from unfolded.receivers.adaptive.fallback import SecondOpinion, doubts_convolution
from unfolded.receivers.adaptive.shortcut import Shortcut
from unfolded.receivers.rehearsal import rehearse
from unfolded.receivers.turbo import Decoder, make_turbo
from unfolded.tensors import as_complex, map_tensors, real_dtype

__all__ = ["Receiver", "checked_samples", "warn_of_long_channel"]


class Receiver(Tunable):
    """Any receiver. It computes in the precision and on the device of its input.

    Args:
        initialiser: the step that gives the first channel estimate.
        layers: the iterations.
        readout: the symbol update that detects with the last channel estimate.
        tolerance: a frame stops once a layer changes its channel by less than this fraction. With 0 every frame
            takes every layer, and the stack does not wait on the host. The adaptive model's checks still do.
        compiled: take the tuned path when no gradient is needed and there is one that gains. "triton" always takes
            the GPU kernel, or says why it cannot.
        decoder: a module from LLRs [batch, bits] to extrinsic LLRs of the same shape. It is no part of the weights.
        turbo: the rounds with that decoder in the loop, after the layers. See `Turbo`, which `self.turbo` holds.

    Attributes:
        acquisition: the step that removes a frequency offset before the initialiser.
        second_opinion, fallbacks: frames that the adaptive model does not fit go to these, which have no weights.
        shortcut: decodes still frames on the exact model, while frames may stop early. Loading weights sets it.
        static: the stack runs bare, with no check of the model and no warning, as both would read the result.
        closing: the number of the layer that was trained to come last. A frame that stops at another ends with it.
        footprint: the steps' largest tensors, in grids. On a CPU, fewer frames then go through at once.
    """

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
        self.frame, self.tolerance, self.compiled = frame, tolerance, compiled
        self.acquisition: nn.Module = nn.Identity()
        self.initialiser = initialiser
        self.layers = nn.ModuleList(layers)
        self.readout = readout
        self.turbo = make_turbo(decoder, turbo)
        self._check_loop(len(self.layers))
        self.fallbacks: list[Receiver] = []
        self.shortcut: Shortcut | None = None
        self.second_opinion: SecondOpinion | None = None
        self.static, self.footprint, self.closing = False, 1, 0
        self._tuned = TunedPath()
        self._checks = Allowance()

    def forward(self, samples: Tensor, noise_variance: Tensor | float | None = None) -> Estimate:
        """Decode complex samples [batch, rx, time] that start with the frame.

        The noise variance per sample, a number or [batch], is estimated. One that is given is reported as it is, and
        is the least that the steps assume.
        """
        return self._decode(checked_samples(self.frame, samples), noise_variance)

    def from_grid(self, grid: Tensor, noise_variance: Tensor | float | None = None) -> Estimate:
        """Decode the output of `waveform.demodulate`, complex [batch, rx, subcarrier, symbol]."""
        grid, frame = as_complex(grid), self.frame
        if grid.ndim != 4 or grid.shape[2:] != (frame.subcarriers, frame.symbols) or not grid.shape[0]:
            raise UnfoldedError(
                f"expected a grid [batch, rx, {frame.subcarriers}, {frame.symbols}], not {list(grid.shape)}"
            )
        frame.check_antennas(grid.shape[1])
        return self._decode(grid, noise_variance)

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
        samples = checked_samples(self.frame, samples)
        with scalars_read_together(self, samples.device):
            states = [self._start(samples, _checked_noise(noise_variance, samples))]
            for layer in list(self.layers)[:depth]:
                states.append(layer(map_tensors(Tensor.detach, states[-1]) if detach else states[-1]))
            deepest = [*enumerate(states)][-(last or 0) :]
            return [Estimate.from_state(self.readout(state), depth) for depth, state in deepest]

    def truncate(self, depth: int) -> None:
        """Keep the first `depth` layers. Training puts a loss on each, so they work without the rest."""
        check_count("receiver.iterations", depth, 0)
        if depth > len(self.layers):
            raise UnfoldedError(
                f"the receiver has {len(self.layers)} layers: ask for that many or fewer, or train more"
            )
        self._check_loop(depth)
        if self.shortcut is not None and depth < self.shortcut.depth:
            self.shortcut = None
        self.layers = nn.ModuleList(list(self.layers)[:depth])

    def solve(self, signal: Tensor, noise: Tensor | None, run: Callable[..., Any] = operator.call) -> Estimate:
        """The algorithm itself, on checked samples or a checked grid, all at once.

        With `run`, each stage goes through `run(stage, *arguments)`, which is where the tuned path compiles it.
        """
        if run is not operator.call:
            return self.iterate(run(self._start, signal, noise), run)
        if signal.is_meta:  # only the shapes are asked for, and no choice for a frame changes those
            return self._through_every_layer(self._start(signal, noise))
        state = self._acquire(signal, noise)
        steps = dict.fromkeys([self.initialiser, *self.layers, self.readout])
        if self.shortcut is None or not self.tolerance or signal.ndim == 4 or not self.shortcut.stands_for(steps):
            estimate = self.from_state(state)
        else:
            still, rows = self.shortcut(state)
            estimate = in_order([*still, (rows, self.from_state(state.select(rows)))] if len(rows) else still)
        return self.second_opinion(estimate, state, [self, *self.fallbacks]) if self.second_opinion else estimate

    def from_state(self, state: State) -> Estimate:
        """The initialiser, the layers and the readout, from a state that holds only the signal."""
        return self.iterate(self.initialiser(state))

    def iterate(self, state: State, run: Callable[..., Any] = operator.call) -> Estimate:
        """The layers and the readout, from a state that holds a first channel estimate."""
        layers = list(self.layers)
        if run is not operator.call and self.turbo is None:
            return run(self._finish, *in_stages(layers, state, self.tolerance, run))
        if self.turbo is None and not (self.tolerance and layers):
            return self._through_every_layer(state)
        parts = until_converged(layers, state, self.tolerance, self.closing)
        if self.turbo is None:
            return in_order((rows, self._finish(state, depths)) for rows, state, depths in regrouped(parts))
        rows, state, depths = merged(parts)  # the decoder and its rounds get one batch
        places, prior = rows.argsort(), state.frame.spread(state.noise.new_zeros(len(rows), state.frame.bits))
        return in_order(self.turbo(state.select(places).replace(prior=prior), depths[places], layers[-1], self._finish))

    def _through_every_layer(self, state: State) -> Estimate:
        for layer in self.layers:
            state = layer(state)
        return self._finish(state, len(self.layers))

    def _decode(self, signal: Tensor, noise_variance: Tensor | float | None) -> Estimate:
        if self.static and torch.compiler.is_dynamo_compiling():
            rehearse(self, operator.index(signal.shape[1]), signal.ndim == 4, signal.dtype, signal.device)
        noise = _checked_noise(noise_variance, signal)
        estimate = self._tuned(self, signal, noise) if self.compiled else None
        checked = not self.static and signal.is_cpu and not torch.compiler.is_compiling()  # elsewhere it would wait
        checked = checked and (estimate is None or self._checks.grants(len(signal), mean_sinr_db(estimate)))
        if torch.compiler.is_compiling():  # each chunk would be a copy of the graph, and their number fix the batch
            estimate = self.solve(signal, noise)
        elif estimate is None:
            with scalars_read_together(self, signal.device):
                estimate = in_chunks(self.solve, self.frame, signal, noise, bool(self.tolerance), self.footprint)
        if checked:
            warn_of_misfit(estimate, signal)
        return estimate

    def _beyond_stack(self) -> str | None:
        if any(getattr(type(self), name) is not getattr(Receiver, name) for name in ("solve", "from_state", "iterate")):
            return f"{type(self).__name__} has an algorithm of its own"
        if self.turbo is not None:
            return "it has a decoder in the loop"
        return "it chooses a model for each frame" if self.shortcut or self.second_opinion else None

    def _check_loop(self, depth: int) -> None:
        if self.turbo is not None and not depth:
            raise UnfoldedError("receiver.turbo needs layers to repeat: leave it out, or use unfolded_adaptive")

    def _start(self, signal: Tensor, noise: Tensor | None) -> State:
        return self.initialiser(self._acquire(signal, noise))

    def _acquire(self, signal: Tensor, noise: Tensor | None) -> State:
        if signal.ndim == 4:
            state = State.start(self.frame, signal, None, noise)
        else:
            state = State.start(self.frame, self.frame.waveform.demodulate(signal, self.frame.symbols), signal, noise)
        return self.acquisition(state.with_noise_as_floor())

    def _finish(self, state: State, iterations: Tensor | int) -> Estimate:
        estimate = Estimate.from_state(self.readout(state), iterations, exceeds_span(state))
        doubted = None if self.static else doubts_convolution(state)
        return estimate if doubted is None else dataclasses.replace(estimate, one_tap=doubted)


def checked_samples(frame: Frame, samples: Any) -> Tensor:
    tensor = as_complex(samples)
    if tensor.ndim != 3 or tensor.shape[-1] < frame.length or not tensor.shape[0]:
        raise UnfoldedError(
            f"expected samples [batch, rx, time] with time at least {frame.length}, not {list(tensor.shape)}"
        )
    frame.check_antennas(tensor.shape[1])
    return tensor


def _checked_noise(noise_variance: Tensor | float | None, signal: Tensor) -> Tensor | None:
    if noise_variance is None:
        return None
    if not isinstance(noise_variance, Tensor):
        check_number("noise_variance", noise_variance, 0)
        return signal.real.new_full((len(signal),), noise_variance)
    if noise_variance.shape not in ((), (1,), (len(signal),)):
        raise UnfoldedError(f"noise_variance must be one number or [{len(signal)}], not {list(noise_variance.shape)}")
    return noise_variance.to(signal.device, real_dtype(signal)).expand(len(signal))
