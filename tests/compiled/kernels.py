"""What the tests of the compiled paths share."""

import os

import numpy as np
import pytest
import torch
from torch import nn

import unfolded as uf
from tests.compiled.gpu.memoised import speed_up_interpreter
from unfolded.compiled.gpu.launch import has_triton

FIELDS = ("channel", "equalized", "variance", "noise_variance", "symbols", "llr")
needs_triton = pytest.mark.skipif(not has_triton(), reason="needs Triton")
INTERPRETED = has_triton() and os.environ.get("TRITON_INTERPRET") == "1"
interpreted = pytest.mark.skipif(not INTERPRETED, reason="needs Triton, and TRITON_INTERPRET=1")

if INTERPRETED:
    speed_up_interpreter()


def skewed_bank():
    """OQAM whose interference weights do not repeat from symbol to symbol."""
    pulse = uf.FBMC(8).prototype
    return uf.FilterBank(8, 4, pulse, phase=lambda m, n: (m + n) * np.pi / 2 + 0.01 * n**2, real=True)


def received(frame, frames=2, rx=2, snr_db=(8, 25), seed=3):
    """Samples from the CPU, so that a GPU gets the same ones."""
    return uf.Simulator(frame, "vehb", rx=rx)(frames, snr_db, seed=seed).samples


def grid_of(frame, *arguments, **options):
    return frame.waveform.demodulate(received(frame, *arguments, **options), frame.symbols).contiguous()


def perturbed(receiver):
    """With every weight at a value of its own, so that none can stand in for another."""
    generator = torch.Generator().manual_seed(0)
    for weight in receiver.requires_grad_(False).parameters():
        weight.copy_(weight.clamp(-2, 2) + 0.4 * torch.randn(weight.shape, generator=generator))
    return receiver


def assert_agree(found, expected, tolerance=1e-3):
    """In every frame, against the largest value of that frame."""
    for name in FIELDS:
        ours, theirs = getattr(found, name).cpu(), getattr(expected, name).cpu()
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        for mine, other in zip(ours, theirs, strict=True):
            assert (mine - other).abs().max() <= tolerance * other.abs().max(), name
    assert torch.equal(found.iterations.cpu(), expected.iterations.cpu())
    assert found.bits.dtype == expected.bits.dtype and torch.equal(found.bits.cpu(), expected.bits.cpu())


class Branching(nn.Module):
    def forward(self, state):
        return state.replace(channel=2 * state.channel) if state.scale.max() > 100 else state


class Counting(nn.Module):
    calls = 0

    def forward(self, state):
        self.calls += 1
        return state
