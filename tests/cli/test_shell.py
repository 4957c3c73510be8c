"""Help and completion, which must start without torch, and Hydra's Optuna sweeper."""

import os
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import unfolded as uf
from tests.cli.building import write
from tests.cli.decoding import run
from unfolded.cli.main import main
from unfolded.io.results import read_results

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


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_help_and_completion_need_no_torch():
    printed = subprocess.run([sys.executable, "-c", WITHOUT_TORCH], capture_output=True, check=True, text=True).stdout
    assert "training.steps=" in printed and "snr_db:" in printed
    assert printed.splitlines()[-2:] == ["loaded:", "unfolded.io.weights ChannelFit unfolded.receivers.sync True"]


def test_the_package_has_its_names_and_no_others():
    assert all(getattr(uf, name) and name in dir(uf) for name in uf.__all__) and not hasattr(uf, "Fram")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("e", ["evaluate", "export"]),
        ("evaluate snr", ["snr_db="]),
        ("evaluate frames=1e4 snr_db=0:5:30 -m rx=1,2 channel=veh", ["channel=veha", "channel=vehb"]),
        ("simulate waveform=ofdm waveform.pr", ["waveform.prefix="]),
        ("evaluate --config-dir mine channel=of", ["channel=office"]),
        ("train fr", ["frame."]),
        ("evaluate exp", ["experiment="]),
        ("evaluate -m waveform=ofdm,g", ["waveform=ofdm,gfdm"]),
        ("evaluate overwrite=t", ["overwrite=true"]),
        ("evaluate hydra/launcher=ba", ["hydra/launcher=basic"]),
        ("decode input=mi", ["input=mine/"]),
        ("rerun mine/", ["mine/channel/"]),
        ("train --multi", ["--multirun"]),
        ("evaluate channel=nowhere rx", []),
        ("nonsense a", []),
    ],
)
def test_completion(line, expected, monkeypatch, capsys):
    write("channel/office", {"delays_ns": [0], "powers_db": [0]})
    monkeypatch.setenv("COMP_LINE", f"unfolded {line} after the cursor")
    monkeypatch.setenv("COMP_POINT", str(len(f"unfolded {line}")))
    main(["-sc", "query=bash"])
    printed = capsys.readouterr()
    assert printed.out.split() == expected and not printed.err


SHELLS = {
    "bash": 'eval "$(unfolded -sc install=bash)"; f=$(complete -p unfolded); f=${f#*-F }; COMP_LINE="LINE"; '
    "COMP_POINT=${#COMP_LINE}; COMP_CWORD=2; ${f%% *}; echo ${COMPREPLY[@]}",
    "zsh": 'autoload -Uz compinit; compinit -uD; eval "$(unfolded -sc install=zsh)"; f=${${_comps[unfolded]}##* }; '
    'COMP_LINE="LINE"; COMP_POINT=${#COMP_LINE}; COMP_CWORD=2; emulate sh -c $f; echo ${COMPREPLY[@]}',
    "fish": "unfolded -sc install=fish | source; complete -C 'LINE'",
}


@pytest.mark.parametrize("shell", SHELLS)
def test_completion_in_a_real_shell(shell):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if not (shutil.which(shell) and shutil.which("unfolded", path=path)):
        pytest.skip(f"needs {shell} and the installed command")
    script = SHELLS[shell].replace("'LINE'", '"LINE"').replace('"LINE"', '"unfolded evaluate waveform=f"')
    done = subprocess.run([shell, "-c", script], capture_output=True, text=True, env=os.environ | {"PATH": path})
    assert done.stdout.split() == ["waveform=fbmc", "waveform=fmt"], done.stderr


def test_optuna_minimises_what_the_jobs_return(plotless_folder):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = "-m hydra/sweeper=optuna hydra.sweeper.n_trials=4 hydra.sweeper.sampler.seed=1 rx=range(1,9)"
    run(f"evaluate {search} waveform=ofdm frame.symbols=6 receiver=training frames=4e0 snr_db=0:5:5 out=found")
    trials = [read_results(f"found/{job}/results.csv") for job in range(4)]
    means = {rows[0]["rx"]: statistics.fmean(row["ber"] for row in rows) for rows in trials}
    best = yaml.safe_load(Path("found/optimization_results.yaml").read_text())
    assert len(means) > 1 and best["best_params"] == {"rx": min(means, key=means.get)}
    assert best["best_value"] == pytest.approx(min(means.values()))


def test_a_search_may_outlive_a_trial_that_fails(plotless_folder, capsys):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = "-m hydra/sweeper=optuna hydra/sweeper/sampler=random hydra.sweeper.sampler.seed=1"
    search += " hydra.sweeper.n_trials=4 hydra.sweeper.max_failure_rate=1.0 rx=0,1"
    run(f"evaluate {search} waveform=ofdm frame.symbols=6 receiver=training frames=1 snr_db=5 out=found")
    assert "error: rx must be" in capsys.readouterr().err
    assert yaml.safe_load(Path("found/optimization_results.yaml").read_text())["best_params"] == {"rx": 1}
