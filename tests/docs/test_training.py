"""The examples of docs/training.md, run as they are printed but with fewer steps."""

import runpy
import shutil
import sys

import numpy as np
import pytest

import unfolded as uf
from tests.cli.decoding import run
from tests.docs.pages import ROOT, blocks, follow, save_files
from unfolded.evaluation import evaluate
from unfolded.io.results import read_results
from unfolded.training import Settings, train

PAGE = "docs/training.md"
BRIEF = "training.steps=1 training.batch=2 training.validation_frames=1"
SHALLOW = f"{BRIEF} training.depth=2"
STREET = "--config-dir my_conf experiment=street"
pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")


@pytest.fixture(autouse=True)
def readers_files(empty_folder, no_plots):
    save_files(PAGE)
    shutil.copy(ROOT / "examples" / "convnet.py", ".")
    yield
    for module in ("mmse", "garrotte", "gated", "scaled", "convnet"):
        sys.modules.pop(module, None)


def column(folder, name):
    return {row["receiver"]: row[name] for row in read_results(f"{folder}/results.csv")}


def test_the_first_commands_train_and_score():
    training, scoring = (line.removeprefix("unfolded ") for line in blocks(PAGE)[0][2].splitlines())
    run(f"{training} {SHALLOW} frame.symbols=8")
    run(f"{scoring.replace('frames=100', 'frames=1')} snr_db=10 frame.symbols=8")
    assert list(column("scored", "weights").values()) == ["mine/receiver.safetensors", "shipped"]


def test_oamp_net_trains_and_is_scored_beside_the_shipped_weights():
    follow(f"{PAGE}#Train OAMP-Net", {"out=oamp": f"{BRIEF} out=oamp", "frames=100": "frames=1 snr_db=10"})
    assert list(column("tuned", "weights").values()) == ["oamp/receiver.safetensors", "shipped"]


def test_the_detector_trains_and_comes_near_the_networks_own():
    smaller = {
        "20, batch=4, validation_frames=16": "1, batch=1, validation_frames=1, depth=2",
        "training.steps=50": SHALLOW,
    }
    names = follow(f"{PAGE}#Add a detector", smaller | {"frames=64": "frames=4"})
    assert any(value != 1 for name, value in names["receiver"].named_parameters() if name.endswith("detector.gain"))
    ber = column("detected", "ber")
    assert 0 < ber["mmse"] < 1.5 * ber["unfolded_net"]
    assert column("detected", "weights") == {"mmse": "trained/receiver.safetensors", "unfolded_net": "shipped"}


def test_the_denoiser_trains(tmp_path):
    (tmp_path / "my_conf/receiver/shrunk.yaml").write_text(
        "{preset: unfolded_net, denoiser: {_target_: garrotte.Garrotte}}"
    )
    run(f"train {STREET} receiver=shrunk weights=shipped {SHALLOW} out=shrunk")
    assert (tmp_path / "shrunk/receiver.safetensors").exists()


def test_the_replaced_step_beats_the_built_in_ones():
    link, steps = "--config-dir my_conf waveform=ofdm", "training.steps=60 training.network_learning_rate=0.02"
    run(f"train {link} receiver=gated {steps} training.validation_frames=2 out=gated")
    receivers = "receivers=[informed,unfolded,gated] weights=gated/receiver.safetensors"
    run(f"evaluate {link} {receivers} snr_db=10 frames=128 out=compared")
    nmse = column("compared", "nmse_db")
    assert nmse["gated"] < min(nmse["unfolded"], nmse["informed"]) - 3


def test_the_wrapped_step_trains_and_loads(tmp_path):
    (tmp_path / "my_conf/receiver/scaled.yaml").write_text("_target_: scaled.scaled_net")
    run(f"train {STREET} receiver=scaled {BRIEF} out=scaled")
    receivers = "receivers=[scaled,unfolded_net] weights=scaled/receiver.safetensors"
    run(f"evaluate {STREET} {receivers} snr_db=10 frames=1 out=wrapped")
    assert list(column("wrapped", "weights").values()) == ["scaled/receiver.safetensors", "shipped"]
    frame = uf.Frame(uf.OFDM(), symbols=14, pilots="scattered")
    scaled = uf.load_weights(sys.modules["scaled"].scaled_net(frame), "scaled/receiver.safetensors")
    assert all(layer.symbol_update[1].factor.logit != 0 for layer in scaled.layers)


def test_a_whole_receiver_learns_and_decodes():
    follow(f"{PAGE}#Add a whole receiver", {"steps=1000": "steps=60 training.validation_frames=2", "=512": "=8"})
    ber = column("baseline", "ber")
    assert ber["convnet@convnet"] < ber["convnet@untrained"] / 4
    frame = uf.Frame(uf.OFDM(), symbols=14, pilots="scattered")
    network = uf.load_weights(sys.modules["convnet"].ConvNet(frame), "convnet/receiver.safetensors")
    simulator = uf.Simulator(frame, "veha", speed_kmh=120)
    train(network, simulator, Settings(steps=2, network_learning_rate=1e-4, validation_frames=2))
    assert evaluate(simulator, {"convnet": network}, snr_db=10, frames=8)["convnet"].ber < ber["convnet@untrained"] / 4
    sent = simulator(frames=2, snr_db=30)
    assert (uf.decode(sent.samples, frame, network).bits != sent.bits.numpy()).mean() < 0.1


def test_the_pilots_are_learned():
    names = follow(f"{PAGE}#Learn the pilots or the pulse", names={"uf": uf, "train": train, "Settings": Settings})
    assert isinstance(names["learned"], uf.Frame) and not np.allclose(names["learned"].pilots, names["plain"].pilots)


def test_the_example_learns_better_pulses():
    scores = runpy.run_path(str(ROOT / "examples" / "learn_pulse.py"))["main"](steps=12, frames=96)
    assert scores["learned"].ber < 0.9 * scores["CP-OFDM"].ber
