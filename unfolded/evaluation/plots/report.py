"""The report on a decoded recording: a line for each frame, and a picture of the first."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from unfolded.evaluation.plots.style import BLUE, GREY, RED
from unfolded.io.figure_text import as_typed
from unfolded.link import Frame
from unfolded.quality.residual import relative_residual
from unfolded.receivers import Estimate

Table = Mapping[str, np.ndarray]
"""Columns with a value for each frame. NaN stands for what is not known."""

# Heading, factor and format of the columns that are printed
COLUMNS = {
    "frame": ("frame", 1, "d"),
    "row": ("row", 1, "d"),
    "position": ("position", 1, "d"),
    "cfo": ("offset", 1, "+.4f"),
    "snr_db": ("SNR dB", 1, ".1f"),
    "evm": ("EVM %", 100, ".1f"),
    "bit_errors": ("bit errors", 1, ".0f"),
    "ber": ("BER", 1, ".2e"),
    "trusted": ("trusted", 1, ""),
}
MOST_LINES = 40
MOST_POINTS = 5000
MOST_LINKS = 8


def format_table(table: Table) -> str:
    """One line for each frame. A long table shows its first and last lines."""
    frames = len(table["frame"])
    abridged = frames > MOST_LINES
    shown = [*range(MOST_LINES // 2), *range(frames - MOST_LINES // 4, frames)] if abridged else range(frames)
    columns = []
    for name, (heading, factor, style) in COLUMNS.items():
        if name in table:
            cells = [heading, *(_cell(table[name][frame], factor, style) for frame in shown)]
            columns.append([cell.rjust(max(map(len, cells))) for cell in cells])
    lines = ["  ".join(cells) for cells in zip(*columns, strict=True)]
    if abridged:
        lines.insert(1 + MOST_LINES // 2, f"... {frames - len(shown)} more in report.csv")
    return "\n".join(lines)


def _cell(value: Any, factor: int, style: str) -> str:
    if isinstance(value, np.bool_):
        return "yes" if value else "NO"
    return "-" if np.isnan(value) else format(value * factor, style)


def summarise(table: Table, bits: int) -> str:
    """One line on all frames, each of which carries `bits` bits."""
    frames = len(table["frame"])
    line = f"{frames} frame{'s' * (frames != 1)}"
    if "trusted" in table:
        line += f", {table['trusted'].sum()} trusted"
    line += f", median SNR {np.median(table['snr_db']):.1f} dB"
    line += f", median EVM {100 * np.median(table['evm']):.1f}%"
    if "bit_errors" in table:
        errors, total = int(np.nansum(table["bit_errors"])), bits * int(np.isfinite(table["bit_errors"]).sum())
        line += f", BER {errors / total:.2e} ({errors} of {total} bits)"
    return line


def plot_report(
    samples: Tensor,
    levels: np.ndarray,
    trace: list[Estimate],
    result: Estimate,
    title: str,
    trusted: np.ndarray | None = None,
) -> Figure:
    """The first frame's constellation before and after, its channel, and every frame's residual after each layer.

    Args:
        samples: what the receiver was given, [batch, rx, time].
        levels: [batch], what the recording was divided by to give `samples`.
        trace: the estimates of `samples` at each depth.
        result: an estimate whose first frame is that of `samples`.
        trusted: the verdict on every frame of the recording; by default on those of `result`.
    """
    frame, trusted = result.frame, result.verdict.trusted if trusted is None else trusted
    figure = Figure(figsize=(9, 7.6), dpi=120, layout="constrained")
    (before, after), (channel, residual) = figure.subplots(2, 2)
    received = frame.waveform.demodulate(samples[0, 0], frame.symbols).numpy(force=True)[frame.payload_mask]
    _draw_points(before, received / (np.sqrt(np.mean(np.abs(received) ** 2)) or 1), 2.5)
    before.set_title("Frame 0 as received on antenna 0, scaled to unit power")
    _draw_equalized(after, frame, result.equalized[0].numpy(force=True)[:, frame.bare.payload_mask].ravel())
    _draw_channel(channel, frame, result.channel[0].numpy(force=True), float(levels[0]))
    residuals = torch.stack([relative_residual(step, samples) for step in trace]).numpy(force=True)
    _draw_residuals(residual, residuals, trusted)
    after.set_title(f"{after.get_title()}: {'trusted' if trusted[0] else 'NOT TRUSTED'}")
    after.title.set_color("black" if trusted[0] else RED)
    for axes in figure.axes:
        axes.grid(linewidth=0.4, alpha=0.6)
        axes.title.set_fontsize(10)
    figure.suptitle(f"{title}; {trusted.sum()} of {len(trusted)} frames trusted", fontsize=11)
    return as_typed(figure)


def _draw_points(axes: Axes, points: np.ndarray, limit: float) -> None:
    points = points[:: -(-len(points) // MOST_POINTS) or 1]
    axes.plot(points.real, points.imag, ".", color=BLUE, markersize=3, alpha=0.5, markeredgewidth=0)
    axes.set(xlabel="I", ylabel="Q", xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")


def _draw_equalized(axes: Axes, frame: Frame, points: np.ndarray) -> None:
    constellation = frame.constellation
    levels = constellation.levels
    if frame.waveform.real:
        points = points[: len(points) - 1 : 2] + 1j * points[1::2]
    ideal = levels + 1j * levels[:, None] if constellation.axes == 2 or frame.waveform.real else levels + 0j
    _draw_points(axes, points, levels.max() + 1.6 * constellation.step)
    axes.plot(ideal.real.ravel(), ideal.imag.ravel(), "+", color=RED, markersize=7)
    axes.set_title("Frame 0 equalised" + ", half-symbols in pairs" * frame.waveform.real)


def _draw_channel(axes: Axes, frame: Frame, channel: np.ndarray, level: float) -> None:
    count = frame.subcarriers
    bins = np.arange(count) - count // 2 * (frame.waveform.fft_size == count)  # in the order of frequency
    gains = 20 * np.log10(np.maximum(np.abs(channel[..., bins]), 1e-10)) + 20 * np.log10(level)
    links = list(np.ndindex(channel.shape[:2]))
    for rx, tx in links[:MOST_LINKS]:
        label = f"rx {rx}" + f", tx {tx}" * (frame.tx > 1)
        axes.plot(bins, np.where(frame.active[bins], gains[rx, tx], np.nan), ".-", markersize=3, label=label)
    low, high = axes.get_ylim()
    margin = max(0.0, 6 - (high - low)) / 2  # or the noise on a flat channel would fill the panel
    axes.set(xlabel="Subcarrier", ylabel="|H| (dB)", ylim=(low - margin, high + margin))
    axes.set_title("Channel of frame 0" + f", {MOST_LINKS} of {len(links)} links" * (len(links) > MOST_LINKS))
    axes.legend(fontsize=8, ncols=1 + len(links[:MOST_LINKS]) // 5)


def _draw_residuals(axes: Axes, residuals: np.ndarray, trusted: np.ndarray) -> None:
    decibels = 10 * np.log10(np.maximum(residuals, 1e-15))  # [depth, batch]
    axes.plot(decibels[:, 0], "o-", color=BLUE, markersize=4, label="frame 0", zorder=3)
    if others := decibels.shape[1] - 1:
        lines = axes.plot(decibels[:, 1:], ".-", color=GREY, linewidth=0.7, markersize=2)
        lines[0].set_label(f"frames 1 to {others}" if others > 1 else "frame 1")
    if len(untrusted := np.flatnonzero(~trusted[: decibels.shape[1]])):
        ends = np.full(len(untrusted), len(decibels) - 1), decibels[-1, untrusted]
        axes.plot(*ends, "x", color=RED, markersize=9, label="not trusted", zorder=4)
    axes.set(title="Residual per layer", xlabel="Layer (0: the first estimate)", ylabel="Residual over received (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(fontsize=8)
