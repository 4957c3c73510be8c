"""The order of the measurements."""

import contextlib
import functools
import importlib.util
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib import metadata
from typing import Any

import torch

from unfolded.compiled.gpu.launch import has_triton
from unfolded.evaluation.benchmark import comparisons, costs, gpu
from unfolded.evaluation.benchmark.cores import on_two_cores
from unfolded.evaluation.benchmark.timing import Bench, Effort, Measurement
from unfolded.evaluation.workers import torch_threads

WAVEFORMS = ("FBMC", "OFDM")

Step = Callable[[], Iterable[Measurement]]


def has_sionna() -> bool:
    """Whether Sionna 2 is installed. Earlier releases are not built on PyTorch."""
    for name in ("sionna-no-rt", "sionna"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            if int(metadata.version(name).partition(".")[0]) >= 2:
                return importlib.util.find_spec("sionna") is not None
    return False


def steps(bench: Bench, sionna: bool = True, torch_compile: bool = False) -> dict[str, Step]:
    """The measurements by name. None needs another to have run, and a GPU's own come first."""
    link = functools.cache(partial(comparisons.Link, bench))

    def on(measurement: Callable[..., Any], *waveforms: str) -> Step:
        def step() -> Iterable[Measurement]:
            rows = measurement(bench, *map(link, waveforms))
            return [rows] if isinstance(rows, Measurement) else rows

        return step

    found: dict[str, Step] = {}
    if on_cpu := bench.device.type == "cpu":
        found["the kernel's build"] = on(costs.build, "FBMC")
    elif has_triton():
        for name in gpu.LINKS:
            found[f"the kernel, {name}"] = partial(gpu.kernel_against_modules, bench, name, False)
            found[f"its launches, {name}"] = partial(gpu.launches_against_copy, bench, name)
        found["the kernel, unfolded"] = partial(gpu.kernel_against_modules, bench, "FBMC", True)
    found["the plain baseline"] = on(comparisons.against_baseline, "FBMC")
    if not on_cpu:
        found["the network's graph"] = on(gpu.graph_against_modules)
    found["the learned receivers"] = on(comparisons.learned_against_baseline, "FBMC")
    found["the network"] = on(comparisons.network_against_adaptive)
    found["stopping early"] = on(comparisons.against_fixed_depth, "FBMC")
    if sionna:
        found["Sionna"] = on(comparisons.against_sionna, "OFDM")
        found["Sionna, moving"] = on(comparisons.against_moving_sionna, "OFDM")
        found["Sionna, the 5G uplink"] = on(comparisons.against_k_best)
    found["FBMC against OFDM"] = on(comparisons.against_ofdm, "FBMC", "OFDM")
    found |= {f"the exact model, {name}": on(comparisons.against_informed, name) for name in WAVEFORMS}
    found["two cores"] = on(on_two_cores)
    if torch_compile and on_cpu:
        found["torch.compile"] = on(comparisons.against_eager, "FBMC")
    found |= {f"one frame, {name}": on(costs.latency, name) for name in WAVEFORMS}
    return found | {f"scaling in {axis}": partial(costs.scaling, bench, axis) for axis in costs.AXES}


@torch.no_grad()
def run_step(step: Step) -> Iterator[Measurement]:
    """On one thread."""
    with torch_threads(1):
        yield from step()


def measure(
    device: torch.device, effort: Effort, sionna: bool = True, torch_compile: bool = False
) -> Iterator[Measurement]:
    """Every measurement in turn. On a CPU, `torch_compile` adds `unfolded` on the tuned path."""
    for step in steps(Bench(device, effort), sionna, torch_compile).values():
        yield from run_step(step)
