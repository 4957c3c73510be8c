"""Telling when the Triton kernels apply, and launching them."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.compiled.gpu.layout import Results, Scalars, Sounding, State
from unfolded.compiled.gpu.tables import WARP, describe, make_tables, words
from unfolded.compiled.native import Unavailable
from unfolded.compiled.recognition import OneTap, recognise
from unfolded.compiled.tunable import Tunable
from unfolded.layers import Bounded
from unfolded.quality.estimate import Estimate
from unfolded.tensors import chunk_frames, uploaded

MOST_STREAMS = 2
REGISTERS = 2**16  # of a multiprocessor
MOST_SYMBOLS = 2**15  # a program holds all symbols of a subcarrier, and the build's time grows with them

Launch = tuple[str, Callable[..., Any]]
"""A kernel's name, and the call that launches it."""


def has_triton() -> bool:
    try:
        return importlib.util.find_spec("triton") is not None
    except ImportError:
        return False


def require_triton(signal: Tensor) -> None:
    if not has_triton():
        raise Unavailable("Triton is not installed: it comes with PyTorch's CUDA builds for Linux")
    if not signal.is_cuda and not (signal.is_cpu and _is_interpreted()):
        raise Unavailable(f"the input is on the {signal.device}: move it to a GPU, or start with TRITON_INTERPRET=1")


def kernel_options(receiver: Tunable, dtype: torch.dtype = torch.complex64) -> OneTap:
    """The receiver's options, or `Unavailable` with why the kernels cannot stand in for it."""
    options, frame = recognise(receiver), receiver.frame
    if frame.tx > MOST_STREAMS:
        raise Unavailable(f"it has {frame.tx} streams, and the kernel takes one or two")
    if frame.symbols > MOST_SYMBOLS:
        raise Unavailable(f"its frame has {frame.symbols} symbols, and the kernel takes up to {MOST_SYMBOLS}")
    if dtype != torch.complex64:
        raise Unavailable(f"the input is {dtype}, and the kernel computes in single precision")
    return options


class TritonALS:
    """Decodes input like `signal` in as many launches as the receiver has layers, and four more."""

    def __init__(self, receiver: Tunable, signal: Tensor) -> None:
        options = kernel_options(receiver, signal.dtype)
        self.frame, self.tolerance = receiver.frame, float(receiver.tolerance)
        steps: Any = receiver
        self.calibration = _learnable(steps.readout[1].calibration)
        self.layers = [_scalars(layer) for layer in steps.layers]
        ranges = self.layers[0] if self.layers else [self.calibration]
        self.tables = make_tables(self.frame, steps.initialiser, options, list(ranges), signal)
        self.link = describe(self.frame, signal.shape[1], options, self.tables, _is_interpreted())

    def __call__(self, signal: Tensor, noise: Tensor | None) -> Estimate:
        launches, results = self.plan(self._grid(signal), noise)
        # The interpreter computes with NumPy, which would warn of what the masks and `where` then drop.
        with torch.cuda.device_of(signal), np.errstate(all="ignore"):
            for _, launch in launches:
                launch()
        estimate = Estimate(self.frame, *results[:5])
        vars(estimate).update(symbols=results.symbols, bits=results.bits, llr=results.llr)  # as if they had been read
        return estimate

    def plan(self, grid: Tensor, noise: Tensor | None) -> tuple[Iterator[Launch], Results]:
        """The launches in turn, and the arrays that they fill."""
        link, batch = self.link, len(grid)
        symbol = torch.float32 if self.frame.waveform.real else torch.complex64
        channel, rows, points = (link.rx, link.tx, link.M), (link.tx, link.M), (link.tx, link.M, link.N)

        def empty(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
            return grid.new_empty((batch, *shape), dtype=dtype)

        results = Results(
            channel=empty(*channel, dtype=torch.complex64),
            equalized=empty(*points, dtype=symbol),
            variance=empty(*rows, 1),
            noise_variance=empty(),
            iterations=empty(dtype=torch.int64),
            symbols=empty(*points, dtype=symbol),
            bits=empty(self.frame.bits, dtype=torch.uint8),
            llr=empty(self.frame.bits),
        )
        state = State(
            channel=empty(2, *channel, dtype=torch.int64),
            **{name: words(empty(2, *points, dtype=symbol)) for name in ("equalized", "symbols")},
            **{name: empty(2, *rows) for name in ("enhancement", "coupling", "residual", "missing", "slope")},
            symbol_variance=empty(2, *points) if link.soft else empty(),
            change=empty(2, link.parts, 2),
        )
        sounding = Sounding(words(results.channel), empty(link.rx, link.M), empty())
        given = None if noise is None else _aligned(noise)
        return self._launches(words(grid), given, sounding, state, Results(*map(words, results))), results

    def _launches(
        self, grid: Tensor, noise: Tensor | None, sounding: Sounding, state: State, results: Results
    ) -> Iterator[Launch]:
        from unfolded.compiled.gpu import kernels

        link, scale, depth = self.link, sounding.scale, results.iterations

        options = {"warmup": False, "num_warps": link.block // WARP, "num_stages": 1, "enable_fp_fusion": True}
        if not torch.version.hip:  # by itself, ptxas spills a few registers to fit one more program on a multiprocessor
            options["maxnreg"] = min(255, REGISTERS // link.block)

        def launch(name: str, parts: int, *arguments: Any) -> Launch:
            run = getattr(kernels, name).run
            return name, partial(run, *arguments, self.tables, link, grid=(len(grid) * parts,), **options)

        yield launch("sound", link.parts, grid, sounding)
        yield launch("start", 1, sounding, state)
        yield launch("combine", link.parts, grid, scale, state, depth)
        for iteration, layer in enumerate(self.layers, 1):
            scalars = Scalars(*(_logit(scalar, grid) for scalar in layer)) if link.learned else None
            yield launch("iterate", link.parts, grid, scale, noise, state, depth, iteration, self.tolerance, scalars)
        yield launch("read_out", 1, scale, noise, state, _logit(self.calibration, grid), results)

    def _grid(self, signal: Tensor) -> Tensor:
        if signal.ndim == 3:
            frame = self.frame
            size = chunk_frames(signal.shape[1] * frame.subcarriers * frame.symbols, signal.device)
            grids = [frame.waveform.demodulate(chunk, frame.symbols) for chunk in signal.split(size)]
            signal = torch.cat(grids) if len(grids) > 1 else grids[0]
        return _aligned(signal)


def _is_interpreted() -> bool:
    from unfolded.compiled.gpu.arithmetic import INTERPRETED

    return INTERPRETED


def _scalars(layer: Any) -> Scalars:
    projection = layer.projection
    softness = projection.step if projection.softness is None else projection.softness  # hard decisions never read it
    own = layer.symbol_update[1].calibration, softness, projection.step, projection.damping
    return Scalars(*map(_learnable, (*own, layer.reconstruction.gains, layer.channel_update.step)))


def _learnable(scalar: Bounded) -> Bounded:
    """The kernels read every scalar from a logit, so weights that change in place need no upload and no launch."""
    if scalar.logit is not None:
        return scalar
    return Bounded("a scalar", scalar.value, scalar.low, scalar.high, True, scalar._shape).requires_grad_(False)


def _logit(scalar: Bounded, like: Tensor) -> Tensor:
    assert scalar.logit is not None
    return uploaded(scalar, "logit", scalar.logit.detach(), like.device)


def _aligned(values: Tensor) -> Tensor:
    """Triton makes another build for an address that is no multiple of 16, and that one would go unchecked."""
    values = values.detach().resolve_conj().resolve_neg().contiguous()
    return values.clone() if values.storage_offset() * values.itemsize % 16 else values
