"""What `decode` returns: the arrays, the table and the figure, and the files that they are saved as."""

import math
import warnings
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.decoding.truth import Truth, count_errors
from unfolded.errors import UnfoldedError, known_name
from unfolded.evaluation.plots.report import Table, format_table, plot_report, summarise
from unfolded.io.recordings.annotations import SUFFIXES, write_annotations
from unfolded.io.recordings.conversion import Stream
from unfolded.io.recordings.opening import PathLike
from unfolded.io.recordings.recording import Recording
from unfolded.io.results import FORMAT_VERSION, save_figure, write_csv
from unfolded.io.spool import Spool
from unfolded.link import Frame
from unfolded.receivers import Estimate, Receiver
from unfolded.tensors import CPU_CHUNK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("npz", "mat")
REPORT = ("report.csv", "report.png")
ANNOTATED = "annotated"
RESULTS = [*(f"estimate.{suffix}" for suffix in FORMATS), *REPORT, *(ANNOTATED + suffix for suffix in SUFFIXES)]
TRACED_FRAMES = 8


@dataclass(frozen=True)
class Preview:
    """The first batch, which the picture is drawn from."""

    samples: Tensor
    levels: np.ndarray
    estimate: Estimate
    receiver: nn.Module

    @torch.no_grad()
    def plot(self, title: str, trusted: np.ndarray) -> "Figure":
        count = max(1, min(TRACED_FRAMES, CPU_CHUNK // self.samples[0].numel()))
        samples = self.samples[:count]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # decoding these frames has warned already
            if isinstance(self.receiver, Receiver):
                trace = self.receiver.trace(samples)[: int(self.estimate.iterations[:count].max()) + 1]
            else:
                trace = [self.receiver(samples)]
        return plot_report(samples, self.levels, trace, self.estimate, title, trusted)


class Decoded(Mapping[str, np.ndarray]):
    """The arrays of `estimate.npz`, by key or as attributes. Each is read from disk when it is asked for.

    Printing it gives the table.

    Attributes:
        table: the report's columns, with a value for each frame.
        cause: the checks that untrusted frames failed, or why none was found, with the keys to check; or None.
    """

    def __init__(
        self,
        frame: Frame,
        streams: list[Stream],
        arrays: Spool,
        table: Table,
        cause: str | None,
        preview: Preview | None,
        title: str,
    ) -> None:
        self.frame, self.table, self.cause, self.title = frame, table, cause, title
        self._streams, self._arrays, self._preview = streams, arrays, preview
        weakref.finalize(self, arrays.close)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays.read(name).copy()

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_") or name not in self:
            raise AttributeError(f"the results have no {name!r}")
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._arrays.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays.names)

    def __len__(self) -> int:
        return len(self._arrays.names)

    def __str__(self) -> str:
        if not self._arrays.rows:
            return "no frames"
        return f"{format_table(self.table)}\n{summarise(self.table, self.frame.bits)}"

    def figure(self) -> "Figure | None":
        """The picture of the first frames, if there are any."""
        return None if self._preview is None else self._preview.plot(self.title, self.table["trusted"])

    def save(self, out: PathLike, format: str = "npz", *, overwrite: bool = False, picture: bool = True) -> Path:
        """Write the estimate, the report and the SigMF annotations into a folder, and return the estimate's path."""
        format = known_name("format", format, FORMATS)
        out, recording = Path(out).expanduser(), self._streams[0].recording
        spare_input(out, recording)
        earlier = [out / name for name in RESULTS if (out / name).is_symlink() or (out / name).exists()]
        if earlier and not overwrite:
            raise UnfoldedError(f"{earlier[0]} exists: choose another out, or set overwrite=true to replace it")
        figure, path = self.figure() if picture else None, out / f"estimate.{format}"
        for stale in earlier:
            stale.unlink()
        self._arrays.save(path, {"format_version": np.array(FORMAT_VERSION)})
        write_report(out, self.table, figure)
        if recording.batch == 1:
            write_annotations(out / ANNOTATED, recording, self._streams[0].conversion.input_rate, self._marks())
        return path

    def _marks(self) -> Iterator[dict[str, Any]]:
        frame, period = self.frame, self.frame.waveform.fft_size
        bins = np.fft.fftfreq(period, 1 / period)[: frame.subcarriers][frame.active]
        starts = [stream.capture.start for stream in self._streams]
        columns = (self.table[name].tolist() for name in ("position", "cfo", "snr_db", "evm", "trusted"))
        for number, (position, cfo, snr_db, evm, trusted) in enumerate(zip(*columns, strict=True)):
            stream = self._streams[int(np.searchsorted(starts, position, "right")) - 1]
            edges = np.array([bins.min() - 0.5, bins.max() + 0.5]) + np.nan_to_num(cfo)
            edges = edges * frame.waveform.sample_rate / period + stream.offset_hz
            low, high = sorted((stream.capture.frequency or 0) + edges * (-1 if stream.conversion.swap_iq else 1))
            yield {
                "core:sample_start": position,
                "core:sample_count": min(round(frame.length / stream.conversion.ratio), stream.capture.stop - position),
                "core:freq_lower_edge": float(low),
                "core:freq_upper_edge": float(high),
                "core:label": f"frame {number}" + " untrusted" * (not trusted),
                "core:comment": f"SNR {snr_db:.1f} dB, EVM {100 * evm:.1f}%",
            }


def tabulate(
    frame: Frame, results: Spool, truth: Truth | None, rows: int, aligned: bool, tracked: bool, reach: float
) -> Table:
    """The report's columns, for a recording with `rows` rows."""
    table = {"frame": np.arange(results.rows)}
    names = ["row"] * (rows > 1 and not aligned) + ["position", "cfo", "snr_db", "evm"]
    table |= {name: results.read(name) for name in names}
    if not tracked:
        table["cfo"] = np.full(results.rows, np.nan)
    errors = None if truth is None or not results.rows else count_errors(truth, results, rows, reach)
    if errors is not None:
        table |= {"bit_errors": errors, "ber": errors / frame.bits}
    return table | {name: results.read(name) for name in results.names if name == "trusted"}


def spare_input(out: Path, recording: Recording) -> None:
    """Refuse a folder in which a result would take the place of the recording."""
    results = {out.resolve() / name for name in RESULTS}
    for path in filter(None, [*recording.paths, recording.dataset]):
        if path.parent.resolve() / path.name in results or path.resolve() in results:
            raise UnfoldedError(f"the results in {out} would replace the input {path}: choose another out")


def write_report(out: Path, table: Table, figure: "Figure | None") -> None:
    rows = zip(*(column.astype(float) for column in table.values()), strict=True)
    cells = ([None if math.isnan(value) else f"{value:.{6 if value % 1 else 15}g}" for value in row] for row in rows)
    write_csv(out / "report.csv", list(table), cells)
    if figure is not None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the font may lack letters of the file's name
            save_figure(figure, out / "report", [".png"])
