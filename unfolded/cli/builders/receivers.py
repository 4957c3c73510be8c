"""From config to receivers, with their weights."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from hydra.utils import instantiate
from torch import nn

from unfolded.cli.builders.link import LABELS
from unfolded.cli.builders.specification import (
    SHARED_KEYS,
    file_keys,
    is_own,
    specification,
    split_name,
    without_weights,
)
from unfolded.cli.builders.targets import build_own_receiver
from unfolded.cli.job import Config, as_list, checksums, note, request
from unfolded.compiled import repays_compiling
from unfolded.compiled.path import TRITON, UNNAMED, check_compiled
from unfolded.detectors import DETECTORS, Detector, OAMPNet
from unfolded.detectors.oamp_net import SHIPPED, UNTRAINED
from unfolded.errors import UnfoldedError, UnfoldedWarning, check_count, find_name
from unfolded.evaluation.results.description import CHECKSUM_DIGITS, Columns, describe_receiver, flattened
from unfolded.evaluation.results.names import short_paths
from unfolded.io.weights import (
    MODEL_OF,
    NoWeightsError,
    load_weights,
    module_name,
    pretrained,
    read_config,
    weights_model,
)
from unfolded.link import LDPC, Frame, Simulator
from unfolded.receivers import Receiver, make_receiver
from unfolded.receivers.adaptive import Adaptive
from unfolded.receivers.als import NETWORK_MODELS
from unfolded.receivers.assembly import PLUGINS, check_step_names
from unfolded.receivers.banded import Banded
from unfolded.receivers.detecting import ESTIMATORS, WITH_DETECTOR, detectors_in
from unfolded.receivers.presets import LEARNED

LEAST_SPAN, LONGEST_SPAN = 24, 512  # in taps; the cost grows with the cube of the span

Built = tuple[nn.Module, str | None]
"""A receiver, and where its weights are from, if it has any."""


def build_receivers(
    config: Config,
    frame: Frame,
    names: list[str],
    span: int | None = None,
    code: LDPC | None = None,
    every: Sequence[str] = (),
) -> dict[str, nn.Module]:
    """The named receivers. Each takes those `receiver.*` keys that apply to it, and the `weights` made for it.

    NAME+DETECTOR is that receiver with a named detector. If several weights fit one receiver, `evaluate` and `cost`
    get a copy for each, named NAME@WEIGHTS. It goes without those that it lacks, if another receiver has them. Each
    receiver's `weights_source` says which weights it has.

    Args:
        span: the channel prior's length in taps, where neither a key nor the weights give one.
        code: the channel decoder, for turbo receivers.
        every: the receivers of the whole run, if it has more. A key need only apply to one of them.
    """
    files = {path: read_config(path) for path in weight_files(config)}
    build = partial(_build, frame=frame, alone=len(names) == 1, span=span, code=code)
    receivers: dict[str, nn.Module] = {}
    lacking: set[str] = set()
    for name in names:
        own, asked = _with_each_weights(build, config, name, files, names)
        short, lacking = short_paths(map(str, own)), lacking | (set(asked) - own.keys())
        for source, receiver in own.items():
            vars(receiver)["weights_source"] = source
            receivers[f"{name}@{short[str(source)]}" if len(own) > 1 else name] = receiver
    used = {receiver.weights_source for receiver in receivers.values()}
    for word in (lacking - used) & set(as_list(request().config["weights"])):  # not the default of `train`
        raise UnfoldedError(f"there are no {word} weights for {' or '.join(names)}: take that out of weights")
    if config["receiver"].get("turbo") and not any(map(turbo_rounds, receivers.values())):
        raise UnfoldedError("receiver.turbo applies to none of the receivers: add unfolded_adaptive or genie")
    _check_shared_keys(config, every or names)
    for path in files.keys() - used:
        made_for = files[path].get("receiver_name", f"the {files[path]['options'].get('model')} model")
        made_for += f"+{files[path]['detector']}" if "detector" in files[path] else ""
        raise UnfoldedError(f"{path} is for {made_for}, which is not among the receivers: add it, or drop the file")
    _note_receivers(config, frame, receivers)
    return receivers


def _check_shared_keys(config: Config, names: Sequence[str]) -> None:
    """Say which keys no receiver takes. Only `detector` is refused, since released commands may have the others."""
    specs = [specification(config, name, len(names) == 1)[1] for name in names]
    for key in SHARED_KEYS:
        if (value := config["receiver"].get(key)) is None or any(spec.get(key) == value for spec in specs):
            continue
        message, fix = f"receiver.{key} applies to none of the receivers", "leave it out"
        if key == "detector":
            raise UnfoldedError(f"{message}: add {' or '.join(WITH_DETECTOR)}, with no other detector after a +")
        if key == "iterations" and any("detector" in spec for spec in specs):
            fix = f"set a detector's as in 'detector={{name:ep,iterations:{value}}}'"
        warnings.warn(f"{message}: {fix}", UnfoldedWarning, stacklevel=1)


def _with_each_weights(
    build: Callable[..., Built], config: Config, name: str, files: dict[str, Config], names: list[str]
) -> tuple[dict[str | None, nn.Module], list[str]]:
    """The receiver by the source of its weights, and the sources that were tried besides the first."""
    words, base = [word for word in as_list(config["weights"]) if word in (SHIPPED, UNTRAINED)], split_name(name)[0]
    try:
        first, source = build(config | {"weights": words[0]} if words and not files else config, name, files)
    except NoWeightsError:
        if UNTRAINED not in words:
            raise
        first, source = build(config | {"weights": UNTRAINED}, name, {})
    if source == UNTRAINED and UNTRAINED not in words and (is_own(config, name) or detectors_in(first)):
        message = f"{name} runs untrained: pass weights=DIR/receiver.safetensors, or weights=untrained if you mean it"
        warnings.warn(message, UnfoldedWarning, stacklevel=1)
    own, others = {source: first}, _alternatives(files, source, base, [split_name(other)[0] for other in names])
    if source in (*files, *words) or (source and not files):
        others += [word for word in words if word != source]
    for other in others:
        only = {path: stored | {"receiver_name": base} for path, stored in files.items() if path == other}
        with suppress(NoWeightsError):
            receiver, taken = build(config | {"weights": other}, name, only)
            own |= {other: receiver} if taken == other else {}
        if len(own) > 1 and config["verb"] not in ("evaluate", "cost"):
            raise UnfoldedError(f"both {source} and {other} are weights for {name}: sweep over them with -m")
    return own, others


def _build(
    config: Config, name: str, files: dict[str, Config], frame: Frame, alone: bool, span: int | None, code: LDPC | None
) -> Built:
    preset, options = specification(config, name, alone)
    loop = {"decoder": code} if options.get("turbo") else {}
    if preset is None:
        receiver, path = _own_receiver(config, frame, name, options | loop, files, alone)
        return receiver, path or (UNTRAINED if list(receiver.parameters()) else None)
    options = instantiate(options, _convert_="all")
    name, detector = split_name(name)[0], _detector_name(options.get("detector"))
    usable = (detector, None) if preset in LEARNED else (detector,)  # the network's weights serve with any detector
    files = {path: stored for path, stored in files.items() if stored.get("detector") in usable}
    if preset in LEARNED and config["weights"] != UNTRAINED:
        own_steps = sorted(key for key, value in options.items() if _is_step(value) or key == "detector")
        check_step_names(own_steps)
        path = _file_for(files, name, (weights_model(options.get("model", MODEL_OF[preset])), own_steps))
        if path is None and set(own_steps) - set(PLUGINS):
            raise NoWeightsError(f"{name} needs its own weights: train it, then pass weights=DIR/receiver.safetensors")
        modules = [(key, part) for key in own_steps for part in as_list(options[key]) if isinstance(part, nn.Module)]
        learned = [key for key, part in modules if list(part.parameters())]
        if path is None and learned and config["verb"] != "train":
            message = (
                f"the {learned[0]} of {name} runs as it was built: if it must learn, pass the weights of a training"
            )
            warnings.warn(message, UnfoldedWarning, stacklevel=1)
        if path is not None and "detector" in files[path]:  # the file has its weights, at any depth
            options["detector"] = _with_weights(options["detector"], UNTRAINED)
        depth = options.pop("iterations", None) if not alone and MODEL_OF[preset] not in NETWORK_MODELS else None
        return _at_most(pretrained(preset, frame, path, **options, **loop), depth, name), path or SHIPPED
    path = _file_for(files, name, None)
    if preset in ESTIMATORS and detector == OAMPNet.name:  # it has all the weights, so those of any estimator serve
        path = path or next((path for path in files if files[path]["options"].get("model") not in NETWORK_MODELS), None)
        source = path or (UNTRAINED if config["weights"] == UNTRAINED else SHIPPED)
        receiver = make_receiver(preset, frame, **options | {"detector": _with_weights(options["detector"], source)})
        return receiver, cast(OAMPNet, detectors_in(receiver)[0]).options["weights"]
    if config["weights"] == UNTRAINED and "detector" in options:
        options["detector"] = _with_weights(options["detector"], UNTRAINED)
    if options.get("model", MODEL_OF.get(preset)) in ("prior", "exact"):
        options.setdefault("span", span if path is None else files[path]["options"].get("span"))
    receiver = make_receiver(preset, frame, **options, **loop)
    for part in receiver.modules() if path is None else ():
        if isinstance(part, Adaptive):  # its shortcut is trained, and the row will say "untrained"
            part.shortcut = None
    if path is None:
        return receiver, UNTRAINED if list(receiver.parameters()) else None
    return load_weights(receiver, path), path


def _alternatives(files: dict[str, Config], taken: str | None, name: str, names: list[str]) -> list[str]:
    """The other weight files that fit the receiver: same model and steps, and not trained for another in `names`."""
    if taken not in files:
        return []

    def build(path: str) -> tuple[Any, ...]:
        return files[path]["options"].get("model"), *map(files[path].get, ("own_steps", "module", "detector"))

    made_for = {path: stored.get("receiver_name") for path, stored in files.items()}
    unclaimed = [owner for owner in made_for.values() if owner not in names and made_for[taken] != name]
    owners = (made_for[taken], None, *unclaimed)
    return [path for path in files if path != taken and build(path) == build(taken) and made_for[path] in owners]


def _own_receiver(
    config: Config, frame: Frame, name: str, options: Config, files: dict[str, Config], alone: bool
) -> Built:
    """A `_target_` with its weights, and their file: the one trained under its name, or saved from its class."""
    name, detector = split_name(name)
    optional = () if alone else (*(key for key in SHARED_KEYS if key != "detector" or detector is None), "decoder")
    path = _file_for(files, name, None)
    rx = config["rx"] or (files[path].get("training", {}).get("rx") if path else None)
    receiver = build_own_receiver(options, frame, rx, optional)
    of_class = (file for file, stored in files.items() if stored.get("module") == module_name(receiver))
    nameless = {file: files[file] | {"receiver_name": name} for file in of_class if "receiver_name" not in files[file]}
    path = path or _file_for(nameless, name, None)
    return receiver if path is None else load_weights(receiver, path), path


def _note_receivers(config: Config, frame: Frame, receivers: dict[str, nn.Module]) -> None:
    """Record in the saved config each receiver's values for the keys that were left null."""
    note("receivers", list(dict.fromkeys(map(without_weights, receivers))))
    for name, receiver in receivers.items():
        labels = config["waveform"]["name"], name
        values: Config = {"turbo": turbo_rounds(receiver)}
        if isinstance(receiver, Receiver):
            values |= getattr(receiver, "options", {})
            values |= {"iterations": len(receiver.layers), "tolerance": receiver.tolerance}
            if values.get("neighbourhood") is None and values.get("model") in ("one_tap", "prior"):
                values["neighbourhood"] = getattr(frame.waveform, "default_neighbourhood", "exact")
            note("compiled", partial(getattr, receiver, "compiled"), *labels)  # `tune` decides later
        if receiver.weights_source:
            note("weights", receiver.weights_source, *labels)
        for key in SHARED_KEYS:
            if values.get(key) is not None:
                note(f"receiver.{key}", values[key], *labels)


def receiver_columns(config: Config, name: str, receiver: nn.Module, coded: bool) -> Columns:
    """The receiver's settings as columns of results.csv. `name` is NAME or NAME@WEIGHTS."""
    keys = file_keys(config, name)
    if "_target_" in keys:
        keys = keys | {key: config["receiver"][key] for key in SHARED_KEYS if config["receiver"].get(key) is not None}
    known = (*LABELS, "turbo") if "_target_" in keys else (*LABELS, *SHARED_KEYS)  # `describe_receiver` gives these
    columns = flattened("receiver", {key: value for key, value in keys.items() if key not in known})
    if "_target_" in str(keys.get("detector")) and detectors_in(receiver):
        columns |= flattened("receiver", {"detector": keys["detector"]})
    columns |= describe_receiver(name, receiver, coded)
    if source := vars(receiver)["weights_source"]:
        columns["weights"] = source
        if source not in (SHIPPED, UNTRAINED):
            columns["weights_sha256"] = checksums({"weights": source})["weights"][:CHECKSUM_DIGITS]
    return columns


def turbo_rounds(receiver: nn.Module) -> int:
    return getattr(getattr(receiver, "turbo", None), "rounds", 0)


def span_for(simulator: Simulator) -> int:
    """The length in taps of an untrained channel prior: that of the simulated impulse response, within limits."""
    return min(max(LEAST_SPAN, simulator.taps), LONGEST_SPAN // simulator.frame.tx)


def checkpoint_span(path: Path) -> int | None:
    """The span of the prior in a checkpoint, which a resumed run must keep. Training reports a damaged one."""
    try:
        tensors = torch.load(path, map_location="cpu", weights_only=True)["state_dict"]
        return next((tensor.shape[-1] for name, tensor in tensors.items() if name.endswith("prior.factors")), None)
    except Exception:  # torch raises many kinds
        return None


def weight_files(config: Config) -> list[str]:
    return [str(path) for path in as_list(config["weights"]) if path not in (SHIPPED, UNTRAINED)]


def tune(
    receiver: nn.Module, compiled: object, frames: int, rx: int, device: torch.device, name: str = UNNAMED
) -> None:
    """Apply the key `compiled`: true, false, triton, or auto for jobs that are long enough to repay it."""
    if not isinstance(compiled, bool) and compiled not in ("auto", TRITON):
        raise UnfoldedError(f"compiled must be auto, true or false, or triton, not {compiled!r}")
    if isinstance(receiver, Banded):
        for part in receiver.receivers():
            tune(part, compiled, frames, rx, device, name)
        receiver.compiled = any(part.compiled for part in receiver.receivers()) if compiled == "auto" else compiled
    elif isinstance(receiver, Receiver):
        receiver.compiled = repays_compiling(receiver, frames, rx, device) if compiled == "auto" else compiled
        check_compiled(receiver, name)


def _detector_name(given: Any) -> str | None:
    """Of a detector that is one of ours, as a file of weights records it."""
    first = next(iter(as_list(given)), None)
    if isinstance(first, nn.Module):
        return first.name if isinstance(first, Detector) else None
    return find_name(first.get("name") if isinstance(first, dict) else first, DETECTORS)


def _with_weights(detector: Any, weights: str) -> Any:
    """The option `detector`, with these weights for each named OAMP-Net that does not choose its own."""
    if isinstance(detector, list):
        return [_with_weights(each, weights) for each in detector]
    if isinstance(detector, nn.Module) or _detector_name(detector) != OAMPNet.name:
        return detector
    return {"weights": weights} | (detector if isinstance(detector, dict) else {"name": detector})


def _is_step(value: Any) -> bool:
    """Whether an option is a user's module, or a list that holds one."""
    return any(isinstance(item, nn.Module) for item in as_list(value))


def _file_for(files: dict[str, Config], name: str, build: tuple[str | None, list[str]] | None) -> str | None:
    """The first file trained under this name or, failing that, for the same model and steps."""
    named = [path for path, stored in files.items() if stored.get("receiver_name") == name]
    builds = {
        path: (weights_model(stored["options"].get("model")), stored["own_steps"]) for path, stored in files.items()
    }
    alike = [path for path in files if builds[path] == build]
    return next(iter(named or alike), None)


def _at_most(receiver: Receiver, depth: int | None, name: str) -> Receiver:
    """Truncate to `depth`. It is shared by all receivers of a run, so it may exceed this one's trained layers."""
    if depth is not None:
        check_count("receiver.iterations", depth, 0)
        if depth > len(receiver.layers):
            warnings.warn(f"{name} runs the {len(receiver.layers)} layers that it has", UnfoldedWarning, stacklevel=1)
        receiver.truncate(min(depth, len(receiver.layers)))
    return receiver
