"""Signals, and SLURM with its variables set by hand."""

import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import unfolded as uf
from tests.cli.decoding import run
from tests.training.black_boxes import OnGrid
from unfolded.io.results import read_results
from unfolded.launch import cluster, hardware, start_method
from unfolded.training import trainer

LINK = "waveform=ofdm waveform.subcarriers=8 waveform.prefix=2 frame.symbols=6 progress=false --config-dir conf"
TRAIN = f"train {LINK} receiver=mine training.steps=9 training.validate_every=3 training.validation_frames=2"
EVALUATE = f"evaluate {LINK} receivers=[informed] frames=4 snr_db=[0,5]"
JOB = {"JOB_ID": 7, "JOB_NAME": "job", "NODELIST": "127.0.0.1", "NTASKS": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
FOUR = {"NTASKS": 4, "NTASKS_PER_NODE": 4}


def write_config():
    Path("conf/receiver").mkdir(parents=True)
    Path("conf/receiver/mine.yaml").write_text("_target_: tests.training.black_boxes.OnGrid")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The weights of a run outside SLURM that no signal stops."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("unbroken"))
        patch.setattr(trainer, "_draw", lambda *_: None)
        write_config()
        run(f"{TRAIN} out=w")
        return weights("w")


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    def set_variables(**variables):
        for name, value in (JOB | variables).items():
            monkeypatch.setenv(name if name == "ENVIRONMENT" else f"SLURM_{name}", str(value))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "isatty", lambda _: False)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch())
    write_config()
    return set_variables


def weights(out):
    return load_file(Path(out) / "receiver.safetensors")


def stopped(command, step, number, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(OnGrid, "stop", (step, number))
        run(command)
    return stop.value.code


@pytest.mark.parametrize(("number", "status", "step"), [(signal.SIGTERM, 143, 2), (signal.SIGINT, 130, 6)])
def test_a_signal_saves_and_a_requeued_job_ends_as_an_unbroken_one(
    number, status, step, unbroken, slurm, monkeypatch, capsys
):
    slurm()
    handlers = [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)]
    assert stopped(TRAIN, step, number, monkeypatch) == status
    (out,) = Path("outputs/train").iterdir()
    assert torch.load(out / "last.ckpt")["global_step"] == step and weights(out)
    assert "wrote" not in capsys.readouterr().out
    assert handlers == [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)]

    out = out.rename(out.with_name("2001-01-01_00-00-00"))
    slurm(RESTART_COUNT=1)
    assert stopped(TRAIN, 2, number, monkeypatch) == status
    run(TRAIN)
    assert list(out.parent.iterdir()) == [out]
    torch.testing.assert_close(weights(out), unbroken, rtol=0, atol=0)
    assert len(torch.load(out / "last.ckpt")["history"]["losses"]) == 9


def test_a_requeued_job_replaces_only_what_it_was_told_to(slurm, monkeypatch):
    run(f"{TRAIN} seed=1 out=w")
    slurm(RESTART_COUNT=1)  # the first start never came to run
    assert stopped(f"{TRAIN} out=w overwrite=true", 4, signal.SIGTERM, monkeypatch) == 143
    assert stopped(f"{TRAIN} out=w overwrite=true", 1, signal.SIGTERM, monkeypatch) == 143
    assert torch.load("w/last.ckpt")["global_step"] == 5


def test_a_requeued_evaluation_runs_only_what_is_missing(slurm):
    slurm()
    run(f"{EVALUATE} out=e")
    whole, table = read_results("e/results.csv"), Path("e/results.csv")
    header, first, _ = table.read_text().splitlines()
    table.write_text(f"{header}\n{first.replace('informed', 'kept')}\n{first}\n")
    slurm(RESTART_COUNT=1)
    run(f"{EVALUATE} out=e")
    kept, *rows = read_results(table)
    assert kept["receiver"] == "kept" and str(rows) == str(whole)


def test_a_stray_hpc_checkpoint_is_not_resumed(unbroken, slurm):
    run(f"{TRAIN} seed=1 out=other")
    Path("fresh").mkdir()
    for folder in (".", "fresh"):
        shutil.copy("other/last.ckpt", f"{folder}/hpc_ckpt_1.ckpt")
    slurm()
    run(f"{TRAIN} out=fresh")
    torch.testing.assert_close(weights("fresh"), unbroken)


def test_a_shell_in_an_allocation_runs_plain_commands(slurm):
    slurm(NTASKS=4)
    run(f"{EVALUATE} out=e")
    run(f"{TRAIN} out=w")
    assert len(read_results("e/results.csv")) == 2 and weights("w")


@pytest.mark.parametrize(
    ("variables", "devices", "expected"),
    [
        ({}, 2, "spawn"),
        (FOUR, 2, "spawn"),
        (FOUR | {"ENVIRONMENT": "BATCH"}, 4, "spawn"),
        (FOUR | {"JOB_NAME": "interactive"}, 4, "spawn"),
        (FOUR | {"STEP_NUM_TASKS": 1}, 4, "spawn"),
        (FOUR | {"STEP_NUM_TASKS": 4, "JOB_NAME": "bash"}, 1, "spawn"),
        (FOUR | {"STEP_NUM_TASKS": 4, "JOB_NAME": "bash"}, 4, "popen"),
        (FOUR | {"STEP_NUM_TASKS": 4, "ENVIRONMENT": "BATCH"}, 4, "popen"),
        (FOUR | {"PROCID": 3}, 4, "popen"),
        (FOUR | {"STEP_NUM_TASKS": 4}, 1, "started 4 processes"),
        (FOUR | {"PROCID": 3}, 1, "started 4 processes"),
        ({"NTASKS": 4, "STEP_NUM_TASKS": 4}, 4, "--ntasks-per-node 4"),
    ],
)
def test_who_starts_the_processes(variables, devices, expected, slurm):
    slurm(**variables)
    if expected in ("spawn", "popen"):
        hardware(torch.device("cpu"), devices, 1)
        assert start_method(devices) == expected
        assert cluster(devices, 1).creates_processes_externally == (expected == "popen")
    else:
        with pytest.raises(uf.UnfoldedError, match=expected):
            hardware(torch.device("cpu"), devices, 1), cluster(devices, 1)
