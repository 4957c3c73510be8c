"""Following the carrier's phase through a frame: the offset of `eq:r`, and each symbol's common phase besides."""

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.layers.state import State, floored
from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.tensors import constant, phasor, power, tiny

DRIFTS = np.append(0, np.logspace(-3, 4, 15))  # the variance of a step of the phase over that of a measurement
DRIFT_PENALTY = 4.0  # nats of evidence that it takes to believe in any drift
MODEL_ERROR = 4.0  # fast changes of up to this many times the expected variance are taken for noise


def with_signal(state: State, grid: Tensor, samples: Tensor | None) -> State:
    """The state with a corrected grid and samples."""
    model = state.model
    if model is not None:
        model = model.corrected(
            state.frame, None if samples is None or state.samples is None else samples - state.samples
        )
    return state.replace(grid=grid, samples=samples, model=model)


class Carrier:
    """The model of the phase at each symbol: a constant, the ramp of an offset, and a random walk."""

    def __init__(self, frame: Frame) -> None:
        self.waveform = frame.waveform
        self.times = frame.waveform.symbol_times(frame.symbols)

    @constant
    def ramp(self) -> np.ndarray:
        """[symbol]: the radians that an offset of one subcarrier spacing has turned by."""
        return 2 * np.pi * self.times / self.waveform.fft_size

    def fit(self, phase: Tensor, gradient: Tensor, information: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One step of Fisher scoring from `phase`, given the log-likelihood's slope and curvature, all [batch, symbol].

        Returns the constant [batch], the offset [batch] and the phase noise [batch, symbol], which starts at zero.
        Each frame takes the likeliest variance of the random walk, which is zero for a steady carrier.
        """
        typical = information.mean(-1, keepdim=True).clamp_min(tiny(phase))
        measured = phase + (gradient / torch.maximum(information, typical)).clamp(-1, 1)
        ramp = self.ramp(like=phase)
        centred = ramp - ramp.mean()
        slope = (measured * centred).sum(-1) / (centred.square().sum() + tiny(phase))
        start = measured.mean(-1) - slope * ramp.mean()
        rest = measured - start[:, None] - slope[:, None] * ramp

        # Mirrored, a random walk has independent Fourier coefficients.
        symbols = len(self.times)
        spectrum = torch.fft.rfft(torch.cat([rest, rest.flip(-1)], dim=-1), norm="ortho")
        gains = self._smoothers(like=phase)
        strength = power(spectrum) * typical
        excess = strength[:, symbols // 2 :].mean(-1, keepdim=True).clamp(1, MODEL_ERROR)
        evidence = (strength / excess) @ gains.T / 2 + self._log_priors(like=phase)
        walk = torch.fft.irfft(spectrum * gains.index_select(0, evidence.argmax(-1)), 2 * symbols, norm="ortho")
        return start + walk[:, 0], slope, walk[:, :symbols] - walk[:, :1]

    def remove(self, state: State, cfo: Tensor, phase: Tensor) -> State:
        """Take a further small offset [batch] and phase [batch, symbol] out of the grid and the samples."""
        assert state.cfo is not None and state.phase is not None
        grid = state.grid * phasor(-(cfo[:, None] * self.ramp(like=phase) + phase))[:, None, None]
        samples = None if state.samples is None else state.samples * self.turn(cfo, phase, state.samples.shape[-1])
        return with_signal(state, grid, samples).replace(cfo=state.cfo + cfo, phase=state.phase + phase)

    def turn(self, cfo: Tensor, phase: Tensor, length: int) -> Tensor:
        """[batch, 1, time]: the factor that takes this offset and phase out of the samples."""
        earlier, share = self._neighbours(length, like=phase)
        steps = phase.diff(append=phase[:, -1:])
        between = phase.index_select(-1, earlier) + share * steps.index_select(-1, earlier)
        time = torch.arange(length, device=phase.device, dtype=phase.dtype)
        return phasor(-between - cfo[:, None] * time * (2 * np.pi / self.waveform.fft_size))[:, None]

    def per_symbol(self, values: Tensor) -> Tensor:
        """Sum [batch, time] into [batch, symbol], each sample shared between the symbols on either side."""
        earlier, share = self._neighbours(values.shape[-1], like=values)
        total = values.new_zeros(len(values), len(self.times) + 1)
        return total.index_add(1, earlier, values * (1 - share)).index_add(1, earlier + 1, values * share)[:, :-1]

    def _neighbours(self, length: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """[time]: the last symbol centred at or before each sample, and the fraction of the way to the next."""
        return self._places(length, True, like=like), self._places(length, False, like=like)

    @constant
    def _places(self, length: int, whole: bool) -> np.ndarray:
        place = np.interp(np.arange(length), self.times, np.arange(len(self.times)))
        return place.astype(np.int64) if whole else place % 1

    def _walk_spectra(self) -> np.ndarray:
        symbols = len(self.times)
        frequency = np.arange(1, symbols + 1) * np.pi / symbols
        return np.pad(DRIFTS[:, None] / (2 - 2 * np.cos(frequency)), ((0, 0), (1, 0)))

    @constant
    def _smoothers(self) -> np.ndarray:
        spectra = self._walk_spectra()
        return spectra / (1 + spectra)

    @constant
    def _log_priors(self) -> np.ndarray:
        return -np.log1p(self._walk_spectra()[:, :-1]).sum(-1) / 2 - DRIFT_PENALTY * (DRIFTS > 0)


class PhaseTracking(nn.Module):
    """The update of Appendix B: with the channel and the decisions held, fit θ(n) in y = exp(jθ(n))·ŷ + noise.

    The constant part of the phase goes into the channel, which so keeps its reference at the frame's first sample.
    No gradient passes through the estimate.
    """

    def __init__(self, carrier: Carrier) -> None:
        super().__init__()
        self.carrier = carrier

    def forward(self, state: State) -> State:
        assert state.phase is not None
        with torch.no_grad():
            start, cfo, phase = self.carrier.fit(state.phase, *self.measure(state))
        state = self.carrier.remove(state, cfo, phase - state.phase)
        turn = phasor(start)
        model = None if state.model is None else state.model.scaled(turn)
        return state.replace(channel=state.channel * turn[:, None, None, None], model=model)

    def measure(self, state: State) -> tuple[Tensor, Tensor]:
        """The slope and the curvature of the log-likelihood of each symbol's phase, [batch, symbol]."""
        overlap, energy, noise = self._on_grid(state) if state.sent is None else self._on_samples(state)
        weight = 2 / floored(noise)[:, None]
        return overlap.imag * weight, energy * weight

    def _on_grid(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """Σ y·ŷ* and Σ|ŷ|² of each symbol, and the variance of y − ŷ."""
        frame = state.frame
        active = frame.active_weight(like=state.grid)
        predicted = mix((state.channel * active)[..., None], state.virtual)
        misfit = (power(state.grid - predicted).mean((1, 3)) * active).sum(-1) / int(frame.active.sum())
        redundancy = 2 if frame.waveform.real else 1  # OQAM's grid holds every sample twice
        return (state.grid * predicted.conj()).sum((1, 2)), power(predicted).sum((1, 2)), misfit * redundancy

    def _on_samples(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        assert state.sent is not None and state.samples is not None and state.taps is not None
        length = state.frame.length
        predicted = torch.fft.ifft(mix(torch.fft.fft(state.taps, state.sent.shape[-1]), state.sent))[..., :length]
        samples = state.samples[..., :length]
        overlap = self.carrier.per_symbol((samples * predicted.conj()).sum(1))
        return overlap, self.carrier.per_symbol(power(predicted).sum(1)), power(samples - predicted).mean((1, 2))
