"""The jobs that compare pilot patterns."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit
from study import Study, table

from tests.slots import information_of, information_without_pilots, slot_frame
from unfolded.evaluation import required_snr
from unfolded.evaluation.plots import Row, plot
from unfolded.evaluation.results.curves import find_curves
from unfolded.evaluation.statistics import ber_interval

PARTS = 10  # independent runs, whose scatter gives the intervals
TITLE = "Two users, four antennas, 16-QAM, TDL-C at 300 ns and up to 400 Hz; the same message and energy in a slot"
LINKS = ((2, 4, 10), (4, 16, 8), (8, 32, 6))  # streams, antennas and SNR
PATTERNS = (("dmrs", 2 / 14), ("sparse", 0.03), ("superimposed", 0.05))


def rates(study: Study) -> None:
    """The rate with few pilots, as a share of the true channel's with none. The frames are those of one stream."""
    lines = []
    for tx, rx, snr_db in LINKS:
        batches = [(rx, snr_db, 32 // tx, [study.seed, batch]) for batch in range(-(-study.frames // 32))]
        bound = sum(information_without_pilots(tx, *batch).sum() for batch in batches)
        for name in ("lmmse", "unfolded_net"):
            frames = [slot_frame(tx, *pattern) for pattern in PATTERNS]
            found = [sum(information_of(name, frame, *batch).sum() for batch in batches) for frame in frames]
            lines.append([f"{tx}×{rx}, {snr_db} dB", f"`{name}`", *(f"{bits / bound:.3f}" for bits in found)])
    table(["link", "receiver", "two DMRS symbols", "3% sparse", "5% superimposed"], lines)


def pilots(study: Study) -> None:
    """Few pilots against DMRS: the SNR at 10% lost blocks, and the plot of BLER and goodput."""
    frames = -(-study.frames // PARTS)
    runs = [dataclasses.replace(study, seed=study.seed * 10_000 + part, frames=frames) for part in range(PARTS)]
    parts = [run.evaluate("experiment=pilots") for run in runs]
    rows = pooled(parts)
    # The jackknife leaves out each part in turn. All curves share their slots, so a gain is surer than either SNR.
    samples = [rows, *(pooled([other for other in parts if other is not part]) for part in parts)]
    snrs = np.array([[found.db for found in required_snr(sample).values()] for sample in samples]).T
    firsts = [curve.points[0][1] for curve in find_curves(rows, "snr_db")]
    genie = {bool(row["turbo"]): own for row, own in zip(firsts, snrs, strict=True) if "genie" in row["receiver"]}
    lines = [
        [
            f"{row['frame.pilots']}, {row['pilot_share']:.0%}",
            f"{row['code_rate']:.2f}",
            f"`{row['receiver']}`",
            with_interval(own),
            "" if "genie" in row["receiver"] else with_interval(genie[bool(row["turbo"])] - own, "+"),
        ]
        for row, own in zip(firsts, snrs, strict=True)
    ]
    table(["pilots", "code rate", "receiver", "SNR at 10% BLER (dB)", "gain over `genie` (dB)"], lines)
    labels = {
        f"frame.pilots={row['frame.pilots']}": f"{row['pilot_share']:.0%} {row['frame.pilots']}" for row in firsts
    }
    labels["frame.pilots=dmrs"] = "two DMRS symbols"
    figure = plot(rows, ("bler", "goodput"), TITLE, labels=labels, intervals=False)
    figure.axes[0].axhline(0.1, color="black", linewidth=0.5, zorder=1)
    study.save(figure, "pilots")


def pooled(parts: Sequence[list[Row]]) -> list[Row]:
    """The rows of equally long runs, with the BLER and goodput of all of them together."""
    rows = []
    for same in zip(*parts, strict=True):
        blers, blocks = np.array([row["bler"] for row in same]), same[0]["blocks"]
        low, high = ber_interval(blers.mean(), blers.std(ddof=1) / len(same) ** 0.5, len(same), blocks, burst=1.0)
        coded = {"bler": blers.mean(), "bler_low": low, "bler_high": high, "blocks": blocks * len(same)}
        rows.append({**same[0], **coded, "goodput": np.mean([row["goodput"] for row in same])})
    return rows


def with_interval(values: np.ndarray, sign: str = "") -> str:
    """The first value, and its 95% interval from the others, which each leave out one part."""
    if not np.isfinite(values).all():
        return "outside the SNRs"
    margin = stdtrit(PARTS - 1, 0.975) * values[1:].std() * (PARTS - 1) ** 0.5
    return f"{values[0]:{sign}.2f} ± {margin:.2f}".replace("-", "−")
