"""What every verb does first: check its keys, pick the device and claim its output folder."""

import hashlib
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import hydra
import torch
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded.atomic import atomic_path
from unfolded.errors import UnfoldedError, check_name
from unfolded.launch import external_rank

Config = dict[str, Any]

OPEN_GROUPS = ("waveform", "channel", "receiver")  # their keys are checked by what they build
FREE_ON_RESUME = ("out", "resume", "overwrite", "progress", "device", "nodes")


def resolved(config: DictConfig) -> Config:
    """The config as plain data. Keys that `+key=` slipped past Hydra, and switches that are not bool, are refused."""
    plain = cast(Config, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    _check_keys(plain, _defaults(plain["verb"]), plain["verb"])
    if standard() and {plain["waveform"]["name"], *as_list(plain.get("waveforms"))} != {"ofdm"}:
        raise UnfoldedError(
            f"standard={standard()} is an OFDM frame: for another waveform, set the sizes by their keys"
        )
    if plain["out"] in (None, ""):
        raise UnfoldedError("out must name a folder")
    settings = HydraConfig.get()
    if settings.mode == RunMode.MULTIRUN:
        plain["out"] = str(Path(str(plain["out"])) / str(settings.sweep.subdir))
    return plain


def standard() -> str | None:
    """The chosen preset of sizes."""
    return HydraConfig.get().runtime.choices.get("standard")


def checksums(files: Mapping[str, Any]) -> dict[str, str]:
    """Of the files that each key names, so that a resumed run cannot mix two versions of one."""
    paths = {key: [Path(str(path)) for path in as_list(named)] for key, named in files.items() if named}
    return {key: hashlib.sha256(b"".join(map(Path.read_bytes, own))).hexdigest() for key, own in paths.items()}


def typed_keys() -> set[str]:
    """The keys on the command line."""
    return {override.partition("=")[0].lstrip("+") for override in HydraConfig.get().overrides.task}


def was_set(config: Config, key: str) -> bool:
    """Whether a key was typed, or has another value than by default."""
    return key in typed_keys() or config[key] != _defaults(config["verb"])[key]


def group_option(group: str, name: str) -> Config:
    """One file of a config group, from the package or from the user's config folders."""
    options = GlobalHydra.instance().config_loader().get_group_options(group)
    check_name(group, name, options)
    return cast(Config, OmegaConf.to_container(hydra.compose(f"{group}/{name}")[group], resolve=True))


def as_list(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def choose_device(name: object) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = str(name).partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdigit()):
        raise UnfoldedError(f"unknown device {name!r}: choose auto, cpu, cuda or cuda:N")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise UnfoldedError(f"device={name}, but PyTorch finds {torch.cuda.device_count()} GPU(s): use device=cpu")
    return torch.device(str(name))


def check_memory(needed: float, device: torch.device, fix: str) -> None:
    """Refuse at once what the device cannot hold."""
    if device.type == "cuda":
        available = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        return
    if needed > available:
        raise UnfoldedError(f"this needs about {needed / 1e9:.3g} GB and the device has {available / 1e9:.3g}: {fix}")


def claim_output(
    config: Config, results: Sequence[str], free: Collection[str] = (), spared: Collection[str] = ()
) -> Path:
    """Make `out` ready and write the resolved config into it. Call it once the input has been checked.

    Args:
        results: glob patterns of what the verb writes. Earlier files stay unless `overwrite` is set.
        free: keys that may change when a run is resumed.
        spared: results that stay until they are replaced, even with `overwrite`.
    """
    out = Path(str(config["out"]))
    if external_rank():
        return out
    record = out / "config.yaml"
    if record.exists() and _read(record).get("verb") != config["verb"]:
        record = out / f"config.{config['verb']}.yaml"
    earlier = _earlier(config, results)
    if earlier and config.get("resume"):
        before = _read(record)  # a key that its release did not have ran at the default
        fixed = {key: value for key, value in config.items() if key not in (*FREE_ON_RESUME, *free)}
        changed = _changed_keys(_defaults(config["verb"]) | before, fixed) if before else []
        if changed or not before:
            cause = f"had another {changed[0]}" if changed else f"has lost its {record.name}"
            raise UnfoldedError(f"the run in {out} {cause}: resume with the keys it began with, or choose another out")
    else:
        refuse_overwriting(config, results)
        for path in earlier:
            if path.name not in spared:
                path.unlink()  # or a later resume could take them for this run's
    with atomic_path(record) as scratch:
        scratch.write_text(OmegaConf.to_yaml(config), encoding="utf-8")
    return out


def refuse_overwriting(config: Config, results: Sequence[str]) -> None:
    earlier = _earlier(config, results)
    if earlier and not config["overwrite"]:
        resume = "resume=true to go on, " if "resume" in config else ""
        raise UnfoldedError(f"{earlier[0]} exists: choose another out, or set {resume}overwrite=true to replace it")


def _defaults(verb: str) -> Config:
    return cast(Config, OmegaConf.to_container(hydra.compose(verb)))


def _earlier(config: Config, results: Sequence[str]) -> list[Path]:
    return [path for pattern in results for path in sorted(Path(str(config["out"])).glob(pattern))]


def _changed_keys(before: Config, now: Config) -> list[str]:
    """A key that `before` lacks counts as unchanged."""
    changed = []
    for key, value in now.items():
        earlier = before.get(key, value)
        if isinstance(earlier, dict) and isinstance(value, dict):
            changed += [f"{key}.{inner}" for inner in _changed_keys(earlier, value)]
        elif earlier != value:
            changed.append(key)
    return changed


def _read(record: Path) -> Config:
    try:
        return dict(cast(Config, OmegaConf.to_container(OmegaConf.load(record))))
    except Exception:  # whatever is there, it is not a record of ours
        return {}


def _check_keys(given: Config, defaults: Config, verb: str, prefix: str = "") -> None:
    for key in defaults.keys() - given.keys():
        raise UnfoldedError(f"{prefix}{key} cannot be removed: set it instead")
    for key, value in given.items():
        if key not in defaults:
            raise UnfoldedError(f"unknown key '{prefix}{key}': `unfolded {verb} --help` lists the keys")
        if isinstance(defaults[key], bool) and not isinstance(value, bool):
            raise UnfoldedError(f"{prefix}{key} must be true or false, not {value!r}")
        if isinstance(defaults[key], dict):
            if not isinstance(value, dict):
                raise UnfoldedError(f"{prefix}{key} is a group of keys: set them as {prefix}{key}.KEY=VALUE")
            if key not in OPEN_GROUPS:
                _check_keys(value, defaults[key], verb, f"{prefix}{key}.")
