"""Markers, which are a frame's preamble or sync sequence, and the matched filter that detects them."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.special import betaln
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from unfolded.errors import UnfoldedError
from unfolded.link import Frame
from unfolded.sync.band import Band
from unfolded.tensors import as_complex, indices, phasor, power

REACH = 0.5  # the fractional CFO searched on either side of an integer one, in subcarrier spacings
OFFSET_LOSS = 0.08  # the share of the correlation's power that the nearest trial offset may lose
WHOLE_LOSS = 0.2  # the same at non-zero integer CFOs, which are many
LEAST_VALUES = 12  # independent samples; with fewer, a long recording gives false alarms
LONGEST = 32  # symbol periods of a marker that are used, as the trial offsets grow with its length
# The first and last delay of each set of paths that is tried, counted from the strongest
DELAYS = ((0, 0), (0, 1), (-1, 0), (-1, 2), (-2, 1), (-1, 6), (-6, 1), (-3, 4), (-2, 13), (-13, 2), (-7, 8))
SPREAD_PENALTY = 2.0  # nats, for the multiple comparison among those sets
ENVELOPE = 15  # samples over which power is averaged
COLOUR_ALLOWANCE = 1.7  # multipath narrows a true frame's spectrum too, so this much narrowing costs no evidence
SHARES = np.linspace(0, 1, 4001)
DYNAMIC_RANGE = 1e-10  # below this share of the loudest window, the FFT's rounding would correlate


class Marker:
    """Known samples at a known place.

    Evidence is in nats: −log of the probability that noise, or a frame's payload, would fit the marker as well. The
    antennas add no independent samples to it, since a payload is correlated across them.

    Attributes:
        start: its first sample, counted from the frame's; negative for a sequence that comes before.
        level: its power over the payload's, if that is known.
        values: about how many independent samples it has.
    """

    def __init__(self, frame: Frame, samples: Tensor, start: int, level: float | None) -> None:
        """`samples` is [sender, time]; each transmit antenna has a channel of its own."""
        self._period = period = frame.waveform.fft_size
        samples = samples[:, : LONGEST * period]
        self.start, self.level, self.length = start, level, samples.shape[-1]
        self._ramp = 2 * math.pi * torch.arange(self.length) / period
        spaces = [
            _span(torch.cat([pad(samples, (delay, -delay)) for delay in range(first, last + 1)]))
            for first, last in DELAYS
            if first == last or 4 * (last - first + 1) * len(samples) <= self.length
        ]
        self._bases, self._dimensions = torch.cat(spaces).mH.resolve_conj(), np.array([len(space) for space in spaces])
        self._direct = direct = spaces[0]

        shape = power(direct).mean(0)
        duration = float((shape * (self._ramp - (shape * self._ramp).sum()).square()).sum().sqrt())
        self._trials, self._fewer_trials = (
            max(1, math.ceil(REACH * duration / math.sqrt(loss))) for loss in (OFFSET_LOSS, WHOLE_LOSS)
        )
        lag_one = float(power((direct[:, 1:] * direct[:, :-1].conj()).sum(-1)).mean())
        self._occupancy = min(frame.active.sum() / period, 1 / (1 + 2 * lag_one))
        self.values = self.length * self._occupancy

    def shares(self, samples: Tensor, wholes: Iterable[int]) -> Iterator[tuple[Tensor, Tensor, np.ndarray]]:
        """For each integer CFO, the single-path matched filter's output at each of complex64 samples [rx, time].

        Yields the matched energy, its share of the window's energy, and the evidence at each of `SHARES`.
        """
        size = max(1024, 1 << (4 * self.length).bit_length())
        hop, count = size - self.length + 1, samples.shape[-1] - self.length + 1
        spectra = torch.fft.fft(pad(samples, (0, -count % hop)).unfold(-1, size, hop))
        running = pad(power(samples).sum(0).double().cumsum(0), (1, 0))
        energy = (running[self.length :] - running[: -self.length]).float()
        energy += DYNAMIC_RANGE * energy.max()
        evidence = self._evidence_of_share(SHARES, len(self._direct), self.length, self._occupancy)
        for whole in wholes:
            trials = self._fewer_trials if whole else self._trials
            offsets = whole + REACH * ((2 * torch.arange(trials) + 1) / trials - 1)
            strongest = torch.zeros(spectra.shape[1], size)
            for filters in torch.fft.fft(self._shifted(offsets), size).conj_physical():
                explained = sum(power(torch.fft.ifft(spectra * response)).sum(0) for response in filters)
                strongest = strongest.clamp_min(explained)
            strongest = strongest[:, :hop].flatten()[:count]
            yield strongest, strongest / energy, evidence - math.log(trials)

    def offsets(self, windows: Tensor, oversampling: int = 4, whole: Tensor | None = None) -> Tensor:
        """[n]: the frequency offset, around `whole` [n], at which each of the windows [n, rx, length] fits best."""
        if whole is not None:
            return whole + self.offsets(windows * phasor(-whole[:, None, None] * self._ramp), oversampling)
        trials = torch.linspace(-REACH, REACH, oversampling * self._trials + 1)
        correlations = torch.einsum("nrt,kst->nkrs", windows, self._shifted(trials).conj())
        return trials[power(correlations).sum((2, 3)).argmax(1)]

    def evidence(self, windows: Tensor, whole: int = 0, filtered: bool = False) -> tuple[np.ndarray, ...]:
        """The evidence in windows [n, rx, length] for one path and for the likeliest set of paths, and the CFO.

        In windows that were `filtered` to the band, each path of a set counts as a full degree of freedom.
        """
        offsets = self.offsets(windows, whole=torch.full((len(windows),), whole) if whole else None)
        steady = windows * phasor(-offsets[:, None, None] * self._ramp)
        steady = steady / (torch.linalg.vector_norm(steady, dim=(1, 2), keepdim=True) + 1e-20)
        loud, occupancy = _loud_samples(steady), np.minimum(self._occupancy, COLOUR_ALLOWANCE * _occupancy(steady))
        energies = power(steady @ self._bases).sum(1).double().numpy().T
        shares = np.add.reduceat(energies, self._dimensions.cumsum() - self._dimensions)
        nats = self._evidence_of_share(shares, self._dimensions[:, None], loud, occupancy, filtered)
        return nats[0], np.vstack([nats[:1], nats[1:] - SPREAD_PENALTY]).max(0), offsets.numpy()

    def ambiguity(self, whole: int) -> float:
        return ambiguity(self._direct, whole / self._period)

    def share_within(self, band: Band) -> float:
        return float(power(band.filtered(self._direct)).sum(-1).mean())

    def _evidence_of_share(
        self, share: np.ndarray, dimensions: Any, samples: Any, occupancy: Any, filtered: bool = False
    ) -> np.ndarray:
        """−log P(share): for noise, the share of its energy in a few of many dimensions has a beta distribution."""
        senders = len(self._direct)
        fitted = senders + (dimensions - senders) * (1 if filtered else occupancy)
        others = np.maximum(samples * occupancy - fitted, 1.0)
        share = share.clip(fitted / (fitted + others), 0.9999)
        return betaln(fitted, others) + np.log(others) - (fitted - 1) * np.log(share) - others * np.log1p(-share)

    def _shifted(self, offsets: Tensor) -> Tensor:
        return self._direct * phasor(offsets[:, None, None] * self._ramp)


def ambiguity(samples: Tensor, cycles: float) -> float:
    """The peak over delay of the squared ambiguity function of samples [sender, time], at so many cycles a sample."""
    basis, length = _span(samples), samples.shape[-1]
    own, shifted = torch.fft.fft(
        torch.stack([basis, basis * phasor(2 * math.pi * cycles * torch.arange(length))]), 2 * length
    )
    return float(power(torch.fft.ifft(own[:, None] * shifted.conj())).sum(1).mean(0).max())


def peaks(strongest: Tensor, loud: Tensor) -> np.ndarray:
    """The local maxima of `strongest`, within three samples, at which `loud` is true."""
    places = indices(loud)
    around = (places[:, None] + torch.arange(-3, 4)).clamp(0, len(strongest) - 1)
    return places[strongest[places] >= strongest[around].amax(1)].numpy()


def windows_at(samples: Tensor, starts: np.ndarray, size: int) -> Tensor:
    """Copies [n, rx, size] from samples [rx, time]."""
    return samples.unfold(-1, size, 1).transpose(0, 1)[torch.from_numpy(starts)]


def _loud_samples(windows: Tensor) -> np.ndarray:
    """[n]: the effective number of samples that hold the energy. It is small at the edge of a burst."""
    length = windows.shape[-1]
    envelope = avg_pool1d(power(windows).sum(1, keepdim=True), ENVELOPE, 1, ENVELOPE // 2, count_include_pad=False)
    spread = envelope.sum((1, 2)).square() / (envelope.square().sum((1, 2)) + 1e-30)
    return (spread * (1 + 1 / ENVELOPE)).clamp_max(length).double().numpy()  # the factor removes noise's bias


def _occupancy(windows: Tensor) -> np.ndarray:
    """[n]: the share of the band that windows of unit energy occupy. It is small for a narrowband interferer."""
    lags = [(windows[..., lag:] * windows[..., :-lag].conj()).sum((1, 2)) for lag in range(1, 9)]
    return (1 / (1 + 2 * power(torch.stack(lags)).sum(0))).double().numpy()


def _span(rows: Tensor) -> Tensor:
    """An orthonormal basis, as complex64 rows."""
    _, strengths, basis = torch.linalg.svd(rows, full_matrices=False)
    return basis[strengths > 1e-3 * strengths[0]].to(torch.complex64)


def sequence_marker(frame: Frame, sequence: Any) -> Marker:
    """The samples that are sent just before each frame, at any amplitude."""
    samples = as_complex(sequence).detach().cpu().squeeze().to(torch.complex128)
    if samples.ndim != 1 or not samples.isfinite().all() or not samples.any():
        raise UnfoldedError(
            f"the sync sequence must be one row of finite samples, not all zero; its shape is {list(samples.shape)}"
        )
    first, last = (int(index) for index in samples.nonzero()[[0, -1], 0])
    marker = Marker(frame, samples[None, first : last + 1] / samples.abs().max(), first - len(samples), None)
    if marker.values < LEAST_VALUES:
        raise UnfoldedError(
            f"the sync sequence has about {marker.values:.0f} independent samples, too few to find frames by: "
            f"use one with at least {LEAST_VALUES}, and better 64"
        )
    return marker


def preamble_marker(frame: Frame) -> Marker | None:
    """The stretch of the frame with the most pilot energy and next to no payload, if there is a useful one."""
    # A preamble below the payload's power is compared with its own level.
    energies = (np.abs(frame.pilots) ** 2).sum((0, 1))[~frame.open_mask.any(0)]
    level = energies.max(initial=0) / (frame.tx * frame.active.sum() * frame.constellation.energy)
    return _preamble_marker(frame, 1.0) or (_preamble_marker(frame, level) if 0 < level < 1 else None)


def _preamble_marker(frame: Frame, level: float) -> Marker | None:
    waveform = frame.waveform
    known = waveform.modulate(torch.from_numpy(frame.pilots)).detach()
    payload = payload_envelope(frame)
    edges = np.flatnonzero(np.diff(payload < 0.25 * level, prepend=False, append=False)).reshape(-1, 2)
    running = np.append(0, power(known).sum(0).cumsum(0).numpy())
    energies = running[edges[:, 1]] - running[edges[:, 0]]
    loaded = frame.tx * frame.active.sum() / waveform.fft_size  # the power of a symbol that is all payload
    if energies.max(initial=0) < level * loaded * waveform.fft_size / 4:
        return None
    first, stop = edges[(energies > 0.99 * energies.max()).argmax()]
    # The pulse's faint tails add noise and no correlation.
    low, high = np.searchsorted(running, running[first] + np.array([0.002, 0.998]) * (running[stop] - running[first]))
    samples = known[:, low - 1 : high]
    marker = Marker(frame, samples, int(low) - 1, float(power(samples).sum(0).mean() / loaded))
    return marker if marker.values >= LEAST_VALUES else None


def payload_envelope(frame: Frame) -> np.ndarray:
    """[time]: the payload's mean power at each sample, where a symbol that is all payload has one."""
    waveform = frame.waveform
    share = torch.from_numpy(frame.open_mask.sum(0) / frame.active.sum() * frame.constellation.energy)
    envelope, apart = np.zeros(frame.length), 16 * waveform.block
    for first in range(min(apart, frame.symbols)):  # symbols this far apart do not overlap, so their powers add
        symbols = torch.zeros(frame.subcarriers, frame.symbols, dtype=torch.float64)
        symbols[0, first::apart] = share[first::apart].sqrt()
        envelope += power(waveform.modulate(symbols)).numpy()
    return envelope * waveform.fft_size
