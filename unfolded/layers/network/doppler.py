"""The prior in time: Jakes spectra of several widths, in one basis of Karhunen-Loève functions."""

import math

import numpy as np
import torch
from scipy.fft import dct
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from unfolded.link import Frame
from unfolded.link.motion import jakes_shifts, jakes_waves
from unfolded.tensors import constant, energy, phasor, power, table_of

FASTEST = 0.125  # the greatest Doppler shift, in subcarrier spacings
MOST_CYCLES = 22  # of that shift within a frame, which bounds the basis and so keeps the cost linear
LEAST_CYCLES = 0.03
RATIO = 1.5  # from one shift to the next
STATIC_ODDS = 12.0  # the prior odds of a static channel against any one other shift
SPARE_FUNCTIONS = 7  # at most, beyond the time-bandwidth product: the eigenvalues' tail grows with its logarithm
KNOTS = 512
LOADING = 1e-10  # keeps each spectrum's covariance invertible in double precision

ANTENNAS = 4  # at most, that the blind prior uses
GROUP = 8  # subcarriers whose powers are averaged
FADING = 0.1  # the variance of such an average on a fading channel, over its squared mean
BURST = 3  # FFT lengths either way, within which a peak or a dip of the power is short
PEAK, PEAK_OVER_DIPS = 0.3, 4.0  # nats, and times the mean dip: a peak as high as their sum is a burst
INDEPENDENT_GROUPS = 2  # groups of subcarriers that fade independently, in a band
MOST_NATS = 15.0  # bounds the blind prior: a rotating phase does not show in the power, but decisions show it


class DopplerPrior:
    """A tap is Σₖ cₖ·bₖ(t), with c ~ CN(0, Rⱼ) if the greatest Doppler shift is the jth of a list of hypotheses.

    b₀ is constant, and the others are the Karhunen-Loève functions of the widest spectrum with its mean removed.

    Attributes:
        shifts: the hypotheses in subcarrier spacings, from zero up.
        length: the samples that the basis covers.
        size: the number of its functions.
    """

    def __init__(self, frame: Frame) -> None:
        waveform, self.frame = frame.waveform, frame
        self.length = frame.length + waveform.fft_size // 2
        self.times = waveform.symbol_times(frame.symbols)
        duration = self.length / waveform.fft_size
        fastest = min(FASTEST, MOST_CYCLES / duration)
        count = int(math.log(fastest * duration / LEAST_CYCLES) / math.log(RATIO)) + 1
        self.shifts = np.append(0, fastest / RATIO ** np.arange(count)[::-1])

        product = 2 * fastest * duration
        size = int(product) + min(round(2.5 + math.log2(1 + product)), SPARE_FUNCTIONS)
        self._lines = size + 8
        knots = np.linspace(0, self.length, KNOTS)
        tones = self._tones(fastest, knots)
        # Not `karhunen_loeve`: its functions may have other signs, and a trained denoiser depends on these.
        changes = np.linalg.svd(tones - tones.mean(1, keepdims=True), full_matrices=False)[2]
        basis = np.vstack([np.full(KNOTS, KNOTS**-0.5), changes[: size - 1]])  # a static channel is held exactly
        self._spline = CubicSpline(knots, basis * KNOTS**0.5, axis=1)
        factors = np.stack([self._tones(shift, knots) @ basis.T / KNOTS**0.5 for shift in self.shifts])
        self.size, self._spectra = size, factors.mT @ factors + LOADING * np.eye(size)

    @constant
    def basis(self) -> np.ndarray:
        """[1, 1, 1, function, time], at each sample."""
        return self._spline(np.arange(self.length))[None, None, None]

    @constant
    def at_symbols(self) -> np.ndarray:
        """Complex [function, symbol], for products with the grid."""
        return self._spline(self.times).astype(complex)

    def turned(self, values: Tensor, offsets: Tensor | None, samples: bool = False) -> Tensor:
        """[batch, any, tx, any, symbol or sample] rotated by each user's CFO [batch, tx], in subcarrier spacings."""
        if offsets is None:
            return values
        times = torch.arange(values.shape[-1], device=offsets.device) if samples else self._times(like=offsets)
        return values * phasor(offsets[:, None, :, None, None] * times * (2 * math.pi / self.frame.waveform.fft_size))

    @constant
    def _times(self) -> np.ndarray:
        return self.times.astype(float)

    @constant
    def _products(self) -> np.ndarray:
        """[symbol, function·function]: b(n)·b(n)ᵀ."""
        basis = self._spline(self.times).T
        return (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)

    @constant
    def in_blocks(self, blocks: int) -> np.ndarray:
        """[2·block, function]: each function's mean over each FFT length, and then its slope per sample."""
        size = self.frame.waveform.fft_size
        times = np.minimum(np.arange(blocks * size), self.length + size).reshape(blocks, size)
        values, ramp = self._spline(times), np.arange(size) - (size - 1) / 2
        return np.concatenate([values.mean(-1), values @ ramp / (ramp @ ramp)], 1).T

    def covariance(self, probabilities: Tensor) -> Tensor:
        """R = Σⱼ πⱼRⱼ of the basis's coefficients: [..., shift] to [..., function, function]."""
        return (probabilities @ self._covariances(like=probabilities)).unflatten(-1, (self.size, -1))

    def gram(self, information: Tensor) -> Tensor:
        """G = Σ information·b(n)·b(n)ᵀ over the grid, in double precision: [batch, tx, function, function]."""
        information = information.sum(-2).double()
        return (information @ self._products(like=information)).unflatten(-1, (self.size, -1))

    def variances(self, vectors: Tensor) -> Tensor:
        """vᵀRⱼv of each column v and each shift: [..., function, column] to [..., column, shift]."""
        columns = vectors.mT
        return (columns.unsqueeze(-1) * columns.unsqueeze(-2)).flatten(-2) @ self._covariances(like=vectors).T + 1e-60

    def blind_log_prior(self, grid: Tensor) -> Tensor:
        """[batch, 1, shift], from the spectrum of the products yᵢ·yⱼ* between antennas. It needs no decisions.

        Those products have the correlation J₀² in time, over a white floor that the payload adds.
        """
        frame, antennas = self.frame, min(grid.shape[1], ANTENNAS)
        bins, prior = frame.symbols // (2 if frame.waveform.real else 1), self._log_prior(like=grid)
        if bins < 4:
            return prior.expand(grid.shape[0], 1, -1)
        powers = energy(grid, 2, 3) / (frame.subcarriers * frame.symbols)
        if grid.shape[1] > antennas:  # the first that are not silent
            order = (powers.sign() - torch.arange(grid.shape[1], device=grid.device) / grid.shape[1]).topk(antennas)[1]
            grid = grid.gather(1, order[..., None, None].expand(-1, -1, *grid.shape[2:]))
            powers = powers.gather(1, order)
        grid = grid * ((powers > 0) * (powers + 1e-30).rsqrt())[..., None, None]
        first, second = (grid.index_select(1, self._pairs(antennas, side, like=grid)) for side in (0, 1))
        products, payload = first * second.conj(), frame.payload_weight(like=grid) * self._outside_bursts(grid)
        mean = (products * (payload / (payload.sum(-1, keepdim=True) + 1e-6))).sum(-1, keepdim=True)
        series = pad((products - mean) * payload, (0, 0, 0, -frame.subcarriers % GROUP)).unflatten(2, (-1, GROUP))
        series = series.mean(3)
        spectrum = power(torch.fft.fft(torch.cat([series, series.flip(-1)], -1), norm="ortho")[..., None, 1:bins])

        lag = 2 if frame.waveform.real else 1
        changes = power(products[..., lag:] - products[..., :-lag]) * (both := payload[..., lag:] * payload[..., :-lag])
        floor = changes.sum(-1) / (both.sum(-1) + 1e-6) * payload.mean(-1)
        floor = pad(floor, (0, -frame.subcarriers % GROUP)).unflatten(2, (-1, GROUP)).sum(3) / (2 * GROUP**2)
        expected = self._power_spectra(bins, like=grid).add(
            floor[..., None, None], alpha=2.2 if frame.waveform.real else 1
        )
        counts = self._independent_samples(antennas, like=grid) * (energy(products, 2, 3) > 0)[..., None, None]
        signals = grid.flatten(2)
        correlation = energy(signals @ signals.mH / signals.shape[2], 1, 2)
        independent = ((powers > 0).sum(1) / (correlation + 1e-6)).square().unsqueeze(1)
        misfit = ((spectrum / expected + expected.log()).sum(-1) * counts).sum((1, 2)) * independent
        excess = (misfit - misfit.amin(-1, keepdim=True)) / MOST_NATS
        return prior.sub(excess.tanh(), alpha=MOST_NATS).unsqueeze(1)

    def _outside_bursts(self, grid: Tensor) -> Tensor:
        """[batch, 1, 1, symbol]: zero on bursts of interference. Fading has short dips as well as short peaks."""
        payload, width = self.frame.payload_weight(like=grid), BURST * (2 if self.frame.waveform.real else 1)
        usual = energy(grid, 1).mean((1, 2)).unsqueeze(1) + 1e-12
        nats = (((energy(grid, 1) * payload).sum(1) + 1e-3 * usual) / (payload.sum(0) + 1e-3)).log()
        both = torch.stack([nats, -nats], 1)
        opened = max_pool1d(-max_pool1d(-both, 2 * width + 1, 1, width), 2 * width + 1, 1, width)
        peaks, dips = (both - opened).chunk(2, 1)
        return (PEAK + dips.mean(-1, keepdim=True) * PEAK_OVER_DIPS - peaks).mul(8).clamp(0, 1).unsqueeze(1)

    table = table_of("shifts")

    def _tones(self, shift: float, times: np.ndarray) -> np.ndarray:
        """Rows whose Gram matrix is J₀(2π·shift·Δt)."""
        cycles = shift / self.frame.waveform.fft_size * (times - self.length / 2)
        return jakes_waves(torch.from_numpy(cycles), self._lines).numpy()

    @constant
    def log_shifts(self) -> np.ndarray:
        return np.log(self.shifts.clip(self.shifts[1] / RATIO))

    @constant
    def _covariances(self) -> np.ndarray:
        return self._spectra.reshape(len(self.shifts), -1)

    @constant
    def _log_prior(self) -> np.ndarray:
        return math.log(STATIC_ODDS) * (self.shifts == 0)

    @constant
    def _pairs(self, antennas: int, side: int) -> np.ndarray:
        return np.triu_indices(antennas)[side]

    @constant
    def _independent_samples(self, antennas: int) -> np.ndarray:
        """[pair, group, 1]. An antenna's own power is real, and so counts half."""
        payload, (first, second) = self.frame.payload_mask.mean(1), np.triu_indices(antennas)
        shares = np.pad(payload, (0, -len(payload) % GROUP)).reshape(-1, GROUP).mean(1)
        return INDEPENDENT_GROUPS * np.outer(1 / (1 + (first == second)), shares / shares.sum())[..., None]

    @constant
    def _power_spectra(self, bins: int) -> np.ndarray:
        """[shift, bin]: the cosine spectrum of a process with the correlation J₀², whose tones are differences."""
        tones = np.outer([1, -1], jakes_shifts(self._lines)).ravel()
        beats = np.quantile(np.abs(tones[:, None] - tones), (np.arange(len(tones)) + 0.5) / len(tones))
        turns = np.outer(beats, self.times / self.frame.waveform.fft_size)
        spectra = [(np.abs(dct(np.exp(2j * np.pi * s * turns), norm="ortho")) ** 2).mean(0) for s in self.shifts]
        level = self.frame.subcarriers / self.frame.active.sum()  # the whole grid has unit power
        return FADING * level**2 * np.stack(spectra)[:, 1:bins] + 1e-6
