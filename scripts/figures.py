"""Make the figures and tables of docs/results.md and recipes.md: python scripts/figures.py [NAME ...].

By default it makes all. Runs are kept in outputs/figures and resumed from there. Remove that folder to measure anew.
"""

import contextlib
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import matplotlib
import torch
from matplotlib.figure import Figure
from PIL import Image

import unfolded as uf
from unfolded.cli.main import main
from unfolded.evaluation import evaluate as score
from unfolded.evaluation.names import RECEIVERS
from unfolded.evaluation.plots import STYLES, Row, add_legend, draw, plot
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


def matched() -> None:
    lines = []
    cases = [("unfolded", "peda", "[0,5,10,20,30,40]"), ("unfolded_prior", "peda", "10")]
    for receiver, channel, snr_db in [*cases, ("unfolded_exact", "vehb", "[10,20,30]")]:
        for waveform in ("fbmc", "ofdm")[: 1 if receiver == "unfolded" else 2]:
            keys = f"waveform={waveform} channel={channel} snr_db={snr_db} weights={train(waveform, channel, receiver)}"
            bound = "genie" if receiver == "unfolded_exact" else "perfect"
            keys += f" receivers=[informed,{receiver},{bound}] receiver.tolerance=0"
            rows = evaluate(f"matched_{waveform}_{receiver}", keys, frames=4000)
            for start in range(0, len(rows), 3):
                link = f"{waveform.upper()} {channel} {rows[start]['snr_db']:g} dB"
                lines.append([f"`{receiver}`", link, *map(cell, rows[start : start + 3])])
    table(["receiver", "link", "`informed`", "learned", "bound"], lines)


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


def depth() -> None:
    frame = uf.Frame(uf.FBMC())
    simulator = uf.Simulator(frame, "vehb")
    stacks = {("informed", layers): uf.ALS(frame, layers) for layers in (0, 1, 2, 4, 6, 10)}
    for name in LEARNED:
        deepest = len(uf.pretrained(name, frame).layers)
        stacks |= {(name, layers): uf.pretrained(name, frame, iterations=layers) for layers in range(1, deepest + 1)}
    scores = score(simulator, {str(key): stack for key, stack in stacks.items()}, 20, 2000, SEED)
    samples, seconds = simulator(128, 20).samples, dict.fromkeys(stacks, float("inf"))
    torch.set_num_threads(1)
    for key in [*stacks] * 5:
        start = time.process_time()
        stacks[key](samples)
        seconds[key] = min(seconds[key], (time.process_time() - start) / len(samples))

    figure = Figure(figsize=(9.6, 7), dpi=110, layout="constrained")
    panels = figure.subplots(2, 2, sharex="col", sharey="row")
    for name in ("informed", *LEARNED):
        keys = [key for key in stacks if key[0] == name]
        style = {"color": STYLES[name][0], "marker": STYLES[name][1], "markerfacecolor": "none"}
        style["label"] = RECEIVERS[name]
        for column, cost in enumerate(([key[1] for key in keys], [1e3 * seconds[key] for key in keys])):
            panels[0, column].plot(cost, [scores[str(key)].nmse_db for key in keys], **style)
            panels[1, column].semilogy(cost, [scores[str(key)].ber for key in keys], **style)
    panels[0, 0].set(ylabel="NMSE (dB)")
    panels[1, 0].set(ylabel="BER", xlabel="Layers")
    panels[1, 1].set(xlabel="Time per frame (ms), eager, one thread")
    for axes in figure.axes:
        axes.grid(linewidth=0.4, alpha=0.6)
    figure.suptitle("FBMC on VehB at 20 dB, 1×2, QPSK", fontsize=10)
    add_legend(figure)
    save(figure, "depth")


def profiles() -> None:
    tested, lines = ("peda", "etu", "vehb"), []
    for trained in ("peda", "vehb", "shipped"):
        weights = "null" if trained == "shipped" else train("fbmc", trained, "unfolded_exact")
        keys = f"receivers=[unfolded_exact] snr_db=20 weights={weights}"
        lines.append([trained, *(cell(*evaluate(f"{trained}_on_{name}", f"{keys} channel={name}")) for name in tested)])
    table(["trained on", *tested], lines)
    keys = "waveforms=[fbmc,ofdm] receivers=[unfolded_exact] snr_db=30"
    names = ("peda", "pedb", "veha", "vehb", "epa", "eva", "etu")
    table(["", "FBMC", "OFDM"], ([name, *map(cell, evaluate(name, f"{keys} channel={name}"))] for name in names))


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
    study.__name__: study for study in (matched, curves, ablation, depth, profiles, presets, recipes)
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(STUDIES):
        sys.exit(f"choose from {', '.join(STUDIES)}")
    for chosen in sys.argv[1:] or STUDIES:
        STUDIES[chosen]()
