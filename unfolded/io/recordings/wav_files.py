"""WAV in its RIFF, RIFX and RF64 forms, with integer or floating-point samples.

A recorder writes the header's sizes last, so they are stale if it was killed, placeholders if it wrote to a pipe, and
wrapped past 4 GiB. The stated size of the samples is therefore believed only if what follows it is no samples.
"""

import os
import re
import struct
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.io.recordings.guards import MIB
from unfolded.io.recordings.raw_files import INTERLEAVED
from unfolded.io.recordings.source import Hints, Source
from unfolded.io.recordings.stored import FileArray, Index, Stored

BYTE_ORDERS = {b"RIFF": "<", b"RIFX": ">", b"RF64": "<", b"BW64": "<"}

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_GUID_END = bytes.fromhex("800000aa00389b71")  # of the subformats that stand for a format tag
_WRAP = 2**32
_MOST_CHUNKS = 1000  # on either side of the samples
_ANY_CHUNK = re.compile(rb"(?!data)\w[ -~]{3}")
_USUAL_CHUNK = re.compile(rb"LIST....(INFO|adtl)|id3 |ID3 |cue |auxi|bext|iXML|axml|smpl|JUNK|PEAK|_PMX", re.DOTALL)


def open_wav(path: Path, hints: Hints, files: ExitStack) -> Source:
    """Channels pair up as I and Q of each antenna, unless `rx` says that each is an antenna's real samples."""
    wav = _Wav(files.enter_context(path.open("rb")))
    channels, rate, width, dtype = _sample_format(path, wav)
    size = wav.data_size()
    length, rest = divmod(size, channels * width)
    count = 1 if channels in (1, hints.rx) else 2
    if channels % count or not length:
        fix = f"set rx={channels} if each is an antenna's real samples" if length else "record it again"
        raise UnfoldedError(f"{path} has {length} samples in {channels} channels, which are no I and Q: {fix}")

    cut = "shorter than its header says, as when a file is cut or not closed"
    stale = "longer than its header says, as when a file is not closed or passes 4 GiB"
    excess = size - wav.stated or (wav.size - wav.end) * (abs(wav.size - wav.end) > 1)  # a pad byte may be left out
    faults = [f"is {stale if excess > 0 else cut}"] * bool(excess) + ["ends within a sample"] * bool(rest)
    if faults:
        message = f"{path} {', and '.join(faults)}: reading all {length} whole samples that it holds"
        warnings.warn(message, UnfoldedWarning, stacklevel=2)

    shape = (length, channels // count, count)
    array: Stored = FileArray(str(path), wav.file, wav.start, shape, dtype)
    if width < dtype.itemsize:
        array = _Widened(FileArray(str(path), wav.file, wav.start, (*shape, width), np.dtype("u1")), shape, dtype)
    return Source(str(path), array, INTERLEAVED[count], float(rate))


class _Wav:
    """The chunks of a file of `size` bytes.

    By its header, the samples take `stated` bytes from `start` on, and the last chunk stops at `end`.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.size = file, file.seek(0, os.SEEK_END)
        form = self._read(0, 12)
        if form[:4] not in BYTE_ORDERS or form[8:] != b"WAVE":
            raise ValueError("it has no WAV header")
        self.order, self.start = BYTE_ORDERS[form[:4]], 12
        chunks = {}
        for _ in range(_MOST_CHUNKS):
            name, self.stated = self._read(self.start, 4), self._size_at(self.start)
            self.start += 8
            if name == b"data":
                break
            chunks[name] = self._read(self.start, min(self.stated, 40))
            self.start += self.stated + self.stated % 2
        if name != b"data" or self.start > self.size or b"fmt " not in chunks:
            raise ValueError("it has no fmt chunk followed by a data chunk")
        self.format, total = chunks[b"fmt "], self._size_at(0)
        if form[2:4] == b"64":
            total, self.stated = struct.unpack_from("<QQ", chunks.get(b"ds64", b""))
        self.end = 8 + total
        for whole in (self.end, self.end + self.end % 2):
            if self.start + self.stated <= whole < self.size and self._is_tagged(whole):
                self.size = whole

    def data_size(self) -> int:
        """The bytes that the samples really take: up to the chunks that close the file, or else to its end."""
        for size in range(self.stated, self.size - self.start + 1, _WRAP):
            # If the header leaves no room for more chunks, whatever looks like one is more likely to be samples.
            expected = not 0 <= self.end - (self.start + self.stated) < 8 or size > self.stated
            if self._closes(self.start + size, size % 2, _ANY_CHUNK if expected else _USUAL_CHUNK):
                return size
        tail = max(self.start, self.size - MIB)  # a writer that cannot seek may still append its chunks
        places = (tail + found.start() for found in _USUAL_CHUNK.finditer(self._read(tail, self.size - tail)))
        return next((place for place in places if self._closes(place, 0, _USUAL_CHUNK, True)), self.size) - self.start

    def _closes(self, place: int, odd: int, first: re.Pattern[bytes], whole: bool = False) -> bool:
        """Whether only chunks follow, to the file's end or, unless they must be `whole`, to the stated one."""
        for number in range(_MOST_CHUNKS):
            if number and not whole and place <= self.end <= place + odd:
                return True
            if odd and place < self.size and not _ANY_CHUNK.match(self._read(place, 4)):
                place += 1  # the pad byte, which some writers leave out
            if place >= self.size:  # the file may have been cut within a chunk
                return place == self.size or (not whole and place <= self.end < _WRAP + 7)
            head = self._read(place, 12)
            if len(head) < 8:
                return self.end > self.size and bool(_ANY_CHUNK.match(head.ljust(4)))
            if not (_ANY_CHUNK if number else first).match(head):
                return False
            size = self._size_at(place)
            place, odd = place + 8 + size, size % 2
        return False

    def _is_tagged(self, place: int) -> bool:
        """Whether only ID3 tags follow, which taggers append to a whole file: version 2, version 1, or both."""
        if (head := self._read(place, 10)).startswith(b"ID3"):
            place += 10 + sum(septet << 7 * rank for rank, septet in enumerate(head[:5:-1]))
        return place == self.size or (place + 128 == self.size and self._read(place, 3) == b"TAG")

    def _size_at(self, chunk: int) -> int:
        return int.from_bytes(self._read(chunk + 4, 4), "little" if self.order == "<" else "big")

    def _read(self, place: int, count: int) -> bytes:
        self.file.seek(min(place, self.size))
        return self.file.read(max(0, min(count, self.size - place)))


def _sample_format(path: Path, wav: _Wav) -> tuple[int, int, int, np.dtype]:
    """The channels, the rate, the bytes of one number, and the smallest type that holds it."""
    tag, channels, rate, byte_rate, block, bits = struct.unpack_from(f"{wav.order}HHIIHH", wav.format)
    if tag == _EXTENSIBLE and wav.format[32:] == _GUID_END:
        (tag,) = struct.unpack_from(f"{wav.order}I", wav.format, 24)
    if tag not in (_PCM, _FLOAT):
        raise UnfoldedError(f"{path} is compressed, with format tag {tag:#x}: save it as PCM or floating point")
    width = block // max(channels, 1)
    fitting = width in (4, 8) if tag == _FLOAT else 0 < width <= 8 and byte_rate == rate * block
    if not fitting or width * channels != block or bits > 8 * width:
        raise ValueError(f"its fmt chunk has {channels} x {bits} bits in {block} bytes, and {byte_rate} bytes a second")
    kind = "f" if tag == _FLOAT else "u" if width == 1 else "i"
    return channels, rate, width, np.dtype(f"{wav.order}{kind}{1 << (width - 1).bit_length()}")


@dataclass(frozen=True)
class _Widened:
    """Integers of a width that NumPy lacks, such as 24 bits, as the high bytes of a wider type."""

    octets: Stored  # with the bytes of each number on a last axis
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index, /) -> np.ndarray:
        width = self.octets.shape[-1]
        octets = self.octets[(*index, slice(0, width))]
        wide = np.zeros((*octets.shape[:-1], self.dtype.itemsize), np.uint8)
        wide[..., slice(-width, None) if self.dtype.str[0] == "<" else slice(width)] = octets
        return wide.view(self.dtype)[..., 0]
