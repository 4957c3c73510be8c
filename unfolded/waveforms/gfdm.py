"""GFDM: the filter bank with a circular pulse and one prefix per block."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError, check_count, check_number, known_name
from unfolded.tensors import power
from unfolded.waveforms.base import Waveform
from unfolded.waveforms.learnable import derived, number, present
from unfolded.waveforms.prototypes import checked_taps, learned_taps, raised_cosine, root_raised_cosine, unit_energy


class GFDM(Waveform):
    """Generalised frequency division multiplexing. The symbol axis counts subsymbols, block after block.

    Args:
        subsymbols: symbols in a block.
        prefix: samples of cyclic prefix before each block.
        prototype: "rrc", "rc", or your own P·subsymbols taps with the peak at index 0. A Parameter is learnable.
        demodulation: "zf" inverts the modulation. "mf" is the matched filter, whose interference receivers cancel.
    """

    def __init__(
        self,
        subcarriers: int = 32,
        subsymbols: int = 5,
        prefix: int = 8,
        prototype: Any = "rrc",
        rolloff: float = 0.3,
        demodulation: str = "zf",
        *,
        fft_size: int | None = None,
        spacing: float = 15e3,
    ) -> None:
        super().__init__(subcarriers, fft_size, spacing)
        check_count("waveform.subsymbols", subsymbols)
        demodulation = known_name("demodulation", demodulation, ("zf", "mf"))
        size = self.fft_size * subsymbols
        check_count("waveform.prefix", prefix, 0)
        check_number("waveform.prefix", prefix, 0, size)
        self.block, self.prefix, self.demodulation = int(subsymbols), int(prefix), demodulation
        self.default_symbols = 11 * subsymbols
        self._name = "custom"
        if isinstance(prototype, str):
            designs = {"rrc": root_raised_cosine, "rc": raised_cosine}
            prototype = known_name("prototype", prototype, designs)
            check_number("waveform.rolloff", rolloff, 0, 1)
            self._name = f"{prototype} {rolloff:g}"
            prototype = designs[prototype](np.fft.fftfreq(size) * subsymbols, rolloff)
        self._taps = unit_energy(checked_taps(prototype))
        if len(self._taps) != size:
            raise UnfoldedError(f"the GFDM prototype needs {size} taps, one block, not {len(self._taps)}")
        self._learned = learned_taps(prototype, self._taps)
        self.learnable = self._learned is not None
        gains = self._zak(False).abs()
        if demodulation == "zf" and gains.min() < 1e-2 * gains.max():
            raise UnfoldedError("this GFDM block has no stable inverse: use odd subsymbols, or demodulation=mf")
        self._fixed_gain = float(self._gain().detach())

    @property
    def prototype(self) -> np.ndarray:
        return present(self._learned, self._taps).numpy(force=True)

    def length(self, symbols: int) -> int:
        return symbols * self.fft_size + symbols // self.block * self.prefix

    def symbol_times(self, symbols: int) -> np.ndarray:
        symbol = np.arange(symbols)
        return symbol * self.fft_size + (symbol // self.block + 1.0) * self.prefix

    @property
    def noise_gain(self) -> float:
        return number(self._gain()) if self.learnable else self._fixed_gain

    def describe(self) -> dict[str, Any]:
        own = {"subsymbols": self.block, "prefix": self.prefix, "prototype": self._name}
        return super().describe() | own | {"demodulation": self.demodulation}

    def _synthesise(self, grid: Tensor, receive_pulse: bool) -> Tensor:
        tones = torch.fft.ifft(grid.mT, self.fft_size, norm="forward").unflatten(-2, (-1, self.block))
        blocks = _filter(tones, self._response(receive_pulse, like=grid)).flatten(-2)
        if receive_pulse:
            return pad(blocks, (self.prefix, 0)).flatten(-2)
        return torch.cat([blocks[..., blocks.shape[-1] - self.prefix :], blocks], dim=-1).flatten(-2)

    def _analyse(self, samples: Tensor, symbols: int) -> Tensor:
        blocks = samples.unflatten(-1, (symbols // self.block, -1))[..., self.prefix :].unflatten(-1, (self.block, -1))
        tones = _filter(blocks, self._response(True, like=samples).conj()).flatten(-3, -2)
        return torch.fft.fft(tones)[..., : self.subcarriers].mT.contiguous()

    def _zak(self, receive_pulse: bool) -> Tensor:
        """The pulse's Zak transform: a DFT across subsymbols, which makes the circular filtering a product."""
        taps = present(self._learned, self._taps).reshape(self.block, -1)
        # Torch's FFT rounds differently from NumPy's, and a seed's frames must not change.
        transmit = torch.fft.fft(taps, dim=0) if self.learnable else torch.from_numpy(np.fft.fft(taps.numpy(), axis=0))
        return 1 / (self.fft_size * transmit.conj()) if receive_pulse and self.demodulation == "zf" else transmit

    _response = derived(_zak)

    def _gain(self) -> Tensor:
        return power(self._zak(True)).sum() / self.block

    def _take_prototypes(self, other: Self) -> None:
        self._taps = other.prototype
        self._fixed_gain = float(self._gain())


def _filter(blocks: Tensor, response: Tensor) -> Tensor:
    return torch.fft.ifft(torch.fft.fft(blocks, dim=-2) * response, dim=-2)
