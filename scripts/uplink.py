"""Lost blocks on the 5G uplink of docs/sionna.md: python scripts/uplink.py measures what is missing, and plots.

The counts are kept in uplink.csv in --out, a row for each batch of slots. Name another folder to measure anew.
"""

import argparse
import csv
import functools
import math
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from unfolded.evaluation.benchmark.uplink import Uplink
from unfolded.evaluation.plots import STYLES, add_legend, new_figure, small_print
from unfolded.io.results import save_figure, write_table

TARGET, REFERENCE, RESAMPLES = 0.1, "true_k_best", 2000
RESOURCE_BLOCKS, ALL_BLOCKS, CONFIRMED_AT = 24, 132, 1
BATCH_BLOCKS = 120  # resource blocks in the slots of a batch
EBNO_RANGE = range(-5, 15)
NEAR = 0.03  # a curve that ends this close to the target is extended by a line, and not by another point


class Curve(NamedTuple):
    label: str
    style: str
    ebno_db: tuple[int, ...]  # more are measured if these do not lie on either side of the target
    share: float = 1.0  # of the slots


CURVES = {
    "stock": Curve("Sionna's stock receiver", "training", (4, 5), 0.25),
    "lmmse_k_best": Curve("Sionna's LMMSE, K-best", "lmmse", (2, 3), 0.25),
    "true_k_best": Curve("K-best, true channel", "genie", (1, 2, 3)),
    "unfolded_net": Curve("unfolded_net", "unfolded_net", (2, 3), 0.5),
    "unfolded": Curve("unfolded_adaptive", "unfolded_adaptive", (2, 3), 0.5),
    "unfolded_turbo": Curve("the same, decoder in the loop", "unfolded_turbo", (1, 2), 0.5),
}
KEY = ("resource_blocks", "receiver", "ebno_db")


class Counts:
    """The blocks and the lost blocks of each batch, by link, receiver, Eb/N0 and seed."""

    def __init__(self, path: Path, seed: int) -> None:
        self.path, self.seed = path, seed
        self.link = functools.cache(Uplink)
        self.points: dict[tuple[int, str, int], dict[int, tuple[int, int]]] = defaultdict(dict)
        if path.exists():
            for row in csv.DictReader(path.read_text("utf-8").splitlines()):
                point = self.points[int(row["resource_blocks"]), row["receiver"], int(row["ebno_db"])]
                point[int(row["seed"])] = int(row["blocks"]), int(row["block_errors"])

    def at(self, size: int, name: str, ebno_db: int, slots: int) -> np.ndarray:
        """[batch, 2], measured now as far as it is not yet."""
        point, batch = self.points[size, name, ebno_db], max(1, BATCH_BLOCKS // size)
        seeds = range(self.seed, self.seed + math.ceil(slots / batch))
        for seed in (seed for seed in seeds if seed not in point):
            link = self.link(size)
            sent = link.slots(batch, ebno_db, seed)
            lost = link.lost(link.detectors[name](sent), sent)
            point[seed] = lost.numel(), int(lost.sum())
            self._save()
        return np.array([point[seed] for seed in seeds])

    def bracket(self, name: str, slots: int) -> dict[int, np.ndarray]:
        """The curve's points, and more in steps of 1 dB until they lie on either side of the target."""
        slots = math.ceil(slots * CURVES[name].share)
        points = {ebno_db: self.at(RESOURCE_BLOCKS, name, ebno_db, slots) for ebno_db in CURVES[name].ebno_db}
        for step, end in ((1, max), (-1, min)):
            while step * (rate(points[end(points)]) - TARGET) > NEAR and (ebno_db := end(points) + step) in EBNO_RANGE:
                points[ebno_db] = self.at(RESOURCE_BLOCKS, name, ebno_db, slots)
        return dict(sorted(points.items()))

    def _save(self) -> None:
        rows = [
            dict(zip(KEY, key, strict=True), seed=seed, blocks=blocks, block_errors=lost)
            for key, point in sorted(self.points.items())
            for seed, (blocks, lost) in sorted(point.items())
        ]
        write_table(self.path, rows)


def rate(counts: np.ndarray) -> np.ndarray:
    return counts[..., 1].sum(-1) / counts[..., 0].sum(-1)


def crossing(points: dict[int, np.ndarray], batches: np.ndarray) -> np.ndarray:
    """The Eb/N0 at the target for each choice of batches [..., batch], on the line through the two nearest points."""
    low = max((ebno_db for ebno_db in list(points)[:-1] if rate(points[ebno_db]) > TARGET), default=min(points))
    with np.errstate(all="ignore"):
        above, below = (np.log(rate(points[ebno_db][batches])) for ebno_db in (low, low + 1))
        return low + (above - math.log(TARGET)) / (above - below)


def report(name: str, curves: dict[str, dict[int, np.ndarray]]) -> str:
    """A row of the table. The distance is taken on the slots that both curves have, and so is its 95% interval."""
    points = curves[name]
    batches = np.arange(len(next(iter(points.values()))))
    counts = ", ".join(f"{part[:, 1].sum()} of {part[:, 0].sum()} at {ebno_db} dB" for ebno_db, part in points.items())
    distance = ""
    if name != REFERENCE and REFERENCE in curves:
        resampled = np.random.default_rng(0).choice(batches, (RESAMPLES, len(batches)))
        gap, gaps = (crossing(points, chosen) - crossing(curves[REFERENCE], chosen) for chosen in (batches, resampled))
        distance = "{:+.2f} ({:+.2f} to {:+.2f})".format(gap, *np.nanquantile(gaps, [0.025, 0.975]))
    return f"| {CURVES[name].label} | {counts} | {crossing(points, batches):.2f} | {distance} |"


def draw(curves: dict[str, dict[int, np.ndarray]]) -> Figure:
    figure = new_figure(4.8, 3.4)
    axes = figure.subplots()
    axes.axhline(TARGET, color="0.6", linewidth=0.8)
    for name, points in curves.items():
        (colour, marker), rates = STYLES[CURVES[name].style], [rate(part) for part in points.values()]
        axes.semilogy(list(points), rates, color=colour, marker=marker, linewidth=1.2, label=CURVES[name].label)
    ticks = [0.02, 0.05, 0.1, 0.2]
    axes.set_yticks(ticks, [f"{tick:.0%}" for tick in ticks])
    axes.set_yticks([], minor=True)
    axes.set(xlabel="Eb/N0 (dB)", ylabel="Lost transport blocks")
    axes.set_title(f"5G uplink: two users, four antennas, MCS 14, {RESOURCE_BLOCKS} resource blocks", fontsize=8)
    axes.grid(alpha=0.3)
    small_print(axes)
    add_legend(figure, 7)
    figure.set_dpi(160)
    return figure


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parent.parent / "docs" / "images")
    parser.add_argument("--receivers", nargs="+", choices=CURVES, default=list(CURVES))
    parser.add_argument("--slots", type=int, default=500, help="a point; each holds two transport blocks")
    parser.add_argument("--wide-slots", type=int, default=20, help=f"at the one point with {ALL_BLOCKS} blocks")
    parser.add_argument("--seed", type=int, default=20260, help="of the first batch")
    args = parser.parse_args()
    if args.slots < 1 or min(args.wide_slots, args.seed) < 0:
        parser.error("--slots must be at least 1, and --wide-slots and --seed at least 0")
    args.out.mkdir(parents=True, exist_ok=True)
    counts = Counts(args.out / "uplink.csv", args.seed)
    curves = {name: counts.bracket(name, args.slots) for name in args.receivers}
    save_figure(draw(curves), args.out / "uplink", [".png"])
    print("| receiver | lost blocks | Eb/N0 at 10% (dB) | from the true channel (dB) |\n|---|---|---|---|")
    print(*(report(name, curves) for name in curves), sep="\n", flush=True)
    for name in curves if args.wide_slots else ():
        if name in (REFERENCE, "unfolded_net", "unfolded", "unfolded_turbo"):
            blocks, lost = counts.at(ALL_BLOCKS, name, CONFIRMED_AT, args.wide_slots).sum(0)
            print(f"{ALL_BLOCKS} resource blocks at {CONFIRMED_AT} dB, {CURVES[name].label}: {lost} of {blocks} lost")


if __name__ == "__main__":
    main()
