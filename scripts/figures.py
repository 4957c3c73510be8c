"""Make the figures and tables of docs/results.md and recipes.md: python scripts/figures.py [NAME ...].

By default it makes all. Runs are kept in outputs/figures and resumed from there. Remove that folder to measure anew.
"""

import contextlib
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

from unfolded.cli.main import main
from unfolded.evaluation.plots.figures import Row, add_legend, draw, plot
from unfolded.io.results import read_results, save_figure

ROOT = Path(__file__).resolve().parent.parent
RUNS, IMAGES = ROOT / "outputs" / "figures", ROOT / "docs" / "images"
SEED = 2026
LEARNED = ("unfolded", "unfolded_prior", "unfolded_exact")  # for still channels; moving.py has the adaptive one
ALL_LEARNED = ",".join(LEARNED)


def run(verb: str, name: str, keys: str) -> Path:
    with contextlib.redirect_stdout(sys.stderr):
        main([verb, *keys.split(), "resume=true", "progress=false", f"out={RUNS / name}"])
    return RUNS / name


def train(waveform: str, channel: str, receiver: str, prior_only: bool = False) -> Path:
    keys = f"waveform={waveform} channel={channel} receiver={receiver}"
    keys += " training.steps=1 training.learning_rate=0 training.validation_frames=1" * prior_only
    return run("train", f"{waveform}_{channel}_{receiver}{'_prior_only' * prior_only}", keys) / "receiver.safetensors"


def evaluate(name: str, keys: str, frames: int = 2000, seed: int = SEED) -> list[Row]:
    return list(read_results(run("evaluate", name, f"{keys} frames={frames} seed={seed}") / "results.csv"))


def cell(row: Row) -> str:
    ber = f"{row['ber']:.1e}".replace("e-0", "e-") if row["ber"] else "0"
    return f"{row['nmse_db']:.1f} / {ber}".replace("nan / ", "").replace("-", "−", row["nmse_db"] < 0)


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> None:
    for line in (header, ["---"] * len(header), *list(lines)):
        print("|", " | ".join(line), "|")
    print(flush=True)


def save(figure: Figure, name: str) -> None:
    figure.set_dpi(110 if figure.get_figwidth() > 8 else 150)
    with matplotlib.rc_context({"savefig.dpi": figure.dpi}):
        save_figure(figure, IMAGES / name, [".png"])


def by_waveform(rows: list[Row], title: str) -> Figure:
    figure = Figure(figsize=(9.6, 7.4), dpi=110, layout="constrained")
    for panels, waveform in zip(figure.subplots(2, 2), ("fbmc", "ofdm"), strict=True):
        for axes, quantity in zip(panels, ("nmse", "ber"), strict=True):
            draw(axes, [row for row in rows if row["waveform"] == waveform], quantity)
            axes.set_title(f"{waveform.upper()}, {title}", fontsize=10)
    add_legend(figure)
    return figure


def curves() -> None:
    keys = f"waveforms=[fbmc,ofdm] channel=vehb receivers=[informed,perfect,{ALL_LEARNED},genie] calibration=true"
    for name in ("qpsk", "16qam"):
        rows = evaluate(name, f"{keys} constellation={name}")
        save(by_waveform(rows, f"VehB, 1×2, {name.upper()}"), name)
        low = [row for row in rows if row["snr_db"] <= 15]
        ratios = {
            receiver: [row["predicted_ber"] / row["ber"] for row in low if row["receiver"] == receiver]
            for receiver in ("informed", *LEARNED)
        }
        table(
            [name, "predicted / measured BER"], ([key, f"{min(of):.2f} to {max(of):.2f}"] for key, of in ratios.items())
        )


def ablation() -> None:
    keys = "waveform=fbmc channel=vehb snr_db=[0,10,20]"
    lines = [["`informed`", "", *map(cell, evaluate("ablation", f"{keys} receivers=[informed]"))]]
    for receiver in LEARNED:
        stages: dict[str, Path | str] = {"nothing": "untrained"}
        if receiver != "unfolded":
            stages["prior"] = train("fbmc", "vehb", receiver, prior_only=True)
        for stage, weights in (stages | {"all": train("fbmc", "vehb", receiver)}).items():
            rows = evaluate(f"ablation_{receiver}_{stage}", f"{keys} receivers=[{receiver}] weights={weights}")
            lines.append([f"`{receiver}`", stage, *map(cell, rows)])
    lines.append(["`genie`", "", *map(cell, evaluate("ablation_genie", f"{keys} receivers=[genie]"))])
    table(["receiver", "learned", "0 dB", "10 dB", "20 dB"], lines)


def profiles() -> None:
    tested, lines = ("peda", "etu", "vehb"), []
    for trained in ("peda", "vehb", "shipped"):
        weights = "null" if trained == "shipped" else train("fbmc", trained, "unfolded_exact")
        keys = f"receivers=[unfolded_exact] snr_db=20 weights={weights}"
        lines.append([trained, *(cell(*evaluate(f"{trained}_on_{name}", f"{keys} channel={name}")) for name in tested)])
    table(["trained on", *tested], lines)


def presets() -> None:
    panels = {"figure1": ("nmse", "ber", "iterations"), "figure2": ("nmse",)}
    for name in ("figure1", "figure2", "mimo", "waveforms", "offset"):
        rows = evaluate(name, f"experiment={name}", frames=1000 if name in ("mimo", "offset") else 2000)
        save(plot(rows, panels.get(name, ("nmse", "ber")), f"experiment={name}"), name)


def recipes() -> None:
    """The commands of docs/recipes.md as they stand. Each picture's caption is the file that they write."""
    page = (ROOT / "docs" / "recipes.md").read_text("utf-8")
    (folder := RUNS / "recipes").mkdir(parents=True, exist_ok=True)
    for commands, written, image in re.findall(r"```sh\n(.*?)```\s*!\[(.*?)\]\((.*?)\)", page, re.S):
        with contextlib.chdir(folder), contextlib.redirect_stdout(sys.stderr):
            for command in [] if Path(written).exists() else commands.splitlines():
                main([*shlex.split(command)[1:], "overwrite=true", "progress=false"])
        picture = Image.open(folder / written).convert("RGB")
        picture.reduce(2).quantize(dither=Image.Dither.NONE).save(ROOT / "docs" / image)


STUDIES: dict[str, Callable[[], None]] = {
    study.__name__: study for study in (curves, ablation, profiles, presets, recipes)
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(STUDIES):
        sys.exit(f"choose from {', '.join(STUDIES)}")
    for chosen in sys.argv[1:] or STUDIES:
        STUDIES[chosen]()
