"""How fast a channel may change, in frequency and in time, for a frame's pilots to follow it."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from unfolded.errors import UnfoldedError
from unfolded.link import Frame

# The depth of the network, set by hand
NEAR = 5.0  # FFT lengths from the pilots, within which the first layer can use every decision
FIRST_STRIDE = 4.0  # beyond that, the distance that is tracked doubles every second layer
WIDE_BAND = 128  # subcarriers
BOOTSTRAP = 4  # more layers where the pilots form no comb, and so give only a rough start

DENSE = 6  # a symbol with pilots on one in so many subcarriers sounds the band, whatever the others hold
EVEN = 0.8  # of a comb's gaps are alike. A Fibonacci lattice has 0.62 at most.

_sounded_rows: WeakKeyDictionary[Frame, np.ndarray] = WeakKeyDictionary()  # an eigenproblem for each subcarrier


class PilotLimits(NamedTuple):
    """Each limit holds while the channel stays well within the other. Both are zero if there are too few pilots."""

    taps: int  # the greatest delay spread; the FFT size if every subcarrier has pilots
    doppler_hz: float  # the greatest Doppler shift; zero if the pilots cover less than half the frame's duration


def pilot_limits(frame: Frame) -> PilotLimits:
    """What the sampling theorem allows at the widest gaps between pilots.

    >>> import unfolded as uf
    >>> pilot_limits(uf.Frame(uf.OFDM(128, 32), pilots="comb", pilot_spacing=6))
    PilotLimits(taps=21, doppler_hz=6000.0)
    """
    waveform, pilots = frame.waveform, frame.pilots[:, frame.active]
    if frame.learnable or frame not in _sounded_rows:
        _sounded_rows[frame] = soundings(pilots.transpose(1, 0, 2))
    if not len(rows := _sounded_rows[frame]):
        return PilotLimits(0, 0.0)
    gap = np.diff(rows).max() if len(rows) > 1 else pilots.shape[1]
    return PilotLimits(int(waveform.fft_size // gap), doppler_limit(frame, pilots))


def check_separable(frame: Frame) -> None:
    """Refuse pilots from which no receiver could tell the transmit antennas' channels apart."""
    if pilot_limits(frame).taps:
        return
    if frame.tx == 1:
        raise UnfoldedError("this receiver needs pilots, and the frame has none: add some, or use blind or krf")
    raise UnfoldedError(
        f"too few pilots: this receiver needs pilots that separate {frame.tx} antenna(s). Give each its own, as "
        "frame.pilots=sparse does, or simulate a stream that shares them as an interferer with reuses_pilots=true"
    )


def comb_spacing(frame: Frame) -> int:
    """The subcarriers from one sounding of a symbol to the next, or 0 if single symbols do not sound the band.

    >>> import unfolded as uf
    >>> [comb_spacing(uf.Frame(uf.OFDM(), pilots=name)) for name in ("preamble", "dmrs", "sparse", "superimposed")]
    [1, 2, 0, 0]
    """
    sent, least = frame.pilots[0] != 0, frame.waveform.fft_size // max(1, pilot_limits(frame).taps)
    busiest = sent[:, sent.sum(0).argmax()]
    gaps, band = np.diff(np.flatnonzero(busiest)), busiest[frame.ascending]
    gap = max(int(np.bincount(gaps).argmax()) if len(gaps) else 1, least)
    dense = DENSE * band.sum() >= frame.active.sum() and 3 * (band[:-gap] & band[gap:]).sum() >= band.sum()
    regular = dense or _is_evenly_spaced(sent[frame.active]) or _is_evenly_spaced(sent[frame.ascending])
    return gap if regular and not frame.superimposed else 0


def _is_evenly_spaced(sent: np.ndarray) -> bool:
    """Whether each symbol of [subcarrier, symbol] that has a pilot has several, nearly all at one distance."""
    gaps = [np.diff(np.flatnonzero(column)) for column in sent.T if column.any()]
    return bool(gaps and all(map(len, gaps)) and np.bincount(np.hstack(gaps)).max() >= EVEN * sum(map(len, gaps)))


def doppler_limit(frame: Frame, pilots: np.ndarray) -> float:
    """The limit in Hz of these of the frame's pilots, [tx, subcarrier, symbol]."""
    times = frame.waveform.symbol_times(frame.symbols)
    sounded = times[soundings(pilots.transpose(2, 0, 1))]
    if len(sounded) < 2 or 2 * np.ptp(sounded) < np.ptp(times):
        return 0.0
    return round(float(frame.waveform.sample_rate / (2 * np.diff(sounded).max())), 6)


def soundings(lines: np.ndarray) -> np.ndarray:
    """The lines of [line, tx, point] at which the pilots since the last such line separate all transmit antennas."""
    used = np.flatnonzero(lines.any((1, 2)))
    if lines.shape[1] == 1:
        return used
    found, gram = [], 0
    for line in used:
        gram = gram + lines[line] @ lines[line].conj().T
        least, *_, greatest = np.linalg.eigvalsh(gram)
        if least > 1e-3 * greatest:
            found.append(line)
            gram = 0
    return np.array(found, dtype=int)


def net_depth(frame: Frame) -> int:
    """The layers of `unfolded_net`: some for decision-directed tracking away from the pilots, and some to converge.

    Each layer lets the channel be predicted further, so tracking takes the logarithm of the greatest distance from a
    pilot. Each further bit on an axis halves the distance that the first layer covers. A dense constellation also
    converges more slowly, unless the band is wide: its pilots then leave little error.

    >>> import unfolded as uf
    >>> [net_depth(uf.Frame(uf.FBMC(), pilots=pilots)) for pilots in ("scattered", "preamble")]
    [4, 11]
    """
    tracking, denser = tracking_layers(frame), frame.constellation.axis_bits - 1
    tracking += 2 * denser * (tracking > 0) + BOOTSTRAP * (not comb_spacing(frame))
    if frame.active.sum() < WIDE_BAND:
        return tracking + (4, 6, 9, 13)[denser]
    return tracking + (3, 3, 4, 6)[denser] + 2 * (frame.tx > 2)


def tracking_layers(frame: Frame) -> int:
    """The layers that tracking takes to get to the symbol furthest from any pilot, for QPSK."""
    times = frame.waveform.symbol_times(frame.symbols) / frame.waveform.fft_size
    sounded = times[frame.pilots.any((0, 1))]
    distance = max(sounded[0] - times[0], times[-1] - sounded[-1], *np.diff(sounded) / 2) if len(sounded) else 0
    return round(2 * math.log2(distance / FIRST_STRIDE)) if distance > NEAR else 0
