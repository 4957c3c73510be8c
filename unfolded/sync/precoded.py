"""The CFO of a precoded frame, whose grid does not lie on a constellation."""

import math

import torch
from torch import Tensor

from unfolded.layers import State
from unfolded.layers.detection.precoded import FIRST_NOISE, FixedChannelDetection
from unfolded.layers.one_tap.pilots import PilotEstimate
from unfolded.link.propagation import shift_frequency
from unfolded.sync.offset_search import REACH, OffsetSearch
from unfolded.sync.prefix import has_useful_prefix, prefix_correlation
from unfolded.tensors import phasor

NEAR = 0.05  # spacings searched either side of the prefix's estimate; from a grid alone, twice this around zero
FIRST_STEP = 0.008  # spacings: half of it rotates 16-QAM to a decision boundary in ten FFT lengths
LAST_TURN = 0.03  # cycles per frame: the step at which the search ends
LEAST_TRIALS, ZOOM = 24, 3  # trials on either side, and the factor by which the step shrinks


@torch.no_grad()
def precoded_offset(search: OffsetSearch, state: State) -> Tensor:
    """[batch]: the CFO at which the equalised payload fits the constellation best, by a coarse-to-fine search."""
    frame, waveform, samples = state.frame, state.frame.waveform, state.samples
    best, reach = torch.zeros_like(state.scale), REACH if samples is not None else 2 * NEAR
    if samples is not None and has_useful_prefix(frame) and waveform.block == 1:
        best, reach = prefix_correlation(frame, samples).angle() / (2 * math.pi), NEAR
    pilots = search.pilot_estimate or PilotEstimate(frame)
    equaliser = FixedChannelDetection(rounds=frame.constellation.axis_bits - 1)

    def fit(cfo: Tensor) -> Tensor:
        if samples is None:
            grid = state.grid * phasor(-cfo[:, None] * search.carrier.ramp(like=cfo))[:, None, None]
        else:
            grid = waveform.demodulate(shift_frequency(samples, -cfo, waveform), frame.symbols)
        trial = state.replace(grid=grid, noise=torch.full_like(cfo, FIRST_NOISE))
        trial = equaliser(trial, search.delays.denoise(pilots(trial).channel)[..., None])
        axes = frame.constellation.to_axes(frame.payload(trial.equalized)) / frame.constellation.step
        inside = axes.abs() < len(frame.constellation.levels)
        return -((math.pi * axes).cos() * inside).sum((1, 2))  # the levels are the odd numbers

    count = max(LEAST_TRIALS, math.ceil(reach / FIRST_STEP))
    step = reach / count
    while True:
        scores = torch.stack([fit(best + step * index) for index in range(-count, count + 1)], 1)
        best = best + step * (scores.argmax(1) - count)
        if step * frame.length / waveform.fft_size < LAST_TURN:
            return best
        step, count = step / ZOOM, ZOOM + 1
