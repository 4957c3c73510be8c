"""Train the shipped weights of the detector `oamp_net`: python scripts/oamp_net.py FILE.

Every step draws a few links with Rayleigh fading and the true channel, from one stream to 32.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

import unfolded as uf
from unfolded.detectors import Detector, make_detector
from unfolded.link import Constellation

SMALL = [(1, 2), (2, 2), (2, 4), (3, 4), (4, 4), (4, 8), (4, 16), (8, 8), (8, 16)]
LARGE = [(16, 16), (16, 32), (16, 64), (32, 64), (32, 64)]
CONSTELLATIONS = ["bpsk", "qpsk", "qpsk", *["16qam"] * 4, "64qam", "64qam", "256qam"]
SYMBOLS = 2048  # of each link in a step
LEAST_ENTROPY = 3e-3  # nats per bit: below this the loss turns from a logarithm to linear


def link_loss(detector: Detector, tx: int, rx: int, rng: np.random.Generator) -> Tensor:
    """The log of the cross-entropy, so that links with few errors count too."""
    constellation, points = Constellation(str(rng.choice(CONSTELLATIONS))), SYMBOLS // tx
    bits = torch.randint(2, (1, points, tx, constellation.bits))
    h = torch.randn(1, points, rx, tx, dtype=torch.complex64)
    correlation, spread_db = rng.choice([0, 0, 0, 0.6]), rng.choice([0, 0, 0, 12])
    antennas = torch.arange(rx)
    h = torch.linalg.cholesky(float(correlation) ** (antennas[:, None] - antennas).abs()).to(h.dtype) @ h
    h = h * 10 ** (float(spread_db) * (torch.rand(1, points, 1, tx) - 0.5) / 20)
    # After zero forcing, about the SNR at which the constellation has a BER of 2%
    needed_db = 3.2 * constellation.bits - 10 * math.log10(rx - tx + 1) + rng.uniform(-3, 5)
    variance = torch.full((1, points), 10 ** (-needed_db / 10))
    y = (h @ constellation.map(bits))[..., 0] + variance[..., None].sqrt() * torch.randn_like(h[..., 0])
    llr = detector.with_constellation(constellation)(y, h, variance)
    return (binary_cross_entropy_with_logits(llr, bits.float()) + LEAST_ENTROPY).log()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--steps", type=int, default=300)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(1)
    rng, detector = np.random.default_rng(1), make_detector("oamp_net", "qpsk", weights="untrained")
    optimiser = torch.optim.Adam(detector.parameters(), 0.04)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.steps)
    for _ in range(args.steps):
        optimiser.zero_grad()
        for sizes in (SMALL, SMALL, LARGE):
            link_loss(detector, *sizes[rng.integers(len(sizes))], rng).backward()
        torch.nn.utils.clip_grad_norm_(detector.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    uf.save_weights(detector, args.file, training={"steps": args.steps, "links": "scripts/oamp_net.py"})


if __name__ == "__main__":
    main()
