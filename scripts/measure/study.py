"""What all jobs share: running a verb, printing a table and saving a plot."""

import contextlib
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import matplotlib
from matplotlib.figure import Figure

from unfolded.cli.main import main
from unfolded.evaluation.plots import Row
from unfolded.io.results import read_results, save_figure


@dataclass(frozen=True)
class Study:
    seed: int
    frames: int
    images: Path

    def evaluate(self, keys: str) -> list[Row]:
        """The rows of `unfolded evaluate` with these keys."""
        unplotted = mock.patch("unfolded.cli.verbs.evaluate.write_plots")  # the folder is thrown away
        with unplotted, run(f"evaluate {keys} frames={self.frames} seed={self.seed} workers=1") as out:
            return list(read_results(out / "results.csv"))

    def save(self, figure: Figure, name: str) -> None:
        self.images.mkdir(parents=True, exist_ok=True)
        figure.set_dpi(110 if figure.get_figwidth() > 8 else 150)
        with matplotlib.rc_context({"savefig.dpi": figure.dpi}):
            save_figure(figure, self.images / name, [".png"])


@contextlib.contextmanager
def run(command: str) -> Iterator[Path]:
    """Run a verb on the CPU into a temporary folder, so that no earlier result is ever reused."""
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.redirect_stdout(sys.stderr):
            main([*command.split(), "device=cpu", "progress=false", f"out={folder}/run"])
        yield Path(folder) / "run"


def ber(row: Row) -> str:
    return f"{row['ber']:.1e}".replace("e-0", "e-") if row["ber"] else "0"


def cell(row: Row, nmse: str = "nmse_db") -> str:
    """The BER, with the NMSE in brackets."""
    return ber(row) + f" ({row[nmse]:.1f})".replace("-", "−")


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> None:
    first, *others = ("| " + " | ".join(line) + " |" for line in (header, *lines))
    print(first, "|---" * len(header) + "|", *others, "", sep="\n", flush=True)
