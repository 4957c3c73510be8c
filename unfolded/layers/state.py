"""What a receiver knows after each step."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.layers.detection.joint import JointLikelihood
from unfolded.layers.model import ChannelModel
from unfolded.layers.static.taps import StaticTaps
from unfolded.layers.whitening import Whitening
from unfolded.link import Frame
from unfolded.tensors import energy, map_tensors

Model = TypeVar("Model", bound=ChannelModel)
# The state's names for the fields of `StaticTaps`
VIEWS = {name: name for name in ("taps", "sent", "unknown", "received", "residual")} | {"response": "spectrum"}
# The positional arguments that follow the leading ones, each with its number of axes
LEADING = 15
TRAILING = {"taps": 4, "cfo": 1, "phase": 2, "sent": 3, "unknown": 3, "received": 3, "response": 4, "residual": 3}


@dataclass(frozen=True)
class Observation:
    """The sufficient statistics of each point of the grid, for the residual r."""

    gram: Tensor  # HᴴH/σ², [batch, tx, tx, subcarrier, symbol]
    matched: Tensor  # Hᴴr/σ², per point


@dataclass(frozen=True)
class Detected:
    """What a user's detector gave, and the linear estimate that the state held at that time."""

    llr: Tensor  # [batch, tx, subcarrier, symbol, bit]
    equalized: Tensor
    variance: Tensor


@dataclass(frozen=True)
class _Fields:
    frame: Frame
    grid: Tensor  # Y, [batch, rx, subcarrier, symbol]
    samples: Tensor | None  # [batch, rx, time], unless the receiver was given a grid
    scale: Tensor  # [batch], what the input was divided by
    noise: Tensor  # σ² per sample, [batch]
    noise_given: bool  # steps then keep `noise` as it is

    channel: Tensor  # H, [batch, rx, tx, subcarrier]; if it varies in time, its mean
    pilot_channel: Tensor  # H from the pilots alone

    combined: Tensor  # Ĉ, the linear estimate of the virtual symbols, per point
    enhancement: Tensor  # noise enhancement: its noise variance over the grid's, per subcarrier
    equalized: Tensor  # the symbols before projection, per point
    equalized_variance: Tensor  # of their error on one real axis, per subcarrier or per point

    symbols: Tensor  # D, hard or soft decisions with the pilots in place, per point
    virtual: Tensor  # C, the symbols with their interference, per point
    symbol_variance: Tensor | None = None  # E|error|² of soft decisions, per point

    least_noise: Tensor | None = None  # [batch], the caller's σ²; `noise` also holds what the model leaves out
    model: ChannelModel | None = None  # the channel in full, where it is more than one tap per subcarrier
    cfo: Tensor | None = None  # [batch], the CFO removed so far, in subcarrier spacings
    user_cfo: Tensor | None = None  # [batch, tx], each user's further CFO, which rotates its taps
    phase: Tensor | None = None  # [batch, symbol], the common phase removed besides, in radians
    jumps: Tensor | None = None  # [batch, symbol], the phase jumps between symbols that acquisition removed
    clock_ppm: Tensor | None = None  # [batch], the error of the sample clock that acquisition removed
    image: Tensor | None = None  # ρ, [batch, rx]: the share of the conjugate that has been taken from the samples
    prior: Tensor | None = None  # a decoder's extrinsic log P(1)/P(0), [batch, tx, subcarrier, symbol, bit]
    joint: JointLikelihood | None = None  # of all streams together; decisions and LLRs then come from it
    covariance: Tensor | None = None  # E[e·eᴴ] of joint decisions' errors, [batch, tx, tx, subcarrier, symbol]
    whitening: Whitening | None = None  # how the noise differs from white, where a step estimates that
    payload: Tensor | None = None  # the decisions before a precoder; `equalized` and `prior` are then on that side too
    payload_variance: Tensor | None = None  # their `symbol_variance`
    observed: Observation | None = None  # what the precoder's filter was given
    pure_delays: bool = False  # the grid's response may break between the two edges of the band
    detected: Detected | None = None  # decisions and LLRs then come from it


_TRAILING_FIELDS = [field.name for field in dataclasses.fields(_Fields)[LEADING:]]


class _View:
    """A field of the state's `StaticTaps`, or None if it has none."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.field = VIEWS[name]

    def __get__(self, state: _Fields, owner: type) -> Tensor | None:
        model = getattr(state, "model", None)
        return getattr(model, self.field) if isinstance(model, StaticTaps) else None


class State(_Fields):
    """A batch of frames, each scaled so that its grid has unit power. Steps return a changed copy, by `replace`.

    "Per point" is the shape [batch, tx, subcarrier, symbol], and "per subcarrier" [batch, tx, subcarrier, 1].
    Of a superimposed point p + a·d, `equalized` estimates d, and `symbols` the whole.
    Symbols are real for OQAM. The fields of a `StaticTaps` model can be read and replaced as the state's own.

    By position, `symbol_variance` is followed by `taps`, `cfo`, `phase`, `sent`, `unknown`, `received`, `response` and
    `residual`. The order of `dataclasses.fields` is taken too: at each place the two differ in their number of axes.
    """

    taps, sent, unknown, received, response, residual = (_View() for _ in VIEWS)

    def __init__(self, *fields: Any, **named: Any) -> None:
        if LEADING < len(fields) <= LEADING + len(TRAILING):
            for name, value in _by_name(fields[LEADING:]).items():
                if named.get(name) is not None:  # some versions of torch.compile pass the defaults by name
                    raise TypeError(f"State() got multiple values for argument {name!r}")
                named[name] = value
            fields = fields[:LEADING]
        viewed = {VIEWS[name]: named.pop(name) for name in VIEWS.keys() & named.keys()}
        if "received" in viewed:
            viewed["source"] = None
        if isinstance(named.get("model"), StaticTaps):
            if viewed:
                named["model"] = dataclasses.replace(named["model"], **viewed)
        elif any(value is not None for value in viewed.values()):
            named["model"] = StaticTaps(viewed.pop("taps", None), **viewed)
        super().__init__(*fields, **named)

    @classmethod
    def start(cls, frame: Frame, grid: Tensor, samples: Tensor | None = None, noise: Tensor | None = None) -> Self:
        """The state before any estimate. Scaling here is what keeps every result independent of the input's level."""
        batch, rx = grid.shape[:2]
        scale = _level(grid)
        divisor = scale.reciprocal()
        zero = grid.new_zeros(())
        known = frame.known_symbols(like=grid).expand(batch, -1, -1, -1)
        channel = zero.expand(batch, rx, frame.tx, frame.subcarriers)
        ones = scale.new_ones(()).expand(batch, frame.tx, frame.subcarriers, 1)
        return cls(
            frame=frame,
            grid=grid * divisor[:, None, None, None],
            samples=None if samples is None else samples * divisor[:, None, None],
            scale=scale,
            noise=torch.ones_like(scale) if noise is None else floored(noise * divisor * divisor),
            noise_given=noise is not None,
            channel=channel,
            pilot_channel=channel,
            combined=zero.expand(known.shape),
            enhancement=ones,
            equalized=known,
            equalized_variance=ones,
            symbols=known,
            virtual=zero.expand(known.shape),
        )

    def replace(self, **changes: Any) -> Self:
        if "channel" in changes and "model" not in changes and self.model is not None and self.model.time_varying:
            raise UnfoldedError(
                "the network reads its channel from state.model, so a change to state.channel would have no effect: "
                "pass a denoiser=, or set the taps with channel_update.estimator.with_coefficients"
            )
        if torch.compiler.is_compiling() or not changes.keys() <= self.__dict__.keys():
            return dataclasses.replace(self, **changes)
        copy = object.__new__(type(self))  # a frozen dataclass sets its many fields one by one, and slowly
        copy.__dict__.update(self.__dict__, **changes)
        return copy

    def undecided(self) -> Self:
        """With the `symbol_variance` that holds before any decision: the payload's whole energy, and zero on pilots."""
        variance = self.frame.payload_energy * self.frame.open_weight(like=self.noise)
        return self.replace(symbol_variance=variance.expand(self.symbols.shape))

    def with_noise(self, noise: Tensor) -> Self:
        """Take a new estimate of the noise variance, but none below the caller's."""
        if self.noise_given:
            return self
        if self.least_noise is None:
            return self.replace(noise=floored(noise))
        least = self.least_noise if self.whitening is None else self.least_noise / self.whitening.chain_mean()
        return self.replace(noise=noise.maximum(least))

    def reported_noise(self) -> Tensor:
        """[batch]: σ² per sample as the mean over the receive chains, or as the caller gave it."""
        if self.least_noise is not None:
            return self.least_noise
        return self.noise if self.whitening is None else self.noise * self.whitening.chain_mean()

    def with_noise_as_floor(self) -> Self:
        """Let steps raise a given noise variance, so that it also covers the error of the model."""
        return self.replace(noise_given=False, least_noise=self.noise) if self.noise_given else self

    def noise_on_grid(self) -> Tensor:
        """σ²·s at each point, as what broadcasts against [batch, 1, subcarrier, symbol]."""
        noise = self.noise.view(-1, 1, 1, 1) * self.frame.waveform.noise_gain
        return noise if self.whitening is None else noise * self.whitening.level

    def whitened(self, values: Tensor) -> Tensor:
        """W times [batch, rx, any, subcarrier, symbol]."""
        return values if self.whitening is None else self.whitening(values)

    def joint_likelihood(self) -> JointLikelihood | None:
        """`joint`, with what steps have since done to `equalized` and its variance."""
        return None if self.joint is None else self.joint.following(self.equalized, self.equalized_variance)

    def detector_llr(self) -> Tensor:
        """The LLRs of the user's detector. It is an error if a later step has changed what they would replace."""
        found = self.detected
        if found is None or found.equalized is not self.equalized or found.variance is not self.equalized_variance:
            raise UnfoldedError(
                "with detector= the decisions come from its LLRs, so a step that changes state.equalized or its "
                "variance would have no effect: make that change in the detector"
            )
        return found.llr

    def mean_slope(self) -> Tensor:
        """Per subcarrier: the mean slope of the last soft projection, from 0 for sure decisions to 1 for guesses."""
        if self.symbol_variance is None:
            return torch.ones_like(self.enhancement)
        slope = (self.symbol_variance.mean(-1, keepdim=True) / self.equalized_variance).mean(-1, keepdim=True)
        return (slope / (self.frame.constellation.axes * self.frame.amplitude**2)).clamp_max(1)

    doubt = mean_slope  # its released name

    @property
    def link(self) -> ChannelModel:
        """The channel model, for a step that works on any."""
        if self.model is None:
            raise UnfoldedError("this step needs more than one tap per subcarrier: choose model=exact or adaptive")
        return self.model

    def model_of(self, kind: type[Model]) -> Model:
        """The channel model, for a step that needs this kind."""
        if not isinstance(self.model, kind):
            raise UnfoldedError(f"this step needs a {kind.__name__}: choose the receiver's model that it belongs to")
        return self.model

    def settled(self, earlier: Self, tolerance: float) -> Tensor:
        """bool [batch]: whether the model's convergence metric, or else H's relative change, is within this."""
        metric = None if self.model is None else self.model.convergence_metric(self, earlier)
        if metric is not None:
            return metric <= tolerance
        return energy(self.channel - earlier.channel, 1, 2, 3) <= tolerance**2 * energy(earlier.channel, 1, 2, 3)

    def select(self, rows: Tensor) -> Self:
        """The frames with these indices."""
        return map_tensors(lambda values: values.index_select(0, rows), self)

    def where(self, keep: Tensor, other: Self) -> Self:
        """This state for the frames in `keep` [batch], and the other for the rest."""

        def choose(theirs: Tensor, mine: Any) -> Tensor:
            if not isinstance(mine, Tensor) or mine is theirs:
                return theirs
            return torch.where(keep.view(-1, *[1] * (mine.ndim - 1)), mine, theirs)

        return map_tensors(choose, other, self)


def _by_name(trailing: tuple[Any, ...]) -> dict[str, Any]:
    """The first of these positional arguments that is not None tells which of the two orders they are in."""
    names = list(TRAILING)
    given = [place for place, value in enumerate(trailing) if value is not None]
    if given and getattr(trailing[given[0]], "ndim", None) != TRAILING[names[given[0]]]:
        names = _TRAILING_FIELDS
    return {names[place]: trailing[place] for place in given}


def floored(variance: Tensor) -> Tensor:
    """No variance is taken as smaller than the rounding of the arithmetic behind it."""
    return variance.clamp_min(1e-9 if variance.dtype == torch.float32 else 1e-14)


def _level(grid: Tensor) -> Tensor:
    """The RMS of each frame, or one for silence. The peak is divided out first, as squares could leave the range."""
    parts = torch.view_as_real(grid).flatten(1)
    peak = torch.maximum(parts.amax(1), -parts.amin(1)).detach()
    audible = peak > torch.finfo(peak.dtype).tiny * 1e3
    peak = torch.where(audible, peak, 1)
    return peak * torch.where(audible, 2 * (parts * peak.reciprocal()[:, None]).pow_(2).mean(1), 1).sqrt()
