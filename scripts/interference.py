"""Make the figure on interference in docs/radios.md: python scripts/interference.py [--frames N].

It draws lost blocks against the SIR and the SNR, and prints where each receiver loses a tenth of them.
"""

import argparse
import dataclasses
import warnings
from functools import partial

import numpy as np
import torch
from figures import SEED, save, table
from matplotlib.figure import Figure

import unfolded as uf
from unfolded.layers import State
from unfolded.layers.network.noise import NoiseEstimate
from unfolded.layers.whitening import Whitening
from unfolded.receivers import Receiver

FRAMES = {"OFDM": (uf.OFDM(64, 16), 14), "FBMC": (uf.FBMC(64), 28)}
SNR_DB, RX, BATCH, LOST = 12, 4, 20, 0.1
SIRS_DB, SIR_DB, SNRS_DB = (-9, -6, -3, 0, 3, 6, 9), 3, (3, 5, 7, 9, 12, 15)
TOLD = "unfolded_net, told the covariance"


def told(receiver: Receiver, samples: torch.Tensor, interference: torch.Tensor, snr_db: float) -> uf.Estimate:
    """The network with the true noise and the interference's own covariance on each subcarrier, from the start on."""
    frame, noise = receiver.frame, 10 ** (-snr_db / 10)
    grid = frame.waveform.demodulate(interference, frame.symbols).transpose(1, 2)
    covariance = grid @ grid.mH / frame.symbols
    precision = torch.linalg.inv(torch.eye(RX) + covariance / noise).permute(0, 2, 3, 1)[..., None]

    def truth(state: State) -> State:
        level = torch.ones(len(samples), 1, frame.subcarriers, frame.symbols)
        whitening = Whitening(precision, level, torch.ones(len(samples), RX))
        return dataclasses.replace(state, whitening=whitening).with_noise(noise / state.scale**2)

    steps = [step for step in receiver.modules() if isinstance(step, NoiseEstimate)]
    hooks = [step.register_forward_hook(lambda _, __, state: truth(state)) for step in steps]
    first = receiver.initialiser.updates[0]
    hooks.append(first.register_forward_pre_hook(lambda _, given: (given[0], truth(given[1]), *given[2:])))
    try:
        return receiver.solve(samples, None)
    finally:
        for hook in hooks:
            hook.remove()


def measure(frame: uf.Frame, frames: int, points: list[tuple[int, int]]) -> dict[str, np.ndarray]:
    """For each receiver, [point, (BLER, BER)] at these SIRs and SNRs."""
    code = uf.LDPC(frame, rate=0.5)
    link = partial(uf.Simulator, frame, "eva", RX, speed_kmh=30, code=code)
    receivers = {name: uf.pretrained(name, frame) for name in ("unfolded_net", "unfolded_adaptive")}
    receivers = {"lmmse": uf.make_receiver("lmmse", frame), **receivers}
    rates = {name: np.zeros((len(points), 2)) for name in (*receivers, TOLD)}
    for start in range(0, frames, BATCH):
        for point, (sir_db, snr_db) in enumerate(points):
            sent = link(interferer=uf.Interferer(sir_db=sir_db))(BATCH, snr_db, SEED, start=start)
            estimates = {name: receiver(sent.samples) for name, receiver in receivers.items()}
            estimates[TOLD] = told(receivers["unfolded_net"], sent.samples, sent.interference, snr_db)
            for name, estimate in estimates.items():
                wrong = (code.decode(estimate.llr) != sent.message).any(1), estimate.bits != sent.bits
                rates[name][point] += [float(part.float().mean()) * BATCH / frames for part in wrong]
    return rates


def threshold(lost: np.ndarray, levels: tuple[int, ...]) -> str:
    """The level at which the BLER last falls through `LOST`, interpolated in its logarithm."""
    above = np.flatnonzero(lost > LOST)
    if not len(above) or above[-1] == len(lost) - 1:
        return f"over {levels[-1]}" if len(above) else f"under {levels[0]}"
    ends = slice(above[-1], above[-1] + 2)
    return f"{np.interp(-np.log(LOST), -np.log(lost[ends].clip(1e-3)), levels[ends]):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100)
    frames = -(-parser.parse_args().frames // BATCH) * BATCH
    figure, lines = Figure((10, 5.4), layout="constrained"), []
    by_sir, by_snr = f"SIR (dB) at an SNR of {SNR_DB} dB", f"SNR (dB) at an SIR of {SIR_DB} dB"
    for row, (title, (waveform, symbols)) in zip(figure.subplots(2, 3), FRAMES.items(), strict=True):
        frame = uf.Frame(waveform, symbols, "16qam", pilots="scattered")
        sirs = measure(frame, frames, [(sir_db, SNR_DB) for sir_db in SIRS_DB])
        snrs = measure(frame, frames, [(SIR_DB, snr_db) for snr_db in SNRS_DB])
        panels = (sirs, SIRS_DB, by_sir, 1), (sirs, SIRS_DB, by_sir, 0), (snrs, SNRS_DB, by_snr, 0)
        for axes, (rates, levels, label, part) in zip(row, panels, strict=True):
            for name, values in rates.items():
                shown = np.where(values[:, part] > 0, values[:, part], np.nan)
                axes.semilogy(levels, shown, "k--" if name == TOLD else "o-", label=name, markersize=3)
            axes.set(xlabel=label, ylabel=f"{title}: {('BLER', 'BER before the decoder')[part]}")
            axes.grid(alpha=0.3)
            if not part:
                lines.append([f"{title}, {label}", *(threshold(values[:, 0], levels) for values in rates.values())])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=8, frameon=False)
    save(figure, "interference")
    table(["at 10% lost blocks", *sirs], lines)


if __name__ == "__main__":
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=uf.UnfoldedWarning):
        main()
