"""A job that SLURM has requeued goes on where it was."""

import hashlib
import os
import re
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded.atomic import atomic_path
from unfolded.cli.config.keys import Config

MARK = ".slurm_job"


def resume_if_requeued(config: Config, composed: DictConfig) -> None:
    """Set `resume`, and for an `out` that holds the time, the folder of the job's first start."""
    if "resume" not in config or os.environ.get("SLURM_RESTART_COUNT", "0") in ("", "0"):
        return
    out = Path(str(config["out"]))
    own = [folder for folder in (out, *_earlier_folders(out, composed)) if _is_own(folder)]
    if own:
        config["out"] = str(own[0])
    # What overwrite=true was to replace is still another run's if this job never got as far as that.
    config["resume"] = config["resume"] or bool(own) or not config["overwrite"] or _job() is None


def mark(out: Path) -> None:
    if (job := _job()) is not None:
        with atomic_path(out / MARK) as scratch:
            scratch.write_text(job)


def _job() -> str | None:
    """One job may run several commands."""
    number = os.environ.get("SLURM_JOB_ID")
    settings = HydraConfig.get()
    command = hashlib.sha256(str([settings.job.config_name, *settings.overrides.task]).encode()).hexdigest()
    return None if number is None else f"{number} {command}"


def _is_own(folder: Path) -> bool:
    return (folder / MARK).is_file() and (folder / MARK).read_text() == _job()


def _earlier_folders(out: Path, composed: DictConfig) -> list[Path]:
    """Those that differ from `out` only in their digits, as the time does. The latest comes first."""
    if "${now:" not in str(OmegaConf.to_container(composed)["out"]):  # type: ignore[call-overload,index]
        return []
    if HydraConfig.get().mode == RunMode.MULTIRUN:  # a sweep merges the jobs in its own folder, and must have all
        return []
    root = Path(out.anchor)
    pattern = re.sub(r"[\d*?[]", "?", str(out.relative_to(root)))
    return sorted(root.glob(pattern), reverse=True)
