"""Building what a user's config names by `_target_`."""

import inspect
import pkgutil
from typing import Any

from hydra.utils import instantiate
from torch import nn

from unfolded.cli.config.keys import Config
from unfolded.errors import UnfoldedError
from unfolded.link import Frame
from unfolded.receivers import Receiver
from unfolded.receivers.custom import OwnReceiver, as_receiver
from unfolded.receivers.tracking import track_image, track_offset

TRACKING = {"track_cfo": track_offset, "track_iq": track_image}


def locate(target: str, group: str) -> Any:
    try:
        return pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise UnfoldedError(
            f"the {group} {target} cannot be imported ({error}): write it as module.Class, "
            "with the module in the working folder or installed"
        ) from error


def build_own_receiver(options: Config, frame: Frame, rx: int | None, optional: tuple[str, ...] = ()) -> nn.Module:
    """Call the target with `frame` and `rx` if it asks for them, and with the other keys.

    Args:
        optional: keys that were meant for all receivers, and are left out if this one does not take them.
    """
    options = dict(options)
    name = options.pop("_target_")
    target = locate(name, "receiver")
    if not callable(target):
        raise UnfoldedError(f"the receiver {name} is not a class: write it as module.Class")
    signature = inspect.signature(target)
    asked = signature.parameters
    kinds = {parameter.kind for parameter in asked.values()}
    takes_any = inspect.Parameter.VAR_KEYWORD in kinds and target.__init__ is not nn.Module.__init__
    foreign = [] if takes_any else [key for key in (*optional, *TRACKING, "takes") if key not in asked]
    ours = {key: options.pop(key) for key in foreign if key in options}

    keys = {
        key: value if key == "decoder" else instantiate({key: value}, _convert_="all")[key]
        for key, value in options.items()
    }
    if "rx" in asked and rx is not None:
        keys.setdefault("rx", rx)
    first = next(iter(asked.values()), None)
    if "frame" in asked:
        keys["frame"] = frame
    elif first is not None and first.default is first.empty and first.name not in (*keys, "rx", "args", "kwargs"):
        keys[first.name] = frame
    try:
        signature.bind(**keys)
    except TypeError as error:
        raise UnfoldedError(
            f"the receiver {name} cannot be built ({error}): match its keys to its arguments"
        ) from error
    module = target(**keys)
    receiver = OwnReceiver(frame, module, ours["takes"]) if "takes" in ours else as_receiver(module, frame)
    for key, track in TRACKING.items():
        if ours.get(key) and isinstance(receiver, Receiver):
            track(receiver)
    return receiver
