"""A saved config says what ran, and runs it again."""

import platform
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from safetensors.torch import load_file

import unfolded as uf
from tests.cli.building import build, write
from tests.cli.decoding import refusal, run
from unfolded.io.results import read_results

pytestmark = pytest.mark.usefixtures("folder", "plotless_folder")
STORED = Path(__file__).parents[2] / "stored" / "version1"
SMALL = "waveform=ofdm frame.symbols=6"


def saved(out):
    return yaml.safe_load(Path(out, "config.yaml").read_text("utf-8"))


def edit(out, **changes):
    record = saved(out)
    for key, value in changes.items():
        record[key] = record[key] | value if isinstance(value, dict) else value
    Path(out, "config.yaml").write_text(yaml.safe_dump(record))


def assert_same_arrays(one, other):
    with np.load(one) as first, np.load(other) as second:
        assert set(first) == set(second)
        for name in first:
            np.testing.assert_array_equal(first[name], second[name])


def test_evaluate_saves_what_ran_and_repeats_it_without_the_users_files():
    write("waveform/longcp", {"name": "ofdm", "prefix": 5})
    write("receiver/short", {"preset": "informed", "iterations": 2})
    write("channel/vehb", {"delays_ns": [0, 3000], "powers_db": [0, -1]})
    write("experiment/own", {"waveforms": ["longcp", "fbmc"], "waveform": {"subcarriers": 8}, "channel": "vehb"})
    run("evaluate --config-dir mine experiment=own receivers=[training,short] frames=2 snr_db=5 speed_kmh=3 out=a")
    record = saved("a")
    assert record["frame"]["symbols"] == {"longcp": 53, "fbmc": 106} and record["sample_rate"] == 8 * 15000
    assert record["receiver"]["iterations"] == {"training": 0, "short": 2} and record["tx"] == 1
    assert record["doppler_hz"] == pytest.approx(3 / 3.6 * 2.5e9 / 299792458)
    assert record["ran"]["waveforms"]["longcp"]["prefix"] == 5 and record["device"] != "auto"
    versions = {"unfolded": uf.__version__, "torch": torch.__version__, "numpy": np.__version__}
    assert (versions | {"python": platform.python_version()}).items() <= record["versions"].items()

    shutil.rmtree("mine")
    run("rerun a out=b")
    assert Path("b/results.csv").read_text() == Path("a/results.csv").read_text()
    again = build("rerun b")
    assert [link.frame.subcarriers for link in again.simulators] == [8, 8] and again.config["out"].startswith("outputs")


def test_simulate_and_decode_repeat_from_another_folder(monkeypatch):
    run(f"simulate {SMALL} rx=3 channel=custom channel.name=office channel.delays_ns=0:500:1000 "
        "channel.powers_db=[0,-1,-2] ebno_db=8 seed=4 out=sent")  # fmt: skip
    run(f"decode {SMALL} input=sent/frames.npz receiver.iterations=3 out=sent")
    assert yaml.safe_load(Path("sent/config.decode.yaml").read_text())["rx"] == 3
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    run("simulate --config-dir ../sent --config-name config out=again")
    run("rerun ../sent/config.decode.yaml out=again")
    for name in ("frames.npz", "estimate.npz"):
        assert_same_arrays(f"../sent/{name}", f"again/{name}")


def test_train_repeats():
    run(f"train {SMALL} training.steps=2 training.batch=2 training.validation_frames=2 seed=3 out=a")
    assert (saved("a")["weights"], saved("a")["training"]["depth"], saved("a")["rx"]) == ("untrained", 4, 2)
    run("rerun a out=b")
    torch.testing.assert_close(*(load_file(f"{out}/receiver.safetensors") for out in "ab"), rtol=0, atol=0)


def test_plot_and_benchmark_repeat(monkeypatch):
    from unfolded.cli.verbs import benchmark, plot

    monkeypatch.setattr(plot, "save_figure", lambda *_: None)
    run(f"plot input={STORED}/evaluate x=snr_db y=ber where={{receiver:informed}} out=a")
    run("rerun a out=b")
    assert Path("a/points.csv").read_text() == Path("b/points.csv").read_text()
    monkeypatch.setattr(benchmark, "describe_hardware", lambda _: 1 / 0)  # times never repeat, so stop before them
    with pytest.raises(ZeroDivisionError):
        run("benchmark quick=true sionna=false out=c")
    assert build("rerun c out=c").config == build("benchmark quick=true sionna=false out=c").config


def test_what_was_filled_in_follows_other_keys_unless_it_is_edited(capsys):
    run("simulate waveform=ofdm waveform.subcarriers=16 frames=1 out=a")
    frame = build("rerun a waveform=fbmc waveform.spacing=30000").simulators[0].frame
    assert isinstance(frame.waveform, uf.FBMC) and (frame.symbols, frame.waveform.sample_rate) == (106, 16 * 30000)
    edit("a", frame={"symbols": 7}, versions={"torch": "1.0"})
    run("rerun a out=b")
    assert saved("b")["frame"]["symbols"] == 7 and "may differ from" in (printed := capsys.readouterr().err)
    assert "torch was 1.0" in printed


def test_a_run_of_the_first_release_repeats():
    run(f"rerun {STORED}/evaluate out=out")
    ((then,), (now,)) = (read_results(Path(out) / "results.csv") for out in (STORED / "evaluate", "out"))
    assert now["bit_errors"] == then["bit_errors"] and now["nmse_db"] == pytest.approx(then["nmse_db"], abs=1e-3)


def test_resume_notices_an_edited_file_and_a_dropped_key(capsys):
    write("receiver/short", {"preset": "informed", "iterations": 2})
    command = f"evaluate --config-dir mine {SMALL} frame.guards=[8,8] receivers=[short] frames=1 resume=true out=out"
    run(f"{command} snr_db=5 neighbour={{cfo:0.1}}")
    assert "had another neighbour.cfo" in refusal(f"{command} snr_db=6", capsys)
    write("receiver/short", {"preset": "informed", "iterations": 3})
    assert "had another receiver/short.iterations" in refusal(f"{command} snr_db=6 neighbour={{cfo:0.1}}", capsys)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("rerun", "name the run first"),
        ("rerun absent", "not a config that a run saved"),
        (f"rerun {STORED}/evaluate standard=lte_5", "type the keys themselves"),
        (f"train --config-dir {STORED}/evaluate --config-name config", "is not a run of train"),
    ],
)
def test_what_cannot_be_repeated_is_refused(command, message, capsys):
    assert message in refusal(command, capsys)
