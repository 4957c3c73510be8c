"""Which measurements the benchmark makes, and in what order."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib import metadata

import torch

from unfolded.compiled.gpu.launch import has_triton
from unfolded.evaluation.benchmark import against_sionna, comparisons
from unfolded.evaluation.benchmark.timing import AXES, Bench, Effort, Measurement
from unfolded.evaluation.workers import torch_threads

TRITON_LINKS = ("FBMC", "OFDM", "OFDM 1024 by 14", "FBMC 2×4")
RECEIVERS = {  # that are timed on each link
    "FBMC": ("training", "lmmse", "informed", "unfolded", "unfolded_exact", "unfolded_net", "unfolded_adaptive"),
    "OFDM at 120 km/h": ("lmmse", "unfolded_net", "unfolded_adaptive"),
}

Step = Callable[[], Iterable[Measurement]]


def has_sionna() -> bool:
    """Whether Sionna 2 is installed. Earlier releases are not built on PyTorch."""
    for name in ("sionna-no-rt", "sionna"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            if int(metadata.version(name).partition(".")[0]) >= 2:
                return importlib.util.find_spec("sionna") is not None
    return False


def steps(bench: Bench, sionna: bool = True, torch_compile: bool = False) -> dict[str, Step]:
    """The measurements by name. Each runs alone. The compiled paths come first, as a GPU's report may be cut short."""
    found: dict[str, Step] = {}

    def add(name: str, measurement: Callable[..., Iterable[Measurement]], *arguments: object) -> None:
        found[name] = partial(measurement, bench, *arguments)

    if on_cpu := bench.device.type == "cpu":
        for link in ("FBMC", "OFDM"):
            add(f"the C++ kernel, {link}", comparisons.cpp_against_eager, link)
    elif has_triton():
        for link in TRITON_LINKS:
            add(f"the Triton kernels, {link}", comparisons.triton_against_eager, link)
        add("the Triton kernels, unfolded", comparisons.triton_against_eager, "FBMC", True)
    add("the plain baseline", comparisons.kernel_against_baseline)
    if not on_cpu:
        for frames in (1, 64):
            add(f"the CUDA graph, batch of {frames}", comparisons.graph_against_eager, frames)
    elif torch_compile:
        add("torch.compile", comparisons.torch_compile_against_eager)
    for link, names in RECEIVERS.items():
        for name in names:
            add(f"{name}, {link}", comparisons.batch_against_loop, name, link)
    add("a repeated call", comparisons.call_against_solve)
    add("early stopping", comparisons.early_stopping_against_every_layer)
    if sionna:
        add("Sionna's receiver", against_sionna.receiver)
        add("Sionna's static link", against_sionna.whole_loop)
        add("Sionna's time-varying link", against_sionna.whole_loop, 30)
        add("Sionna's 5G uplink", against_sionna.uplink)
    for axis in AXES:
        add(f"scaling in {axis}", comparisons.scaling, axis)
    return found


@torch.no_grad()
def run_step(step: Step) -> Iterator[Measurement]:
    """Its rows, measured on one thread and without gradients."""
    with torch_threads(1):
        yield from step()


def measure(
    device: torch.device, effort: Effort, sionna: bool = True, torch_compile: bool = False
) -> Iterator[Measurement]:
    """Every measurement in turn. On a CPU, `torch_compile` adds `unfolded` under torch.compile."""
    for step in steps(Bench(device, effort), sionna, torch_compile).values():
        yield from run_step(step)
