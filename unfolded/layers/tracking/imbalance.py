"""I/Q imbalance at the receiver, μ·r + ν·r*. Taking ρ = ν/μ* times its conjugate from it leaves (1 − |ρ|²)·μ·r."""

import torch
from torch import nn

from unfolded.errors import UnfoldedError
from unfolded.layers.state import State
from unfolded.layers.tracking.phase import Carrier, with_signal
from unfolded.link.propagation import mix
from unfolded.tensors import power, tiny

SIGNIFICANCE = 3.0  # times the variance of the blind estimate


class ImageRemoval(nn.Module):
    """Estimate ρ of each antenna before anything else, from E[r²] = 0, and remove the image.

    No gradient passes through the estimate.
    """

    def forward(self, state: State) -> State:
        frame, samples = state.frame, state.samples
        if samples is None:
            raise UnfoldedError("track_iq works on the samples: call receiver(samples), not from_grid")
        with torch.no_grad():
            centred = samples[..., : frame.length] - samples[..., : frame.length].mean(-1, keepdim=True)
            energy = power(centred).mean(-1) + tiny(samples)
            squares = centred.square().mean(-1)
            ratio = squares / (energy + (energy.square() - power(squares)).clamp_min(0).sqrt())
            threshold = SIGNIFICANCE * frame.waveform.fft_size / (2 * frame.length * int(frame.active.sum()))
            ratio = ratio * (1 - threshold / (power(ratio) + tiny(ratio))).clamp_min(0)
        samples = (samples - ratio[..., None] * samples.conj()) / (1 - power(ratio)[..., None]).clamp_min(0.1)
        return with_signal(state, frame.waveform.demodulate(samples, frame.symbols), samples).replace(image=ratio)


class ImageTracking(nn.Module):
    """ρ ← ρ + Σ e·g*/Σ|g|², for the residual e and the grid g of the samples' conjugate."""

    def __init__(self, carrier: Carrier) -> None:
        super().__init__()
        self.carrier = carrier

    def forward(self, state: State) -> State:
        frame, samples = state.frame, state.samples
        if samples is None:  # the fallback receiver, which has only the grid, keeps the blind estimate
            return state
        mirrored = samples.conj()
        if state.cfo is not None and state.phase is not None:  # the image turns the other way
            mirrored = mirrored * self.carrier.turn(state.cfo, state.phase, samples.shape[-1]).square()
        image = frame.waveform.demodulate(mirrored, frame.symbols)
        with torch.no_grad():
            weight = frame.active_weight(like=image)[:, None]
            if state.model is not None and state.model.is_remodulated():
                residual, weight = state.model.residual_grid(state), weight * state.model.reliability_weight()
            else:
                residual = state.grid - mix(state.channel[..., None], state.virtual)
            energy = (power(image) * weight).sum((2, 3)) + tiny(image)
            change = (residual * image.conj() * weight).sum((2, 3)) / energy
        state = with_signal(state, state.grid - change[..., None, None] * image, samples - change[..., None] * mirrored)
        return state.replace(image=change if state.image is None else state.image + change)
