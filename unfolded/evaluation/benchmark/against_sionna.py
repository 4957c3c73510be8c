"""This package's speed against Sionna's, with checks that both do the same work.

Sionna is imported within each function, so that the other measurements run without it.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch

from unfolded.errors import UnfoldedWarning
from unfolded.evaluation.benchmark.comparisons import (
    ITERATIONS,
    PROFILE,
    ROUNDING,
    RX,
    SNR_DB,
    decode,
    differing_share,
    received,
)
from unfolded.evaluation.benchmark.timing import Bench, Measurement, Work, compared
from unfolded.evaluation.monte_carlo import evaluate
from unfolded.link import Frame, Simulator
from unfolded.receivers import ALS
from unfolded.waveforms import OFDM

TDL_PROFILE = "B100"  # of the time-varying link
SLOTS, EBNO_DB = 4, 3  # of the 5G uplink


def receiver(bench: Bench) -> Iterator[Measurement]:
    """Sionna's receiver is our `training`, so their bits must agree. Ours is timed with its iterations on top."""
    from unfolded.evaluation.benchmark.sionna_link import SionnaLink

    frame, grid = received(bench, "OFDM", bench.effort.frames, as_grid=True)
    sionna = SionnaLink(frame, PROFILE, RX, SNR_DB, bench.device)
    arranged, work = sionna.arrange(grid), partial(decode, ALS(frame, ITERATIONS, compiled=True), grid)
    differing = differing_share(sionna.receive(arranged[:64]) > 0, ALS(frame, 0).from_grid(grid[:64]).bits)
    ours, batch, theirs = _at_best_batch(
        bench, work, len(grid), lambda size: sionna.receive(arranged[:size]), bench.effort.batches
    )
    yield compared(
        (f"{ITERATIONS} OFDM iterations from the grid, with LLRs", ours),
        (f"Sionna's receiver, batches of {batch}", theirs),
        target=10,
        agrees=differing < ROUNDING,
        check=f"{differing:.1e} of its bits differ from ours before the iterations",
    )


def whole_loop(bench: Bench, speed_kmh: float = 0) -> Iterator[Measurement]:
    """From random bits to the error count. The BER of `training` must be within four standard errors of Sionna's."""
    from unfolded.evaluation.benchmark.sionna_link import CARRIER_HZ, SionnaLink

    frame, frames, batches = Frame(OFDM()), bench.effort.frames, bench.effort.batches
    sionna = SionnaLink(frame, TDL_PROFILE if speed_kmh else PROFILE, RX, SNR_DB, bench.device, speed_kmh)
    simulator = Simulator(frame, sionna.profile, RX, speed_kmh=speed_kmh, carrier_hz=CARRIER_HZ).to(bench.device)
    if speed_kmh:  # Sionna then holds the taps of every sample: tens of megabytes a frame
        frames, batches = bench.large_batch, tuple(sorted({max(1, size // 16) for size in batches}))
    loop = partial(evaluate, simulator, snr_db=SNR_DB, frames=frames)
    with warnings.catch_warnings():
        if speed_kmh:
            warnings.simplefilter("ignore", UnfoldedWarning)  # that these receivers assume a static channel
        work = partial(loop, {"": ALS(frame, ITERATIONS, compiled=True)})
        ours, batch, theirs = _at_best_batch(bench, work, frames, sionna.errors, batches)
        score = loop({"": ALS(frame, 0)})[""]
    rates = torch.cat([sionna.errors(batch) for _ in range(math.ceil(frames / batch))]) / frame.bits
    ber, standard_error = float(rates.mean()), (float(rates.var()) / len(rates) + score.ber_se**2) ** 0.5
    yield compared(
        ("whole OFDM loop" + (f" at {speed_kmh:g} km/h" if speed_kmh else ""), ours),
        (f"Sionna's link, batches of {batch}", theirs),
        target=10 if speed_kmh else 12,
        agrees=abs(ber - score.ber) < 4 * standard_error,
        check=f"BER {ber:.4f} against our {score.ber:.4f} before the iterations; standard error {standard_error:.4f}",
    )


def uplink(bench: Bench) -> Iterator[Measurement]:
    """From the grid to LLRs on the 5G uplink, with Sionna's estimator called as its users call it."""
    from unfolded.evaluation.benchmark.uplink import Uplink

    size = bench.effort.resource_blocks
    link = Uplink(size, "cpu" if bench.device.type == "cpu" else f"cuda:{bench.device.index or 0}")
    slots = link.slots(SLOTS, EBNO_DB, 0)
    contestants = {
        "unfolded_adaptive": lambda: link.detectors["unfolded"](slots),
        "unfolded_net": lambda: link.detectors["unfolded_net"](slots),
        "theirs": lambda: link.k_best(slots.y, *link.lmmse(slots.y, slots.no), slots.no),
    }
    rates = {name: differing_share(work() > 0, link.coded_bits(slots)) for name, work in contestants.items()}
    times, theirs = bench.race(contestants, warm_up=False), rates.pop("theirs")
    for name, ours in rates.items():
        yield compared(
            (f"{name}: 5G uplink, {size} resource blocks", times[name] / SLOTS),
            ("Sionna's LMMSE and K-best", times["theirs"] / SLOTS),
            target=5,
            agrees=ours <= 1.1 * theirs,
            check=f"BER {ours:.4f} against {theirs:.4f} on the same slots, before the decoder",
        )


def _at_best_batch(
    bench: Bench, ours: Work, frames: int, theirs: Callable[[int], object], batches: Sequence[int]
) -> tuple[float, int, float]:
    """Our seconds a frame, the batch size at which Sionna is fastest, and its seconds a frame at that size."""

    def seconds(size: int) -> float:
        return min(bench.once(partial(theirs, size)) for _ in range(2)) / size

    best = min(batches, key=seconds) if len(batches) > 1 else batches[0]
    times = bench.race({"ours": ours, "theirs": partial(theirs, best)})
    return times["ours"] / frames, best, times["theirs"] / best
