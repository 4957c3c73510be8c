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
ASSUMED = 10.0  # nats in favour of a CFO within ±0.5, or within max_cfo
STATED = 20.0  # the same for a max_cfo against the channel's jump, which is weaker evidence than empty subcarriers
MARGIN = 5.0  # nats by which a CFO must be likelier than each of its aliases
EMPTY = 0.1  # of the mean power of the active subcarriers
TAPS = np.arange(-LEAD, LEAD + 1)  # around the strongest
MOST_LINKS = 2  # that count as independent, since all share any error of the model, such as the radio's filters
RESOLUTION = 128  # so few taps place the jump no better than to this fraction of the band

Trial = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Decodes frames [n, rx, time], and returns their channels [n, rx, tx, subcarrier] and residual CFOs [n]."""


def default_reach(frame: Frame) -> float:
    """The largest CFO that is looked for when `max_cfo` is left out."""
    return min(WHOLE_OFFSETS, frame.waveform.fft_size // 8) + REACH


class Aliases:
    """Weighs the CFO that the search found against those that lie a multiple of `repeat` subcarriers from it.

    It never changes that CFO: a transmit filter or a neighbour can mimic an edge, which must cost no right bits.
    """

    def __init__(self, frame: Frame, repeat: int, max_cfo: float | None, trial: Trial) -> None:
        self._active, self._repeat, self._max_cfo, self._trial = Band(frame).active, repeat, max_cfo, trial
        reach = max(default_reach(frame), max_cfo or 0)
        count = max(1, int(min(2 * reach + repeat, (len(self._active) - 1) / 2) // repeat))
        self._shifts = repeat * np.array(sorted(range(-count, count + 1), key=abs))

    def __call__(self, frames: Tensor, cfo: Tensor) -> np.ndarray:
        """bool [n]: whether frames [n, rx, time], from which `cfo` was removed, may lie at an alias of it."""
        offsets, full = cfo.numpy()[:, None] + self._shifts, self._active.all()
        if full:
            channel, residual = self._trial(frames)
            evidence, offsets = self._of_channel(channel), offsets + residual.numpy()[:, None]
        else:
            evidence = self._of_spectrum(frames)
        expected = np.abs(offsets) <= max(self._max_cfo or 0, REACH)
        ambiguous = _lead(evidence + (STATED if full and self._max_cfo is not None else ASSUMED) * expected) < MARGIN
        if full and self._max_cfo is None and (~ambiguous & (_lead(evidence) < MARGIN)).any():
            warnings.warn(
                f"these pilots show the CFO only up to a multiple of {self._repeat} subcarrier spacing(s), so it is "
                f"taken to be within ±{REACH}: if it is, set max_cfo={REACH}; if not, give offset_hz or a sequence, "
                "or send with frame.guards",
                UnfoldedWarning,
                stacklevel=1,
            )
        return ambiguous

    def _of_spectrum(self, frames: Tensor) -> np.ndarray:
        """[n, shift] in nats, from the power in the middle half of each subcarrier, at the best residual CFO.

        An alias counts only if its guards are empty, as those that a neighbour fills say nothing.
        """
        size, periods = len(self._active), -(-frames.shape[-1] // len(self._active))
        quarters = power(torch.fft.fft(frames, 4 * size * periods)).mean(1).unflatten(-1, (-1, periods)).mean(-1)
        halves, centres = quarters + quarters.roll(1, -1), 4 * (self._shifts[:, None] + np.arange(size))
        spectra = torch.stack([halves[:, (centres + residual) % (4 * size)] for residual in range(-2, 3)])
        nats = periods / 2 * emptiness(spectra, self._active).amax(0).double().numpy()
        loudest = spectra[..., ~self._active].amax(-1) / spectra[..., self._active].mean(-1)
        return np.where((loudest.amin(0).numpy() < EMPTY) | (self._shifts == 0), nats, -np.inf)

    def _of_channel(self, channel: Tensor) -> np.ndarray:
        """[n, shift]: the log-likelihood of Gaussian taps of unknown power, averaged over `_tap_priors`."""
        size, (inverses, volumes) = len(self._active), _tap_priors()
        taps = np.fft.ifft(channel.flatten(1, 2).numpy().astype(complex))
        strongest = (np.abs(taps) ** 2).sum(1, keepdims=True).argmax(-1, keepdims=True)
        taps = np.take_along_axis(taps, (strongest + TAPS) % size, -1)
        covariance, links = taps.swapaxes(1, 2) @ taps.conj(), min(taps.shape[1], MOST_LINKS)

        def likelihood(shift: int) -> np.ndarray:
            places = shift + size // RESOLUTION * np.array([-1, 0, 1])
            turns = np.exp(-2j * np.pi / size * np.unique(places)[:, None, None] * (TAPS[:, None] - TAPS))
            misfit = (covariance[:, None] * turns).real.reshape(len(taps), len(turns), -1) @ inverses.T
            return logsumexp(-links * (volumes + len(TAPS) * np.log(misfit + np.finfo(float).tiny)), (1, 2))

        # A sender that counts its subcarriers from 0 to P − 1 has its jump at DC, which says nothing of these aliases.
        return np.logaddexp(np.stack([likelihood(shift) for shift in self._shifts], 1), likelihood(size // 2)[:, None])


def _lead(scores: np.ndarray) -> np.ndarray:
    """[n]: by how much the first of scores [n, shift], which is the search's own CFO, exceeds all others."""
    return scores[:, 0] - scores[:, 1:].max(1)


@cache
def _tap_priors() -> tuple[np.ndarray, np.ndarray]:
    """The inverses [prior, tap·tap] and log-determinants of the covariances that `TAPS` may have, noise included.

    They are exponential PDPs of continuous delay as they are, with late echoes and behind a filter that rolls off at
    the band's edge, and independent taps, which fit every shift alike.
    """

    def profile(first: float, spread: float) -> np.ndarray:
        decays = np.linspace(0, 6, 49)
        sincs = np.sinc(TAPS[:, None] - first - spread * decays)
        return (sincs * softmax(-decays)) @ sincs.T

    firsts, spreads = (-4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5), (0.01, 0.06, 0.12, 0.25, 0.5, 1, 2)
    near, echoes = [profile(first, spread) for first in firsts for spread in spreads], 0.2 * profile(LEAD, 2)
    shapes = near + [shape + echoes for shape in near] + [np.diag(np.diag(shape)) for shape in near]
    band = np.linspace(-0.5, 0.5, 257)[:-1]
    waves = np.exp(2j * np.pi * band * (TAPS[:, None] - TAPS)[..., None])
    filters = [(waves / (1 + loss * (2 * band) ** 8) ** 0.5).mean(-1).real for loss in (0.5, 2, 6)]
    shapes += [taps @ shape @ taps.T for taps in filters for shape in near]
    shapes += [
        np.diag((first <= TAPS) & (last >= TAPS)) / (last - first + 1)
        for first in TAPS[: LEAD + 1]
        for last in TAPS[LEAD:]
    ]
    floors = np.logspace(-2, -5.5, 8)[:, None, None] * np.eye(len(TAPS))
    covariances = np.concatenate([shape + floors for shape in shapes])
    return np.linalg.inv(covariances).reshape(len(covariances), -1), np.linalg.slogdet(covariances)[1]
