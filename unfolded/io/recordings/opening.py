"""Tell a file's format, hand it to its reader, and check the result against the config."""

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations
from numbers import Integral
from pathlib import Path

import numpy as np

from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.io.recordings import sigmf_files
from unfolded.io.recordings.csv_files import open_csv
from unfolded.io.recordings.datatypes import COMPONENTS, components, is_numeric
from unfolded.io.recordings.guards import check_file, check_size, reading
from unfolded.io.recordings.layout import find_axes, too_short
from unfolded.io.recordings.matlab_files import mat_arrays
from unfolded.io.recordings.numpy_files import npz_arrays, open_npy
from unfolded.io.recordings.raw_files import open_raw
from unfolded.io.recordings.recording import Recording
from unfolded.io.recordings.source import Hints, Source
from unfolded.io.recordings.stored import load, size_in_bytes
from unfolded.io.recordings.variables import check_numeric, choose_samples
from unfolded.io.recordings.wav_files import BYTE_ORDERS, open_wav

PathLike = str | os.PathLike[str]

_RATE_TOLERANCE = 1e-4  # radios report the rate they reached, which is slightly off the one asked for
_SIGNATURES = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"MATLAB ": "mat"} | dict.fromkeys(BYTE_ORDERS, "wav")
CONTAINERS = {"npz": npz_arrays, "mat": mat_arrays}


def open_recording(
    paths: PathLike | Sequence[PathLike] | np.ndarray,
    *,
    rx: int | None = None,
    datatype: str | None = None,
    variable: str | Sequence[str] | None = None,
    time_axis: int | None = None,
    iq_axis: int | None = None,
    sample_rate: float | None = None,
    min_samples: int = 1,
) -> Recording:
    """Open one file, one file for each antenna, or an array. Use the result in a `with` block.

    Args:
        rx: the number of antennas. None takes it from the file; a raw file interleaves this many, or has one.
        datatype: the sample type of a raw or SigMF file, such as `cs16` or `cf32_be`. It overrides what the file says.
        variable: the array in a .npz or .mat file, the names of I and Q, or the recording in a SigMF archive.
        time_axis, iq_axis: axes of the array as NumPy or MATLAB shows it, counted from 0.
        sample_rate: the rate that the config expects, in Hz. A file that states another is refused.
        min_samples: the length of a frame. It also tells which array and which axis hold the samples.
    """
    check_count("min_samples", min_samples)
    if rx is not None:
        check_count("rx", rx)
    if sample_rate is not None:
        check_number("sample_rate", sample_rate, low=1e-9)
    for key, axis in (("time_axis", time_axis), ("iq_axis", iq_axis)):
        if axis is not None and (isinstance(axis, bool) or not isinstance(axis, Integral)):
            raise UnfoldedError(
                f"{key} must be the number of an axis, 0 for the first or -1 for the last: not {axis!r}"
            )
    hints = given = Hints(rx, datatype, variable, time_axis, iq_axis, min_samples)
    if isinstance(paths, np.ndarray):
        return _open_array(paths, hints, sample_rate)
    inputs = _inputs(paths)
    if len(inputs) > 1:
        if rx not in (None, len(inputs)):
            raise UnfoldedError(
                f"input has {len(inputs)} files, one per antenna, which contradicts rx={rx}: correct rx"
            )
        hints = replace(hints, rx=1)

    with ExitStack() as files:
        sources = [_open(path, hints, files) for path in inputs]
        _check_captures(sources)
        _check_shapes(sources, hints)
        # The recording takes over the files only once it is sure to exist.
        owned = ExitStack()
        recording = Recording(sources, _agreed_rate(sources, sample_rate), owned, inputs, given)
        owned.push(files.pop_all())
    return recording


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """All numeric arrays of a small .npz or .mat file. A .mat file gives each at least two axes."""
    path = Path(path).expanduser()
    with reading(path), ExitStack() as files:
        check_file(path)
        kind = signature(path) or path.suffix.lower()[1:]
        if kind not in CONTAINERS:
            raise UnfoldedError(f"{path} is not a .npz or .mat file: save named arrays with numpy.savez or save")
        arrays = CONTAINERS[kind](path, files)
        check_size(str(path), sum(map(size_in_bytes, arrays.values())), fix="save only the arrays that are needed")
        for name, array in arrays.items():
            if array.dtype.hasobject:
                check_numeric(f"{name!r} in {path}", array)
        return {name: load(f"{name!r} in {path}", array) for name, array in arrays.items() if is_numeric(array.dtype)}


def _open_array(array: np.ndarray, hints: Hints, sample_rate: float | None) -> Recording:
    name = "the array"
    if hints.datatype is not None or hints.variable is not None:
        raise UnfoldedError("datatype and variable are for files: leave them out for an array")
    check_numeric(name, array)
    sources = [Source(name, array, find_axes(name, array, hints, native=True))]
    _check_shapes(sources, hints)
    return Recording(sources, sample_rate, ExitStack())


def _inputs(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    given = paths if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
    if not given or not all(isinstance(path, str | os.PathLike) and str(path) for path in given):
        raise UnfoldedError(f"input must be a file, or a list with one file per antenna: not {paths!r}")
    inputs: list[Path] = []
    for path in (Path(path).expanduser() for path in given):
        inputs += sigmf_files.collection_members(path) if path.suffix.lower() == sigmf_files.COLLECTION else [path]
    # Both files of a SigMF pair are one recording, not two antennas.
    described = {path.with_suffix("") for path in inputs if path.suffix.lower() == sigmf_files.META}
    return [path for path in inputs if path.suffix.lower() != sigmf_files.DATA or path.with_suffix("") not in described]


def signature(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(8)
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)


def file_format(path: Path, datatype: str | None) -> str:
    extension = path.suffix.lower()[1:]
    if path.name.lower().endswith(sigmf_files.ARCHIVES):
        return "archive"
    if extension in ("sigmf-meta", "sigmf-data"):
        return "raw" if datatype and not sigmf_files.sibling(path, sigmf_files.META).exists() else "pair"
    if extension in ("npy", "npz", "mat", "csv", "tsv", "wav"):
        if datatype:
            raise UnfoldedError(f"datatype is for raw files, and {path} states its own: leave datatype out")
        return signature(path) or extension.replace("tsv", "csv")
    if datatype:
        return "raw"
    if kind := signature(path):
        return kind
    if extension in COMPONENTS or components(extension) == 1:
        return "raw"
    if extension == "txt":
        return "csv"
    if sigmf_files.sibling(path, sigmf_files.META).exists():
        return "pair"
    raise UnfoldedError(
        f"the name of {path} does not tell its format: for raw IQ set datatype (cf32, cs16, cs8, cu8, ...), "
        "else use .sigmf-meta, .sigmf, .mat, .npy, .npz, .wav or .csv"
    )


def _open(path: Path, hints: Hints, files: ExitStack) -> Source:
    with reading(path):
        check_file(path)
        kind = file_format(path, hints.datatype)
        if kind in CONTAINERS:
            return choose_samples(path, CONTAINERS[kind](path, files), hints)
        if kind == "csv":
            return open_csv(path, hints)
        streams = {"npy": open_npy, "raw": open_raw, "pair": sigmf_files.open_pair, "archive": sigmf_files.open_archive}
        return (streams | {"wav": open_wav})[kind](path, hints, files)


def _check_shapes(sources: Sequence[Source], hints: Hints) -> None:
    first = sources[0]
    for source in sources:
        batch, rx, length = source.shape
        if len(sources) > 1 and rx != 1:
            raise UnfoldedError(f"{source.name} has {rx} antennas: give it alone as input, or one file per antenna")
        if hints.rx not in (None, rx):
            raise UnfoldedError(f"{source.name} has {rx} antenna(s), which contradicts rx={hints.rx}: set rx={rx}")
        if length < hints.min_samples:
            raise too_short(source.name, length, hints.min_samples)
        if source.shape != first.shape:
            raise UnfoldedError(
                f"{source.name} has {batch} x {length} samples but {first.name} has {first.shape[0]} x "
                f"{first.shape[2]}, so one may be truncated: cut the antennas' files to the same length"
            )


def _check_captures(sources: Sequence[Source]) -> None:
    """Antennas are sampled at the same instants and on the same frequency."""
    told = [source for source in sources if source.captures]
    for first, source in combinations(told, 2):
        places = [[(run.start, run.index) for run in one.captures] for one in (first, source)]
        tuned = all(map(sigmf_files.same_tuning, first.captures, source.captures))
        if not tuned or places[0] != places[1]:
            keys = "core:global_index or in where they were retuned" if tuned else "core:frequency"
            raise UnfoldedError(
                f"{source.name} and {first.name} differ in {keys}, so they are not antennas of one radio: "
                "decode each alone"
            )


def _agreed_rate(sources: Sequence[Source], expected: float | None) -> float | None:
    stated = [(source.name, source.sample_rate) for source in sources if source.sample_rate is not None]
    if not stated:
        return expected
    reference, rate = stated[0] if expected is None else ("the config", expected)
    for name, own in stated:
        if not math.isclose(own, rate, rel_tol=_RATE_TOLERANCE):
            raise UnfoldedError(
                f"{name} has a sample rate of {own:.10g} Hz but {reference} has {rate:.10g} Hz: "
                f"set sample_rate={own:.10g} if that is the waveform's rate, or else resample=true"
            )
    return stated[0][1]
