"""The record of a training run, and its figure."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.layers import Bounded
from unfolded.receivers import Receiver

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_POINTS, MOST_BARS, MOST_SCALARS = 2000, 24, 8


@dataclass
class History:
    """The record of a run. It is kept in the checkpoint, so a resumed run has all of it.

    Attributes:
        first: the parameters before the first step.
        losses: of the last so many steps, on the first rank.
        validations: the step, and the figures that were logged at it.
    """

    first: dict[str, Tensor] = field(default_factory=dict)
    losses: list[float] = field(default_factory=list)
    validations: list[dict[str, float]] = field(default_factory=list)


def learned_scalars(receiver: Receiver, depth: int) -> dict[str, dict[int, Bounded]]:
    """The learnable scalars of each name, by the number of their layer."""
    found: dict[str, dict[int, Bounded]] = {}
    for number, layer in enumerate(list(receiver.layers)[:depth], 1):
        for name, part in layer.named_modules():
            if isinstance(part, Bounded) and part.logit is not None:
                found.setdefault(re.sub(r"\.\d+", "", name), {})[number] = part
    return found


@torch.no_grad()
def plot_training(receiver: Receiver, history: History, steps: int, depth: int) -> Figure:
    """The loss and the validation's figures by step, the scalars by layer, and how far all other weights moved."""
    from matplotlib.figure import Figure

    from unfolded.io.figure_text import as_typed

    scalars, changes = learned_scalars(receiver, depth), _changes(receiver, history)
    measured = any("val/ber" in row for row in history.validations)
    count = 1 + measured + bool(scalars) + bool(changes)
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure = Figure(figsize=(4.8 * columns, 3.8 * rows), dpi=110, layout="constrained")
    panels = iter(figure.subplots(rows, columns, squeeze=False).flat)
    _draw_loss(next(panels), history, steps)
    if measured:
        _draw_validation(next(panels), history)
    if scalars:
        _draw_scalars(next(panels), scalars)
    if changes:
        axes = next(panels)
        axes.barh(list(changes), list(changes.values()))
        axes.set(title="Change of the weights", xlabel="RMS")
        axes.invert_yaxis()
        axes.tick_params("y", labelsize=7)
    return as_typed(figure)


def _changes(receiver: nn.Module, history: History) -> dict[str, float]:
    """The RMS change of each module's own parameters, for the modules that changed most."""
    squares: dict[str, list[Tensor]] = {}
    for name, parameter in receiver.named_parameters():
        owner = name.rpartition(".")[0]
        if name in history.first and parameter.requires_grad and not isinstance(receiver.get_submodule(owner), Bounded):
            label = owner.removeprefix("module.").replace("waveform._", "prototype ").replace("frame._", "pilots ")
            moved = (parameter.cpu() - history.first[name]).abs().square().flatten()
            squares.setdefault(label.removeprefix("frame.").removesuffix(" learned"), []).append(moved)
    changes = {name: float(torch.cat(parts).mean().sqrt()) for name, parts in squares.items()}
    largest = sorted(changes, key=changes.__getitem__)[-MOST_BARS:]
    return {name: change for name, change in changes.items() if name in largest}


def _series(history: History, name: str) -> tuple[list[float], list[float]]:
    rows = [row for row in history.validations if name in row]
    return [row["step"] for row in rows], [row[name] for row in rows]


def _draw_loss(axes: Axes, history: History, steps: int) -> None:
    losses, at = np.array(history.losses), steps + 1 - np.arange(len(history.losses), 0, -1)
    every = 1 + len(losses) // MOST_POINTS
    axes.plot(at[::every], losses[::every], color="#BBBBBB", linewidth=0.5, label="each step")
    width = 9 * (1 + len(losses) // 300)  # batches take three ranges of SNR in turn
    if len(losses) > width:
        mean = np.convolve(losses, np.ones(width) / width, "valid")
        axes.plot(at[width // 2 :][: len(mean) : every], mean[::every], label=f"mean of {width}")
    axes.plot(*_series(history, "val/loss"), "o-", color="#D55E00", markersize=4, label="validation")
    if len(losses) > 100:  # or the first steps would flatten the rest
        low, high = min(losses.min(), *_series(history, "val/loss")[1], np.inf), np.quantile(losses, 0.97)
        axes.set_ylim(low - 0.05 * (high - low), high + 0.2 * (high - low))
    axes.set(title="Loss", xlabel="Step")
    axes.legend(fontsize=8)


def _draw_validation(axes: Axes, history: History) -> None:
    for name, label in (("val/ber", "BER"), ("val/nmse", "NMSE")):
        steps, values = _series(history, name)
        if any(values):
            axes.semilogy(steps, values, "o-", markersize=4, label=label, nonpositive="mask")
            axes.legend(fontsize=8)
    axes.set(title="Validation", xlabel="Step")


def _draw_scalars(axes: Axes, scalars: dict[str, dict[int, Bounded]]) -> None:
    """Those that moved furthest from their untrained values, by ratio."""
    learned = {
        name: np.array([torch.as_tensor(part()).flatten().tolist() for part in parts.values()])
        for name, parts in scalars.items()
    }
    starts = {name: np.array([[part.value] for part in parts.values()]) for name, parts in scalars.items()}
    moved = {
        name: (abs(learned[name] - start) / (abs(learned[name]) + abs(start))).mean() for name, start in starts.items()
    }
    shown = sorted(moved, key=moved.__getitem__)[-MOST_SCALARS:]
    for index, name in enumerate(name for name in scalars if name in shown):
        parts, values, start, colour = scalars[name], learned[name], starts[name], f"C{index}"
        style = {"linewidth": 0.6, "markersize": 2} if values.shape[1] > 1 else {"markersize": 4}
        axes.semilogy(list(parts), values, "o-", color=colour, **style)[0].set_label(name.replace("_", " "))
        axes.plot(list(parts), start, ":", color=colour, linewidth=0.8)
    title = "What each layer learned" if len(shown) == len(scalars) else f"The {len(shown)} most changed scalars"
    axes.set(title=f"{title} (dotted: untrained)", xlabel="Layer")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(
        fontsize=7, ncols=2 if max(map(len, shown)) < 30 else 1, loc="upper center", bbox_to_anchor=(0.5, -0.16)
    )
