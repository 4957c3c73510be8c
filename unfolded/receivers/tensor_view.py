"""The paper's tensor models of an estimate, for study. The receivers never form these dense matrices.

Every tensor has the batch first. R = tx·M is the rank, and column t·M + m belongs to stream t on subcarrier m.
As everywhere, the phase rotation is undone, so C is the paper's C̃.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.quality.estimate import Estimate
from unfolded.tensors import as_complex
from unfolded.waveforms.base import Neighbourhood

MAX_VALUES = 2**27
UNFOLDING_AXES = {1: (0, 2, 1, 3), 2: (0, 3, 1, 2), 3: (0, 1, 3, 2)}


class CPD(NamedTuple):
    """The factors of a canonical polyadic decomposition, in the order of the tensor's modes."""

    frequency: Tensor  # [batch, subcarrier, rank]
    time: Tensor  # [batch, symbol, rank]
    space: Tensor  # [batch, rx, rank]

    def tensor(self) -> Tensor:
        """[batch, subcarrier, symbol, rx]."""
        return torch.stack([self.frequency * row[:, None] @ self.time.mT for row in self.space.unbind(1)], dim=-1)


class Paratuck2(NamedTuple):
    """Appendix B: slice r of the tensor is Γ·diag(H[r, :])·C·diag(E[:, r])."""

    selection: Tensor  # Γ, [batch, subcarrier, R]
    channel: Tensor  # H, [batch, rx, R]
    virtual: Tensor  # C, [batch, R, symbol]
    rotation: Tensor  # E, [batch, symbol, rx]: what the frequency offset turns each symbol by

    def core(self) -> Tensor:
        """The core of the Tucker-2 form, [batch, R, symbol, rx]."""
        return self.virtual[..., None] * self.channel.mT[:, :, None] * self.rotation[:, None]

    def tensor(self) -> Tensor:
        """[batch, subcarrier, symbol, rx]."""
        return torch.einsum("bmk,bknr->bmnr", self.selection, self.core())

    def constrained_cpd(self) -> CPD:
        """`eq:Ybar`: the same tensor as a CPD of rank R·N whose first two factors are known."""
        batch, rank, symbols = self.virtual.shape
        _check_size(batch * rank * symbols * (self.selection.shape[1] + symbols + self.channel.shape[1]))
        instants = torch.eye(symbols, dtype=self.virtual.dtype, device=self.virtual.device).repeat(1, rank)
        spread = self.selection.repeat_interleave(symbols, dim=-1)
        return CPD(spread, instants.expand(batch, -1, -1), self.core().flatten(1, 2).mT)


def received_tensor(grid: Tensor) -> Tensor:
    """The paper's tensor Y, [batch, subcarrier, symbol, rx], from a grid [batch, rx, subcarrier, symbol]."""
    return _checked(grid).permute(0, 2, 3, 1)


def unfolding(grid: Tensor, mode: int) -> Tensor:
    """Y₍₁₎ [batch, M, rx·N], Y₍₂₎ [batch, N, rx·M] or Y₍₃₎ [batch, rx, N·M]: `eq:Y1eq`, `eq:Y2eq`, `eq:Y3eq`."""
    if mode not in UNFOLDING_AXES:
        raise UnfoldedError(f"mode must be 1 (frequency), 2 (time) or 3 (space), not {mode!r}")
    return _checked(grid).permute(UNFOLDING_AXES[mode]).flatten(2)


def khatri_rao(left: Tensor, right: Tensor) -> Tensor:
    """The Kronecker product of each column: [..., a, rank] and [..., b, rank] to [..., a·b, rank]."""
    return (left[..., :, None, :] * right[..., None, :, :]).flatten(-3, -2)


def paratuck2(estimate: Estimate, neighbourhood: Neighbourhood = "exact") -> Paratuck2:
    """The PARATUCK-2 factors of an estimate's channel, hard decisions and frequency offset."""
    frame, channel = estimate.frame, estimate.channel
    batch, rx = channel.shape[:2]
    _check_size(frame.tx * frame.subcarriers**2)
    selection = torch.eye(frame.subcarriers, dtype=channel.dtype, device=channel.device).repeat(1, frame.tx)
    virtual = frame.waveform.virtual_symbols(estimate.symbols, neighbourhood).flatten(1, 2)
    angle = channel.real.new_zeros(batch, frame.symbols) if estimate.phase is None else estimate.phase
    if estimate.cfo is not None:
        times = torch.from_numpy(frame.waveform.symbol_times(frame.symbols)).to(angle)
        angle = angle + 2 * math.pi / frame.waveform.fft_size * estimate.cfo[:, None] * times
    rotation = torch.exp(1j * angle)[..., None].expand(-1, -1, rx)
    return Paratuck2(selection.expand(batch, -1, -1), channel.flatten(2), virtual, rotation)


def cpd(estimate: Estimate, neighbourhood: Neighbourhood = "exact") -> CPD:
    """`eq:CPD`: the factors Γ, Cᵀ and H of an estimate. The frequency offset is part of the second."""
    factors = paratuck2(estimate, neighbourhood)
    return CPD(factors.selection, factors.virtual.mT * factors.rotation[..., :1], factors.channel)


def _checked(grid: Tensor) -> Tensor:
    grid = as_complex(grid)
    if grid.ndim != 4:
        raise UnfoldedError(f"expected a grid [batch, rx, subcarrier, symbol], not {list(grid.shape)}")
    return grid


def _check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise UnfoldedError(f"the dense factors would hold {values} values: view fewer frames, or a smaller frame")
