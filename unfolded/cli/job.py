"""What every verb does first: check its keys, pick the device, and claim its output folder or resume in it."""

import hashlib
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded.atomic import atomic_path
from unfolded.cli.config.keys import Config as Config
from unfolded.cli.config.keys import as_list as as_list
from unfolded.cli.config.keys import leaves, lookup
from unfolded.cli.config.names import canonical
from unfolded.cli.config.record import as_asked, read_record, warn_of_changes
from unfolded.cli.config.request import OPEN_GROUPS, Request
from unfolded.cli.device import select_device
from unfolded.config_size import Size
from unfolded.errors import UnfoldedError
from unfolded.evaluation.memory import check_memory as check_memory
from unfolded.launch import external_rank

FREE_ON_RESUME = ("out", "resume", "overwrite", "progress", "device", "nodes", "objective")
SLURM_MARK = ".slurm_job"  # a file in `out` that names the SLURM job which wrote there

_request: Request | None = None  # of the running job; global, as `HydraConfig` is


def resolved(config: DictConfig) -> Config:
    """The config as plain data, checked, with values and names in their canonical spelling. Call it first."""
    global _request
    _request = Request(config)
    plain = _request.config
    if plain["out"] in (None, "") or isinstance(plain["out"], list | dict):
        raise UnfoldedError("out must name a folder")
    settings = HydraConfig.get()
    if settings.mode == RunMode.MULTIRUN:
        plain["out"] = str(Path(str(plain["out"])) / str(settings.sweep.subdir))
    _resume_if_requeued(plain, config)
    if plain.get("resume") and plain.get("waveforms") is None:
        _keep_earlier_labels(plain)
    return plain


def request() -> Request:
    if _request is None:
        raise UnfoldedError("no job is running: start one with unfolded.cli.main.main")
    return _request


def note(key: str, value: Any, *labels: str) -> None:
    """Record in the saved config the value that the job chose for a key left null or auto. See `Request.note`."""
    if _request is not None:
        _request.note(key, value, *labels)


def checksums(files: Mapping[str, Any]) -> dict[str, str]:
    """SHA-256 of the files that each key names, so that a resumed run cannot mix two versions of one."""
    paths = {key: [Path(str(path)) for path in as_list(named)] for key, named in files.items() if named}
    return {key: hashlib.sha256(b"".join(map(Path.read_bytes, own))).hexdigest() for key, own in paths.items()}


def typed_keys() -> set[str]:
    """The keys that were set, on the command line or in a file such as an experiment."""
    return set(request().origins)


def was_set(config: Config, key: str) -> bool:
    """Whether a key was set, or has another value than by default."""
    return key in typed_keys() or config[key] != request().defaults[key]


def group_option(group: str, name: str) -> Config:
    """One file of a config group, from the user's config folders or from the package."""
    return request().option(group, name)


def choose_device(name: object) -> torch.device:
    """Select the device and print the choice, with the reason if a GPU goes unused."""
    device, description = select_device(name)
    note("device", str(device))
    if not external_rank():
        print(description)
    return device


def claim_output(
    config: Config, results: Sequence[str], free: Collection[str] = (), spared: Collection[str] = ()
) -> Path:
    """Make `out` ready and save the config in it. Call it once the input has been checked, and the objects built.

    Args:
        results: glob patterns of what the verb writes. Earlier files stay unless `overwrite` is set.
        free: keys that may change when a run is resumed.
        spared: results that stay until they are replaced, even with `overwrite`.
    """
    out = Path(str(config["out"]))
    if external_rank():
        return out
    if request().library.record is not None:
        warn_of_changes(Path(str(request().library.record)), config)
    path, record, earlier = _record_path(config), request().record(config), _earlier(config, results)
    Size(f"the config to save as {path}").add(record)  # or the run could not be repeated or resumed
    if earlier and config.get("resume"):
        before = read_record(path)
        changed = _changed_keys(before, record, (*FREE_ON_RESUME, *free)) if before else []
        if changed or not before:
            cause = f"had another {changed[0]}" if changed else f"has lost its {path.name}"
            raise UnfoldedError(f"the run in {out} {cause}: resume with the keys it began with, or choose another out")
    else:
        refuse_overwriting(config, results)
    with atomic_path(path) as scratch:
        scratch.write_text(OmegaConf.to_yaml(record), encoding="utf-8")
        if not config.get("resume"):  # only after that write, so that a full disk costs no earlier result
            for result in earlier:
                if result.name not in spared:
                    result.unlink()  # or a later resume could take them for this run's
    if "resume" in config and (job := _slurm_job()) is not None:
        with atomic_path(out / SLURM_MARK) as scratch:
            scratch.write_text(job)
    return out


def refuse_overwriting(config: Config, results: Sequence[str]) -> None:
    earlier = _earlier(config, results)
    if earlier and not config["overwrite"]:
        resume = "resume=true to go on, " if "resume" in config else ""
        raise UnfoldedError(f"{earlier[0]} exists: choose another out, or set {resume}overwrite=true to replace it")


def _record_path(config: Config) -> Path:
    """config.yaml, or config.VERB.yaml if that name is taken by another verb or by the user's own file."""
    path = Path(str(config["out"])) / "config.yaml"
    taken = path.exists() and read_record(path).get("verb") != config["verb"]
    return path.with_name(f"config.{config['verb']}.yaml") if taken else path


def _earlier(config: Config, results: Sequence[str]) -> list[Path]:
    return [path for pattern in results for path in sorted(Path(str(config["out"])).glob(pattern))]


def _keep_earlier_labels(config: Config) -> None:
    """A record without `ran` labels a user's file by the `name` in it. Keep that label when resuming such a run."""
    before = read_record(_record_path(config))
    for group in OPEN_GROUPS if "ran" not in before else ():
        if (name := lookup(before, f"{group}.name")) and name == lookup(config, f"{group}.preset"):
            config[group]["name"] = name
    earlier = as_list(before.get("receivers"))  # as lmmse+EP, which its rows then hold
    if earlier and [request().label("receiver", name) for name in earlier] == config.get("receivers"):
        config["receivers"] = earlier


def _changed_keys(before: Config, now: Config, free: Collection[str]) -> list[str]:
    """The keys, other than `free`, in which two records differ. One that `before` lacks ran at its default."""
    defaults = dict(leaves({key: value for key, value in request().defaults.items() if key not in OPEN_GROUPS}))
    old, new = map(_asked_keys, (before, now))
    if "ran" not in before:  # such a record omits the keys that a user's file inherits
        asked = [key for key in new if key in typed_keys() or key.rpartition(".")[0] in typed_keys() - {*OPEN_GROUPS}]
        new = {key: value for key, value in new.items() if key in old or key in defaults or key in asked}
    changed = [key for key in new | old if old.get(key, defaults.get(key)) != new.get(key)]
    return [key.removeprefix("file.") for key in changed if key not in free and key.partition(".")[0] not in free]


def _asked_keys(record: Config) -> Config:
    """With the user's files under `file`. An earlier release saved some names as they were typed."""
    defaults, files = request().defaults, lookup(record, "ran.files", {})
    files = {path: canonical(content, defaults, path.partition("/")[0]) for path, content in files.items()}
    return dict(leaves(canonical(as_asked(record), defaults) | {"file": files}))


def _resume_if_requeued(config: Config, composed: DictConfig) -> None:
    """If SLURM has requeued this job, set `resume`, and point a time-stamped `out` to the folder of its first start.

    A job does not requeue itself, and Lightning's `hpc_ckpt_*.ckpt` files are neither written nor read.
    """
    if "resume" not in config or os.environ.get("SLURM_RESTART_COUNT", "0") in ("", "0"):
        return
    out, job = Path(str(config["out"])), _slurm_job()
    marks = [folder / SLURM_MARK for folder in (out, *_earlier_folders(out, composed))]
    own = [mark.parent for mark in marks if mark.is_file() and mark.read_text() == job]
    if own:
        config["out"] = str(own[0])
    # With overwrite=true and no mark, the results in `out` are another run's, and must not be resumed.
    config["resume"] = config["resume"] or bool(own) or not config["overwrite"] or job is None


def _slurm_job() -> str | None:
    """The job's number and a hash of the command, as one job may run several commands."""
    number, settings = os.environ.get("SLURM_JOB_ID"), HydraConfig.get()
    command = hashlib.sha256(str([settings.job.config_name, *settings.overrides.task]).encode()).hexdigest()
    return None if number is None else f"{number} {command}"


def _earlier_folders(out: Path, composed: DictConfig) -> list[Path]:
    """The folders that differ from a time-stamped `out` only in their digits, the latest first."""
    if "${now:" not in str(OmegaConf.to_container(composed)["out"]):  # type: ignore[call-overload,index]
        return []
    if HydraConfig.get().mode == RunMode.MULTIRUN:  # a sweep merges the jobs in its own folder, and must have all
        return []
    root = Path(out.anchor)
    return sorted(root.glob(re.sub(r"[\d*?[]", "?", str(out.relative_to(root)))), reverse=True)
