"""Which axis of an array is time, antenna, batch or I/Q, and which names of arrays or columns mean I and Q.

Time is the axis that is at least a frame long. If several are, `time_axis` decides, and a three-axis `samples` or .npy
array defaults to the last. The order [time, batch, rx] needs `rx`, and a batch size other than `rx`. If a real array
has several axes of size 2, I and Q are on its last axis or on `iq_axis`.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

from unfolded.errors import UnfoldedError
from unfolded.io.recordings.datatypes import is_complex
from unfolded.io.recordings.source import Axes, Hints
from unfolded.io.recordings.stored import Stored

MOST_ANTENNAS = 64  # a longer axis counts as antennas only if `rx` says so
_PARTS = dict.fromkeys(("i", "re", "real", "inphase"), 0) | dict.fromkeys(
    ("q", "im", "imag", "imaginary", "quad", "quadrature"), 1
)


class AmbiguousError(UnfoldedError):
    """The array could hold the samples, in more than one way."""


def too_short(name: str, length: int, min_samples: int) -> UnfoldedError:
    return UnfoldedError(
        f"{name} is too short, {length} samples per antenna where a frame has {min_samples}: "
        "record more, or check rx, waveform and the frame's settings"
    )


def find_axes(name: str, array: Stored, hints: Hints, *, native: bool = False) -> Axes:
    """The roles of the axes. `native` says that [batch, rx, time] is to be expected, which settles a tie."""
    shape = array.shape
    if 0 in shape:
        raise UnfoldedError(f"{name} is empty, with shape {shape}: save the samples again")
    iq = None if is_complex(array.dtype) else _iq_axis(name, shape, hints)
    axes = [axis for axis in range(len(shape)) if axis != iq]
    if len(axes) > 3:
        axes = [axis for axis in axes if shape[axis] > 1]
    if not 1 <= len(axes) <= 3:
        raise UnfoldedError(f"{name} has shape {shape}: save it as [time], [rx, time] or [batch, rx, time]")

    times = _time_axes(name, shape, axes, hints)
    layouts = [layout for time in times if (layout := _around(time, axes, iq, shape, hints.rx))]
    if len(layouts) == 1:
        return layouts[0]
    if not layouts and hints.rx is not None:
        raise UnfoldedError(
            f"{name} has shape {shape}, which contradicts rx={hints.rx}: set rx to its number of antennas, "
            "or leave rx out"
        )
    if not layouts:
        raise AmbiguousError(
            f"{name} has shape {shape}, which would be over {MOST_ANTENNAS} antennas: "
            "set rx to the number of antennas (rx=1 reads a matrix as frames)"
        )
    frame_sized = [layout.time for layout in layouts if shape[layout.time] < 2 * hints.min_samples]
    if native and len(axes) == 3 and layouts[-1].time == axes[-1] and (not frame_sized or axes[-1] in frame_sized):
        return layouts[-1]
    choices = " or ".join(f"time_axis={layout.time}" for layout in layouts)
    raise AmbiguousError(f"{name} has shape {shape}, where more than one axis could be time: set {choices}")


def _axis(key: str, value: int, name: str, shape: tuple[int, ...]) -> int:
    if not -len(shape) <= value < len(shape):
        raise UnfoldedError(f"{key}={value} is no axis of {name}, which has shape {shape}: count axes from 0")
    return value % len(shape)


def _iq_axis(name: str, shape: tuple[int, ...], hints: Hints) -> int | None:
    """None for real samples, which have no axis of two."""
    pairs = [axis for axis, size in enumerate(shape) if size == 2]
    if not pairs and hints.iq_axis is None:
        return None
    if not pairs:
        raise UnfoldedError(
            f"{name} is real with shape {shape}, so Q is missing: save complex samples or an I/Q axis of size 2, "
            "or name two arrays with variable=[I,Q]"
        )
    choices = " or ".join(f"iq_axis={axis}" for axis in pairs)
    if hints.iq_axis is not None:
        axis = _axis("iq_axis", hints.iq_axis, name, shape)
        if axis not in pairs:
            raise UnfoldedError(f"{name} has shape {shape}, and the I/Q axis must have size 2: set {choices}")
        return axis
    if len(pairs) > 1 and pairs[-1] != len(shape) - 1:  # a last axis of 2 is I/Q, as in `torch.view_as_real`
        raise AmbiguousError(f"{name} is real with shape {shape}, where more than one axis could be I/Q: set {choices}")
    return pairs[-1]


def _time_axes(name: str, shape: tuple[int, ...], axes: list[int], hints: Hints) -> list[int]:
    """The axes that are long enough to be time."""
    if hints.time_axis is not None:
        time = _axis("time_axis", hints.time_axis, name, shape)
        if time not in axes or shape[time] < hints.min_samples:
            raise UnfoldedError(
                f"{name} has shape {shape}, too short along time_axis={hints.time_axis} for a frame of "
                f"{hints.min_samples} samples: check time_axis"
            )
        return [time]
    longest = max(shape[axis] for axis in axes)
    if longest < hints.min_samples:
        raise too_short(name, longest, hints.min_samples)
    # Without a frame length to go by, time is at least longer than any antenna axis.
    least = hints.min_samples if hints.min_samples > 1 else min(longest, MOST_ANTENNAS + 1)
    return [axis for axis in axes if shape[axis] >= least]


def _around(time: int, axes: list[int], iq: int | None, shape: tuple[int, ...], rx: int | None) -> Axes | None:
    """The layout with this time axis, if it has an acceptable number of antennas."""
    others = [axis for axis in axes if axis != time]
    options: list[tuple[int | None, int | None]]  # (rx, batch), the more usual first
    if not others:
        options = [(None, None)]
    elif len(others) == 1:
        options = [(others[0], None), (None, others[0])] if rx == 1 else [(others[0], None)]
    elif time == axes[0]:
        options = [(others[0], others[1]), (others[1], others[0])]
    else:
        options = [(others[1], others[0])]
    for antenna, batch in options:
        count = 1 if antenna is None else shape[antenna]
        if count == rx or (rx is None and count <= MOST_ANTENNAS):
            return Axes(time, antenna, batch, iq)
    return None


def words(name: str) -> list[str]:
    """`rx1_Real`, `rx1Real` and `RX 1 (real)` all give rx, 1, real."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?i)in[-_ ]?phase", "Inphase", name))
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def iq_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """The positions of (I, Q) among names that differ only in that word, such as `I1` and `Q1`, by number."""
    groups: dict[tuple[str, ...], tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for position, name in enumerate(names):
        parts = words(name)
        marks = [word for word in parts if word in _PARTS]
        if marks:
            parts.remove(marks[-1])
            # In `i, re, im` the first column is an index: the letter I pairs only with the letter Q.
            family = "letter" if len(marks[-1]) == 1 else "word"
            groups[(family, *parts)][_PARTS[marks[-1]]].append(position)
    ordered = (groups[key] for key in sorted(groups, key=lambda key: [int(word) for word in key if word.isdecimal()]))
    return [pair for i, q in ordered if len(i) == len(q) for pair in zip(i, q, strict=True)]


def without_numbers(name: str) -> list[str]:
    return [word for word in words(name) if not word.isdecimal()]
