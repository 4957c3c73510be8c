"""`unfolded train`, and the way of its weights to `evaluate`."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from tests.cli.decoding import run
from unfolded.cli.verbs import train
from unfolded.io.results import read_results
from unfolded.io.weights import SHIPPED, read_config

TRAIN = "train training.steps=2 training.batch=2 training.validation_frames=2 frame.symbols=12"
EVALUATE = "evaluate frames=2 snr_db=10 frame.symbols=20"
pytestmark = pytest.mark.usefixtures("plotless_folder")


def test_weights_reach_their_own_waveform_and_no_other(capsys):
    run(f"{TRAIN} receiver.iterations=2 out='mes poids é'")
    run(f"{TRAIN} receiver.iterations=3 waveform=ofdm out=other")
    fbmc, ofdm = "mes poids é/receiver.safetensors", "other/receiver.safetensors"
    run(f"{EVALUATE} receiver=unfolded waveforms=[fbmc,ofdm] weights='[{ofdm},{fbmc}]' out=out")
    assert [row["iterations"] for row in read_results("out/results.csv")] == [2, 3]
    with pytest.raises(SystemExit):
        run(f"{EVALUATE} receiver=unfolded weights={ofdm}")
    assert "made for another frame" in capsys.readouterr().err


def test_a_resumed_curve_refuses_other_weights(capsys):
    evaluate = f"{EVALUATE} receiver=unfolded weights=w/receiver.safetensors out=out resume=true"
    run(f"{TRAIN} out=w")
    run(evaluate)
    run(f"{TRAIN} out=w overwrite=true seed=5")
    with pytest.raises(SystemExit):
        run(f"{evaluate} snr_db=[10,11]")
    assert "had another checksums.weights" in capsys.readouterr().err


def test_weights_stay_until_they_are_replaced(monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    run(f"{TRAIN} out=w")
    whole = Path("w/receiver.safetensors").read_bytes()
    monkeypatch.setattr(train, "train", interrupted)
    with pytest.raises(SystemExit):
        run(f"{TRAIN} out=w overwrite=true weights=w/receiver.safetensors")
    assert Path("w/receiver.safetensors").read_bytes() == whole


def test_fine_tuning_keeps_the_loaded_prior():
    run(f"{TRAIN} receiver=unfolded_prior weights=shipped training.learning_rate=0 out=w")
    shipped = load_file(SHIPPED / "fbmc_unfolded_prior.safetensors")
    torch.testing.assert_close(load_file("w/receiver.safetensors"), shipped)
    assert read_config("w/receiver.safetensors")["constellation"] == "any"


def test_recorded_frames_bring_their_pilots_and_antennas():
    run("simulate waveform=ofdm frame.symbols=12 frame.pilots=scattered rx=3 frames=4 out=sent")
    tune = f"{TRAIN} waveform=ofdm loss=residual input=sent/frames.npz"
    run(f"{tune} out=implied")
    run(f"{tune} frame.file=sent/frames.npz rx=3 out=told")
    torch.testing.assert_close(*(load_file(f"{out}/receiver.safetensors") for out in ("implied", "told")))


def test_a_sweeps_objective_is_computed_where_it_trained(monkeypatch):
    devices = []
    monkeypatch.setattr(train, "validation_loss", lambda *given: devices.append(given[3]))
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda _: pytest.fail("every GPU was seeded"))
    run(f"{TRAIN} receiver.iterations=1 device=cpu:0 out=out")
    assert devices == [torch.device("cpu:0")]
