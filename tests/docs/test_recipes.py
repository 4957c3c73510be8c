"""The recipes and the tutorial notebook, run as they are written but at a small size."""

import re
from pathlib import Path

import pytest

from tests.cli.decoding import run
from unfolded.cli.verbs import evaluate, plot
from unfolded.io import results

ROOT = Path(__file__).parents[2]
RECIPES = re.findall(r"```sh\n(.*?)```\s*!\[(.*?)\]", (ROOT / "docs" / "recipes.md").read_text("utf-8"), re.S)
SMALL = {
    "evaluate": "frames=1 frame.symbols=16",
    "train": "training.steps=1 training.batch=1 training.validation_frames=1 training.prior_frames=64 frame.symbols=16",
    "plot": "",
}
# The x axis, and the legend's first entries
EXPECTED = {
    "antennas": ("Receive antennas", ["Pilots only", "Informed ALS", "Unfolded (exact)", "Genie-aided reference"]),
    "speed": ("Speed (km/h)", ["Informed ALS", "LMMSE", "Unfolded (adaptive)", "Genie-aided reference"]),
    "depth": ("Depth (layers)", ["Classical", "Unfolded", "Proposed", "Genie-aided reference"]),
    "checkpoints": ("SNR (dB)", ["Unfolded (exact), peda", "Unfolded (exact), vehb", "Genie-aided reference"]),
    "search": ("Learning rate", ["Trial"]),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_recipe(name, tmp_path, monkeypatch):
    if name == "search":
        pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    ((commands, picture),) = [recipe for recipe in RECIPES if recipe[1].startswith(f"{name}/")]
    figures = {}
    for module in (evaluate, plot, results):  # rendering is tested elsewhere, and takes longer than all of this
        monkeypatch.setattr(module, "save_figure", lambda figure, stem, *_: figures.update({f"{stem}.png": figure}))
    monkeypatch.chdir(tmp_path)
    for command in commands.splitlines():
        _, verb, keys = re.sub(r" (frames|training\.steps)=\d+", "", command).split(" ", 2)
        keys = re.sub(r"=(\w+),[\w,]*,(\w+) ", r"=\1,\2 ", keys.replace("n_trials=12", "n_trials=2"))  # a sweep's ends
        run(f"{verb} {keys} {SMALL[verb]}" + " snr_db=[0,10]" * (verb == "evaluate" and "snr_db" not in keys))
    figure, (axis, labels) = {Path(path): own for path, own in figures.items()}[Path(picture)], EXPECTED[name]
    assert figure.axes[0].get_xlabel() == axis and len(set(figure.axes[0].lines[0].get_xdata())) > 1
    assert [text.get_text() for text in figure.legends[0].texts][: len(labels)] == labels


def test_the_example_on_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "recipes.md").read_text("utf-8"), re.S)
    exec(code, names := {})
    assert len(names["results"]) == 12 and Path("ber.pdf").read_bytes().startswith(b"%PDF")


def test_the_notebook_runs_and_shows_its_figures(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", 4)
    for cell in notebook.cells:
        cell.source = cell.source.replace("FRAMES = 64", "FRAMES = 2").replace("steps=20", "steps=1")
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", ())]
    assert (shown.count("image/png"), shown.count("text/html")) == (2, 2) and (tmp_path / "tutorial.pdf").exists()
