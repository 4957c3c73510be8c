#!/usr/bin/env python3
"""How often `trusted` is right, over random links, faults and SNRs from 10 to 40 dB.

    scripts/verdicts.py [RECEIVER ...] [--links 300] [--seed 0] [--verbose]

Each link has 8 frames. A learned receiver skips the links that its shipped weights do not fit.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import unfolded as uf
from unfolded.link import Radio
from unfolded.receivers.presets import LEARNED

FRAMES, WRONG, RIGHT = 8, 0.2, 1e-3
CONSTELLATIONS = ["bpsk", "qpsk", "qpsk", "16qam", "16qam", "64qam", "256qam"]
FAULTS = ["none"] * 5 + ["offset", "untracked offset", "whole offset", "motion", "radio", "phase noise", "swapped"]
FAULTS += ["damaged preamble", "noise", "cut short", "misplaced", "constellation", "interference"]


def links(count: int, seed: int) -> Iterator[tuple[str, dict[str, Any], uf.Frame, torch.Tensor, torch.Tensor]]:
    """The fault, the rest of the description, the frame that the receiver is told, the samples and the bits."""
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
        told = {"waveform": type(waveform).__name__, "size": size, "snr_db": round(snr_db)} | layout | link
        yield fault, told, frame, _spoilt(sent.samples.numpy(), fault, size, rng), bits


def _spoilt(samples: np.ndarray, fault: str, size: int, rng: np.random.Generator) -> torch.Tensor:
    noise, time = rng.normal(size=(*samples.shape, 2)) @ [0.7, 0.7j], np.linspace(0, 1, samples.shape[-1])
    spoilt = {
        "swapped": 1j * samples.conj(),
        "noise": noise,
        "cut short": np.where(time < rng.uniform(0.1, 0.8), samples, 0.03 * noise),
        "misplaced": np.roll(samples, rng.integers(-2 * size, 2 * size), -1),
        "interference": samples + noise * (abs(time - rng.random()) < rng.uniform(0.02, 0.4)),
    }.get(fault, samples)
    return torch.from_numpy(spoilt.astype(np.complex64))


def measure(name: str, count: int, seed: int, verbose: bool = False) -> Counter[tuple[str, str, bool]]:
    """Frames by their fault, by whether they are right, wrong or between, and by their verdict."""
    tally: Counter[tuple[str, str, bool]] = Counter()
    for index, (fault, told, frame, samples, bits) in enumerate(links(count, seed)):
        tracked = fault in ("offset", "whole offset", "phase noise") or (fault != "untracked offset" and index % 4 == 0)
        try:
            receiver = (uf.pretrained if name in LEARNED else uf.make_receiver)(name, frame, track_cfo=tracked)
        except uf.UnfoldedError:
            continue
        with torch.no_grad():
            estimate = receiver(samples)
        rates = (estimate.bits != bits).float().mean(1).numpy()
        kinds, trusted = np.select([rates > WRONG, rates < RIGHT], ["wrong", "right"], "between"), estimate.trusted
        tally.update((fault, str(kind), verdict) for kind, verdict in zip(kinds, trusted.tolist(), strict=True))
        if verbose and (missed := np.where(trusted, kinds == "wrong", kinds == "right")).any():
            reasons = [key for key, found in vars(estimate.verdict).items() if key != "fit" and found[missed].any()]
            print(fault, *told.values(), "tracked" * tracked, "BER", rates[missed].round(2), *reasons)
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("receivers", nargs="*", default=["informed", "unfolded_exact", "unfolded_adaptive"])
    parser.add_argument("--links", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="show the links that have a wrong verdict")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", uf.UnfoldedWarning)
    for name in arguments.receivers:
        tally = measure(name, arguments.links, arguments.seed, arguments.verbose)
        rows = {
            f"BER above {WRONG:.0%}, not trusted": [(key[2], n) for key, n in tally.items() if key[1] == "wrong"],
            f"BER below {RIGHT:.1%}, trusted": [(not key[2], n) for key, n in tally.items() if key[1] == "right"],
            "noise alone, not trusted": [(key[2], n) for key, n in tally.items() if key[0] == "noise"],
        }
        for title, counts in rows.items():
            good, total = sum(n for missed, n in counts if not missed), sum(n for _, n in counts)
            print(f"{name}: {title}: {good} of {total} ({good / max(total, 1):.2%})", flush=True)


if __name__ == "__main__":
    main()
