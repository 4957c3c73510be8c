"""The kinds of keys, and dotted keys in nested dicts."""

from collections.abc import Iterator, Mapping
from typing import Any

Config = dict[str, Any]

PARTS = ("waveform", "channel", "receiver", "code")  # groups whose files describe one object
PRESETS = ("standard", "experiment")  # groups whose files set any key
GROUPS = (*PARTS, *PRESETS)
PATH_KEYS = ("input", "out", "weights", "frame.file", "channel.file", "truth", "sequence")


def as_list(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def leaves(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key with its value."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def lookup(config: Config, key: str, absent: Any = None) -> Any:
    value: Any = config
    for part in key.split("."):
        if not isinstance(value, dict) or part not in value:
            return absent
        value = value[part]
    return value


def assign(config: Config, key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for part in parents:
        config = config.setdefault(part, {})
    config[last] = value
