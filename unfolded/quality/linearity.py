"""Whether a link is a linear convolution of the modulated frame, as the exact model takes it to be."""

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded.layers import ChannelFit, Combining, Detection, Layer, Projection, Reconstruction, State
from unfolded.layers.one_tap.pilots import PilotEstimate
from unfolded.layers.one_tap.symbols import decision_scatter
from unfolded.layers.static.fit import STRAY_THRESHOLD
from unfolded.linalg import conjugate_gradients
from unfolded.link import Frame
from unfolded.link.propagation import mix, shift_frequency
from unfolded.quality.estimate import Estimate
from unfolded.tensors import map_tensors, median, phasor, power

FRAMES, LAYERS, FITTING_STEPS = 4, 3, 30
SURE = 0.12  # squared half-distances of scatter, on most subcarriers, below which decisions can stand for the truth
LEAST_SYMBOLS = 6  # the scatter of fewer does not tell the noise
EXCESS = 1.5  # times the noise
UNEVEN = 8  # times the noise on the median subcarrier
EARLY_SHARE = 0.25  # of the strongest late echo's power


def is_no_convolution(estimate: Estimate, samples: Tensor) -> bool:
    """Whether no taps, however many, explain the first few frames of an estimate of the exact model.

    Two things show that. Taps on both sides of the span leave more than the noise that the decisions show, as where
    a prefix is not the copy that it should be. Or there is an echo long before the signal, which no path makes, but a
    phase that is counted from elsewhere does.
    """
    if estimate.taps is None or estimate.exceeds_span is None or samples.ndim != 3:
        return False
    if estimate.frame.payload_mask.sum(1).max() < LEAST_SYMBOLS * (2 if estimate.frame.waveform.real else 1):
        return False
    exact = map_tensors(lambda values: values[:FRAMES], estimate)
    level = samples[:FRAMES].abs().amax((1, 2))
    own = _noise_by_subcarrier(exact, level)
    noise = median(own, 1)
    suspect = (exact.noise_variance / level / level > EXCESS * noise) | (own.amax(1) > UNEVEN * noise)
    if not (suspect | estimate.exceeds_span[:FRAMES]).any():
        return False

    frame, samples = exact.frame, _steadied(exact, samples[:FRAMES] / level[:, None, None])
    plain = _one_tap(frame, samples)
    sure = [_is_sure(one) for one in (plain, exact)]
    anchored = torch.from_numpy(~(exact.verdict.rough | exact.verdict.disagreeing))  # errors only weaken an echo
    if not (sure[0] | anchored).any():
        return False
    noise = noise.minimum(_noise_by_subcarrier(plain, torch.ones_like(level)).mean(1))
    sent = frame.waveform.modulate(torch.where(sure[0][:, None, None, None], plain.symbols, exact.symbols))
    residual = _unexplained(frame, sent, samples, estimate.taps.shape[-1])
    excess = (_density(frame, residual) > EXCESS * noise.clamp_min(1e-6)) & (sure[0] | sure[1])
    return bool((excess | _echoes_early(frame, sent, residual))[sure[0] | anchored].float().mean() >= 0.5)


def _noise_by_subcarrier(estimate: Estimate, level: Tensor) -> Tensor:
    """[batch, n]: the noise per sample that the scatter about the decisions shows, for samples over `level`."""
    frame = estimate.frame
    gains = power(estimate.channel / level[:, None, None, None]).sum(1) / frame.waveform.noise_gain
    noise = 2 * decision_scatter(frame, estimate.equalized)[..., 0] * gains
    return noise[..., torch.from_numpy(frame.payload_mask.any(1))].flatten(1)


def _is_sure(estimate: Estimate) -> Tensor:
    frame = estimate.frame
    scatter = decision_scatter(frame, estimate.equalized)[:, :, torch.from_numpy(frame.payload_mask.any(1))]
    return estimate.trusted & (scatter.flatten(1).quantile(0.75, 1) < SURE * frame.constellation.step**2)


def _steadied(estimate: Estimate, samples: Tensor) -> Tensor:
    """The frames' samples without the offset and the phase that were tracked."""
    frame = estimate.frame
    samples = samples[..., : frame.length]
    if estimate.cfo is None or estimate.phase is None:
        return samples
    times = frame.waveform.symbol_times(frame.symbols)
    nearest = torch.from_numpy(np.searchsorted((times[1:] + times[:-1]) / 2, np.arange(frame.length)))
    return shift_frequency(samples, -estimate.cfo, frame.waveform) * phasor(-estimate.phase[:, None, nearest])


def _one_tap(frame: Frame, samples: Tensor) -> Estimate:
    detect = torch.nn.Sequential(Combining(), Detection(soft=False))
    layer = Layer(detect, Projection(softness=0.0), Reconstruction(frame, "exact"), ChannelFit())
    state = PilotEstimate(frame)(State.start(frame, frame.waveform.demodulate(samples, frame.symbols)))
    for _ in range(LAYERS):
        state = layer(state)
    return Estimate.from_state(detect(state), LAYERS)


def _unexplained(frame: Frame, sent: Tensor, samples: Tensor, span: int) -> Tensor:
    """What least-squares taps from before the span to past it leave of the samples, by conjugate gradients."""
    period, length = frame.waveform.fft_size, frame.length
    early, taps = period // 4, period // 4 + max(span, frame.waveform.prefix + 1)
    size = next_fast_len(length + taps)
    spectrum = torch.fft.fft(sent, size)

    def gradient(residual: Tensor) -> Tensor:
        products = torch.fft.fft(residual, size)[:, :, None] * spectrum.conj()[:, None]
        return torch.fft.ifft(products).roll(early, -1)[..., :taps]

    def filtered(filters: Tensor) -> Tensor:
        return torch.fft.ifft(mix(torch.fft.fft(filters, size), spectrum))[..., early : early + length]

    return samples - filtered(conjugate_gradients(lambda x: gradient(filtered(x)), gradient(samples), FITTING_STEPS))


def _density(frame: Frame, residual: Tensor) -> Tensor:
    """[batch]: the power per sample, as it is on the active subcarriers."""
    period, length = frame.waveform.fft_size, frame.length
    active = np.pad(frame.active, (0, period - frame.subcarriers))
    inside = torch.from_numpy(active[np.rint(np.arange(length) * period / length).astype(int) % period])
    return power(torch.fft.fft(residual, norm="ortho"))[..., inside].mean((1, 2))


def _echoes_early(frame: Frame, sent: Tensor, residual: Tensor) -> Tensor:
    period, size = frame.waveform.fft_size, next_fast_len(2 * frame.length)
    products = torch.fft.fft(residual, size)[:, :, None] * torch.fft.fft(sent, size).conj()[:, None]
    echoes = power(torch.fft.ifft(products)).mean((1, 2))
    early, late = echoes[:, -2 * period : -period // 3].amax(1), echoes[:, : size // 2].amax(1)
    chance = _density(frame, residual) * power(sent).sum(-1).mean(1)
    return (early > STRAY_THRESHOLD / 2 * chance) & (early > EARLY_SHARE * late)
