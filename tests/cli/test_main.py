"""The command as a whole: its help, its errors, and every packaged config."""

import argparse
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import unfolded as uf
from tests.cli.decoding import run
from unfolded.cli.main import VERBS, config_folder
from unfolded.io.results import read_results

TINY = "frames=2 snr_db=10 frame.symbols=20 compiled=false"
WITHOUT_TORCH = """
import contextlib, os, sys
from unfolded.cli.main import main
os.environ["COMP_LINE"] = "unfolded train training."
for words in (["--help"], ["--version"], ["evaluate", "--help"], ["train", "--cfg", "job"], ["-sc", "query=bash"]):
    with contextlib.suppress(SystemExit):
        main(words)
print("loaded:", *{"torch", "numpy", "scipy", "matplotlib"} & set(sys.modules))
import unfolded as uf
print(uf.io.weights.__name__, uf.layers.ChannelFit.__name__, uf.receivers.sync.__name__, uf.link.Frame is uf.Frame)
"""
pytestmark = pytest.mark.usefixtures("plotless_folder")


def options(group):
    return sorted(path.stem for path in (config_folder() / group).glob("*.yaml"))


@pytest.mark.parametrize("verb", VERBS)
def test_help_lists_the_keys_and_writes_nothing(verb, capsys):
    with pytest.raises(SystemExit) as stop:
        run(f"{verb} --help")
    assert stop.value.code == 0 and "overwrite: false" in capsys.readouterr().out and not list(Path().iterdir())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evalute", "unknown verb 'evalute'"),
        ("evaluate snr=3", "unknown key 'snr'"),
        ("evaluate +snr=3", "unknown key 'snr'"),
        ("evaluate waveform=ofmd", "choose one of"),
        ("evaluate waveform.prefix=4", "unknown key 'waveform.prefix'"),
        ("evaluate +waveform.prefix=4", "prefix"),
        ("evaluate receivers=[informd]", "unknown receiver 'informd'"),
        ("evaluate +receiver.iteratons=3", "iteratons"),
        ("evaluate constellation=8psk", "unknown constellation"),
        ("evaluate snr_db=[0,ten]", "snr_db must be a finite number"),
        ("evaluate snr_db=[0,", "cannot read"),
        ("evaluate frames=0", "frames must be"),
        ("evaluate tx=4", "use rx >= tx"),
        ("evaluate frame.guards=[16,16]", "fewer guards"),
        ("evaluate frame.file=absent.npz", "absent.npz"),
        ("evaluate channel=custom", "delays_ns"),
        ("evaluate frame.symbols=100000000", "frame.symbols"),
        ("evaluate rx=1000000000", "lower rx"),
        ("evaluate receivers=[unfolded] weights=absent", "no weights file"),
        ("evaluate receivers=[unfolded_exact] waveform=fmt", "unfolded train receiver=unfolded_exact"),
        ("evaluate nodes=2", "torchrun"),
        ("train receiver=informed", "nothing to train"),
        ("train receiver=null", "takes a name"),
        ("evaluate channel=[peda,vehb]", "-m channel=peda,vehb"),
        ("evaluate receiver=[training,informed]", "receivers=[training,informed]"),
        ("evaluate experiment=figure1 waveform=gfdm", "not in waveforms"),
        ("evaluate waveforms=[[ofdm]]", "unknown waveform"),
        ("evaluate waveform.name=null", "cannot be empty"),
        ("evaluate -m rx=1,2 --cfg job", "Only one of"),
        ("evaluate verb=run", "unknown verb"),
        ("evaluate --config-dir absent", "absent was not found"),
        ("evaluate --frames 8", "key=value"),
        ("evaluate receiver=perfect +receiver.foo=4", "leave foo out"),
        ("evaluate receiver.iterations=100000000", "at most"),
        ("evaluate receiver=unfolded receiver.neighbourhood=5", "train anew"),
        ("train receiver.tied=no", "true or false"),
        ("train training.prior_frames=1000000000", "at most"),
        ("train loss=mse", "unknown loss"),
        ("train training.constellations=qpsk", "must be a list"),
        pytest.param(
            "evaluate device=cuda",
            "device=cpu",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has a GPU"),
        ),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, message, capsys):
    with pytest.raises(SystemExit) as stop:
        run(command)
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and message in line and not list(Path().iterdir())


@pytest.mark.parametrize(
    "choice",
    [
        *(
            f"{group}={name}"
            for group in ("waveform", "experiment", "receiver")
            for name in options(group)
            # These need Sionna, and test_coded.py and test_pilots.py run them.
            if name not in ("coded", "pilots") and not name.endswith("_turbo")
        ),
        *(f"channel={name} receiver=informed" for name in options("channel") if name not in ("custom", "file")),
        "channel=custom channel.delays_ns=[0,900] channel.powers_db=[0,-3] precision=double",
    ],
)
def test_every_packaged_config_runs(choice):
    run(f"evaluate {choice} {TINY} out=out")
    rows = read_results("out/results.csv")
    assert rows and all(row["frames"] == 2 and row["ber"] < 0.3 for row in rows)


def test_nothing_that_was_asked_for_is_dropped():
    run(f"evaluate waveforms=[ofdm,fmt] waveform.subcarriers=16 receivers=[training] receiver=krf {TINY} out=out")
    found = [(row["waveform"], row["receiver"], row["bits"]) for row in read_results("out/results.csv")]
    assert found == [(waveform, name, 2 * 16 * 19 * 2) for waveform in ("ofdm", "fmt") for name in ("training", "krf")]


def test_verbs_run_where_argparse_checks_each_help_as_python_3_14_does(monkeypatch):
    parser, add = argparse.ArgumentParser, argparse.ArgumentParser.add_argument
    if not hasattr(parser, "_check_help"):
        monkeypatch.setattr(parser, "_check_help", lambda _, action: "%" in (action.help or ""), raising=False)
        monkeypatch.setattr(parser, "add_argument", lambda own, *args, **keys: own._check_help(add(own, *args, **keys)))
    check = parser._check_help
    run(f"evaluate {TINY} receiver=informed out=run")
    assert len(read_results("run/results.csv")) == 1 and parser._check_help is check


def test_help_and_completion_need_no_torch():
    printed = subprocess.run([sys.executable, "-c", WITHOUT_TORCH], capture_output=True, check=True, text=True).stdout
    assert "training.steps=" in printed and "snr_db:" in printed
    assert printed.splitlines()[-2:] == ["loaded:", "unfolded.io.weights ChannelFit unfolded.receivers.sync True"]


def test_the_package_has_its_names_and_no_others():
    assert all(getattr(uf, name) and name in dir(uf) for name in uf.__all__) and not hasattr(uf, "Fram")
