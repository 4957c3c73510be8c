"""Find the samples and the sample rate among the named arrays of a .npz or .mat file.

Real arrays whose names differ only in I and Q, such as `y_re` and `y_im`, count as one. Cells, struct arrays and text
are ignored.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from unfolded.errors import UnfoldedError
from unfolded.io.recordings.datatypes import is_complex, is_numeric
from unfolded.io.recordings.layout import AmbiguousError, find_axes, iq_pairs, words
from unfolded.io.recordings.source import Hints, Source
from unfolded.io.recordings.stored import Paired, Stored, load

COMPANIONS = ("bits", "symbols", "channel", "pilots", "pilot_mask", "active", "unknown_mask", "llr")
_RATE_NAMES = ("fs", "samplerate", "samprate", "samplingrate", "samplefrequency", "samplingfrequency", "samplingfreq")

Choice = tuple[str, ...]  # one name, or the names of I and Q


def choose_samples(path: Path, arrays: Mapping[str, Stored], hints: Hints) -> Source:
    if hints.variable is not None:
        choice = _parse(path, arrays, hints.variable)
    elif "samples" in arrays and math.prod(arrays["samples"].shape) != 1:  # a scalar is a count of samples
        choice = ("samples",)
    else:
        choice = _only_fit(path, arrays, hints)
    name, array = _describe(path, choice), _array(path, arrays, choice)
    axes = find_axes(name, array, hints, native=choice == ("samples",))
    extras = {key: value for key, value in arrays.items() if key not in choice and is_numeric(value.dtype)}
    return Source(name, array, axes, _sample_rate(path, extras))


def check_numeric(what: str, array: Stored) -> None:
    if array.dtype.hasobject:
        raise UnfoldedError(f"{what} holds Python objects, which are never unpickled: save a plain numeric array")
    if not is_numeric(array.dtype):
        raise UnfoldedError(f"{what} holds {array.dtype}, not numbers: save a plain numeric array")


def _label(choice: Choice) -> str:
    return choice[0] if len(choice) == 1 else f"[{','.join(choice)}]"


def _describe(path: Path, choice: Choice) -> str:
    return f"{path} (variable {_label(choice)})"


def _listed(labels: Iterable[str]) -> str:
    labels = list(labels)
    return ", ".join(labels[:12] + ["..."] * (len(labels) > 12)) or "no numeric array"


def _parse(path: Path, arrays: Mapping[str, Stored], variable: str | Sequence[str]) -> Choice:
    parts = variable if isinstance(variable, Sequence) and not isinstance(variable, str) else str(variable).split(",")
    choice = tuple(str(part).strip() for part in parts)
    if len(choice) not in (1, 2):
        raise UnfoldedError(f"variable has {len(choice)} names: give one, or two as variable=[I,Q]")
    for name in choice:
        if name not in arrays:
            raise UnfoldedError(f"{path} has no array {name!r}, it holds {_listed(arrays)}: check variable")
    return choice


def _array(path: Path, arrays: Mapping[str, Stored], choice: Choice) -> Stored:
    for name in choice:
        check_numeric(_describe(path, (name,)), arrays[name])
    if len(choice) == 1:
        return arrays[choice[0]]
    i, q = (arrays[name] for name in choice)
    if i.shape != q.shape or is_complex(i.dtype) or is_complex(q.dtype):
        raise UnfoldedError(
            f"{_describe(path, choice)} has {i.dtype} {i.shape} and {q.dtype} {q.shape}: "
            "I and Q must be real arrays of one shape, check variable"
        )
    return Paired(i, q)


def _only_fit(path: Path, arrays: Mapping[str, Stored], hints: Hints) -> Choice:
    names = [name for name, array in arrays.items() if math.prod(array.shape) != 1 or array.dtype.hasobject]
    if len(names) > 1:
        names = [name for name in names if name not in COMPANIONS]
    choices: list[Choice] = [(names[i], names[q]) for i, q in iq_pairs(names)]
    paired = {name for choice in choices for name in choice}
    choices += [(name,) for name in names if name not in paired]
    if not choices:
        raise UnfoldedError(f"{path} has no samples, it holds {_listed(arrays)}: check input, or set variable")

    fits = [choice for choice in choices if _fits(path, arrays, choice, hints)]
    if len(fits) > 1:
        raise UnfoldedError(
            f"{path} has several arrays that could be the samples ({_listed(map(_label, fits))}): "
            f"choose one, as in variable={_label(fits[0])}"
        )

    def promise(choice: Choice) -> tuple[bool, int]:
        array = arrays[choice[0]]
        return len(choice) == 2 or is_complex(array.dtype), math.prod(array.shape)

    # Where nothing fits, the likeliest array goes on to fail with its own reason.
    return fits[0] if fits else max(choices, key=promise)


def _fits(path: Path, arrays: Mapping[str, Stored], choice: Choice, hints: Hints) -> bool:
    try:
        array = _array(path, arrays, choice)
        axes = find_axes(_label(choice), array, hints)
    except UnfoldedError as error:
        return isinstance(error, AmbiguousError) and (is_complex(array.dtype) or 2 in array.shape)
    return axes.iq is not None or is_complex(array.dtype)  # a real vector is taken only if there is nothing else


def _sample_rate(path: Path, arrays: Mapping[str, Stored]) -> float | None:
    rates = {}
    for name, array in arrays.items():
        key = "".join(words(name.rpartition(".")[2])).removesuffix("hz")
        if key in _RATE_NAMES and math.prod(array.shape) == 1:
            rates[name] = float(load(name, array).real.item())
    for name, rate in rates.items():
        if not 0 < rate < math.inf:
            raise UnfoldedError(f"{path} gives the sample rate as {name}={rate:g}: correct or remove that variable")
    if rates and not math.isclose(min(rates.values()), max(rates.values()), rel_tol=1e-6):
        stated = _listed(f"{name}={rate:g}" for name, rate in rates.items())
        raise UnfoldedError(f"{path} gives several sample rates ({stated}): keep only that of the samples")
    return next(iter(rates.values()), None)
