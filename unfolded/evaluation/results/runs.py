"""Reading finished runs and sweeps, of any release."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from unfolded.config_size import TooLargeError, config_bytes, load_yaml
from unfolded.errors import UnfoldedError
from unfolded.evaluation.results.description import (
    CHECKSUM_DIGITS,
    Columns,
    cell,
    channel_keys,
    describe_frame,
    describe_receiver,
    describe_waveform,
    flattened,
)
from unfolded.evaluation.results.settings import Row, added, is_described
from unfolded.evaluation.results.table import Results
from unfolded.io.results import is_measure, read_results
from unfolded.io.weights import pretrained
from unfolded.link import Frame
from unfolded.receivers.presets import BOUNDS, LEARNED, PRESETS, make_receiver
from unfolded.waveforms import FBMC, FMT, GFDM, OFDM

TABLE = "results.csv"
WAVEFORMS: dict[str, Any] = {"ofdm": OFDM, "fbmc": FBMC, "fmt": FMT, "gfdm": GFDM}
SHARED_WAVEFORM_KEYS = ("subcarriers", "fft_size", "spacing")


def load_results(*paths: str | PathLike[str]) -> Results:
    """The rows of runs, of sweeps, of all the runs below a folder, or of CSV files. Each has its folder as `run`.

    Rows that an earlier release wrote get their settings from the config.yaml beside them.
    """
    tables: dict[Path, Path] = {}
    for path in map(Path, paths):
        if not path.exists():
            raise UnfoldedError(f"there is no {path}: name the out folder of a run or a sweep of evaluate")
        found = list(_tables(path)) if path.is_dir() else [path]
        if not found:
            raise UnfoldedError(f"there is no {TABLE} in {path} or below: name the out folder of unfolded evaluate")
        tables |= {table.resolve(): table for table in found}
    return Results(row for table in tables.values() for row in _rows(table))


def is_merged(table: Path) -> bool:
    """Whether a table is that of a whole sweep."""
    return all("job" in row for row in read_results(table))


def _tables(folder: Path) -> Iterator[Path]:
    """The tables in or below a folder. A sweep's table lists its jobs, whose own tables are read if they exist.

    If a user has added columns to the sweep's table, only that has them, and it is read instead.
    """
    table = folder / TABLE
    if not table.is_file():
        for inner in sorted(folder.iterdir(), key=lambda path: (len(path.name) * path.name.isdigit(), path.name)):
            if inner.is_dir() and not inner.name.startswith(".") and inner.resolve() not in _above(folder):
                yield from _tables(inner)
        return
    rows = read_results(table)
    jobs = [folder / job / TABLE for job in dict.fromkeys(row["job"] for row in rows if "job" in row)]
    yield from jobs if jobs and all(map(Path.is_file, jobs)) and not added(rows) else [table]


def _above(folder: Path) -> set[Path]:
    """The folder and its parents: a symbolic link to one of them would make a loop."""
    return {own.resolve() for own in (folder, *folder.parents)}


def _rows(table: Path) -> list[Columns]:
    rows = read_results(table)
    if not rows or not all({"waveform", "receiver", "snr_db", "ber", "bits", "frames"} <= row.keys() for row in rows):
        raise UnfoldedError(f"{table} holds no results of unfolded evaluate: name the out folder of such a run")
    settings = {_pair(row): _settings(row) for row in rows if is_described(row)}  # of a run that was resumed
    for row in rows:
        if _pair(row) not in settings:
            settings[_pair(row)] = _from_config(table.with_name("config.yaml"), row)
    run = str(table.parent if table.name == TABLE else table)
    return [(row if is_described(row) else row | settings[_pair(row)] | row) | {"run": run} for row in rows]


def _pair(row: Row) -> tuple[str, str]:
    return row["waveform"], row["receiver"]


def _settings(row: Row) -> Columns:
    return {key: value for key, value in row.items() if not is_measure(key)}


def _from_config(path: Path, row: Row) -> Columns:
    """Only the package's own classes are built, so that drawing a folder never runs code that it names."""
    try:
        config = load_yaml(config_bytes(path), path)
        link = channel_keys(config) | {"cfo": cell(config["cfo"]), "precision": config["precision"]}
        link |= {"carrier_hz": float(config.get("carrier_hz", 2.5e9))}
        link |= flattened("code", config.get("code", {}))
        frame = _frame(config, row)
        if frame is None:  # what was asked for still tells it from other runs
            asked = flattened("", {key: config[key] for key in ("waveform", "frame", "receiver", "track_cfo")})
            return link | asked | {"sample_rate": config["sample_rate"]} | _weights(config)
        keys = config["waveform"] if config["waveform"]["name"] == row["waveform"] else _keys(row["waveform"])
        link |= describe_waveform(frame.waveform, keys) | describe_frame(frame)
        return link | _receiver(config, row["receiver"], frame)
    except TooLargeError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError):
        return {}


def _keys(waveform: str) -> Columns:
    return {key: own.default for key, own in inspect.signature(WAVEFORMS[waveform]).parameters.items()}


def _frame(config: Columns, row: Row) -> Frame | None:
    """The frame of a row, rebuilt from its run's config, or None.

    A run over several waveforms stored the keys of one only. The others had its sizes or their defaults, and the
    row's number of bits tells which.
    """
    name, given = row["waveform"], config["waveform"]
    own = {key: value for key, value in given.items() if key not in ("name", "_target_")}
    shared = {key: given.get(key) for key in SHARED_WAVEFORM_KEYS}
    options = {key: value for key, value in config["frame"].items() if key != "file"}
    for keys in [own] if given["name"] == name else [shared, {}]:
        with suppress(UnfoldedError, KeyError, TypeError):
            waveform = WAVEFORMS[name](**keys)
            waveform.sample_rate = float(config["sample_rate"] or waveform.sample_rate)
            frame = Frame(waveform, constellation=row["constellation"], tx=row["tx"], **options)
            ours = given["name"] != name or given["_target_"] == f"unfolded.{name.upper()}"
            if ours and not config["frame"]["file"] and frame.bits * row["frames"] == row["bits"]:
                return frame
    return None


def _receiver(config: Columns, name: str, frame: Frame) -> Columns:
    given = {key: value for key, value in config["receiver"].items() if value is not None and key != "name"}
    tracking = {key: config.get(key, False) for key in ("track_cfo", "track_iq")}
    if name in BOUNDS:
        return {}
    if name not in PRESETS or (name in LEARNED and config["weights"] not in (None, "shipped")):
        return flattened("receiver", given) | tracking | _weights(config)
    receiver = pretrained(name, frame) if name in LEARNED else make_receiver(name, frame)
    columns, asked = describe_receiver(name, receiver), flattened("receiver", given)
    if name in LEARNED and "iterations" in given:
        asked["receiver.iterations"] = min(given["iterations"], columns["receiver.iterations"])
    if config["receiver"]["name"] != name:
        applies = {*columns, "receiver.neighbourhood"}
        asked = {key: value for key, value in asked.items() if key in applies}
    return columns | asked | tracking | ({"weights": "shipped"} if name in LEARNED else {})


def _weights(config: Columns) -> Columns:
    files = config["weights"][0] if isinstance(config["weights"], list) and config["weights"] else config["weights"]
    checksum = config.get("checksums", {}).get("weights")
    return flattened("", {"weights": files, "weights_sha256": checksum and checksum[:CHECKSUM_DIGITS]})
