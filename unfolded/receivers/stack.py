"""Running an initialiser, a stack of layers and a readout over a batch."""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.layers import State
from unfolded.layers.exact import exceeds_span
from unfolded.link import Frame
from unfolded.receivers.diagnostics import Allowance, warn_of_long_channel, warn_of_misfit
from unfolded.receivers.estimate import Estimate, in_chunks, in_order
from unfolded.receivers.fallback import doubts_convolution, with_second_opinions
from unfolded.receivers.relapse import Part, Relapses
from unfolded.receivers.shortcut import Shortcut
from unfolded.receivers.tuned import Tunable, TunedPath
from unfolded.receivers.turbo import Decoder, Turbo, joined, make_turbo
from unfolded.tensors import as_complex, map_tensors

__all__ = ["Receiver", "checked_samples", "warn_of_long_channel"]


class Receiver(Tunable):
    """Any receiver. It computes in the precision and on the device of its input.

    Args:
        initialiser: the step that gives the first channel estimate.
        layers: the iterations.
        readout: the symbol update that detects with the last channel estimate.
        tolerance: a frame stops once a layer changes its channel by less than this fraction. With 0 every frame
            takes every layer, and the forward pass never waits on the host.
        compiled: take the tuned path when no gradient is needed and no decoder is in the loop.
        decoder: a module from LLRs [batch, bits] to extrinsic LLRs of the same shape. It is no part of the weights.
        turbo: the rounds with that decoder in the loop, after the layers. See `Turbo`, which `self.turbo` holds.

    Attributes:
        acquisition: the step that removes a frequency offset before the initialiser.
        fallbacks: receivers with no weights, which get the grid of frames that the adaptive model does not fit.
        shortcut: decodes still frames on the exact model, while frames may stop early. `pretrained` sets it.
    """

    def __init__(
        self,
        frame: Frame,
        initialiser: nn.Module,
        layers: Iterable[nn.Module],
        readout: nn.Module,
        *,
        tolerance: float = 0.0,
        compiled: bool = False,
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
        if grid.ndim != 4 or grid.shape[2:] != (frame.subcarriers, frame.symbols) or not len(grid):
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
    ) -> list[Estimate]:
        """What the receiver would return at each depth, from the initialiser alone to all its layers or `depth`.

        With `detach` a gradient reaches one layer back only. The rounds with a decoder are left out.
        """
        samples = checked_samples(self.frame, samples)
        states = [self._start(samples, _checked_noise(noise_variance, samples))]
        for layer in list(self.layers)[:depth]:
            states.append(layer(map_tensors(Tensor.detach, states[-1]) if detach else states[-1]))
        return [Estimate.from_state(self.readout(state), depth) for depth, state in enumerate(states)]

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

        Each stage goes through `run(stage, *arguments)`, which is where the tuned path compiles it.
        """
        if run is not operator.call:
            return self.iterate(run(self._start, signal, noise), run)
        acquired = self._acquire(signal, noise)
        solvers = [receiver._from_acquired for receiver in (self, *self.fallbacks)]
        if self.shortcut is None or not self.tolerance or signal.ndim == 4 or signal.is_meta:
            estimate = self._from_acquired(acquired)
        else:
            estimate = self.shortcut(acquired, self._from_acquired)
        return with_second_opinions(estimate, acquired, solvers)

    def iterate(self, state: State, run: Callable[..., Any] = operator.call) -> Estimate:
        """The layers and the readout, from a state that holds a first channel estimate."""
        if self.turbo is not None:
            return self._with_decoder(state, self.turbo)
        if not self.tolerance or not len(self.layers):
            for layer in self.layers:
                state = run(layer, state)
            return run(self._finish, state, len(self.layers))
        if run is operator.call and not state.scale.is_meta:
            return in_order(self._finish_together(self._shed_settled(state)))
        done = torch.zeros_like(state.scale, dtype=torch.bool)  # a compiled stage takes batches of one size
        iterations = torch.zeros_like(done, dtype=torch.int64)
        for layer in self.layers:
            state, done, iterations = run(self._advance, layer, state, done, iterations)
            if not done.is_meta and done.all():
                break
        return run(self._finish, state, iterations)

    def _shed_settled(self, state: State) -> Iterator[Part]:
        """Frames leave the batch as they converge: their rows, their state and the layers that they took."""
        rows, relapses, done = torch.arange(len(state.scale), device=state.scale.device), Relapses(), None
        for depth, layer in enumerate(self.layers, 1):
            earlier, state = state, layer(state)
            if not self.tolerance or rows.is_meta:
                continue
            relapses.note(rows, earlier, state)
            done = state.settled(earlier, self.tolerance)
            leaving, staying = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
            if depth == len(self.layers) or not len(staying):
                break
            if len(leaving):
                yield from relapses.resolved(rows[leaving], state.select(leaving), depth)
                state, rows = state.select(staying), rows[staying]
                relapses.keep(staying)
        yield from relapses.resolved(rows, state, depth, done)

    def _finish_together(self, parts: Iterable[Part]) -> Iterator[tuple[Tensor, Estimate]]:
        """The readout costs much the same for few frames as for many, so states that are alike share one."""
        for _, alike in itertools.groupby(parts, lambda part: _shapes(part[1])):
            rows, state, depths = _merged(alike)
            yield rows, self._finish(state, depths)

    def _with_decoder(self, state: State, turbo: Turbo) -> Estimate:
        """Frames wait until all have converged, so that the decoder and the rounds get one batch."""
        rows, state, counts = _merged(self._shed_settled(state))
        places = rows.argsort()
        state = state.select(places)
        state = state.replace(prior=state.frame.spread(state.noise.new_zeros(len(counts), state.frame.bits)))
        return in_order(turbo(state, counts[places], self.layers[-1], self._finish))

    def _decode(self, signal: Tensor, noise_variance: Tensor | float | None) -> Estimate:
        noise = _checked_noise(noise_variance, signal)
        tuned = self.compiled and type(self).solve is Receiver.solve  # the kernel knows no subclass's algorithm
        estimate = self._tuned(self, signal, noise) if tuned and self.turbo is None else None
        checked = signal.device.type == "cpu" and not torch.compiler.is_compiling()  # elsewhere it would wait
        checked = checked and (estimate is None or self._checks.grants(len(signal)))
        if estimate is None:
            estimate = in_chunks(self.solve, self.frame, signal, noise, shrinking=bool(self.tolerance))
        if checked:
            warn_of_misfit(estimate, signal)
        return estimate

    def _check_loop(self, depth: int) -> None:
        if self.turbo is not None and not depth:
            raise UnfoldedError("receiver.turbo needs layers to repeat: leave it out, or use unfolded_adaptive")

    def _start(self, signal: Tensor, noise: Tensor | None) -> State:
        return self.initialiser(self._acquire(signal, noise))

    def _from_acquired(self, state: State) -> Estimate:
        return self.iterate(self.initialiser(state))

    def _acquire(self, signal: Tensor, noise: Tensor | None) -> State:
        if signal.ndim == 4:
            state = State.start(self.frame, signal, None, noise)
        else:
            state = State.start(self.frame, self.frame.waveform.demodulate(signal, self.frame.symbols), signal, noise)
        return self.acquisition(state.with_noise_as_floor())

    def _advance(self, layer: nn.Module, state: State, done: Tensor, count: Tensor) -> tuple[State, Tensor, Tensor]:
        """One layer for the frames that have not converged."""
        later = state.where(done, layer(state))
        return later, done | later.settled(state, self.tolerance), count + ~done

    def _finish(self, state: State, iterations: Tensor | int) -> Estimate:
        estimate = Estimate.from_state(self.readout(state), iterations, exceeds_span(state))
        doubted = doubts_convolution(state)
        return estimate if doubted is None else dataclasses.replace(estimate, one_tap=doubted)


def _merged(parts: Iterable[Part]) -> tuple[Tensor, State, Tensor]:
    """The rows, the state and the depths of frames that left at several depths."""
    rows, states, depths = zip(*parts, strict=True)
    counts = [torch.full_like(part, depth) for part, depth in zip(rows, depths, strict=True)]
    return torch.cat(rows), joined(states) if len(states) > 1 else states[0], torch.cat(counts)


def _shapes(state: State) -> Any:
    """The state with the type and the shape of each frame's part in place of each tensor."""
    return map_tensors(lambda values: cast(Tensor, (values.dtype, values.shape[1:])), state)


def checked_samples(frame: Frame, samples: Any) -> Tensor:
    tensor = as_complex(samples)
    if tensor.ndim != 3 or tensor.shape[-1] < frame.length or not len(tensor):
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
    return noise_variance.to(signal.device, signal.dtype.to_real()).expand(len(signal))
