"""Resuming a checkpoint that holds a `Correction`, which was all that the adaptive model learned in version 1."""

from typing import Any

from torch import nn

from unfolded.layers import Bounded
from unfolded.layers.adaptive import Correction
from unfolded.receivers.sharing import stored_name


def parameter_groups(module: nn.Module) -> tuple[list[nn.Parameter], list[nn.Parameter]]:
    """The steps' bounded scalars and all other parameters, in the optimiser's order."""
    scalars = [part.logit for part in module.modules() if isinstance(part, Bounded) and part.logit is not None]
    known = set(map(id, scalars))
    return scalars, [parameter for parameter in module.parameters() if id(parameter) not in known]


def migrate(checkpoint: dict[str, Any], training: nn.Module) -> None:
    """Make the checkpoint fit the module. What it held goes on with its moments, and the rest starts as it is."""
    held = {stored_name(name): tensor for name, tensor in checkpoint["state_dict"].items()}
    if not any(name.startswith("correction.") for name in held):
        return
    for part in training.modules():
        if isinstance(part, Correction):
            part.make_learnable()
    if checkpoint.get("format_version", 1) > 1:
        return
    checkpoint["state_dict"] = {name: held.get(stored_name(name), own) for name, own in training.state_dict().items()}

    names = {id(parameter): stored_name(name) for name, parameter in training.named_parameters()}
    groups = [[names[id(parameter)] for parameter in group] for group in parameter_groups(training)]
    places = {name: place for place, name in enumerate(groups[0] + groups[1])}
    optimiser, history = checkpoint["optimizer_states"][0], checkpoint.get("history", {})
    earlier = [places[name] for name in places if name in held]  # their order has not changed
    optimiser["state"] = {earlier[index]: moments for index, moments in optimiser["state"].items()}
    for stored, group in zip(optimiser["param_groups"], groups, strict=True):
        stored["params"] = [places[name] for name in group]
    history["first"] = {}
