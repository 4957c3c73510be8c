"""The rows of results.csv: a score, and the settings of the link and the receiver, read from the objects that ran.

A setting's column has the name of its key in the configuration.
"""

import hashlib
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor, nn

from unfolded.detectors import Detector
from unfolded.errors import UnfoldedError
from unfolded.evaluation.statistics import Score
from unfolded.io.results import STATIC
from unfolded.layers.tracking.imbalance import ImageRemoval
from unfolded.link import Channel, Fading, Frame, Simulator
from unfolded.link.motion import doppler_shift
from unfolded.link.pilots import BY_SHARE, SHARES, pilot_pattern
from unfolded.link.replay import Stored
from unfolded.receivers import Receiver
from unfolded.receivers.detecting import detectors_in
from unfolded.receivers.network import Network
from unfolded.receivers.presets import CLOSED_FORM
from unfolded.sync.offset import Acquisition
from unfolded.waveforms import FBMC, Waveform

Columns = dict[str, Any]

TRACKERS = {"track_cfo": Acquisition, "track_iq": ImageRemoval}
SPACED = ("comb", "scattered")
FADING = ("rician_k_db", "rx_correlation", "tx_correlation")
LONGEST_TEXT, CHECKSUM_DIGITS, SHARE_DIGITS = 60, 16, 12
WIDEST_SPACING = 32  # of the pilot patterns that are recognised


def make_row(link: Columns, receiver: Columns, score: Score) -> Columns:
    """The columns that are read most come first."""
    first = {key: (link | receiver)[key] for key in ("waveform", "channel", "receiver", "snr_db", "ebno_db")}
    return first | score.columns() | {"bler": score.bler, "goodput": score.goodput} | link | receiver


def levels(simulator: Simulator, key: str, value: float) -> dict[str, float]:
    """The SNR and Eb/N0, from the one that `key` names."""
    if key == "ebno_db":
        return {"snr_db": simulator.snr_db(value), "ebno_db": float(value)}
    return {"snr_db": float(value), "ebno_db": value - simulator.snr_db(0)}


def describe_link(simulator: Simulator, config: Mapping[str, Any] | None = None) -> Columns:
    """`config`, if the simulator was built from one, gives the names of its waveform, channel and files."""
    frame, code, (low, high) = simulator.frame, simulator.code, simulator.cfo
    columns = {"constellation": frame.constellation.name, "tx": frame.tx, "rx": simulator.rx}
    columns |= motion(simulator) | {"cfo": float(low) if low == high else cell([low, high])}
    columns |= describe_waveform(frame.waveform, config and config["waveform"]) | describe_frame(frame)
    if config is None:
        columns |= describe_channel(simulator.channel)
    else:
        columns |= channel_keys(config) | {"waveform": config["waveform"]["name"]}
        if config["frame"]["pilots"] in (*SPACED, *BY_SHARE) and config["frame"]["file"] is None:
            asked = ("pilots", "pilot_spacing" if config["frame"]["pilots"] in SPACED else "pilot_share")
            columns |= flattened("frame", {key: config["frame"][key] for key in asked})
    columns |= {"precision": "double" if simulator.anchor.itemsize == 8 else "single"} | simulator.conditions()
    if code is not None:
        size = {"code.message_bits": code.message_bits} if code.fixed_message else {"code.rate": code.rate}
        columns |= {"code_rate": code.k / code.n, **size, "code.iterations": code.iterations}
    return columns


def motion(simulator: Simulator) -> dict[str, float]:
    """The speed and Doppler columns. They are NaN if the time variation comes from a file or from per-user speeds."""
    low, high = simulator.doppler_hz
    carrier = {"carrier_hz": simulator.carrier_hz}
    if simulator.fades_in_time and not high:
        return dict.fromkeys(STATIC, math.nan) | carrier
    speed_kmh = round(high / doppler_shift(1, simulator.carrier_hz), 9)
    return {"speed_kmh": speed_kmh, "doppler_hz": high, "doppler_low_hz": low} | carrier


def describe_waveform(waveform: Waveform, keys: Mapping[str, Any] | None = None) -> Columns:
    """`keys` are the config that built the waveform, if known. They name what its prototype filter cannot."""
    own = waveform.describe()
    name = own.pop("name")
    if keys is not None:
        own = {key: own.get(key) if value is None else value for key, value in keys.items()}
    elif isinstance(waveform, FBMC):
        own |= {"hop": None, "overlap": len(waveform.prototype) // waveform.fft_size}
    own |= {"subcarriers": waveform.subcarriers, "fft_size": waveform.fft_size}
    own["spacing"] = waveform.sample_rate / waveform.fft_size
    return {"waveform": name} | flattened("waveform", own) | {"sample_rate": waveform.sample_rate}


def describe_frame(frame: Frame) -> Columns:
    """Pilots and active subcarriers that no config keys describe are named by a checksum."""
    ascending = frame.active[frame.ascending]
    guards = [int(side.argmax()) for side in (ascending, ascending[::-1])]
    holes = frame.subcarriers - sum(guards) - int(frame.active.sum())
    empty_dc = bool(holes and not frame.active[0])
    own = {"symbols": frame.symbols, "length": frame.length, **_pattern(frame), "guards": guards, "empty_dc": empty_dc}
    own["active"] = fingerprint(frame.active) if holes > empty_dc else None
    own["unknown_mask"] = fingerprint(frame.unknown_mask) if frame.has_unknown else None
    precoder = None if frame.precoder is None else frame.precoder.describe()
    own["precoder"] = fingerprint(precoder) if isinstance(precoder, np.ndarray) else precoder
    return {"pilot_share": round(frame.pilot_share, SHARE_DIGITS)} | flattened("frame", own)


def describe_channel(channel: Channel) -> Columns:
    fading: Columns = {}
    if isinstance(channel, Fading) and channel.label == Channel.label:
        fading = {f"{end}_correlation": value for end, value in channel.correlations.items()}
        fading["rician_k_db"], channel = channel.rician_k_db, channel.scattered
    name, _, spread = channel.label.partition(",delay_spread_ns:")
    own: Columns = {"delay_spread_ns": float(spread) if spread else None}
    if isinstance(channel, Stored):
        own |= {"rate_hz": channel.rate_hz, "split": channel.split}
    if name == Channel.label:
        numbers = [value for value in vars(channel).values() if isinstance(value, np.ndarray | Tensor | float | int)]
        own["model"] = f"{type(channel).__name__} {fingerprint(*numbers)}"
    return {"channel": name} | flattened("channel", own) | flattened("", fading)


def channel_keys(config: Mapping[str, Any]) -> Columns:
    """The channel as a config gives it, and the files of the link."""
    columns = {"channel": config["channel"]["name"]} | flattened("channel", config["channel"])
    columns |= flattened("", {key: config.get(key) for key in FADING} | {"frame.file": config["frame"]["file"]})
    sums = {key: checksum for key, checksum in config.get("checksums", {}).items() if key in columns}
    return columns | {f"{key}_sha256": checksum[:CHECKSUM_DIGITS] for key, checksum in sums.items()}


def describe_receiver(name: str, receiver: nn.Module, coded: bool = False) -> Columns:
    own = dict(getattr(receiver, "options", {})) if isinstance(receiver, Receiver) else {}
    if isinstance(receiver, Receiver) and own:
        own |= {"iterations": len(receiver.layers), "tolerance": float(receiver.tolerance)}
    if name.partition("+")[0] in CLOSED_FORM and not own.get("iterations"):
        own = {"neighbourhood": own.get("neighbourhood")}
    columns = {"receiver": name} | flattened("receiver", own) | describe_detector(receiver)
    if isinstance(receiver, Network):
        columns["default_depth"] = receiver.default_depth(receiver.frame)
    if isinstance(receiver, Receiver):
        steps = list(receiver.acquisition.modules())
        columns |= {key: any(isinstance(step, kind) for step in steps) for key, kind in TRACKERS.items()}
    return columns | ({"turbo": getattr(getattr(receiver, "turbo", None), "rounds", 0)} if coded else {})


def describe_detector(receiver: nn.Module) -> Columns:
    """One of ours by its name and options, and a user's by its class."""
    found = detectors_in(receiver)
    names = dict.fromkeys(part.name if isinstance(part, Detector) else type(part).__name__ for part in found)
    options = found[0].options if found and isinstance(found[0], Detector) else {}
    own = {f"detector.{key}": value for key, value in options.items() if key != "weights"}
    return flattened("receiver", {"detector": "/".join(names) or None} | own)


def flattened(group: str, keys: Mapping[str, Any]) -> Columns:
    """A column for each key that is set, named as on the command line."""
    columns: Columns = {}
    for key, value in keys.items():
        name = f"{group}.{key}" if group else key
        if isinstance(value, Mapping):
            columns |= flattened(name, value)
        elif value is not None and (key not in ("name", "_target_") or "." in group):
            columns[name] = cell(value)
    return columns


def cell(value: Any) -> Any:
    """A number stays one. A list becomes its text, or its checksum if that is long."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if not isinstance(value, list | tuple):
        return value
    text = "[" + ",".join(f"{item:.9g}" if isinstance(item, float) else str(cell(item)) for item in value) + "]"
    return text if len(text) <= LONGEST_TEXT else fingerprint(np.array(text))


def fingerprint(*arrays: Any) -> str:
    parts = (array.numpy(force=True) if isinstance(array, Tensor) else np.asarray(array) for array in arrays)
    return "#" + hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:8]


def _pattern(frame: Frame) -> Columns:
    spaced = ((name, spacing, None) for spacing in (4, *range(2, WIDEST_SPACING + 1)) for name in SPACED)
    shared = [(name, None, share) for share in (None, frame.pilot_share) for name in BY_SHARE]
    link, active = (frame.waveform, frame.symbols, frame.tx, frame.active), frame.active[:, None]
    for name, spacing, share in (("preamble", None, None), ("none", None, None), *shared, *spaced):
        with suppress(UnfoldedError):
            pilots, mask = pilot_pattern(name, *link, spacing or 4, share)
            if np.array_equal(mask & active, frame.pilot_mask) and np.allclose(pilots * active, frame.pilots):
                stated = SHARES.get(name) if share is None else round(share, SHARE_DIGITS)
                return {"pilots": name, "pilot_spacing": spacing, "pilot_share": stated}
    return {"pilots": fingerprint(frame.pilots, frame.pilot_mask)}
