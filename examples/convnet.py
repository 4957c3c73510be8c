"""A small convolutional receiver for one stream of complex symbols. docs/training.md trains and scores it."""

import torch
from torch import nn


class ConvNet(nn.Module):
    def __init__(self, frame, width: int = 24) -> None:
        super().__init__()
        self.frame = frame
        self.first = nn.Conv2d(5, width, 3, padding=1)
        self.blocks = nn.ModuleList(nn.Conv2d(width, width, 3, padding=step, dilation=step) for step in (1, 2, 3, 1))
        self.channel = nn.Conv2d(width, 2, 1)
        self.bits = nn.Sequential(nn.Conv2d(3, width, 1), nn.GELU(), nn.Conv2d(width, frame.constellation.bits, 1))

    def forward(self, grid):  # complex [batch, rx, subcarrier, symbol]
        level = grid.abs().square().mean((1, 2, 3), keepdim=True).sqrt()
        grid, pilots = grid / level, self.frame.known_symbols(like=grid)
        sounded = grid * pilots.conj()
        x = torch.stack([grid.real, grid.imag, sounded.real, sounded.imag, pilots.abs().expand(grid.shape)], 2)
        x = self.first(x.flatten(0, 1))  # each antenna on its own
        for block in self.blocks:
            x = x + block(nn.functional.gelu(x))
        channel = torch.complex(*self.channel(x).unflatten(0, grid.shape[:2]).unbind(2))
        matched, gain = (grid * channel.conj()).sum(1), channel.abs().square().sum(1)
        llr = 10 * self.bits(torch.stack([matched.real, matched.imag, gain], 1))
        return llr.movedim(1, -1)[:, None], (channel * level)[:, :, None]
