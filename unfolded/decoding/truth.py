"""The bits that were sent, for the report's BER. No receiver sees them."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.io.recordings.companions import read_companions
from unfolded.io.spool import Spool
from unfolded.link import Frame

ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Truth:
    path: Path | str
    packed: np.ndarray  # [frames, bytes], eight bits in each
    position: np.ndarray | None  # [frames], where they start in a long recording


def read_truth(given: Any, companions: Path | None, frame: Frame, rows: int, aligned: int | None) -> Truth | None:
    """The bits that are `given`, else those stored with the recording. Unusable stored bits only cause a warning.

    The recording has `rows` rows. `aligned` is its number of frames, or None if they are searched for or periodic.
    """
    named, in_file = given is not None, given is None or isinstance(given, str | os.PathLike)
    path = (Path(given).expanduser() if in_file else "truth") if named else companions
    if path is None:
        return None
    try:
        if isinstance(path, Path):
            arrays = read_companions(path, ["bits", "position"], lone="bits" if named else None)
        else:
            arrays = {"bits": given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)}
        if "bits" not in arrays:
            if named:
                raise UnfoldedError(f"{path} has no array called bits: save the payload as bits [frames, {frame.bits}]")
            return None
        packed = _packed(path, arrays["bits"], frame.bits)
        if aligned is not None and len(packed) not in (1, aligned):
            raise UnfoldedError(f"{path} has the bits of {len(packed)} frames and the input has {aligned}: check truth")
    except UnfoldedError as error:
        if named:
            raise
        warnings.warn(f"the report has no BER, as {error}", UnfoldedWarning, stacklevel=1)
        return None
    position = arrays.get("position", np.empty(0)).real.ravel().astype(float)
    placed = aligned is None and rows == 1 and len(position) == len(packed)
    return Truth(path, packed, position if placed else None)


def count_errors(truth: Truth, results: Spool, rows: int, reach: float) -> np.ndarray | None:
    """The bit errors of each decoded frame, NaN where its truth is unknown.

    The recording has `rows` rows. A frame pairs with a true position that is less than `reach` samples away.
    """
    partners = _partners(truth, results, rows, reach)
    if (partners < 0).all():
        warnings.warn(
            f"the report has no BER, as the {results.rows} frame(s) found cannot be paired with the "
            f"{len(truth.packed)} in {truth.path}: store each frame's first sample there as position",
            UnfoldedWarning,
            stacklevel=1,
        )
        return None
    if missed := len(truth.packed) - len(np.unique(partners[partners >= 0])):
        message = f"{missed} of the {len(truth.packed)} frames in {truth.path} were not found, and the BER omits them"
        warnings.warn(message, UnfoldedWarning, stacklevel=1)
    errors = np.empty(results.rows)
    for part, bits in results.blocks("bits"):
        errors[part] = np.bitwise_count(np.packbits(bits, axis=1) ^ truth.packed[partners[part]]).sum(1)
    return np.where(partners < 0, np.nan, errors)


def _partners(truth: Truth, results: Spool, rows: int, reach: float) -> np.ndarray:
    """For each decoded frame, its number in the truth, or -1."""
    sent = len(truth.packed)
    if truth.position is not None:
        order, found = np.argsort(truth.position), results.read("position")
        starts = truth.position[order]
        nearest = np.searchsorted((starts[1:] + starts[:-1]) / 2, found)
        return np.where(np.abs(starts[nearest] - found) < reach, order[nearest], -1)
    if sent == 1:
        return np.zeros(results.rows, dtype=int)
    if sent == rows:
        return results.read("row")
    return np.arange(sent) if sent == results.rows else np.full(results.rows, -1)


def _packed(path: Path | str, bits: np.ndarray, count: int) -> np.ndarray:
    shape, bits = list(bits.shape), np.squeeze(bits)
    if bits.ndim == 2 and bits.shape[1] != count:
        bits = bits.T  # a column for each frame
    if bits.ndim > 2 or not bits.size or bits.size % count or (bits.ndim == 2 and bits.shape[1] != count):
        raise UnfoldedError(
            f"the bits in {path} have the shape {shape} where a frame carries {count}: "
            "check constellation and the frame's keys"
        )
    bits = bits.reshape(-1, count)
    packed = np.empty((len(bits), -(-count // 8)), np.uint8)
    for start in range(0, len(bits), ROWS_AT_ONCE):
        block = bits[start : start + ROWS_AT_ONCE]
        if not ((block == 0) | (block == 1)).all():
            raise UnfoldedError(f"the bits in {path} are not all 0 or 1: save one bit in each entry")
        packed[start : start + ROWS_AT_ONCE] = np.packbits(block == 1, axis=1)
    return packed
