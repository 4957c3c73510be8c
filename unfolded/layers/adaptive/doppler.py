"""The prior in time: Jakes spectra of several widths, in one basis of Karhunen-Loève functions."""

import math

import numpy as np
import torch
from scipy.fft import dct
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.nn.functional import pad

from unfolded.layers.adaptive.linear import eigen
from unfolded.link import Frame
from unfolded.tensors import constant, phasor, power

FASTEST = 0.125  # the greatest Doppler shift, in subcarrier spacings
MOST_CYCLES = 22  # of that shift within a frame, which bounds the basis and so keeps the cost linear
LEAST_CYCLES = 0.03
RATIO = 1.5  # from one shift to the next
STILL_ODDS = 12.0  # against any other one shift
KNOTS = 512

GROUP = 8  # subcarriers whose powers are averaged
FADING = 0.1  # the variance of such an average on a fading channel, over its squared mean
LOOKS = 2  # independent groups in a band
MOST_NATS = 15.0  # a turning phase leaves no trace in the power, so decisions must be able to overrule it


class DopplerPrior:
    """Attributes:
    shifts: the hypotheses in subcarrier spacings, from zero up.
    length: the samples that the basis covers.
    """

    def __init__(self, frame: Frame) -> None:
        waveform, self.frame = frame.waveform, frame
        self.length = frame.length + waveform.fft_size // 2
        self.times = waveform.symbol_times(frame.symbols)
        duration = self.length / waveform.fft_size
        fastest = min(FASTEST, MOST_CYCLES / duration)
        count = int(math.log(fastest * duration / LEAST_CYCLES) / math.log(RATIO)) + 1
        self.shifts = np.append(0, fastest / RATIO ** np.arange(count)[::-1])

        size = int(2 * fastest * duration) + 7
        self._cosines = np.cos(np.pi * (np.arange(size + 8) + 0.5) / (size + 8) / 2)  # tones of equal power
        knots = np.linspace(0, self.length, KNOTS)
        tones = self._tones(fastest, knots)
        changes = np.linalg.svd(tones - tones.mean(1, keepdims=True), full_matrices=False)[2]
        basis = np.vstack([np.full(KNOTS, KNOTS**-0.5), changes[: size - 1]])  # a still channel is held exactly
        self._spline = CubicSpline(knots, basis * KNOTS**0.5, axis=1)
        self._factors = []
        for shift in self.shifts:
            _, gains, rows = np.linalg.svd(self._tones(shift, knots) @ basis.T / KNOTS**0.5, full_matrices=False)
            self._factors.append((rows.T * gains)[:, gains > 1e-4 * gains[0]])

    @constant
    def basis(self, step: int = 1) -> np.ndarray:
        """[function, time]: at the middle of each `step` samples."""
        return self._spline(np.arange(0, self.length, step) + (step - 1) / 2)

    @constant
    def at_symbols(self) -> np.ndarray:
        """[function, symbol]."""
        return self._spline(self.times)

    def turned(self, values: Tensor, offsets: Tensor | None, samples: bool = False) -> Tensor:
        """[batch, any, tx, any, symbol or sample] turning by each user's offset [batch, tx] in subcarrier spacings."""
        if offsets is None:
            return values
        times = torch.arange(values.shape[-1]).to(offsets) if samples else self._times(like=offsets)
        return values * phasor(offsets[:, None, :, None, None] * times * (2 * math.pi / self.frame.waveform.fft_size))

    @constant
    def _times(self) -> np.ndarray:
        return self.times.astype(float)

    def gram(self, weights: Tensor) -> Tensor:
        """[..., function, function] in double precision, of the basis weighted by [..., symbol]."""
        weights = weights.double()
        basis = self.at_symbols(like=weights)
        return (basis * weights[..., None, :]) @ basis.T

    def functions(self, gram: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
        """Functions [..., term, function] whose gains are independent under both the prior and the observation.

        Each gain has unit variance beforehand. The first result, [..., term], is how well it is observed.
        """
        covariances = self._covariances(like=gram)
        covariance = (chances.double() @ covariances.flatten(1)).unflatten(-1, covariances.shape[1:])
        root = torch.linalg.cholesky_ex(covariance).L
        information, rotation = eigen(root.mT @ gram @ root)
        return information, (root @ rotation).mT

    def evidence(self, gram: Tensor, strengths: Tensor, matched: Tensor) -> Tensor:
        """The log-likelihood [batch, tx, shift] of `matched`, [batch, rx, tx, atom, function].

        Each atom's row is its matched filter's output: `strengths` [batch, tx, atom] times `gram` times its
        coefficients, in noise of that covariance.
        """
        rows = torch.view_as_real(matched).permute(0, 2, 3, 1, 5, 4).flatten(3, 4)
        scores = []
        for index in range(len(self.shifts)):
            factor = self._factor(index, like=gram)
            information, rotation = eigen(factor.T @ gram @ factor)
            snr = strengths[..., None] * information[:, :, None]
            energy = (rows.flatten(2, 3) @ (factor @ rotation)).square().unflatten(2, rows.shape[2:4]).sum(3)
            scores.append((energy / (1 + snr) - matched.shape[1] * snr.log1p()).sum((2, 3)))
        return torch.stack(scores, -1)

    def hunch(self, grid: Tensor) -> Tensor:
        """The log-prior [batch, 1, shift], from how the antennas' covariance varies. It needs no decisions."""
        frame, grid = self.frame, grid[:, :4]
        payload, bins = frame.payload_weight(like=grid), self.frame.symbols // (2 if frame.waveform.real else 1)
        prior = self._log_prior(like=grid.real.double())
        if bins < 4:
            return prior.expand(len(grid), 1, -1)
        pairs = [(first, second) for first in range(grid.shape[1]) for second in range(first, grid.shape[1])]
        products = torch.stack([grid[:, first] * grid[:, second].conj() for first, second in pairs], 1)
        mean = (products * payload).sum(-1, keepdim=True) / payload.sum(-1, keepdim=True).clamp_min(1)
        series = (
            pad((products - mean) * payload, (0, 0, 0, -frame.subcarriers % GROUP)).unflatten(2, (-1, GROUP)).mean(3)
        )
        spectrum = power(torch.fft.fft(torch.cat([series, series.flip(-1)], -1), norm="ortho"))[..., None, 1:bins]

        floor = spectrum[..., (bins - 1) // 2 :].mean(-1, keepdim=True) * (1.5 if frame.waveform.real else 1) + 1e-6
        level = frame.subcarriers / int(frame.active.sum())  # the whole grid has unit power
        expected = floor + FADING * level**2 * self._power_spectra(like=grid)[:, 1:bins]
        scores = -(spectrum / expected + expected.log()).sum(-1)
        used = self._used_groups(like=grid)[:, None]
        score = sum((scores[:, index] * used).sum(1) / (1 + (pair[0] == pair[1])) for index, pair in enumerate(pairs))
        score = torch.as_tensor(score) * LOOKS
        return (prior - MOST_NATS * ((score.amax(-1, keepdim=True) - score) / MOST_NATS).tanh())[:, None]

    def wary(self, chances: Tensor) -> Tensor:
        """The chances with each shift weighted by its size, since too small a variance is what loses frames."""
        weighted = chances * self.table(like=chances).clamp_min(self.shifts[1])
        return weighted / weighted.sum(-1, keepdim=True)

    @constant
    def table(self) -> np.ndarray:
        return self.shifts

    def _tones(self, shift: float, times: np.ndarray) -> np.ndarray:
        """Rows whose Gram matrix is J₀(2π·shift·Δt)."""
        angles = 2 * np.pi * shift / self.frame.waveform.fft_size * np.outer(self._cosines, times - self.length / 2)
        return np.concatenate([np.cos(angles), np.sin(angles)]) / len(self._cosines) ** 0.5

    @constant
    def _factor(self, index: int) -> np.ndarray:
        return self._factors[index]

    @constant
    def _covariances(self) -> np.ndarray:
        return np.stack([factor @ factor.T + 1e-12 * np.eye(len(factor)) for factor in self._factors])

    @constant
    def _log_prior(self) -> np.ndarray:
        return math.log(STILL_ODDS) * (self.shifts == 0)

    @constant
    def _used_groups(self) -> np.ndarray:
        payload = self.frame.payload_mask.mean(1)
        shares = np.pad(payload, (0, -len(payload) % GROUP)).reshape(-1, GROUP).mean(1)
        return shares / shares.sum()

    @constant
    def _power_spectra(self) -> np.ndarray:
        """[shift, bin]: the cosine spectrum of a process with the correlation J₀², whose tones are differences."""
        tones = np.append(self._cosines, -self._cosines)
        beats = np.quantile(np.abs(tones[:, None] - tones), (np.arange(len(tones)) + 0.5) / len(tones))
        turns = np.outer(beats, self.times / self.frame.waveform.fft_size)
        return np.stack([(np.abs(dct(np.exp(2j * np.pi * s * turns), norm="ortho")) ** 2).mean(0) for s in self.shifts])
