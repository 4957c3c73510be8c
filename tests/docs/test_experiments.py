"""The commands of docs/experiments.md, run as they are written but at a small size."""

import re
from pathlib import Path

import pytest

from tests.cli.decoding import run
from tests.docs.pages import blocks, follow
from unfolded.cli.verbs import evaluate, plot
from unfolded.io import results
from unfolded.io.results import read_results

PAGE = "docs/experiments.md"
SMALL = {
    "evaluate": "frames=1 frame.symbols=16",
    "train": "training.steps=1 training.batch=1 training.validation_frames=1 training.prior_frames=64 frame.symbols=16",
    "plot": "",
}
GENIE = "Genie-aided reference"
# The x axis and the legend's first entries of what each sweep draws
EXPECTED = {
    "antennas/ber": ("Receive antennas", ["Pilots only", "Informed ALS", "Unfolded (exact)", GENIE]),
    "speed/ber": ("Speed (km/h)", ["Informed ALS", "LMMSE", "Unfolded (adaptive)", GENIE]),
    "depth/figure/ber": ("Depth (layers)", ["Classical", "Unfolded", "Proposed", GENIE]),
    "shares/figure/rate": (
        "Pilots' share of the energy",
        ["Unfolded (network), DMRS pilots", "Unfolded (network), sparse pilots"],
    ),
    "checkpoints/nmse": ("SNR (dB)", ["Unfolded (exact), peda", "Unfolded (exact), vehb", GENIE]),
    "search/search": ("Learning rate", ["Trial"]),
}


@pytest.mark.parametrize("picture", EXPECTED)
def test_sweep(picture, monkeypatch):
    if "search" in picture:
        pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    (commands,) = [code for _, _, code in blocks(PAGE) if code.endswith(f"out={Path(picture).parent.as_posix()}\n")]
    figures = {}
    for module in (evaluate, plot, results):  # rendering is tested elsewhere, and takes longer than all of this
        monkeypatch.setattr(module, "save_figure", lambda figure, stem, *_: figures.update({Path(stem): figure}))
    for command in commands.splitlines():
        _, verb, keys = re.sub(r" (frames|training\.steps)=\d+", "", command).split(" ", 2)
        keys = re.sub(r"=(\w+),[\w,]*,(\w+) ", r"=\1,\2 ", keys.replace("n_trials=12", "n_trials=2"))  # a sweep's ends
        run(f"{verb} {keys} {SMALL[verb]}" + " snr_db=[0,10]" * (verb == "evaluate" and "snr_db" not in keys))
    figure, (axis, labels) = figures[Path(picture)], EXPECTED[picture]
    assert figure.axes[0].get_xlabel() == axis and any(len(set(line.get_xdata())) > 1 for line in figure.axes[0].lines)
    assert [text.get_text() for text in figure.legends[0].texts][: len(labels)] == labels


def test_own_config_files_run_and_rerun(no_plots):
    follow(f"{PAGE}#Your own config files", {"frames=8": "frames=1 frame.symbols=6"})
    assert Path("again/results.csv").read_text() == Path("wide/results.csv").read_text()
    found = {
        (row["waveform"], row["waveform.subcarriers"], row["channel"]) for row in read_results("other/results.csv")
    }
    assert found == {("ofdm", 64, "vehb"), ("longcp", 64, "vehb")}
