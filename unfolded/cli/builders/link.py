"""From config to waveform, frame and simulator.

The file readers are imported only when a key names a file, as they take a third of the command's start-up.
"""

import dataclasses
import math
from pathlib import Path
from typing import Any, TypeVar

import torch
from hydra.utils import instantiate

from unfolded.cli.builders.channel_file import OPTIONS, read_channel, report_fit
from unfolded.cli.job import Config, as_list, check_memory, group_option, note, request, typed_keys, was_set
from unfolded.errors import UnfoldedError, check_name, check_number, find_name
from unfolded.link import LDPC, Channel, Fading, Frame, Neighbour, Radio, Simulator, User, make_channel
from unfolded.link.coding import DEFAULT_RATE
from unfolded.link.frame import LAYOUT
from unfolded.link.interferers import Interferer, Tone
from unfolded.link.motion import doppler_shift
from unfolded.link.pilots import BY_SHARE
from unfolded.link.users import Transmitter
from unfolded.waveforms import Waveform

Kind = TypeVar("Kind", bound=Transmitter)

PRECISIONS = {"single": torch.float32, "double": torch.float64}
MOTION = ("doppler_hz", "speed_kmh", "carrier_hz")
FADING = ("rician_k_db", "rx_correlation", "tx_correlation")
LABELS = ("name", "preset")
MAX_SUBCARRIERS = 2**16
TOO_LARGE = "lower rx, frame.symbols or waveform.subcarriers"
WORKING_COPIES = 8  # tensors of a frame's size that are alive at once while it is simulated and decoded


def precision_of(config: Config) -> torch.dtype:
    check_name("precision", config["precision"], PRECISIONS)
    return PRECISIONS[config["precision"]]


def build_waveform(config: Config) -> Waveform:
    spec = {key: value for key, value in config["waveform"].items() if key not in LABELS}
    for key in ("subcarriers", "fft_size", "hop", "overlap", "subsymbols"):
        if spec.get(key) is not None:
            check_number(
                f"waveform.{key}", spec[key], high=256 if key in ("overlap", "subsymbols") else MAX_SUBCARRIERS
            )
    waveform = instantiate(spec, _convert_="all")
    if config["sample_rate"] is not None:
        check_number("sample_rate", config["sample_rate"], 1e-3)
        waveform.sample_rate = float(config["sample_rate"])
    return waveform


def build_frame(config: Config, layout: dict[str, Any] | None = None) -> Frame:
    """The frame of the config. Without `frame.file`, the arrays in `layout` describe it, if there are any."""
    options = dict(config["frame"])
    path = options.pop("file")
    if path is not None:
        from unfolded.io.recordings import read_arrays

        layout = read_arrays(Path(str(path)))
        if not layout.keys() >= {"pilots", "pilot_mask"} and layout.keys() != {"unknown_mask"}:
            raise UnfoldedError(f"{path} must hold pilots [tx, subcarrier, symbol] and pilot_mask [subcarrier, symbol]")
    options.pop("precoder", None)
    precoder = precoder_key(config)
    if (path := _precoder_file(precoder)) is not None:
        precoder = _read_array(path, "precoder", "[antennas or subcarriers, symbols]")
    stored = "pilots" in (layout or {}) and find_name(options["pilots"], BY_SHARE)
    share = options.pop("pilot_share", None) if stored else None  # it then only describes them
    options |= {key: value for key, value in (layout or {}).items() if key in LAYOUT}
    options |= {} if precoder is None else {"precoder": precoder}
    waveform = build_waveform(config)
    sizes = (waveform.subcarriers, options["symbols"] or waveform.default_symbols, config.get("rx") or 1)
    if all(isinstance(size, int) for size in sizes):  # before the frame's own tables, which can take gigabytes
        check_memory(8 * WORKING_COPIES * math.prod(sizes), torch.device("cpu"), TOO_LARGE)
    users, tx = config.get("users"), config["tx"]
    if tx is None and isinstance(users, list) and isinstance(options["pilots"], str):
        tx = len(users) or None
    frame = Frame(waveform, constellation=config["constellation"], tx=tx, **options)
    if share is not None:
        check_number("frame.pilot_share", share)
        if not math.isclose(share, frame.pilot_share, rel_tol=0.1):
            raise UnfoldedError(
                f"the file's pilots have the share {frame.pilot_share:.3g}: leave frame.pilot_share out"
            )
    _note_frame(config, frame)
    return frame


def precoder_key(config: Config) -> Any:
    """`precoder` is short for `frame.precoder`."""
    given = [value for value in (config.get("precoder"), config["frame"].get("precoder")) if value is not None]
    if given and given[0] != given[-1]:
        raise UnfoldedError("precoder and frame.precoder are one setting, and differ: give only one of them")
    return given[0] if given else None


def _read_array(path: str, name: str, shape: str) -> Any:
    """The file's array of that name, or its only one."""
    from unfolded.io.recordings.companions import read_companions

    arrays = read_companions(Path(path), [name], lone=name)
    if name not in arrays:
        raise UnfoldedError(f"{path} has no array called {name}: save it as {name} {shape}")
    return arrays[name]


def _precoder_file(given: Any) -> str | None:
    return given if isinstance(given, str) and Path(given).suffix else None


def _note_frame(config: Config, frame: Frame) -> None:
    """Record the frame's sizes in the saved config."""
    keys, waveform = config["waveform"], frame.waveform
    sizes = {key: getattr(waveform, key) for key in ("fft_size", "hop") if key in keys and hasattr(waveform, key)}
    values = {"tx": frame.tx, "sample_rate": waveform.sample_rate, "frame.symbols": frame.symbols}
    for key, value in (values | {f"waveform.{key}": size for key, size in sizes.items()}).items():
        note(key, value, keys["name"])
    if config.get("waveforms"):
        request().details.setdefault("waveforms", {})[keys["name"]] = keys | sizes


def build_channel(config: Config, keys: Config | None = None) -> Channel:
    """The config's channel, or the one that `keys` describe, with the link's Rician factor and antenna correlation."""
    keys = config["channel"] if keys is None else keys
    name, spec = keys["name"], {key: value for key, value in keys.items() if key not in LABELS}
    if "_target_" in spec:
        channel = instantiate(spec, _convert_="all")
    elif spec.keys() - set(OPTIONS) == {"file"}:
        channel = read_channel(**spec)
    elif spec.keys() <= {"delay_spread_ns"}:
        channel = make_channel(keys.get("preset") or name, **spec)
    else:
        raise UnfoldedError(f"channel={name} takes no such keys: use channel=custom for your own paths")
    fading = {key: config[key] for key in FADING if config[key] is not None}
    return Fading(channel, **fading) if fading else channel


def build_code(config: Config, frame: Frame) -> LDPC | None:
    options = {key: value for key, value in config["code"].items() if value is not None}
    if not options:
        return None
    if "name" not in options:
        raise UnfoldedError(f"code.{next(iter(options))} needs a code: add code=ldpc")
    check_name("code", options.pop("name"), ["ldpc"])
    if "message_bits" in options and "code.rate" not in typed_keys() and options.get("rate") == DEFAULT_RATE:
        options["rate"] = config["code"]["rate"] = None
    return LDPC(frame, **options)


def level_key(config: Config) -> str:
    """Which of `snr_db` and `ebno_db` sets the noise. With `ebno_db`, `snr_db` is set to null."""
    if config["ebno_db"] is None:
        return "snr_db"
    if config["snr_db"] is not None and was_set(config, "snr_db"):
        raise UnfoldedError("ebno_db takes the place of snr_db: set one of the two to null")
    config["snr_db"] = None
    return "ebno_db"


def link_files(config: Config) -> dict[str, Any]:
    """The keys of the link that may name a file."""
    files = {f"{group}.file": config[group].get("file") for group in ("frame", "channel")}
    matrix = _precoder_file(precoder_key(config))
    return files if matrix is None else files | {"frame.precoder": matrix}


def build_simulator(config: Config, frame: Frame, device: torch.device) -> Simulator:
    """The config's link, on the CPU, as each process moves it to its own GPU. It must fit in `device`'s memory."""
    precision = precision_of(config)
    options: Config = {key: config[key] for key in MOTION} | {"radio": Radio(**config["radio"])}
    options["code"] = build_code(config, frame)
    if config["users"] is not None:
        if not isinstance(config["users"], list):
            raise UnfoldedError("users must be a list, as users='[{cfo:0.05},{delay:3,power_db:-6}]'")
        options["users"] = [_build_user(config, User, spec) for spec in config["users"]]
    if config["neighbour"] is not None:
        options["neighbour"] = _build_user(config, Neighbour, config["neighbour"])
    options["interferer"] = [
        _build_user(config, kind, spec)
        for kind, given in ((Interferer, config.get("interferer")), (Tone, config.get("tone")))
        for spec in as_list(given)
    ]
    simulator = Simulator(frame, build_channel(config), config["rx"], config["cfo"], **options)
    simulator.to(precision)
    check_memory(frame_bytes(simulator), device, TOO_LARGE)
    report_fit(simulator)
    low, high = simulator.doppler_hz
    if config.get("speeds_kmh") is None and (high or not simulator.fades_in_time):
        for key, unit in (("doppler_hz", 1), ("speed_kmh", doppler_shift(1, simulator.carrier_hz))):
            note(key, round(high / unit, 9) if low == high else [round(low / unit, 9), round(high / unit, 9)])
    return simulator


def _build_user(config: Config, kind: type[Kind], spec: object) -> Kind:
    """A user, neighbour or interferer from its keys. Its own channel has the link's Rician factor and correlation."""
    what = kind.__name__.lower()
    if not isinstance(spec, dict):
        raise UnfoldedError(f"each {what} is a group of keys, as '{{cfo:0.05,speed_kmh:30}}', not {spec!r}")
    for key in spec:
        check_name(f"{what} key", key, [*(field.name for field in dataclasses.fields(kind)), "delay_spread_ns"])
    spec = dict(spec)
    spread, name = spec.pop("delay_spread_ns", None), spec.get("channel")
    fading = any(config[key] is not None for key in FADING)
    if name is None and spread is not None:
        raise UnfoldedError(f"the {what}'s delay_spread_ns goes with its own channel: add one such as channel:tdl_c")
    if name is not None:
        spec["channel"] = name = request().library.option("channel", name) or name
    if name is not None and (fading or spread is not None or request().is_users("channel", name)):
        own_spread = {} if spread is None else {"delay_spread_ns": spread}
        spec["channel"] = build_channel(config, group_option("channel", name) | own_spread)
        spec["channel"].label = name if spread is None else f"{name},delay_spread_ns:{spread}"
    return kind(**spec)


def frame_bytes(simulator: Simulator) -> int:
    """Roughly the memory that it takes to simulate and decode one frame."""
    frame, precision = simulator.frame, simulator.anchor.dtype
    gains = simulator.moving_gains * (frame.length + simulator.taps) * 2 * precision.itemsize
    return decoding_bytes(frame, simulator.rx, precision, simulator.taps) + 2 * gains


def decoding_bytes(frame: Frame, rx: int, precision: torch.dtype, tail: int = 0) -> int:
    """Roughly the memory that it takes to decode one frame, which the channel has made `tail` samples longer."""
    values = rx * max(frame.length + tail, frame.subcarriers * frame.symbols)
    return values * 2 * precision.itemsize * (WORKING_COPIES + frame.tx)
