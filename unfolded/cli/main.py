"""`unfolded VERB [overrides]`: hand the verb to Hydra, and turn bad input into one line."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from unfolded import __version__
from unfolded.errors import UnfoldedError, UnfoldedWarning, check_name

VERBS = {
    "evaluate": "score receivers by Monte Carlo: results.csv and plots",
    "train": "train an unfolded receiver: receiver.safetensors and logs",
    "simulate": "write simulated frames: frames.npz, or a recording",
    "decode": "decode a recording: estimate.npz and a report",
    "benchmark": "measure speed side by side: benchmark.csv and a plot",
}
HYDRA_FLAGS = (
    *("help", "hydra-help", "version", "cfg", "resolve", "package", "run", "multirun", "shell-completion", "info"),
    *("config-path", "config-name", "config-dir", "experimental-rerun"),
)
PATH_KEYS = ("input", "out", "weights", "frame.file", "channel.file", "truth", "sequence")


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if not arguments or arguments[0] in ("-h", "--help"):
        print("usage: unfolded VERB [key=value ...] [-m] [--config-dir DIR]\n")
        print(*(f"  {verb:<10} {summary}" for verb, summary in VERBS.items()), sep="\n")
        print("\n`unfolded VERB --help` lists a verb's keys. -m sweeps over values separated by commas.")
        return
    if arguments[0] == "--version":
        print(f"unfolded {__version__}")
        return
    with _errors_as_one_line(arguments[0]):
        _run(arguments[0], arguments[1:])


@contextmanager
def _errors_as_one_line(verb: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (UnfoldedError, HydraException, OmegaConfBaseException, OSError, MemoryError) as error:
        if os.environ.get("UNFOLDED_TRACEBACK") == "1":
            raise
        print(f"unfolded: error: {_one_line(error, verb)}", file=sys.stderr)
        sys.exit(2)


def config_folder() -> Path:
    """conf/ lies inside the installed package, and beside it in a clone."""
    package = Path(__file__).resolve().parent.parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def run_job(config: DictConfig) -> float | None:
    """One job, which returns its objective to a sweeper. A launcher plugin may call this in another process."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # where users keep the steps that their configs name
    with warnings.catch_warnings(), _errors_as_one_line(config.verb):  # here too, or Hydra adds a line
        warnings.showwarning = _WarningLines()
        return importlib.import_module(f"unfolded.cli.{config.verb}").run(config)


def _run(verb: str, arguments: list[str]) -> None:
    check_name("verb", verb, VERBS)
    sweep = bool({"-m", "--multirun"} & set(arguments))
    earlier = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Hydra's parser wants the overrides in one run, and only with this variable does it pass errors on.
    overrides = [word for word in arguments if "=" in word and not word.startswith("-")]
    flags = [word for word in arguments if word not in overrides]
    _check_words(overrides, flags)
    sys.argv = [f"unfolded {verb}", *(_quoted(word, sweep) for word in overrides), *flags]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(str(config_folder()), verb, version_base="1.3")(run_job)()
    except ValueError as error:
        if not str(error).startswith("Config group override"):  # Hydra gives this one no class of its own
            raise
        raise UnfoldedError(f"a group such as receiver takes a name: `unfolded {verb} --help` lists them") from error
    finally:
        sys.argv = earlier[0]
        os.environ["HYDRA_FULL_ERROR"] = earlier[1] or "0"


def _check_words(overrides: list[str], flags: list[str]) -> None:
    """Two slips that Hydra would answer with its usage, or by merging a list into one choice."""
    for flag in flags:
        if flag.startswith("--") and flag.partition("=")[0][2:] not in HYDRA_FLAGS:
            raise UnfoldedError(f"unknown flag {flag}: keys are set as key=value, with no dashes")
    for key, _, value in (word.partition("=") for word in overrides):
        if key in ("waveform", "channel", "receiver", "code", "standard", "experiment") and value.startswith("["):
            plural = f"evaluate takes {key}s={value}, and " * (key in ("waveform", "receiver"))
            raise UnfoldedError(f"{key} takes one name: {plural}-m {key}={value.strip('[]')} sweeps")


def _quoted(override: str, sweep: bool) -> str:
    """Quote a path for Hydra's grammar, which refuses accents and brackets and reads digits as numbers."""
    key, _, value = override.partition("=")
    if key not in PATH_KEYS or value in ("", "null") or re.search(r"""^\[?\s*['"]|\$\{""", value):
        return override
    listed = value.startswith("[") and value.endswith("]")
    paths = [path.strip() for path in value[1:-1].split(",")] if listed else value.split(",") if sweep else [value]
    quoted = ",".join("'" + re.sub(r"(\\*)('|$)", _escaped, os.path.expanduser(path)) + "'" for path in paths)  # noqa: PTH111
    return f"{key}=[{quoted}]" if listed else f"{key}={quoted}"


def _escaped(match: re.Match[str]) -> str:
    return match[1] * 2 + ("\\'" if match[2] else "")


def _one_line(error: BaseException, verb: str) -> str:
    while isinstance(error, HydraException) and isinstance(error.__cause__, UnfoldedError | TypeError):
        error = error.__cause__
    text = str(error)
    if isinstance(error, UnfoldedError):
        return " ".join(text.split())
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group} {name!r}: choose one of {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}: write key=value, with lists as [a,b] and no spaces"
    if isinstance(error, MemoryError):
        return "out of memory: lower frames, batch or the frame's size"
    if isinstance(error, OSError):
        return f"{error.strerror or text}: {error.filename}; check the path and its permissions"
    if unknown := re.match(r"Could not override '(.*?)'", text):
        return f"unknown key {unknown[1]!r}: `unfolded {verb} --help` lists the keys"
    return f"{' '.join(text.splitlines()[:2])} (see `unfolded {verb} --help`)"


class _WarningLines:
    """Shows each warning once, as one line."""

    def __init__(self) -> None:
        self.shown: set[str] = set()

    def __call__(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        kind = "warning" if category is UnfoldedWarning else category.__name__
        if str(message) not in self.shown:
            self.shown.add(str(message))
            print(f"unfolded: {kind}: {message}", file=sys.stderr)
