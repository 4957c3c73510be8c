"""`unfolded train`."""

import dataclasses
import inspect
import sys
from functools import partial
from pathlib import Path

import torch
from hydra.utils import instantiate
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from omegaconf import DictConfig
from torch import Tensor

from unfolded.cli.builders.channel_file import training_notes
from unfolded.cli.builders.link import FADING, MOTION, build_frame, build_simulator, frame_bytes, link_files
from unfolded.cli.builders.receivers import SHIPPED, UNTRAINED, build_receivers, checkpoint_span, span_for, weight_files
from unfolded.cli.builders.recording import describe_frame, open_input
from unfolded.cli.builders.targets import locate
from unfolded.cli.job import Config, check_memory, checksums, choose_device, claim_output, group_option, note, resolved
from unfolded.errors import UnfoldedError
from unfolded.io.weights import ANY_CONSTELLATION, read_config, save_weights
from unfolded.launch import cluster, external_rank, hardware
from unfolded.layers import ChannelPrior
from unfolded.link import Frame
from unfolded.receivers import Perfect, Receiver
from unfolded.training import Settings, train
from unfolded.training.settings import PRIOR_FRAMES
from unfolded.training.trainer import CHECKPOINT, PICTURE, check_trainable, validation_loss

WEIGHTS = "receiver.safetensors"
DEFAULT_RX = 2
LOGGER_PACKAGES = {"TensorBoard": "tensorboard", "Wandb": "wandb", "MLFlow": "mlflow", "Comet": "comet-ml"}


def run(hydra_config: DictConfig) -> float:
    """Returns the final validation loss, which a sweeper minimises."""
    config = resolved(hydra_config)
    if any(config["code"].values()) or config["receiver"].get("turbo"):
        raise UnfoldedError(
            "train takes no channel code, as its weights work with any: leave out code and receiver.turbo, "
            "and train unfolded_adaptive for unfolded_turbo"
        )
    device = choose_device(config["device"])
    hardware(device, config["devices"], config["nodes"])
    cluster(config["devices"], config["nodes"])
    settings = Settings(**config["training"], snr_db=config["snr_db"], loss=config["loss"], seed=config["seed"])
    frame = build_frame(config) if config["input"] is None else describe_frame(config)
    recorded = None if config["input"] is None else _recorded_frames(config, frame)
    if config["rx"] is None:
        config["rx"] = DEFAULT_RX if recorded is None else recorded.shape[1]
    simulator = build_simulator(config, frame, device)
    if recorded is not None and (simulator.moves or any(config[key] is not None for key in FADING)):
        raise UnfoldedError("input has its own channel: leave out the speed, Doppler, Rician factor and correlation")
    if recorded is not None and simulator.conditions():
        raise UnfoldedError(f"input has its own link: leave out the keys of {' and '.join(simulator.conditions())}")
    source = simulator if recorded is None else recorded.to(simulator.anchor.dtype.to_complex())

    torch.default_generator.manual_seed(settings.seed)  # for the first weights of a user's own steps
    name, start = config["receiver"]["name"], config["weights"] or UNTRAINED
    span = checkpoint_span(Path(str(config["out"])) / CHECKPOINT) if config["resume"] else None
    span = span or (span_for(simulator) if recorded is None else None)
    receiver = build_receivers(config | {"weights": start}, frame, [name], span)[name].to(simulator.anchor)
    check_trainable(receiver, source, settings)
    assert isinstance(receiver, Receiver | Perfect)
    needed = frame_bytes(simulator) * settings.batch * max(settings.depth_of(receiver), 1)
    check_memory(needed, device, "lower training.batch")
    note("training.depth", settings.depth_of(receiver))
    fresh = any(isinstance(part, ChannelPrior) and not part.fitted for part in receiver.modules())
    note("training.prior_frames", PRIOR_FRAMES if fresh and recorded is None else 0)
    logger = build_logger(config["logger"], Path(str(config["out"])))

    keys = [key for key in ("channel", "cfo", *MOTION, *FADING) if config[key] is not None]
    link = {key: config[key] for key in keys} | simulator.conditions() if recorded is None else {}
    notes: Config = {"training": dataclasses.asdict(settings) | link | {"rx": config["rx"], "tx": frame.tx}}
    general = (read_config(path)["constellation"] == ANY_CONSTELLATION for path in weight_files(config))
    if settings.constellations or start == SHIPPED or any(general):
        notes["constellation"] = ANY_CONSTELLATION
    config["checksums"] = checksums(link_files(config))
    notes["training"] |= training_notes(config, weight_files(config))
    out = claim_output(config, [WEIGHTS, CHECKPOINT, PICTURE], free=["logger"], spared=[WEIGHTS])
    save = partial(save_weights, path=out / WEIGHTS, receiver_name=name, **notes)
    machines = {key: config[key] for key in ("devices", "nodes", "progress", "resume")}
    try:
        train(receiver, source, settings, out=out, save=save, device=device, logger=logger, **machines)
    except (KeyboardInterrupt, SystemExit):
        if (out / CHECKPOINT).exists() and not external_rank():
            print(f"unfolded: stopped: the same command with resume=true out={out} goes on", file=sys.stderr)
        raise
    if not external_rank():
        print(f"wrote {out / WEIGHTS}, and {PICTURE} beside it")
    return validation_loss(receiver, source, settings, device)


def _recorded_frames(config: Config, frame: Frame) -> Tensor:
    with open_input(config, frame) as recording:
        if recording.length >= 2 * frame.length:
            raise UnfoldedError("training takes aligned frames, as [frames, rx, time]: cut the recording first")
        return torch.from_numpy(recording.read(0, recording.length))


def build_logger(keys: Config | str | None, out: Path) -> Logger | bool:
    """A Lightning logger, from its keys or its name in the group `logger`. By default it writes under `out`."""
    options = dict(keys) if isinstance(keys, dict) else group_option("logger", keys or "none")
    target = options.pop("_target_", None)
    if target is None and not options:
        return False
    kind = locate(str(target), "logger")
    if not (isinstance(kind, type) and issubclass(kind, Logger)):
        raise UnfoldedError(f"{target} is not a Lightning logger: choose one by name, as logger=tensorboard")
    usual: Config = {"save_dir": str(out)} if "save_dir" in inspect.signature(kind).parameters else {}
    if issubclass(kind, CSVLogger | TensorBoardLogger):
        usual["name"] = "logs"
    if issubclass(kind, TensorBoardLogger):
        usual["default_hp_metric"] = False
    try:
        return kind(**usual | instantiate(options, _convert_="all"))
    except ModuleNotFoundError as error:
        package = LOGGER_PACKAGES.get(kind.__name__.removesuffix("Logger"), error.name or "it")
        raise UnfoldedError(f"{kind.__name__} needs a package that is missing: pip install {package}") from error
    except TypeError as error:
        raise UnfoldedError(f"{kind.__name__} cannot be built ({error}): match its keys to its arguments") from error
