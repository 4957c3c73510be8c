"""What links and receivers know of a waveform."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError, check_count, check_number, find_name
from unfolded.tensors import as_complex, constant, power
from unfolded.waveforms.learnable import Learnable, derived, number

Neighbourhood = str | int | Sequence[int] | None
"""Where interference is rebuilt from: "exact", an odd size, (subcarriers, symbols), or None for the default."""


class Waveform(nn.Module, ABC):
    """A linear multicarrier modulation. It computes in the precision and on the device of its input.

    Attributes:
        subcarriers: M. Subcarrier m is FFT bin m.
        fft_size: P, at least M. Bins M to P − 1 stay empty.
        real: whether symbols are real (OQAM), with their interference on the imaginary axis.
        prefix: samples of cyclic prefix; the shortest, if they differ.
        block: a frame holds a multiple of this many symbols.
        pilot_neighbourhood: where the interference among pilots is rebuilt from.
        learnable: whether a prototype was given as a tensor that training may change.
    """

    real = False
    learnable = False
    prefix = 0
    block = 1
    default_symbols = 53
    pilot_neighbourhood: Neighbourhood = None

    def __init__(self, subcarriers: int, fft_size: int | None, spacing: float) -> None:
        super().__init__()
        self.fft_size, self.subcarriers = checked_fft_size(subcarriers, fft_size), int(subcarriers)
        check_number("waveform.spacing", spacing, 1e-6)
        self.sample_rate = float(spacing) * self.fft_size

    @abstractmethod
    def length(self, symbols: int) -> int:
        """Samples in a frame of this many symbols."""

    @abstractmethod
    def symbol_times(self, symbols: int) -> np.ndarray:
        """The sample at the centre of each symbol's receive window."""

    @property
    @abstractmethod
    def noise_gain(self) -> float:
        """Noise variance on the grid over noise variance per sample."""

    @abstractmethod
    def _synthesise(self, grid: Tensor, receive_pulse: bool) -> Tensor: ...

    @abstractmethod
    def _analyse(self, samples: Tensor, symbols: int) -> Tensor: ...

    def prefixes(self, symbols: int) -> np.ndarray:
        """The samples of cyclic prefix before each block."""
        return np.full(symbols // self.block, self.prefix)

    def block_starts(self, symbols: int) -> np.ndarray:
        """The first sample of each block, which is that of its prefix if it has one."""
        prefixes = self.prefixes(symbols)
        steps = self.length(2 * self.block) - self.length(self.block) - self.prefixes(2 * self.block)[1] + prefixes
        return np.cumsum(steps) - steps

    def evened(self, samples: Tensor, symbols: int) -> Tensor:
        """A frame's samples [..., time] with each prefix cut to the shortest, so that its blocks are equally long."""
        if (self.prefixes(symbols) == self.prefix).all():
            return samples[..., : self.length(symbols)]
        return samples.index_select(-1, self.even_places(symbols, like=samples))

    @constant
    def even_places(self, symbols: int) -> np.ndarray:
        """[time]: the samples that `evened` keeps."""
        starts, spare = self.block_starts(symbols), self.prefixes(symbols) - self.prefix
        dropped = [start + np.arange(count) for start, count in zip(starts, spare, strict=True)]
        return np.delete(np.arange(self.length(symbols)), np.concatenate(dropped))

    @constant
    def block_positions(self, symbols: int) -> np.ndarray:
        """[time]: how far each sample is past the start of the latest block."""
        starts, time = self.block_starts(symbols), np.arange(self.length(symbols), dtype=float)
        return time - starts[np.searchsorted(starts, time, "right") - 1]

    def describe(self) -> dict[str, Any]:
        """What tells this waveform from others, as plain data."""
        return {"name": type(self).__name__.lower(), "subcarriers": self.subcarriers, "fft_size": self.fft_size}

    def frozen(self) -> Self:
        """A copy with the prototypes as they are now, which takes no gradient and caches its tables."""
        frozen = copy.deepcopy(self, {id(part): None for part in self.children() if isinstance(part, Learnable)})
        frozen.learnable = False
        frozen._take_prototypes(self)
        return frozen

    def _take_prototypes(self, other: Self) -> None:
        """Keep the present prototypes of `other` as fixed ones."""

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.describe().items() if key != "name")

    def check_symbols(self, symbols: int) -> None:
        check_count("frame.symbols", symbols)
        if symbols % self.block:
            raise UnfoldedError(f"{symbols} symbols are not whole blocks: use a multiple of {self.block}")

    def modulate(self, symbols: Tensor) -> Tensor:
        """Synthesis, `eq:s`: symbols [..., subcarrier, symbol] to complex samples [..., time]."""
        return self._synthesise(self._checked_grid(symbols), receive_pulse=False)

    def demodulate(self, samples: Tensor, symbols: int) -> Tensor:
        """Analysis, `eq:ypq`, with the phase rotation undone: [..., time] to complex [..., subcarrier, symbol].

        Samples past the frame, such as the channel's tail, are ignored.
        """
        samples = as_complex(samples)
        self.check_symbols(symbols)
        length = self.length(symbols)
        if samples.ndim == 0 or samples.shape[-1] < length:
            raise UnfoldedError(
                f"{symbols} symbols need {length} samples on the last axis, but the shape is {list(samples.shape)}"
            )
        return self._analyse(samples[..., :length], int(symbols))

    def noise_covariance(self, grid: Tensor) -> Tensor:
        """Apply B̄, the covariance of demodulated white noise of unit variance, to [..., subcarrier, symbol]."""
        grid = self._checked_grid(grid)
        return self._analyse(self._synthesise(grid, receive_pulse=True), grid.shape[-1])

    def interference_terms(self, neighbourhood: Neighbourhood = None) -> int:
        """How many gains `virtual_symbols` takes."""
        if neighbourhood is not None and not find_name(neighbourhood, ["exact"]):
            raise UnfoldedError(f"{type(self).__name__} rebuilds its interference exactly: use neighbourhood=exact")
        return int(self.learnable or self.leakage > 1e-20)

    def virtual_symbols(
        self, symbols: Tensor, neighbourhood: Neighbourhood = None, gains: Tensor | None = None
    ) -> Tensor:
        """C̃: what symbols [..., subcarrier, symbol] become between the two filter banks, with no channel.

        `gains`, [term] or [term, ...], scales each term of the interference; by default they are one.
        """
        symbols = as_complex(symbols)
        if not self.interference_terms(neighbourhood):
            return symbols
        virtual = self.demodulate(self.modulate(symbols), symbols.shape[-1])
        return virtual if gains is None else symbols + gains[0, ..., None, None] * (virtual - symbols)

    @property
    def leakage(self) -> float:
        """The self-interference: the energy that a unit symbol spreads to all other points of the grid."""
        return number(self._leaked()) if self.learnable else self._fixed_leakage

    @cached_property
    def _fixed_leakage(self) -> float:
        return float(self._leaked())

    def _leaked(self) -> Tensor:
        impulse = self._impulse(self.subcarriers // 2)
        return power(self.demodulate(self.modulate(impulse), impulse.shape[-1]) - impulse).sum()

    @derived
    def delay_gains(self, taps: int, lead: int = 0) -> Tensor:
        """[tap]: the pulses' cross-correlation at each delay from −lead on. It is one within a cyclic prefix."""
        impulse = self._impulse(0)
        pulse, window = self.modulate(impulse), self._synthesise(as_complex(impulse), receive_pulse=True)
        size = next_fast_len(len(pulse) + taps)
        return torch.fft.ifft(torch.fft.fft(window, size) * torch.fft.fft(pulse, size).conj()).real.roll(lead)[:taps]

    @derived
    def subcarrier_share(self, bins: int) -> Tensor:
        """[bin]: the share of subcarrier m, against m + 1, in the power at `bins` frequencies from one to the other."""
        size = bins * self.fft_size
        pulse = self.modulate(self._impulse(0))
        spectrum = power(torch.fft.fft(pad(pulse, (0, -len(pulse) % size)).reshape(-1, size).sum(0)))
        spectrum = spectrum + 1e-20  # where both have a null, they share alike
        return spectrum[:bins] / (spectrum[:bins] + spectrum[-bins:])

    def _impulse(self, subcarrier: int) -> Tensor:
        """A grid with one symbol, far enough from both ends for the pulse's whole length."""
        impulse = torch.zeros(self.subcarriers, 33 * self.block, dtype=torch.float64, device="cpu")
        impulse[subcarrier, impulse.shape[-1] // 2] = 1
        return impulse

    def _checked_grid(self, grid: Tensor) -> Tensor:
        grid = as_complex(grid)
        if grid.ndim < 2 or grid.shape[-2] != self.subcarriers:
            raise UnfoldedError(f"expected the shape [..., {self.subcarriers}, symbol], not {list(grid.shape)}")
        self.check_symbols(grid.shape[-1])
        return grid


def checked_fft_size(subcarriers: int, fft_size: int | None) -> int:
    """P, which is M unless it is given."""
    check_count("waveform.subcarriers", subcarriers, 2)
    size = subcarriers if fft_size is None else fft_size
    check_count("waveform.fft_size", size, subcarriers)
    return int(size)
