"""Timing work side by side, and the rows that come of it."""

import math
import platform
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch

from unfolded.compiled.native import processor

Key = TypeVar("Key")
Work = Callable[[], object]

HEADING = f"{'work':<51} {'frames/s':>10}  {'against':<35} {'frames/s':>10} {'ratio':>6} {'target':>6}  results"
AXES = {  # the sizes at which the scaling is measured
    "subcarriers": (32, 64, 128, 256, 512, 1024),
    "symbols": (53, 106, 212, 318, 530, 1060),
    "antennas": (2, 4, 8, 16, 32, 64),
}


@dataclass(frozen=True)
class Effort:
    """How long the benchmark measures."""

    frames: int  # in a batch
    rounds: int
    seconds: float  # that each contestant runs in a round, at least
    batches: tuple[int, ...]  # that Sionna is tried with
    sizes: int  # on each axis of the scaling
    resource_blocks: int = 12  # of the 5G uplink


FULL = Effort(frames=1024, rounds=5, seconds=0.2, batches=(16, 64, 256, 1024), sizes=6)
QUICK = Effort(frames=64, rounds=1, seconds=0.0, batches=(16, 64), sizes=2, resource_blocks=2)


@dataclass(frozen=True)
class Measurement:
    """A row of benchmark.csv. What does not apply is NaN or empty."""

    section: str  # comparison, compile, latency or scaling
    work: str
    seconds: float  # for a frame; in the section compile, for the first call
    frames_per_second: float = math.nan
    against: str = ""
    against_frames_per_second: float = math.nan
    ratio: float = math.nan  # our speed over the other side's
    target: float = math.nan  # the least ratio that is aimed at
    agrees: bool | None = None
    check: str = ""  # what was compared to decide `agrees`
    size: int | None = None  # on the axis of a scaling


@dataclass(frozen=True)
class Bench:
    """A device, and how long to measure on it."""

    device: torch.device
    effort: Effort

    @property
    def large_batch(self) -> int:
        """The frames in a batch of work that takes about a millisecond a frame on a CPU."""
        return min(self.effort.frames, 256) if self.device.type == "cpu" else self.effort.frames

    @property
    def small_batch(self) -> int:
        """The frames in a batch that suits the slowest receiver too."""
        return max(2, self.large_batch // 4)

    def clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    def once(self, work: Work) -> float:
        start = self.clock()
        work()
        return self.clock() - start

    def race(self, contestants: Mapping[Key, Work], share: float = 1.0, warm_up: bool = True) -> dict[Key, float]:
        """The median seconds of a call. The contestants take turns, so that other load slows them alike.

        `share` scales the least time of a turn. `warm_up` first calls each once, untimed.
        """
        for work in contestants.values() if warm_up else ():
            work()
        times: dict[Key, list[float]] = {name: [] for name in contestants}
        for _ in range(self.effort.rounds):
            for name, work in contestants.items():
                calls = [self.once(work)]
                while sum(calls) < share * self.effort.seconds:
                    calls.append(self.once(work))
                times[name].append(statistics.mean(calls))
        return {name: statistics.median(values) for name, values in times.items()}


def compared(
    ours: tuple[str, float], theirs: tuple[str, float], target: float, agrees: bool, check: str
) -> Measurement:
    """Each side is a name and the seconds for a frame."""
    (work, seconds), (against, reference) = ours, theirs
    ratio = reference / seconds
    return Measurement("comparison", work, seconds, 1 / seconds, against, 1 / reference, ratio, target, agrees, check)


def growth(rows: Sequence[Measurement]) -> float:
    """The exponent of the power law that fits a scaling best. Linear is 1, and M·log M about 1.2."""
    sizes, times = [math.log(row.size or 1) for row in rows], [math.log(row.seconds) for row in rows]
    return statistics.linear_regression(sizes, times).slope


def format_row(row: Measurement) -> str:
    """A line of the table that `HEADING` leads."""
    if row.section == "comparison":
        return (
            f"{row.work:<51} {row.frames_per_second:>10.1f}  {row.against:<35} {row.against_frames_per_second:>10.1f}"
            f" {row.ratio:>6.2f} {row.target:>6.2f}  {'agree' if row.agrees else 'DISAGREE'}"
        )
    if row.section == "compile":
        return f"first call, {row.work}: {row.seconds:.1f} s"
    work = row.work if row.size is None else f"{row.size} {row.work}"
    return f"one frame, {work}: {1e3 * row.seconds:.3g} ms"


def describe_hardware(device: torch.device) -> str:
    name = processor().get("model name") or platform.machine()
    unit = torch.cuda.get_device_name(device) if device.type == "cuda" else torch.backends.cpu.get_cpu_capability()
    return f"{name}, {unit}, one thread, {platform.system()}, PyTorch {torch.__version__}"
