"""SigMF pairs, archives and collections.

The `sigmf` package interprets the metadata. The samples are read here, because it maps whole files into memory
and rounds doubles to single precision.
"""

import hashlib
import io
import json
import math
import tarfile
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import sigmf

from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.io.recordings.datatypes import component_type, components, sigmf_name
from unfolded.io.recordings.guards import MIB, TEXT_LIMIT, check_file, check_size, reading, truncated
from unfolded.io.recordings.raw_files import INTERLEAVED
from unfolded.io.recordings.source import Capture, Hints, Source
from unfolded.io.recordings.stored import Chained, FileArray

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
RETUNE_HZ = 1.0  # radios round the frequency that they report
_CHECKSUM_LIMIT = 256 * MIB  # a longer file would be read twice before the first frame is decoded


def sibling(path: Path, suffix: str) -> Path:
    """The file with the same stem and this suffix in any case, or the lower-case name if there is none."""
    expected = path.with_suffix(suffix)
    if expected.exists() or not path.parent.is_dir():
        return expected
    found = (other for other in path.parent.iterdir() if other.stem == path.stem and other.suffix.lower() == suffix)
    return next(found, expected)


def collection_members(path: Path) -> list[Path]:
    """The metadata files of a collection, one for each antenna."""
    with reading(path):
        streams = _read_json(path)["collection"].get(sigmf.STREAMS_KEY)
        if not streams:
            raise UnfoldedError(f"{path} lists no {sigmf.STREAMS_KEY}: give the recordings themselves as input")
        names = [stream["name"] if isinstance(stream, dict) else stream[0] for stream in streams]
        return [sibling(path.parent / f"{name}{META}", META) for name in names]


def open_pair(path: Path, hints: Hints, files: ExitStack) -> Source:
    meta_path = sibling(path, META)
    if not meta_path.exists():
        raise UnfoldedError(f"{meta_path} is missing: put it beside the data, or set datatype to read the data as raw")
    meta = _metadata(meta_path, _read_json(meta_path))
    dataset = meta.get_global_field(sigmf.DATASET_KEY)
    data_path = path.with_name(PurePosixPath(dataset).name) if dataset else sibling(path, DATA)
    if not data_path.exists():
        raise UnfoldedError(f"{data_path} is missing, and {meta_path.name} has only metadata: put the two together")
    check_file(data_path)
    file = files.enter_context(data_path.open("rb"))
    return replace(_source(str(data_path), meta, file, data_path.stat().st_size, hints), dataset=data_path)


def open_archive(path: Path, hints: Hints, files: ExitStack) -> Source:
    extract: Any
    if path.suffix.lower() == ".zip":
        zipped = files.enter_context(zipfile.ZipFile(path))
        sizes, extract = {member.filename: member.file_size for member in zipped.infolist()}, zipped.open
        compressed = True
    else:
        tar = files.enter_context(tarfile.open(path))  # noqa: SIM115
        sizes, extract = {member.name: member.size for member in tar if member.isfile()}, tar.extractfile
        compressed = not isinstance(tar.fileobj, io.BufferedReader)

    meta_name = _choose_recording(path, sizes, hints)
    check_size(f"the metadata in {path}", sizes[meta_name], TEXT_LIMIT, "remove its annotations")
    meta = _metadata(path, json.loads(extract(meta_name).read()))
    wanted = [meta_name[: -len(META)] + DATA]
    if dataset := meta.get_global_field(sigmf.DATASET_KEY):
        wanted.append(str(PurePosixPath(meta_name).with_name(dataset)))
    data_name = next((name for name in sizes for want in wanted if name.lower() == want.lower()), None)
    if data_name is None:
        raise truncated(path, f"without {wanted[0]}")
    file = files.enter_context(extract(data_name))
    if compressed:  # a compressed stream starts over at every backward seek
        check_size(f"the data in {path}", sizes[data_name], fix="unpack the archive, so that it can be streamed")
        file = io.BytesIO(file.read())
    return _source(str(path), meta, file, sizes[data_name], hints)


def _choose_recording(path: Path, members: Iterable[str], hints: Hints) -> str:
    # The tar of macOS adds a `._name` beside each file.
    names = [name for name in members if name.lower().endswith(META) and not PurePosixPath(name).name.startswith("._")]
    if not names:
        raise truncated(path, f"without a {META} file")
    chosen = [name for name in names if hints.variable in (None, PurePosixPath(name).stem, name[: -len(META)])]
    if len(chosen) != 1:
        stems = ", ".join(name[: -len(META)] for name in names)
        raise UnfoldedError(f"{path} holds the recordings {stems}: choose one with variable=NAME")
    return chosen[0]


def _read_json(path: Path) -> Any:
    check_file(path)
    check_size(str(path), path.stat().st_size, TEXT_LIMIT, "remove its annotations")
    with reading(path):
        return json.loads(path.read_bytes())


def _metadata(path: Path, content: Any) -> sigmf.SigMFFile:
    fields = content.get("global") if isinstance(content, dict) else None
    if not isinstance(fields, dict) or sigmf.DATATYPE_KEY not in fields:
        raise UnfoldedError(f'{path} has no {sigmf.DATATYPE_KEY} under "global": add it, for example "cf32_le"')
    # No schema validation: recorders break the schema in ways that do not touch the samples.
    return sigmf.SigMFFile(metadata={"captures": [], "annotations": []} | content)


def _count(name: str, fields: dict[str, Any], key: str, least: int = 0) -> int:
    value = fields.get(key, least)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    check_count(f"{key} of {name}", value, least)
    return int(value)


def _source(name: str, meta: sigmf.SigMFFile, file: IO[bytes], size: int, hints: Hints) -> Source:
    fields = meta.get_global_info()
    if hints.datatype is None:
        dtype = component_type(fields[sigmf.DATATYPE_KEY], f"{sigmf.DATATYPE_KEY} of {name}")
    else:
        dtype = component_type(hints.datatype)
    rate = fields.get(sigmf.SAMPLE_RATE_KEY)
    if rate is not None:
        check_number(f"{sigmf.SAMPLE_RATE_KEY} of {name}", rate, 1e-9, 1e12)
    count = components(hints.datatype or fields[sigmf.DATATYPE_KEY])
    array = Chained(_segments(name, meta, file, size, dtype, count))
    if size <= _CHECKSUM_LIMIT and (checksum := fields.get(sigmf.SHA512_KEY)):
        digest = hashlib.sha512()
        file.seek(0)
        while data := file.read(MIB):
            digest.update(data)
        if digest.hexdigest() != checksum.lower():
            raise UnfoldedError(
                f"{name} is truncated or changed, it does not match its checksum: "
                f"copy it again, or remove {sigmf.SHA512_KEY} from the metadata if you edited the samples"
            )
    metadata = {
        "global": fields | {sigmf.DATATYPE_KEY: sigmf_name(dtype, count), sigmf.OFFSET_KEY: _starts(name, meta)[0]},
        "captures": meta.get_captures(),
        "annotations": meta.get_annotations(),
    }
    captures = _captures(name, meta, array.shape[0])
    return Source(name, array, INTERLEAVED[count], None if rate is None else float(rate), captures, metadata)


def _starts(name: str, meta: sigmf.SigMFFile) -> tuple[int, list[int]]:
    """The index of the file's first sample, and those of its captures."""
    starts = [_count(name, capture, sigmf.SAMPLE_START_KEY) for capture in meta.get_captures()]
    if starts != sorted(starts):
        raise UnfoldedError(f"the captures of {name} are out of order: sort them by {sigmf.SAMPLE_START_KEY}")
    # Indices should count from core:offset, but some recorders count from the start of the file.
    origin = _count(name, meta.get_global_info(), sigmf.OFFSET_KEY)
    return (0 if starts and starts[0] < origin else origin), starts


def _captures(name: str, meta: sigmf.SigMFFile, length: int) -> tuple[Capture, ...]:
    """The file's captures, joined wherever no sample was lost and the frequency stayed.

    A missing `core:global_index` counts as the capture's `core:sample_start`, and a missing frequency as unchanged.
    """
    origin, starts = _starts(name, meta)
    runs: list[Capture] = []
    for fields, start in zip(meta.get_captures(), starts, strict=True):
        index = _count(name, fields, sigmf.GLOBAL_INDEX_KEY) if sigmf.GLOBAL_INDEX_KEY in fields else start
        frequency = fields.get(sigmf.FREQUENCY_KEY, runs[-1].frequency if runs else None)
        if frequency is not None:
            check_number(f"{sigmf.FREQUENCY_KEY} of {name}", frequency)
        # Samples before the first capture belong to it.
        run = Capture(start - origin, length, index, frequency) if runs else Capture(0, length, index - start + origin)
        if not runs or (run.index - run.start == runs[-1].index - runs[-1].start and same_tuning(run, runs[-1])):
            runs[-1:] = [replace(runs[-1] if runs else run, frequency=frequency)]
        else:
            runs[-1:] = [replace(runs[-1], stop=run.start), run]
    return tuple(run for run in runs if run.stop > run.start)


def same_tuning(one: Capture, other: Capture) -> bool:
    if one.frequency is None or other.frequency is None:
        return True
    return math.isclose(one.frequency, other.frequency, rel_tol=0, abs_tol=RETUNE_HZ)


def _segments(
    name: str, meta: sigmf.SigMFFile, file: IO[bytes], size: int, dtype: np.dtype, count: int
) -> list[FileArray]:
    """The runs of samples between the captures' headers."""
    fields, captures = meta.get_global_info(), meta.get_captures()
    rx = _count(name, fields, sigmf.NUM_CHANNELS_KEY, 1)
    step = count * rx * dtype.itemsize
    origin, starts = _starts(name, meta)

    segments, position, sample = [], 0, origin
    for capture, start in zip(captures, starts, strict=True):
        if header := _count(name, capture, sigmf.HEADER_BYTES_KEY):
            segments.append(FileArray(name, file, position, (start - sample, rx, count), dtype))
            position, sample = position + (start - sample) * step + header, start
    length, rest = divmod(size - _count(name, fields, sigmf.TRAILING_BYTES_KEY) - position, step)
    if length < 0 or sample + length < max(starts, default=0):
        raise truncated(name, "ending before its last capture starts")
    if rest:
        raise truncated(name, f"ending {rest} bytes into a sample of {step} bytes")
    return [*segments, FileArray(name, file, position, (length, rx, count), dtype)]
