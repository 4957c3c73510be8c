"""Values as people write them: 1e4 frames, 0:5:30 dB, 16-QAM."""

import os
import re
from decimal import Decimal
from typing import Any

from unfolded.cli.config.keys import PATH_KEYS, Config, as_list, lookup
from unfolded.config_size import Size
from unfolded.errors import UnfoldedError

NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?\s*"
COLONS = re.compile(rf"{NUMBER}(:{NUMBER}){{1,2}}")
MOST_POINTS = 10_000
LISTS = ("speeds_kmh", "channel.delays_ns", "channel.powers_db")
LEVELS = ("snr_db", "ebno_db")  # a list for evaluate and cost, and a range for the other verbs
RANGES = (*LEVELS, "cfo", "doppler_hz", "speed_kmh", "radio.")
SIZES = tuple(f"waveform.{key}" for key in ("subcarriers", "fft_size", "hop", "overlap", "subsymbols", "prefix"))
WORDS = (
    *("precision", "format", "device", "compiled", "loss", "objective", "frame.pilots", "receiver.neighbourhood"),
    *("receiver.model", "waveform.prototype", "waveform.demodulation"),
    *("formats", "domain", "width", "datatype"),
)


def tidied(config: Config, defaults: Config, prefix: str = "") -> Config:
    """The config with each value in its canonical spelling, whether it was typed or came from a file."""
    return {
        key: tidied(value, defaults, f"{prefix}{key}.")
        if isinstance(value, dict)
        else _tidied_value(f"{prefix}{key}", value, defaults)
        for key, value in config.items()
    }


def takes_points(key: str, verb: str) -> bool:
    return key in LISTS or (key in LEVELS and verb in ("evaluate", "cost"))


def points(key: str, text: str) -> list[float]:
    """first:last or first:step:last, with both ends, as in MATLAB."""
    first, *middle, last = (Decimal(part.strip()) for part in text.split(":"))
    step = middle[0] if middle else Decimal(1)
    steps = (last - first) / step if step else Decimal(-1)
    if steps < 1 and first != last:  # also Python's order, as 0:30:5, which would be one point
        raise UnfoldedError(f"{key}={text} takes no step from {first} to {last}: write first:step:last, as 0:5:30")
    if steps >= MOST_POINTS:
        raise UnfoldedError(f"{key}={text} has more than {MOST_POINTS} points: take a longer step")
    return [_whole(float(first + index * step)) for index in range(max(int(steps), 0) + 1)]


def _tidied_value(key: str, value: Any, defaults: Config) -> Any:
    if takes_points(key, defaults["verb"]) and any(map(_has_colons, as_list(value))):
        found: list[Any] = []
        size = Size(key)
        for item in as_list(value):
            found += (own := points(key, item) if _has_colons(item) else [item])
            size.count(len(own))
        return found
    if key.startswith(RANGES) and any(map(_has_colons, as_list(value))):
        text, *others = as_list(value)
        if others or text.count(":") > 1:
            raise UnfoldedError(f"{key} takes one value, or a range to draw from as low:high; -m sweeps over steps")
        return [_whole(float(end)) for end in text.split(":")]
    if isinstance(value, list):
        return [_tidied_value(key, item, defaults) for item in value]
    if isinstance(value, str):
        if key in PATH_KEYS:
            return os.path.expanduser(value)  # noqa: PTH111
        if key in ("constellation", "training.constellations"):
            return re.sub(r"^qam(\d+)$", r"\1qam", re.sub("[-_ ]", "", value.lower()))
        return value.lower() if key in WORDS else value
    # Only counts become integers. An option of a user's module stays as written, as it may tell 1.0 from 1.
    default = 0 if key in SIZES else lookup(defaults, key, 0.0)
    return value if isinstance(default, float) else _whole(value)


def _has_colons(value: Any) -> bool:
    return isinstance(value, str) and COLONS.fullmatch(value) is not None


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else value
