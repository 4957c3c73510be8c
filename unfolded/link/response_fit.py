"""Taps from a noisy frequency response: where its paths begin and end, and a ridge fit between those delays."""

import math

import torch
from torch import Tensor

from unfolded.link.model import LEAD
from unfolded.tensors import phasor, power

WINDOW = 0.75  # of the delays that the tones tell apart, in which paths are sought
SIGNIFICANT = 7  # a delay must explain so many times the noise on one degree of freedom
EARLY_LOSS, LATE_LOSS = 3e-3, 1e-4  # the most power that may lie before the first arrival, and after the last
UNKNOWN = 0.03  # the posterior variance beyond the noise, from which a subcarrier counts as not measured
EXACT = 1e-5  # an NMSE that is not worth improving on
FRACTIONS = 16  # of a sample, by which the timing is adjusted


class ResponseFit:
    """Fits H(f)·exp(j2πfδ) ≈ Σₗ h(l)·exp(−j2πfl), where the shift δ puts the first arrival at the tap `LEAD`.

    Args:
        tones: the signed subcarrier indices of the responses, ascending.
        active: those of the subcarriers that carry symbols.
        size: of the FFT, so that f = tone/size.
        recentres: if not, δ = 0.
    """

    def __init__(self, tones: Tensor, active: Tensor, size: int, recentres: bool) -> None:
        steps, tones = tones.diff(), tones / size
        self.tones, self.active, self.recentres = tones, active / size, recentres
        step = float(steps.median()) / size
        self.period = 1 / step if steps.frac().any() else size / math.gcd(*steps.long().tolist())
        band = float(tones[-1] - tones[0]) + step
        self.reach = min(len(tones) / band, self.period)  # the spread of delays that the tones tell apart
        self.beyond = (self.active < tones[0] - step) | (self.active > tones[-1] + step)
        self.width = math.ceil(WINDOW * self.reach)
        # A Hann taper keeps the sidelobes of a path between two samples from counting as arrivals.
        self.taper = torch.sin(math.pi * (tones - tones[0] + step / 2) / band) ** 2
        self.taper /= self.taper.norm()
        self.window = self.taper[:, None] * _steering(tones, torch.arange(self.width))
        self.forwards, self.backwards = _orthogonalised(self.window), _orthogonalised(self.window.flip(1))
        self.noise_shares = power(self.forwards).mT @ self.taper.square()  # what each takes of white noise
        self.delays = torch.linspace(0, self.period, math.ceil(self.period) + 1, dtype=torch.float64)[:-1]
        self.matched = self.taper[:, None] * _steering(tones, self.delays).conj()
        self.resolution = 1 / band
        self.edge_delays = torch.arange(-math.ceil(2 / band * FRACTIONS), 3 * FRACTIONS).double() / FRACTIONS
        self.edge = self.taper[:, None] * _steering(tones, self.edge_delays).conj()
        self._factors: dict[int, tuple[Tensor, ...]] = {}

    def __call__(self, values: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        """For values [frame, link, tone] of unit power: each frame's taps [link, tap], their NMSE, and the number
        of active subcarriers at which the tones leave the channel open."""
        start = self._window_start(values)
        first, last = self._arrivals(self._shifted(values, start))
        start = start + first - ((self.width - last + first) / 4).floor()  # weak echoes come late, so look again there
        first, last = self._arrivals(self._shifted(values, start))
        first = first + self._leading_edge(self._shifted(values, start + first))
        shift = start + first - LEAD
        if not self.recentres:  # the tones tell a delay only up to their period
            shift = (start + first + LEAD) % self.period - 2 * LEAD
        length = (last - first).clamp_min(0) + 2 * LEAD + 1 + (0 if self.recentres else shift)
        # Lengths come in steps of 10%, so that frames share their factors.
        length = (1.1 ** (length.clamp_min(1).log() / math.log(1.1)).ceil()).clamp_max(self.period).floor()
        aligned = self._shifted(values, shift) if self.recentres else values
        taps, errors, unknown = zip(*map(self._ridge, aligned, length.long().tolist()), strict=True)
        return list(taps), torch.stack(errors), torch.stack(unknown)

    def _shifted(self, values: Tensor, advance: Tensor) -> Tensor:
        return values * phasor(2 * math.pi * advance[:, None, None] * self.tones)

    def _window_start(self, values: Tensor) -> Tensor:
        """[frame]: centred where a flat-topped weight takes most of the PDP, or on an alias that fits better."""
        profile = torch.fft.rfft(power(values @ self.matched).mean(1))
        apart = torch.minimum(self.delays, self.period - self.delays).clamp_max(self.reach / 2)
        weight = torch.fft.rfft(1 - torch.sin(math.pi * apart / self.reach) ** 8)
        centre = self.delays[torch.fft.irfft(profile * weight, len(self.delays)).argmax(1)]
        aliases = round(self.period / self.reach)
        starts = (centre - self.width / 2 + torch.arange(aliases)[:, None] * self.period / aliases).round()
        fits = [power(self._shifted(values, start) * self.taper @ self.forwards.conj()).sum((1, 2)) for start in starts]
        return starts.gather(0, torch.stack(fits).argmax(0, keepdim=True))[0]

    def _arrivals(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the last delay of the window [frame] that explain more than noise, given all between."""
        tapered = values * self.taper
        late, early = (power(tapered @ basis.conj()).mean(1) for basis in (self.forwards, self.backwards))
        spare = 1 - self.noise_shares.sum()
        noise = (power(tapered).sum(2).mean(1) - late.sum(1)).clamp_min(0) / spare
        noise = noise * (1 + 3 / (spare * values[0].numel()).sqrt())  # three standard errors up
        chance = SIGNIFICANT * noise[:, None] * self.noise_shares
        peak, end = power(tapered @ self.window.conj()).mean(1).argmax(1), self.width - 1
        first = end - _furthest(early - chance - EARLY_LOSS / self.width, end - peak)
        return first, _furthest(late - chance - LATE_LOSS / self.width, peak)

    def _leading_edge(self, values: Tensor) -> Tensor:
        """[frame]: the first arrival, of responses whose first significant delay is zero and may be its sidelobe.

        It lies 4/3 of the resolution after the tapered PDP comes within 11.5 dB of its peak there, as one path's does.
        """
        profile = power(values @ self.edge).mean(1)
        rise = (profile > 0.07 * profile.amax(1, keepdim=True)).int().argmax(1)
        return (self.edge_delays[rise] + round(4 / 3 * self.resolution * FRACTIONS) / FRACTIONS).clamp(-0.5, 2.5)

    def _ridge(self, values: Tensor, length: int) -> tuple[Tensor, Tensor, Tensor]:
        """h = (AᴴA + σ²·L·I)⁻¹·Aᴴ·H for one frame [link, tone], with σ² from the residual of least squares."""
        left, singular, right, onto_active = self._factored(length)
        # Without guard bands, the two ends of the band meet only at the right fraction of a sample.
        fractions = torch.fft.fftfreq(FRACTIONS, dtype=torch.float64)[: FRACTIONS if self.recentres else 1]
        candidates = self._shifted(values, fractions)
        kept = singular**2 / (singular**2 + EXACT * length)
        residuals = 1 - (power(candidates @ left.conj()) * kept).sum(2).mean(1) / len(self.tones)
        best = ((residuals + EXACT) * 16 ** fractions.abs()).argmin()  # half a sample must gain 6 dB
        noise = residuals[best].clamp_min(0) / (1 - kept.sum() / len(self.tones)).clamp_min(0.1)
        loading = (noise + EXACT / 10) * length
        weights = candidates[best] @ left.conj() * (singular / (singular**2 + loading))
        error = power(candidates[best] - (weights * singular) @ left.T).mean()
        known = power(onto_active @ right.mH) @ (singular**2 / (singular**2 + loading)) / length
        unknown = ((1 - known > UNKNOWN + noise) | self.beyond).sum()
        unchecked = (len(self.active) - len(self.tones)) * (length >= len(self.tones))  # so many taps fit anything
        return weights @ right.conj(), error, unknown.clamp_min(unchecked)

    def _factored(self, length: int) -> tuple[Tensor, ...]:
        """The SVD of the map from so many taps to the tones, and their map to the active subcarriers."""
        if length not in self._factors:
            taps = torch.arange(length)
            factors = torch.linalg.svd(_steering(self.tones, taps), full_matrices=False)
            self._factors[length] = (*factors, _steering(self.active, taps))
        return self._factors[length]


def _furthest(gains: Tensor, least: Tensor) -> Tensor:
    """[frame]: the index, from `least` on, up to which the gains [frame, index] have their greatest sum."""
    return gains.cumsum(1).masked_fill(torch.arange(gains.shape[1]) < least[:, None], -math.inf).argmax(1)


def _steering(frequencies: Tensor, delays: Tensor) -> Tensor:
    return phasor(-2 * math.pi * frequencies[:, None] * delays)


def _orthogonalised(columns: Tensor) -> Tensor:
    """Gram-Schmidt in the order of these unit columns, loaded because guard bands make them nearly dependent."""
    gram = columns.mH @ columns + EXACT * torch.eye(columns.shape[1])
    return torch.linalg.solve_triangular(torch.linalg.cholesky(gram).mH, columns, upper=True, left=False)
