"""An open recording, whatever its format."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import numpy as np

from unfolded.errors import UnfoldedError
from unfolded.io.recordings.guards import check_size, reading
from unfolded.io.recordings.source import Capture, Hints, Source


class Recording:
    """Samples `[batch, rx, length]` that are read block by block. `open_recording` makes one.

    `sample_rate` is the file's own, else the caller's, else None. `dtype` is what `read` returns. `captures` are the
    runs between lost samples and retunes. `paths` and `hints` are what it was opened with. Of `real` samples, `read`
    gives the analytic signal.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        sample_rate: float | None,
        files: ExitStack,
        paths: Sequence[Path] = (),
        hints: Hints | None = None,
    ) -> None:
        self._sources, self._files = sources, files
        self.batch, _, self.length = sources[0].shape
        self.rx = sum(source.shape[1] for source in sources)
        self.sample_rate, self.paths, self.hints = sample_rate, paths, hints
        self.real = any(source.real for source in sources)
        self.metadata, self.dataset = sources[0].metadata, sources[0].dataset
        self.captures = next((one.captures for one in sources if one.captures), (Capture(0, self.length, 0),))
        # Reading one sample also makes a file that cannot be loaded fail on opening.
        self.dtype = np.result_type(*(_read(source, slice(0, 1), slice(0, 1)) for source in sources))

    def read(self, start: int, stop: int, rows: slice = slice(None)) -> np.ndarray:
        """Samples `start` to `stop` of the batch entries `rows`, as a new finite array `[batch, rx, time]`.

        Like a slice, it ends early where the recording does.
        """
        if not self._sources:
            raise UnfoldedError("the recording is closed: read it inside its `with` block")
        if not 0 <= start <= stop:
            raise UnfoldedError(f"cannot read samples {start} to {stop}: 0 <= start <= stop must hold")
        chosen, times = range(self.batch)[rows], range(self.length)[start:stop]
        if not chosen or not times:
            return np.empty((len(chosen), self.rx, len(times)), self.dtype)
        first, last = sorted((chosen[0], chosen[-1]))
        size = (last + 1 - first) * self.rx * len(times) * self.dtype.itemsize
        check_size(f"one read from {self._sources[0].name}", size, fix="read fewer samples or rows at a time")
        blocks = []
        for source in self._sources:
            block = _read(source, slice(first, last + 1), slice(times.start, times.stop))[:: chosen.step]
            _check_finite(source.name, block, chosen, times)
            blocks.append(block)
        return np.ascontiguousarray(blocks[0]) if len(blocks) == 1 else np.concatenate(blocks, axis=1)

    def close(self) -> None:
        self._sources = ()
        self._files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _read(source: Source, rows: slice, time: slice) -> np.ndarray:
    with reading(source.name):
        return source.read(rows, time)


def _check_finite(name: str, block: np.ndarray, rows: range, times: range) -> None:
    finite = np.isfinite(block)
    if finite.all():
        return
    row, antenna, time = np.unravel_index(finite.argmin(), block.shape)
    kind = "NaN" if np.isnan(block[row, antenna, time]) else "Inf"
    raise UnfoldedError(
        f"{name} has {kind} at sample {times[time]} of antenna {antenna}, frame {rows[row]} (counted from 0): "
        "remove or zero such samples, or for a raw file check datatype"
    )
