"""Scoring `decode` on the recordings of `random_radios`: missed frames, wrong verdicts and bit errors."""

import warnings

import numpy as np

import unfolded as uf
from tests.random_radios import correlated


def frame_of(capture):
    traits, size = capture.traits, capture.traits["size"]
    waveform = uf.FBMC(size) if traits["waveform"] == "fbmc" else uf.OFDM(size, traits["prefix"])
    return uf.Frame(waveform, None, traits["constellation"], **capture.layout)


def decoded(capture, receiver):
    """For each frame that was sent its bit errors, or NaN if it was not found; and the BER of each trusted result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uf.UnfoldedWarning)
        result = uf.decode(capture.samples, frame_of(capture), receiver, sync=True)
    distances = np.abs(result.position[:, None] - capture.starts)
    nearest = distances.argmin(1)
    counts = (result.bits != capture.bits[nearest])[:, capture.scored].sum(1)
    placed = (distances.min(1) <= capture.traits["size"] // 4) & (np.abs(result.cfo - capture.traits["offset"]) < 0.5)
    errors = np.full(len(capture.starts), np.nan)
    errors[nearest[placed]] = counts[placed]
    return errors, counts[result.trusted] / capture.scored.sum()


def tally(capture, learned=True):
    """A frame is found if it is cut within a quarter of a symbol, at the right integer CFO."""
    findable = correlated(capture)
    results = [decoded(capture, name) for name in ("informed", "unfolded_adaptive")[: 1 + learned]]
    errors, rates = np.stack([one[0] for one in results]), np.concatenate([one[1] for one in results])
    plain, own = errors[[0, -1]][:, ~np.isnan(errors).any(0)].sum(1)
    counts = {
        "findable": findable.sum(),
        "missed": (findable & np.isnan(errors).any(0)).sum(),
        "trusted": len(rates),
        "wrong and trusted": (rates > 0.25).sum(),
        "errors of informed": plain,
        "errors of unfolded_adaptive": own * learned,
        "worse": own > 1.1 * plain,
        "worse beyond chance": own - 1.1 * plain > 2 * np.sqrt(own + plain),
    }
    return {key: int(value) for key, value in counts.items()}
