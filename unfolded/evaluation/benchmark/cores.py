"""`evaluate` as it runs by default on two cores, against itself on one."""

from collections.abc import Iterator
from functools import partial

from unfolded.evaluation.benchmark.timing import Bench, Measurement
from unfolded.evaluation.monte_carlo import evaluate
from unfolded.evaluation.workers import cores, torch_threads
from unfolded.io.weights import pretrained
from unfolded.link import Frame, Simulator
from unfolded.receivers import make_receiver
from unfolded.waveforms import FBMC

SNRS_DB = (5, 15)
TARGET = 1.7


def on_two_cores(bench: Bench) -> Iterator[Measurement]:
    """Nothing on a GPU, or with one core."""
    with torch_threads(2):
        if bench.device.type != "cpu" or cores() < 2:
            return
    frame, frames, results = Frame(FBMC()), max(bench.effort.frames // 2, 1), {}
    simulator = Simulator(frame, "vehb")
    receivers = {"informed": make_receiver("informed", frame), "unfolded_exact": pretrained("unfolded_exact", frame)}

    def run(threads: int) -> None:
        with torch_threads(threads):
            results[threads] = str(evaluate(simulator, receivers, SNRS_DB, frames))

    times = bench.race({threads: partial(run, threads) for threads in (1, 2)})
    one, two = (times[threads] / (frames * len(SNRS_DB)) for threads in (1, 2))
    work, check = "evaluate of informed and unfolded_exact, two cores", "every column of the results is compared"
    agrees = results[1] == results[2]
    yield Measurement("comparison", work, two, 1 / two, "the same on one", 1 / one, one / two, TARGET, agrees, check)
