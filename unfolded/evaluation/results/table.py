"""A list of result rows that can be plotted and saved."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded.io.results import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(list[dict[str, Any]]):
    """The rows of a results.csv, each a dict. `pandas.DataFrame(results)` takes them, and `+` joins two."""

    def __add__(self, other: Any) -> Results:  # type: ignore[override]
        return Results([*self, *other])

    def plot(self, y: str | Sequence[str] = "ber", x: str | None = None, **options: Any) -> Figure:
        """One measure or several against a setting. The options are those of `plots.plot`."""
        from unfolded.evaluation.plots.figures import plot

        return plot(self, y, x=x, **options)

    def to_pandas(self) -> Any:
        import pandas

        return pandas.DataFrame(self)

    def save(self, path: str | Path) -> None:
        """Write a CSV file that `unfolded plot` and `load_results` read."""
        write_table(Path(path), self)
