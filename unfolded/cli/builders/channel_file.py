"""`channel=file`: the kind of channel that a file's arrays name, and whether weights were trained on it."""

import sys
import warnings
from pathlib import Path
from typing import Any

from unfolded.cli.job import Config
from unfolded.errors import UnfoldedError, UnfoldedWarning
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
RATES = ("rate_hz", "sampling_frequency")  # the second is Sionna's name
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
    if len(arrays) == 1 and path.suffix.lower() != ".npy":
        for name in read_companions(path, paired) if path.suffix.lower() in (".npz", ".mat") else ():
            partner = paired[paired.index(name) ^ 1]
            message = f"{name} is the only array of {file}, and so is read as taps: if it is not, save {partner} too"
            warnings.warn(message, UnfoldedWarning, stacklevel=1)
    options = {key: value for key, value in keys.items() if value is not None}
    for name in arrays.keys() & RATES:
        rate = arrays[name].item() if arrays[name].size == 1 else arrays[name].tolist()
        if options.setdefault("rate_hz", rate) != rate:
            raise UnfoldedError(f"{file} says that its {name} is {rate}: leave channel.rate_hz out")
    kind, word = KINDS[found[0]]
    return kind(*(arrays[name] for name in found[0]), source=f"the {word} in {file}", **options)


def report_fit(simulator: Simulator) -> None:
    """Say how well the taps fit a file's responses."""
    if isinstance(channel := simulator.channel, Responses) and not external_rank():
        errors = channel.fit_error_db(simulator.frame)
        mean, worst = 10 * (10 ** (errors / 10)).mean().log10(), errors.max()
        line = f"{simulator.taps} taps fit {channel.source} to an NMSE of {mean:.1f} dB, and at worst {worst:.1f} dB"
        print(line, file=sys.stderr)


def warn_if_trained_on(config: Config, weights: str, training: Config) -> None:
    """`training` is what the file `weights` says of its run. One that has no checksum is told by the file's name."""
    ours, theirs = config["channel"], training.get("channel")
    if not ours.get("file") or not isinstance(theirs, dict) or not theirs.get("file"):
        return
    checksum = config["checksums"]["channel.file"]
    named_alike = Path(theirs["file"]).name == Path(ours["file"]).name
    if training.get("channel_sha256", checksum if named_alike else None) != checksum:
        return
    trained, tested = (checked_split(keys.get("split")) for keys in (theirs, ours))
    if trained is None or tested is None or tested[2] > trained[2]:
        fix = "train and test with channel.split=true" if trained is None else f"set channel.split={list(trained)}"
        message = f"{weights} was trained on channels of {ours['file']} that this test takes too, which is unfair: "
        warnings.warn(message + fix.replace(", ", ","), UnfoldedWarning, stacklevel=1)
