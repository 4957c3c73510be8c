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
from unfolded.evaluation.plots import Row, add_legend, draw

ADAPTIVE = "unfolded_adaptive"
WAVEFORMS = ("fbmc", "ofdm")


def against(rows: list[Row]) -> list[str]:
    """The adaptive receiver's cell and depth, the other's cell, and the two gaps."""
    ours, other = rows[:2]
    ratio = f"{ours['ber'] / other['ber']:.2f}" if other["ber"] else ""
    gap = f"{ours['nmse_db'] - other['nmse_db']:+z.1f}".replace("-", "−")
    return [cell(ours), f"{ours['iterations']:.1f}", cell(other), ratio, gap]


def columns(other: str) -> list[str]:
    return ["adaptive", "layers", f"`{other}`", "BER ratio", "NMSE gap"]


def moving() -> None:
    lines = []
    for pilots, speed in (("preamble", 30), ("preamble", 120), ("scattered", 120), ("scattered", 300)):
        for waveform in WAVEFORMS:
            keys = f"waveform={waveform} channel=vehb frame.pilots={pilots} speed_kmh={speed} snr_db=20"
            rows = evaluate(f"{waveform}_{pilots}_{speed}", f"{keys} receivers=[{ADAPTIVE},genie]", 1000)
            lines.append([waveform.upper(), pilots, str(speed), *against(rows)])
    table(["waveform", "pilots", "km/h", *columns("genie")], lines)


def rest() -> None:
    lines = []
    for waveform in WAVEFORMS:
        for name in ("qpsk", "64qam"):
            keys = f"waveform={waveform} channel=vehb constellation={name} snr_db=[0,10,20,40]"
            rows = evaluate(f"{waveform}_rest_{name}", f"{keys} receivers=[{ADAPTIVE},unfolded_exact]", 1000)
            for pair in (rows[index : index + 2] for index in range(0, len(rows), 2)):
                lines.append(
                    [waveform.upper(), name.upper().replace("QAM", "-QAM"), f"{pair[0]['snr_db']:g}", *against(pair)]
                )
    table(["waveform", "constellation", "dB", *columns("unfolded_exact")], lines)


def sizes() -> None:
    lines = []
    for waveform, size in [*(("ofdm", size) for size in (128, 512, 1024, 2048)), ("fbmc", 256)]:
        keys = f"waveform={waveform} waveform.subcarriers={size} constellation=64qam snr_db=[15,25]"
        keys += f" waveform.prefix={size * 9 // 128} frame.symbols=14" if waveform == "ofdm" else " frame.symbols=28"
        found = []
        for channel in ("eva", "etu"):
            rows = evaluate(
                f"{waveform}_{size}_{channel}", f"{keys} channel={channel} receivers=[{ADAPTIVE},genie]", 100, SEED + 1
            )
            found += [" / ".join(against(rows[index : index + 2])[3:]) for index in (0, 2)]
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
    table([*columns("genie"), "`matched_filter`"], [[*against(rows), cell(rows[2])]])


def speeds() -> None:
    """The README's picture."""
    still = evaluate("front", "experiment=demo receivers=[informed,unfolded_exact,unfolded_adaptive,genie]", 256)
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
    lines = []
    for speed in (120, 250):
        for weights in ("untrained", "shipped"):
            keys = f"waveform=ofdm channel=vehb speed_kmh={speed} snr_db=20 receivers=[{ADAPTIVE}] weights={weights}"
            depths = [f"receiver.iterations={depth}" for depth in ((4, 8, 16) if speed == 120 else (6, 12, 24))]
            rows = [
                evaluate(f"training_{speed}_{weights}_{n}", f"{keys} {key}", 256)[0] for n, key in enumerate(depths)
            ]
            lines.append([str(speed), weights, *map(cell, rows), f"{rows[-1]['iterations']:.1f}"])
    table(["km/h", "weights", "4 or 6 layers", "8 or 12", "16 or 24", "mean of those taken"], lines)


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


def growth() -> None:
    """Time and memory of a layer against the frame's size, on one thread."""
    torch.set_num_threads(1)
    lines, sizes = [], (256, 1024, 4096)
    for size in sizes:
        frame = uf.Frame(uf.OFDM(size, size * 9 // 128), 14, "16qam")
        receiver = uf.pretrained(ADAPTIVE, frame, iterations=4, tolerance=0)
        simulator = uf.Simulator(frame, "etu", speed_kmh=120)
        score(simulator, {"": receiver}, 20, 1, SEED)
        samples, start = simulator(4096 // size, 20, SEED).samples, time.process_time()
        receiver(samples)
        seconds = (time.process_time() - start) / len(samples)
        with torch.profiler.profile(profile_memory=True) as profile:
            receiver(samples[:1])
        events = sorted(profile.events(), key=lambda event: event.time_range.start)
        peak = np.cumsum([event.self_cpu_memory_usage for event in events]).max()
        lines.append([size, 1e3 * seconds, peak / 1e6])
    slopes = [math.log(lines[-1][column] / lines[0][column]) / math.log(sizes[-1] / sizes[0]) for column in (1, 2)]
    cells = [[f"{value:.0f}" for value in line] for line in lines] + [["exponent", *(f"{s:.2f}" for s in slopes)]]
    table(["subcarriers", "ms a frame", "peak MB"], cells)


STUDIES: dict[str, Callable[[], None]] = {
    study.__name__: study for study in (moving, rest, sizes, nissel, speeds, training, radios, growth)
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(STUDIES):
        sys.exit(f"choose from {', '.join(STUDIES)}")
    for chosen in sys.argv[1:] or STUDIES:
        STUDIES[chosen]()
