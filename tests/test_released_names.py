"""What the releases offered. Each line of stored/offered.txt is a name, then its arguments: add to it, never remove."""

import importlib
import inspect
import pkgutil
import subprocess
import sys
from pathlib import Path

from unfolded._moved import MOVED

OFFERED = [line.split() for line in (Path(__file__).parent / "stored" / "offered.txt").read_text("utf-8").splitlines()]


def faults(name, arguments):
    try:
        thing = pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return [name]
    taken = inspect.signature(thing).parameters if arguments else {}
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    return [f"{name}({argument})" for argument in arguments if argument not in taken and not open_ended]


def test_every_offered_name_is_there_with_its_arguments():
    assert [fault for name, *arguments in OFFERED for fault in faults(name, arguments)] == []


def test_an_old_path_gives_the_module_itself():
    for old, new in MOVED.items():
        module = importlib.import_module(f"unfolded.{old}")
        assert module is importlib.import_module(f"unfolded.{new}") and module.__name__ == f"unfolded.{new}"


def test_old_paths_work_as_the_first_import_and_as_attributes():
    probe = "from unfolded.layers.adaptive.taps import AdaptiveTaps; import unfolded as uf; "
    probe += "print(uf.receivers.bounds.Genie.__name__, uf.receivers.tuned.TunedPath.__name__, AdaptiveTaps.__name__)"
    printed = subprocess.run([sys.executable, "-c", probe], capture_output=True, check=True, text=True).stdout
    assert printed.split() == ["Genie", "TunedPath", "AdaptiveTaps"]
