"""A run's config.yaml: what ran, with which versions, in a form that can be run again."""

import copy
import platform
import warnings
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from unfolded import __version__
from unfolded.cli.config.keys import PARTS, PATH_KEYS, Config, assign, leaves, lookup
from unfolded.cli.config.yaml_files import read_yaml
from unfolded.errors import UnfoldedError, UnfoldedWarning

SAVED_RUN = "saved_run"  # the name under which Hydra finds the record that is run again
LIBRARIES = ("torch", "numpy", "scipy", "lightning", "hydra-core", "sionna", "sionna-no-rt")
AUTOMATIC = ("device", "compiled")  # left open as auto, where the other keys are null
NOT_REPEATED = ("out", "overwrite", "resume", "checksums")


@cache
def versions() -> dict[str, str]:
    found = {"unfolded": __version__, "python": platform.python_version()}
    for name in LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def as_record(config: Config, values: Config, ran: Config) -> Config:
    """The config with `values` in place of the keys that were left open, and `ran` and the versions beside it."""
    record = copy.deepcopy(config)
    filled = {key: value for key, value in values.items() if lookup(config, key, ...) == _open(key)}
    for key, value in filled.items():
        assign(record, key, value)
    return record | {"ran": {"filled": filled} | ran, "versions": versions()}


def as_asked(record: Config) -> Config:
    """The config that a record was made from. A filled value that has been edited since counts as asked for."""
    config = copy.deepcopy({key: value for key, value in record.items() if key not in ("ran", "versions")})
    for key, value in (lookup(record, "ran.filled") or {}).items():
        if lookup(config, key) == value:
            assign(config, key, _open(key))
    return config


def read_record(path: Path) -> Config:
    """Empty if there is none, or if the file is something else."""
    try:
        content, _ = read_yaml(path)
    except (OSError, UnfoldedError):
        return {}
    return content if is_record(content) else {}


def is_record(content: Config) -> bool:
    return isinstance(content.get("verb"), str) and "defaults" not in content


def as_config(path: Path, packaged: Callable[[str], Config | None]) -> dict[str, Config]:
    """A record as the config files that run it again, by name. Other keys can be typed on top, as on an experiment."""
    record, _ = read_yaml(path)
    body = {key: value for key, value in as_asked(record).items() if key not in NOT_REPEATED}
    ran = record.get("ran") or {}
    files, choices = dict(ran.get("files", {})), []
    for group in (group for group in PARTS if isinstance(body.get(group), dict)):
        keys = body[group]
        base: Config = {}
        if keys.get("name") is not None:
            name = ran.get("groups", {}).get(group, keys["name"])
            base = files.get(f"{group}/{name}") or packaged(f"{group}/{name}") or {}
            if not base or base.get("_target_") != keys.get("_target_") or not base.keys() <= keys.keys():
                name = keys["name"]
                base = files[f"{group}/{name}"] = keys
            choices.append({f"override /{group}": name})
        told = ran.get("set", ())
        body[group] = {key: value for key, value in keys.items() if value != base.get(key) or f"{group}.{key}" in told}
    for key in PATH_KEYS:
        if lookup(body, key) is not None:
            assign(body, key, _from_folder(lookup(body, key), Path(ran.get("folder", "."))))
    return files | {SAVED_RUN: {"defaults": [body["verb"], "_self_", *choices]} | body}


def warn_of_changes(path: Path, config: Config) -> None:
    """What can make a run that is repeated give other numbers."""
    record = read_record(path)
    then = record.get("versions") or {}
    changes = [
        f"{name} was {then[name]}, and is {version}"
        for name, version in versions().items()
        if name in ("unfolded", "torch", "numpy") and then.get(name, version) != version
    ]
    changes += [
        f"the file of {key} is not the same"
        for key, checksum in leaves(record.get("checksums") or {})
        if config.get("checksums", {}).get(key, checksum) != checksum
    ]
    if changes:
        warnings.warn(f"the numbers may differ from {path.parent}: {'; '.join(changes)}", UnfoldedWarning, stacklevel=1)


def _open(key: str) -> str | None:
    return "auto" if key in AUTOMATIC else None


def _from_folder(paths: Any, folder: Path) -> Any:
    """Relative paths meant the folder in which the run was started."""
    if isinstance(paths, list):
        return [_from_folder(path, folder) for path in paths]
    if isinstance(paths, dict):
        return {label: _from_folder(path, folder) for label, path in paths.items()}
    moved = isinstance(paths, str) and folder != Path.cwd() and (folder / paths).exists()
    return str(folder / paths) if moved else paths
