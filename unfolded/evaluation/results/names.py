"""What figures call receivers, settings and their values."""

import re
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

from unfolded.errors import find_name

RECEIVERS = {
    "training": "Pilots only",
    "lmmse": "LMMSE",
    "blind": "Blind ALS",
    "informed": "Informed ALS",
    "krf": "Khatri-Rao",
    "equal_gain": "Equal gain",
    "ilse": "ILSE",
    "weighted": "Weighted ALS",
    "unfolded": "Unfolded",
    "unfolded_prior": "Unfolded (prior)",
    "unfolded_exact": "Unfolded (exact)",
    "unfolded_net": "Unfolded (network)",
    "unfolded_adaptive": "Unfolded (adaptive)",
    "unfolded_turbo": "Unfolded (turbo)",
    "unfolded_net_turbo": "Unfolded (network) + decoder",
    "perfect": "Perfect CSI (linear detection)",
    "genie": "Genie-aided reference",
    "genie_turbo": "Genie-aided reference + decoder",
    "matched_filter": "Matched filter (bound)",
}
ESTIMATORS = {"training": "LS estimate", "lmmse": "LMMSE estimate", "perfect": "Perfect CSI"}  # beside a detector
DETECTORS = {"linear": "linear", "ep": "EP", "oamp_net": "OAMP-Net", "kbest": "K-best", "ml": "ML"}
VALUES = {
    **{name: name.upper() for name in ("ofdm", "fbmc", "fmt", "gfdm", "awgn", "epa", "eva", "etu", "bpsk", "qpsk")},
    "dmrs": "DMRS",
    **{f"{order}qam": f"{order}-QAM" for order in (16, 64, 256)},
    **{f"tdl_{letter}": f"TDL-{letter.upper()}" for letter in "abcde"},
    **{name.lower(): name for name in ("PedA", "PedB", "VehA", "VehB", "Rayleigh")},
}
# Of each setting: its name on an axis, and how a legend gives its value
SETTINGS = {
    "waveform": ("Waveform", "{}"),
    "channel": ("Channel", "{}"),
    "constellation": ("Constellation", "{}"),
    "receiver": ("Receiver", "{}"),
    "weights": ("Weights", "{}"),
    "run": ("Run", "{}"),
    "code": ("Code", "{}"),
    "tx": ("Transmit antennas", "{} tx"),
    "rx": ("Receive antennas", "{} rx"),
    "snr_db": ("SNR (dB)", "{} dB"),
    "ebno_db": ("Eb/N0 (dB)", "Eb/N0 {} dB"),
    "speed_kmh": ("Speed (km/h)", "{} km/h"),
    "doppler_hz": ("Maximum Doppler shift (Hz)", "Doppler {} Hz"),
    "carrier_hz": ("Carrier (Hz)", "carrier {} Hz"),
    "cfo": ("CFO (subcarrier spacings)", "CFO {}"),
    "rician_k_db": ("Rician K (dB)", "K {} dB"),
    "rx_correlation": ("Correlation of the receive antennas", "rx correlation {}"),
    "tx_correlation": ("Correlation of the transmit antennas", "tx correlation {}"),
    "sample_rate": ("Sample rate (Hz)", "{} samples/s"),
    "precision": ("Precision", "{} precision"),
    "frame.symbols": ("Symbols in a frame", "{} symbols"),
    "frame.pilots": ("Pilots", "{} pilots"),
    "frame.pilot_spacing": ("Pilot spacing (subcarriers)", "pilot spacing {}"),
    "frame.pilot_share": ("Pilots' share of the energy", "share {}"),
    "waveform.subcarriers": ("Subcarriers", "{} subcarriers"),
    "waveform.fft_size": ("FFT size", "FFT size {}"),
    "waveform.spacing": ("Subcarrier spacing (Hz)", "spacing {} Hz"),
    "waveform.prefix": ("Cyclic prefix (samples)", "prefix {}"),
    "channel.delay_spread_ns": ("Delay spread (ns)", "{} ns"),
    "receiver.iterations": ("Depth (layers)", "depth {}"),
    "receiver.detector": ("Detector", "{}"),
    "receiver.turbo": ("Turbo iterations", "{} turbo iterations"),
    "code.rate": ("Code rate", "rate {}"),
    "code.message_bits": ("Message bits in a frame", "{} message bits"),
    "training.learning_rate": ("Learning rate", "learning rate {}"),
}
# Of each quantity that is measured, or follows from the settings: its column, and its name on an axis
QUANTITIES = {
    "nmse": ("nmse_db", "NMSE (dB)"),
    "ber": ("ber", "BER"),
    "bler": ("bler", "Block error rate"),
    "rate": ("rate", "Achievable rate (bit/s/Hz)"),
    "goodput": ("goodput", "Goodput (bit/s/Hz)"),
    "pilot_share": ("pilot_share", "Pilots' share of the energy"),
    "iterations": ("iterations", "Mean iterations"),
    "nmse_median": ("nmse_median_db", "Median NMSE (dB)"),
    "crb": ("crb_db", "Cramér-Rao bound on the NMSE (dB)"),
    "message_ber": ("message_ber", "BER after the decoder"),
    "predicted_ber": ("predicted_ber", "BER that the LLRs predict"),
}
RANGES = ("speed_kmh", "doppler_hz", "cfo")
TIME_VARYING = "time-varying"  # in place of a speed that is not known


def axis_name(key: str, labels: Mapping[str, str]) -> str:
    return labels.get(key) or dict(QUANTITIES.values()).get(key) or SETTINGS.get(key, (key,))[0]


def value_name(key: str, value: Any, labels: Mapping[str, str]) -> str:
    """A value alone, as on a tick."""
    text = f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else _plain(value)
    if key in RANGES:
        text = re.sub(r"^\[(.*),(.*)\]$", r"\1 to \2", text)
    if key == "receiver":
        return own_label(key, value, labels) or receiver_name(text)
    named = key in ("waveform", "channel", "constellation", "frame.pilots")
    names = DETECTORS if key == "receiver.detector" else VALUES if named else {}
    return own_label(key, value, labels) or names.get(text, text)


def receiver_name(name: str, detector: str | None = None) -> str:
    """Of one of our receivers with its detector, which may also be given as in lmmse+ep."""
    base, _, named = name.partition("+")
    known, detector = find_name(base, RECEIVERS), detector or find_name(named, DETECTORS)
    if known is None or detector is None:
        return RECEIVERS.get(name, name)
    return f"{(RECEIVERS | ESTIMATORS)[known]} + {DETECTORS.get(detector, detector)}"


def setting_name(key: str, value: Any, labels: Mapping[str, str]) -> str:
    """A value with its setting, as in a legend: "2 rx"."""
    if (own := own_label(key, value, labels)) or value is None or value == TIME_VARYING:
        return own or value or ""
    word = key.removeprefix("receiver.").removeprefix("waveform.")
    if isinstance(value, bool):
        return word if value else f"no {word}"
    if key == "carrier_hz":
        return f"{value / 1e9:g} GHz"
    return SETTINGS[key][1].format(value_name(key, value, {})) if key in SETTINGS else f"{word} {_plain(value)}"


def own_label(key: str, value: Any, labels: Mapping[str, str]) -> str | None:
    """The user's words for `key=value` or, if the value is a name, for that alone."""
    return labels.get(f"{key}={_plain(value)}") or labels.get(find_name(value, labels) or "")


def short_paths(paths: Iterable[str]) -> dict[str, str]:
    """The shortest ending of each path that tells it from the others."""
    parts = {path: PurePath(path.removesuffix(".safetensors")).parts or (path,) for path in paths}
    parts = {path: own[:-1] if len(own) > 1 and own[-1] == "receiver" else own for path, own in parts.items()}
    for count in range(1, max(map(len, parts.values()), default=0) + 1):
        names = {path: "/".join(own[-count - own[-1].isdigit() :]) for path, own in parts.items()}
        if len(set(names.values())) == len(names):
            return names
    return {path: path for path in parts}


def _plain(value: Any) -> str:
    return f"{value:.9g}" if isinstance(value, float) else str(value)
