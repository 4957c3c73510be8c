"""`unfolded evaluate`."""

from __future__ import annotations

import math
import re
import textwrap
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from omegaconf import DictConfig
from torch import nn
from tqdm import tqdm

from unfolded.cli.job import (
    Config,
    as_list,
    check_memory,
    checksums,
    choose_device,
    claim_output,
    group_option,
    resolved,
    standard,
    typed_keys,
)
from unfolded.cli.link import build_frame, build_simulator, frame_bytes, level_key, link_files
from unfolded.cli.receivers import build_receivers, span_for, tune, turbo_rounds, weight_files
from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.evaluation import evaluate
from unfolded.evaluation.monte_carlo import check_stopping
from unfolded.evaluation.plots import QUANTITIES, plot
from unfolded.io.results import CONDITIONS, STILL, read_results, save_figure, write_table
from unfolded.io.weights import read_config
from unfolded.launch import external_rank, hardware, ignore_lightning_warnings, plain_lightning, start_method
from unfolded.link import Simulator
from unfolded.link.motion import doppler_shift

if TYPE_CHECKING:
    from lightning.fabric import Fabric

Links = dict[str, tuple[list[Simulator], dict[str, nn.Module]]]
"""For each waveform, a simulator at each speed, and the receivers."""
Rows = list[dict[str, Any]]

PAPER_RECEIVERS = ["training", "blind", "informed", "perfect"]
SHARED_WAVEFORM_KEYS = ("subcarriers", "fft_size", "spacing")
SURE_FRAMES = 100_000  # a run that stops on errors is taken as no longer than this when deciding to compile
RESULTS = ["results.csv", *(f"{name}.{suffix}" for name in QUANTITIES for suffix in ("png", "pdf"))]


def run(hydra_config: DictConfig) -> None:
    config = resolved(hydra_config)
    device = choose_device(config["device"])
    machines = hardware(device, config["devices"], config["nodes"])
    level = level_key(config)
    config[level] = _checked_points(config, level)
    links = _build_links(config, device)
    config["checksums"] = checksums({"weights": weight_files(config)} | link_files(config))
    out = claim_output(config, RESULTS, free=("snr_db", "ebno_db", "speeds_kmh", "devices", "batch"))
    table = out / "results.csv"
    finished = read_results(table) if config["resume"] and table.exists() else []

    if config["devices"] * config["nodes"] == 1:
        _run_points(None, config, links, finished, table, device)
    else:
        from lightning.fabric import Fabric
        from lightning.fabric.strategies import DDPStrategy

        with plain_lightning():
            fabric = Fabric(**machines, strategy=DDPStrategy(start_method=start_method()))
            fabric.launch(partial(_run_points, config=config, links=links, rows=finished, table=table, device=device))
    if not external_rank():
        rows = read_results(table)
        level = "snr_db" if "nan" in _values(rows, level) else level  # rows of an earlier release have no Eb/N0
        print(_format(rows, level))
        speeds, levels = (len(_values(rows, column)) for column in ("speed_kmh", level))
        x = "speed_kmh" if speeds >= max(levels, 2) else level
        for quantity in QUANTITIES:
            if quantity != "bler" or config["code"]["name"]:
                save_figure(plot(rows, [quantity], _title(config, rows, x, level), x), out / quantity)
        print(f"wrote {table} and the plots beside it")


def _checked_points(config: Config, level: str) -> list[float]:
    for key, least in (("frames", 1), ("seed", 0)):
        check_count(key, config[key], least)
    if config["batch"] is not None:
        check_count("batch", config["batch"])
    check_stopping(config["errors"], config["block_errors"], any(config["code"].values()))
    points = as_list(config[level])
    if not points:
        raise UnfoldedError(f"{level} is empty: give a list such as [0,10,20]")
    for point in points:
        check_number(level, point, *((-300, 300) if level == "snr_db" else (-200, 200)))
    return list(dict.fromkeys(points))


def _speeds(config: Config) -> list[Config]:
    """What each speed to run changes in the config."""
    if config["speeds_kmh"] is None:
        return [{}]
    if config["speed_kmh"] is not None or config["doppler_hz"] is not None:
        raise UnfoldedError("speeds_kmh takes the place of speed_kmh and doppler_hz: give only one of the three")
    speeds = as_list(config["speeds_kmh"])
    if not speeds:
        raise UnfoldedError("speeds_kmh is empty: give a list such as [0,30,120]")
    for speed in speeds:
        check_number("speeds_kmh", speed, 0)
    return [{"speed_kmh": speed} for speed in dict.fromkeys(speeds)]


def _waveforms(config: Config) -> dict[str, Config]:
    """The config of each waveform to run. Typed keys that mean the same to all go to all."""
    chosen, typed = config["waveform"], typed_keys()
    names = as_list(config["waveforms"]) or [chosen["name"]]
    shared = {key: chosen[key] for key in SHARED_WAVEFORM_KEYS if f"waveform.{key}" in typed}
    lost = [key for key in typed if key.split(".")[0] == "waveform" and key.removeprefix("waveform.") not in shared]
    if lost and chosen["name"] not in names:
        raise UnfoldedError(
            f"{lost[0]} is for {chosen['name']}, which is not in waveforms: add it, or set waveforms=null"
        )
    return {name: chosen if name == chosen["name"] else group_option("waveform", name) | shared for name in names}


def _build_links(config: Config, device: torch.device) -> Links:
    names = list(dict.fromkeys(map(str, as_list(config["receivers"]) + as_list(config["receiver"]["name"]))))
    if not names and config["receivers"] is None:
        names = PAPER_RECEIVERS
    if not names:
        raise UnfoldedError("receivers is empty: give a list such as [training,informed]")
    links: Links = {}
    waveforms = _waveforms(config)
    for name, waveform in waveforms.items():
        others = waveforms.keys() - {name}
        files = [path for path in weight_files(config) if read_config(path)["waveform"].get("name") not in others]
        own = config | {"waveform": waveform} | ({"weights": files} if weight_files(config) else {})
        frame = build_frame(own)
        simulators = [build_simulator(own | speed, frame, device) for speed in _speeds(config)]
        check_memory(
            max(map(frame_bytes, simulators)) * min(config["batch"] or 1, config["frames"]), device, "lower batch"
        )
        receivers = build_receivers(own, frame, names, max(map(span_for, simulators)), simulators[0].code)
        frames = config["frames"] * len(config[level_key(config)]) * len(simulators)
        frames //= config["devices"] * config["nodes"]
        if config["errors"] or config["block_errors"]:
            frames = min(frames, SURE_FRAMES)
        for receiver in receivers.values():
            tune(receiver, config["compiled"], frames, simulators[0].rx, device)
        links[name] = simulators, receivers
    return links


def _run_points(
    fabric: Fabric | None, config: Config, links: Links, rows: Rows, table: Path, device: torch.device
) -> None:
    """Evaluate every point that `rows` lacks, and write the table after each."""
    leader = fabric is None or fabric.is_global_zero
    if fabric is not None:
        ignore_lightning_warnings()
        device, rows = fabric.device, fabric.broadcast(rows)
    done, level = {_point(row) for row in rows}, level_key(config)
    points: list[tuple[Simulator, dict[str, Any]]] = [
        (simulator, {"waveform": name} | _levels(simulator, level, value) | _motion(simulator))
        for name, (simulators, _) in links.items()
        for simulator in simulators
        for value in config[level]
    ]
    points = [(simulator, point) for simulator, point in points if _point(point) not in done]
    frames, hidden = config["frames"], not (leader and config["progress"])
    options = {key: config[key] for key in ("errors", "block_errors", "calibration", "batch")}
    with tqdm(total=len(points) * frames, unit="frame", leave=False, disable=hidden, mininterval=0.5) as bar:
        for simulator, point in points:
            name, snr_db = point["waveform"], point["snr_db"]
            bar.set_description(
                f"{name} {point[level]:g} dB" + f" {point['speed_kmh']:g} km/h" * (point["speed_kmh"] > 0)
            )
            receivers = links[name][1]
            for module in (simulator, *receivers.values()):
                module.to(device, simulator.anchor.dtype).eval()
            scores = evaluate(
                simulator, receivers, snr_db, frames, config["seed"], fabric=fabric, progress=bar.update, **options
            )
            frame = simulator.frame
            link = {
                "constellation": frame.constellation.name,
                "tx": frame.tx,
                "rx": simulator.rx,
                "seed": config["seed"],
            }
            for receiver, score in scores.items():
                names = {"waveform": name, "channel": config["channel"]["name"], "receiver": receiver}
                measured = {"snr_db": snr_db, "ebno_db": point["ebno_db"]} | score.columns() | {"bler": score.bler}
                rows.append(names | measured | link | point | simulator.conditions())
                if (code := simulator.code) is not None:
                    rows[-1] |= {"code_rate": code.k / code.n, "turbo": turbo_rounds(receivers[receiver])}
            bar.update(frames - rows[-1]["frames"])
            if leader:
                write_table(table, rows)


def _levels(simulator: Simulator, level: str, value: float) -> dict[str, float]:
    """Both measures of the noise, from one."""
    if level == "ebno_db":
        return {"snr_db": simulator.snr_db(value), "ebno_db": float(value)}
    return {"snr_db": float(value), "ebno_db": value - simulator.snr_db(0)}


def _motion(simulator: Simulator) -> dict[str, float]:
    """The columns that say how the channel moved. Of a file's taps, or users' own speeds, they cannot tell."""
    low, high = simulator.doppler_hz
    if simulator.fades_in_time and not high:
        return dict.fromkeys(STILL, math.nan)
    speed_kmh = round(high / doppler_shift(1, simulator.carrier_hz), 9)
    return {"speed_kmh": speed_kmh, "doppler_hz": high, "doppler_low_hz": low}


def _point(row: dict[str, Any]) -> tuple[str, float, str]:
    return row["waveform"], round(row["snr_db"], 9), str(row["speed_kmh"])  # as text, NaN equals itself


def _values(rows: Rows, column: str) -> set[str]:
    return {str(row[column]) for row in rows}


def _title(config: Config, rows: Rows, x: str, level: str) -> str:
    first = rows[0]
    waveform = [first["waveform"].upper()] if len({row["waveform"] for row in rows}) == 1 else []
    offset = [f"offset {config['cfo']}"] if config["cfo"] else []
    link = [first["channel"], f"{first['tx']}×{first['rx']}", first["constellation"].upper()]
    size = [f"{config['waveform']['subcarriers']} subcarriers"] if standard() else []
    details = [f"correlated {end}" for end in ("rx", "tx") if config[f"{end}_correlation"]]
    if "delay_spread_ns" in config["channel"]:
        link[0] += f" {config['channel']['delay_spread_ns']} ns"
    if config["rician_k_db"] is not None:
        details.append(f"K {config['rician_k_db']:g} dB")
    if x != level and len(_values(rows, level)) == 1:
        details.append("Eb/N0 " * (level == "ebno_db") + f"{first[level]:g} dB")
    if "code" in first:
        details.append(first["code"] if len(_values(rows, "code")) == 1 else f"LDPC at rate {first['code_rate']:.2g}")
    if len(_values(rows, "speed_kmh")) > 1:
        details.append(f"{config['carrier_hz'] / 1e9:g} GHz")
    elif first["doppler_hz"]:
        details.append(_describe_motion(first))
    lines = [", ".join(line) for line in ([*waveform, *size, *link, *offset], details) if line]
    return "\n".join(lines + [textwrap.fill(f"{key}: {first[key]}", 56) for key in CONDITIONS if key in first])


def _describe_motion(row: dict[str, Any]) -> str:
    low, high, speed = row["doppler_low_hz"], row["doppler_hz"], row["speed_kmh"]
    if math.isnan(high):
        return "moving"
    if low == high:
        return f"{speed:.4g} km/h (Doppler {high:.4g} Hz)"
    return f"{speed * low / high:.4g} to {speed:.4g} km/h (Doppler up to {high:.4g} Hz)"


def _format(rows: Rows, level: str) -> str:
    width = max(8, *(len(row["receiver"]) for row in rows))
    moving = any(row["speed_kmh"] > 0 for row in rows)
    heading = "SNR dB" if level == "snr_db" else "Eb/N0 dB"
    point = f"waveform  {heading}  " + "  km/h  " * moving
    lines = [f"{point}{'receiver':<{width}}   frames  NMSE dB       BER  95% interval         iterations"]
    coded, users = "code" in rows[-1], [key for key in rows[-1] if re.fullmatch(r"user\d+_bl?er", key)]
    lines[0] += "      BLER  95% interval      " * coded
    lines[0] += "".join(f"{user} {rate.upper()}".rjust(12) for user, rate in (key.split("_") for key in users))
    for row in rows:
        nmse = "" if math.isnan(row["nmse_db"]) else f"{row['nmse_db']:.2f}"
        speed = "<" * (row["doppler_low_hz"] < row["doppler_hz"]) + f"{row['speed_kmh']:.4g}"
        point = f"{row['waveform']:<8}  {row[level]:>{len(heading)}g}  " + f"{speed:>6}  " * moving
        lines.append(
            f"{point}{row['receiver']:<{width}}  {row['frames']:>7}  {nmse:>7}  "
            f"{row['ber']:.2e}  {row['ber_low']:.1e} to {row['ber_high']:.1e}  {row['iterations']:>11.1f}"
            + (f"  {row['bler']:.2e}  {row['bler_low']:.1e} to {row['bler_high']:.1e}" if coded else "")
            + "".join(f"  {row[key]:>10.2e}" for key in users)
        )
    return "\n".join(map(str.rstrip, lines))
