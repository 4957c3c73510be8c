"""The speed of this package's receivers. Each comparison also checks that its two sides give the same bits."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

from torch import Tensor

from unfolded.errors import UnfoldedWarning
from unfolded.evaluation.benchmark.baseline import Baseline
from unfolded.evaluation.benchmark.timing import AXES, Bench, Measurement, compared
from unfolded.evaluation.monte_carlo import default_batch, evaluate
from unfolded.io.weights import pretrained
from unfolded.link import Frame, Simulator
from unfolded.link.metrics import nmse
from unfolded.receivers import ALS, Estimate, Receiver, make_receiver
from unfolded.receivers.presets import LEARNED
from unfolded.waveforms import FBMC, OFDM

PROFILE, RX, SNR_DB, ITERATIONS = "peda", 2, 10, 5
ROUNDING = 1e-3  # the share of bits that may differ: one symbol on a decision boundary can change its whole subcarrier
GRID_VALUES = 2**15  # times the effort's frames, in a batch of the Triton kernels: more than any GPU's cache holds


class Link(NamedTuple):
    frame: Callable[[], Frame]
    rx: int = RX
    channel: str = PROFILE
    snr_db: float = SNR_DB
    speed_kmh: float = 0


LINKS = {
    "FBMC": Link(lambda: Frame(FBMC())),
    "OFDM": Link(lambda: Frame(OFDM())),
    "OFDM 1024 by 14": Link(lambda: Frame(OFDM(1024, 72), 14, "16qam", pilots="scattered")),
    "FBMC 2×4": Link(lambda: Frame(FBMC(), tx=2), rx=4),
    "FBMC at 120 km/h": Link(lambda: Frame(FBMC(), pilots="scattered"), RX, "vehb", 16, 120),
    "OFDM at 120 km/h": Link(lambda: Frame(OFDM(), pilots="scattered"), RX, "vehb", 16, 120),
}
Side = tuple[str, Callable[[], Estimate]]
"""One side of a comparison: its name, and the call that is timed."""


def batch_against_loop(bench: Bench, name: str, link: str) -> Iterator[Measurement]:
    """A receiver's throughput in a batch and its latency for one frame, from the samples to the LLRs."""
    frame, samples = received(bench, link, bench.small_batch)
    receiver = _receiver(bench, name, frame)
    batch, single = (partial(decode, receiver, signal) for signal in (samples, samples[:1]))
    row = _race(bench, (f"{name}, {link}, batch of {len(samples)}", batch), ("one frame a call", single), 1)
    yield row
    yield Measurement("latency", f"{name}, {link}", 1 / row.against_frames_per_second, row.against_frames_per_second)


def call_against_solve(bench: Bench) -> Iterator[Measurement]:
    """The overhead of a call after the first. It shows most on `training`, which does the least work."""
    frame, samples = received(bench, "FBMC", bench.small_batch)
    receiver = _receiver(bench, "training", frame)
    call, solve = partial(receiver, samples), partial(receiver.solve, samples, None)
    yield _race(bench, ("training, FBMC, a repeated call", call), ("its solve", solve), 1 / 1.15)


def early_stopping_against_every_layer(bench: Bench) -> Iterator[Measurement]:
    frame, samples = received(bench, "FBMC", bench.large_batch)
    early, full = _receiver(bench, "informed", frame), _receiver(bench, "informed", frame, tolerance=0.0)
    ours = "informed, FBMC, early stopping", partial(early, samples)
    yield _race(bench, ours, (f"all {len(full.layers)} layers", partial(full, samples)), 1)


def kernel_against_baseline(bench: Bench) -> Iterator[Measurement]:
    frame, grid = received(bench, "FBMC", bench.effort.frames, as_grid=True)
    ours = partial(ALS(frame, ITERATIONS, compiled=True).from_grid, grid)
    theirs = partial(Baseline(frame, ITERATIONS, bench.device), grid)
    estimate, (channel, equalized) = ours(), theirs()
    differing = differing_share(frame.payload(equalized[:, None]) < 0, estimate.bits)
    distance = float(nmse(frame, estimate.channel, channel[:, :, None]).median().sqrt())
    times = bench.race({"ours": ours, "theirs": theirs}, warm_up=False)
    yield compared(
        (f"{ITERATIONS} FBMC iterations from the grid", times["ours"] / len(grid)),
        ("plain eager PyTorch", times["theirs"] / len(grid)),
        target=20,
        agrees=differing < ROUNDING and distance < 1e-4,
        check=f"{differing:.1e} of the bits differ; the channels differ by {distance:.1e} in the median",
    )


def cpp_against_eager(bench: Bench, link: str) -> Iterator[Measurement]:
    frame, grid = received(bench, link, bench.effort.frames, as_grid=True)
    name = f"C++ kernel: {ITERATIONS} iterations, {link}"
    yield from _against_eager(bench, name, partial(ALS, frame, ITERATIONS), grid)


def torch_compile_against_eager(bench: Bench) -> Iterator[Measurement]:
    frame, samples = received(bench, "FBMC", bench.effort.frames)
    yield from _against_eager(bench, "torch.compile: unfolded, FBMC", partial(pretrained, "unfolded", frame), samples)


def triton_against_eager(bench: Bench, link: str, learned: bool = False) -> Iterator[Measurement]:
    """The time does not depend on the weights, so `unfolded` is untrained."""
    frame, rx = LINKS[link].frame(), LINKS[link].rx
    frames = math.ceil(bench.effort.frames * GRID_VALUES / (rx * frame.subcarriers * frame.symbols))
    frame, grid = received(bench, link, frames, as_grid=True)
    build = partial(ALS, frame, 4 if learned else ITERATIONS, learnable=learned)
    name = f"Triton: {'unfolded' if learned else f'{ITERATIONS} iterations'}, {link}"
    yield from _against_eager(bench, name, build, grid, "triton", target=20)


def graph_against_eager(bench: Bench, frames: int) -> Iterator[Measurement]:
    """The untrained network, which takes as long as the trained one."""
    frame, samples = received(bench, "FBMC at 120 km/h", frames)
    name, build = f"CUDA graph: unfolded_net, batch of {frames}", partial(_untrained, "unfolded_net", frame)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*runs eagerly", UnfoldedWarning)  # or both sides would be eager
        rows = list(_against_eager(bench, name, build, samples))
    yield from rows


def scaling(bench: Bench, axis: str) -> Iterator[Measurement]:
    """Simulation, detection and error counting on FBMC, with one size changed."""
    loops, counts = {}, {}
    for size in AXES[axis][: bench.effort.sizes]:
        shape = {"subcarriers": 32, "symbols": 106, "antennas": RX} | {axis: size}
        frame = Frame(FBMC(shape["subcarriers"]), shape["symbols"])
        simulator = Simulator(frame, PROFILE, shape["antennas"]).to(bench.device)
        counts[size] = min(default_batch(simulator), bench.effort.frames)
        loops[size] = partial(evaluate, simulator, {"": ALS(frame, ITERATIONS, compiled=True)}, SNR_DB, counts[size])
    for size, seconds in bench.race(loops, share=0.25).items():
        yield Measurement("scaling", axis, seconds / counts[size], counts[size] / seconds, size=size)


def received(bench: Bench, link: str, frames: int, as_grid: bool = False) -> tuple[Frame, Tensor]:
    """The frame of one of `LINKS`, and the samples or the grids of that many simulated frames."""
    make_frame, rx, channel, snr_db, speed_kmh = LINKS[link]
    frame = make_frame()
    samples = Simulator(frame, channel, rx, speed_kmh=speed_kmh).to(bench.device)(frames, snr_db).samples
    return frame, frame.waveform.demodulate(samples, frame.symbols).contiguous() if as_grid else samples


def decode(receiver: Receiver, signal: Tensor) -> Estimate:
    """From samples or a grid, with the LLRs, which an estimate computes only when they are read."""
    estimate = receiver.from_grid(signal) if signal.ndim == 4 else receiver(signal)
    _ = estimate.llr
    return estimate


def differing_share(bits: Tensor, others: Tensor) -> float:
    return float((bits.bool() != others.bool()).float().mean())


def _untrained(name: str, frame: Frame, **options: Any) -> Receiver:
    return cast(Receiver, make_receiver(name, frame, **options))


def _receiver(bench: Bench, name: str, frame: Frame, **options: Any) -> Receiver:
    return (pretrained if name in LEARNED else _untrained)(name, frame, **options).to(bench.device)


def _against_eager(
    bench: Bench,
    name: str,
    build: Callable[..., Receiver],
    signal: Tensor,
    compiled: bool | str = True,
    target: int = 1,
) -> Iterator[Measurement]:
    """The time of the first call, which builds what no cache holds, and then the speed-up."""
    fast, eager = (partial(decode, build(compiled=flag).to(bench.device), signal) for flag in (compiled, False))
    yield Measurement("compile", name, bench.once(fast))
    yield _race(bench, (name, fast), ("the eager modules", eager), target)


def _race(bench: Bench, ours: Side, theirs: Side, target: float) -> Measurement:
    """Their side may decode only the first frames of our batch. Its bits must equal ours on those."""
    bits, others = (work().llr > 0 for _, work in (ours, theirs))
    differing = differing_share(bits[: len(others)], others)
    times = bench.race({"ours": ours[1], "theirs": theirs[1]}, warm_up=False)
    return compared(
        (ours[0], times["ours"] / len(bits)),
        (theirs[0], times["theirs"] / len(others)),
        target,
        agrees=differing < ROUNDING,
        check=f"{differing:.1e} of the bits differ",
    )
