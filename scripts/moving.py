"""Make the figures and tables of docs/adaptive.md: python scripts/moving.py [NAME ...], by default all of them.

Runs are kept in outputs/figures and resumed from there. Remove that folder to measure anew.
"""

import math
import sys
import time
from collections.abc import Callable

import numpy as np
import torch
from figures import RUNS, SEED, cell, evaluate, save, table
from matplotlib.figure import Figure

import unfolded as uf
from unfolded.evaluation import evaluate as score
from unfolded.evaluation.plots.figures import Row, add_legend, draw
from unfolded.training.history import learned_scalars

NET, ADAPTIVE = "unfolded_net", "unfolded_adaptive"
WAVEFORMS = ("fbmc", "ofdm")


def against(ours: Row, other: Row) -> list[str]:
    """Our cell and depth, the other's cell, and the two gaps."""
    ratio = f"{ours['ber'] / other['ber']:.2f}" if other["ber"] else ""
    gap = f"{ours['nmse_db'] - other['nmse_db']:+z.1f}".replace("-", "−")
    return [cell(ours), f"{ours['iterations']:.1f}", cell(other), ratio, gap]


def columns(other: str) -> list[str]:
    return ["adaptive", "layers", f"`{other}`", "BER ratio", "NMSE gap"]


def gaps(ours: Row, other: Row) -> str:
    return " / ".join(against(ours, other)[3:])


def moving() -> None:
    lines = []
    for pilots, speed in (("preamble", 30), ("preamble", 120), ("scattered", 120), ("scattered", 300)):
        for waveform in WAVEFORMS:
            keys = f"waveform={waveform} channel=vehb frame.pilots={pilots} speed_kmh={speed} snr_db=20"
            *ours, genie = evaluate(f"{waveform}_{pilots}_{speed}", f"{keys} receivers=[{NET},{ADAPTIVE},genie]", 1000)
            cells = [text for row in ours for text in (gaps(row, genie), f"{row['iterations']:.3g}")]
            lines.append([waveform.upper(), pilots, str(speed), cell(genie), *cells])
    table(["waveform", "pilots", "km/h", "`genie`", "network", "layers", "adaptive", "layers"], lines)


def sizes() -> None:
    lines = []
    for waveform, size in [*(("ofdm", size) for size in (128, 512, 1024, 2048)), ("fbmc", 256)]:
        keys = f"waveform={waveform} waveform.subcarriers={size} constellation=64qam snr_db=[15,25]"
        keys += f" waveform.prefix={size * 9 // 128} frame.symbols=14" if waveform == "ofdm" else " frame.symbols=28"
        found = []
        for channel in ("eva", "etu"):
            rows = evaluate(
                f"{waveform}_{size}_{channel}", f"{keys} channel={channel} receivers=[{ADAPTIVE},genie]", 32, SEED + 1
            )
            found += [gaps(*rows[index : index + 2]) for index in (0, 2)]
        lines.append([f"{waveform.upper()} {size}", *found])
    table(["BER ratio / NMSE gap", "EVA 15 dB", "EVA 25 dB", "ETU 15 dB", "ETU 25 dB"], lines)


def nissel() -> None:
    """Single pilots of the payload's energy, six in each of 26 half-symbols, in a diamond: 10.8% of the points."""
    pilots, signs = np.zeros((24, 60)), np.random.default_rng(0).choice([-1, 1], (26, 6))
    for index, symbol in enumerate(np.linspace(0, 59, 26).round().astype(int)):
        pilots[4 * np.arange(6) + 2 * (index % 2) + index // 2 % 2, symbol] = signs[index] * 0.5**0.5
    RUNS.mkdir(parents=True, exist_ok=True)
    if not (RUNS / "diamond.npz").exists():
        np.savez(RUNS / "diamond.npz", pilots=pilots[None], pilot_mask=pilots != 0)
    keys = f"waveform.subcarriers=24 waveform.prototype=hermite frame.file={RUNS / 'diamond.npz'} constellation=256qam"
    keys += f" rx=1 channel=veha speed_kmh=500 snr_db=32 receivers=[{ADAPTIVE},genie,matched_filter]"
    rows = evaluate("nissel", keys, 1000)
    table([*columns("genie"), "`matched_filter`"], [[*against(*rows[:2]), cell(rows[2])]])


def speeds() -> None:
    """The README's picture."""
    still = evaluate("front", "experiment=demo receivers=[informed,unfolded_net,unfolded_adaptive,genie]", 256)
    figure = Figure(figsize=(9.6, 4.3), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    draw(right, evaluate("speed", "experiment=speed", 256), "ber", "speed_kmh")
    draw(left, still, "ber")
    left.set_ylim(3e-7, 0.6)
    left.set_title("At rest, with a preamble", fontsize=10)
    right.set_title("At 20 dB, with scattered pilots", fontsize=10)
    figure.suptitle("FBMC/OQAM on VehB, 1×2, QPSK, 2.5 GHz", fontsize=10)
    add_legend(figure)
    save(figure, "speed")


def training() -> None:
    """BER against depth, trained and untrained, and what each layer learned. Each depth is a cut of one stack."""
    figure, lines = Figure(figsize=(9.6, 7), layout="constrained"), []
    links = [(uf.FBMC, "scattered", 300), (uf.OFDM, "scattered", 300), (uf.OFDM, "preamble", 120)]
    (errors, walking), (steps, damping) = figure.subplots(2, 2)
    for index, (waveform, pilots, speed) in enumerate(links):
        frame, name = uf.Frame(waveform(), pilots=pilots), f"{waveform.__name__}, {pilots}, {speed} km/h"
        sent, depth = uf.Simulator(frame, "vehb", speed_kmh=speed)(384, 16, SEED), len(uf.pretrained(NET, frame).layers)
        rates = []
        for build, label, line in ((uf.make_receiver, "untrained", "--"), (uf.pretrained, "trained", "-")):
            receiver = build(NET, frame, iterations=2 * depth)
            with torch.no_grad():
                parts = [[layer.bits for layer in receiver.trace(part)] for part in sent.samples.split(32)]
            curve = [float((torch.cat(bits) != sent.bits).float().mean()) for bits in zip(*parts, strict=True)]
            axes = errors if pilots == "scattered" else walking
            axes.semilogy(curve, line, marker="o", markersize=3, color=f"C{index}", label=f"{name}, {label}")
            rates += [curve[depth], curve[-1]]
        lines.append([name, str(depth), *(f"{rate:.2e}" for rate in rates[:3])])
        scalars = learned_scalars(receiver, depth)
        shown = {"channel_update.update.step": steps, "channel_update.damping": damping, "projection.damping": damping}
        for part, axes in shown.items():
            line, kind = (":", "symbols") if part.startswith("projection") else ("-", "channel")
            values, label = [float(scalar()) for scalar in scalars[part].values()], f"{name}, {kind}"
            axes.plot(list(scalars[part]), values, line, marker="o", markersize=3, color=f"C{index}", label=label)
    for axes, label in ((errors, "BER"), (walking, "BER"), (steps, "Learned step"), (damping, "Learned damping")):
        axes.set(xlabel="Layer", ylabel=label)
        axes.grid(linewidth=0.4, alpha=0.6)
        axes.legend(fontsize=7, handlelength=5)  # long enough to show the dashes
    damping.set_yscale("log")
    figure.suptitle("unfolded_net on VehB at 16 dB, 1×2, QPSK", fontsize=10)
    save(figure, "network")
    table(["link", "layers", "untrained", "untrained, twice as deep", "trained"], lines)


def random_link(index: int) -> tuple[str, uf.Simulator, float]:
    """A link's description, its simulator and an SNR at which `genie` makes some errors."""
    rng = np.random.default_rng([SEED, index])
    name, size = rng.choice(["fbmc", "ofdm", "fmt", "gfdm"], p=[0.35, 0.35, 0.15, 0.15]), int(rng.choice([32, 64, 128]))
    waveform = getattr(uf, name.upper())(size, **({"prefix": size // 4} if name in ("ofdm", "gfdm") else {}))
    tx, rx = [(1, 1), (1, 2), (1, 2), (1, 4), (2, 4), (2, 3)][rng.integers(6)]
    order, pilots = int(rng.integers(3)), str(rng.choice(["preamble", "scattered"]))
    profile, speed = str(rng.choice(["peda", "pedb", "veha", "eva", "etu"])), int(rng.choice([3, 30, 60, 120]))
    frame = uf.Frame(waveform, 30 * (1 + waveform.real), ("qpsk", "16qam", "64qam")[order], tx=tx, pilots=pilots)
    snr_db = 6 * order + {0: 18, 1: 11, 2: 9, 3: 4}[rx - tx] + 2 * (tx - 1)
    text = f"{name} {size}, {tx}×{rx}, {frame.constellation.name}, {pilots}, {profile}, {speed} km/h, {snr_db} dB"
    return text, uf.Simulator(frame, profile, rx, speed_kmh=speed), snr_db


def drawn() -> None:
    """Forty links at random, with 16 frames each."""
    lines = []
    for text, simulator, snr_db in map(random_link, range(40)):
        receivers = {name: uf.pretrained(name, simulator.frame) for name in (NET, ADAPTIVE)}
        receivers["genie"] = uf.make_receiver("genie", simulator.frame)
        *ours, genie = score(simulator, receivers, snr_db, 16, SEED).values()
        lines.append(
            [text, str(genie.bit_errors), *(f"{one.bit_errors / max(genie.bit_errors, 1):.2f}" for one in ours)]
        )
    table(["link", "errors of `genie`", "network", "adaptive"], lines)


def radios() -> None:
    cases = {
        "ideal": "",
        "ideal, both tracked": "track_cfo=true track_iq=true",
        "1 dB and 5°, `track_iq`": "radio.iq_gain_db=1 radio.iq_phase_deg=5 track_iq=true",
        "10 Hz wide, `track_cfo`": "radio.linewidth_hz=10 track_cfo=true",
    }
    keys = f"waveforms=[fbmc,ofdm] channel=veha constellation=64qam snr_db=30 receivers=[{ADAPTIVE}]"
    found = [evaluate(f"radio_{index}", f"{keys} {more}", 500) for index, more in enumerate(cases.values())]
    ratios = (
        [f"{row['ber']:.1e} ({row['ber'] / ideal['ber']:.2f}×)" for row, ideal in zip(rows, found[0], strict=True)]
        for rows in found
    )
    table(["radio", "FBMC", "OFDM"], ([name, *cells] for name, cells in zip(cases, ratios, strict=True)))


def cost(frame: uf.Frame, rx: int, frames: int) -> tuple[float, float]:
    """The milliseconds and the peak megabytes of four layers on one frame."""
    receiver = uf.pretrained(NET, frame, iterations=4)
    samples = uf.Simulator(frame, "etu", rx, speed_kmh=120)(frames, 20, SEED).samples
    receiver(samples[:1])
    start = time.process_time()
    receiver(samples)
    seconds = (time.process_time() - start) / frames
    with torch.profiler.profile(profile_memory=True) as profile:
        receiver(samples[:1])
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    return 1e3 * seconds, np.cumsum([event.self_cpu_memory_usage for event in events]).max() / 1e6


@torch.no_grad()
def growth() -> None:
    """Time and memory against the band and the antennas, on one thread."""
    torch.set_num_threads(1)
    wide = {size: cost(uf.Frame(uf.OFDM(size, size * 9 // 128), 14, "16qam"), 2, 4096 // size) for size in (256, 4096)}
    slot = uf.Frame(uf.OFDM(64, 16), 14, "16qam", tx=4, pilots="scattered")
    for name, costs in (("subcarriers", wide), ("antennas", {rx: cost(slot, rx, 128 // rx) for rx in (8, 64)})):
        (few, small), (many, large) = costs.items()
        slopes = [f"{math.log(high / low, many / few):.2f}" for low, high in zip(small, large, strict=True)]
        cells = [[str(size), *(f"{value:.0f}" for value in values)] for size, values in costs.items()]
        table([name, "ms a frame", "peak MB"], [*cells, ["exponent", *slopes]])


STUDIES: dict[str, Callable[[], None]] = {
    study.__name__: study for study in (moving, sizes, nissel, speeds, training, radios, growth, drawn)
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(STUDIES):
        sys.exit(f"choose from {', '.join(STUDIES)}")
    for chosen in sys.argv[1:] or STUDIES:
        STUDIES[chosen]()
