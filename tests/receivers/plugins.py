"""Modules that a user might write for the network."""

import torch
from torch import nn

import unfolded as uf
from unfolded.layers import Bounded


class Scale(nn.Module):
    def __init__(self, value=1.0):
        super().__init__()
        self.factor = Bounded("factor", value, low=0.25, high=4, learnable=True)

    def forward(self, state):
        return state.replace(equalized_variance=state.equalized_variance * self.factor())


def scaled_net(frame, value=1.0, name="unfolded_net"):
    net = uf.pretrained(name, frame).requires_grad_()
    for layer in dict.fromkeys(net.layers):
        layer.symbol_update = nn.Sequential(layer.symbol_update, Scale(value))
    return net


class QPSKDetector(nn.Module):
    """The linear MMSE equaliser, written from the textbook."""

    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, y, h, variance):
        gram = h.mH @ h / variance[..., None, None]
        inverse = torch.linalg.inv(gram + torch.eye(h.shape[-1]))
        estimate = (inverse @ h.mH @ y[..., None])[..., 0] / variance[..., None]
        return -(8**0.5) * self.gain * torch.view_as_real(estimate / inverse.diagonal(0, -2, -1).real)


class Shrinkage(nn.Module):
    """The non-negative garrotte."""

    def __init__(self, threshold=0.1):
        super().__init__()
        self.threshold = nn.Parameter(torch.tensor(threshold))

    def forward(self, taps, variance):
        power = (taps * taps.conj()).real.mean(1) + 1e-20
        return taps * (1 - self.threshold * variance / power).relu().unsqueeze(1)
