"""`unfolded evaluate`."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from omegaconf import DictConfig
from torch import nn
from tqdm import tqdm

from unfolded.cli.builders.channel_file import warn_if_trained_on
from unfolded.cli.builders.link import build_frame, build_simulator, frame_bytes, level_key, link_files, precoder_key
from unfolded.cli.builders.receivers import build_receivers, receiver_columns, span_for, tune, weight_files
from unfolded.cli.builders.specification import without_weights
from unfolded.cli.config.request import TYPED
from unfolded.cli.job import (
    Config,
    as_list,
    check_memory,
    checksums,
    choose_device,
    claim_output,
    group_option,
    note,
    request,
    resolved,
    typed_keys,
)
from unfolded.cli.table import format_rows
from unfolded.errors import UnfoldedError, check_name, check_number, check_switch, known_name
from unfolded.evaluation.monte_carlo import Plan, checked_levels, score_points
from unfolded.evaluation.papr import ccdf, exceeded_db, papr_db
from unfolded.evaluation.plots import QUANTITIES, plot
from unfolded.evaluation.plots.charts import plot_papr
from unfolded.evaluation.results.curves import choose_x, shared_title, varying
from unfolded.evaluation.results.description import Columns, describe_frame, describe_link, levels, make_row
from unfolded.evaluation.results.runs import SHARED_WAVEFORM_KEYS, TABLE, load_results
from unfolded.evaluation.results.settings import Row
from unfolded.io.results import FIGURE_FORMATS, read_results, save_figure, write_csv, write_table
from unfolded.io.weights import fits
from unfolded.launch import cluster, external_rank, hardware, ignore_lightning_warnings, plain_lightning, start_method
from unfolded.link import Frame, Simulator
from unfolded.link.pilots import PATTERNS, SHARES

if TYPE_CHECKING:
    from lightning.fabric import Fabric

Rows = list[dict[str, Any]]

PAPER_RECEIVERS = ["training", "blind", "informed", "perfect"]
PRECODED_RECEIVERS = ["training", "informed", "perfect"]
EARLY_STOP_FRAMES = 100_000  # compiled=auto assumes at most this many frames for a run that stops on errors
PLOTS = ("nmse", "ber", "bler", "goodput", "rate", "iterations")
PILOT_KEYS = ("frame.pilots", "frame.pilot_share", "frame.pilot_spacing")
OBJECTIVES = ("ber", "bler", "message_ber", "nmse", "nmse_median", "iterations")
RESULTS = [TABLE, "papr.csv", *(f"{name}.{suffix}" for name in (*PLOTS, "papr") for suffix in FIGURE_FORMATS)]


@dataclass(frozen=True)
class Link:
    """A waveform, pilot pattern and speed with its receivers, and the columns of results.csv that describe each."""

    simulator: Simulator
    receivers: dict[str, nn.Module]
    columns: Columns
    receiver_columns: dict[str, Columns]


Links = list[Link]


def run(hydra_config: DictConfig) -> float:
    """Returns the objective, which a sweeper minimises."""
    config = resolved(hydra_config)
    device = choose_device(config["device"])
    machines = hardware(device, config["devices"], config["nodes"])
    level, coded = level_key(config), any(config["code"].values())
    _plan(config).check(coded)
    check_switch("papr", config["papr"])
    objective = _objective(config, coded)
    config[level] = checked_levels(level, as_list(config[level]))
    links = build_links(config, device)
    out = claim_output(config, RESULTS, free=("snr_db", "ebno_db", "speeds_kmh", "devices", "batch", "workers", "papr"))
    table = out / TABLE
    finished = read_results(table) if config["resume"] and table.exists() else []

    if (processes := config["devices"] * config["nodes"]) == 1:
        _run_points(None, config, links, finished, table, device)
    else:
        from lightning.fabric import Fabric
        from lightning.fabric.strategies import DDPStrategy

        with plain_lightning():
            strategy = DDPStrategy(start_method=start_method(processes))
            fabric = Fabric(**machines, strategy=strategy, plugins=cluster(config["devices"], config["nodes"]))
            fabric.launch(partial(_run_points, config=config, links=links, rows=finished, table=table, device=device))
    rows = load_results(table)
    if not external_rank():
        level = "snr_db" if "nan" in _values(rows, level) else level  # resumed rows may lack Eb/N0
        compared = bool(_compared_pilots(rows))
        print(format_rows(rows, level, [key for key in PILOT_KEYS[:2] if compared]))
        speeds, points = (len(_values(rows, column)) for column in ("speed_kmh", level))
        x = "speed_kmh" if speeds >= max(points, 2) else choose_x(rows) if compared and points == 1 else level
        write_plots(rows, x, out)
        if config["papr"]:
            write_papr([link.simulator.frame for link in links], config, out)
        print(f"wrote {table} and the plots beside it")
    values = [row[objective] for row in rows if not math.isnan(row.get(objective, math.nan))]
    return statistics.fmean(values) if values else math.nan


def write_plots(rows: Sequence[Row], x: str, out: Path) -> None:
    coded = any("code" in row for row in rows)
    wanted = {"bler": coded, "goodput": coded, "rate": _compared_pilots(rows)}
    for quantity in PLOTS:
        if wanted.get(quantity, True):
            save_figure(plot(rows, [quantity], shared_title(rows, x), x, crb=True), out / quantity)


def write_papr(frames: Sequence[Frame], config: Config, out: Path) -> None:
    """Write the CCDF of each waveform's peak-to-average power ratio, with and without its precoder."""
    named = {}
    for frame in frames:
        name = type(frame.waveform).__name__
        if config["pilots"] is not None:
            name += f" with {frame.pilot_share:.1%} of {describe_frame(frame)['frame.pilots']} pilots"
        named[name] = frame if frame.precoder is None else frame.head(frame.symbols)
        if frame.precoder is not None:
            described = frame.precoder.describe()
            named[f"{name}, {described if isinstance(described, str) else 'precoded'}"] = frame
    curves = {label: papr_db(frame, config["frames"], config["seed"]) for label, frame in named.items()}
    for label, ratios in curves.items():
        exceeded = ", ".join(f"{level:.1f} dB at {ccdf_value:g}" for ccdf_value, level in exceeded_db(ratios).items())
        print(f"PAPR of {label}: {exceeded or 'raise frames to tell'}")
    lines = ((label, *point) for label, ratios in curves.items() for point in zip(*ccdf(ratios), strict=True))
    write_csv(out / "papr.csv", ("signal", "papr_db", "probability"), lines, versioned=False)
    save_figure(plot_papr(curves), out / "papr")


def _plan(config: Config) -> Plan:
    return Plan(**{field.name: config[field.name] for field in fields(Plan) if field.name != "crb"}, crb=True)


def _objective(config: Config, coded: bool) -> str:
    """The column whose mean is the objective."""
    name = config["objective"] or ("bler" if coded else "ber")
    check_name("objective", name, OBJECTIVES)
    note("objective", name)
    if name in ("bler", "message_ber") and not coded:
        raise UnfoldedError(f"objective={name} needs a code: set code=ldpc, or choose ber")
    return QUANTITIES[name][0]


def _speeds(config: Config) -> list[Config]:
    """The overrides of the config for each speed to run."""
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
    """The keys of each waveform to run. Those of `SHARED_WAVEFORM_KEYS` that were set go to all of them."""
    chosen, typed = config["waveform"], typed_keys()
    names = as_list(config["waveforms"]) or [chosen["name"]]
    shared = {key: chosen[key] for key in SHARED_WAVEFORM_KEYS if f"waveform.{key}" in typed}
    unshared = [key for key in typed if key.split(".")[0] == "waveform" and key.removeprefix("waveform.") not in shared]
    if unshared and chosen["name"] not in names:
        raise UnfoldedError(
            f"{unshared[0]} is for {chosen['name']}, which is not in waveforms: add it, or set waveforms=null"
        )
    return {name: chosen if name == chosen["name"] else group_option("waveform", name) | shared for name in names}


def _pilots(config: Config) -> list[tuple[Config, list[str]]]:
    """The frame's keys for each pattern and share to run, and the receivers that run on it alone."""
    frame = config["frame"]
    if config.get("pilots") is None:
        return [(frame, [])]
    typed, usual = [key for key, place in request().origins.items() if place == TYPED], request().defaults["frame"]
    if "pilots" in typed and "frame.pilots" not in typed:  # as any typed key, it overrides an experiment's
        frame["pilots"] = usual["pilots"]
    if "frame.pilots" in typed or (frame["pilots"], frame["file"]) != (usual["pilots"], None):
        raise UnfoldedError("pilots takes the place of frame.pilots and frame.file: give only one of the three")
    found: dict[tuple[str, Any], list[str]] = {}
    for entry in as_list(config["pilots"]):
        own = entry if isinstance(entry, dict) else {"pattern": entry}
        for key in own:
            check_name("pilots key", key, ("pattern", "share", "receivers"))
        pattern = known_name("pilot pattern", own.get("pattern"), PATTERNS)
        for share in as_list(own.get("share")) or [frame["pilot_share"]]:
            check_number("the share of pilots", 0 if share is None else share)
            names = as_list(own.get("receivers"))
            found.setdefault((pattern, SHARES.get(pattern) if share is None else share), []).extend(names)
    if not found:
        raise UnfoldedError("pilots is empty: give a list such as [dmrs,sparse]")
    if frame["pilot_share"] not in (None, *(share for _, share in found)):
        raise UnfoldedError("each entry of pilots has a share of its own: leave out frame.pilot_share")
    return [(frame | {"pilots": pattern, "pilot_share": share}, names) for (pattern, share), names in found.items()]


def _compared_pilots(rows: Sequence[Row]) -> set[str]:
    return {*PILOT_KEYS} & {*varying(rows)}


def build_links(config: Config, device: torch.device) -> Links:
    """`cost` builds its links here too, and has no keys for clusters or for stopping on errors."""
    shared, pilots = list(map(str, as_list(config["receivers"]) + as_list(config["receiver"]["name"]))), _pilots(config)
    usual = PAPER_RECEIVERS if precoder_key(config) is None else PRECODED_RECEIVERS
    each = [list(dict.fromkeys(shared + own)) or usual * (config["receivers"] is None) for _, own in pilots]
    if not all(each):
        raise UnfoldedError("receivers is empty: give a list such as [training,informed]")
    every, links = list(dict.fromkeys(name for names in each for name in names)), []
    for (keys, _), names in zip(pilots, each, strict=True):
        links += _links_with(config | {"frame": keys}, names, every, device)
    if any(own for _, own in pilots):
        note("receivers", shared or None)
    config["checksums"] = checksums({"weights": weight_files(config)} | link_files(config))
    for path in weight_files(config):
        warn_if_trained_on(config, path)
    return links


def _links_with(config: Config, names: list[str], every: list[str], device: torch.device) -> Links:
    """The links of one pilot pattern. `names` are its receivers, and `every` has those of all patterns."""
    links: Links = []
    built_names = every if config["weights"] or config["receiver"]["turbo"] else names  # these need only fit one
    waveforms = _waveforms(config)
    built = {name: build_frame(config | {"waveform": waveform}) for name, waveform in waveforms.items()}
    fitting = {path: [name for name in built if fits(path, built[name])] for path in weight_files(config)}
    for name, waveform in waveforms.items():
        frame = built[name]
        # A file that fits no waveform stays, so that loading it says why it does not fit.
        files = [path for path in fitting if name in fitting[path] or not fitting[path]]
        weights = [entry for entry in as_list(config["weights"]) if str(entry) in files or str(entry) not in fitting]
        own = config | {"waveform": waveform} | ({"weights": weights} if fitting else {})
        simulators = [build_simulator(own | speed, frame, device) for speed in _speeds(config)]
        check_memory(
            max(map(frame_bytes, simulators)) * min(config["batch"] or 1, config["frames"]), device, "lower batch"
        )
        receivers = build_receivers(own, frame, built_names, max(map(span_for, simulators)), simulators[0].code, every)
        receivers = {label: receiver for label, receiver in receivers.items() if without_weights(label) in names}
        frames = config["frames"] * len(config[level_key(config)]) * len(simulators)
        frames //= config.get("devices", 1) * config.get("nodes", 1)
        if config.get("errors") or config.get("block_errors"):
            frames = min(frames, EARLY_STOP_FRAMES)
        for label, receiver in receivers.items():
            tune(receiver, config["compiled"], frames, simulators[0].rx, device, label)
        own["checksums"], coded = checksums(link_files(own)), simulators[0].code is not None
        columns = {label: receiver_columns(own, label, receiver, coded) for label, receiver in receivers.items()}
        for simulator in simulators:
            links.append(Link(simulator, receivers, describe_link(simulator, own) | {"seed": own["seed"]}, columns))
    return links


def _run_points(
    fabric: Fabric | None, config: Config, links: Links, rows: Rows, table: Path, device: torch.device
) -> None:
    """Evaluate every point that `rows` lacks, and write the table after each."""
    leader = fabric is None or fabric.is_global_zero
    if fabric is not None:
        ignore_lightning_warnings()
        device, rows = fabric.device, fabric.broadcast(rows)
    for link in links:
        for module in (link.simulator, *link.receivers.values()):
            module.to(device, link.simulator.anchor.dtype).eval()
    keys = PILOT_KEYS if config["pilots"] else ()  # the first release's rows lack them
    done, level = {_point(row, keys) for row in rows}, level_key(config)
    points = [(link, link.columns | levels(link.simulator, level, value)) for link in links for value in config[level]]
    points = [(link, point) for link, point in points if _point(point, keys) not in done]
    work = [(link.simulator, link.receivers, point["snr_db"]) for link, point in points]
    frames, hidden = config["frames"], not (leader and config["progress"])
    with (
        tqdm(total=len(points) * frames, unit="frame", leave=False, disable=hidden, mininterval=0.5) as bar,
        closing(score_points(work, _plan(config), fabric, bar.update)) as results,
    ):
        for link, point in points:
            speed = f" {point['speed_kmh']:g} km/h" * (point["speed_kmh"] > 0)
            pilots = f" {point['frame.pilots']}" * bool(keys)
            bar.set_description(f"{point['waveform']}{pilots} {point[level]:g} dB{speed}")
            rows += [make_row(point, link.receiver_columns[name], score) for name, score in next(results).items()]
            bar.update(frames - rows[-1]["frames"])
            if leader:
                write_table(table, rows)
    if fabric is not None:
        fabric.barrier()  # every process reads the table next


def _point(row: Row, keys: Sequence[str]) -> tuple[Any, ...]:
    speed = str(row["speed_kmh"])  # as text, NaN equals itself
    return row["waveform"], round(row["snr_db"], 9), speed, *map(row.get, keys)


def _values(rows: Rows, column: str) -> set[str]:
    return {str(row[column]) for row in rows}
