"""Which points of the grid Alamouti's code pairs."""

import numpy as np
import torch

from unfolded.errors import UnfoldedError
from unfolded.waveforms import Waveform

LONGEST_BLOCK = 10  # half-symbols; a longer block has fewer edges, but the channel varies more within it


def pair_points(waveform: Waveform, mask: np.ndarray, ascending: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pairs' places [2, pair] in a flattened grid, the sign of antenna 1 in each, and `Precoder.spill`.

    Complex symbols pair with their neighbours in frequency, as in TS 36.211 section 6.3.4.3. OQAM's are mirrored in
    time within blocks (Renfors, Ihalainen and Stitz, 2010), which conjugates their intrinsic interference too, but
    for that from across the edges. The middle column of an odd block pairs in frequency.
    """
    places, symbols = np.arange(mask.size).reshape(mask.shape), mask.shape[1]
    mirror = _mirror(mask) if waveform.real else np.arange(symbols)
    alone = (mask & (mirror == np.arange(symbols)))[ascending]
    if alone.sum() % 2 or (not waveform.real and (alone.sum(0) % 2).any()):
        raise UnfoldedError(
            "precoder=alamouti needs a payload that pairs up, and a symbol has an odd number of points: "
            "change frame.guards or frame.empty_dc by one subcarrier, or use pilots that are not sparse"
        )
    beside = places[ascending].T[alone.T].reshape(-1, 2).T
    if not waveform.real:
        return beside, np.ones(beside.shape[1]), np.zeros(symbols)
    first = mask & (mirror > np.arange(symbols))
    signs, spill = _signs(waveform, mirror)
    pairs = np.hstack([np.stack([places[first], places[:, mirror][first]]), beside])
    return pairs, np.append(signs[first], np.ones(beside.shape[1])), spill


def _mirror(mask: np.ndarray) -> np.ndarray:
    """[symbol]: each one's image, in blocks that are as long as the payload's places are symmetric."""
    mirror, start = np.arange(mask.shape[1]), 0
    while start < len(mirror):
        stops = range(min(start + LONGEST_BLOCK, len(mirror)), start, -1)
        stop = next(stop for stop in stops if (mask[:, start:stop] == mask[:, start:stop][:, ::-1]).all())
        mirror[start:stop], start = np.arange(start, stop)[::-1], stop
    return mirror


def _signs(waveform: Waveform, mirror: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signs [subcarrier, symbol] under which the mirrored grid has the conjugate interference, found by trial."""
    rows, columns = np.indices((waveform.subcarriers, len(mirror)))
    probe, halves = np.random.default_rng(0).normal(size=rows.shape), np.sign(mirror - columns[0])

    def interference(grid: np.ndarray) -> np.ndarray:
        return waveform.virtual_symbols(torch.from_numpy(grid), "exact").imag.numpy(force=True)

    patterns = np.stack([(-1.0) ** (over * rows + along * columns) for over in (0, 1) for along in (0, 1)])
    signs = np.where(halves > 0, patterns, -patterns[..., mirror]) * np.abs(halves)
    left = np.stack([interference((probe * sign)[:, mirror])[:, mirror] + sign * interference(probe) for sign in signs])
    shares = np.where(halves != 0, (left**2).mean(1) / 2, 1)
    axes = columns[0] + mirror
    best = ((axes[:, None] == axes) @ shares.T).argmin(1)
    return signs[best, :, columns[0]].T, shares[best, columns[0]].clip(0, 1)
