"""Make the figure and the table of docs/precoders.md: python scripts/precoders.py."""

import math
import warnings

import torch
from figures import SEED, save, table
from matplotlib.figure import Figure

import unfolded as uf
from unfolded.evaluation import evaluate
from unfolded.evaluation.papr import ccdf, exceeded_db, papr_db

LEARNED = ("unfolded_net", "unfolded_adaptive")
STYLES = {"unfolded_net": "o-", "unfolded_adaptive": "s:", "genie": "--", "perfect": "--"}
FLAT_FRAMES = 4096


def rates(simulator: uf.Simulator, bound: str, snr_db: float, frames: int) -> dict[str, float]:
    receivers = {name: uf.pretrained(name, simulator.frame) for name in LEARNED}
    receivers[bound] = uf.make_receiver(bound, simulator.frame)
    return {name: score.ber for name, score in evaluate(simulator, receivers, snr_db, frames, SEED).items()}


def line(link: str, found: dict[str, float], reference: float, name: str) -> list[str]:
    return [link, f"{name}, {reference:.1e}", *(f"{found[ours] / reference:.2f}" for ours in LEARNED)]


def on_its_fades(simulator: uf.Simulator) -> float:
    """The mean of Q(√(Σ|h|²/σ²)) over the frames that ran, which the closed form takes over all fades."""
    parts = [simulator(256, 10, SEED, start=start).taps for start in range(0, FLAT_FRAMES, 256)]
    return float(torch.erfc((5 * torch.cat(parts).abs().square().sum((1, 2, 3))).sqrt()).mean() / 2)


def sweep(
    axes, simulator: uf.Simulator, label: str, bound: str, points: dict[int, int], colour: str
) -> list[list[str]]:
    """`points` has the frames of each SNR."""
    found = [rates(simulator, bound, *point) for point in points.items()]
    for name in found[0]:
        axes.semilogy(
            list(points), [one[name] for one in found], STYLES[name], color=colour, label=f"{label}, {name}", ms=3
        )
    return [
        line(f"{axes.get_title()}, {label}, {snr_db} dB", one, one[bound], f"`{bound}`")
        for snr_db, one in zip(points, found, strict=True)
    ]


def main() -> None:
    figure, lines = Figure((10.5, 3.6), layout="constrained"), []
    moving, spread, peaks = figure.subplots(1, 3)
    moving.set(title="Alamouti, VehA, 120 km/h", xlabel="SNR (dB)", ylabel="BER")
    spread.set(title="DFT, 16-QAM, EVA", xlabel="SNR (dB)", ylabel="BER")
    peaks.set(title="16-QAM, 128 subcarriers", xlabel="PAPR (dB)", ylabel="probability of a higher one")
    root = math.sqrt(2.5 / 3.5)  # each of two branches has a quarter of Es/N0 = 10 as its Eb/N0
    theory = ((1 - root) / 2) ** 2 * (2 + root)
    for index, waveform in enumerate((uf.OFDM(), uf.FBMC())):
        name = type(waveform).__name__
        flat = uf.Simulator(uf.Frame(waveform, precoder="alamouti"), "rayleigh", 1)
        found = rates(flat, "perfect", 10, FLAT_FRAMES)
        link = f"Alamouti, flat Rayleigh, {name}, 10 dB"
        lines += [
            line(link, found, theory, "closed form"),
            line(link, found, on_its_fades(flat), "theory on these fades"),
        ]
        frame = uf.Frame(waveform, pilots="scattered", precoder="alamouti")
        simulator = uf.Simulator(frame, "veha", 1, speed_kmh=120)
        lines += sweep(moving, simulator, name, "genie", {10: 64, 15: 128, 20: 384}, f"C{index}")
    plain, frame = (uf.Frame(uf.OFDM(128, 16), 14, "16qam", precoder=name) for name in (None, "dft"))
    lines += sweep(spread, uf.Simulator(frame, "eva", 1), "OFDM", "perfect", {15: 128, 20: 128, 25: 256}, "C0")
    for label, sent in (("OFDM", plain), ("DFT-spread OFDM", frame)):
        ratios = papr_db(sent, 4000, SEED)
        peaks.semilogy(*ccdf(ratios), label=label)
        print(f"PAPR of {label} at 1e-3: {exceeded_db(ratios)[1e-3]:.1f} dB")
    for axes in (moving, spread, peaks):
        axes.grid(alpha=0.3)
        axes.legend(fontsize=7)
    save(figure, "precoders")
    table(["link", "BER of", "network over it", "adaptive over it"], lines)


if __name__ == "__main__":
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=uf.UnfoldedWarning):
        main()
