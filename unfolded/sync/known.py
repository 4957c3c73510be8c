"""The likelihood that chooses a frame's timing and integer CFO, from its pilots and empty subcarriers."""

import numpy as np
import torch
from scipy.ndimage import maximum_filter
from torch import Tensor
from torch.nn.functional import avg_pool1d

from unfolded.layers import State
from unfolded.layers.one_tap.pilots import PilotEstimate
from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.sync.delays import Delays
from unfolded.tensors import phasor, power, tiny

REACH = 0.12  # the residual CFO searched, in spacings; with more, pilots of alternating sign would mimic a CFO
OVERSAMPLING = 8
PHASE_WINDOW = 7  # pilot symbols over which the phase is averaged, so that it cannot absorb their signs
FLOOR = 2e-3  # of the signal's power: the least residual, as the channel model is no more accurate


class PilotLikelihood:
    """The log-likelihood of the pilots and the empty subcarriers, with the noise, the channel and the phase unknown:

        −n·log(‖Y − H·P‖²/‖Y‖² on the n pilots) − Σ N·log(the power of an empty subcarrier over that of the band)

    H has few delays, and the phase is a ramp plus a slow drift. N is the independent samples of a subcarrier.
    No symbol decision is used.

    Attributes:
        deviation: the standard deviation, in nats, of the difference between two equally good hypotheses.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame, self.estimate, self.delays = frame, PilotEstimate(frame), Delays(frame)
        has_pilot, redundancy = frame.pilots.any(0), 2 if frame.waveform.real else 1
        reached = maximum_filter(frame.open_mask, size=2 * redundancy - 1, mode=("wrap", "constant"))
        known = has_pilot | (frame.pilot_mask & ~reached)  # known zeros count too, where no payload leaks into them
        columns = np.flatnonzero(known.any(0))
        virtual = frame.waveform.virtual_symbols(frame.pilot_values().detach(), "exact") * torch.from_numpy(known)
        self.columns, self.has_pilot = torch.from_numpy(columns), torch.from_numpy(known[:, columns])
        self.pilots = virtual[..., self.columns].to(torch.complex64)
        self.count, self.independent_samples = int(self.has_pilot.sum()) / redundancy, frame.symbols / redundancy
        self.deviation = float(np.sqrt(self.count + self.independent_samples * min((~frame.active).sum(), 8)))
        self.repeated = torch.from_numpy(has_pilot.sum(1) > 1)
        times = frame.waveform.symbol_times(frame.symbols)[columns] / frame.waveform.fft_size
        offsets = np.linspace(-REACH, REACH, 2 * int(OVERSAMPLING * REACH * np.ptp(times)) + 1)
        offsets = offsets if len(offsets) > 1 and self.repeated.any() else np.zeros(1)
        self.ramps = torch.from_numpy(np.exp(-2j * np.pi * np.outer(times, offsets))).to(torch.complex64)

    def __call__(self, grid: Tensor) -> np.ndarray:
        """[n] in nats, of grids [n, rx, subcarrier, symbol]."""
        state = State.start(self.frame, grid)
        seen = state.grid[..., self.columns] * self.has_pilot
        tones = (seen[:, :, None] * self.pilots.conj())[..., self.repeated, :].flatten(1, 3)
        seen = seen * self.ramps.T[power(tones @ self.ramps).sum(1).argmax(1)][:, None, None]
        overlap = (seen * self._expected(state, seen).conj()).sum((1, 2))
        steady = avg_pool1d(torch.view_as_real(overlap).mT, PHASE_WINDOW, 1, PHASE_WINDOW // 2)
        seen = seen * phasor(-torch.atan2(steady[:, 1], steady[:, 0]))[:, None, None]
        misfit = power(seen - self._expected(state, seen)).sum((1, 2, 3)) / (power(seen).sum((1, 2, 3)) + tiny(seen))
        edges = emptiness(power(state.grid).mean((1, 3)), self.frame.active)
        cost = self.count * (misfit + FLOOR).log() - self.independent_samples * edges
        return -cost.double().nan_to_num(np.inf).numpy()

    def _expected(self, state: State, seen: Tensor) -> Tensor:
        grid = torch.zeros_like(state.grid).index_copy(-1, self.columns, seen)
        channel = self.delays.denoise(self.estimate(state.replace(grid=grid)).channel)
        return mix(channel[..., None], self.pilots[None])


def emptiness(spectrum: Tensor, active: np.ndarray) -> Tensor:
    """The nats for each independent sample that, of powers [..., subcarrier], only the `active` hold a signal."""
    used = torch.from_numpy(active)
    empty = spectrum[..., ~used] / (spectrum[..., used].mean(-1, keepdim=True) + tiny(spectrum))
    return -(empty.clamp_max(1) + 10 * FLOOR).log().sum(-1)  # clamped against a strong adjacent channel
