"""Weights as safetensors, with what they were made for in the metadata. Loading never unpickles."""

import json
from itertools import chain
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save
from torch import Tensor, nn

from unfolded.atomic import atomic_path
from unfolded.errors import UnfoldedError, check_name
from unfolded.link import Frame
from unfolded.receivers import ALS, Receiver
from unfolded.receivers.presets import LEARNED, make_receiver
from unfolded.waveforms import FilterBank
from unfolded.waveforms.base import Neighbourhood

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent.parent / "weights"
ANY_CONSTELLATION = "any"
WAVEFORMS = ("fbmc", "ofdm", "fmt", "gfdm")
MODEL_OF = dict(zip(LEARNED, ("one_tap", "prior", "exact", "adaptive"), strict=True))


def save_weights(receiver: Receiver, path: str | Path, **notes: Any) -> None:
    """Write the weights and the receiver's configuration. `notes` are kept with them, as JSON."""
    config = {
        "waveform": receiver.frame.waveform.describe(),
        "constellation": receiver.frame.constellation.name,
        "options": receiver.options | {"iterations": len(receiver.layers)} if isinstance(receiver, ALS) else {},
        "own_steps": receiver.own_steps if isinstance(receiver, ALS) else ["all"],
    }
    metadata = {"format_version": str(FORMAT_VERSION), "config": json.dumps(config | notes)}
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in _unique_tensors(receiver).items()}
    with atomic_path(Path(path)) as scratch:
        scratch.write_bytes(save(tensors, metadata))


def read_config(path: str | Path) -> dict[str, Any]:
    """What a weights file says of itself."""
    if not Path(path).is_file():
        raise UnfoldedError(f"there is no weights file {path}: give the receiver.safetensors of a training run")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        version = int(metadata["format_version"])
        if version <= FORMAT_VERSION:
            config = json.loads(metadata["config"])
            return {key: config[key] for key in ("waveform", "constellation", "options", "own_steps")} | config
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise UnfoldedError(f"{path} is damaged or is not a weights file: use one that unfolded train wrote") from error
    raise UnfoldedError(f"{path} has format version {version}, from a later release: upgrade unfolded")


def load_weights(receiver: Receiver, path: str | Path) -> Receiver:
    """Load weights into a receiver that was built as theirs was, and return it.

    The waveform and the constellation must match. Frame length, pilots, guards and antenna counts are free. For
    the adaptive model only the waveform's kind must.
    """
    misfit = _misfit(read_config(path), receiver.frame)
    if misfit:
        raise UnfoldedError(f"{path} was made for another frame ({misfit}): use that frame, or train for this one")
    stored, wanted = load_file(path), _unique_tensors(receiver)
    for name in sorted(stored.keys() | wanted.keys()):
        if name not in stored or name not in wanted or stored[name].shape != wanted[name].shape:
            raise UnfoldedError(f"{path} was made for another receiver (they differ in {name}): build it as trained")
        if not stored[name].isfinite().all():
            raise UnfoldedError(f"{path} holds NaN or infinity in {name}: train again")
    receiver.load_state_dict(stored, strict=False)  # a shared tensor is stored under its first name only
    return receiver


def pretrained(name: str, frame: Frame, weights: str | Path | None = None, **options: Any) -> Receiver:
    """A learned receiver with the shipped weights, or with those of a file, ready for inference.

    `iterations` may cut the depth, and for `unfolded_adaptive` raise it. Other `options` go to `ALS`, your own steps
    among them. Parameters are frozen; `requires_grad_()` thaws them, as `train` does.

    >>> import unfolded as uf
    >>> len(pretrained("unfolded_exact", uf.Frame(uf.FBMC()), iterations=4).layers)
    4
    """
    check_name("learned receiver", name, LEARNED)
    path = shipped_weights(name, frame) if weights is None else Path(weights)
    trained = read_config(path)["options"]
    if trained.get("model") != options.get("model", MODEL_OF[name]):
        raise UnfoldedError(f"{path} is not for {name} but for the {trained.get('model')} model: name its receiver")
    if trained["model"] == "adaptive" and trained["tied"]:  # one layer, which needs no neighbourhood, at any depth
        trained = {key: value for key, value in trained.items() if key not in ("iterations", "neighbourhood")}
    depth = options.pop("iterations", None) if "iterations" in trained else None
    for key in trained.keys() & options.keys():
        if options[key] != trained[key] and not (key == "neighbourhood" and _serves(trained, options[key], frame)):
            raise UnfoldedError(f"{path.name} was trained with {key}={trained[key]}: train anew to change it")
    receiver = make_receiver(name, frame, **(trained | options))
    assert isinstance(receiver, Receiver)
    load_weights(receiver, path)
    if depth is not None:
        receiver.truncate(depth)
    return receiver.requires_grad_(False)


def shipped_weights(name: str, frame: Frame) -> Path:
    """The shipped file that fits the frame."""
    waveform = frame.waveform.describe()
    path = SHIPPED / f"{_kind(frame) if MODEL_OF[name] == 'adaptive' else waveform['name']}_{name}.safetensors"
    misfit = _misfit(read_config(path), frame) if path.exists() else "they are for FBMC and OFDM"
    if misfit:
        raise UnfoldedError(
            f"no shipped weights fit {name} on this frame ({misfit}): run `unfolded train receiver={name} "
            f"waveform={waveform['name']} waveform.subcarriers={frame.subcarriers} out=DIR`, with your other waveform "
            "and frame keys, and pass weights=DIR/receiver.safetensors"
        )
    return path


def _serves(trained: dict[str, Any], neighbourhood: Neighbourhood, frame: Frame) -> bool:
    """Whether the learned interference weights, if there are any, are those of this neighbourhood too."""
    waveform = frame.waveform
    if trained["model"] == "exact" or not isinstance(waveform, FilterBank):
        return True
    both = (neighbourhood, trained["neighbourhood"])
    return not any(map(waveform.interference_terms, both)) or waveform.stencil(both[0]) is waveform.stencil(both[1])


def _kind(frame: Frame) -> str:
    """The named waveform that this one is, or is most like."""
    waveform = frame.waveform
    name = waveform.describe()["name"]
    return name if name in WAVEFORMS else "fbmc" if waveform.real else "ofdm" if waveform.prefix else "fmt"


def _misfit(config: dict[str, Any], frame: Frame) -> str | None:
    theirs = config["waveform"] | {"constellation": config["constellation"]}
    ours = frame.waveform.describe() | {"constellation": frame.constellation.name}
    if config["options"].get("model") == "adaptive":
        ours = {} if theirs.get("name") == _kind(frame) else {"name": ours["name"]}
    for key, value in ours.items():
        if theirs.get(key) not in (value, ANY_CONSTELLATION):
            return f"{'waveform' if key == 'name' else key} {theirs.get(key)}, not {value}"
    return None


def _unique_tensors(module: nn.Module) -> dict[str, Tensor]:
    persistent = module.state_dict().keys()
    return {
        name: tensor for name, tensor in chain(module.named_parameters(), module.named_buffers()) if name in persistent
    }
