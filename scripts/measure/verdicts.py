"""How often `trusted` is right, over random links, faults and SNRs from 10 to 40 dB. Each link has 8 frames."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from study import Study, table

import unfolded as uf
from unfolded.link import Radio

FRAMES, WRONG, RIGHT = 8, 0.2, 1e-3
CONSTELLATIONS = ["bpsk", "qpsk", "qpsk", "16qam", "16qam", "64qam", "256qam"]
FAULTS = ["none"] * 5 + ["offset", "untracked offset", "whole offset", "motion", "radio", "phase noise", "swapped"]
FAULTS += ["damaged preamble", "noise", "cut short", "misplaced", "constellation", "interference"]
TRACKED = ("offset", "whole offset", "phase noise")


def links(count: int, seed: int) -> Iterator[tuple[str, uf.Frame, torch.Tensor, torch.Tensor]]:
    """The fault, the frame that the receiver is told, the samples and the bits."""
    for index in range(count):
        rng = np.random.default_rng([seed, index])

        def pick(*options: Any, rng: np.random.Generator = rng) -> Any:
            return options[rng.integers(len(options))]

        fault, size, tx = pick(*FAULTS), pick(32, 32, 32, 64, 128), pick(1, 1, 1, 1, 2)
        waveform = pick(*[uf.OFDM(size, size // 4)] * 4, *[uf.FBMC(size)] * 4, uf.FMT(size), uf.GFDM(size))
        layout = {
            "symbols": pick(20, 30, 50) * (2 if waveform.real else 1),
            "constellation": pick(*CONSTELLATIONS),
            "tx": tx,
            "pilots": "preamble" if fault == "damaged preamble" else pick(*["preamble"] * 3, "comb", "scattered"),
            "guards": pick((0, 0), (size // 10, size // 10)),
        }
        link = {"channel": pick("awgn", "peda", "pedb", "veha", "vehb", "eva", "etu"), "rx": tx * pick(1, 2)}
        link |= {
            "offset": {"cfo": [-0.4, 0.4]},
            "untracked offset": {"cfo": [-0.02, 0.02]},
            "whole offset": {"cfo": pick(-3, -1, 1, 2) + rng.uniform(-0.3, 0.3)},
            "motion": {"channel": pick("veha", "vehb"), "speed_kmh": pick(3, 30, 120, 300)},
            "radio": {"radio": Radio(iq_gain_db=1, iq_phase_deg=5, clock_ppm=[-40, 40])},
            "phase noise": {"radio": Radio(linewidth_hz=pick(1, 10, 100))},
        }.get(fault, {})
        snr_db = rng.uniform(10, 40)
        try:
            frame = aired = uf.Frame(waveform, **layout)
            if fault == "constellation":
                other = pick(*(name for name in CONSTELLATIONS[1:] if name != layout["constellation"]))
                aired = uf.Frame(waveform, **layout | {"constellation": other})
            if fault == "damaged preamble":
                turns = (-1 if waveform.real else 1j) ** rng.integers(4, size=frame.pilots.shape)
                aired = uf.Frame(
                    waveform, None, layout["constellation"], pilots=frame.pilots * turns, pilot_mask=frame.pilot_mask,
                    active=frame.active,
                )  # fmt: skip
            sent = uf.Simulator(aired, **link)(FRAMES, snr_db, seed=int(rng.integers(2**31)))
        except uf.UnfoldedError:  # not every pattern of pilots goes with every waveform
            continue
        bits = torch.from_numpy(np.resize(sent.bits.numpy(), (FRAMES, frame.bits)))
        yield fault, frame, _impaired(sent.samples.numpy(), fault, size, rng), bits


def _impaired(samples: np.ndarray, fault: str, size: int, rng: np.random.Generator) -> torch.Tensor:
    noise, time = rng.normal(size=(*samples.shape, 2)) @ [0.7, 0.7j], np.linspace(0, 1, samples.shape[-1])
    impaired = {
        "swapped": 1j * samples.conj(),
        "noise": noise,
        "cut short": np.where(time < rng.uniform(0.1, 0.8), samples, 0.03 * noise),
        "misplaced": np.roll(samples, rng.integers(-2 * size, 2 * size), -1),
        "interference": samples + noise * (abs(time - rng.random()) < rng.uniform(0.02, 0.4)),
    }.get(fault, samples)
    return torch.from_numpy(impaired.astype(np.complex64))


def verdict(study: Study) -> None:
    """How often the verdict rejects wrong frames and accepts correct ones."""
    lines = []
    for name, build in {"informed": uf.make_receiver, "unfolded_adaptive": uf.pretrained}.items():
        wrong, right, noise = [], [], []
        for index, (fault, frame, samples, bits) in enumerate(links(study.frames, study.seed)):
            tracked = fault in TRACKED or (fault != "untracked offset" and index % 4 == 0)
            try:
                receiver = build(name, frame, track_cfo=tracked)
            except uf.UnfoldedError:
                continue
            estimate = receiver(samples)
            rates, trusted = (estimate.bits != bits).float().mean(1), estimate.trusted
            wrong += (~trusted[rates > WRONG]).tolist()
            right += trusted[rates < RIGHT].tolist()
            noise += (~trusted).tolist() if fault == "noise" else []
        lines.append([f"`{name}`", *(f"{sum(good)} of {len(good)}" for good in (wrong, right, noise))])
    table(["receiver", f"BER over {WRONG:.0%}, rejected", f"BER under {RIGHT:.1%}, trusted", "noise, rejected"], lines)
