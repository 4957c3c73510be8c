"""A code of your own around our link and in the receiver's loop, with one codeword in each frame.

Here it is Sionna's 5G LDPC code, which `code=ldpc` has ready. Needs the `sionna` extra. `--help` lists the options.
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from tqdm import tqdm

import unfolded as uf
from unfolded.evaluation.plots import STYLES
from unfolded.io.results import save_figure, write_table

WAVEFORMS = {"fbmc": uf.FBMC, "ofdm": uf.OFDM}
BATCH = 50
CLIP = 20  # as Sionna's decoder does


@torch.no_grad()
def block_error_rates(frame: uf.Frame, channel: str, snrs_db: Sequence[float], frames: int, seed: int) -> list[dict]:
    simulator = uf.Simulator(frame, channel, rx=2)
    encoder = LDPC5GEncoder(k=frame.bits // 2, n=frame.bits, device="cpu")
    decoder = LDPC5GDecoder(encoder, num_iter=20, device="cpu")
    soft_decoder = LDPC5GDecoder(encoder, num_iter=20, hard_out=False, return_infobits=False, device="cpu")

    def extrinsic(llr: torch.Tensor) -> torch.Tensor:
        llr = llr.clamp(-CLIP, CLIP)
        return soft_decoder(llr) - llr

    receivers = {
        "training": uf.make_receiver("training", frame),
        "informed": uf.make_receiver("informed", frame),
        "unfolded_exact": uf.pretrained("unfolded_exact", frame),
        "unfolded_turbo": uf.pretrained("unfolded_adaptive", frame, decoder=extrinsic, turbo=3),
    }
    generator = torch.Generator().manual_seed(seed)

    errors = {(snr_db, name): 0 for snr_db in snrs_db for name in receivers}
    for start in tqdm(range(0, frames, BATCH), unit="batch", leave=False, delay=1):
        count = min(BATCH, frames - start)
        message = torch.randint(2, (count, encoder.k), generator=generator).float()
        for snr_db in snrs_db:
            sent = simulator(count, snr_db, seed, start=start, bits=encoder(message))
            for name, receiver in receivers.items():
                decoded = decoder(receiver(sent.samples).llr)  # both libraries use log P(1)/P(0)
                errors[snr_db, name] += int((decoded != message).any(1).sum())
    return [
        {"receiver": name, "snr_db": snr_db, "frames": frames, "block_errors": count, "bler": count / frames}
        for (snr_db, name), count in errors.items()
    ]


def plot(rows: Sequence[dict], title: str) -> Figure:
    figure = Figure(figsize=(5.4, 4.2), dpi=130, layout="constrained")
    axes = figure.subplots()
    for name in dict.fromkeys(row["receiver"] for row in rows):
        points = [row for row in rows if row["receiver"] == name and row["block_errors"]]
        colour, marker = STYLES[name]
        snr_db, bler = ([row[key] for row in points] for key in ("snr_db", "bler"))
        axes.plot(snr_db, bler, color=colour, marker=marker, markerfacecolor="none", label=name)
    axes.set(yscale="log", ylim=(0.5 / rows[0]["frames"], 1), xlabel="SNR (dB)", ylabel="Block error rate", title=title)
    axes.grid(which="both", linewidth=0.4, alpha=0.6)
    axes.legend()
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--waveform", choices=WAVEFORMS, default="fbmc")
    parser.add_argument("--channel", default="vehb")
    parser.add_argument("--snr-db", type=float, nargs="+", default=[0, 3, 6, 9, 12])
    parser.add_argument("--frames", type=int, default=100, help="codewords at each SNR")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path(time.strftime("outputs/sionna_ldpc/%Y-%m-%d_%H-%M-%S")))
    options = parser.parse_args(arguments)
    if options.frames < 1:
        parser.error("--frames must be at least 1")
    if (options.out / "bler.csv").exists():
        parser.error(f"{options.out} holds earlier results: choose another --out")

    frame = uf.Frame(WAVEFORMS[options.waveform]())
    try:
        rows = block_error_rates(frame, options.channel, sorted(set(options.snr_db)), options.frames, options.seed)
    except uf.UnfoldedError as error:
        parser.error(str(error))
    print("SNR dB  receiver        block errors      BLER")
    for row in rows:
        print(f"{row['snr_db']:>6g}  {row['receiver']:<14}  {row['block_errors']:>12}  {row['bler']:.2e}")
    write_table(options.out / "bler.csv", rows)
    title = f"{options.waveform.upper()}, {options.channel}, 1×2, QPSK, rate-1/2 5G LDPC"
    save_figure(plot(rows, title), options.out / "bler")
    print(f"wrote {options.out / 'bler.csv'} and the plot beside it")


if __name__ == "__main__":
    main()
