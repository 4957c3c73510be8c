"""The settings in a row of results, normalised so that equivalent runs compare equal."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

from unfolded.evaluation.results.names import RECEIVERS, SETTINGS, TIME_VARYING
from unfolded.io.results import CONDITIONS, is_measure, parse_setting
from unfolded.link import Interferer, Neighbour, Radio, Tone
from unfolded.receivers.adaptive.receiver import adaptive_depth

Row = Mapping[str, Any]
Settings = dict[str, Any]

CHECKSUM = "_sha256"  # after a column that names a file
DERIVED = (
    "format_version",
    "frame.length",
    "doppler_low_hz",
    "default_depth",
    "code_rate",
    "pilot_share",
    "turbo",
    *CONDITIONS,
)
FOLDERS = ("run", "job")
# With `SETTINGS` and `DERIVED`, how the names of all our own settings begin
PREFIXES = ("frame", "seed", "track_cfo", "track_iq", "oversampling", "weights" + CHECKSUM, *FOLDERS)
# Settings that state the same quantity. Rows are compared in only one of each group.
EQUIVALENTS = (
    ("snr_db", "ebno_db"),
    ("speed_kmh", "doppler_hz"),
    ("waveform.spacing", "sample_rate"),
    ("waveform.fft_size", "oversampling"),
)
# Defaults that follow from other settings, and so may change along a curve
AUTOMATIC: dict[str, Callable[[Row], Any]] = {
    "waveform.hop": lambda row: math.ceil(round(row["waveform.fft_size"] * (1 + row["waveform.rolloff"]), 9)),
    "receiver.iterations": lambda row: (
        adaptive_depth(row["frame.length"], row["waveform.fft_size"])
        if row["receiver.model"] == "adaptive"
        else int(row["default_depth"])
    ),
}


def settings_of(rows: Sequence[Row]) -> list[Settings]:
    """The settings of each row. One that does not apply is left out."""
    found = [_own_settings(row) for row in rows]
    _split_checkpoints(found)
    for key in {key for own in found for key in own}:
        if key.endswith(CHECKSUM):
            _name_by_content(found, key.removesuffix(CHECKSUM))
        elif (default := _default(key)) is not None:
            for own in found:
                if key.startswith("radio.") or own.get(key.split(".")[0]):
                    own.setdefault(key, default)
    return found


def chosen_settings(rows: Sequence[Row], x: str = "") -> list[Settings]:
    """`settings_of`, without the `AUTOMATIC` defaults that differ between rows, unless they are `x`.

    Rows of earlier releases do not say if their depth is the default. They keep it, and so do all rows of that depth.
    """
    found = settings_of(rows)
    for key, default in AUTOMATIC.items():
        verdicts = [(own, key != x and _is_default(row, key, default)) for own, row in zip(found, rows, strict=True)]
        kept = {(own.get(parent(key) or ""), own.get(key)) for own, verdict in verdicts if verdict is None}
        automatic = [own for own, verdict in verdicts if verdict and (own.get(parent(key) or ""), own[key]) not in kept]
        owners = [owner for owner, _ in {(own.get(parent(key) or ""), own[key]) for own in automatic}]
        for own in automatic:
            if owners.count(own.get(parent(key) or "")) > 1:
                del own[key]
    return found


def comparable(rows: Sequence[Row], x: str) -> list[Settings]:
    """`chosen_settings`, with one of each group of `EQUIVALENTS`, and without settings that change only with `x`."""
    found = chosen_settings(rows, x)
    static = not any(own.get("doppler_hz") for own in found)
    for forms in EQUIVALENTS:
        kept = x if x in forms else plainest(found, forms)
        spare = [key for key in forms if key != kept]
        if x != "carrier_hz" and "speed_kmh" in forms and (kept == "doppler_hz" or static):
            spare.append("carrier_hz")  # it acts through the Doppler shift alone
        for own in found:
            for key in spare:
                own.pop(key, None)
    for key in {key for own in found for key in own if parent(key) == x}:
        if len({(own.get(x), own.get(key)) for own in found}) == len({own.get(x) for own in found}):
            for own in found:
                own.pop(key, None)
    return found


def added(rows: Sequence[Row]) -> list[str]:
    """The numeric columns that a user has added. Each may be a measure or a setting."""
    ours = {*SETTINGS, *DERIVED, *PREFIXES}
    keys = dict.fromkeys(key for row in rows for key in row)
    foreign = (key for key in keys if key not in ours and key.split(".")[0] not in ours and not is_measure(key))
    return [key for key in foreign if has_numbers(rows, key)]


def has_numbers(rows: Sequence[Row], column: str) -> bool:
    return any(is_number(row.get(column)) for row in rows)


def plainest(found: Sequence[Settings], forms: Sequence[str]) -> str:
    """Which of equivalent settings the user gave: the one that all rows have, with the fewest and roundest values."""

    def clutter(key: str) -> tuple[int, ...]:
        values = {own.get(key) for own in found}
        uneven = sum(isinstance(value, float) and value != round(value, 3) for value in values)
        return sum(key not in own for own in found), len(values), uneven

    return min(forms, key=clutter)


def parent(key: str) -> str | None:
    """The setting that `key` depends on, as the prefix does on the waveform. Only rows that agree in it compare."""
    if key in ("weights", "track_cfo", "track_iq") or key.startswith("receiver."):
        return "receiver"
    if key in ("waveform.subcarriers", "waveform.fft_size", "waveform.spacing"):
        return None
    if key == "frame.symbols" or key.startswith("waveform."):
        return "waveform"
    if key in ("frame.pilot_spacing", "frame.pilot_share"):
        return "frame.pilots"
    return "code" if key == "code.iterations" else "channel" if key.startswith("channel.") else None


def is_described(row: Row) -> bool:
    """Rows of the first release have only a few of the settings."""
    return "frame.symbols" in row


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _own_settings(row: Row) -> Settings:
    known = {key: value for key, value in row.items() if value is not None and value == value and value != ""}
    own = {key: value for key, value in known.items() if not is_measure(key) and key not in DERIVED}
    if "code.rate" in own or "code.message_bits" in own:
        own["code"] = "LDPC"  # its sizes follow from the frame
    if "turbo" in known:
        own["receiver.turbo"] = known["turbo"]
    if "waveform.fft_size" in own and "waveform.subcarriers" in own:
        own["oversampling"] = own["waveform.fft_size"] / own["waveform.subcarriers"]
    own |= _motion(row)
    groups = {key: known.get(key, "") for key in ("radio", "neighbour")}
    groups |= {f"users.{user}": text for user, text in enumerate(re.findall(r"{(.*?)}", known.get("users", "")))}
    for key in ("interferer", "tone"):
        each = re.findall(r"{(.*?)}", known.get(key, ""))
        groups |= {key if len(each) == 1 else f"{key}.{index}": text for index, text in enumerate(each)}
    for group, text in groups.items():
        own |= {
            f"{group}.{key}": parse_setting(value) for key, value in re.findall(r"(\w+)[:=](\[.*?]|[^,\s}]+)", text)
        }
    own |= {key: True for key in CONDITIONS[1:] if key in known}
    return {key: _hashable(value) for key, value in own.items()}


def _split_checkpoints(found: Sequence[Settings]) -> None:
    """Take NAME@WEIGHTS apart. The @ is part of a user's name if nothing else speaks of weights."""
    named = [own for own in found if "receiver" in own]
    bases = [label.partition("@")[0] for label in {str(own["receiver"]) for own in named}]
    for own in named:
        own["receiver"] = label = str(own["receiver"])
        name, _, checkpoint = label.partition("@")
        if name and checkpoint and ("weights" in own or name.partition("+")[0] in RECEIVERS or bases.count(name) > 1):
            own["receiver"] = name
            own.setdefault("weights", checkpoint)


def _motion(row: Row) -> Settings:
    speed, high = row.get("speed_kmh", 0.0), row.get("doppler_hz", 0.0)
    if speed != speed:
        return dict.fromkeys(("speed_kmh", "doppler_hz"), TIME_VARYING)
    low = row.get("doppler_low_hz", high)
    if low == high:
        return {"speed_kmh": speed, "doppler_hz": high}
    return {"speed_kmh": f"[{speed * low / high:.4g},{speed:.4g}]", "doppler_hz": f"[{low:.4g},{high:.4g}]"}


def _hashable(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.10g}")
    return str(value) if isinstance(value, list | dict) else value


def _default(key: str) -> Any:
    """The default of a field of a radio, user, interferer or tone, whose column lists only the other values."""
    group, name = key.split(".")[0], key.split(".")[-1]
    kinds = {"radio": Radio, "interferer": Interferer, "tone": Tone}
    fields = dataclasses.fields(kinds.get(group, Neighbour)) if group in CONDITIONS else ()
    return next((field.default for field in fields if field.name == name), None)


def _name_by_content(found: Sequence[Settings], key: str) -> None:
    """Give files the same name if, and only if, their checksums are equal."""
    names: dict[str, str] = {}
    for own in found:
        if (checksum := own.pop(key + CHECKSUM, None)) is not None:
            name = own.get(key, key)
            own[key] = names.setdefault(checksum, f"{name} ({checksum[:6]})" if name in names.values() else name)


def _is_default(row: Row, key: str, default: Callable[[Row], Any]) -> bool | None:
    try:
        return bool(row[key]) and row[key] == default(row)
    except (KeyError, TypeError, ValueError):  # the row has no such setting, or does not say its default
        return None
