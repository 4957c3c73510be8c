"""Train the shipped weights of `unfolded_net` for one waveform: python scripts/network.py WAVEFORM OUT.

Every step takes a link drawn at random. None has a named delay profile.
"""

import argparse
import dataclasses
import warnings
from pathlib import Path

import numpy as np
import torch

import unfolded as uf
from unfolded.io.weights import ANY_CONSTELLATION, read_config
from unfolded.layers.resolution import net_depth, pilot_limits
from unfolded.link import Fading
from unfolded.link.channels import DelayProfile, RandomProfiles
from unfolded.link.ranges import Range
from unfolded.receivers.network import DISTINCT_LAYERS
from unfolded.training import Settings, train
from unfolded.training.module import VALIDATION_BATCH

WAVEFORMS = {"fbmc": uf.FBMC, "ofdm": uf.OFDM, "fmt": uf.FMT, "gfdm": uf.GFDM}
BITS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
ANTENNAS = [(1, 1), (1, 1), *[(1, 2)] * 8, (1, 4), (1, 4), (2, 2), (2, 3), (2, 4), (2, 4), (3, 4), (4, 8)]
MOST_WORK = 100_000  # points times antennas at both ends times layers, which bounds the time of a step


class Draws:
    """Links of every kind. A chain's gain, or one that adds nothing, is not drawn, as neither changes the result."""

    def __init__(self, name: str, seed: int) -> None:
        self.name, self.rng = name, np.random.default_rng(seed)

    def pick(self, *choices: object):
        return choices[self.rng.integers(len(choices))]

    def link(self) -> tuple[uf.Simulator, Range]:
        while True:
            (tx, rx), constellation = self.pick(*ANTENNAS), self.pick("qpsk", "qpsk", *BITS, "16qam")
            try:
                frame = self.frame(tx, constellation)
                if frame.subcarriers * frame.symbols * (tx + rx) * net_depth(frame) <= MOST_WORK * (
                    1 + frame.waveform.real
                ):
                    return self.simulated(frame, rx)
            except uf.UnfoldedError:  # such as more pilots than symbols
                continue

    def frame(self, tx: int, constellation: str) -> uf.Frame:
        size, kind = self.pick(16, 32, 32, 32, 48, 64, 64, 144), WAVEFORMS[self.name]
        waveform = (
            kind(size, prefix=self.pick(size // 4, size // 8 + 8)) if self.name in ("ofdm", "gfdm") else kind(size)
        )
        periods, guard = self.pick(15, 15, 15, 25, 40, 50), self.pick(0, 0, size // 10, size // 4)
        precoder = self.pick(*[None] * 9, "dft", "alamouti", torch.tensor(self.rng.normal(size=(tx, 1))))
        pilots = self.pick("preamble", "preamble", "scattered", "scattered", "scattered", "comb")
        options = {"tx": tx, "pilots": pilots, "guards": (guard, guard), "precoder": precoder}
        frame = uf.Frame(waveform, periods * (1 + waveform.real), constellation, **options)
        uf.make_receiver("unfolded_net", frame, iterations=0)
        return frame

    def simulated(self, frame: uf.Frame, rx: int) -> tuple[uf.Simulator, Range]:
        waveform, bits, limits = frame.waveform, BITS[frame.constellation.name], pilot_limits(frame)
        longest = (
            min(limits.taps, waveform.prefix or waveform.fft_size, waveform.fft_size / 3) * 1e9 / waveform.sample_rate
        )
        longest *= self.pick(0.05, 0.3, 0.6, 1, 1, 1.2)
        direct = DelayProfile([0, longest / 3, longest], [0, -15, -20])
        channel = Fading(
            self.pick(*[RandomProfiles(longest)] * 4, direct), rx_correlation=self.pick(0, 0, 0, 0.7, 0.95)
        )
        fastest = (340 if limits.doppler_hz else 170) / (bits / 2) ** 0.5 / frame.tx / waveform.block**0.5
        speed_kmh = self.pick((0, 5), *((low * fastest, (low + 0.4) * fastest) for low in (0, 0.3, 0.6, 0.7)))
        snr_db = (
            3 * bits
            + self.pick(2, 6, 6, 10, 10, 16, 30)
            - 10 * np.log10(max(1, rx - frame.streams + 1) / frame.streams)
        )
        options: dict = {}
        if frame.tx > 1 and frame.precoder is None and self.rng.random() < 0.2:
            options["users"], snr_db = [*[uf.User()] * (frame.tx - 1), uf.User(power_db=-20)], snr_db + 20
        elif rx > frame.tx + 1 and self.rng.random() < 0.5:
            band = (-waveform.subcarriers / 4, waveform.subcarriers / 4)
            others = [{}, {}, {"duty": 0.15}, {"cfo": band, "bandwidth": waveform.subcarriers / 4}]
            options["interferer"] = self.pick(
                uf.Tone(sir_db=(-8, 12), cfo=band), *(uf.Interferer(sir_db=(-6, 12), **o) for o in others)
            )
        return uf.Simulator(frame, channel, rx, speed_kmh=speed_kmh, **options), (snr_db - 3, snr_db + 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("waveform", choices=WAVEFORMS)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=700)
    parser.add_argument("--start", type=Path, help="go on from these weights, of any waveform, at half the rate")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", uf.UnfoldedWarning)
    draws = Draws(args.waveform, seed=1)
    links = [draws.link() for _ in range(args.steps)]
    receiver = uf.make_receiver("unfolded_net", uf.Frame(WAVEFORMS[args.waveform]()), iterations=DISTINCT_LAYERS)
    if args.start:
        kind = WAVEFORMS[read_config(args.start)["waveform"]["name"]]
        earlier = uf.pretrained("unfolded_net", uf.Frame(kind()), args.start, iterations=DISTINCT_LAYERS)
        receiver.load_state_dict(earlier.state_dict(), strict=False)
    rate = 0.004 if args.start else 0.008
    settings = Settings(args.steps, 4, learning_rate=rate, validate_every=1000, validation_frames=VALIDATION_BATCH)
    notes = {"receiver_name": "unfolded_net", "constellation": ANY_CONSTELLATION, "depth_chosen": False}
    notes["training"] = dataclasses.asdict(settings) | {"links": "scripts/network.py"}
    path = args.out / "receiver.safetensors"
    train(receiver, links, settings, out=args.out, save=lambda trained: uf.save_weights(trained, path, **notes))


if __name__ == "__main__":
    main()
