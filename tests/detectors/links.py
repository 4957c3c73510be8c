"""Independent uses of a Rayleigh channel, made without the simulator."""

import torch

from unfolded.link import Constellation

NAMES = ("linear", "ep", "kbest", "ml", "oamp_net")


def rayleigh(constellation, tx, rx, snr_db, points, dtype=torch.complex64):
    """A detector's arguments, and the bits. The SNR is E‖Hx‖²/E‖n‖²."""
    constellation = Constellation(constellation) if isinstance(constellation, str) else constellation
    random = {"generator": torch.Generator().manual_seed(26)}
    bits = torch.randint(2, (2, points // 2, tx, constellation.bits), **random)
    h = torch.randn(2, points // 2, rx, tx, dtype=dtype, **random)
    variance = torch.full(h.shape[:2], tx * constellation.energy / 10 ** (snr_db / 10), dtype=dtype.to_real())
    noise = variance[..., None].sqrt() * torch.randn(h.shape[:3], dtype=dtype, **random)
    return ((h @ constellation.map(bits, dtype.to_real()).to(dtype))[..., 0] + noise, h, variance), bits.bool()


def symbol_errors(llr, bits):
    return float(((llr > 0) != bits).any(-1).float().mean())


def entropy(llr, bits):
    return float(torch.nn.functional.binary_cross_entropy_with_logits(llr, bits.to(llr.dtype)))


def overconfidence(llr, bits):
    """The bit errors over those that the LLRs predict."""
    return float(((llr > 0) != bits).sum() / torch.sigmoid(-llr.abs()).sum())
