"""The order of the measurements."""

import contextlib
import importlib.util
from collections.abc import Iterator
from importlib import metadata

import torch

from unfolded.evaluation.benchmark import comparisons, costs
from unfolded.evaluation.benchmark.cores import on_two_cores
from unfolded.evaluation.benchmark.timing import Bench, Effort, Measurement


def has_sionna() -> bool:
    """Whether Sionna 2 is installed. Earlier releases are not built on PyTorch."""
    for name in ("sionna-no-rt", "sionna"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            if int(metadata.version(name).partition(".")[0]) >= 2:
                return importlib.util.find_spec("sionna") is not None
    return False


@torch.no_grad()
def measure(
    device: torch.device, effort: Effort, sionna: bool = True, torch_compile: bool = False
) -> Iterator[Measurement]:
    """Every measurement in turn, on one thread. `torch_compile` adds `unfolded` on the tuned path."""
    bench, threads = Bench(device, effort), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        fbmc, ofdm = comparisons.Link(bench, "FBMC"), comparisons.Link(bench, "OFDM")
        yield from costs.build(bench, fbmc)
        yield comparisons.against_baseline(bench, fbmc)
        yield from comparisons.learned_against_baseline(bench, fbmc)
        yield from comparisons.network_against_adaptive(bench)
        yield comparisons.against_fixed_depth(bench, fbmc)
        if sionna:
            yield from comparisons.against_sionna(bench, ofdm)
            yield comparisons.against_moving_sionna(bench, ofdm)
            yield from comparisons.against_k_best(bench)
        yield comparisons.against_ofdm(bench, fbmc, ofdm)
        for link in (fbmc, ofdm):
            yield comparisons.against_informed(bench, link)
        yield from on_two_cores(bench)
        if torch_compile:
            yield from comparisons.against_eager(bench, fbmc)
        for link in (fbmc, ofdm):
            yield from costs.latency(bench, link)
        for axis in costs.AXES:
            yield from costs.scaling(bench, axis)
    finally:
        torch.set_num_threads(threads)
