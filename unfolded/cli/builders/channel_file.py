"""`channel=file`: the kind of channel that a file's arrays name, and whether weights were trained on it."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unfolded.cli.job import Config
from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.io.weights import read_config
from unfolded.launch import external_rank
from unfolded.link import Paths, Replay, Responses, Simulator
from unfolded.link.replay import Stored, checked_split

OPTIONS = ("normalize", "rate_hz", "split")
KINDS: dict[tuple[str, ...], tuple[Any, str]] = {
    ("taps",): (Replay, "taps"),
    ("gains", "delays"): (Paths, "paths"),
    ("a", "tau"): (Paths, "paths"),
    ("values", "tones"): (Responses, "responses"),
}
RATES = ("rate_hz", "sampling_frequency")  # the second is Sionna's name, for paths
UNSEEN = "unseen_shares"
NAMES = "taps [frame, rx, tx, tap], gains and delays, a and tau, or values and tones"


def read_channel(file: object, **keys: Any) -> Stored:
    from unfolded.io.recordings.companions import read_companions

    if not isinstance(file, str) or not file:
        raise UnfoldedError("channel=file needs the one file that has your channels: set channel.file=FILE")
    path, paired = Path(file), [name for names in KINDS for name in names if name != "taps"]
    arrays = read_companions(path, ["taps", *paired, *RATES], lone="taps")
    found = [names for names in KINDS if arrays.keys() >= set(names)]
    if not found or (len(found) > 1 and "taps" not in arrays):
        raise UnfoldedError(f"{file} has {'several' if found else 'none'} of these: save it with one of {NAMES}")
    if len(arrays) == 1 and path.suffix.lower() in (".npz", ".mat"):
        for name in read_companions(path, paired):
            partner = paired[paired.index(name) ^ 1]
            message = f"{name} is the only array of {file}, and so is read as taps: if it is not, save {partner} too"
            warnings.warn(message, UnfoldedWarning, stacklevel=1)
    options, (kind, word) = {key: value for key, value in keys.items() if value is not None}, KINDS[found[0]]
    values, *others = (arrays[name] for name in found[0])
    if found[0] == ("a", "tau") and path.suffix.lower() == ".mat" and (values.ndim, others[0].ndim) in ((5, 3), (6, 4)):
        values = values[..., None]  # MATLAB drops a last axis of one time
    moves = values.ndim > 4 and values.shape[-1 if kind is Paths else 3] > 1
    for name in arrays.keys() & RATES[: 1 + (kind is Paths)] if moves else ():
        rate = arrays[name].item() if arrays[name].size == 1 else arrays[name].tolist()
        if options.setdefault("rate_hz", rate) != rate:
            raise UnfoldedError(f"{file} says that its {name} is {rate}: leave channel.rate_hz out")
    return kind(values, *others, source=f"the {word} in {file}", **options)


def report_fit(simulator: Simulator) -> None:
    """Say how well the taps fit a file's responses."""
    if isinstance(channel := simulator.channel, Responses) and not external_rank():
        errors = channel.fit_error_db(simulator.frame)
        mean, worst = 10 * (10 ** (errors / 10)).mean().log10(), errors.max()
        line = f"{simulator.taps} taps fit {channel.source} to an NMSE of {mean:.1f} dB, and at worst {worst:.1f} dB"
        print(line, file=sys.stderr)


def unseen_shares(config: Config, weights: Sequence[str]) -> dict[str, float]:
    """For the checksum of each channel file that these weights were trained on, the share at its end that they spared.

    Weights of an earlier release hold only the file's name.
    """
    shares: dict[str, float] = {}
    for path in weights:
        training = read_config(path).get("training") or {}
        own, channel = training.get(UNSEEN), training.get("channel")
        if own is None and isinstance(channel, dict) and channel.get("file") and config["channel"].get("file"):
            alike = Path(channel["file"]).name == Path(config["channel"]["file"]).name
            own = {config["checksums"]["channel.file"]: 0.0} if alike else None
        shares |= {key: min(share, shares.get(key, 1)) for key, share in (own or {}).items()}
    return shares


def training_notes(config: Config, start: Sequence[str]) -> Config:
    """What new weights say of the channel files that they saw, in this run or in those that made `start`."""
    shares = unseen_shares(config, start)
    if checksum := config["checksums"].get("channel.file"):
        split = checked_split(config["channel"].get("split"))
        shares[checksum] = min(shares.get(checksum, 1), split[2] if split else 0.0)
    return {UNSEEN: shares} if shares else {}


def warn_if_trained_on(config: Config, weights: str) -> None:
    unseen = unseen_shares(config, [weights]).get(config["checksums"].get("channel.file"))
    tested = checked_split(config["channel"].get("split"))
    if unseen is not None and (tested is None or tested[2] > unseen):
        fix = f"test on its last {unseen:.0%} with channel.split" if unseen else "train anew with channel.split=true"
        message = f"{weights} was trained on channels of {config['channel']['file']} that this test takes too"
        warnings.warn(f"{message}, which is unfair: {fix}", UnfoldedWarning, stacklevel=1)
