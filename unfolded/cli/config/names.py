"""The canonical spelling of the names among a config's values: what results and saved configs hold."""

import pkgutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

from unfolded.cli.config.keys import Config, lookup
from unfolded.errors import spelt

DETECTORS, PATTERNS = "unfolded.detectors:DETECTORS", "unfolded.link.pilots:PATTERNS"
WEIGHTS = ("shipped", "untrained")
NAMES: dict[str, str | tuple[str, ...]] = {  # or where they are listed, which is imported only if the key is set
    **dict.fromkeys(("precoder", "frame.precoder"), "unfolded.link.precoders:NAMES"),
    **dict.fromkeys(("frame.pilots", "pilots", "pilots.pattern"), PATTERNS),
    **dict.fromkeys(("receiver.detector", "receiver.detector.name"), DETECTORS),
    **dict.fromkeys(("weights", "receiver.detector.weights"), WEIGHTS),
    "receiver.model": "unfolded.receivers.als:ALL_MODELS",
    "receiver.preset": "unfolded.receivers.presets:PRESETS",
    "receiver.without": "unfolded.receivers.network:PARTS",
    "training.only": "unfolded.receivers.assembly:PLUGINS",
    "objective": "unfolded.evaluation.plots:QUANTITIES",
}


def canonical(value: Any, defaults: Config, key: str = "") -> Any:
    """A config or one of its values. A file's name stays as it is, and so do the options of a user's class."""
    if isinstance(value, dict):
        if not str(value.get("_target_", "unfolded.")).startswith("unfolded."):
            return value
        return {name: canonical(item, defaults, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
    if isinstance(value, list):
        return [canonical(item, defaults, key) for item in value]
    if key not in NAMES or not isinstance(value, str) or value == lookup(defaults, key):
        return value
    name = spelt(value, known(NAMES[key]))
    return value if name != value and NAMES[key] is WEIGHTS and Path(value).is_file() else name


def known(names: str | tuple[str, ...]) -> Collection[str]:
    return pkgutil.resolve_name(names) if isinstance(names, str) else names
