"""Starting on several devices: what training and evaluation share."""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.multiprocessing import ProcessRaisedException

from unfolded.errors import UnfoldedError, check_count


def _launch(processes: int | None) -> tuple[int, int] | None:
    """The rank and the number of processes, if torchrun or srun started this one among several.

    A batch script and an interactive shell also have the SLURM variables of task 0, though no other task runs. Where
    the variables cannot tell these from srun, srun is assumed if `processes` equals the number of tasks.
    """
    variables = os.environ
    if int(variables.get("WORLD_SIZE", 1)) > 1 and "RANK" in variables:
        return int(variables["RANK"]), int(variables["WORLD_SIZE"])
    step = variables.get("SLURM_STEP_NUM_TASKS")
    tasks = int(step or variables.get("SLURM_NTASKS", "1"))
    if tasks == 1 or "SLURM_PROCID" not in variables:
        return None
    if rank := int(variables["SLURM_PROCID"]):
        return rank, tasks
    interactive = variables.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if os.isatty(0) or (step is None and (interactive or variables.get("ENVIRONMENT") == "BATCH")):
        return None
    return (0, tasks) if processes == tasks or (step is not None and not interactive) else None


def external_rank() -> int | None:
    """This process's rank if torchrun or SLURM started it as one of several, else None."""
    launch = _launch(None)
    return None if launch is None else launch[0]


def hardware(device: torch.device, devices: int, nodes: int) -> dict[str, Any]:
    """The arguments that Lightning's Trainer and Fabric both take."""
    check_count("devices", devices)
    check_count("nodes", nodes)
    if device.type == "cuda" and devices > torch.cuda.device_count():
        raise UnfoldedError(f"devices={devices}, but this machine has {torch.cuda.device_count()} GPU(s): lower it")
    launch = _launch(devices * nodes)
    if launch is None and nodes > 1:
        raise UnfoldedError("several nodes need a launcher: start the command under torchrun or srun")
    if launch is not None and devices * nodes != launch[1]:
        raise UnfoldedError(f"the launcher started {launch[1]} processes: set devices and nodes to that product")
    chosen = [device.index] if devices == 1 and device.type == "cuda" and device.index is not None else devices
    return {"accelerator": device.type, "devices": chosen, "num_nodes": nodes}


def cluster(devices: int, nodes: int) -> Any:
    """The plugin that tells Lightning who starts the processes. By default it assumes srun in any SLURM job."""
    from lightning.fabric.plugins import environments

    if _launch(devices * nodes) is None:
        return environments.LightningEnvironment()
    if environments.TorchElasticEnvironment.detect():
        return environments.TorchElasticEnvironment()
    if "RANK" in os.environ and "SLURM_PROCID" not in os.environ:
        return environments.LightningEnvironment()
    allocated = os.environ.get("SLURM_NTASKS_PER_NODE"), os.environ.get("SLURM_NNODES", str(nodes))
    if allocated != (str(devices), str(nodes)):
        raise UnfoldedError(
            f"for devices={devices} and nodes={nodes}, give srun --ntasks-per-node {devices} --nodes {nodes}"
        )
    return environments.SLURMEnvironment(auto_requeue=False)


def start_method(processes: int | None = None) -> Any:
    """Spawn unless a launcher started the processes: that does not rerun the command, so it works in sweeps too."""
    return "spawn" if _launch(processes) is None else "popen"


def ignore_lightning_warnings() -> None:
    """A spawned worker calls this itself, as it inherits no filter."""
    warnings.filterwarnings("ignore", module="lightning")


@contextmanager
def plain_lightning() -> Iterator[None]:
    """Silence Lightning's tips, and raise a worker's `UnfoldedError` or `OSError` without its traceback."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            ignore_lightning_warnings()
            yield
    except ProcessRaisedException as failure:
        _, found, message = str(failure).rpartition("UnfoldedError: ")
        if found:
            raise UnfoldedError(message.strip()) from None
        if failed := re.search(r"\[Errno (\d+)\] ([^:\n]*)(?:: ['\"](.*?)['\"].*)?\s*$", str(failure)):
            raise OSError(int(failed[1]), failed[2], failed[3]) from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
