"""A write that fails, and a signal."""

import errno
import os
import re
import signal
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from tests.cli.decoding import refusal, run
from unfolded.atomic import atomic_path
from unfolded.cli.config.request import Request
from unfolded.cli.failures import stopping_on_signals

resource = pytest.importorskip("resource")
LINK = "waveform=ofdm frame.symbols=40 progress=false"
COMMANDS = {
    "simulate": f"simulate {LINK}",
    "decode": f"decode {LINK} input=sent/frames.npz",
    "evaluate": f"evaluate {LINK} receiver=training frames=1 snr_db=5",
    "train": f"train {LINK} training.steps=1 training.batch=1 training.validation_frames=1",
    "plot": f"plot input={Path(__file__).parents[1]}/stored/version1/evaluate x=snr_db y=ber",
    "benchmark": "benchmark quick=true sionna=false",
}


@pytest.fixture(autouse=True)
def folder_with_frames(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if request.node.name.endswith("reason[decode]"):
        run(f"simulate {LINK} out=sent")


@contextmanager
def files_of_at_most(size):
    """As `ulimit -f`."""
    earlier = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, earlier[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, earlier)


@pytest.mark.parametrize("verb", COMMANDS)
def test_a_failed_write_names_the_file_and_the_reason(verb, capsys):
    with files_of_at_most(100 if verb == "benchmark" else 6000):  # the latter has room for the config
        line = refusal(f"{COMMANDS[verb]} out=full", capsys)
    assert re.search(r"File too large while writing: \S*full.*ulimit -f", line)
    assert not list(Path().glob("full/.*.*"))


def test_an_out_that_cannot_be_made(capsys):
    Path("file").touch()
    assert "Not a directory while writing: file/config.yaml" in refusal(f"{COMMANDS['simulate']} out=file", capsys)


def test_a_failed_write_costs_no_earlier_result(capsys):
    run(f"{COMMANDS['simulate']} out=out")
    earlier = {path: path.read_bytes() for path in Path("out").iterdir()}
    with files_of_at_most(100):
        refusal(f"{COMMANDS['simulate']} seed=1 overwrite=true out=out", capsys)
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == earlier


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["values"] = values


@pytest.mark.parametrize(
    "save", [np.save, lambda path, values: torch.save(torch.tensor(values), path), write_hdf5], ids=["np", "pt", "h5"]
)
def test_the_reason_is_found_where_a_library_hides_it(save):
    with pytest.raises(OSError) as failure, files_of_at_most(5000), atomic_path(Path("big.npy")) as scratch:
        save(scratch, np.zeros(100_000))
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, "big.npy") and not list(Path().iterdir())


def test_another_error_is_not_taken_for_a_failed_write():
    with pytest.raises(RuntimeError, match="own"), atomic_path(Path("a")):
        raise RuntimeError("own")
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("verb", "number", "status"),
    [*((verb, signal.SIGINT, 130) for verb in COMMANDS), ("evaluate", signal.SIGTERM, 143)],
)
def test_a_signal_ends_every_verb_with_its_status(verb, number, status, monkeypatch, capsys):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    monkeypatch.setattr(Request, "__init__", lambda *_: os.kill(os.getpid(), number))
    try:
        with pytest.raises(SystemExit) as stop:
            run(f"{verb} out=out")
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert stop.value.code == status and not capsys.readouterr().err
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_signal_keeps_its_status_when_a_library_swallows_it():
    with pytest.raises(SystemExit) as stop, stopping_on_signals(), pytest.raises(SystemExit):
        os.kill(os.getpid(), signal.SIGTERM)
    assert stop.value.code == 143
