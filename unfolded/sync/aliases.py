"""Integer CFOs that the pilots cannot tell apart.

IAM's preamble (1, 1, −1, −1, …) repeats along the band, and OQAM's lattice does too. So a frame that is two subcarriers
off is another valid frame, whose payload and channel have moved by two subcarriers. Only the band's edges show that:

- Empty subcarriers move into the band.
- A full band has none, but a path at a delay τ between the samples has the response exp(−j2πfτ), which jumps where the
  band wraps round. An offset of k subcarriers moves that jump, and turns the path's sinc into sinc(l − τ)·exp(j2πkl/P).

A full band on a flat channel, or on taps at whole samples, shows nothing, and there the prior decides.
"""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor

from unfolded.errors import UnfoldedWarning
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.sync.band import Band
from unfolded.sync.known import emptiness
from unfolded.sync.markers import REACH
from unfolded.tensors import power

WHOLE_OFFSETS = 8  # searched by default on either side, but at most an eighth of the spectrum
PRIOR = 10.0  # nats in favour of a CFO in the range that is expected
MARGIN = 5.0  # nats by which a CFO must be likelier than each of its aliases
TAPS = np.arange(-LEAD, LEAD + 1)  # around the strongest
RESOLUTION = 128  # so few taps place the jump no better than to this fraction of the band

Trial = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Decodes frames [n, rx, time], and returns their channels [n, rx, tx, subcarrier] and residual CFOs [n]."""


def default_reach(frame: Frame) -> float:
    """The largest CFO that is looked for when `max_cfo` is left out."""
    return min(WHOLE_OFFSETS, frame.waveform.fft_size // 8) + REACH


class Aliases:
    """Chooses among the CFOs that lie a multiple of `repeat` subcarriers from the one that the search found.

    Those beyond `max_cfo` are never chosen, but they too can make a frame ambiguous.
    """

    def __init__(self, frame: Frame, repeat: int, max_cfo: float | None, trial: Trial) -> None:
        self._active, self._repeat, self._max_cfo, self._trial = Band(frame).active, repeat, max_cfo, trial
        self._reach = default_reach(frame) if max_cfo is None else max_cfo
        count = int(min(2 * max(self._reach, default_reach(frame)) + repeat, (len(self._active) - 1) / 2) // repeat)
        self._shifts = repeat * np.array(sorted(range(-count, count + 1), key=abs))

    def __call__(self, frames: Tensor, cfo: Tensor) -> tuple[Tensor, np.ndarray]:
        """The likeliest CFO of frames [n, rx, time] from which `cfo` was removed, and whether it is ambiguous."""
        offsets, own = cfo.numpy()[:, None] + self._shifts, self._shifts == 0
        if self._active.all():
            channel, residual = self._trial(frames)
            offsets += residual.numpy()[:, None]
            evidence, expected = self._of_channel(channel), np.abs(offsets) <= max(self._max_cfo or 0, REACH)
        else:  # the search has weighed the empty subcarriers already, within its range
            evidence, expected = self._of_spectrum(frames), own
        posterior = evidence + PRIOR * expected
        best = np.where(own | (np.abs(offsets) <= self._reach), posterior + MARGIN * own, -np.inf).argmax(1)
        ambiguous = _lead(posterior, best) < MARGIN
        if self._max_cfo is None and self._active.all() and (~ambiguous & (_lead(evidence, best) < MARGIN)).any():
            warnings.warn(
                f"these pilots show the CFO only up to a multiple of {self._repeat} subcarrier spacing(s), so it is "
                f"taken to be within ±{REACH}: if it is, set max_cfo={REACH}; if not, give offset_hz or a sequence, "
                "or send with frame.guards",
                UnfoldedWarning,
                stacklevel=1,
            )
        return cfo + torch.from_numpy(self._shifts[best]), ambiguous

    def _of_spectrum(self, frames: Tensor) -> np.ndarray:
        """[n, shift] in nats, from the power in the middle half of each subcarrier, at the best residual CFO."""
        size, periods = len(self._active), -(-frames.shape[-1] // len(self._active))
        quarters = power(torch.fft.fft(frames, 4 * size * periods)).mean(1).unflatten(-1, (-1, periods)).mean(-1)
        halves, centres = quarters + quarters.roll(1, -1), 4 * (self._shifts[:, None] + np.arange(size))
        nats = [emptiness(halves[:, (centres + residual) % (4 * size)], self._active) for residual in range(-2, 3)]
        return periods / 2 * torch.stack(nats).amax(0).double().numpy()

    def _of_channel(self, channel: Tensor) -> np.ndarray:
        """[n, shift]: the log-likelihood of Gaussian taps of unknown power, averaged over `_tap_priors`."""
        size, (inverses, volumes) = len(self._active), _tap_priors()
        taps = np.fft.ifft(channel.flatten(1, 2).numpy().astype(complex))
        strongest = (np.abs(taps) ** 2).sum(1, keepdims=True).argmax(-1, keepdims=True)
        taps = np.take_along_axis(taps, (strongest + TAPS) % size, -1)
        covariance = taps.swapaxes(1, 2) @ taps.conj()

        def likelihood(shift: int) -> np.ndarray:
            places = shift + size // RESOLUTION * np.array([-1, 0, 1])
            turns = np.exp(-2j * np.pi / size * np.unique(places)[:, None, None] * (TAPS[:, None] - TAPS))
            misfit = (covariance[:, None] * turns).real.reshape(len(taps), len(turns), -1) @ inverses.T
            return logsumexp(-taps.shape[1] * (volumes + len(TAPS) * np.log(misfit + np.finfo(float).tiny)), (1, 2))

        # A sender that counts its subcarriers from 0 to P − 1 has its jump at DC, which says nothing of these aliases.
        return np.logaddexp(np.stack([likelihood(shift) for shift in self._shifts], 1), likelihood(size // 2)[:, None])


def _lead(scores: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """[n]: by how much the chosen one of scores [n, shift] exceeds all others."""
    is_chosen = np.arange(scores.shape[1]) == chosen[:, None]
    return scores[is_chosen] - np.where(is_chosen, -np.inf, scores).max(1)


@cache
def _tap_priors() -> tuple[np.ndarray, np.ndarray]:
    """The inverses [prior, tap·tap] and log-determinants of the covariances that `TAPS` may have, noise included.

    They are exponential PDPs of continuous delay with and without late echoes, and independent taps, which fit every
    shift alike.
    """

    def profile(first: float, spread: float) -> np.ndarray:
        decays = np.linspace(0, 6, 49)
        sincs = np.sinc(TAPS[:, None] - first - spread * decays)
        return (sincs * softmax(-decays)) @ sincs.T

    firsts, spreads = (-4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5), (0.01, 0.06, 0.12, 0.25, 0.5, 1, 2)
    near, echoes = [profile(first, spread) for first in firsts for spread in spreads], 0.2 * profile(LEAD, 2)
    shapes = near + [shape + echoes for shape in near] + [np.diag(np.diag(shape)) for shape in near]
    shapes += [
        np.diag((first <= TAPS) & (last >= TAPS)) / (last - first + 1)
        for first in TAPS[: LEAD + 1]
        for last in TAPS[LEAD:]
    ]
    floors = np.logspace(-2, -5.5, 8)[:, None, None] * np.eye(len(TAPS))
    covariances = np.concatenate([shape + floors for shape in shapes])
    return np.linalg.inv(covariances).reshape(len(covariances), -1), np.linalg.slogdet(covariances)[1]
