"""Shell completion."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.building import write
from unfolded.cli.main import main

pytestmark = pytest.mark.usefixtures("folder")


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
