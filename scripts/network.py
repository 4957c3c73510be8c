"""Train the shipped weights of `unfolded_net` for one kind of frame: python scripts/network.py WAVEFORM PILOTS OUT.

The links take turns. None has a named delay profile, or the large sizes of the docs' tables.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
import torch

import unfolded as uf
from unfolded.io.weights import ANY_CONSTELLATION
from unfolded.layers.adaptive import Admission
from unfolded.link.channels import Channel, DelayProfile, Exponential, RandomProfiles
from unfolded.receivers.als import DISTINCT_LAYERS
from unfolded.training import Settings, train
from unfolded.training.module import VALIDATION_BATCH, Links

WAVEFORMS = {"fbmc": uf.FBMC, "ofdm": uf.OFDM, "fmt": uf.FMT, "gfdm": uf.GFDM}


def link(
    frame: uf.Frame, rx: int, speed_kmh: tuple, snr_db: tuple, channel: Channel | float = 24000, *interferers: object
) -> tuple:
    """A number for the channel is the longest delay of random profiles, in ns."""
    channel = channel if isinstance(channel, Channel) else RandomProfiles(channel)
    return uf.Simulator(frame, channel, rx, speed_kmh=speed_kmh, interferer=interferers), snr_db


def sounded_twice() -> uf.Frame:
    """Two users on a comb each in two symbols, as on a 5G uplink, with a fifth of the bins empty."""
    pilots, mask = np.zeros((2, 160, 14), complex), np.zeros((160, 14), bool)
    mask[:, [2, 11]] = True
    for user in range(2):
        pilots[user, user::2, [2, 11]] = 2**0.5 * 1j ** np.random.default_rng(user).integers(4, size=(2, 80))
    return uf.Frame(uf.OFDM(160, 24, spacing=30e3), None, "16qam", pilots=pilots, pilot_mask=mask, guards=(16, 16))


def single_pilots(waveform: uf.waveforms.Waveform, symbols: int) -> uf.Frame:
    """256-QAM with an eighth of the points as pilots, on a slanted lattice and with no zeros around them."""
    subcarrier, symbol = np.indices((waveform.subcarriers, symbols))
    mask = (subcarrier + 3 * symbol) % 8 == 0
    pilots = np.random.default_rng(0).choice([-1, 1], mask.shape) * (0.5**0.5 if waveform.real else 1)
    return uf.Frame(waveform, None, "256qam", pilots=pilots, pilot_mask=mask)


def links_of(name: str, pilots: str) -> Links:
    kind = WAVEFORMS[name]
    slot = 2 if name == "fbmc" else 1  # symbols in the time of one FFT
    wide = kind(128, 16) if name == "ofdm" else kind(128)

    middle = kind(64, 12) if name == "ofdm" else kind(64)
    stranger, tone = uf.Interferer(sir_db=(-6, 12)), uf.Tone(sir_db=(-5, 15), cfo=(-15, 15))
    burst = uf.Interferer(sir_db=(-5, 20), duty=0.15)
    narrow = uf.Interferer(sir_db=(-3, 10), cfo=(-20, 20), bandwidth=12)

    def frame(periods: int, constellation: str, waveform: uf.waveforms.Waveform | None = None, **more: object):
        return uf.Frame(waveform or kind(), periods * slot, constellation, pilots=pilots, **more)

    echoes, others = DelayProfile([0, 2500, 7000, 11000, 15500, 19000], [0, -6, -5, -6, -9, -11]), []
    if name in ("fbmc", "ofdm"):
        others.append(link(frame(30, "qpsk", precoder="alamouti"), 1, (0, 100), (3, 16), 6000))
        others.append(link(frame(10, "qpsk", wide, guards=(70, 34)), 1, (0, 100), (4, 16), 6000))
    if pilots == "preamble":
        # FBMC needs to see 256-QAM move. The other waveforms then lose more frames.
        dense = [link(frame(24, "256qam"), 2, (30, 90), (38, 55), echoes)] if name == "fbmc" else []
        # Frames get lost where they start in a fade, so many are at a low SNR, on long echoes, or at one antenna.
        return [
            link(frame(55, "qpsk"), 2, (60, 170), (7, 17), echoes),
            link(frame(15, "64qam", wide), 2, (40, 180), (18, 32), 6000),
            link(frame(45, "qpsk"), 2, (0, 100), (3, 12), echoes),
            link(frame(30, "16qam"), 2, (0, 160), (14, 32)),
            link(frame(50, "qpsk"), 2, (80, 180), (8, 24)),
            link(frame(20, "qpsk", tx=2), 3, (0, 140), (2, 20)),
            link(frame(45, "qpsk"), 1, (10, 110), (12, 24), Exponential(3000)),
            link(frame(15, "256qam", guards=(4, 4)), 2, (0, 40), (30, 55)),
            link(frame(45, "qpsk"), 2, (0, 130), (0, 14)),
            link(frame(15, "16qam", tx=2), 2, (0, 30), (12, 26)),
            link(frame(20, "64qam"), 2, (0, 80), (18, 44)),
            *dense,
            link(frame(15, "16qam", middle), 4, (0, 60), (5, 26), 4000, stranger),
            link(frame(20, "16qam"), 3, (0, 60), (14, 28), 6000, tone, burst),
            *others,
        ]
    reach = 0.3 if name == "gfdm" else 1  # its blocks put the pilots five times as far apart
    links = [
        link(frame(30, "qpsk"), 2, (120 * reach, 350 * reach), (8, 24)),
        link(frame(25, "64qam"), 2, (0, 200 * reach), (20, 40), 32000),
        link(frame(15, "64qam", wide), 2, (0, 170 * reach), (14, 34), 6000),
        link(frame(30, "qpsk"), 2, (0, 340 * reach), (0, 30), 32000),
        link(frame(20, "16qam", tx=2), 4, (0, 150 * reach), (6, 26), 12000),
        link(single_pilots(kind(), 25 * slot), 1, (100, 500), (26, 40), 3000),
        link(frame(30, "qpsk"), 2, (240 * reach, 330 * reach), (10, 20)),
        link(frame(20, "256qam", guards=(4, 4)), 2, (0, 100 * reach), (30, 55), 12000),
        link(frame(20, "16qam", tx=2), 2, (0, 100 * reach), (12, 28), 6000),
    ]
    if name == "fbmc":  # three layers are few for OQAM: the harder links would cost the plain ones a tenth more errors
        links, others = [*links, link(frame(50, "qpsk"), 2, (60, 300), (10, 18), echoes)] * 2, []
    links += [
        link(frame(20, "16qam", middle), 4, (0, 80 * reach), (4, 26), 4000, stranger),
        link(frame(20, "16qam", middle), 3, (0, 80 * reach), (14, 28), 4000, tone, burst),
        link(frame(20, "16qam", middle), 4, (0, 80 * reach), (16, 30), 4000, narrow),
        *others,
    ]
    if name == "ofdm":
        links.append(link(sounded_twice(), 4, (0, 200), (4, 14), 3000))
        links.append(link(sounded_twice(), 4, (0, 60), (8, 20), 1000, uf.Interferer(sir_db=(0, 15))))
        links.append(link(frame(10, "64qam", kind(384, 30)), 2, (60, 200), (20, 32), 5000))
    return links


@torch.no_grad()
def back_off(receiver: uf.ALS, times: int) -> None:
    """Walk out from the preamble with more care than training chose.

    A frame in a thousand is lost by walking too fast. That is too rare for the gradient to see, so OFDM's walk ends up
    at the very edge. The shifts come from errors counted on validation frames of six links.
    """
    for step in receiver.modules():
        if isinstance(step, Admission):
            for scalar, shift in ((step.risk_limit, -0.4), (step.steepness, 0.7)):
                scalar.get_parameter("logit").add_(times * shift)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("waveform", choices=WAVEFORMS)
    parser.add_argument("pilots", choices=("preamble", "scattered"))
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--start", type=Path, help="go on from these weights, of any waveform, at half the rate")
    args = parser.parse_args()
    torch.set_num_threads(1)
    links, rate = links_of(args.waveform, args.pilots), 0.5 if args.start else 1
    receiver = uf.make_receiver("unfolded_net", uf.Frame(WAVEFORMS[args.waveform]()), iterations=DISTINCT_LAYERS)
    if args.start:
        kind = WAVEFORMS[uf.io.weights.read_config(args.start)["waveform"]["name"]]
        earlier = uf.pretrained("unfolded_net", uf.Frame(kind()), args.start, iterations=DISTINCT_LAYERS)
        receiver.load_state_dict(earlier.state_dict())
        if (kind, args.waveform, args.pilots) == (uf.OFDM, "gfdm", "preamble"):  # it must cross a block in each step
            back_off(receiver, -1)
    settings = Settings(
        args.steps,
        batch=5,
        learning_rate=0.025 * rate,
        network_learning_rate=0.003 * rate,
        validate_every=-(-args.steps // 2),
        validation_frames=VALIDATION_BATCH * len(links),
    )
    notes = {"receiver_name": "unfolded_net", "constellation": ANY_CONSTELLATION, "depth_chosen": False}
    notes["training"] = dataclasses.asdict(settings) | {"links": "scripts/network.py"}
    path = args.out / "receiver.safetensors"
    train(receiver, links, settings, out=args.out)
    if (args.waveform, args.pilots) == ("ofdm", "preamble") and not args.start:
        back_off(receiver, 1)
    uf.save_weights(receiver, path, **notes)


if __name__ == "__main__":
    main()
