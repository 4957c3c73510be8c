"""Checkpoints: written atomically, read as tensors and plain data only, and migrated from earlier versions."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import nn

from unfolded.atomic import atomic_path
from unfolded.errors import UnfoldedError
from unfolded.layers import Bounded
from unfolded.receivers.network import Network
from unfolded.receivers.sharing import retire, stored_name

CHECKPOINT_VERSION = 3  # earlier versions differ only for the models of time-varying channels
PREFIX = "receiver."


class SafeCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # torch's own writer does not tell why a write failed
        torch.save(checkpoint, content)
        with atomic_path(Path(path)) as scratch:
            scratch.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, map_location: Any = "cpu", weights_only: bool | None = None) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # torch raises many kinds for a damaged file
            raise UnfoldedError(f"{path} is not a readable checkpoint: remove it to start again") from error
        if checkpoint.get("format_version", CHECKPOINT_VERSION) > CHECKPOINT_VERSION:
            raise UnfoldedError(f"{path} comes from a later release: upgrade unfolded")
        return checkpoint


def parameter_groups(module: nn.Module) -> tuple[list[nn.Parameter], list[nn.Parameter]]:
    """The steps' bounded scalars and all other parameters, in the optimiser's order."""
    scalars = [part.logit for part in module.modules() if isinstance(part, Bounded) and part.logit is not None]
    known = set(map(id, scalars))
    return scalars, [parameter for parameter in module.parameters() if id(parameter) not in known]


def migrate(checkpoint: dict[str, Any], training: nn.Module, receiver: Network) -> None:
    """Make a checkpoint of an earlier version fit the module, in place.

    Parameters that still exist keep their values and Adam moments, and new ones keep their initial values. Those that
    no longer exist are stored under "retired", with their moments.
    """
    held, ours, optimiser = checkpoint["state_dict"], training.state_dict(), checkpoint["optimizer_states"][0]
    first_names: dict[int, str] = {}
    for name, tensor in held.items():  # a shared tensor is listed under each of its names
        if name.startswith(PREFIX):
            first_names.setdefault(tensor.data_ptr(), name)
    recorded = [PREFIX + name for name in checkpoint.get("history", {}).get("first", {})]
    earlier = sorted(recorded or first_names.values(), key=lambda name: not name.endswith(".logit"))
    moments = {earlier[index]: state for index, state in optimiser["state"].items()}

    names = {id(parameter): name for name, parameter in training.named_parameters()}
    groups = [[names[id(parameter)] for parameter in group] for group in parameter_groups(training)]
    places = {name: place for place, name in enumerate(groups[0] + groups[1])}
    optimiser["state"] = {places[name]: state for name, state in moments.items() if name in places}
    for stored, group in zip(optimiser["param_groups"], groups, strict=True):
        stored["params"] = [places[name] for name in group]
    gone = [name for name in first_names.values() if name not in ours]
    checkpoint["state_dict"] = {name: held.get(name, own) for name, own in ours.items()}
    checkpoint["retired"] = {
        "weights": {stored_name(name.removeprefix(PREFIX)): held[name] for name in gone},
        "moments": {name: moments[name] for name in gone if name in moments},
    }
    retire(receiver, checkpoint["retired"]["weights"], "the checkpoint")
