"""The jobs that draw their links at random: simulated links, and recordings from independent transmitters."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from study import Study, table
from torch import Tensor

import unfolded as uf
from unfolded.link import Fading, make_channel

BITS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
ANTENNAS = [(1, 1), (1, 2), (1, 4), (2, 2), (2, 4), (2, 8), (3, 4), (4, 8)]
FAR_USER_DB = 25


def draw_link(rng: np.random.Generator) -> tuple[uf.Simulator, float, Callable[[Tensor], Tensor]]:
    """A simulator, an SNR, and what the receive chains do to the samples, which loses no information."""

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    size, constellation, (tx, rx) = pick(16, 32, 64, 64, 128, 256), pick(*BITS), pick(*ANTENNAS)
    waveform, guard = pick(*[uf.OFDM(size, size // 8 + 8)] * 3, uf.FBMC(size)), pick(0, size // 10, size // 4)
    precoder = pick(*[None] * 5, "dft", "alamouti", torch.tensor(rng.normal(size=(tx, 1, 2)) @ [1, 1j]))
    layout = {"tx": tx, "pilots": pick("preamble", "scattered", "scattered", "comb"), "guards": (guard, guard)}
    channel = Fading(make_channel(pick("epa", "eva", "etu", "tdl_d")), rx_correlation=pick(0, 0, 0.7, 0.9, 0.97))
    snr_db = 3 * BITS[constellation] + pick(4, 10, 20, 40) - 10 * np.log10((rx - tx + 1) / tx)
    gains = torch.tensor(10 ** rng.uniform(-0.5, 0.5, (rx, 1))).float()
    chains = pick(
        *[lambda samples: samples] * 3,
        lambda samples: torch.cat([samples, 0 * samples[:, :1]], 1),
        lambda samples: torch.cat([samples, samples[:, :1]], 1),
        lambda samples: samples * gains,
    )
    options: dict[str, Any] = {"speed_kmh": pick(0, 3, 30, 120)}
    if tx > 1 and precoder is None and rng.random() < 1 / 6:
        options["users"] = [*[uf.User()] * (tx - 1), uf.User(power_db=-FAR_USER_DB)]
        snr_db += FAR_USER_DB
    try:
        frame = uf.Frame(waveform, 14 * (1 + waveform.real), constellation, precoder=precoder, **layout)
        uf.make_receiver("lmmse", frame)
        return uf.Simulator(frame, channel, rx, **options), snr_db, chains
    except uf.UnfoldedError:  # not every precoder goes with every waveform and number of antennas
        return draw_link(rng)


def random(study: Study) -> None:
    """The network against lmmse and genie on links drawn at random."""
    rng, counts = np.random.default_rng(study.seed), np.zeros(3, int)
    for _ in range(study.frames):
        simulator, snr_db, chains = draw_link(rng)
        frame = simulator.frame
        sent = simulator(max(4, 1024 // (frame.subcarriers * frame.tx)), snr_db, study.seed)
        estimate = uf.pretrained("unfolded_net", frame)(chains(sent.samples))
        others = uf.make_receiver("lmmse", frame)(chains(sent.samples)), uf.make_receiver("genie", frame)(sent)
        ours, lmmse, genie = ((result.bits != sent.bits).double().mean(1) for result in (estimate, *others))
        counts += [
            bool(ours.mean() <= 1.5 * genie.mean() + 2e-4),
            bool(ours.mean() > 1.2 * lmmse.mean() + 5 / sent.bits.numel()),
            bool((estimate.trusted & (ours > 0.05 + 2 * genie)).any()),
        ]
    outcomes = (
        "BER at most 1.5 times that of `genie`, plus 2e-4",
        "BER over 1.2 times that of `lmmse`, plus five errors",
        "a trusted frame with a BER over twice that of `genie`, plus 0.05",
    )
    lines = [[outcome, f"{count} of {study.frames}"] for outcome, count in zip(outcomes, counts, strict=True)]
    table(["`unfolded_net` has", "links"], lines)


def sync(study: Study) -> None:
    """Frame search and decoding on recordings from random transmitters that share no code with the package."""
    from tests.random_radios import draw
    from tests.scoring import tally

    total: Counter[str] = Counter()
    for index in range(study.frames):
        total.update(tally(draw([study.seed, index])))
    found, ratio = total["findable"] - total["missed"], total["errors of unfolded_adaptive"]
    ratio /= max(total["errors of informed"], 1)
    lines = [
        ["frames found, of those that a correlator with the true CFO finds", f"{found} of {total['findable']}"],
        ["trusted frames with a BER over 0.25", f"{total['wrong and trusted']} of {total['trusted']}"],
        ["bit errors of `unfolded_adaptive` over those of `informed`", f"{ratio:.2f}"],
    ]
    table(["with `sync=true`", "result"], lines)
