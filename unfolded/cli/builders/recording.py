"""From the keys of `decode` to a frame description and an open recording."""

from pathlib import Path

from unfolded.cli.builders.link import LAYOUT, build_frame, build_waveform
from unfolded.cli.job import Config, as_list
from unfolded.decoding.pipeline import open_source
from unfolded.errors import UnfoldedError
from unfolded.io.recordings import Recording
from unfolded.io.recordings.companions import find_companions, read_companions
from unfolded.link import Frame
from unfolded.link.constellation import Constellation


def path_of(config: Config, key: str) -> Path | None:
    if isinstance(config[key], list | dict) or config[key] == "":
        raise UnfoldedError(f"{key} must name one file, not {config[key]!r}")
    return None if config[key] is None else Path(str(config[key])).expanduser()


def input_paths(config: Config) -> list[Path]:
    paths = as_list(config["input"])
    if not paths or not all(isinstance(path, str) and path for path in paths):
        raise UnfoldedError("name the recording: input=FILE, or input=[A,B] with one file per antenna")
    return [Path(path).expanduser() for path in paths]


def companion_file(config: Config) -> Path | None:
    """The file that may hold the recording's pilots and bits."""
    return find_companions(input_paths(config)[0], config["datatype"])


def describe_frame(config: Config) -> Frame:
    """The frame of `frame.file`, else of the pilots stored with the recording, else of the other keys."""
    source = companion_file(config)
    layout = {} if source is None or config["frame"]["file"] is not None else read_companions(source, LAYOUT)
    if "pilots" not in layout or "pilot_mask" not in layout:  # either array alone may be unrelated data
        return build_frame(config)
    Constellation(config["constellation"], build_waveform(config).real)  # raise these errors without blaming the file
    try:
        return build_frame(config, layout)
    except UnfoldedError as error:
        raise UnfoldedError(
            f"the pilots in {source} do not fit waveform={config['waveform']['name']} and its keys ({error})"
        ) from error


def open_input(config: Config, frame: Frame) -> Recording:
    keys = ("rx", "datatype", "variable", "time_axis", "iq_axis", "resample", "input_rate")
    return open_source(input_paths(config), frame, **{key: config[key] for key in keys if key in config})
