"""Small receivers that know nothing of the package."""

import signal

import torch
from torch import nn


class PerPoint(nn.Module):
    """For QPSK on OFDM with a preamble: it learns the demapper, and a gain on its channel."""

    def __init__(self, channel=False):
        super().__init__()
        self.demap = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout(0.1))
        self.gain = nn.Parameter(torch.tensor(0.5 + 0.5j))
        self.channel = channel

    def llr(self, grid, pilots):
        channel = grid[..., :1] / pilots
        points = torch.view_as_real((grid * channel.conj()).sum(1, keepdim=True))
        llr = self.demap(points.reshape(-1, 2)).reshape(points.shape)
        return (llr, self.gain * channel[:, :, None, :, 0]) if self.channel else llr


class OnGrid(PerPoint):
    stop = None  # the training step in which to raise a signal, and that signal

    def __init__(self, frame, channel=False):
        super().__init__(channel)
        self.pilots, self.steps = torch.tensor(frame.pilots[0, :, :1]), 0

    def forward(self, grid):
        self.steps += self.training
        if self.training and self.stop is not None and self.stop[0] == self.steps:
            signal.raise_signal(self.stop[1])
        return self.llr(grid, self.pilots.to(grid))


class OnSamples(OnGrid):
    def __init__(self, frame, rx):
        super().__init__(frame)
        self.frame, self.weights = frame, nn.Parameter(torch.ones(rx, 1, 1))

    def forward(self, x):
        llr = super().forward(self.frame.waveform.demodulate(x, self.frame.symbols) * self.weights)
        return llr[:, 0, :, 1:].transpose(1, 2).flatten(1)


class Returning(nn.Module):
    def __init__(self, make):
        super().__init__()
        self.make, self.weight = make, nn.Parameter(torch.ones(()))

    def forward(self, samples):
        return self.make(samples)
