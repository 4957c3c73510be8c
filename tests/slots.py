"""Uplink slots made on the grid in NumPy, from paths with any delays and Doppler shifts, and the rates on them."""

from typing import NamedTuple

import numpy as np
import torch

import unfolded as uf
from unfolded.detectors import make_detector

SUBCARRIERS, SYMBOLS, SPACING, PERIOD, PATHS = 72, 14, 30e3, 1 / 28e3, 12


class Slots(NamedTuple):
    grid: torch.Tensor
    bits: torch.Tensor
    channel: torch.Tensor
    noise: float


def slot_frame(tx, pilots, share=None):
    waveform = uf.OFDM(SUBCARRIERS, 6, spacing=SPACING)
    return uf.Frame(waveform, SYMBOLS, "16qam", tx=tx, pilots=pilots, pilot_share=share)


def slots(frame, rx, snr_db, count, seed):
    """Each user has a delay scale of 50 to 300 ns and up to 400 Hz. A seed's slots differ only in their pilots."""
    rng, each = np.random.default_rng(seed), (count, 1, frame.tx, 1)
    links = (count, rx, frame.tx, PATHS)
    scale, relative = 50e-9 * 6 ** rng.random(each), -np.log(rng.uniform(1e-3, 1, (count, 1, frame.tx, PATHS)))
    powers = np.exp(rng.uniform(-2, 2, relative.shape) - relative / 2)
    gains = gaussian(rng, links) * np.sqrt(powers / powers.sum(-1, keepdims=True))
    shifts = rng.uniform(0, 400, each) * np.cos(rng.uniform(0, 2 * np.pi, links))
    tones = np.fft.fftfreq(SUBCARRIERS, 1 / SUBCARRIERS) * SPACING
    in_frequency = np.exp(-2j * np.pi * (relative * scale)[..., None] * tones)
    in_time = np.exp(2j * np.pi * shifts[..., None] * PERIOD * np.arange(SYMBOLS))
    channel = torch.from_numpy((gains[..., None] * in_frequency).swapaxes(-1, -2) @ in_time).cfloat()
    variance = frame.tx * 10 ** (-snr_db / 10)
    noise = torch.from_numpy(gaussian(rng, (count, rx, SUBCARRIERS, SYMBOLS))).cfloat() * variance**0.5
    bits = frame.gather(torch.from_numpy(rng.integers(0, 2, (count, frame.tx, SUBCARRIERS, SYMBOLS, 4)))).flatten(1)
    return Slots((channel * frame.map(bits)[:, None]).sum(2) + noise, bits, channel, variance)


def gaussian(rng, shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def information(llr, bits):
    """Σ(1 − cross-entropy) of each slot, in bits."""
    entropy = torch.nn.functional.binary_cross_entropy_with_logits(llr, bits.float(), reduction="none")
    return (1 - entropy / np.log(2)).sum(1).numpy()


def information_without_pilots(tx, rx, snr_db, count, seed):
    """With the true channel and noise level, by ML detection for two streams and by EP for more."""
    frame = slot_frame(tx, "none")
    grid, bits, channel, noise = slots(frame, rx, snr_db, count, seed)
    y, h = (frame.payload_points(values).movedim(-1, 1) for values in (grid, channel))
    llr = make_detector("ml" if tx <= 2 else "ep", "16qam")(y, h, torch.full(y.shape[:2], noise))
    return information(llr.transpose(1, 2).flatten(1), bits)


def information_of(name, frame, rx, snr_db, count, seed):
    grid, bits, _, _ = slots(frame, rx, snr_db, count, seed)
    receiver = uf.make_receiver(name, frame) if name == "lmmse" else uf.pretrained(name, frame, pure_delays=True)
    return information(receiver.from_grid(grid).llr, bits)
