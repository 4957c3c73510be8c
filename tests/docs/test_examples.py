"""The examples of the README, the notebook and the shorter pages, run as they are printed but with fewer frames."""

import ast
import json
import re
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

from tests.cli.decoding import report
from tests.docs.pages import ROOT, blocks, follow, text
from unfolded.decoding import results
from unfolded.io.results import read_results, save_figure
from unfolded.receivers import tensor_view


def test_the_readmes_example_shows_the_floor_removed(capsys):
    (code,) = [code for language, _, code in blocks("README.md") if language == "python"]
    exec(code, {})
    classical, learned = map(float, re.findall(r"tensor\((.*?)\)", capsys.readouterr().out))
    assert len(code.splitlines()) <= 10 and learned < classical / 10


def test_quick_start(no_plots):
    names = follow("docs/quick-start.md", {"0:10:20 frames=100": "20 frames=1 frame.symbols=8", "=64": "=1"})
    assert len(read_results("first/results.csv")) == 3
    assert len(names["results"]) == 6 and Path("ber.pdf").read_bytes().startswith(b"%PDF")


def test_signal_model(no_plots):
    follow("docs/signal-model.md", dict.fromkeys(("frames=100", "frames=20"), "frames=1 snr_db=20 frame.symbols=16"))
    assert "user2_ber" in read_results("users/results.csv")[0]


def test_channels(no_plots, capsys):
    scene = np.load(ROOT / "tests/link/street_canyon.npz")
    np.savez("munich.npz", a=scene["a"][..., :1], tau=scene["tau"])
    smaller = {"rx=8": "rx=2", "frames=200": "frames=2", "0:2:10": "25", "steps=200": "steps=1 training.batch=1"}
    names = follow("docs/channels.md", smaller | {"out=tuned": "training.validation_frames=1 out=tuned"})
    said = capsys.readouterr().err
    assert "3 of 8 users" in said and "unfair" not in said
    assert max(row["ber"] for row in read_results("munich/results.csv")) < 0.02
    assert names["responses"].fit_error_db(names["frame"]).max() < -40


def test_receivers(capsys, no_plots):
    pytest.importorskip("sionna.phy")
    follow("docs/receivers.md")
    ber, *decoded = (word for word in capsys.readouterr().out.split() if word.startswith("tensor("))
    assert float(ber.removeprefix("tensor(").removesuffix(")")) < 0.01 and decoded == ["tensor(True)"] * 4


def test_network():
    assert follow("docs/network.md")["estimate"].trusted.all()


def test_speed():
    names = follow("docs/speed.md")
    assert (names["estimate"].bits != names["sent"].bits).float().mean() < 0.05


def test_recordings(monkeypatch, capsys):
    monkeypatch.setattr(results, "save_figure", lambda *given: "burst" in str(given[1]) and save_figure(*given))
    follow("docs/recordings.md")
    assert "warning" not in capsys.readouterr().err
    for out, frames in {"aligned": 4, "found": 20, "burst": 1}.items():
        assert len(report(out)["frame"]) == frames and report(out)["ber"].mean() < 5e-3
    assert matplotlib.image.imread("burst/report.png").std() > 0.05


def test_the_tensor_view_of_a_two_stream_estimate_fits_the_grid():
    exec(blocks("docs/receivers.md")[0][2], names := {})
    frame = names["frame"]
    grid = frame.waveform.demodulate(names["sent"].samples, frame.symbols)
    assert (tensor_view.received_tensor(grid) - tensor_view.cpd(names["estimate"]).tensor()).norm() < 0.4 * grid.norm()


def test_the_notebook_runs_and_shows_its_figures():
    pytest.importorskip("pandas")
    formatter, names, shown = pytest.importorskip("IPython.core.formatters").DisplayFormatter(), {}, []
    for cell in json.loads(text("examples/tutorial.ipynb"))["cells"]:
        if cell["cell_type"] == "code":
            code = "".join(cell["source"]).replace("FRAMES = 64", "FRAMES = 2").replace("FBMC())", "FBMC(), 16)")
            code = code.replace("steps=20, batch=4, validation_frames=8", "steps=1, batch=1, validation_frames=1")
            *statements, last = map(ast.unparse, ast.parse(code).body)
            exec("\n".join(statements), names)
            shown += formatter.format(eval(last, names))[0]
    assert (shown.count("image/png"), shown.count("text/html")) == (2, 2) and Path("tutorial.pdf").exists()
