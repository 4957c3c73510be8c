"""Make the figures of coded links and of several users: python scripts/links.py [coded] [users] [llrs].

They are in docs/coding.md and docs/radios.md. Coded runs are kept in outputs/figures and resumed from there.
"""

import argparse
import warnings

import torch
from figures import SEED, evaluate, save, table

import unfolded as uf
from unfolded.evaluation.plots import plot

SLOT = {"fbmc": 28, "ofdm": 14}  # symbols
WAVEFORMS = {"FBMC": uf.FBMC, "OFDM": uf.OFDM}
BATCH = 20
ENOUGH_ERRORS, MOST_FRAMES = 300, 400


def coded() -> None:
    """Lost blocks in frames of a slot's length."""
    rows = []
    for name, symbols in SLOT.items():
        keys = f"experiment=coded waveforms=[{name}] frame.symbols={symbols} ebno_db=[0,2,4,6,8]"
        rows += evaluate(f"coded_{name}", keys, 128)
    save(plot(rows, ["bler"], x="ebno_db", width="page", intervals=False), "coded")
    lost: dict[tuple[str, ...], list[str]] = {}
    for row in sorted(rows, key=lambda row: row["ebno_db"]):
        link = f"{row['waveform'].upper()}, {float(row['speed_kmh'] or 0):g} km/h"
        lost.setdefault((link, row["receiver"]), []).append(str(row["block_errors"]))
    receivers, links = (list(dict.fromkeys(key[part] for key in lost)) for part in (1, 0))
    table(["", *links], ([f"`{name}`", *(" ".join(lost[link, name]) for link in links)] for name in receivers))


def users(frames: int = 200) -> None:
    """Each user's bit errors, synchronised and not, on the same bits and fading."""
    links = [[uf.User(), uf.User(power_db=-6)], [uf.User(cfo=0.05), uf.User(cfo=-0.03, delay=3, power_db=-6)]]
    lines = []
    for name, waveform in WAVEFORMS.items():
        frame = uf.Frame(waveform(), tx=2)
        receiver = uf.pretrained("unfolded_adaptive", frame)
        for channel in ("peda", "veha"):
            errors = torch.zeros(2, 2, dtype=torch.int64)
            for counts, link in zip(errors, links, strict=True):
                simulator = uf.Simulator(frame, channel, 4, users=link)
                for start in range(0, frames, BATCH):
                    sent = simulator(BATCH, 15, SEED, start=start)
                    counts += (receiver(sent.samples).bits != sent.bits).view(BATCH, 2, -1).sum((0, 2))
            cells = [
                f"{together:,} → {apart:,} ({apart / max(together, 1):.2f})" for together, apart in errors.T.tolist()
            ]
            lines.append([name, channel, f"{frames * frame.bits // 2:,}", *cells])
    table(["waveform", "channel", "bits a user", "user 1", "user 2"], lines)


def llrs() -> None:
    """The bit errors over those that the LLRs predict."""

    def ratio(simulator: uf.Simulator, receiver: torch.nn.Module, snr_db: float) -> str:
        errors, predicted = 0, 0.0
        for start in range(0, MOST_FRAMES, BATCH):
            sent = simulator(BATCH, snr_db, SEED, start=start)
            estimate = receiver(sent.samples)
            errors += int((estimate.bits != sent.bits).sum())
            predicted += float(torch.sigmoid(-estimate.llr.abs()).sum())
            if predicted > ENOUGH_ERRORS:
                break
        return f"{errors / predicted:.2f} ({errors:,})"

    snrs_db, lines = (0, 5, 10, 15), []
    for name, waveform in WAVEFORMS.items():
        for tx, rx in ((2, 2), (2, 4), (4, 4)):
            frame = uf.Frame(waveform(), 2 * SLOT[name.lower()], tx=tx)
            link = uf.Simulator(frame, "peda", rx), uf.pretrained("unfolded_adaptive", frame)
            lines.append([name, f"{tx}×{rx}", *(ratio(*link, snr_db) for snr_db in snrs_db)])
    table(["waveform", "antennas", *(f"{snr_db} dB" for snr_db in snrs_db)], lines)


if __name__ == "__main__":
    parts = {"coded": coded, "users": users, "llrs": llrs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default all")
    names = parser.parse_args().names or list(parts)
    if set(names) - set(parts):
        parser.error(f"choose from {', '.join(parts)}")
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=uf.UnfoldedWarning):
        for name in names:
            parts[name]()
