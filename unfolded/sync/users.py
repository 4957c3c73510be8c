"""The CFO of each user. No one correction of the samples serves them all, so it becomes part of their taps."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.layers import State
from unfolded.layers.algebra import correlate, identity, invert, multiply
from unfolded.layers.network import AdaptiveTaps, PilotFit, TapEstimator
from unfolded.layers.network.doppler import DopplerPrior
from unfolded.layers.resolution import comb_spacing, pilot_limits, soundings
from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.sync.phase_likelihood import PhaseLikelihood, unbiased
from unfolded.tensors import constant, indices, phasor, power, table_of, tiny
from unfolded.waveforms.learnable import rebuilt_before

OVERSAMPLING = 8
SLOTS = 4  # time slots per symbol, if the symbols are unevenly spaced
ROUNDS = 3
BEYOND = 3  # symbols after the first pilots, whose interference reaches those
DETECTION_NATS = 14.0  # by which a tone's log-likelihood must exceed that of noise
LEAD_NATS = 2.5  # by which it must exceed that of a tone at zero CFO


class Tones(NamedTuple):
    """The strongest tone of each user, as [batch, tx]."""

    offset: Tensor
    phase: Tensor  # of the symbols, at the first pilots
    strength: Tensor  # in nats over noise
    lead: Tensor  # in nats over a tone at zero


def has_user_offsets(frame: Frame) -> bool:
    """Whether each user's CFO can be searched for. That takes a channel from pilots that lie close in time."""
    return frame.tx > 1 and frame.precoder is None and pilot_limits(frame).taps > 0 and comb_spacing(frame) > 0


@rebuilt_before("__call__")
class UserOffsetSearch:
    """Separate the users with the channel of the first pilots, and estimate each one's CFO from its payload.

    QAM has fourfold symmetry, so its fourth power is a tone at four times the CFO. Users whose tone is detected are
    decided and cancelled, and the search is repeated for the weaker ones.

    Attributes:
        head: the frame up to its first pilots.
    """

    def __init__(self, frame: Frame, doppler: DopplerPrior) -> None:
        waveform = frame.waveform
        self.frame, self.doppler, self.likelihood = frame, doppler, PhaseLikelihood(frame)
        self.column = int(soundings(frame.pilots.transpose(2, 0, 1))[0])
        needed = max(self.column + BEYOND, int(frame.payload_mask.any(0).argmax())) + 1
        symbols = min(frame.symbols, waveform.block * math.ceil(needed / waveform.block))
        self.head = frame.head(symbols)
        self.fit = PilotFit(TapEstimator(self.head, max(1, pilot_limits(self.head).taps)))
        times = doppler.times / waveform.fft_size
        self.elapsed = times - times[np.flatnonzero(self.head.pilots[..., : self.column + 1].any((0, 1)))].mean()
        period = np.ptp(times) / max(1, frame.symbols - 1) or 1.0
        self.order = 4 if waveform.real else self.likelihood.symmetry  # OQAM's second harmonic is faint
        self.repeat = float(1 / (self.order * period))  # offsets that are this far apart give the same tone
        slots = 1 if np.abs(times - times[0] - period * np.arange(len(times))).max() < period / 8 else SLOTS
        self.places = np.round((times - times[0]) * (slots / period)).astype(np.int64)
        self.size = next_fast_len(OVERSAMPLING * slots * frame.symbols)
        self.resolution = self.repeat * slots / self.size

    @torch.no_grad()
    def __call__(self, grid: Tensor) -> Tensor:
        """The CFOs [batch, tx] in subcarrier spacings, from a grid of unit power. Zero where none is detected."""
        shift = (self.doppler.blind_log_prior(grid).softmax(-1) @ self.doppler.table(like=grid)).to(grid.real)
        tones = self._successive(grid, shift, grid.real.new_zeros(len(grid), self.frame.tx, dtype=torch.bool), ROUNDS)
        found = (tones.lead > LEAD_NATS) & (tones.offset.abs() > shift)  # a smaller shift may be Doppler
        # If one user clearly has a CFO the link is unsynchronised, and a weak tone is a better estimate than zero.
        unsynchronised = (found & (tones.lead > DETECTION_NATS)).any(1, keepdim=True)
        return torch.where(found & (unsynchronised | (tones.strength > DETECTION_NATS)), tones.offset, 0)

    def _successive(self, grid: Tensor, shift: Tensor, cancelled: Tensor, rounds: int) -> Tones:
        """The tones by successive cancellation. The users in `cancelled` [batch, tx] are already out of the grid."""
        symbols, error = self._separated(grid, cancelled)
        tones = self._tones(symbols, error, shift)
        detected = (tones.strength > DETECTION_NATS) & ~cancelled
        if rounds == 1 or not len(rows := indices(detected.any(1) & ~(detected | cancelled).all(1))):
            return tones
        turn = phasor(tones.phase[..., None] + 2 * math.pi * tones.offset[..., None] * self._elapsed(like=shift))
        rest = self._residual(*(values[rows] for values in (grid, symbols, error, turn[:, :, None], detected)))
        later = self._successive(rest, shift[rows], (detected | cancelled)[rows], rounds - 1)
        better = ~detected[rows] & (later.strength + LEAD_NATS > tones.strength[rows])
        pairs = zip(tones, later, strict=True)
        return Tones(*(first.index_copy(0, rows, second.where(better, first[rows])) for first, second in pairs))

    def _separated(self, grid: Tensor, cancelled: Tensor) -> tuple[Tensor, Tensor]:
        state = self.fit(State.start(self.head, grid[..., : self.head.symbols]))
        channel = state.model_of(AdaptiveTaps).gain[..., self.column] * state.scale[:, None, None, None]
        channel = channel * ~cancelled[:, None, :, None]
        return unbiased(grid, channel, self.likelihood.noise(grid, channel).minimum(state.noise * state.scale.square()))

    def _tones(self, symbols: Tensor, error: Tensor, shift: Tensor) -> Tones:
        order, elapsed = self.order, self._elapsed(like=shift)
        terms = next(islice(self.likelihood.point_terms(symbols, error), self.likelihood.orders.index(order) - 1, None))
        lasting = (-order * (math.pi * shift[..., None] * elapsed).square()).exp()  # channel coherence
        series, energy = terms.sum(2) * lasting, (power(terms).sum(2) * lasting.square()).sum(-1, keepdim=True)
        lattice = series.new_zeros(*series.shape[:2], self.size).index_add(2, self._places(like=shift), series)
        spectrum, offsets = power(torch.fft.fft(lattice)) / (energy + tiny(energy)), self._offsets(like=shift)
        peak, place = (spectrum * (offsets.abs() <= self.repeat / 2)).max(-1)
        below, above = (spectrum.gather(-1, (place[..., None] + step) % self.size)[..., 0] for step in (-1, 1))
        fraction = ((above - below) / (2 * (2 * peak - above - below) + tiny(peak))).clamp(-0.5, 0.5)
        offset = offsets[place] + fraction * self.resolution
        # The pilots fix the phase at their middle. If that lies between two symbols, the tone's alias misses it.
        both = torch.stack([offset, offset - offset.sign() * self.repeat])
        near, far = (series * phasor(-2 * math.pi * order * both[..., None] * elapsed)).sum(-1).angle()
        aliased = (near.abs() > far.abs() + math.pi / 2) & (peak > DETECTION_NATS) & (offset.abs() > self.repeat / 8)
        aliased = aliased & (self.frame.waveform.block == 1)  # the pilots of a block last too long to fix a phase
        return Tones(both[1].where(aliased, offset), far.where(aliased, near) / order, peak, peak - spectrum[..., 0])

    def _residual(self, grid: Tensor, symbols: Tensor, error: Tensor, turn: Tensor, users: Tensor) -> Tensor:
        """The grid minus these users' soft decisions, each through its least-squares static channel."""
        frame, symbols = self.frame, symbols * turn.conj()
        values = symbols.real if frame.waveform.real else symbols
        decided, _ = frame.constellation.posterior(values, error[..., None] / 2)
        sent = frame.waveform.virtual_symbols(frame.with_pilots(decided), "exact") * turn * users[..., None, None]
        if frame.waveform.real:  # a delay spreads OQAM's symbols to their neighbours in time
            sent = pad(sent, (1, 1)).unfold(-1, frame.symbols, 1).movedim(-2, 1).flatten(1, 2)
        gram = correlate(sent, sent)
        return grid - mix(multiply(correlate(grid, sent), invert(gram + 1e-2 * identity(gram)))[..., None], sent)

    _places = table_of("places")
    _elapsed = table_of("elapsed")

    @constant
    def _offsets(self) -> np.ndarray:
        return np.fft.fftfreq(self.size) * self.size * self.resolution


class UserOffsets(nn.Module):
    """The initialiser for several users: find their offsets, and then fit the pilots."""

    def __init__(self, frame: Frame, fit: PilotFit) -> None:
        super().__init__()
        self.fit, self.search = fit, UserOffsetSearch(frame, fit.estimator.doppler)

    def forward(self, state: State) -> State:
        return self.fit(state.replace(user_cfo=self.search(state.grid.detach())))
