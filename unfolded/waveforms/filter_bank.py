"""The paper's flexible filter bank, in polyphase form."""

import math
import zlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError, check_count
from unfolded.tensors import constant
from unfolded.waveforms.base import Neighbourhood, Waveform
from unfolded.waveforms.interference import Stencil, reach_of
from unfolded.waveforms.learnable import derived, present
from unfolded.waveforms.prototypes import checked_taps, learned_taps

PhaseRule = Callable[[np.ndarray, np.ndarray], np.ndarray]


class FilterBank(Waveform):
    """Any scheme of the form `eq:s` and `eq:ypq`. The prototypes are used as given, with no scaling.

    A prototype that is a Parameter, or requires a gradient, is read at every use and held at its first energy.

    Args:
        subcarriers: M.
        hop: M_ss, samples from one symbol to the next.
        prototype: g, the transmit filter.
        receive_prototype: g̃; by default g.
        phase: φ(m, n) in radians, on NumPy index arrays; by default zero.
        fft_size: P; by default M.
        real: whether the symbols are real, as in OQAM.
        spacing: subcarrier spacing in Hz, which sets the sample rate.
    """

    default_neighbourhood: Neighbourhood = "exact"

    def __init__(
        self,
        subcarriers: int,
        hop: int,
        prototype: Any,
        *,
        receive_prototype: Any = None,
        phase: PhaseRule | None = None,
        fft_size: int | None = None,
        real: bool = False,
        spacing: float = 15e3,
    ) -> None:
        super().__init__(subcarriers, fft_size, spacing)
        check_count("waveform.hop", hop)
        self.hop, self.real, self._phase = int(hop), real, phase
        self._taps = checked_taps(prototype)
        self._learned = learned_taps(prototype, self._taps)
        if receive_prototype is None:
            self._receive_taps, self._receive_learned = self._taps, self._learned
        else:
            self._receive_taps = checked_taps(receive_prototype)
            self._receive_learned = learned_taps(receive_prototype, self._receive_taps)
        if len(self._receive_taps) != len(self._taps):
            raise UnfoldedError("the two prototypes must have the same length: pad the shorter one with zeros")
        self.learnable = self._learned is not None or self._receive_learned is not None
        # Analysis skips the receive pulse's leading zeros, such as a prefix, to save their multiplications.
        self._lead = int(np.flatnonzero(self._receive_taps)[0]) if self._receive_learned is None else 0
        self._centre = np.average(np.arange(len(self._taps)), weights=self._receive_taps**2)
        self._noise_gain = float(np.sum(self._receive_taps**2))
        self._stencils: dict[tuple[int, int], Stencil] = {}

    @property
    def prototype(self) -> np.ndarray:
        return self.pulse().numpy(force=True)

    @property
    def receive_prototype(self) -> np.ndarray:
        return self.pulse(receive=True).numpy(force=True)

    def pulse(self, receive: bool = False) -> Tensor:
        """g or g̃ in double precision on the CPU, with its gradient."""
        return present(self._receive_learned, self._receive_taps) if receive else present(self._learned, self._taps)

    def phase(self, subcarrier: np.ndarray, symbol: np.ndarray) -> np.ndarray:
        """φ, in radians."""
        return np.zeros(()) if self._phase is None else self._phase(subcarrier, symbol)

    def rotation(self, symbols: int) -> np.ndarray:
        """exp(jφ) as [subcarrier, symbol]."""
        subcarrier, symbol = np.indices((self.subcarriers, symbols))
        return np.broadcast_to(np.exp(1j * self.phase(subcarrier, symbol)), symbol.shape)

    def length(self, symbols: int) -> int:
        return len(self._taps) + (symbols - 1) * self.hop

    def symbol_times(self, symbols: int) -> np.ndarray:
        return self._centre + self.hop * np.arange(symbols)

    @property
    def noise_gain(self) -> float:
        return self._noise_gain

    def describe(self) -> dict[str, Any]:
        rounded = np.round(np.append(self.prototype, self.receive_prototype) * 1e4).astype("<i8")
        pulse = f"{len(self.prototype)} taps ({zlib.crc32(rounded.tobytes()):08x})"
        return super().describe() | {"hop": self.hop, "prototype": pulse}

    def stencil(self, neighbourhood: Neighbourhood = None) -> Stencil | None:
        """The interference weights of a neighbourhood, or None for exact reconstruction."""
        reach = reach_of(self.default_neighbourhood if neighbourhood is None else neighbourhood)
        if reach is None:
            return None
        if reach not in self._stencils:
            # Any weight that starts at zero may grow, unless the pulse's symmetry is what keeps it there.
            growing = self.learnable and not (self._learned is not None and self._learned.symmetric)
            self._stencils[reach] = Stencil(self, reach, every_offset=growing)
        return self._stencils[reach]

    def interference_terms(self, neighbourhood: Neighbourhood = None) -> int:
        stencil = self.stencil(neighbourhood)
        return super().interference_terms() if stencil is None else len(stencil.offsets)

    def virtual_symbols(
        self, symbols: Tensor, neighbourhood: Neighbourhood = None, gains: Tensor | None = None
    ) -> Tensor:
        stencil = self.stencil(neighbourhood)
        return super().virtual_symbols(symbols, "exact", gains) if stencil is None else stencil(symbols, gains)

    def _take_prototypes(self, other: Self) -> None:
        self._taps, self._receive_taps, self._stencils = other.prototype, other.receive_prototype, {}
        self._noise_gain = float(np.sum(self._receive_taps**2))

    def _synthesise(self, grid: Tensor, receive_pulse: bool) -> Tensor:
        symbols, period, hop = grid.shape[-1], self.fft_size, self.hop
        tones = torch.fft.ifft((grid * self._carriers(symbols, 0, like=grid)).mT, period, norm="forward")
        pieces = self._pieces(receive_pulse, 0, hop, like=grid)
        starts = [index * hop % period for index in range(len(pieces))]
        tones = _interleaved(tones)
        if max(starts) + hop > period:
            tones = torch.cat([tones] * math.ceil((max(starts) + hop) / period), dim=-1)

        # Overlap-add: piece j of the pulse of symbol n lands in slot n + j.
        slots = [tones[..., 2 * start : 2 * (start + hop)] for start in starts]
        total = slots[0] * pieces[0]
        if len(pieces) > 1:
            total = pad(total, (0, 0, 0, len(pieces) - 1))
        for index in range(1, len(pieces)):
            total[..., index : index + symbols, :].addcmul_(slots[index], pieces[index])
        return _paired(total).flatten(-2)[..., : self.length(symbols)]

    def _analyse(self, samples: Tensor, symbols: int) -> Tensor:
        period, hop = self.fft_size, self.hop
        pieces = self._pieces(True, self._lead, period, like=samples)
        windows = _interleaved(samples[..., self._lead :]).unfold(-1, 2 * (len(self._taps) - self._lead), 2 * hop)
        first, *others = windows.split(2 * period, dim=-1)  # the last may be narrower
        folded = first * pieces[0, : first.shape[-1]]
        for term, weight in zip(others, pieces[1:], strict=True):
            folded[..., : term.shape[-1]].addcmul_(term, weight[: term.shape[-1]])
        spectrum = torch.fft.fft(_paired(folded), period)[..., : self.subcarriers].mT.contiguous()
        return spectrum * self._carriers(symbols, self._lead, -1, like=samples)

    @constant
    def _carriers(self, symbols: int, lead: int, sign: int = 1) -> np.ndarray:
        """The phase rotation times the phase of each subcarrier at the start of each symbol's window."""
        subcarrier, symbol = np.indices((self.subcarriers, symbols))
        turns = subcarrier * (symbol * self.hop + lead) % self.fft_size / self.fft_size
        carriers = self.rotation(symbols) * np.exp(2j * np.pi * turns)
        return carriers if sign > 0 else carriers.conj()

    @derived
    def _pieces(self, receive_pulse: bool, lead: int, size: int) -> Tensor:
        """The pulse cut into rows of `size` taps, each tap twice to match interleaved samples."""
        pulse = self.pulse(receive_pulse)[lead:]
        return pad(pulse, (0, -len(pulse) % size)).repeat_interleave(2).reshape(-1, 2 * size)


def _interleaved(values: Tensor) -> Tensor:
    """Complex values as re, im, re, im: a real pulse then costs a quarter of the multiplications."""
    return torch.view_as_real(values).flatten(-2)


def _paired(values: Tensor) -> Tensor:
    """The inverse of `_interleaved`."""
    return torch.view_as_complex(values.contiguous().unflatten(-1, (-1, 2)))
