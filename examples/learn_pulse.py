"""Learn the transmit and receive pulses of OFDM for a fast channel, through the simulator and the lmmse receiver.

python examples/learn_pulse.py --out learned
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import unfolded as uf
from unfolded.evaluation import evaluate
from unfolded.link.energy import frame_energy
from unfolded.training import Settings, train

SNR_DB = 30


def link(waveform):
    frame = uf.Frame(waveform, symbols=14, constellation="16qam", pilots="comb", pilot_spacing=2)
    return uf.Simulator(frame, "veha", speed_kmh=500), uf.make_receiver("lmmse", frame)


def main(steps=150, frames=4000, out=None):
    # CP-OFDM is the filter bank with two rectangles, so learning starts from it, at the same rate and latency.
    ofdm = uf.OFDM(subcarriers=32, prefix=8)
    transmit, receive = (torch.nn.Parameter(torch.tensor(taps)) for taps in (ofdm.prototype, ofdm.receive_prototype))
    bank = uf.FilterBank(32, ofdm.hop, transmit, receive_prototype=receive, phase=ofdm.phase)
    simulator, receiver = link(bank)
    settings = Settings(steps, snr_db=SNR_DB, loss="bce", network_learning_rate=0.004, validation_frames=16)
    train(receiver, simulator, settings, out=out)
    if out is not None:
        np.savez(Path(out) / "pulses.npz", prototype=bank.prototype, receive_prototype=bank.receive_prototype)

    scores = {}
    for name, waveform in {"CP-OFDM": ofdm, "learned": bank.frozen()}.items():
        simulator, receiver = link(waveform)
        score = scores[name] = evaluate(simulator, {name: receiver}, SNR_DB, frames)[name]  # on the test split
        interval = f"{score.ber_low:.2e} to {score.ber_high:.2e}"
        print(f"{name}: BER {score.ber:.2e} ({interval}), energy of a frame {frame_energy(simulator.frame):.1f}")
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--frames", type=int, default=4000)
    parser.add_argument("--out", help="a folder for pulses.npz, the log and the picture")
    main(**vars(parser.parse_args()))
