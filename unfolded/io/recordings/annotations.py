"""SigMF metadata that marks stretches of a recording, for viewers. The recording's own files are never touched."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import sigmf

from unfolded.atomic import atomic_path
from unfolded.io.recordings.recording import Recording
from unfolded.io.recordings.sigmf_files import DATA, META

GENERATOR = "unfolded"
FOREIGN = ".bin"  # SigMF keeps its own suffix for files with nothing but samples
SUFFIXES = (META, DATA, FOREIGN)


def write_annotations(stem: Path, recording: Recording, rate: float, marks: Iterable[dict[str, Any]]) -> None:
    """Write the recording's metadata with these annotations added, and beside it a link to its samples.

    `rate` replaces the one that the file states, and `marks` count samples from its start. Where SigMF cannot describe
    the file, or the system makes no links, the metadata stands alone.
    """
    own = recording.metadata or {"global": {sigmf.DATATYPE_KEY: "cf32_le", sigmf.NUM_CHANNELS_KEY: recording.rx}}
    fields = {sigmf.VERSION_KEY: sigmf.__specification__} | own["global"] | {sigmf.SAMPLE_RATE_KEY: rate}
    for key in (sigmf.DATASET_KEY, sigmf.COLLECTION_KEY, sigmf.METADATA_ONLY_KEY):
        fields.pop(key, None)
    origin, start = fields.get(sigmf.OFFSET_KEY, 0), sigmf.SAMPLE_START_KEY
    captures = own.get("captures") or [{start: origin}]
    padded = fields.get(sigmf.TRAILING_BYTES_KEY) or any(one.get(sigmf.HEADER_BYTES_KEY) for one in captures)
    link = Path(f"{stem}{FOREIGN if padded else DATA}")
    if not _link(link, recording.dataset):
        fields[sigmf.METADATA_ONLY_KEY] = True
    elif padded:
        fields[sigmf.DATASET_KEY] = link.name
    notes = [note for note in own.get("annotations", []) if note.get(sigmf.GENERATOR_KEY) != GENERATOR]
    notes += [mark | {start: mark[start] + origin, sigmf.GENERATOR_KEY: GENERATOR} for mark in marks]
    notes.sort(key=lambda note: note.get(start, 0))
    with atomic_path(Path(f"{stem}{META}")) as scratch, scratch.open("w", encoding="utf-8") as file:
        json.dump({"global": fields, "captures": captures, "annotations": notes}, file, indent=1)


def _link(link: Path, target: Path | None) -> bool:
    if link.is_symlink():
        link.unlink()
    if target is None:
        return False
    try:
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(target.resolve())
    except OSError:
        return False
    return True
