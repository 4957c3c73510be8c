"""The Monte Carlo loop."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.evaluation import cramer_rao
from unfolded.evaluation.batches import Halving, default_batch, fitting_batch
from unfolded.evaluation.measures import measure
from unfolded.evaluation.results.description import describe_link, describe_receiver, levels, make_row
from unfolded.evaluation.results.table import Results
from unfolded.evaluation.statistics import Score, Tally
from unfolded.evaluation.workers import MOST_WORKERS, cores, in_order, is_ours, is_traced, torch_threads
from unfolded.link import Simulator
from unfolded.receivers.custom import as_receiver

if TYPE_CHECKING:
    from lightning.fabric import Fabric

__all__ = ["GROUP", "Plan", "Point", "default_batch", "evaluate", "score_points"]

Receivers = Mapping[str, nn.Module]
Point = tuple[Simulator, Receivers, float]
"""A link, its receivers and an SNR in dB."""

GROUP = 64  # frames are summed, and the stopping rule is checked, in groups that no batching changes


@dataclass(frozen=True)
class Plan:
    """How each point is measured. `evaluate` explains the fields."""

    frames: int = 1000
    seed: int = 0
    errors: int | None = None
    block_errors: int | None = None
    calibration: bool = False
    batch: int | None = None
    workers: int | None = None
    crb: bool = False

    def check(self, coded: bool) -> None:
        check_count("frames", self.frames)
        check_count("seed", self.seed, 0)
        for key in ("errors", "block_errors", "batch", "workers"):
            if (count := getattr(self, key)) is not None:
                check_count(key, count, most=1024 if key == "workers" else math.inf)
        if self.block_errors is not None and not coded:
            raise UnfoldedError("block_errors counts lost codewords: set code=ldpc, or stop on errors")


@overload
def evaluate(
    simulator: Simulator, receivers: Receivers, snr_db: float, frames: int = ..., seed: int = ..., **options: Any
) -> dict[str, Score]: ...
@overload
def evaluate(
    simulator: Simulator, receivers: Receivers, snr_db: Iterable[float], frames: int = ..., seed: int = ..., **_: Any
) -> Results: ...
@overload
def evaluate(simulator: Simulator, receivers: Receivers, *, ebno_db: Any, **options: Any) -> Any: ...
def evaluate(  # type: ignore[misc]
    simulator: Simulator,
    receivers: Receivers,
    snr_db: float | Iterable[float] | None = None,
    frames: int = 1000,
    seed: int = 0,
    *,
    ebno_db: float | Iterable[float] | None = None,
    errors: int | None = None,
    block_errors: int | None = None,
    calibration: bool = False,
    batch: int | None = None,
    workers: int | None = None,
    crb: bool | None = None,
    fabric: Fabric | None = None,
    progress: Callable[[int], object] | None = None,
) -> dict[str, Score] | Results:
    """Score receivers on the same test frames. Only a `Bound` is given more than the samples.

    One SNR gives a `Score` for each name. A list of them gives `Results`, which has a row for each SNR and name.

    Args:
        ebno_db: in place of `snr_db`; see `Simulator.snr_db`.
        errors: stop before `frames` once every receiver has made this many bit errors.
        block_errors: the same for lost codewords, if the simulator has a code. With both, both must be reached.
        calibration: also work out the error rate that the LLRs predict.
        batch: frames simulated at once; by default as many as suit the device and fit its free memory. It is halved
            if memory runs out, and changes no frame.
        workers: batches that a CPU decodes at once, each in a thread; it changes no result. By default there is one
            for each core. With a module, step or hook of your own there is one, and PyTorch's threads share the work.
        crb: also work out the Cramér-Rao bound of `cramer_rao`; by default for a list of SNRs.
        fabric: shard the frames over its processes, all of which get the result.
        progress: told of each number of frames done.

    >>> import unfolded as uf
    >>> frame = uf.Frame(uf.OFDM(), symbols=8)
    >>> results = evaluate(uf.Simulator(frame), {"informed": uf.ALS(frame)}, [0, 10], frames=16)
    >>> [(row["receiver"], row["snr_db"]) for row in results]
    [('informed', 0.0), ('informed', 10.0)]
    """
    if (snr_db is None) == (ebno_db is None):
        raise UnfoldedError("ebno_db takes the place of snr_db: give one of the two")
    receivers = checked_receivers(receivers, simulator)
    key, given = ("snr_db", snr_db) if ebno_db is None else ("ebno_db", ebno_db)
    values: Any = given.tolist() if isinstance(given, np.ndarray | Tensor) else given
    listed = isinstance(values, Iterable) and not isinstance(values, str)
    values = checked_levels(key, list(values) if listed else [values])
    plan = Plan(frames, seed, errors, block_errors, calibration, batch, workers, listed if crb is None else crb)
    snrs = [value if key == "snr_db" else simulator.snr_db(value) for value in values]
    scores = list(score_points([(simulator, receivers, snr) for snr in snrs], plan, fabric, progress))
    if not listed:
        return scores[0]
    link, coded = describe_link(simulator) | {"seed": seed}, simulator.code is not None
    return Results(
        make_row(link | levels(simulator, key, value), describe_receiver(name, receivers[name], coded), score)
        for value, point in zip(values, scores, strict=True)
        for name, score in point.items()
    )


def checked_receivers(receivers: Receivers, simulator: Simulator) -> Receivers:
    """With users' own modules wrapped, so that each gives an `Estimate`."""
    if not isinstance(receivers, Mapping | nn.ModuleDict) or not receivers:
        raise UnfoldedError('receivers must be a dict of at least one, as {"informed": receiver}')
    return {
        name: as_receiver(one, simulator.frame) if isinstance(one, nn.Module) else one
        for name, one in receivers.items()
    }


def checked_levels(key: str, values: Sequence[Any]) -> list[float]:
    """Values of `snr_db` or `ebno_db`, each once."""
    if not values:
        raise UnfoldedError(f"{key} is empty: give a list such as [0,10,20]")
    for value in values:
        check_number(key, value, *((-300, 300) if key == "snr_db" else (-200, 200)))
    return list(dict.fromkeys(values))


def score_points(
    points: Sequence[Point], plan: Plan, fabric: Fabric | None = None, progress: Callable[[int], object] | None = None
) -> Generator[dict[str, Score], None, None]:
    """The scores of each point in turn. Workers go on to the next point rather than wait for the last batch of one."""
    for simulator, receivers, _ in points:
        plan.check(simulator.code is not None)
        for receiver in receivers.values():
            simulator.check_receiver(receiver)
    if not points:
        return
    rank, world = (0, 1) if fabric is None else (fabric.global_rank, fabric.world_size)
    neighbours = 1 if fabric is None else max(1, world // getattr(fabric.strategy, "num_nodes", 1))
    workers, threads = _share_cores(points, plan.workers, neighbours)
    with torch_threads(threads):
        runs = []
        for point in points:
            sharers = workers * neighbours if point[0].anchor.is_cpu else 1
            batch = plan.batch or _batch(point, plan, sharers)
            if fabric is not None and world > 1:
                batch = int(torch.as_tensor(fabric.all_gather(torch.tensor(batch))).min())
            runs.append(_Run(point, plan, min(batch, math.ceil(plan.frames / world)), progress))
        workers = min(workers, sum(math.ceil(plan.frames / run.batch / world) for run in runs))
        if workers > 1:
            _warm_up(points)
        with closing(in_order((task for run in runs for task in run.tasks(rank, world)), workers)) as results:
            for run, measures in results:
                if not run.finished:
                    shared = fabric is not None and world > 1
                    run.add(run.gathered(measures, fabric) if shared else measures)
                    if run.finished:
                        yield run.scores()
                if runs[-1].finished:
                    return


class _Run:
    """One point: the work on its batches, and the tallies that they go into in order."""

    def __init__(self, point: Point, plan: Plan, batch: int, progress: Callable[[int], object] | None) -> None:
        self.simulator, self.receivers, self.snr_db = point
        self.plan, self.batch, self.progress, self.halving = plan, batch, progress, Halving(batch)
        self.tallies = {name: Tally(self.simulator.frame, self.simulator.code) for name in self.receivers}
        self.has_bound = plan.crb and cramer_rao.has_bound(self.simulator)
        self.width = 1 + sum(tally.width for tally in self.tallies.values())
        self.waiting = np.zeros((0, self.width))  # frames that do not yet make a group
        self.counted, self.noise_over_channel, self.finished = 0, 0.0, False

    def tasks(self, rank: int, world: int) -> Iterator[Callable[[], tuple[_Run, Tensor]]]:
        """Processes take the batches in turn. Each has a task in every round, if need be with no frames."""
        for first in range(0, self.plan.frames, self.batch * world):
            if self.finished:
                return
            start = first + rank * self.batch
            yield partial(self._task, range(start, min(start + self.batch, self.plan.frames)))

    def gathered(self, measures: Tensor, fabric: Any) -> Tensor:
        padded = nn.functional.pad(measures, (0, 0, 0, self.batch - len(measures)))
        return fabric.all_gather(padded).flatten(0, 1)[: self.plan.frames - self.counted - len(self.waiting)]

    def add(self, measures: Tensor) -> None:
        self.waiting, plan = np.concatenate([self.waiting, measures.cpu().numpy()]), self.plan
        while not self.finished and len(self.waiting) >= (size := min(GROUP, plan.frames - self.counted)):
            group, self.waiting = self.waiting[:size], self.waiting[size:]
            self.counted, self.noise_over_channel = self.counted + size, self.noise_over_channel + group[:, 0].sum()
            for tally, own in zip(self.tallies.values(), np.split(group[:, 1:], len(self.tallies), 1), strict=True):
                tally.add(own)
            if self.progress is not None:
                self.progress(size)
            self.finished = self.counted == plan.frames or self._has_enough_errors()

    @torch.no_grad()
    def scores(self) -> dict[str, Score]:
        crb_db = math.nan if self.plan.crb else None
        if self.has_bound:
            trace = cramer_rao.mean_trace(self.simulator, self.plan.seed, self.counted)
            crb_db = 10 * math.log10(trace * self.noise_over_channel / self.counted)
        scores = {name: dataclasses.replace(tally.score(), crb_db=crb_db) for name, tally in self.tallies.items()}
        self.tallies = {}  # they hold a number for each frame
        return scores

    def _has_enough_errors(self) -> bool:
        bits, blocks = self.plan.errors or 0, self.plan.block_errors or 0
        reached = (tally.bit_errors >= bits and tally.block_errors >= blocks for tally in self.tallies.values())
        return bool(bits or blocks) and all(reached)

    def _task(self, frames: range) -> tuple[_Run, Tensor]:
        if self.finished or not frames:
            return self, self.simulator.anchor.new_zeros((0, self.width), dtype=torch.float64)
        return self, self.halving(self._measure, frames)

    @torch.no_grad()
    def _measure(self, frames: range) -> Tensor:
        """[frame, measure]: the bound's factor, and then the measures of each receiver."""
        simulator = self.simulator
        sent = simulator(len(frames), self.snr_db, self.plan.seed, start=frames.start)
        factor = cramer_rao.noise_over_channel(simulator.frame, sent) if self.has_bound else sent.noise_variance
        each = (
            measure(receiver, sent, self.plan.calibration, simulator.code, judged="" if frames.start else name)
            for name, receiver in self.receivers.items()
        )
        return torch.cat([factor[:, None].double(), *each], 1)


def _share_cores(points: Sequence[Point], workers: int | None, processes: int) -> tuple[int, int]:
    """The workers, and the threads that PyTorch gives each of them."""
    simulators, receivers = {point[0] for point in points}, {own for point in points for own in point[1].values()}
    if not all(simulator.anchor.is_cpu for simulator in simulators):
        return 1, torch.get_num_threads()
    available = cores(processes)
    if any(map(is_traced, receivers)) or (workers is None and not all(map(is_ours, (*simulators, *receivers)))):
        return 1, available
    if workers is not None:
        return workers, 1
    threads = math.ceil(available / MOST_WORKERS)
    return available // threads, threads


@torch.no_grad()
def _batch(point: Point, plan: Plan, sharers: int) -> int:
    simulator, receivers, _ = point
    decode = partial(measure, calibration=plan.calibration, code=simulator.code)
    return fitting_batch(simulator, receivers.values(), decode, plan.frames, sharers)


@torch.no_grad()
def _warm_up(points: Sequence[Point]) -> None:
    """A compiled receiver builds itself in its first calls, which must not overlap."""
    compiled = {own: point[0] for point in points for own in point[1].values() if getattr(own, "compiled", False)}
    for receiver, simulator in compiled.items():
        samples = simulator(1, 20, split="prior").samples
        receiver(samples), receiver(samples)
