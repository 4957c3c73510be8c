"""The guide, the section on the transmitter and its example, run as they are printed but with fewer steps."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import unfolded as uf
from tests.cli.decoding import run
from unfolded.cli.verbs import evaluate
from unfolded.io.results import read_results

ROOT = Path(__file__).parents[2]
SMALLER = {
    "steps=1000": "steps=60 training.validation_frames=2",
    "steps=110": "steps=1 training.validation_frames=1 training.batch=2 training.depth=2",
    "steps=60 training.net": "steps=60 training.validation_frames=2 training.net",
    "steps=50 ": "steps=2 training.batch=2 training.validation_frames=2 ",
    "snr_db=10 frames=64": "snr_db=10 frames=4",
    "snr_db=[0,10,20] frames=512": "snr_db=10 frames=8",
    "snr_db=[5,10] frames=256": "snr_db=10 frames=128",
}


def blocks(page):
    return re.findall(r"```(\w+) ?(\S*)\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S)


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
def test_guide_to_a_receiver_and_a_step_of_your_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(evaluate, "write_plots", lambda *_, **__: None)
    names = {}
    for language, name, code in blocks("custom-step.md"):
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(code)
        elif language == "sh":
            for full, small in SMALLER.items():
                code = code.replace(full, small)
            for command in code.splitlines():
                run(command.removeprefix("unfolded "))
        else:
            exec(code, names)
    scaled = uf.load_weights(sys.modules["scaled"].scaled_net(names["frame"]), "scaled/receiver.safetensors")
    del sys.modules["convnet"], sys.modules["denoiser"], sys.modules["scaled"]
    assert all(layer.symbol_update[1].factor.logit != 0 for layer in scaled.layers)
    weights = [row["weights"] for row in read_results("wrapped/results.csv")]
    assert weights == ["scaled/receiver.safetensors", "shipped"]
    ber = {row["receiver"]: row["ber"] for row in read_results("baseline/results.csv")}
    assert ber["convnet@convnet"] < ber["convnet@untrained"] / 4
    assert (names["decoded"].bits != names["simulator"](2, 30).bits.numpy()).mean() < 0.1
    nmse = {row["receiver"]: row["nmse_db"] for row in read_results("compared/results.csv")}
    assert nmse["denoised"] < min(nmse["unfolded"], nmse["informed"]) - 3


def test_the_pilots_of_the_docs_are_learned():
    (code,) = [code for _, _, code in blocks("learning.md") if "nn.Parameter" in code]
    exec(code, names := {})
    assert isinstance(names["learned"], uf.Frame) and not np.allclose(names["learned"].pilots, names["plain"].pilots)


def test_the_example_learns_better_pulses():
    scores = runpy.run_path(str(ROOT / "examples" / "learn_pulse.py"))["main"](steps=12, frames=96)
    assert scores["learned"].ber < 0.9 * scores["CP-OFDM"].ber
