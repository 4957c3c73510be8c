"""Weights as safetensors, with what they were made for in the metadata. Loading never unpickles."""

import json
import warnings
import zlib
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.atomic import atomic_path
from unfolded.detectors import Detector, OAMPNet
from unfolded.errors import UnfoldedError, UnfoldedWarning, find_name, known_name
from unfolded.link import Frame
from unfolded.receivers import ALS, LMMSE, Perfect, Receiver
from unfolded.receivers.als import NETWORK_MODELS
from unfolded.receivers.assembly import PLUGINS
from unfolded.receivers.banded import Banded
from unfolded.receivers.custom import OwnReceiver
from unfolded.receivers.detecting import ESTIMATORS, detectors_in
from unfolded.receivers.network import Network
from unfolded.receivers.presets import LEARNED, make_receiver, refuse_command_line_name, spelt_options
from unfolded.receivers.sharing import SHIPPED, matched, retire, spread_over, stored_name, stored_tensors, waveform_kind
from unfolded.waveforms import FilterBank
from unfolded.waveforms.base import Neighbourhood

FORMAT_VERSION = 3  # only the network writes it; all other files are as in version 1
ANY_CONSTELLATION = "any"
MODEL_OF = dict(zip(LEARNED, ("one_tap", "prior", "exact", "net", "adaptive"), strict=True))
TRANSMITTER = {  # where a frame keeps what is learnable, and its name in a file
    "_learned": "transmitter.pilots",
    "precoder._learned": "transmitter.precoder",
    "waveform._learned": "transmitter.prototype",
    "waveform._receive_learned": "transmitter.receive_prototype",
}

Module = TypeVar("Module", bound=nn.Module)


class NoWeightsError(UnfoldedError):
    """There are no shipped weights for a receiver."""


def save_weights(receiver: nn.Module, path: str | Path, **notes: Any) -> None:
    """Write the weights, learned pilots and prototypes, and the configuration. `notes` are kept with them, as JSON."""
    from safetensors.torch import save

    frame, tensors = _frame_of(receiver), _own_tensors(receiver)
    config: dict[str, Any] = {
        "waveform": {} if frame is None else frame.waveform.describe(),
        "constellation": ANY_CONSTELLATION if frame is None else frame.constellation.name,
        "options": receiver.options | {"iterations": len(receiver.layers)} if isinstance(receiver, ALS) else {},
        "own_steps": receiver.own_steps if isinstance(receiver, ALS) else ["all"],
    }
    if not isinstance(receiver, ALS):
        config["module"] = module_name(receiver)
    if named := [part.name for part in detectors_in(receiver) if isinstance(part, Detector)]:
        config["detector"] = named[0]
    if frame is not None:
        tensors |= {name: torch.from_numpy(_values(frame, name)) for name in _learnable(frame)}
        if not isinstance(receiver, ALS | LMMSE | Perfect) or frame.learnable:
            config["layout"] = _layout(frame)
    if isinstance(receiver, Network):
        config["depth_chosen"] = len(receiver.layers) != receiver.default_depth(receiver.frame)
        tensors = receiver.retired | {stored_name(name): tensor for name, tensor in tensors.items()}
        config["has_retired"] = bool(receiver.retired)
    version = FORMAT_VERSION if isinstance(receiver, Network) else 1
    metadata = {"format_version": str(version), "config": json.dumps(config | notes)}
    content = save({name: _as_real(tensor).cpu().contiguous().clone() for name, tensor in tensors.items()}, metadata)
    with atomic_path(Path(path)) as scratch:
        scratch.write_bytes(content)


def module_name(receiver: nn.Module) -> str:
    """The class, by which a file that bears no receiver's name is told."""
    return type(_bare(receiver)).__name__


def read_config(path: str | Path) -> dict[str, Any]:
    """What a weights file says of itself."""
    from safetensors import SafetensorError, safe_open

    if not Path(path).is_file():
        raise UnfoldedError(f"there is no weights file {path}: give the receiver.safetensors of a training run")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        version = int(metadata["format_version"])
        if version <= FORMAT_VERSION:
            config = json.loads(metadata["config"])
            needed = {key: config[key] for key in ("waveform", "constellation", "options", "own_steps")}
            return needed | config | {"format_version": version}
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise UnfoldedError(f"{path} is damaged or is not a weights file: use one that unfolded train wrote") from error
    raise UnfoldedError(f"{path} has format version {version}, from a later release: upgrade unfolded")


def load_weights(receiver: Module, path: str | Path) -> Module:
    """Load weights into a receiver or a module that was built as theirs was, and return it.

    The waveform and the constellation must match. Frame length, pilots, guards and antenna counts are free. For
    `unfolded_net` and `unfolded_adaptive`, which take each other's weights at any depth, only the waveform's kind must.
    Those of an estimator with OAMP-Net serve any frame. Learned pilots and prototypes go into a learnable frame.
    """
    if isinstance(receiver, Banded):
        for part in receiver.receivers():
            load_weights(part, path)
        return receiver
    config, frame = read_config(path), _frame_of(receiver)
    misfit = frame and config["waveform"] and _misfit(config, frame)
    if misfit:
        raise UnfoldedError(f"{path} was made for another frame ({misfit}): use that frame, or train for this one")
    stored, sources = _load(path), {} if frame is None else _learnable(frame)
    learned = {name: stored.pop(name) for name in TRANSMITTER.values() if name in stored}
    if isinstance(receiver, Network) and config["options"].get("model") in NETWORK_MODELS:
        stored = _for_network(receiver, stored, config, path)
    elif _is_oamp_net_alone(config):  # each estimator keeps it under another name
        places = {name.rpartition("detector.")[2]: name for name in _own_tensors(receiver)}
        stored = {places.get(name.rpartition("detector.")[2], name): tensor for name, tensor in stored.items()}
    sources = {name: source for name, source in sources.items() if name in learned}
    stored |= {name: learned[name] for name in sources}
    wanted = _own_tensors(receiver) | {name: torch.from_numpy(_values(frame, name)) for name in sources}
    for name in sorted(stored.keys() | wanted.keys()):
        lazy = name in wanted and nn.parameter.is_lazy(wanted[name])
        if name not in stored or name not in wanted or not (lazy or stored[name].shape == _as_real(wanted[name]).shape):
            raise UnfoldedError(f"{path} was made for another receiver (they differ in {name}): build it as trained")
        if not stored[name].isfinite().all():
            raise UnfoldedError(f"{path} holds NaN or infinity in {name}: train again")
        if wanted[name].is_complex():
            stored[name] = torch.view_as_complex(stored[name].clone())  # the file aligns reals only
    for name, source in sources.items():
        values = stored.pop(name).reshape(source.shape)
        source.detach().copy_(values if source.is_complex() else values.real)
    _bare(receiver).load_state_dict(stored, strict=False)  # a shared tensor is stored under its first name only
    if (
        frame is not None
        and config.get("layout", _layout(frame)) != _layout(frame)
        and "transmitter.pilots" not in sources
    ):
        message = f"{path} was trained with other pilots, guards or symbols than this frame has, and may rely on them"
        warnings.warn(message, UnfoldedWarning, stacklevel=2)
    return receiver


def pretrained(name: str, frame: Frame, weights: str | Path | None = None, **options: Any) -> Receiver:
    """A learned receiver with the shipped weights, or with those of a file, ready for inference.

    `iterations` may cut the depth, and for `unfolded_net` and `unfolded_adaptive` raise it. Other `options` go to
    `ALS`, your own steps among them. Parameters are frozen; `requires_grad_()` thaws them, and so does `train` if
    none is thawed. With a `detector`, the name may also be training, lmmse or perfect.

    >>> import unfolded as uf
    >>> len(pretrained("unfolded_exact", uf.Frame(uf.FBMC()), iterations=4).layers)
    4
    """
    refuse_command_line_name(name)
    if options.get("detector") is not None and find_name(name, ESTIMATORS):
        made = cast(Receiver, make_receiver(name, frame, **options))
        return _frozen(made if weights is None else load_weights(made, weights))
    name, options = known_name("learned receiver", name, LEARNED), spelt_options(options)
    path = shipped_weights(name, frame) if weights is None else Path(weights)
    config = read_config(path)
    trained = config["options"]
    if weights_model(trained.get("model")) != weights_model(options.get("model", MODEL_OF[name])):
        raise UnfoldedError(f"{path} is not for {name} but for the {trained.get('model')} model: name its receiver")
    if trained["model"] in NETWORK_MODELS:  # any depth will do: by default the frame's, unless training chose one
        if config.get("depth_chosen", config["format_version"] == 1 and not trained["tied"]):
            options = ({"iterations": trained["iterations"]} if trained["model"] == MODEL_OF[name] else {}) | options
        options = {
            "tied": trained["tied"] and config["format_version"] > 1,
            "without": trained.get("without", []),
        } | options
        trained = {key: trained[key] for key in ("learnable", "soft", "span")}
    depth = options.pop("iterations", None) if "iterations" in trained else None
    for key in trained.keys() & options.keys():
        if options[key] != trained[key] and not (key == "neighbourhood" and _serves(trained, options[key], frame)):
            raise UnfoldedError(f"{path.name} was trained with {key}={trained[key]}: train anew to change it")
    receiver = make_receiver(name, frame, **(trained | options))
    assert isinstance(receiver, Receiver)
    load_weights(receiver, path)
    if depth is not None:
        receiver.truncate(depth)
    return _frozen(receiver)


def _frozen(receiver: Receiver) -> Receiver:
    for tensor in _own_tensors(receiver).values():  # a frame that is being learned stays so
        tensor.requires_grad_(False)
    return receiver


def shipped_weights(name: str, frame: Frame) -> Path:
    """The shipped file that fits the frame."""
    waveform = frame.waveform.describe()
    stem = f"{waveform_kind(frame)}_unfolded_net" if MODEL_OF[name] in NETWORK_MODELS else f"{waveform['name']}_{name}"
    path = SHIPPED / f"{stem}.safetensors"
    misfit = _misfit(read_config(path), frame) if path.exists() else "they are for FBMC and OFDM"
    if misfit:
        raise NoWeightsError(
            f"no shipped weights fit {name} on this frame ({misfit}): run `unfolded train receiver={name} "
            f"waveform={waveform['name']} waveform.subcarriers={frame.subcarriers} out=DIR`, with your other waveform "
            "and frame keys, and pass weights=DIR/receiver.safetensors"
        )
    return path


def weights_model(model: str | None) -> str | None:
    """One name for the models that take each other's weights."""
    return "net" if model in NETWORK_MODELS else model


def _load(path: str | Path) -> dict[str, Tensor]:
    from safetensors.torch import load_file  # on first use, so that a GPU can be measured on a machine that lacks it

    return load_file(path)


def _for_network(
    receiver: Network, stored: dict[str, Tensor], config: dict[str, Any], path: str | Path
) -> dict[str, Tensor]:
    """The tensors by the receiver's names. Where an earlier network's file has no value, the shipped one is taken."""
    lacking = set(config["own_steps"]) - set(receiver.own_steps)
    if config["format_version"] > 1 and lacking:
        raise UnfoldedError(f"{path} was made for a network with its own {min(lacking)}: build it as trained")
    if (config["format_version"] == FORMAT_VERSION and not config.get("has_retired")) or not stored:
        receiver.retired = {}
        return spread_over(receiver, stored, tuple(name for name in PLUGINS if name not in config["own_steps"]))
    placed, others = matched(receiver, stored)
    retire(receiver, others, str(path))
    return (
        _own_tensors(receiver) | matched(receiver, _load(shipped_weights("unfolded_net", receiver.frame)))[0] | placed
    )


def _serves(trained: dict[str, Any], neighbourhood: Neighbourhood, frame: Frame) -> bool:
    """Whether the learned interference weights, if there are any, are those of this neighbourhood too."""
    waveform = frame.waveform
    if trained["model"] == "exact" or not isinstance(waveform, FilterBank):
        return True
    both = (neighbourhood, trained["neighbourhood"])
    return not any(map(waveform.interference_terms, both)) or waveform.stencil(both[0]) is waveform.stencil(both[1])


def fits(path: str | Path, frame: Frame) -> bool:
    """Whether a weights file was made for this waveform and constellation."""
    return _misfit(read_config(path), frame) is None


def _misfit(config: dict[str, Any], frame: Frame) -> str | None:
    theirs = config["waveform"] | {"constellation": config["constellation"]}
    ours = frame.waveform.describe() | {"constellation": frame.constellation.name}
    if config["options"].get("model") in NETWORK_MODELS:
        ours = {} if theirs.get("name") == waveform_kind(frame) else {"name": ours["name"]}
    elif _is_oamp_net_alone(config):
        return None
    ours.pop("carrier_hz", None)  # the grid is rid of it
    if frame.waveform.learnable:
        ours.pop("prototype", None)
    for key, value in ours.items():
        if theirs.get(key) not in (value, ANY_CONSTELLATION):
            return f"{'waveform' if key == 'name' else key} {theirs.get(key)}, not {value}"
    return None


def _is_oamp_net_alone(config: dict[str, Any]) -> bool:
    """Whether the file is that of training, lmmse or perfect, which have no weights but their OAMP-Net's."""
    estimator = config.get("module") in (LMMSE.__name__, Perfect.__name__) or config["options"].get("iterations") == 0
    return estimator and config.get("detector") == OAMPNet.name


def _bare(receiver: nn.Module) -> nn.Module:
    return receiver.module if isinstance(receiver, OwnReceiver) else receiver


def _frame_of(receiver: nn.Module) -> Frame | None:
    frame = getattr(receiver, "frame", None)
    return frame if isinstance(frame, Frame) else None


def _own_tensors(receiver: nn.Module) -> dict[str, Tensor]:
    """Each once, and without those of the frame."""
    frame = _frame_of(receiver)
    others = set(map(id, [] if frame is None else frame.parameters()))
    return {name: tensor for name, tensor in stored_tensors(_bare(receiver)).items() if id(tensor) not in others}


def _learnable(frame: Frame) -> dict[str, Tensor]:
    """The caller's tensors, by their names in a file."""
    parts = frame.named_modules()
    return {TRANSMITTER[place]: part.source for place, part in parts if place in TRANSMITTER}


def _values(frame: Any, name: str) -> np.ndarray:
    if name == "transmitter.precoder":
        return frame.precoder.describe()
    return frame.pilots if name == "transmitter.pilots" else getattr(frame.waveform, name.partition(".")[2])


def _layout(frame: Frame) -> str:
    pilots = np.round(frame.pilots.astype(complex).ravel().view(float) * 1e4).astype("<i8")
    return f"{zlib.crc32(pilots.tobytes() + frame.payload_mask.tobytes()):08x}"


def _as_real(tensor: Tensor) -> Tensor:
    """Not every release of safetensors holds complex numbers."""
    return torch.view_as_real(tensor.detach().resolve_conj()) if tensor.is_complex() else tensor.detach()
