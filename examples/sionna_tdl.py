"""Sionna's 3GPP TDL channels, static or time-varying, through our simulator and receivers.

Needs the `sionna` extra. `--help` lists the options.
"""

import argparse
from collections.abc import Sequence

import sionna.phy
import torch
from sionna.phy.channel import cir_to_time_channel, time_lag_discrete_time_channel
from sionna.phy.channel.tr38901 import TDL
from torch import Tensor

import unfolded as uf
from unfolded.link.metrics import nmse

WAVEFORMS = {"fbmc": uf.FBMC, "ofdm": uf.OFDM}
RX, BATCH = 2, 16


def tdl_taps(frame: uf.Frame, model: str, delay_spread: float, frames: int, speed_kmh: float = 0.0) -> Tensor:
    """Taps [frames, rx, tx, tap] at the frame's sample rate, or [frames, rx, tx, time, tap] if they vary in time."""
    rate = frame.waveform.sample_rate
    tdl = TDL(model, delay_spread, 3.5e9, min_speed=speed_kmh / 3.6, num_rx_ant=RX, num_tx_ant=frame.tx, device="cpu")
    gains, delays = tdl(frames, num_time_steps=frame.length if speed_kmh else 1, sampling_frequency=rate)
    first, last = time_lag_discrete_time_channel(rate, float(delays.max()))
    # Sionna's axes: batch, receiver, its antenna, transmitter, its antenna, time, lag. Lag `first` becomes tap 0.
    taps = cir_to_time_channel(rate, gains, delays, first, last)[:, 0, :, 0].squeeze(3)
    return taps / frame.tx**0.5  # taps of your own are applied as they are, so keep the received power at one


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--waveform", choices=WAVEFORMS, default="fbmc")
    parser.add_argument("--model", choices=list("ABCDE"), default="C")
    parser.add_argument("--delay-spread", type=float, default=1e-6, help="in seconds")
    parser.add_argument("--speed-kmh", type=float, default=0, help="at 3.5 GHz")
    parser.add_argument("--snr-db", type=float, default=20)
    parser.add_argument("--frames", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.frames < 1:
        parser.error("--frames must be at least 1")

    sionna.phy.config.seed = options.seed
    frame = uf.Frame(WAVEFORMS[options.waveform]())
    simulator = uf.Simulator(frame, rx=RX)
    receivers = {name: uf.make_receiver(name, frame) for name in ("training", "informed")}
    receivers |= {name: uf.pretrained(name, frame) for name in ("unfolded_exact", "unfolded_adaptive")}
    totals = torch.zeros(len(receivers), 2)
    for start in range(0, options.frames, BATCH):
        count = min(BATCH, options.frames - start)
        taps = tdl_taps(frame, options.model, options.delay_spread, count, options.speed_kmh)
        sent = simulator(count, options.snr_db, options.seed, start=start, taps=taps)
        for total, receiver in zip(totals, receivers.values(), strict=True):
            estimate = receiver(sent.samples)
            total[0] += nmse(frame, estimate.channel_over_time, sent.channel_over_time).sum()
            total[1] += (estimate.bits != sent.bits).sum() / frame.bits

    print(f"TDL-{options.model} at {options.speed_kmh:g} km/h, {options.snr_db:g} dB, {options.frames} frames")
    print("receiver           NMSE dB       BER")
    for name, (error, ber) in zip(receivers, totals / options.frames, strict=True):
        print(f"{name:<17}  {10 * error.log10():>7.1f}  {ber:.2e}")


if __name__ == "__main__":
    main()
