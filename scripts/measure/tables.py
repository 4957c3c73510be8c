"""The jobs that print a table of fixed links."""

import csv
import time

from study import Study, ber, cell, run, table

import unfolded as uf
from unfolded.evaluation import evaluate
from unfolded.evaluation.cost.table import cells
from unfolded.io.results import read_results

NET, ADAPTIVE = "unfolded_net", "unfolded_adaptive"
PARTS = {
    "whitening": "spatial interference rejection",
    "noise_levels": "a noise level per subcarrier and symbol",
    "delay_prior": "PDP estimation",
    "doppler_prior": "Doppler spectrum estimation",
    "blind_doppler": "the blind first Doppler estimate",
    "path_subspace": "low-rank shrinkage of the taps",
    "admission": "reliability weights",
    "decision_weights": "correction for decision feedback",
    "reliability": "variance inflation",
    "joint_detection": "joint MIMO detection",
}
IMPAIRMENTS = {
    "none": "",
    "CFO within ±0.3, `track_cfo`": "cfo=[-0.3,0.3] track_cfo=true",
    "10 Hz linewidth, `track_cfo`": "radio.linewidth_hz=10 track_cfo=true",
    "I/Q imbalance of 1 dB and 5°, `track_iq`": "radio.iq_gain_db=1 radio.iq_phase_deg=5 track_iq=true",
    "co-channel interferer at 20 dB SIR": "interferer={sir_db:20}",
}
CLUSTERED = {"CDL-C, 4×16": "channel=cdl_c channel.delay_spread_ns=300 tx=4 rx=16", "UMa, 8×32": ""}
UPLINK = {
    "stock": "Sionna's default",
    "lmmse_k_best": "Sionna's LMMSE and K-best",
    "true_k_best": "K-best with perfect CSI",
    "unfolded_net": "`unfolded_net`",
    "unfolded_turbo": "`unfolded_adaptive`, `turbo=3`",
}
UPLINK_EBNO_DB, RESOURCE_BLOCKS, SLOTS_AT_ONCE = (1, 2, 3), 12, 10


def doppler(study: Study) -> None:
    """The network against lmmse and genie on static and time-varying channels."""
    receivers, lines = ("lmmse", NET, ADAPTIVE, "genie"), []
    for pilots, speed in (("preamble", 0), ("preamble", 120), ("scattered", 120), ("scattered", 300)):
        for waveform in ("fbmc", "ofdm"):
            keys = f"waveform={waveform} channel=vehb frame.pilots={pilots} speed_kmh={speed} snr_db=20"
            rows = study.evaluate(f"{keys} receivers=[{','.join(receivers)}]")
            lines.append([f"{waveform.upper()}, {pilots}, {speed}", *map(cell, rows)])
    table(["waveform, pilots, km/h", *(f"`{name}`" for name in receivers)], lines)


def clustered(study: Study) -> None:
    """Many users and antennas on 3GPP's clustered channels."""
    receivers, lines = ("lmmse+ep", NET, "genie"), []
    for name, keys in CLUSTERED.items():
        rows = study.evaluate(f"experiment=clustered {keys}")
        for snr_db in dict.fromkeys(row["snr_db"] for row in rows):
            found = {row["receiver"]: cell(row) for row in rows if row["snr_db"] == snr_db}
            lines.append([f"{name}, {snr_db:g} dB", *(found[receiver] for receiver in receivers)])
    table(["channel, SNR", "`lmmse` with EP", f"`{NET}`", "`genie`"], lines)


def shortcut(study: Study) -> None:
    """The adaptive receiver on a static channel, with and without its shortcut. The time includes the simulation."""
    lines = []
    for waveform in (uf.FBMC, uf.OFDM):
        frame = uf.Frame(waveform())
        receivers = {setting: uf.pretrained(ADAPTIVE, frame) for setting in ("on", "off")}
        receivers["off"].shortcut = None
        for setting, receiver in receivers.items():
            start = time.process_time()
            (row,) = evaluate(uf.Simulator(frame, "vehb"), {ADAPTIVE: receiver}, [20], study.frames, study.seed)
            rate = study.frames / (time.process_time() - start)
            lines.append([f"{waveform.__name__}, {setting}", cell(row), f"{rate:.0f}"])
    table(["shortcut", "BER (NMSE)", "frames/s"], lines)


def learning(study: Study) -> None:
    """What each channel model gains on a static channel, untrained and with the shipped weights."""
    keys, lines = "channel=vehb snr_db=20", []
    for name in ("informed", "unfolded", "unfolded_prior", "unfolded_exact", NET, "genie"):
        choices = ("weights=untrained", "weights=shipped") if name.startswith("unfolded") else ("",)
        cells = [cell(*study.evaluate(f"{keys} receivers=[{name}] {weights}")) for weights in choices]
        lines.append([f"`{name}`", *cells, *[""] * (2 - len(cells))])
    table(["receiver", "untrained", "shipped weights"], lines)


def ablation(study: Study) -> None:
    """The network with each of its parts switched off."""
    lines = []
    for part, meaning in {"": "nothing", **PARTS}.items():
        rows = [study.evaluate(f"experiment=ablation tx={tx} +receiver.without=[{part}]")[0] for tx in (1, 2)]
        lines.append([f"`{part}`: {meaning}" if part else meaning, *(cell(row, "nmse_median_db") for row in rows)])
    table(["`without`", "one stream", "two streams"], lines)


def impairments(study: Study) -> None:
    """BER under a frequency offset, phase noise, I/Q imbalance and an interferer."""
    keys = "waveforms=[fbmc,ofdm] channel=veha constellation=64qam snr_db=30"
    lines = [
        [name, *map(ber, study.evaluate(f"{keys} receivers=[{ADAPTIVE}] {more}"))] for name, more in IMPAIRMENTS.items()
    ]
    table(["impairment", "FBMC", "OFDM"], lines)


def uplink(study: Study) -> None:
    """Lost transport blocks on the 5G uplink, beside Sionna's receivers. A frame is one slot."""
    from unfolded.evaluation.benchmark.uplink import Uplink  # needs the extra `sionna`

    link = Uplink(RESOURCE_BLOCKS)
    lost = {name: dict.fromkeys(UPLINK_EBNO_DB, 0) for name in UPLINK}
    for ebno_db in UPLINK_EBNO_DB:
        for start in range(0, study.frames, SLOTS_AT_ONCE):
            slots = link.slots(min(SLOTS_AT_ONCE, study.frames - start), ebno_db, study.seed * 10_000 + start)
            for name in UPLINK:
                lost[name][ebno_db] += int(link.lost(link.detectors[name](slots), slots).sum())
    lines = [[UPLINK[name], *(f"{count / (2 * study.frames):.1%}" for count in lost[name].values())] for name in UPLINK]
    table(["BLER at an Eb/N0 of", *(f"{ebno_db} dB" for ebno_db in UPLINK_EBNO_DB)], lines)


def cost(study: Study) -> None:
    """The figures of `unfolded cost` that do not depend on the machine."""
    receivers = f"training,lmmse,informed,unfolded,unfolded_exact,{NET},{ADAPTIVE}"
    with run(f"cost receivers=[{receivers}] latency=false frames={study.frames} seed={study.seed}") as out:
        columns = cells(read_results(out / "cost.csv"))
    columns["receiver"] = [f"`{name}`" for name in columns["receiver"]]
    table(list(columns), zip(*columns.values(), strict=True))


def speed(study: Study) -> None:
    """The comparisons of `unfolded benchmark`, which has frames of its own. Any --frames makes it quick and rough."""
    with run(f"benchmark quick={study.frames > 0}") as out:
        rows = [row for row in csv.DictReader((out / "benchmark.csv").read_text("utf-8").splitlines()) if row["ratio"]]
    lines = [
        [row["work"], f"{float(row['frames_per_second']):,.0f}", row["against"], f"{float(row['ratio']):.2g}"]
        for row in rows
    ]
    table(["work", "frames/s", "against", "speed-up"], lines)
