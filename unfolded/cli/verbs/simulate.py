"""`unfolded simulate`."""

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from unfolded.cli.builders.link import build_frame, build_simulator, level_key
from unfolded.cli.device import select_device
from unfolded.cli.job import check_memory, claim_output, note, resolved
from unfolded.errors import check_count, check_name
from unfolded.evaluation.monte_carlo import default_batch
from unfolded.io.recordings import FORMATS, write_recording
from unfolded.io.recordings.guards import TEXT_LIMIT, check_size
from unfolded.io.results import FORMAT_VERSION
from unfolded.link import Simulator, Transmission
from unfolded.link.ranges import limits

FIELDS = ("samples", "symbols", "channel", "bits", "taps", "cfo", "noise_variance")
BATCHED_FORMATS = ("npz", "npy", "mat")


def run(hydra_config: DictConfig) -> None:
    config = resolved(hydra_config)
    (device, described), frames = select_device(config["device"]), config["frames"]
    note("device", str(device))
    check_count("frames", frames)
    check_count("seed", config["seed"], 0)
    check_name("format", config["format"], FORMATS)
    level = level_key(config)
    ends = limits(level, config[level], 300)
    frame = build_frame(config)
    simulator = build_simulator(config, frame, device).to(device)
    snr_db = config["snr_db"] if level == "snr_db" else [simulator.snr_db(end) for end in ends]
    size = _check_size(config["format"], frames, simulator)
    check_memory(6 * size, torch.device("cpu"), "lower frames")
    truth = [] if config["format"] in ("npz", "mat") else ["frames.truth.npz"]
    out = claim_output(config, [f"frames.{config['format']}*", *truth])

    batch = default_batch(simulator)
    fields = [*FIELDS, *["channel_over_time"] * simulator.moves, *["doppler_hz"] * any(simulator.doppler_hz)]
    fields += ["message"] * (simulator.code is not None)
    parts: dict[str, list[np.ndarray]] = {}
    for start in range(0, frames, batch):
        sent = simulator(min(batch, frames - start), snr_db, config["seed"], start=start)
        for name, values in ({name: getattr(sent, name) for name in fields} | _drawn(simulator, sent)).items():
            parts.setdefault(name, []).append(values.numpy(force=True))
    arrays = {name: np.concatenate(parts.pop(name)) for name in list(parts)}
    samples, extras = arrays.pop("samples"), frame.layout() | {"format_version": np.array(FORMAT_VERSION)}
    if config["format"] not in BATCHED_FORMATS:
        extras |= {"rx": np.array(simulator.rx), "position": np.arange(frames) * samples.shape[-1]}
    paths = write_recording(out / "frames", samples, config["format"], frame.waveform.sample_rate, arrays | extras)
    print("wrote", " and ".join(map(str, paths)), f"({described})")  # scripts take the path from the first line
    if config["format"] not in BATCHED_FORMATS and frames > 1:
        search = "sync=true or " * (config["frame"]["pilots"] == "preamble")
        print(f"the frames lie end to end: decode them with {search}period={samples.shape[-1]}")


def _drawn(simulator: Simulator, sent: Transmission) -> dict[str, Tensor]:
    """The impairments and user parameters that were drawn for each frame."""
    drawn = {f"radio_{key}": getattr(sent.radio, key) for key in simulator.radio.ranges()}
    keys = ("doppler_hz", "power_db", "cfo", "delay") if sent.users else ()
    return drawn | {f"user_{key}": getattr(sent.users, key) for key in keys}


def _check_size(format: str, frames: int, simulator: Simulator) -> int:
    """Refuse a file that is too large for `decode` to read, and return the bytes of its largest array."""
    frame, number = simulator.frame, simulator.anchor.element_size()
    values = 2 * simulator.rx * (frame.length + simulator.taps)
    symbols = frame.tx * frame.subcarriers * frame.symbols * (1 if frame.waveform.real else 2)
    channels = 2 * simulator.rx * frame.tx * (frame.subcarriers + simulator.taps)
    over_time = 2 * simulator.rx * frame.tx * frame.subcarriers * frame.symbols * simulator.moves
    parts = [values * number, symbols * number, frame.bits, channels * number, over_time * number]
    what = f"a {format} file of {frames} frames"
    check_size(what, frames * (sum(parts) if format == "mat" else max(parts)), fix="lower frames")
    if format == "csv":
        check_size(what, frames * values * (2 * number + 9), TEXT_LIMIT, "lower frames, or choose another format")
    return frames * max(parts[0], parts[-1])
