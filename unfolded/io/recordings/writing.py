"""Write recordings and results, atomically."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import sigmf

from unfolded.atomic import atomic_path
from unfolded.errors import UnfoldedError, check_number, known_name
from unfolded.io.recordings.datatypes import component_type, quantise
from unfolded.io.recordings.guards import MIB, TEXT_LIMIT, check_size
from unfolded.io.recordings.sigmf_files import DATA, META

FORMATS = ("npz", "npy", "mat", "sigmf", "cf32", "cfile", "cs16", "cs8", "cu8", "csv")

_TOO_LARGE = "write fewer frames, or choose the format sigmf, npy or cf32"
_MAT_V5_LIMIT = 2048 * MIB  # the most that MATLAB takes in one variable


def write_recording(
    stem: Path, samples: np.ndarray, format: str, sample_rate: float, extras: Mapping[str, np.ndarray] | None = None
) -> list[Path]:
    """Write `samples [batch, rx, time]` to `stem` plus the format's extension. The first path is the one to open.

    SigMF, raw and CSV put the frames end to end and the antennas side by side. Only npz and mat have room for
    `extras`; with the other formats they go to `<stem>.truth.npz`.
    """
    format = known_name("format", format, FORMATS)
    check_number("sample_rate", sample_rate, 1e-9, 1e12)
    samples = np.asarray(samples)
    if samples.ndim != 3 or samples.size == 0:
        raise UnfoldedError(f"samples must have the shape [batch, rx, time] and not be empty, not {samples.shape}")
    if not np.isfinite(samples).all():
        raise UnfoldedError("samples hold NaN or Inf: remove them before writing")
    samples = samples.astype(np.result_type(samples, np.complex64), copy=False)
    companions = {**(extras or {}), "sample_rate": np.asarray(float(sample_rate))}
    path = Path(f"{stem}.{format}")

    if format in ("npz", "mat"):
        arrays = companions | {"samples": samples}
        # Refuse what could not be read back: a .npz file is loaded by the array, a .mat file as a whole.
        sizes = [np.asarray(array).nbytes for array in arrays.values()]
        check_size(str(path), max(sizes) if format == "npz" else sum(sizes), fix=_TOO_LARGE)
        write_arrays(path, arrays)
        return [path]

    paths = [path]
    if format == "npy":
        with atomic_path(path) as scratch:
            np.save(scratch, samples)
    elif format == "sigmf":
        paths = _write_sigmf(stem, _interleave(samples), float(sample_rate))
    elif format == "csv":
        _write_csv(path, _interleave(samples))
    else:
        _write_raw(path, _interleave(samples), component_type(format))
    if extras:
        paths.append(Path(f"{stem}.truth.npz"))
        write_arrays(paths[-1], companions)
    return paths


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write named arrays as .npz or as .mat (v5), by the suffix of `path`."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise UnfoldedError(f"cannot write arrays to {path}: end the name in .npz or .mat")
    values: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    for name, array in values.items():
        if array.dtype.hasobject:
            raise UnfoldedError(f"{name!r} holds Python objects, which would be pickled: pass a numeric array")
        if suffix == ".mat":
            check_size(f"{name!r} for {path}", array.nbytes, _MAT_V5_LIMIT, "write .npz instead")
            if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
                raise UnfoldedError(f"{name!r} is no MATLAB name: use a letter, then letters, digits and _")
    # An open file keeps NumPy and SciPy from appending a suffix of their own to an upper-case one.
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **values)
        else:
            scipy.io.savemat(file, values)


def _interleave(samples: np.ndarray) -> np.ndarray:
    """One row for each instant: I and Q of the first antenna, then of the second, and so on."""
    rows = np.ascontiguousarray(samples.transpose(0, 2, 1)).reshape(-1, samples.shape[1])
    return rows.view(rows.real.dtype)


def _write_raw(path: Path, rows: np.ndarray, dtype: np.dtype) -> None:
    if dtype.kind == "f":
        peak, single = float(np.abs(rows).max()), np.finfo(dtype)
        if peak and not float(single.tiny) <= peak <= float(single.max):
            raise UnfoldedError(
                f"an amplitude of {peak:g} does not fit single precision: choose the format sigmf or npy"
            )
    with atomic_path(path) as scratch:
        (rows.astype(dtype, copy=False) if dtype.kind == "f" else quantise(rows, dtype)).tofile(scratch)


def _write_sigmf(stem: Path, rows: np.ndarray, sample_rate: float) -> list[Path]:
    datatype = f"cf{8 * rows.itemsize}_le"
    rows = rows.astype(component_type(datatype), copy=False)
    meta = sigmf.SigMFFile(
        global_info={
            sigmf.DATATYPE_KEY: datatype,
            sigmf.SAMPLE_RATE_KEY: sample_rate,
            sigmf.NUM_CHANNELS_KEY: rows.shape[1] // 2,
            sigmf.SHA512_KEY: hashlib.sha512(rows.data).hexdigest(),
            sigmf.RECORDER_KEY: "unfolded",
        }
    )
    meta.add_capture(0)
    meta.validate()
    paths = [Path(f"{stem}{META}"), Path(f"{stem}{DATA}")]
    with atomic_path(paths[0]) as meta_scratch, atomic_path(paths[1]) as data_scratch:
        rows.tofile(data_scratch)
        meta_scratch.write_text(meta.dumps() + "\n", encoding="utf-8")
    return paths


def _write_csv(path: Path, rows: np.ndarray) -> None:
    digits = 9 if rows.itemsize == 4 else 17  # enough to give back every bit
    check_size(str(path), rows.size * (digits + 8), TEXT_LIMIT, _TOO_LARGE)  # sign, point, exponent and comma
    rx = rows.shape[1] // 2
    header = "I,Q" if rx == 1 else ",".join(f"I{antenna},Q{antenna}" for antenna in range(rx))
    with atomic_path(path) as scratch:
        np.savetxt(scratch, rows, fmt=f"%.{digits}g", delimiter=",", header=header, comments="")
