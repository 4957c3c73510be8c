"""Results that grow batch by batch on disk, so that their size is not bound by the memory."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

import h5py
import numpy as np
from numpy.lib import format as npy

from unfolded.atomic import atomic_path
from unfolded.errors import UnfoldedError
from unfolded.io.recordings import write_arrays

BLOCK_BYTES = 2**24
CLASSIC_MAT_BYTES = 2**28  # a v5 file is put together in memory; larger results become v7.3
_MAT_HEADER = b"MATLAB 7.3 MAT-file, written by unfolded, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
_MAT_CLASSES = {"float32": "single", "float64": "double", "bool": "logical"}


@dataclass(frozen=True)
class _Column:
    file: IO[bytes]
    shape: tuple[int, ...]  # of one row
    dtype: np.dtype

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Spool:
    """Named arrays with a common first axis. They are held in unnamed temporary files, so a failed run leaves none.

    Args:
        folder: where the results will go. It need not exist yet.
        empty: each array with no rows, which gives its type and its other axes.
    """

    def __init__(self, folder: Path, empty: Mapping[str, np.ndarray]) -> None:
        # The system's folder for temporary files is often held in memory.
        nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise UnfoldedError(f"{nearest} is a file: out must name a folder")
        self.rows, self.names, self._files = 0, tuple(empty), ExitStack()
        self._columns = {
            name: _Column(self._files.enter_context(tempfile.TemporaryFile(dir=nearest)), array.shape[1:], array.dtype)  # noqa: SIM115
            for name, array in empty.items()
        }

    def append(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Add the same number of rows to every array."""
        rows = len(next(iter(arrays.values())))
        for name, column in self._columns.items():
            column.file.seek(self.rows * column.row_bytes)
            column.file.write(np.ascontiguousarray(arrays[name], column.dtype).reshape(rows, *column.shape).data)
        self.rows += rows

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        column, rows = self._columns[name], range(self.rows)[start:stop]
        column.file.seek(rows.start * column.row_bytes)
        return np.frombuffer(column.file.read(len(rows) * column.row_bytes), column.dtype).reshape(-1, *column.shape)

    def blocks(self, name: str) -> Iterator[tuple[slice, np.ndarray]]:
        """An array in pieces of bounded size, each with its rows."""
        step = max(1, BLOCK_BYTES // self._columns[name].row_bytes)
        for start in range(0, self.rows, step):
            yield slice(start, min(start + step, self.rows)), self.read(name, start, start + step)

    def save(self, path: Path, constants: Mapping[str, np.ndarray]) -> None:
        """Write the arrays and some small ones atomically, as .npz or .mat by the suffix of `path`."""
        if self.rows * sum(column.row_bytes for column in self._columns.values()) <= (
            BLOCK_BYTES if path.suffix == ".npz" else CLASSIC_MAT_BYTES
        ):
            write_arrays(path, {name: self.read(name) for name in self._columns} | dict(constants))
            return
        with atomic_path(path) as scratch:
            (self._stream_npz if path.suffix == ".npz" else self._stream_mat)(scratch, constants)

    def _stream_npz(self, path: Path, constants: Mapping[str, np.ndarray]) -> None:
        with zipfile.ZipFile(path, "w") as archive:
            for name, column in self._columns.items():
                header = {"descr": column.dtype.str, "fortran_order": False, "shape": (self.rows, *column.shape)}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, header)
                    column.file.seek(0)
                    shutil.copyfileobj(column.file, member, BLOCK_BYTES)
            for name, array in constants.items():
                with archive.open(f"{name}.npy", "w") as member:
                    npy.write_array(member, array, allow_pickle=False)

    def _stream_mat(self, path: Path, constants: Mapping[str, np.ndarray]) -> None:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name in self._columns:
                for rows, block in self.blocks(name):
                    _write_rows(file, name, self.rows, rows, block)
            for name, array in constants.items():
                _write_rows(file, name, array.size, slice(None), array.ravel())
        with path.open("rb+") as raw:
            raw.write(_MAT_HEADER)

    def close(self) -> None:
        self._files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _write_rows(file: h5py.File, name: str, total: int, rows: slice, block: np.ndarray) -> None:
    """MATLAB keeps the axes in reverse order, a vector as a row, and a complex number as a pair."""
    part, count = block.real.dtype, len(block)
    stored = np.ascontiguousarray(block.T if block.ndim > 1 else block[:, None])
    if np.iscomplexobj(block):
        stored = stored.view([("real", part), ("imag", part)])
    elif part.kind == "b":
        stored = stored.view(np.uint8)
    if name not in file:
        # Chunks of the first block's size turn each write into one run of bytes.
        shape = (*stored.shape[:-1], total) if block.ndim > 1 else (total, 1)
        dataset = file.create_dataset(name, shape, stored.dtype, chunks=stored.shape if count < total else None)
        dataset.attrs["MATLAB_class"] = np.bytes_(_MAT_CLASSES.get(part.name, part.name))
    file[name][(..., rows) if block.ndim > 1 else rows] = stored
