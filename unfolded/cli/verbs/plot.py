"""`unfolded plot`."""

import re
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from omegaconf import DictConfig

from unfolded.cli.config.keys import leaves
from unfolded.cli.job import Config, as_list, claim_output, resolved
from unfolded.errors import UnfoldedError, check_name, check_number, check_switch
from unfolded.evaluation.plots.figures import plot
from unfolded.evaluation.results.curves import check_joined, select, setting_key, shared_title, x_key, y_key
from unfolded.evaluation.results.runs import load_results
from unfolded.evaluation.results.settings import Row, has_numbers
from unfolded.io.figure_text import as_typed
from unfolded.io.results import FIGURE_FORMATS, save_figure, write_table

POINTS = "points.csv"
LONGEST_STEM = 60  # a file's name has 255 bytes, and a letter up to four
USUAL = ("ber", "bler", "goodput", "nmse")


def run(hydra_config: DictConfig) -> None:
    config = resolved(hydra_config)
    if not as_list(config["input"]):
        raise UnfoldedError("plot needs results: set input to the out folder of a run or a sweep, or to [a,b]")
    formats = as_list(config["formats"])
    for name in formats or [""]:
        check_name("format", name, FIGURE_FORMATS)
    check_switch("mathtext", config["mathtext"])
    rows: Sequence[Row] = load_results(*map(str, as_list(config["input"])))
    if not isinstance(config["where"], dict | None):
        raise UnfoldedError("where is a group of settings, as where='{snr_db:20,receiver:[informed,genie]}'")
    rows = select(rows, dict(leaves(config["where"] or {})))
    x = x_key(rows, None if config["x"] is None else str(config["x"]))
    ignore = [setting_key(rows, str(key)) for key in as_list(config["ignore"])]
    check_joined(rows, x, ignore)
    figures = {stem: _figure(config, rows, name, x, ignore) for stem, name in _stems(_measures(config, rows)).items()}

    files = [f"{name}.{suffix}" for name in figures for suffix in formats]
    out = claim_output(config, files)
    write_table(out / POINTS, rows)
    for name, figure in figures.items():
        save_figure(figure, out / name, [f".{suffix}" for suffix in formats])
    print(f"wrote {', '.join(files)} and {POINTS} in {out}")


def _measures(config: Config, rows: Sequence[Row]) -> list[str]:
    asked = list(map(str, as_list(config["y"])))
    measured = [name for name in asked or USUAL if has_numbers(rows, y_key(rows, name))]
    for name in set(asked) - set(measured):
        raise UnfoldedError(f"none of the results has {name}: choose another y, or run evaluate so that it is measured")
    return measured


def _stems(measures: Sequence[str]) -> dict[str, str]:
    """Each measure by the name of its files. A user's column may have any name, as "Mbit/s"."""
    stems: dict[str, str] = {}
    for measure in measures:
        stem = re.sub(r"^-|[^\w-]", "_", measure.lower())[:LONGEST_STEM]
        while stems.setdefault(stem, measure) != measure:
            stem += "_"
    return stems


def _figure(config: Config, rows: Sequence[Row], measure: str, x: str, ignore: Sequence[str]) -> Figure:
    labels: Any = config["labels"]
    if isinstance(labels, dict):
        labels = {key: str(text) for key, text in leaves(labels)}
    elif labels is not None:
        labels = as_list(labels)
    title = shared_title(rows, x, labels if isinstance(labels, dict) else None)
    title = title if config["title"] is None else str(config["title"])
    options = {key: config[key] for key in ("width", "intervals", "crb", "mathtext")}
    figure = plot(rows, [measure], title, x, ignore=ignore, labels=labels, **options)
    settings = {key: str(config[key]) for key in ("xlabel", "ylabel") if config[key] is not None}
    for axes in figure.axes:
        axes.set(**settings)
        for key, scale in (("xlim", axes.get_xscale()), ("ylim", axes.get_yscale())):
            if config[key] is not None:
                axes.set(**{key: _limits(key, config[key], scale)})
    if not config["mathtext"]:
        return as_typed(figure)
    try:
        figure.draw_without_rendering()
    except ValueError as error:
        reason = str(error).strip().splitlines()[-1]
        raise UnfoldedError(
            f"matplotlib cannot set the text between two $ signs ({reason}): correct it, or set mathtext=false"
        ) from error
    return figure


def _limits(key: str, ends: Any, scale: str) -> list[float]:
    if not isinstance(ends, list) or len(ends) != 2 or ends[0] == ends[1]:
        raise UnfoldedError(f"{key} takes the two ends of the axis, as [1e-5,1], not {ends!r}")
    for end in ends:
        check_number(key, end)
        if scale == "log" and end <= 0:
            raise UnfoldedError(f"{key} is on a log scale: give two ends above zero")
    return ends
