"""MATLAB files: v4 to v7 through SciPy, v7.3 through HDF5. A struct's fields are named `struct.field`."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from unfolded.io.recordings.datatypes import is_numeric
from unfolded.io.recordings.guards import check_size, truncated
from unfolded.io.recordings.stored import Index, Paired, Reversed, Stored

_HEADER = 128
_COMPRESSED = 15
_NUMERIC_CLASSES = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def mat_arrays(path: Path, files: ExitStack) -> dict[str, Stored]:
    """The numeric arrays, with their axes in the order that MATLAB shows."""
    if h5py.is_hdf5(path):
        return _hdf5_arrays(files.enter_context(h5py.File(path, "r")))
    with path.open("rb") as file:
        return _classic_arrays(path, file)


class _Logical:
    """A v7.3 logical array, which the file holds as bytes."""

    def __init__(self, array: Stored) -> None:
        self._array, self.shape, self.dtype = array, array.shape, np.dtype(bool)

    def __getitem__(self, index: Index, /) -> np.ndarray:
        return self._array[index] != 0


def _hdf5_arrays(file: h5py.File) -> dict[str, Stored]:
    arrays: dict[str, Stored] = {}

    def collect(name: str, node: Any) -> None:
        # Groups such as #refs# hold the insides of cells and objects.
        if name.startswith("#") or not isinstance(node, h5py.Dataset) or not is_numeric(node.dtype):
            return
        kind = node.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind not in _NUMERIC_CLASSES or "MATLAB_sparse" in node.parent.attrs:
            return
        # An empty array is stored as the list of its dimensions.
        array: Stored = np.empty((0, 0)) if node.attrs.get("MATLAB_empty") else Reversed(node)
        arrays[name.replace("/", ".")] = _Logical(array) if kind == "logical" else array

    file.visititems(collect)
    return arrays


def _classic_arrays(path: Path, file: IO[bytes]) -> dict[str, Stored]:
    check_size(str(path), _uncompressed_size(path, file))
    listing = [entry for entry in scipy.io.whosmat(file) if entry[2] in _NUMERIC_CLASSES or entry[2] == "struct"]
    # MATLAB stores whole-numbered doubles in the smallest integer type, so they can grow on loading.
    check_size(str(path), sum(math.prod(shape) * _NUMERIC_CLASSES.get(kind, 8) for _, shape, kind in listing))
    values = _load(file, [name for name, _, _ in listing], mat_dtype=False)

    # Scaling goes by MATLAB's class. `mat_dtype` reveals it but drops imaginary parts, hence the second pass.
    floats = {name for name, _, kind in listing if kind in ("double", "single")}
    uncertain = {name.partition(".")[0] for name in values if name not in floats or values[name].dtype.kind in "iu"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        classed = _load(file, sorted(uncertain), mat_dtype=True)
    arrays: dict[str, Stored] = dict(values)
    for name, real in classed.items():
        if values[name].dtype.kind != "c":
            arrays[name] = real
        elif real.dtype.kind in "iu":
            arrays[name] = Paired(real, values[name].imag.astype(real.dtype))
    return arrays


def _load(file: IO[bytes], names: list[str], *, mat_dtype: bool) -> dict[str, np.ndarray]:
    content = scipy.io.loadmat(file, variable_names=names, mat_dtype=mat_dtype) if names else {}
    return dict(leaf for name in names for leaf in _leaves(name, content.get(name)))


def _leaves(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _leaves(f"{name}.{field}", value[field].item())
    elif is_numeric(value.dtype):
        yield name, value


def _uncompressed_size(path: Path, file: IO[bytes]) -> int:
    """The sum of the sizes that the variables' tags declare. Each tag is a type and a length."""
    size = path.stat().st_size
    order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER)[_HEADER - 2 :])
    if order is None:  # v4 has neither tags nor compression
        return size
    total, position = 0, _HEADER
    while position + 8 <= size:
        file.seek(position)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        position += 8 + length
        if kind == _COMPRESSED and position <= size:
            _, length = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8))
        total += length
        if length == 0:  # no variable is this short, and SciPy will say so
            return total
    if position != size:
        raise truncated(path, "with its last variable cut off")
    return total
