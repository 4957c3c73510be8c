"""Shell completion. Hydra writes the shells' scripts, but knows neither verbs nor that a list is one value."""

import glob
import io
import os
import re
from collections.abc import Callable, Collection
from contextlib import redirect_stdout, suppress
from pathlib import Path

import yaml

from unfolded.cli.arguments import FOLDER_FLAGS, HYDRA_FLAGS, Command, read_command
from unfolded.cli.config.keys import GROUPS, PATH_KEYS, PRESETS, leaves, lookup
from unfolded.cli.config.library import Library
from unfolded.errors import UnfoldedError

FLAGS = ("-sc", "--shell-completion")
REQUEST = re.compile(r"(install|uninstall|query)=(bash|zsh|fish)")


def complete(words: list[str], verbs: Collection[str], run: Callable[[Command], None]) -> None:
    """Answer `-sc install=SHELL`, `uninstall=SHELL` or the shell's own `query=SHELL`. `run` hands over to Hydra."""
    request = next(filter(None, map(REQUEST.fullmatch, words)), None)
    if request is None:
        raise UnfoldedError('install completion with eval "$(unfolded -sc install=bash)", or zsh or fish')
    command = Command("evaluate", "evaluate", flags=["-sc", request[0]])
    if request[1] != "query":
        if request[0] == "install=zsh":
            print("autoload -Uz bashcompinit && bashcompinit")
        run(command)
        return

    line = os.environ.get("COMP_LINE", "")
    line = line[: int(os.environ.get("COMP_POINT") or len(line))]
    *earlier, word = re.split(r"\s+", line.lstrip())[1:] or [""]
    key, equals, value = word.partition("=")
    if not earlier:
        found = [*verbs, "rerun"]
    elif earlier[-1] in FOLDER_FLAGS or earlier == ["rerun"]:
        found = _paths(word)
    elif word.startswith("-"):
        found = [f"--{flag}" for flag in HYDRA_FLAGS]
    elif equals and key in PATH_KEYS:
        found = [f"{key}={path}" for path in _paths(value)]
    elif word.startswith("hydra"):
        os.environ["COMP_LINE"] = f"unfolded {word}"
        found = _printed_by(run, command).split()
    else:
        found = []
        with suppress(Exception):  # a line that is half typed may be wrong in any way, and the shell wants no message
            found = _keys(earlier, word, run) if earlier[0] in verbs else []
    print(*(choice for choice in found if choice.startswith(word)), sep="\n")


def _paths(start: str) -> list[str]:
    return sorted(path + os.sep * Path(path).is_dir() for path in glob.glob(f"{glob.escape(start)}*"))  # noqa: PTH207


def _keys(earlier: list[str], word: str, run: Callable[[Command], None]) -> list[str]:
    """The completions of `word`: a verb's keys up to the next dot, a group's options, or true and false."""
    command = read_command(earlier[0], earlier[1:])
    key, equals, value = word.partition("=")
    if equals and key in GROUPS:
        listed = value[: value.rfind(",") + 1]
        return [f"{key}={listed}{name}" for name in Library.of(command.folders).list(key)]
    # Only a choice from a group changes which keys there are.
    command.overrides = [word for word in command.overrides if word.partition("=")[0] in GROUPS and "," not in word]
    command.flags = ["--cfg", "job"]
    config = yaml.safe_load(_printed_by(run, command))
    if equals:
        return [f"{key}=true", f"{key}=false"] if isinstance(lookup(config, key), bool) else []
    groups = [group for group in GROUPS if group in config or (group in PRESETS and "waveform" in config)]
    keys = [f"{name}=" for name in (*groups, *dict(leaves(config))) if name != "verb" and "_target_" not in name]
    return sorted({name[: name.find(".", len(word)) + 1] or name for name in keys})


def _printed_by(run: Callable[[Command], None], command: Command) -> str:
    with redirect_stdout(io.StringIO()) as printed:
        run(command)
    return printed.getvalue()
