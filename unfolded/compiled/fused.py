"""The classical informed receiver as one C++ kernel: telling when it applies, and calling it."""

import ctypes
import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.compiled import native
from unfolded.compiled.recognition import one_period, recognise
from unfolded.compiled.tunable import Tunable
from unfolded.layers import State
from unfolded.layers.one_tap.symbols import NOISE_ITERATIONS
from unfolded.layers.state import floored
from unfolded.link import Frame
from unfolded.quality.estimate import Estimate, in_chunks
from unfolded.tensors import keep_freed_memory

SOURCE = Path(__file__).with_name("informed.cpp")
WIDEST_VECTOR = 16
POINTS_PER_THREAD = 2**18  # fewer are done sooner than a thread starts
_BUILDING = threading.Lock()


class _Link(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("subcarriers", "fft_size", "symbols", "width")),
        *((name, ctypes.c_int64) for name in ("reach_up", "reach_later", "period", "noise_iterations")),
        *((name, ctypes.c_double) for name in ("noise_gain", "variance_floor")),
        *((name, ctypes.c_void_p) for name in ("layouts", "layout", "active", "weights", "offsets")),
    )


def is_classical(receiver: Tunable) -> bool:
    """Whether the receiver is, step for step, what the kernel computes."""
    try:
        options = recognise(receiver)
    except native.Unavailable:
        return False
    return receiver.frame.tx == 1 and not options.learnable and not options.soft


class Fused:
    """Decodes for a receiver that `is_classical`, in the precision of `like`."""

    def __init__(self, receiver: Tunable, like: Tensor) -> None:
        self.frame = frame = receiver.frame
        self.real = like.dtype.to_real()
        self.initialiser, self.layers, self.tolerance = receiver.initialiser, len(receiver.layers), receiver.tolerance
        self.blank = State.start(frame, like.new_zeros(1, 1, 1, 1))

        stencil = recognise(receiver).stencil
        offsets = stencil.offsets if stencil else []
        macros = definitions(frame, self.real, like.shape[1], len(offsets))
        with _BUILDING:
            self.library = _library(tuple(macros.items()))
        weights = one_period(stencil, frame.symbols) if stencil else np.zeros((1, 0, frame.subcarriers))
        known = frame.pilots[0].T
        columns = np.stack([frame.payload_mask.T, known.real, known.imag], 1)
        layouts, layout = np.unique(columns, axis=0, return_inverse=True)
        tables = {"layouts": layouts, "active": frame.active, "weights": weights}
        padding = -frame.subcarriers % WIDEST_VECTOR
        indices = {"layout": layout.ravel() * 3 * (frame.subcarriers + padding), "offsets": offsets}
        self.tables = {
            name: nn.functional.pad(torch.tensor(table, dtype=self.real, device="cpu"), (0, padding)).contiguous()
            for name, table in tables.items()
        } | {name: torch.tensor(table, dtype=torch.int64, device="cpu") for name, table in indices.items()}
        self.link = _Link(
            subcarriers=frame.subcarriers,
            fft_size=frame.waveform.fft_size,
            symbols=frame.symbols,
            width=frame.subcarriers + padding,
            reach_up=stencil.reach[0] if stencil else 0,
            reach_later=stencil.reach[1] if stencil else 0,
            period=len(weights),
            noise_iterations=NOISE_ITERATIONS,
            noise_gain=frame.waveform.noise_gain,
            variance_floor=float(floored(like.real.new_zeros(()))),
            **{name: table.data_ptr() for name, table in self.tables.items()},
        )

    def __call__(self, signal: Tensor, noise: Tensor | None) -> Estimate:
        if signal.ndim == 3 or self.initialiser.interpolations:  # PyTorch has a share of the work
            return in_chunks(self._solve, self.frame, signal, noise)
        keep_freed_memory()
        return self._solve(signal, noise)

    def _solve(self, signal: Tensor, noise: Tensor | None) -> Estimate:
        frame = self.frame
        grid = signal if signal.ndim == 4 else frame.waveform.demodulate(signal, frame.symbols)
        grid = grid.resolve_conj().resolve_neg().contiguous()
        batch = len(grid)
        points = (batch, 1, frame.subcarriers, frame.symbols)
        channel = self._first_channel(grid).contiguous()
        equalized = grid.new_empty(points, dtype=self.real if frame.waveform.real else grid.dtype)
        variance = grid.new_empty((*points[:3], 1), dtype=self.real)
        level = grid.new_empty(batch, dtype=self.real)
        if noise is not None:
            level.copy_(noise)
        iterations = grid.new_empty(batch, dtype=torch.int64)
        arrays = (grid, channel, equalized, variance, level, iterations)

        def decode(*parts: Tensor) -> None:
            workspace = grid.new_zeros(self.library.workspace_bytes(self.link), dtype=torch.uint8)
            settings = (len(parts[0]), self.layers, self.tolerance, noise is not None)
            self.library.decode(self.link, *settings, workspace.data_ptr(), *(part.data_ptr() for part in parts))

        threads = min(torch.get_num_threads(), batch, grid.numel() // POINTS_PER_THREAD)
        if threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(decode, *(array.chunk(threads) for array in arrays)))
        else:
            decode(*arrays)
        return Estimate(frame, channel, equalized, variance, level, iterations)

    def _first_channel(self, grid: Tensor) -> Tensor:
        """The pilot estimate in the units of the input. Unless it interpolates it is linear, and needs no scaling."""
        if not self.initialiser.interpolations:
            return self.initialiser(self.blank.replace(grid=grid)).channel
        state = self.initialiser(State.start(self.frame, grid))
        return state.channel * state.scale[:, None, None, None]


def definitions(frame: Frame, real: torch.dtype, rx: int = 2, neighbours: int = 8) -> dict[str, object]:
    """The macros that the kernel is built with. The frame's sizes are not among them, so one build serves them all."""
    return {
        "REAL": "float" if real == torch.float32 else "double",
        "OQAM": int(frame.waveform.real),
        "AXES": frame.constellation.axes,
        "LEVELS": len(frame.constellation.levels),
        "STEP": frame.constellation.step,
        "RX": rx,
        "NEIGHBOURS": neighbours,
    }


@functools.cache
def _library(macros: tuple[tuple[str, object], ...]) -> ctypes.CDLL:
    library = native.load(SOURCE, dict(macros))
    link, count = ctypes.POINTER(_Link), ctypes.c_int64
    library.workspace_bytes.argtypes, library.workspace_bytes.restype = (link,), count
    library.decode.argtypes = (link, count, count, ctypes.c_double, count, *[ctypes.c_void_p] * 7)
    library.decode.restype = None
    return library
