"""What the tests of simulate and decode share."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest

import unfolded as uf
from unfolded.cli.main import main
from unfolded.decoding import results

SHORT_OFDM = "waveform=ofdm frame.symbols=12"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work in an empty folder, and skip the picture, which takes longer than all the rest."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(results, "save_figure", lambda *_: None)
    monkeypatch.setattr(results, "plot_report", lambda *_: "figure")
    return tmp_path


def run(command):
    main(shlex.split(command))


def decode(keys, out="out"):
    run(f"decode {keys} out={out}")
    with np.load(Path(out) / "estimate.npz") as file:
        return dict(file)


def report(out="out"):
    with (Path(out) / "report.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in rows[0]}


def refusal(command, capsys):
    """The one line that a bad command prints."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        run(command)
    assert stop.value.code
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("unfolded: error:")
    return line


def short_frames(frames=3, snr_db=25, channel="peda", **link):
    """The samples and bits of frames that `SHORT_OFDM` describes."""
    sent = uf.Simulator(uf.Frame(uf.OFDM(), 12), channel, **link)(frames, snr_db, seed=1)
    return sent.samples.numpy(), sent.bits.numpy()
