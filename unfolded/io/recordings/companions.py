"""Companions: the small arrays stored with a recording, such as its pilots, sent bits and sync sequence."""

from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from unfolded.errors import UnfoldedError
from unfolded.io.recordings.datatypes import is_numeric
from unfolded.io.recordings.guards import check_file, reading
from unfolded.io.recordings.numpy_files import npy_array
from unfolded.io.recordings.opening import CONTAINERS, file_format, open_recording, signature
from unfolded.io.recordings.sigmf_files import COLLECTION
from unfolded.io.recordings.stored import load

TRUTH_SUFFIX = ".truth.npz"


def find_companions(recording: Path, datatype: str | None = None) -> Path | None:
    """The file with a recording's companions: itself if it has named arrays, else `<stem>.truth.npz` if that exists."""
    if _kind(recording, datatype) in CONTAINERS:
        return recording
    beside = recording.with_suffix(TRUTH_SUFFIX)
    return beside if beside.is_file() else None


def is_raw(recording: Path, datatype: str | None = None) -> bool:
    """Whether the file is bare samples, which do not tell their number of antennas."""
    return _kind(recording, datatype) == "raw"


def read_companions(path: Path, names: Collection[str], *, lone: str | None = None) -> dict[str, np.ndarray]:
    """Those of `names` that a .npz or .mat file has, and no others.

    With `lone`, the only array of a file, or that of a .npy file, is returned under this name.
    """
    with reading(path), ExitStack() as files:
        check_file(path)
        kind = signature(path) or path.suffix.lower()[1:]
        if kind == "npy" and lone is not None:
            return {lone: load(str(path), npy_array(path, files))}
        if kind not in CONTAINERS:
            raise UnfoldedError(f"{path} is not a .npz, .npy or .mat file: save the array with numpy.savez or save")
        arrays = {name: array for name, array in CONTAINERS[kind](path, files).items() if is_numeric(array.dtype)}
        if lone is not None and len(arrays) == 1:
            arrays = {lone: next(iter(arrays.values()))}
        return {name: load(f"{name!r} in {path}", arrays[name]) for name in names if name in arrays}


def read_sequence(path: Path, datatype: str | None = None) -> np.ndarray:
    """A sync sequence [time] from any format of recording. Unlike a recording, it may be a real vector.

    `datatype` is that of a raw file whose name does not tell it.
    """
    try:
        kind, datatype = _kind(path, None), None
    except UnfoldedError:
        kind = _kind(path, datatype)
    if kind in ("npy", *CONTAINERS):
        values = np.squeeze(read_companions(path, ["sequence"], lone="sequence").get("sequence", np.empty(())))
        if values.ndim == 1:
            if not np.isfinite(values).all():
                raise UnfoldedError(f"the sequence in {path} holds NaN or Inf: save it again")
            return values.astype(complex)
    with open_recording(path, datatype=datatype) as recording:
        if recording.batch * recording.rx != 1:
            raise UnfoldedError(f"{path} holds several signals: save the sequence as one vector of samples")
        return recording.read(0, recording.length)[0, 0].astype(complex)


def _kind(path: Path, datatype: str | None) -> str:
    with reading(path):
        check_file(path)
        return "collection" if path.suffix.lower() == COLLECTION else file_format(path, datatype)
