"""Users' text in figures. matplotlib sets what is between two $ signs as maths, and hides a label that starts with _.

Every function that makes a figure returns it through `as_typed`, which a test checks.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter, ScalarFormatter

Part = TypeVar("Part", bound=Artist)


def as_typed(part: Part) -> Part:
    """Show the text that a figure, or a part of one, has by now as it is. Numbers on axes and later text keep maths."""
    numbers = set()
    for axis in part.findobj(Axis):
        if isinstance(axis.get_major_formatter(), ScalarFormatter | LogFormatter):
            numbers |= {text for text in axis.findobj(Text) if text is not axis.label}
        else:
            axis.get_ticklabels()  # ticks get their text only when asked for it
    for text in part.findobj(Text):
        if "$" in text.get_text() and text not in numbers:
            text.set_parse_math(False)
    return part


def full_legend(owner: Any, handles: Sequence[Artist], labels: Sequence[str], **options: Any) -> Legend:
    """The legend of a figure or of axes, with all of these labels."""
    legend = owner.legend(handles, [""] * len(labels), **options)
    for text, label in zip(legend.texts, labels, strict=True):
        text.set_text(label)
    return legend


def escaped(label: str, mathtext: bool = False) -> str:
    """The label that shows as `label` in a legend that the user makes."""
    return " " * label.startswith("_") + (label if mathtext else label.replace("$", r"\$"))
