"""Symbol updates on any channel model."""

import torch
from torch import Tensor, nn

from unfolded.layers.algebra import channel_gram, diagonal, identity, invert
from unfolded.layers.bins import onto_subcarriers
from unfolded.layers.model import missing_share
from unfolded.layers.parameters import Bounded, correction
from unfolded.layers.state import State
from unfolded.layers.symbols import decision_scatter
from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.tensors import tiny

STREAM_DOUBT = 0.3  # times the squared distance from a symbol to its decision boundary


class ScatterFloor(nn.Module):
    """Raise the variance of each subcarrier to what its symbols' scatter shows."""

    def forward(self, state: State) -> State:
        scatter = decision_scatter(state.frame, state.equalized)
        return state.replace(equalized_variance=torch.maximum(state.equalized_variance, scatter))


class Cancellation(nn.Module):
    """Soft interference cancellation: add the filtered residual to the last decisions.

    Args:
        check: the step that holds the variance that the model predicts against the symbols.
    """

    def __init__(
        self, calibration: Bounded | None = None, learnable: bool = False, check: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.calibration = correction(False) if calibration is None else calibration
        self.variance_factor = correction(learnable)
        self.check = ScatterFloor() if check is None else check

    def forward(self, state: State) -> State:
        innovation, variance = self.innovation(state)
        equalized = state.symbols + (innovation.real if state.frame.waveform.real else innovation)
        state = self.check(state.replace(equalized=equalized, equalized_variance=variance / 2))
        return state.replace(equalized_variance=self.calibration() * state.equalized_variance)

    def assumed(self, frame: Frame, unknown: Tensor) -> Tensor:
        """The power of the decisions' errors that the filter is made for.

        Streams that trusted each other's decisions in full could hold each other wrong, so there it has a floor.
        """
        if frame.tx == 1:
            return unknown * self.variance_factor()
        least = STREAM_DOUBT * frame.constellation.step**2 * self.variance_factor()
        return unknown + least * (1 - unknown).clamp_min(0) ** 4

    def innovation(self, state: State) -> tuple[Tensor, Tensor]:
        """The unbiased estimate of each decision's error, and the complex variance of that estimate."""
        raise NotImplementedError


class SubcarrierCancellation(Cancellation):
    """Demodulate the residual, which cancels what the prefix lets through, and combine it with one tap."""

    def innovation(self, state: State) -> tuple[Tensor, Tensor]:
        frame, model = state.frame, state.link
        channel = model.one_tap(state)
        unknown = self.assumed(frame, model.pooled(missing_share(state)))
        leaked = (model.leakage(state)[..., None, None] * unknown.mean(-2, keepdim=True)).sum(1, keepdim=True)
        noise = state.noise[:, None, None, None] * frame.waveform.noise_gain + leaked + model.uncertainty()

        inverse, gain, error = _lmmse(channel_gram(channel), unknown, noise)
        boost = (gain + tiny(gain)).reciprocal()
        matched = mix(channel.transpose(1, 2).conj(), model.residual_grid(state))
        return mix(inverse * boost[:, :, None], matched), error * boost


class SpectralCancellation(SubcarrierCancellation):
    """Equalise the residual on bins finer than the subcarriers, then demodulate it. A grid has no finer bins."""

    def innovation(self, state: State) -> tuple[Tensor, Tensor]:
        if state.samples is None:
            return super().innovation(state)
        frame, waveform, bands = state.frame, state.frame.waveform, state.link.bands(state)
        noise = state.noise[:, None, None, None] + bands.uncertainty
        inverse, gain, error = _lmmse(bands.gram, self.assumed(frame, bands.unknown), noise)
        grid = waveform.demodulate(bands.to_samples(mix(inverse, bands.matched)), frame.symbols)
        gain, error = (bands.to_symbols(onto_subcarriers(waveform, values)) for values in (gain, error))
        boost = (gain + tiny(gain)).reciprocal()
        return grid * boost, error * boost * waveform.noise_gain


def cancellation_for(frame: Frame) -> type[Cancellation]:
    """Equalising before the analysis bank keeps OQAM's orthogonality; the others are orthogonal by subcarrier."""
    return SpectralCancellation if frame.waveform.real else SubcarrierCancellation


def finest_cancellation(frame: Frame) -> type[Cancellation]:
    """Only where each symbol has a prefix of its own is one tap per subcarrier as good as finer bins."""
    waveform = frame.waveform
    return SubcarrierCancellation if waveform.prefix and waveform.block == 1 else SpectralCancellation


def _lmmse(gram: Tensor, unknown: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A = (HᴴH·V + σ²I)⁻¹, the gain μ = diag(A·HᴴH) of the filter AHᴴ, and 1 − vμ."""
    loading = noise + 8 * torch.finfo(noise.dtype).eps * (diagonal(gram) * unknown).sum(1, keepdim=True)
    inverse = invert(gram * unknown[:, None] + identity(gram) * loading[:, None])
    gain = (inverse * gram.transpose(1, 2)).real.sum(2).clamp_min(0)
    return inverse, gain, (loading * diagonal(inverse)).clamp_min(0)
