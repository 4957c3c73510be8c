"""Symbol updates on any channel model."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded.layers.algebra import channel_gram, diagonal, identity, invert, lmmse_filter, multiply
from unfolded.layers.detection.joint import JointLikelihood
from unfolded.layers.detection.plugin import detect
from unfolded.layers.model import leaked_power, missing_share
from unfolded.layers.one_tap.symbols import decision_scatter
from unfolded.layers.parameters import Bounded, correction
from unfolded.layers.state import State, floored
from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.tensors import tiny

STREAM_VARIANCE = 0.3  # times the squared distance from a symbol to its decision boundary


class Filtered(NamedTuple):
    """The residual after a linear filter: `gain` times the decisions' errors, plus noise."""

    output: Tensor  # per point
    gain: Tensor  # [batch, tx, tx, subcarrier, time]
    error: Tensor | None = None  # the same shape: I − gain·V of an LMMSE filter; None for the whitened matched filter

    def unbiased(self, real: bool = False) -> tuple[Tensor, Tensor]:
        """The errors, or with `real` their real parts, and the complex variance of that estimate."""
        gain = diagonal(self.gain).clamp_min(0)
        boost = (gain + tiny(gain)).reciprocal()
        output = self.output.real if real else self.output
        return output * boost, boost if self.error is None else diagonal(self.error).clamp_min(0) * boost


class ScatterFloor(nn.Module):
    """variance ← max(variance, the subcarrier's mean squared distance from the constellation)."""

    def forward(self, state: State) -> State:
        scatter = decision_scatter(state.frame, state.equalized)
        return state.replace(equalized_variance=torch.maximum(state.equalized_variance, scatter))


class Cancellation(nn.Module):
    """Soft interference cancellation: d̂ = d + F·(y − H·d)/diag(F·H), for the last decisions d.

    F = (HᴴH·V + σ²I)⁻¹·Hᴴ is the LMMSE filter for their error variances V. It starts as the linear equaliser, and
    becomes the matched filter as V falls to zero.

    Args:
        check: a step that corrects the predicted variance by the symbols' scatter.
        joint: also give the state the joint likelihood of several streams, from which they are then decided.

    Attributes:
        detector: a user's module, whose LLRs then take the place of the linear and the joint estimate.
    """

    def __init__(
        self,
        calibration: Bounded | None = None,
        learnable: bool = False,
        check: nn.Module | None = None,
        joint: bool = False,
    ) -> None:
        super().__init__()
        self.joint = joint
        self.calibration = correction(False) if calibration is None else calibration
        self.variance_factor = correction(learnable)
        self.check = ScatterFloor() if check is None else check
        self.detector: nn.Module | None = None

    def forward(self, state: State) -> State:
        frame, filtered, start, joint = state.frame, self.filtered(state), state.symbols, None
        if self.joint and frame.tx > 1:
            slope, precision = _matched(filtered, frame.waveform.real)
            of_payload = precision * frame.amplitude**2, slope * frame.amplitude  # whose channel is a·H
            joint = JointLikelihood.around(frame.constellation, frame.without_pilots(start), *of_payload)
            # Joint decisions depend on each other's noise, so cancelling them would understate the variance.
            start, unknown = _expected(state)
            inverse, gain, error = lmmse_filter(precision, unknown, torch.ones_like(unknown[:, :1]))
            filtered = Filtered(mix(inverse, slope + mix(precision, state.symbols - start)), gain, error)
        innovation, predicted = filtered.unbiased(frame.waveform.real)
        equalized, predicted = frame.without_pilots(start + innovation), predicted / (2 * frame.amplitude**2)
        state = self.check(state.replace(equalized=equalized, equalized_variance=predicted))
        variance = self.calibration() * state.equalized_variance
        state = state.replace(equalized_variance=variance, joint=None)
        if joint is None and self.detector is None:
            return state
        # What the check finds is noise at the antennas, which all streams share.
        widening = (floored(variance) / floored(predicted)).mean(1, keepdim=True)
        if self.detector is not None:
            return detect(self.detector, state, _disturbance(state, missing_share(state)) * widening)
        assert joint is not None
        return state.replace(joint=joint.widened(widening).formed_with(state.equalized, variance))

    def assumed(self, frame: Frame, unknown: Tensor) -> Tensor:
        """The power of the decisions' errors that the filter is made for.

        With several streams it has a floor, or wrong decisions would confirm each other.
        """
        if frame.tx == 1:
            return unknown * self.variance_factor()
        least = STREAM_VARIANCE * frame.constellation.step**2 * self.variance_factor()
        return unknown + least * (1 - unknown).clamp_min(0) ** 4

    def innovation(self, state: State) -> tuple[Tensor, Tensor]:
        """The unbiased estimate of each decision's error, and the complex variance of that estimate."""
        return self.filtered(state).unbiased()

    def filtered(self, state: State) -> Filtered:
        raise NotImplementedError


class SubcarrierCancellation(Cancellation):
    """Demodulate the residual, which is free of the decisions' ICI and ISI, and filter it with one tap per point."""

    def filtered(self, state: State) -> Filtered:
        frame, model = state.frame, state.link
        channel, missing = model.one_tap(state), missing_share(state)
        matched_only = frame.tx == 1 or (self.joint and not frame.waveform.real)  # no stream is left to suppress
        unknown = self.assumed(frame, model.pooled(missing.mean(-2, keepdim=True) if matched_only else missing))
        noise = _disturbance(state, unknown)

        weighted = state.whitened(channel)
        gram = channel_gram(channel, weighted)
        matched = mix(weighted.transpose(1, 2).conj(), model.residual_grid(state))
        if matched_only:
            precision = noise.reciprocal()
            return Filtered(matched * precision, gram * precision[:, None])
        inverse, gain, error = lmmse_filter(gram, unknown, noise)
        return Filtered(mix(inverse, matched), gain, error)


class SpectralCancellation(SubcarrierCancellation):
    """Equalise the residual on bins finer than the subcarriers, then demodulate it. A grid has no finer bins."""

    def filtered(self, state: State) -> Filtered:
        if state.samples is None:
            return super().filtered(state)
        frame, waveform, bands = state.frame, state.frame.waveform, state.link.bands(state)
        noise = state.noise[:, None, None, None] + bands.uncertainty
        inverse, gain, error = lmmse_filter(bands.gram, self.assumed(frame, bands.unknown), noise)
        grid = waveform.demodulate(bands.to_samples(mix(inverse, bands.matched)), frame.symbols)
        factor: Tensor | float = waveform.noise_gain
        if state.whitening is not None:
            white, uncertainty = state.noise.view(-1, 1, 1, 1), state.link.uncertainty()
            active = frame.active_weight(like=white)[:, None]
            mean = (uncertainty * active).sum(-2, keepdim=True) / active.sum()
            factor = ((state.noise_on_grid() + uncertainty * factor) / (white + mean)).unsqueeze(1)
        return Filtered(grid, bands.to_grid(gain), bands.to_grid(error) * factor)


def cancellation_for(frame: Frame) -> type[Cancellation]:
    """Equalising before the analysis bank keeps OQAM's orthogonality; the others are orthogonal by subcarrier."""
    return SpectralCancellation if frame.waveform.real else SubcarrierCancellation


def finest_cancellation(frame: Frame) -> type[Cancellation]:
    """Only where each symbol has a prefix of its own is one tap per subcarrier as good as finer bins."""
    waveform = frame.waveform
    return SubcarrierCancellation if waveform.prefix and waveform.block == 1 else SpectralCancellation


def _disturbance(state: State, unknown: Tensor) -> Tensor:
    """At an antenna: the noise, the ICI and ISI of this uncancelled share of the symbols, and the channel's error."""
    return state.noise_on_grid() + (leaked_power(state.link.leakage(state), unknown) + state.link.uncertainty())


def _matched(filtered: Filtered, real: bool) -> tuple[Tensor, Tensor]:
    """Hᴴr/σ² and HᴴH/σ²: the filter's posterior, less OQAM's imaginary axis, with its prior divided out."""
    output, gain, error = filtered
    if error is None:
        return output, gain
    if real:
        output, gain, error = output.real, gain.real, error.real
    inverse = invert(error + identity(error) * tiny(error))
    precision = multiply(inverse, gain)
    return mix(inverse, output), (precision + precision.transpose(1, 2).conj()) / 2


def _expected(state: State) -> tuple[Tensor, Tensor]:
    """The symbols' mean before they are received, and the share of their energy that it lacks."""
    frame, like = state.frame, state.noise
    unknown = frame.data_weight(like=like)
    if state.prior is None:
        return frame.known_symbols(like=like), unknown.expand(1, frame.tx, -1, -1)
    mean, variance = frame.constellation.posterior(torch.zeros_like(state.symbols), like.new_full((), 1e9), state.prior)
    return frame.with_pilots(mean), variance * unknown / frame.constellation.energy
