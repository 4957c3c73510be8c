"""Self-interference on a finite neighbourhood, with weights derived from the prototypes."""

from collections.abc import Sequence
from itertools import compress, product
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError, find_name
from unfolded.tensors import as_complex, as_tensor, constant
from unfolded.waveforms.base import Neighbourhood
from unfolded.waveforms.learnable import derived


class Bank(Protocol):
    """What the weights depend on. A `FilterBank` has it."""

    subcarriers: int
    fft_size: int
    hop: int
    real: bool
    learnable: bool

    def pulse(self, receive: bool = False) -> Tensor: ...

    def phase(self, subcarrier: np.ndarray, symbol: np.ndarray) -> np.ndarray: ...


def reach_of(neighbourhood: Neighbourhood) -> tuple[int, int] | None:
    """How many subcarriers and symbols a neighbourhood reaches to each side; None if it is exact."""
    if find_name(neighbourhood, ["exact"]):
        return None
    sizes = list(neighbourhood) if isinstance(neighbourhood, Sequence) else [neighbourhood] * 2
    odd = [size for size in sizes if isinstance(size, int) and size > 0 and size % 2]
    if len(sizes) != 2 or len(odd) != 2:
        raise UnfoldedError(f"neighbourhood must be exact, an odd size or two of them, as [3,7]; not {neighbourhood!r}")
    return odd[0] // 2, odd[1] // 2


def interference_weight(bank: Bank, u: int, v: int) -> complex:
    """`eq:Iuv` at q = 0: what a symbol u subcarriers up and v symbols later adds to a point of the grid."""
    return complex(_weights(bank, [(u, v)])[0].detach())


def _weights(bank: Bank, offsets: Sequence[tuple[int, int]]) -> Tensor:
    """[offset]: `interference_weight` of each (u, v), with its gradient."""
    pulse, (u, v) = bank.pulse(), np.array(offsets).T[..., None]
    time = np.arange(len(pulse))
    source = time - v * bank.hop
    carrier = ((source >= 0) & (source < len(pulse))) * np.exp(2j * np.pi * u * time / bank.fft_size)
    return (pulse[torch.from_numpy(source % len(pulse))] * bank.pulse(receive=True) * torch.from_numpy(carrier)).sum(-1)


class Stencil:
    """`eq:ypqOmega` with the phase rotation undone: each symbol plus its weighted neighbours.

    With real symbols only the imaginary parts of the weights are kept. Their real parts are the prototype's
    reconstruction error, which only the exact operator includes.

    Attributes:
        offsets: the (u, v) of each neighbour whose weight is not zero or, with `every_offset`, of all.
    """

    def __init__(self, bank: Bank, reach: tuple[int, int], every_offset: bool = False) -> None:
        if 2 * reach[0] >= bank.fft_size:
            raise UnfoldedError(f"the neighbourhood must span fewer than the {bank.fft_size} subcarriers")
        self.bank, self.reach, self.learnable = bank, reach, bank.learnable
        around = product(range(-reach[0], reach[0] + 1), range(-reach[1], reach[1] + 1))
        self.offsets = [(u, v) for u, v in around if u or v]
        if self.offsets and not every_offset:
            self.offsets = list(compress(self.offsets, self._weights_on_grid(4).abs().amax((1, 2)) > 1e-12))

    def __call__(self, symbols: Tensor, gains: Tensor | None = None) -> Tensor:
        symbols = as_tensor(symbols).real if self.bank.real else as_complex(symbols)
        if not self.offsets:
            return as_complex(symbols)
        rows, columns = symbols.shape[-2:]
        weights = list(self.weights(columns, like=symbols))
        if gains is not None:
            weights = [
                weight * gain
                for weight, gain in zip(weights, gains.to(symbols.real.dtype)[..., None, None], strict=True)
            ]
        up, later = self.reach
        padded = pad(symbols.index_select(-2, self._wrapped_rows(like=symbols)), (later, later))
        neighbours = [padded[..., up + u : up + u + rows, later + v : later + v + columns] for u, v in self.offsets]
        interference = neighbours[0] * weights[0]
        for neighbour, weight in zip(neighbours[1:], weights[1:], strict=True):
            interference.addcmul_(neighbour, weight)
        return torch.complex(symbols, interference) if self.bank.real else symbols + interference

    @derived
    def weights(self, symbols: int) -> Tensor:
        """[offset, subcarrier, symbol]: the weight of each neighbour at each point; imaginary parts if real."""
        return self._weights_on_grid(symbols)

    def _weights_on_grid(self, symbols: int) -> Tensor:
        bank, (u, v) = self.bank, np.array(self.offsets).T[..., None, None]
        p, q = np.indices((bank.subcarriers, symbols))
        m = (p + u) % bank.fft_size
        turns = u * q * bank.hop % bank.fft_size / bank.fft_size
        phases = np.stack([np.broadcast_to(phase, p.shape) for phase in map(bank.phase, m, q + v)])
        rotation = np.exp(1j * (2 * np.pi * turns + phases - bank.phase(p, q))) * (m < bank.subcarriers)
        weights = _weights(bank, self.offsets)[:, None, None] * torch.from_numpy(rotation)
        return weights.imag if bank.real else weights

    @constant
    def _wrapped_rows(self) -> np.ndarray:
        """Frequency is circular. An empty bin has weight zero, so any row can stand in for it."""
        bins = np.arange(-self.reach[0], self.bank.subcarriers + self.reach[0]) % self.bank.fft_size
        return np.minimum(bins, self.bank.subcarriers - 1)
