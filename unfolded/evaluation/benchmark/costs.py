"""What a build costs, how long one frame takes, and how time grows with the size of a frame."""

import math
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from unfolded.compiled import fused, native
from unfolded.evaluation.benchmark.comparisons import ITERATIONS, PROFILE, RX, SNR_DB, Link
from unfolded.evaluation.benchmark.timing import Bench, Measurement
from unfolded.evaluation.monte_carlo import default_batch, evaluate
from unfolded.io.weights import pretrained
from unfolded.link import Frame, Simulator
from unfolded.receivers import ALS
from unfolded.waveforms import FBMC

AXES = {
    "subcarriers": (32, 64, 128, 256, 512, 1024),
    "symbols": (53, 106, 212, 318, 530, 1060),
    "antennas": (2, 4, 8, 16, 32, 64),
}


def build(bench: Bench, link: Link) -> Iterator[Measurement]:
    """Of the C++ kernel, from nothing, whatever the user's cache holds."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as empty:
        macros = fused.definitions(link.frame, torch.float32)
        try:
            seconds = bench.once(partial(native.load, fused.SOURCE, macros, Path(empty)))
        except native.Unavailable:  # the receivers warn of it
            return
    yield Measurement("compile", "fused kernel", seconds)


def latency(bench: Bench, link: Link) -> Iterator[Measurement]:
    """From the samples of one frame to its bits."""
    samples = link.sent.samples[:1]
    receivers = {
        "5 iterations, tuned": link.tuned,
        "5 iterations, eager": ALS(link.frame, ITERATIONS),
        "unfolded_exact": pretrained("unfolded_exact", link.frame).to(bench.device),
    }
    times = bench.race({name: lambda r=receiver: r(samples).bits for name, receiver in receivers.items()}, share=0.25)
    for name, seconds in times.items():
        yield Measurement("latency", f"{link.name}, {name}", seconds, 1 / seconds)


def scaling(bench: Bench, axis: str) -> Iterator[Measurement]:
    """The whole FBMC loop, with one of its sizes changed."""
    loops, counts = {}, {}
    for size in AXES[axis][: bench.effort.sizes]:
        shape = {"subcarriers": 32, "symbols": 106, "antennas": RX} | {axis: size}
        frame = Frame(FBMC(shape["subcarriers"]), shape["symbols"])
        simulator = Simulator(frame, PROFILE, shape["antennas"]).to(bench.device)
        receiver = ALS(frame, ITERATIONS, compiled=bench.device.type == "cpu" or bench.effort.compile_cuda)
        counts[size] = min(default_batch(simulator), bench.effort.frames)
        loops[size] = partial(evaluate, simulator, {"": receiver}, SNR_DB, counts[size])
    for size, seconds in bench.race(loops, share=0.25).items():
        yield Measurement("scaling", axis, seconds / counts[size], counts[size] / seconds, size=size)


def growth(rows: list[Measurement]) -> float:
    """The exponent of the power law that fits a scaling best. Linear is 1, and M·log M about 1.2."""
    sizes, times = [math.log(row.size or 1) for row in rows], [math.log(row.seconds) for row in rows]
    return float(np.polyfit(sizes, times, 1)[0])
