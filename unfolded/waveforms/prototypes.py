"""Prototype filters, each real and of unit energy."""

from typing import Any

import numpy as np
from numpy.polynomial.hermite import hermval
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.waveforms.learnable import Learnable, is_learnable

PHYDYAS = {2: [0.5**0.5], 3: [0.91143783, 0.41143783], 4: [0.97195983, 0.5**0.5, 0.23514695]}
HERMITE = [1.412692577, -3.0145e-3, -8.8041e-6, -2.2611e-9, -4.4570e-15, 1.8633e-16]


def checked_taps(taps: Any) -> np.ndarray:
    """A user's prototype as a vector of doubles."""
    taps = taps() if isinstance(taps, Learnable) else taps
    taps = taps.numpy(force=True) if isinstance(taps, Tensor) else taps
    array = np.atleast_1d(np.squeeze(taps)) if np.ndim(taps) else np.asarray(taps)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all() or not array.any():
        raise UnfoldedError("a prototype must be a vector of finite real taps, not all zero")
    return array.astype(float)


def learned_taps(given: Any, taps: np.ndarray, symmetric: bool = False) -> Learnable | None:
    """A `Learnable` held at the energy of `taps` if the prototype is a tensor to be trained, else None."""
    if isinstance(given, Learnable):
        return given
    return Learnable(given, taps, symmetric=symmetric) if is_learnable(given) else None


def unit_energy(taps: np.ndarray) -> np.ndarray:
    return taps / np.linalg.norm(taps)


def phydyas(period: int, overlap: int) -> np.ndarray:
    """The PHYDYAS filter, with KP + 1 taps."""
    if overlap not in PHYDYAS:
        raise UnfoldedError(f"the PHYDYAS filter has overlap 2, 3 or 4, not {overlap}")
    angle = 2 * np.pi * np.arange(overlap * period + 1) / (overlap * period)
    harmonics = [(-1) ** k * weight * np.cos(k * angle) for k, weight in enumerate(PHYDYAS[overlap], start=1)]
    return unit_energy(1 + 2 * np.sum(harmonics, axis=0))


def hermite(period: int, overlap: int) -> np.ndarray:
    """The Hermite filter, with KP + 1 taps."""
    time = np.arange(overlap * period + 1) / period - overlap / 2
    series = np.zeros(4 * len(HERMITE))
    series[::4] = HERMITE
    return unit_energy(np.exp(-2 * np.pi * time**2) * hermval(2 * np.sqrt(np.pi) * time, series))


def raised_cosine(time: np.ndarray, rolloff: float) -> np.ndarray:
    """The raised cosine at times given in symbol periods. As a sum of sincs it has no poles to step around."""
    return unit_energy(np.sinc(time) * (np.sinc(rolloff * time + 0.5) + np.sinc(rolloff * time - 0.5)))


def root_raised_cosine(time: np.ndarray, rolloff: float) -> np.ndarray:
    """The root raised cosine at times given in symbol periods."""
    edges = [np.cos(np.pi * (time + shift)) * np.sinc(rolloff * time + shift) for shift in (0.25, -0.25)]
    return unit_energy((1 - rolloff) * np.sinc((1 - rolloff) * time) + rolloff * (edges[0] + edges[1]))
