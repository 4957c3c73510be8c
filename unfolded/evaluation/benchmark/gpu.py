"""The Triton kernels beside the eager modules and a copy on the device, and the network beside its CUDA graph."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from unfolded.compiled.gpu.launch import TritonALS
from unfolded.compiled.gpu.layout import traffic
from unfolded.errors import UnfoldedWarning
from unfolded.evaluation.benchmark.comparisons import (
    ITERATIONS,
    PROFILE,
    ROUNDING,
    SNR_DB,
    compared,
    differing_share,
    llrs,
)
from unfolded.evaluation.benchmark.timing import Bench, Measurement
from unfolded.link import Frame, Simulator
from unfolded.receivers import ALS
from unfolded.receivers.presets import unfolded_net
from unfolded.waveforms import FBMC, OFDM

LINKS: dict[str, tuple[Callable[[], Frame], int]] = {  # and the receive antennas
    "FBMC": (lambda: Frame(FBMC()), 2),
    "OFDM": (lambda: Frame(OFDM()), 2),
    "OFDM 1024 by 14": (lambda: Frame(OFDM(1024, 72), 14, "16qam", pilots="scattered"), 2),
    "FBMC 2×4": (lambda: Frame(FBMC(), tx=2), 4),
}
VALUES = 2**15  # of the grid, for each of the effort's frames: in a full run the batch is larger than any GPU's cache
REPEATS = 16  # launches between two readings of the clock, which waits for the device
GRAPH_BATCHES = (1, 64)


def kernel_against_modules(bench: Bench, link: str, learned: bool) -> Iterator[Measurement]:
    """From the grid to the LLRs. Weights play no part in the time, so `unfolded` is untrained."""
    frame, grid = _grids(bench, link)
    build = partial(ALS, frame, 4 if learned else ITERATIONS, learnable=learned)
    sides = {compiled: partial(llrs, build(compiled=compiled).to(bench.device), grid) for compiled in ("triton", False)}
    name = f"{'unfolded' if learned else f'{ITERATIONS} iterations'}, {link}"
    yield Measurement("compile", f"Triton kernels and their check: {name}", bench.once(sides["triton"]))
    differing, times = differing_share(sides["triton"]() > 0, sides[False]() > 0), bench.race(sides)
    yield compared(
        (f"Triton: {name}", times["triton"] / len(grid)),
        ("the eager modules", times[False] / len(grid)),
        target=20,
        agrees=differing < ROUNDING,
        check=f"{differing:.1e} of the bits differ",
    )


def launches_against_copy(bench: Bench, link: str) -> Iterator[Measurement]:
    """Each launch that reads much, against a copy that would move as many bytes."""
    frame, grid = _grids(bench, link)
    solver, target = TritonALS(ALS(frame, 1), grid), torch.empty_like(grid)
    launches, results = solver.plan(grid, None)
    work = dict(launches) | {"copy": partial(target.copy_, grid)}
    with torch.cuda.device_of(grid):
        times = bench.race({name: partial(_repeated, launch) for name, launch in work.items()})
    differing = differing_share(results.bits, ALS(frame, 1).from_grid(grid).bits)
    bandwidth = 2 * grid.nbytes * REPEATS / times["copy"]
    for name, moved in traffic(solver.link, frame.waveform.real).items():
        yield compared(
            (f"launch {name}, {link}", times[name] / REPEATS / len(grid)),
            (f"a copy, at {bandwidth / 1e9:.0f} GB/s", sum(moved) / bandwidth),
            target=1 / 3,
            agrees=differing < ROUNDING,
            check=f"{differing:.1e} of the bits differ from those of the modules",
        )


def graph_against_modules(bench: Bench) -> Iterator[Measurement]:
    """The untrained network, which takes as long as the trained one."""
    frame = Frame(FBMC(), pilots="scattered")
    receivers = {flag: unfolded_net(frame, compiled=flag).to(bench.device) for flag in (True, False)}
    for frames in GRAPH_BATCHES:
        samples = Simulator(frame, "vehb", speed_kmh=120).to(bench.device)(frames, 16).samples
        sides = {flag: partial(llrs, receiver, samples) for flag, receiver in receivers.items()}
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*runs eagerly", UnfoldedWarning)  # or both sides would be the modules
            differing = differing_share(sides[True]() > 0, sides[False]() > 0)
        times = bench.race(sides)
        yield compared(
            (f"unfolded_net as a CUDA graph, {frames} frame(s)", times[True] / frames),
            ("the eager modules", times[False] / frames),
            target=1,
            agrees=differing < ROUNDING,
            check=f"{differing:.1e} of the bits differ",
        )


def _grids(bench: Bench, link: str) -> tuple[Frame, Tensor]:
    frame, rx = LINKS[link][0](), LINKS[link][1]
    frames = math.ceil(bench.effort.frames * VALUES / (rx * frame.subcarriers * frame.symbols))
    samples = Simulator(frame, PROFILE, rx).to(bench.device)(frames, SNR_DB).samples
    return frame, frame.waveform.demodulate(samples, frame.symbols).contiguous()


def _repeated(launch: Callable[[], object]) -> None:
    for _ in range(REPEATS):
        launch()
