"""The energy that a frame puts on the air."""

import numpy as np
import torch

from unfolded.link.frame import Frame
from unfolded.tensors import power


@torch.no_grad()
def frame_energy(frame: Frame) -> float:
    """The mean of Σ|sample|² of one transmit antenna, with its pilots, prefixes and unknown points."""
    waveform, block = frame.waveform, frame.waveform.block
    prefixes = waveform.prefixes(frame.symbols)
    pulses = np.zeros((len(prefixes), block))
    for first in np.unique(prefixes, return_index=True)[1]:
        grids = torch.zeros(block, frame.subcarriers, (first + 1) * block, dtype=torch.float64, device="cpu")
        grids[:, 0, -block:] = torch.eye(block, device="cpu")
        pulses[prefixes == prefixes[first]] = power(waveform.modulate(grids)).sum(-1).numpy()
    pilots = power(waveform.modulate(torch.from_numpy(frame.pilots))).sum(-1).mean()
    return float(pilots) + frame.payload_energy * float(frame.open_mask.sum(0) @ pulses.ravel())
