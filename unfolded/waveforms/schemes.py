"""CP-OFDM, FBMC/OQAM and FMT, as instances of the flexible filter bank."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from torch import Tensor

from unfolded.errors import UnfoldedError, check_count, check_number, known_name
from unfolded.tensors import constant
from unfolded.waveforms.base import checked_fft_size
from unfolded.waveforms.filter_bank import FilterBank
from unfolded.waveforms.prototypes import checked_taps, hermite, learned_taps, phydyas, root_raised_cosine, unit_energy


class OFDM(FilterBank):
    """CP-OFDM with a unitary FFT and `prefix` samples of cyclic prefix.

    A list gives the prefix of each symbol in turn, and repeats. The attributes `prefix` and `hop` are then those of
    the shortest symbol: `prefixes`, `block_starts` and `symbol_times` have them all.

    With `carrier_hz`, each symbol is rotated as in 5G (TS 38.211 section 5.4), by −2π·carrier·t at the time t at
    which its prefix ends. It is the transmitter's carrier, wherever the receiver is tuned.

    >>> OFDM(subcarriers=32, prefix=8).length(symbols=53)
    2120
    >>> OFDM(2048, prefix=[160, 144, 144, 144, 144, 144, 144]).length(symbols=14)
    30720
    """

    def __init__(
        self,
        subcarriers: int = 32,
        prefix: int | Sequence[int] = 8,
        *,
        fft_size: int | None = None,
        spacing: float = 15e3,
        carrier_hz: float | None = None,
    ) -> None:
        period = checked_fft_size(subcarriers, fft_size)
        check_number("waveform.carrier_hz", carrier_hz or 0, 0, 1e12)
        listed = isinstance(prefix, Sequence | np.ndarray) and not isinstance(prefix, str)
        cycle: list[Any] = list(cast(Sequence[int], prefix)) if listed else [prefix]
        if not cycle:
            raise UnfoldedError("waveform.prefix is empty: give a number, or one for each symbol as [10,9,9]")
        for samples in cycle:
            check_count("waveform.prefix", samples, 0)
            check_number("waveform.prefix", samples, 0, period)
        shortest = int(min(cycle))
        pulse = np.full(period + shortest, period**-0.5)
        window = pulse * (np.arange(period + shortest) >= shortest)
        super().__init__(
            subcarriers, period + shortest, pulse, receive_prototype=window, fft_size=period, spacing=spacing
        )
        self.prefix, self.carrier_hz = shortest, float(carrier_hz or 0)
        self._cycle = [int(samples) for samples in cycle] if max(cycle) > shortest else None

    def phase(self, subcarrier: np.ndarray, symbol: np.ndarray) -> np.ndarray:
        return -2 * np.pi * (subcarrier * (symbol + 1) * self.prefix % self.fft_size) / self.fft_size

    def prefixes(self, symbols: int) -> np.ndarray:
        return np.resize(self._cycle or self.prefix, symbols)

    def length(self, symbols: int) -> int:
        if self._cycle is None:
            return symbols * self.hop
        cycles, rest = symbols // len(self._cycle), symbols % len(self._cycle)
        return int(symbols * self.fft_size + cycles * sum(self._cycle) + sum(self._cycle[:rest]))

    def symbol_times(self, symbols: int) -> np.ndarray:
        return super().symbol_times(symbols) + np.cumsum(self.prefixes(symbols) - self.prefix)

    def describe(self) -> dict[str, Any]:
        prefix = self._cycle or self.prefix
        sizes = {"name": "ofdm", "subcarriers": self.subcarriers, "fft_size": self.fft_size, "prefix": prefix}
        return sizes | ({"carrier_hz": self.carrier_hz} if self.carrier_hz else {})

    # The filter bank works on the frame with the shortest prefix throughout.

    def _synthesise(self, grid: Tensor, receive_pulse: bool) -> Tensor:
        symbols = grid.shape[-1]
        grid = grid * self._rotation(symbols, self.sample_rate, like=grid) if self.carrier_hz else grid
        even = super()._synthesise(grid, receive_pulse)
        if self._cycle is None:
            return even
        if receive_pulse:  # it is zero throughout the prefix
            silence = even.new_zeros(*even.shape[:-1], self.length(symbols))
            return silence.index_copy(-1, self.even_places(symbols, like=even), even)
        return even.index_select(-1, self._sources(symbols, like=even))

    def _analyse(self, samples: Tensor, symbols: int) -> Tensor:
        if self._cycle is not None:
            samples = samples.index_select(-1, self.even_places(symbols, like=samples))
        grid = super()._analyse(samples, symbols)
        return grid * self._rotation(symbols, self.sample_rate, like=grid).conj() if self.carrier_hz else grid

    @constant
    def _rotation(self, symbols: int, sample_rate: float) -> np.ndarray:
        ends = self.block_starts(symbols) + self.prefixes(symbols)
        return np.exp(-2j * np.pi * (self.carrier_hz / sample_rate % 1 * ends % 1))

    @constant
    def _sources(self, symbols: int) -> np.ndarray:
        """[time]: the sample of the even frame that each one repeats."""
        bodies = [np.arange(-prefix, self.fft_size) % self.fft_size for prefix in self.prefixes(symbols)]
        return np.concatenate([body + self.prefix + symbol * self.hop for symbol, body in enumerate(bodies)])


class FBMC(FilterBank):
    """FBMC/OQAM: real half-symbols every P/2 samples, with φ = (m + n)π/2.

    Args:
        prototype: "phydyas", "hermite", or your own taps, which are scaled to unit energy. A Parameter is
            learnable, and stays symmetric if it starts so.
        overlap: K, the length of a named prototype in symbols.

    >>> FBMC(subcarriers=32, prototype="phydyas", overlap=4).length(symbols=106)
    1809
    """

    default_symbols = 106
    default_neighbourhood = (3, 3)

    def __init__(
        self,
        subcarriers: int = 32,
        prototype: Any = "phydyas",
        overlap: int = 4,
        *,
        fft_size: int | None = None,
        spacing: float = 15e3,
    ) -> None:
        period = checked_fft_size(subcarriers, fft_size)
        if period % 2 or period < 4:
            raise UnfoldedError(f"FBMC/OQAM needs an even number of subcarriers (FFT size), 4 or more, not {period}")
        self._name = None
        if isinstance(prototype, str):
            designs = {"phydyas": phydyas, "hermite": hermite}
            prototype = known_name("prototype", prototype, designs)
            check_count("waveform.overlap", overlap, 2)
            self._name = f"{prototype} K={overlap}"
            prototype = designs[prototype](period, overlap)
        taps = unit_energy(checked_taps(prototype))
        symmetric = np.allclose(taps, taps[::-1], atol=1e-6)
        pulse = learned_taps(prototype, taps, symmetric) or taps
        super().__init__(subcarriers, period // 2, pulse, fft_size=period, real=True, spacing=spacing)
        self.pilot_neighbourhood = (3, 2 * math.ceil(len(taps) / self.hop) - 1)
        # The paper's rule is orthogonal only if the pulse is centred on a multiple of P/2.
        centre = (len(taps) - 1) / 2
        self._skew = math.remainder(centre, self.hop) if symmetric else 0.0

    def phase(self, subcarrier: np.ndarray, symbol: np.ndarray) -> np.ndarray:
        return (subcarrier + symbol) % 4 * np.pi / 2 - 2 * np.pi * subcarrier * self._skew / self.fft_size

    def describe(self) -> dict[str, Any]:
        return super().describe() | ({"prototype": self._name} if self._name else {})


class FMT(FilterBank):
    """Filtered multitone with a root-raised-cosine pulse, scaled to unit power per sample.

    Args:
        rolloff: the pulse's excess bandwidth.
        hop: samples per symbol. By default P·(1 + rolloff) rounded up, so that subcarriers do not overlap.
            With `hop` = P the bank is critically sampled and neighbouring subcarriers interfere.
        overlap: the pulse's length in symbols.
    """

    def __init__(
        self,
        subcarriers: int = 32,
        rolloff: float = 0.25,
        hop: int | None = None,
        overlap: int = 10,
        *,
        fft_size: int | None = None,
        spacing: float = 15e3,
    ) -> None:
        period = checked_fft_size(subcarriers, fft_size)
        check_number("waveform.rolloff", rolloff, 0, 1)
        check_count("waveform.overlap", overlap, 2)
        hop = math.ceil(period * (1 + rolloff) - 1e-9) if hop is None else hop
        check_count("waveform.hop", hop, period)
        pulse = root_raised_cosine(np.arange(overlap * hop + 1) / hop - overlap / 2, rolloff)
        gain = math.sqrt(hop / period)
        super().__init__(
            subcarriers, hop, pulse * gain, receive_prototype=pulse / gain, fft_size=period, spacing=spacing
        )
