"""Which preset and options a receiver's name stands for, from its file and the keys that all receivers share."""

from typing import Any

from unfolded.cli.job import Config, group_option, request, typed_keys
from unfolded.errors import check_name, find_name
from unfolded.io.weights import MODEL_OF
from unfolded.receivers.als import NETWORK_MODELS
from unfolded.receivers.presets import BOUNDS, CLOSED_FORM, LEARNED, LOOPLESS, PRESETS, takes_detector

SHARED_KEYS = ("iterations", "tolerance", "neighbourhood", "span", "tied", "soft", "turbo", "detector")


def specification(config: Config, name: str, alone: bool) -> tuple[str | None, dict[str, Any]]:
    """A receiver's preset and options, or for a user's class None and its keys. `alone`: the run has no other."""
    name, detector = split_name(name)
    typed = {key.removesuffix(".name") for key in typed_keys()}  # as in receiver.detector.name
    given = {key: value for key, value in config["receiver"].items() if value is not None}
    spec = {key: value for key, value in file_keys(config, name).items() if key != "name" and value is not None}
    if given.get("name", name) != name:  # share only overrides, not the chosen receiver's file
        given = {key: value for key, value in given.items() if key == "name" or f"receiver.{key}" in typed}
    if "name" not in given:
        for key in given:
            check_name("receiver key", key, SHARED_KEYS)
    spec |= {key: given[key] for key in SHARED_KEYS if key in given}
    chosen = spec.get("detector")  # NAME+DETECTOR overrules it, unless it holds that detector's options
    if detector is not None and not find_name(chosen.get("name") if isinstance(chosen, dict) else chosen, [detector]):
        spec["detector"] = detector
    tracking = {key: True for key in ("track_cfo", "track_iq") if config[key]}
    if "_target_" in spec:
        return None, spec | tracking

    preset = spec.pop("preset", name)
    check_name("receiver", preset, PRESETS)
    if preset in (*BOUNDS, "lmmse"):  # these have no layers for the shared keys to set
        spec = {key: value for key, value in spec.items() if key not in SHARED_KEYS or key in ("turbo", "detector")}
    if not alone and "turbo" in given and not _takes_decoder(preset, spec):
        del spec["turbo"]
    shared = "detector" in given and detector is None and ("name" not in given or "receiver.detector" in typed)
    if not alone and shared and not takes_detector(preset, spec):
        del spec["detector"]
    if preset in BOUNDS:
        return preset, spec
    if preset in CLOSED_FORM:
        spec = {key: value for key, value in spec.items() if key not in ("iterations", "tolerance", "tied")}
    if not alone and spec.get("model", MODEL_OF.get(preset, "one_tap")) in ("one_tap", *NETWORK_MODELS):
        spec.pop("span", None)
    return preset, spec | tracking


def without_weights(label: str) -> str:
    """NAME of NAME@WEIGHTS. Either may have an @ too."""
    parts, chosen = label.split("@"), request().config["receiver"]["name"]
    names = ("@".join(parts[:count]) for count in range(len(parts), 1, -1))
    return next((name for name in names if name == chosen or request().library.option("receiver", name)), parts[0])


def split_name(label: str) -> tuple[str, str | None]:
    """The receiver, spelt as its file is, and the detector in NAME+DETECTOR@WEIGHTS. NAME may have a plus too."""
    name, library = without_weights(label), request().library
    if "+" not in name or library.option("receiver", name) or name == request().config["receiver"]["name"]:
        return name, None
    name, _, detector = name.rpartition("+")
    return library.option("receiver", name) or name, detector


def file_keys(config: Config, label: str) -> Config:
    """The keys of the receiver's config file. The one chosen by `receiver=NAME` also has the overrides."""
    name = split_name(label)[0]
    return config["receiver"] if config["receiver"]["name"] == name else group_option("receiver", name)


def is_own(config: Config, label: str) -> bool:
    return "_target_" in file_keys(config, label)


def _takes_decoder(preset: str, spec: dict[str, Any]) -> bool:
    soft = preset in (*LEARNED, "genie") or spec.get("learnable") or spec.get("model", "one_tap") != "one_tap"
    return preset not in LOOPLESS and bool(spec.get("soft", soft))
