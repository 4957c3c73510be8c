"""The informed FBMC receiver as one would first write it: eager, complex, the whole batch at once.

It shares no code with the layers, so it also checks them.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.link import Frame
from unfolded.waveforms import FBMC

PREAMBLE = 3


class Baseline:
    """For QPSK after the IAM-R preamble, with a 3×3 neighbourhood and a multiple of four subcarriers."""

    def __init__(self, frame: Frame, iterations: int, device: torch.device) -> None:
        assert isinstance(frame.waveform, FBMC)
        self.iterations = iterations
        pulse, count = frame.waveform.prototype, frame.subcarriers
        later = np.pad(pulse, (count // 2, 0))[: len(pulse)]
        carrier = np.exp(2j * np.pi * np.arange(len(pulse)) / count)
        self.beta, self.gamma = float((pulse * pulse * carrier).sum().real), float((pulse * later).sum())
        self.delta = float((pulse * later * carrier).sum().imag)
        self.signs = 1.0 - 2 * (torch.arange(frame.symbols, device=device) % 2)
        self.pilots = torch.tensor(frame.pilots[0, :, :PREAMBLE], dtype=torch.float32, device=device)

    def __call__(self, grid: Tensor) -> tuple[Tensor, Tensor]:
        """[batch, rx, subcarrier, symbol] to the channel [batch, rx, subcarrier] and the equalised symbols."""
        channel = grid[..., 1] / self.virtual(self.pilots)[:, 1]
        for _ in range(self.iterations):
            decisions = self.combine(grid, channel).sign() * 0.5**0.5
            decisions[..., :PREAMBLE] = self.pilots
            virtual = self.virtual(decisions)[:, None]
            channel = (grid * virtual.conj()).sum(-1) / (virtual * virtual.conj()).real.sum(-1)
        return channel, self.combine(grid, channel)

    def combine(self, grid: Tensor, channel: Tensor) -> Tensor:
        weights = channel.conj() / channel.abs().square().sum(1, keepdim=True)
        return (weights[..., None] * grid).sum(1).real

    def virtual(self, symbols: Tensor) -> Tensor:
        padded = pad(symbols, (1, 1))
        before, after = padded[..., :-2], padded[..., 2:]
        sideways = self.beta * (symbols.roll(-1, -2) - symbols.roll(1, -2))
        both = before + after
        diagonal = self.delta * (both.roll(-1, -2) + both.roll(1, -2))
        interference = (sideways - diagonal) * self.signs[: symbols.shape[-1]] + self.gamma * (after - before)
        return torch.complex(symbols, interference)
