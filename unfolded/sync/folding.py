"""Finding a stream by its period, where one frame holds too little evidence."""

import math

import numpy as np
from scipy.ndimage import convolve1d, maximum_filter1d
from scipy.special import gammainccinv

FRAMES = 9  # whose evidence is summed
DRIFT = 1  # samples either way by which a frame may lie off its neighbours' place, or four in all between them
MARGIN = 14.0  # nats, besides those for all the places in a period
MOST = 20.0  # nats that one frame may add, so that a lone burst makes no stream
OWN = 7.0  # nats that a frame needs itself at either end of a stream
NEAR = 12  # samples, within which the strongest path is looked for in each frame


def fold(evidence: np.ndarray, period: float, cost: float) -> tuple[np.ndarray, np.ndarray]:
    """The places of a stream's markers and their summed evidence, from that of each sample [time], in nats.

    For noise and payload, a sample's evidence is exponential, so a sum over frames has a gamma law. The sum slides
    along the stream, and so follows a period that is a little off.
    """
    width = math.ceil(period)
    origins = np.round(np.arange(math.ceil(len(evidence) / period)) * period).astype(int)
    if len(origins) < 3:
        return origins[:0], np.zeros(0)
    padded = np.pad(evidence, (NEAR, width + NEAR))
    loose = maximum_filter1d(padded, 2 * DRIFT + 1).clip(0, MOST)
    rows = loose[origins[:, None] + NEAR + np.arange(width)]
    half = np.arange(FRAMES) <= FRAMES // 2
    later, earlier = (convolve1d(rows, side.astype(np.float32), 0, mode="constant") for side in (half, half[::-1]))
    total = later + earlier - rows
    places, frames = total.argmax(1), np.arange(len(origins))

    def least(count: int) -> float:
        return gammainccinv(count, math.exp(-MARGIN - cost) / width) + count * math.log(2 * DRIFT + 1) / 2

    nearby = padded[(origins + places)[:, None] + np.arange(2 * NEAR + 1)]
    flanked = np.minimum(later, earlier)[frames, places] - rows[frames, places] > least(FRAMES // 2) / 2
    found = (total[frames, places] > least(FRAMES)) & (flanked | (nearby.max(1) > OWN))
    offsets = np.where(nearby.max(1) > OWN, nearby.argmax(1) - NEAR, 0)
    starts = origins + places + offsets
    found &= (starts >= 0) & (starts < len(evidence))
    return starts[found], total[frames, places][found] / (FRAMES // 2 + 1)
