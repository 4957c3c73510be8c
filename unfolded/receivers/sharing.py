"""One set of the network's weights, for stacks of any depth on any frame, with tracking or without."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.layers.detection.plugin import following
from unfolded.layers.resolution import net_depth
from unfolded.link import Frame
from unfolded.receivers.assembly import PLUGINS
from unfolded.receivers.network import Network

SHIPPED = Path(__file__).parent.parent / "weights"
WAVEFORMS = ("fbmc", "ofdm", "fmt", "gfdm")
# Tracking and the search for users' offsets wrap the initialiser.
WRAPPED = re.compile(r"initialiser(\.0)?(\.fit)?\.(?=updates|noise_estimates|belief|rounds|noises|\w+\.logit)")
LAYER = re.compile(r"layers\.(\d+)\.")


def waveform_kind(frame: Frame) -> str:
    """The waveform with shipped weights that this one is, or is most like."""
    waveform = frame.waveform
    name = waveform.describe()["name"]
    return name if name in WAVEFORMS else "fbmc" if waveform.real else "ofdm" if waveform.prefix else "fmt"


def stored_name(name: str) -> str:
    """What a file calls a tensor of the receiver."""
    return "initialiser." + name[found.end() :] if (found := WRAPPED.match(name)) else name


def stored_tensors(module: nn.Module) -> dict[str, Tensor]:
    """What its `state_dict` holds, with a shared tensor under its first name only."""
    buffers = dict(module.named_buffers())
    persistent = module.state_dict() if buffers else {}  # it is slow, as it visits a repeated layer each time
    return dict(module.named_parameters()) | {name: buffers[name] for name in buffers if name in persistent}


def step_of(name: str) -> str:
    """The step that holds the tensor of this name, or the detector or denoiser within it."""
    parts = LAYER.sub("", name, 1).split(".")
    return next((part for part in parts if part in PLUGINS), parts[0])


def matched(receiver: Network, weights: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The weights that the receiver has a place for, by its own first name for each, and the others.

    A layer that the weights lack takes the last one before it, and a tied layer the last of all.
    """
    weights = {stored_name(name): tensor for name, tensor in weights.items()}
    stored = sorted({int(found[1]) for name in weights if (found := LAYER.match(name))})
    skipped = {id(tensor) for tensor in receiver.frame.parameters()}
    first_names: dict[int, str] = {}
    placed: dict[str, Tensor] = {}
    used = set()
    for name, tensor in receiver.state_dict(keep_vars=True).items():
        first, source = first_names.setdefault(id(tensor), name), stored_name(name)
        if found := LAYER.match(name):
            index = max((index for index in stored if index <= int(found[1])), default=0)
            source = f"layers.{index}.{name[found.end() :]}"
        if id(tensor) in skipped or source not in weights:
            continue
        if first in placed and not receiver.options["tied"] and not torch.equal(placed[first], weights[source]):
            raise UnfoldedError(
                f"the weights differ between {first} and {name}, which this receiver shares: build it as trained"
            )
        placed[first] = weights[source]
        used.add(source)
    return placed, {name: tensor for name, tensor in weights.items() if name not in used}


def spread_over(
    receiver: Network, weights: Mapping[str, Tensor], plugins: tuple[str, ...] = PLUGINS
) -> dict[str, Tensor]:
    """`matched`, for weights that must fit: what does not keeps its name, or stays absent, for an error.

    A scalar that only one side has, as joint decisions have no step, is left as it is, unless its step is the user's
    own. So are the `plugins` that the weights were made without.
    """
    placed, others = matched(receiver, weights)
    own, learnable = receiver.own_steps, receiver.options["learnable"]
    for name, tensor in stored_tensors(receiver).items():
        optional = step_of(name) in plugins or (name.endswith(".logit") and step_of(name) not in own)
        if optional and name not in placed:
            placed[name] = tensor
    for name, tensor in others.items():
        deeper = (found := LAYER.match(name)) and int(found[1]) >= len(receiver.layers)
        if not deeper and not (learnable and name.endswith(".logit") and step_of(name) not in PLUGINS):
            placed[name] = tensor
    return placed


def retire(receiver: Network, values: Mapping[str, Tensor], origin: str) -> None:
    """Keep stored values that no step reads with the receiver, which writes them back when it is saved."""
    receiver.retired = dict(values)
    if values:
        warnings.warn(
            f"{origin} comes from an earlier network, and {len(values)} of its values belong to rules that are gone. "
            "They are kept but not used: fine-tune with `unfolded train weights=FILE`, or with train(receiver, ...)",
            UnfoldedWarning,
            stacklevel=3,
        )


def on_frame(receiver: Network, frame: Frame) -> Network:
    """The network for another frame, at that frame's depth, with the very same Parameters, detectors and denoisers."""
    options: dict[str, Any] = receiver.options | {"iterations": net_depth(frame), "model": "net"}
    layers = list(receiver.layers)
    layers = (layers + layers[-1:] * options["iterations"])[: options["iterations"]]
    for name, path in (("detector", "symbol_update.detector"), ("denoiser", "channel_update.update.denoiser")):
        if name in receiver.own_steps:
            options[name] = [following(layer.get_submodule(path), frame) for layer in layers]
    other = Network(frame, **options)
    if "detector" in options:
        other.readout.detector = receiver.readout.detector
    shared, _ = matched(other, dict(receiver.named_parameters()))
    for name, parameter in shared.items():
        owner, _, attribute = name.rpartition(".")
        if step_of(name) not in PLUGINS:
            setattr(other.get_submodule(owner), attribute, parameter)
    return other
