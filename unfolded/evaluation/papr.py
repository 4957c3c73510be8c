"""The peak-to-average power ratio (PAPR) of the transmitted signal."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import check_count
from unfolded.link import Frame, Simulator
from unfolded.link.propagation import shift_frequency
from unfolded.tensors import power

OVERSAMPLING = 4  # which misses the true peak by about a tenth of a dB
POINTS = 2**20  # of the grid, in one batch
PROBABILITIES = (1e-1, 1e-2, 1e-3, 1e-4)
LEAST_EXCEEDING = 5  # windows that must exceed a level for its probability to be reported


@torch.no_grad()
def papr_db(frame: Frame, frames: int = 1000, seed: int = 0) -> np.ndarray:
    """The PAPR in dB of each FFT-length window that holds payload, on each antenna, over frames of random bits.

    The peak is that of the signal oversampled four times, and the average is the antenna's over all those windows.

    >>> import unfolded as uf
    >>> plain, spread = (papr_db(uf.Frame(uf.OFDM(), precoder=name), 20) for name in (None, "dft"))
    >>> plain.shape, bool(spread.mean() < plain.mean() - 1)
    ((1040,), True)
    """
    check_count("frames", frames)
    simulator = Simulator(frame, "awgn", frame.tx)
    batch, peaks, means = max(1, POINTS // (frame.tx * frame.payload_mask.size)), [], []
    for start in range(0, frames, batch):
        symbols = simulator(min(batch, frames - start), 0, seed, start=start).symbols
        powers = power(_windows(frame, frame.waveform.modulate(symbols)))
        peaks.append(powers.amax(-1))
        means.append(powers.mean(-1))
    peak, mean = torch.cat(peaks), torch.cat(means).mean((0, 2))
    return 10 * np.log10((peak / mean[:, None])[:, mean > 1e-12].numpy(force=True).astype(float).ravel())


def exceeded_db(ratios: np.ndarray) -> dict[float, float]:
    """The ratio that is exceeded with each of `PROBABILITIES`, as far as there are enough windows to tell."""
    return {p: float(np.quantile(ratios, 1 - p)) for p in PROBABILITIES if p * len(ratios) >= LEAST_EXCEEDING}


def ccdf(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levels in steps of a tenth of a dB, and the share of the ratios above each."""
    levels = np.arange(max(1, np.ceil(10 * ratios.max()))) / 10
    return levels, 1 - np.searchsorted(np.sort(ratios), levels, "right") / len(ratios)


def _windows(frame: Frame, samples: Tensor) -> Tensor:
    """[batch, tx, window, time], oversampled. An OFDM symbol is periodic, so it is interpolated by itself."""
    waveform, size = frame.waveform, frame.waveform.fft_size
    centre = -0.5 * (1 - size % 2) if waveform.subcarriers == size else (waveform.subcarriers - 1) / 2
    times = waveform.symbol_times(frame.symbols)[frame.payload_mask.any(0)][:: 2 if waveform.real else 1]
    starts = torch.from_numpy(np.round(times - (size - 1) / 2).clip(0, frame.length - size).astype(int))[:, None]
    periodic = waveform.prefix and waveform.block == 1
    shift = samples.real.new_full((len(samples),), -(np.ceil(centre) if periodic else centre))
    samples = shift_frequency(samples, shift, waveform)  # the band is then about zero
    if periodic:
        return _interpolated(samples[..., starts + torch.arange(size)])
    return _interpolated(pad(samples, (0, size)))[..., OVERSAMPLING * starts + torch.arange(OVERSAMPLING * size)]


def _interpolated(samples: Tensor) -> Tensor:
    """Oversampled by zero-padding the spectrum, up to a frequency shift, which leaves the power unchanged."""
    return (
        torch.fft.ifft(torch.fft.fftshift(torch.fft.fft(samples), -1), OVERSAMPLING * samples.shape[-1]) * OVERSAMPLING
    )
