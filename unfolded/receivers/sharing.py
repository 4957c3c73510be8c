"""One set of the network's weights, for stacks of any depth on any frame, with tracking or without."""

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from unfolded.layers.adaptive import Correction
from unfolded.layers.resolution import net_depth
from unfolded.link import Frame
from unfolded.receivers.als import ALS

RENAMED = (
    (r".*\.profile\.network\.", "over_delay."),
    (r".*\.check\.network\.", "over_time."),
    (r".*\.check\.correction\.", "correction."),
    (r"initialiser(\.0)?(\.fit)?\.(?=rounds|noises|\w+\.logit)", "initialiser."),  # tracking and users' offsets wrap it
)
LAYER = re.compile(r"layers\.(\d+)\.")


def stored_name(name: str) -> str:
    """What a file calls a tensor of the receiver."""
    for pattern, short in RENAMED:
        if found := re.match(pattern, name):
            return short + name[found.end() :]
    return name


def step_of(name: str) -> str:
    """The step that holds the tensor of this name."""
    return LAYER.sub("", name, 1).partition(".")[0]


def spread_over(receiver: ALS, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The weights by the receiver's own names, each shared tensor under its first.

    Layers past the last of the weights take that one, and so does a tied layer. A scalar that only one side has, as
    joint decisions have no step, is left as it is, unless its step is the user's own. Any other tensor that does not
    fit keeps its name for an error.
    """
    weights = {stored_name(name): tensor for name, tensor in weights.items()}
    if any(name.startswith("correction.") for name in weights):
        for part in receiver.modules():
            if isinstance(part, Correction):
                part.make_learnable()
    last = max((int(found[1]) for name in weights if (found := LAYER.match(name))), default=0)
    skipped = {id(tensor) for tensor in receiver.frame.parameters()}
    first_names: dict[int, str] = {}
    spread, used, own = {}, set(), receiver.own_steps
    for name, tensor in receiver.state_dict(keep_vars=True).items():
        if id(tensor) in skipped:
            continue
        first = first_names.setdefault(id(tensor), name)
        source = LAYER.sub(lambda found: f"layers.{min(int(found[1]), last)}.", stored_name(name), 1)
        used.add(source)
        if source in weights:
            spread[first] = weights[source]
        elif (name.endswith(".logit") and step_of(name) not in own) or source.startswith("correction."):
            spread.setdefault(first, tensor)
    deeper = (name for name in weights if (found := LAYER.match(name)) and int(found[1]) >= len(receiver.layers))
    spare, learnable = weights.keys() - used - {*deeper}, receiver.options["learnable"]
    if receiver.frame.precoder is not None:
        spare = {name for name in spare if not name.startswith("over_time.")}
    return spread | {name: weights[name] for name in spare if not (learnable and name.endswith(".logit"))}


def on_frame(receiver: ALS, frame: Frame) -> ALS:
    """The network for another frame, at that frame's depth, with the very same Parameters."""
    options: dict[str, Any] = receiver.options | {"iterations": net_depth(frame), "model": "net"}
    other = ALS(frame, **options)
    shared = spread_over(other, dict(receiver.named_parameters()))
    for name, _ in list(other.named_parameters()):
        owner, _, attribute = name.rpartition(".")
        if isinstance(shared.get(name), nn.Parameter):
            setattr(other.get_submodule(owner), attribute, shared[name])
    return other
