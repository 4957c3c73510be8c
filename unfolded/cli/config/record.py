"""The record of a run, its config.yaml: what ran, with which versions, in a form that can be run again.

A key is "open" if it is null or auto, so that the job chooses its value. The record holds that value under the key,
and again in `ran.filled`, which lets a rerun open the key and choose anew.
"""

import copy
import platform
import warnings
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from unfolded import __version__
from unfolded.cli.config.files import find_stem, packaged_files, read_yaml
from unfolded.cli.config.keys import PARTS, PATH_KEYS, Config, assign, leaves, lookup
from unfolded.config_size import TooLargeError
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
    """The record in a file: empty if the file is missing, or is not a record."""
    try:
        content, _ = read_yaml(path)
    except TooLargeError:
        raise
    except (OSError, UnfoldedError):
        return {}
    return content if isinstance(content.get("verb"), str) and "defaults" not in content else {}


def as_config(path: Path) -> dict[str, dict[str, Config]]:
    """The config files that run a record again, by group and name. The command line can override their keys."""
    record, _ = read_yaml(path)
    body = {key: value for key, value in as_asked(record).items() if key not in NOT_REPEATED}
    ran = record.get("ran") or {}
    files: dict[str, dict[str, Config]] = {group: {} for group in PARTS}
    for config_path, content in ran.get("files", {}).items():
        group, _, name = config_path.rpartition("/")
        files.setdefault(group, {})[name] = content
    choices = []
    for group in (group for group in PARTS if isinstance(body.get(group), dict)):
        keys = body[group]
        base: Config = {}
        if keys.get("name") is not None:
            name = ran.get("groups", {}).get(group, keys["name"])
            packaged = packaged_files(group)
            base = files[group].get(name) or packaged.get(find_stem(name, packaged) or "", {})
            added = any(value is not None and key not in keys for key, value in base.items())  # by a later release
            if not base or base.get("_target_") != keys.get("_target_") or added:
                name = keys["name"]
                base = files[group][str(name)] = keys
            choices.append({f"override /{group}": name})
        overridden = ran.get("set", ())
        body[group] = {
            key: value for key, value in keys.items() if value != base.get(key) or f"{group}.{key}" in overridden
        }
    for key in PATH_KEYS:
        if lookup(body, key) is not None:
            assign(body, key, _from_folder(lookup(body, key), Path(ran.get("folder", "."))))
    return files | {"": {SAVED_RUN: {"defaults": [body["verb"], "_self_", *choices]} | body}}


def warn_of_changes(path: Path, config: Config) -> None:
    """Warn of the versions and input files that differ from those of the record at `path`."""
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
