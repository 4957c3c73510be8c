"""Shell completion. Hydra completes a verb's keys; this adds the verbs, the flags and file names."""

import glob
import os
import re
from collections.abc import Callable, Collection
from pathlib import Path

from unfolded.cli.arguments import FOLDER_FLAGS, HYDRA_FLAGS, Command, read_command
from unfolded.cli.config.keys import PATH_KEYS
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
    else:
        _ask_hydra(earlier, word, verbs, command, run)
        return
    print(*(choice for choice in found if choice.startswith(word)), sep="\n")


def _paths(start: str) -> list[str]:
    return sorted(path + os.sep * Path(path).is_dir() for path in glob.glob(f"{glob.escape(start)}*"))  # noqa: PTH207


def _ask_hydra(
    earlier: list[str], word: str, verbs: Collection[str], query: Command, run: Callable[[Command], None]
) -> None:
    if earlier[0] not in verbs:
        return
    line = os.environ["COMP_LINE"]
    try:
        command = read_command(earlier[0], earlier[1:])
        # Only a choice from a group changes which keys there are.
        groups = [word for word in command.overrides if re.fullmatch(r"\+?[\w/]+=[A-Za-z][\w.-]*", word)]
        os.environ["COMP_LINE"] = " ".join(["unfolded", *groups, word])
        command.overrides, command.flags = [], query.flags
        run(command)
    except Exception:  # a line that is half typed may be wrong in any way, and the shell wants no message
        return
    finally:
        os.environ["COMP_LINE"] = line
