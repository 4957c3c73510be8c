"""Our speed against other ways to do the same work, with checks that the work is the same."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from unfolded.errors import UnfoldedWarning
from unfolded.evaluation.benchmark.baseline import Baseline
from unfolded.evaluation.benchmark.timing import Bench, Measurement, Work
from unfolded.evaluation.monte_carlo import evaluate
from unfolded.evaluation.statistics import Score
from unfolded.io.weights import pretrained
from unfolded.link import Frame, Simulator, Transmission
from unfolded.link.metrics import nmse
from unfolded.receivers import ALS, Receiver
from unfolded.receivers.presets import CLASSICAL
from unfolded.waveforms import FBMC, OFDM

PROFILE, RX, SNR_DB, ITERATIONS = "peda", 2, 10, 5
SLOTS, EBNO_DB = 4, 3  # of the 5G uplink
MOVING_PROFILE, SPEED_KMH = "B100", 30  # one of Sionna's TDL models
NETWORK_KMH = 120
FEW = 256  # frames, for the work that is slow on a CPU
ROUNDING = 1e-3  # the share of decisions that may differ: a symbol on a border can tip its whole subcarrier


class Link:
    """The paper's link with one waveform, and a batch of its frames."""

    def __init__(self, bench: Bench, name: str) -> None:
        self.name, self.frames = name, bench.effort.frames
        self.frame = frame = Frame({"FBMC": FBMC, "OFDM": OFDM}[name]())
        self.simulator = Simulator(frame, PROFILE, RX).to(bench.device)
        self.sent: Transmission = self.simulator(self.frames, SNR_DB)
        self.grid = frame.waveform.demodulate(self.sent.samples, frame.symbols)
        self.tuned = ALS(frame, ITERATIONS, compiled=bench.device.type == "cpu" or bench.effort.compile_cuda)

    def loop(self, receiver: ALS | None = None) -> Score:
        """From bits to the count of errors."""
        return evaluate(self.simulator, {"": self.tuned if receiver is None else receiver}, SNR_DB, self.frames)[""]


def against_baseline(bench: Bench, fbmc: Link) -> Measurement:
    baseline = Baseline(fbmc.frame, ITERATIONS, bench.device)
    (channel, equalized), estimate = baseline(fbmc.grid), fbmc.tuned.from_grid(fbmc.grid)
    differing = differing_share(fbmc.frame.payload(equalized[:, None]) < 0, estimate.bits)
    distance = float(nmse(fbmc.frame, estimate.channel, channel[:, :, None]).median().sqrt())
    times = bench.race({"ours": lambda: fbmc.tuned.from_grid(fbmc.grid), "theirs": lambda: baseline(fbmc.grid)})
    return compared(
        ("5 FBMC iterations from the grid", times["ours"] / fbmc.frames),
        ("plain eager PyTorch", times["theirs"] / fbmc.frames),
        target=20,
        agrees=differing < ROUNDING and distance < 1e-4,
        check=f"{differing:.1e} of the bits differ; the channels differ by {distance:.1e} in the median",
    )


def learned_against_baseline(bench: Bench, fbmc: Link) -> Iterator[Measurement]:
    """They start from the samples and do far more, so what must agree is that they make no more errors."""
    baseline, targets = (
        Baseline(fbmc.frame, ITERATIONS, bench.device),
        {"unfolded_exact": 0.6, "unfolded_adaptive": 0.3},
    )
    samples, bits = fbmc.sent.samples[: _few(bench)], fbmc.sent.bits[: _few(bench)]
    receivers = {name: partial(pretrained(name, fbmc.frame).to(bench.device), samples) for name in targets}
    theirs = differing_share(fbmc.frame.payload(baseline(fbmc.grid[: len(bits)])[1][:, None]) < 0, bits)
    times = bench.race({**receivers, "baseline": lambda: baseline(fbmc.grid)})
    for name, decode in receivers.items():
        ours = differing_share(decode().bits, bits)
        yield compared(
            (f"{name} from FBMC samples", times[name] / len(samples)),
            ("plain eager PyTorch", times["baseline"] / fbmc.frames),
            target=targets[name],
            agrees=ours <= theirs,
            check=f"BER {ours:.4f} against {theirs:.4f} on the same frames",
        )


def network_against_adaptive(bench: Bench) -> Iterator[Measurement]:
    """On moving channels. The bare network must make no more errors than chance allows over the adaptive one's."""
    links = {
        "FBMC, scattered pilots": (Frame(FBMC(), pilots="scattered"), "vehb", 16),
        "OFDM, a preamble": (Frame(OFDM()), "vehb", 16),
        "OFDM 1024, 64-QAM": (Frame(OFDM(1024, 72), 14, "64qam", pilots="scattered"), "etu", 25),
    }
    for name, (frame, profile, snr_db) in links.items():
        frames = max(1, _few(bench) * 8 // frame.subcarriers)
        sent = Simulator(frame, profile, RX, speed_kmh=NETWORK_KMH).to(bench.device)(frames, snr_db)
        receivers = {key: pretrained(key, frame).to(bench.device) for key in ("unfolded_net", "unfolded_adaptive")}
        work = {key: partial(llrs, receiver, sent.samples) for key, receiver in receivers.items()}
        estimates = [receiver(sent.samples) for receiver in receivers.values()]
        kept = estimates[0].trusted  # one lost frame would outweigh all the others
        ours, theirs = (int((estimate.bits != sent.bits)[kept].sum()) for estimate in estimates)
        times = bench.race(work)
        yield compared(
            (f"unfolded_net at {NETWORK_KMH} km/h: {name}", times["unfolded_net"] / frames),
            ("unfolded_adaptive", times["unfolded_adaptive"] / frames),
            target=1,
            agrees=ours <= 1.25 * theirs + 4 * (theirs + 1) ** 0.5 and int((~kept).sum()) <= max(1, frames // 20),
            check=f"{ours} bit errors against {theirs} on the {int(kept.sum())} of {frames} frames that it trusts",
        )


def llrs(receiver: Receiver, signal: Tensor) -> Tensor:
    return (receiver.from_grid(signal) if signal.ndim == 4 else receiver(signal)).llr


def against_fixed_depth(bench: Bench, link: Link) -> Measurement:
    """What it costs that frames leave the batch. The time of the mean depth lies between those of two whole ones."""
    stopping, samples = ALS(link.frame, **CLASSICAL), link.sent.samples
    estimate, deepest = stopping(samples), ALS(link.frame, len(stopping.layers))
    differing = differing_share(estimate.bits[:FEW], deepest(samples[:FEW]).bits)
    mean = float(estimate.iterations.float().mean())
    receivers = {"stopping": stopping, "less": ALS(link.frame, int(mean)), "more": ALS(link.frame, int(mean) + 1)}
    times = bench.race({name: partial(receiver, samples) for name, receiver in receivers.items()})
    return compared(
        (f"informed from {link.name} samples, stopping early", times["stopping"] / link.frames),
        (f"{mean:.1f} fixed layers, eager", (times["less"] + mean % 1 * (times["more"] - times["less"])) / link.frames),
        target=0.65,
        agrees=differing < ROUNDING,
        check=f"{differing:.1e} of the bits differ from those after all {len(deepest.layers)} layers",
    )


def against_sionna(bench: Bench, ofdm: Link) -> Iterator[Measurement]:
    """Sionna's receiver is our `training`, so that is what it must agree with. Ours is timed with its iterations."""
    from unfolded.evaluation.benchmark.sionna_link import SionnaLink

    sionna = SionnaLink(ofdm.frame, PROFILE, RX, SNR_DB, bench.device)
    grid, training = sionna.arrange(ofdm.grid), ALS(ofdm.frame, 0)

    differing = differing_share(sionna.receive(grid[:64]) > 0, training.from_grid(ofdm.grid[:64]).bits)
    ours, batch, theirs = _against_best_batch(
        bench, lambda: ofdm.tuned.from_grid(ofdm.grid).llr, ofdm.frames, lambda size: sionna.receive(grid[:size])
    )
    yield compared(
        ("5 OFDM iterations from the grid, with LLRs", ours),
        (f"Sionna's receiver, batches of {batch}", theirs),
        target=10,
        agrees=differing < ROUNDING,
        check=f"{differing:.1e} of its bits differ from ours before the iterations",
    )
    yield _loops(bench, "whole OFDM loop", ofdm, ofdm.simulator, sionna.errors, ofdm.frames, bench.effort.batches, 12)


def against_moving_sionna(bench: Bench, ofdm: Link) -> Measurement:
    """The same loop, with taps that change from sample to sample. Sionna then holds tens of megabytes a frame."""
    from unfolded.evaluation.benchmark.sionna_link import CARRIER_HZ, SionnaLink

    sionna = SionnaLink(ofdm.frame, MOVING_PROFILE, RX, SNR_DB, bench.device, SPEED_KMH)
    simulator = Simulator(ofdm.frame, sionna.profile, RX, speed_kmh=SPEED_KMH, carrier_hz=CARRIER_HZ).to(bench.device)
    batches = sorted({max(1, size // 16) for size in bench.effort.batches})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnfoldedWarning)  # that this receiver takes the channel as still
        return _loops(bench, "whole OFDM loop, moving", ofdm, simulator, sionna.errors, _few(bench), batches, 10)


def _loops(
    bench: Bench,
    work: str,
    ofdm: Link,
    simulator: Simulator,
    errors: Callable[[int], Tensor],
    frames: int,
    batches: Sequence[int],
    target: float,
) -> Measurement:
    """Our whole loop against Sionna's, whose `errors` are those of each of so many frames."""

    def loop(receiver: ALS = ofdm.tuned) -> Score:
        return evaluate(simulator, {"": receiver}, SNR_DB, frames)[""]

    ours, batch, theirs = _against_best_batch(bench, loop, frames, errors, batches)
    rates = torch.cat([errors(batch) for _ in range(math.ceil(frames / batch))]) / ofdm.frame.bits
    score, ber = loop(ALS(ofdm.frame, 0)), float(rates.mean())
    scatter = (float(rates.var()) / len(rates) + score.ber_se**2) ** 0.5
    return compared(
        (work, ours),
        (f"Sionna's link, batches of {batch}", theirs),
        target=target,
        agrees=abs(ber - score.ber) < 4 * scatter,
        check=f"BER {ber:.4f} against our {score.ber:.4f} before the iterations; standard error {scatter:.4f}",
    )


def _against_best_batch(
    bench: Bench, ours: Work, frames: int, theirs: Callable[[int], object], batches: Sequence[int] = ()
) -> tuple[float, int, float]:
    """Our seconds a frame, the batch size that suits the other side best, and its seconds a frame there."""
    sizes = batches or bench.effort.batches
    trials = {size: min(bench.once(partial(theirs, size)) for _ in range(2)) / size for size in sizes}
    best = min(trials, key=trials.__getitem__)
    times = bench.race({"ours": ours, "theirs": partial(theirs, best)})
    return times["ours"] / frames, best, times["theirs"] / best


def against_k_best(bench: Bench) -> Iterator[Measurement]:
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
    times, theirs = bench.race(contestants), rates.pop("theirs")
    for name, ours in rates.items():
        yield compared(
            (f"{name}: 5G uplink to LLRs, {size} resource blocks", times[name] / SLOTS),
            ("Sionna's LMMSE and K-best", times["theirs"] / SLOTS),
            target=5,
            agrees=ours <= 1.1 * theirs,
            check=f"BER {ours:.4f} against {theirs:.4f} on the same slots, before the decoder",
        )


def against_ofdm(bench: Bench, fbmc: Link, ofdm: Link) -> Measurement:
    gap = max(abs(link.loop().ber - link.loop(ALS(link.frame, ITERATIONS)).ber) for link in (fbmc, ofdm))
    times = bench.race({"fbmc": fbmc.loop, "ofdm": ofdm.loop})
    return compared(
        ("whole FBMC loop", times["fbmc"] / fbmc.frames),
        ("whole OFDM loop", times["ofdm"] / ofdm.frames),
        target=1 / 3,
        agrees=gap < ROUNDING,
        check=f"the BER of each loop is within {gap:.1e} of that with the eager receiver",
    )


def against_informed(bench: Bench, link: Link) -> Measurement:
    exact, informed = pretrained("unfolded_exact", link.frame).to(bench.device), ALS(link.frame, 10)
    samples, bits = link.sent.samples[:FEW], link.sent.bits[:FEW]
    ours, theirs = (differing_share(receiver(samples).bits, bits) for receiver in (exact, informed))
    times = bench.race({"exact": lambda: exact(samples), "informed": lambda: informed(samples)})
    return compared(
        (f"unfolded_exact from {link.name} samples", times["exact"] / len(samples)),
        ("10 informed iterations, eager", times["informed"] / len(samples)),
        target=1 / 4,
        agrees=ours <= theirs,
        check=f"BER {ours:.4f} against {theirs:.4f} on the same frames",
    )


def against_eager(bench: Bench, link: Link) -> Iterator[Measurement]:
    """What torch.compile costs, with PyTorch's cache as it is, and what it gains."""
    eager, tuned = (pretrained("unfolded", link.frame, compiled=flag).to(bench.device) for flag in (False, True))
    samples = link.sent.samples
    yield Measurement("compile", "torch.compile, unfolded", bench.once(lambda: tuned(samples)))
    differing = differing_share(tuned(samples).bits, eager(samples).bits)
    times = bench.race({"tuned": lambda: tuned(samples), "eager": lambda: eager(samples)})
    yield compared(
        (f"unfolded from {link.name} samples, compiled", times["tuned"] / link.frames),
        ("the same, eager", times["eager"] / link.frames),
        target=1,
        agrees=differing < ROUNDING,
        check=f"{differing:.1e} of the bits differ",
    )


def _few(bench: Bench) -> int:
    return min(bench.effort.frames, FEW) if bench.device.type == "cpu" else bench.effort.frames


def differing_share(bits: Tensor, others: Tensor) -> float:
    return float((bits.bool() != others.bool()).float().mean())


def compared(
    ours: tuple[str, float], theirs: tuple[str, float], target: float, agrees: bool, check: str
) -> Measurement:
    """Each side is a name and the seconds for a frame."""
    (work, seconds), (against, reference) = ours, theirs
    ratio = reference / seconds
    return Measurement("comparison", work, seconds, 1 / seconds, against, 1 / reference, ratio, target, agrees, check)
