"""The interface between the steps and a channel estimate, static or time-varying."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

from torch import Tensor

from unfolded.link import Frame
from unfolded.link.multipath import Multipath
from unfolded.tensors import power

AnyState: TypeAlias = Any  # a `State`, which cannot be imported here because it holds a model
_RENAMED = (
    ("credence", "reliability_weight"),
    ("unrest", "convergence_metric"),
    ("merit", "objective"),
    ("moves", "time_varying"),
)


class Bands(NamedTuple):
    """The link on fine bins, in blocks of time over which it hardly changes. A static channel is one block."""

    matched: Tensor  # Hᴴ(R − HS), [batch, tx, bin, block]
    gram: Tensor  # HᴴH, [batch, tx, tx, bin, block]
    unknown: Tensor  # the power per sample that S lacks, [batch, tx, bin, block]
    uncertainty: Tensor | float  # the power that the error of H adds at an antenna, [batch, 1, bin, block]
    to_samples: Callable[[Tensor], Tensor]  # [..., bin, block] to [..., time]
    to_grid: Callable[[Tensor], Tensor]  # [batch, tx, tx, bin, block] to [batch, tx, tx, subcarrier, symbol]


class ChannelModel(ABC):
    """A channel estimate h, with the signal s of the latest decisions, for r = h ∗ s + η. It is immutable.

    Where a shape ends in "time", that axis has a column for each symbol, or one if the channel is static.
    """

    time_varying: ClassVar[bool] = False

    @property
    @abstractmethod
    def multipath(self) -> Multipath:
        """The taps as an operator."""

    @abstractmethod
    def remodulated(self, state: AnyState) -> Self:
        """The model that holds the signal of these decisions."""

    @abstractmethod
    def residual_grid(self, state: AnyState) -> Tensor:
        """The residual r − h ∗ s after demodulation, [batch, rx, subcarrier, symbol]."""

    @abstractmethod
    def bands(self, state: AnyState) -> Bands:
        """The channel and the matched-filtered residual, for an equaliser on bins finer than the subcarriers."""

    @abstractmethod
    def pooled(self, values: Tensor) -> Tensor:
        """The mean of [..., subcarrier, symbol] over neighbours that have much the same channel."""

    @abstractmethod
    def scaled(self, factors: Tensor) -> Self:
        """Each frame's channel times its factor [batch], of unit modulus."""

    def corrected(self, frame: Frame, change: Tensor | None) -> Self:
        """The model after the grid was corrected, and this was added to the samples if there are any."""
        return self

    def is_remodulated(self) -> bool:
        return True

    def antenna_mean(self, powers: Tensor) -> Tensor:
        """The mean of powers [batch, rx, ...] over the antennas, in the units of the noise."""
        return powers.mean(1)

    def reliability_weight(self) -> Tensor | float:
        """How much each point's decision counts in a fit, from 0 to 1: [batch, 1, subcarrier, symbol]."""
        return 1.0

    def apply(self, signal: Tensor) -> Tensor:
        """[batch, tx, time] to [batch, rx, time]."""
        return self.multipath.apply(signal)

    def adjoint(self, samples: Tensor, length: int) -> Tensor:
        """[batch, rx, time] to [batch, tx, length]."""
        return self.multipath.adjoint(samples, length)

    def response(self, frame: Frame, weights: Tensor | None = None) -> Tensor:
        """[batch, rx, tx, subcarrier, time]: the DFT of the taps, each times its weight."""
        return self.multipath.response_at(frame.waveform.symbol_times(frame.symbols), frame.waveform, weights)

    def one_tap(self, state: AnyState) -> Tensor:
        """The part of the response that leaves a symbol on its own point of the grid."""
        return self.response(state.frame, self.delay_gains(state))

    def leakage(self, state: AnyState) -> Tensor:
        """[batch, tx]: the power of the ICI and ISI at one antenna, if every point of the grid is in use."""
        lost = 1 + state.frame.waveform.leakage - self.delay_gains(state).square()
        return (power(self.multipath.mean_taps()) * lost.clamp_min(0)).sum(-1).mean(1)

    def delay_gains(self, state: AnyState) -> Tensor:
        """[tap]: the share of each tap that stays on a symbol's own point. It is one if only the grid is known."""
        filters, lead = self.multipath.filters, self.multipath.lead
        if state.samples is None:
            return filters.real.new_ones(filters.shape[-1])
        return state.frame.waveform.delay_gains(filters.shape[-1], lead, like=filters)

    def uncertainty(self) -> Tensor | float:
        """The power that the response's error adds at an antenna, [batch, 1, subcarrier, time]."""
        return 0.0

    def error_variance(self) -> Tensor | None:
        """Of a link's response, [batch, tx, subcarrier, symbol], if the model has an estimate of it."""
        return None

    def fastest(self) -> Tensor | None:
        """[batch]: the greatest Doppler shift in subcarrier spacings, or None for a static model."""
        return None

    def convergence_metric(self, later: AnyState, earlier: AnyState) -> Tensor | None:
        """[batch]: how far the layer between two states was from converged, if the model has a measure of its own."""
        return None

    def objective(self, state: AnyState) -> Tensor | None:
        """[batch]: a score in nats that rises while the layers improve the estimate, if the model has one."""
        return None

    credence, unrest, merit, moves = reliability_weight, convergence_metric, objective, time_varying  # released names

    def __init_subclass__(cls) -> None:
        """A subclass may override a member under its released name or under today's."""
        for names in _RENAMED:
            for defined, other in (names, names[::-1]):
                if defined in vars(cls) and other not in vars(cls):
                    setattr(cls, other, vars(cls)[defined])


def missing_share(state: AnyState) -> Tensor:
    """[batch, tx, subcarrier, symbol]: the share of a symbol's energy that its decision does not account for."""
    if state.symbol_variance is None:
        return state.grid.real.new_zeros(state.symbols.shape)
    return state.symbol_variance / state.frame.constellation.energy


def leaked_power(leakage: Tensor, missing: Tensor) -> Tensor:
    """[batch, 1, 1, time]: the ICI and ISI that cancellation leaves, from `leakage` and the `missing_share`."""
    return (leakage[..., None, None] * missing.mean(-2, keepdim=True)).sum(1, keepdim=True)
