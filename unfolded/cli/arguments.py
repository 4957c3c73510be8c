"""Reads the command line, and rewrites it in Hydra's grammar."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from unfolded.cli.config.keys import GROUPS, PARTS, PATH_KEYS, PRESETS
from unfolded.cli.config.library import Library
from unfolded.cli.config.limits import check_overrides
from unfolded.cli.config.record import SAVED_RUN, read_record
from unfolded.cli.config.values import COLONS, points, takes_points
from unfolded.errors import UnfoldedError

HYDRA_FLAGS = (
    *("help", "hydra-help", "version", "cfg", "resolve", "package", "run", "multirun", "shell-completion", "info"),
    *("config-path", "config-name", "config-dir", "experimental-rerun"),
)
FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
NAME_FLAGS = ("--config-name", "-cn")


@dataclass
class Command:
    """A command line, split into its parts.

    Attributes:
        name: the config that Hydra starts from.
        folders: the user's config folders, of which the first wins.
        record: the config.yaml of a run that is run again.
    """

    verb: str
    name: str
    overrides: list[str] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    record: str | None = None

    @property
    def sweeps(self) -> bool:
        return bool({"-m", "--multirun"} & set(self.flags)) or "hydra.mode=MULTIRUN" in self.overrides

    @property
    def is_single_job(self) -> bool:
        """True if no flag, override or user's file can ask Hydra for anything but one run."""
        settings = any(word.lstrip("+~").startswith("hydra") for word in self.overrides)
        return not (self.flags or self.folders or self.record or settings)

    def for_hydra(self, library: Library) -> list[str]:
        """The overrides and then the flags, as Hydra's parser takes no flag between two overrides."""
        chosen = {word.partition("=")[0] for word in self.overrides}
        words = [_choice(word, library, chosen) for word in self.overrides]
        words = [_steps(word, self.verb) if self.sweeps else word for word in words]
        check_overrides(words)
        return [*(_quoted(word, self.sweeps) for word in words), *self.flags]


def read_command(verb: str, words: list[str], record: Path | None = None) -> Command:
    command, rest = Command(verb, verb), iter(words)
    for word in rest:
        flag, joined, value = word.partition("=")
        if flag in (*FOLDER_FLAGS, *NAME_FLAGS):
            value = value if joined else next(rest, "")
            if not value:
                raise UnfoldedError(f"{flag} needs a value after it")
            if flag in NAME_FLAGS:
                command.name = value
            elif Path(value).expanduser().is_dir():
                command.folders.append(str(Path(value).expanduser().absolute()))
            else:
                raise UnfoldedError(f"{flag}: the folder {value} was not found")
        else:
            (command.overrides if joined and not word.startswith("-") else command.flags).append(word)
    if record is None and command.name != verb:
        file = Library.of(command.folders).file_at(command.name)
        record = file.path if file is not None and read_record(file.path) else None
    if record is not None:
        command.name, command.record = SAVED_RUN, str(record.absolute())
    command.overrides = [each for word in command.overrides for each in _with_detector(word, command.folders)]
    _check_words(command)
    return command


def read_rerun(words: list[str]) -> Command:
    """`rerun PATH [key=value ...]`, where PATH is a run's folder or its config.yaml."""
    if not words or words[0].startswith("-") or ("=" in words[0] and not Path(words[0]).exists()):
        raise UnfoldedError("name the run first: unfolded rerun DIR [key=value ...]")
    path = Path(words[0]).expanduser()
    if path.is_dir():
        found = [file for file in sorted(path.glob("config*.yaml")) if read_record(file)]
        if len(found) > 1:
            raise UnfoldedError(f"{path} holds several runs: name one of {', '.join(map(str, found))}")
        if not found and (path / "0" / "config.yaml").exists():
            raise UnfoldedError(f"{path} is a sweep: name one of its jobs, as {path / '0'}")
        path = found[0] if found else path / "config.yaml"
    if not (record := read_record(path)):
        raise UnfoldedError(f"{path} is missing, or is not a config that a run saved: name a run's out folder")
    return read_command(record["verb"], words[1:], path)


def _check_words(command: Command) -> None:
    """Refuse mistakes that Hydra would answer with its usage text, or by merging a list of choices into one."""
    for flag in command.flags:
        if flag.startswith("--") and flag.partition("=")[0][2:] not in HYDRA_FLAGS:
            raise UnfoldedError(f"unknown flag {flag}: keys are set as key=value, with no dashes")
    if command.record and read_record(Path(command.record))["verb"] != command.verb:
        raise UnfoldedError(f"{command.record} is not a run of {command.verb}: use `unfolded rerun {command.record}`")
    for key, _, value in (word.partition("=") for word in command.overrides):
        if key in GROUPS and value.startswith("["):
            plural = f"evaluate takes {key}s={value}, and " * (key in ("waveform", "receiver"))
            raise UnfoldedError(f"{key} takes one name: {plural}-m {key}={value.strip('[]')} sweeps")
        if key.lstrip("+") in PRESETS and command.record:
            raise UnfoldedError(f"a saved run has set every key that {key}={value} would: type the keys themselves")


def _with_detector(override: str, folders: list[str]) -> list[str]:
    """Write out `detector=ep` and `receiver=lmmse+ep`."""
    key, _, value = override.partition("=")
    if key.lstrip("+") == "detector":
        return [f"receiver.detector={value}"]
    name, plus, detector = value.rpartition("+")
    if key == "receiver" and plus and "," not in value and not Library.of(folders).option("receiver", value):
        return [f"receiver={name}", f"receiver.detector={detector}"]
    return [override]


def _choice(override: str, library: Library, chosen: set[str]) -> str:
    """Rewrite `waveform.name=ofdm` as `waveform=ofdm`. By itself it would only relabel the default waveform."""
    key, _, value = override.partition("=")
    group, _, inner = key.lstrip("+").partition(".")
    if group in PRESETS and not inner:
        return f"{group}={value}"
    names = value.strip("'\"").split(",")
    if group in PARTS and inner == "name" and group not in chosen and all(library.option(group, n) for n in names):
        return f"{group}={','.join(names)}"
    return override


def _steps(override: str, verb: str) -> str:
    """Rewrite first:step:last as the values of a sweep, for a key that holds one number."""
    key, _, value = override.partition("=")
    if key in PATH_KEYS or takes_points(key, verb) or value.count(":") != 2 or not COLONS.fullmatch(value):
        return override
    return f"{key}={','.join(map(str, points(key, value)))}"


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
