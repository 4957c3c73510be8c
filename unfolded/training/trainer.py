"""Running a training: the prior's fit, the Trainer, checkpoints and resume."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader
from tqdm import tqdm

from unfolded.atomic import writing
from unfolded.errors import UnfoldedError
from unfolded.io.results import save_figure
from unfolded.launch import cluster, external_rank, hardware, plain_lightning, start_method
from unfolded.layers import ChannelPrior
from unfolded.link import Simulator
from unfolded.link.streams import Stream
from unfolded.receivers import Perfect, Receiver
from unfolded.receivers.assembly import PLUGINS
from unfolded.receivers.banded import Banded
from unfolded.receivers.custom import OwnEstimate, OwnReceiver, as_receiver, modes_kept
from unfolded.receivers.detecting import detectors_in
from unfolded.receivers.network import Network
from unfolded.tensors import as_complex
from unfolded.training.checkpoints import SafeCheckpoints
from unfolded.training.history import History, plot_training
from unfolded.training.interruption import Interruption
from unfolded.training.losses import stack_loss
from unfolded.training.module import VALIDATION_BATCH, Links, ReceiverTraining
from unfolded.training.settings import PRIOR_FRAMES, Settings

CHECKPOINT, PICTURE = "last.ckpt", "training.png"

Module = TypeVar("Module", bound=nn.Module)


def train(
    receiver: Module,
    source: Simulator | Tensor | Links,
    settings: Settings | None = None,
    *,
    out: str | Path | None = None,
    resume: bool = False,
    save: Callable[[Module], None] | None = None,
    device: str | torch.device = "cpu",
    devices: int = 1,
    nodes: int = 1,
    progress: bool = True,
    logger: Logger | bool = True,
) -> Module:
    """Train `receiver` in place, with its frame's pilots and prototype if they are Parameters, and return it.

    Ctrl-C and SIGTERM end the step and save, and then raise KeyboardInterrupt or SystemExit(143).

    Args:
        receiver: one of ours, or any module that `OwnReceiver` takes.
        source: a simulator, or recorded frames [frames, rx, time] for the residual loss. `unfolded_net` also takes
            several links in turn, as [(simulator, snr_db), ...], whose frames may all differ.
        out: the folder for the checkpoint, the logs and a picture; by default none is written.
        resume: go on from the checkpoint in `out`, if there is one.
        save: called with the receiver after each validation.
        device: where to train. The receiver and the simulator then go back to where they were.
        logger: any of Lightning's, or False. By default a CSV file in `out`.
    """
    settings = settings or Settings()
    links = _links(receiver, source)
    source = links[0][0] if links else source if isinstance(source, Simulator) else as_complex(source)
    machines = hardware(torch.device(device), devices, nodes)
    if not isinstance(logger, Logger | bool):
        raise UnfoldedError(f"logger must be one of Lightning's loggers, or False, not {logger!r}")
    trained = cast(Receiver, receiver) if links else _trainable(receiver, source, settings)
    if settings.only is not None:
        trained.requires_grad_(False)
        for parameter in _parameters_of(settings.only, trained):
            parameter.requires_grad_()
    elif not any(parameter.requires_grad for parameter in trained.parameters()):
        trained.requires_grad_()  # as `pretrained` returns it; parts frozen on purpose stay so
    checkpoint = None if out is None else Path(out) / CHECKPOINT
    earlier = checkpoint is not None and checkpoint.exists()
    resuming = earlier and resume
    if earlier and not resume and not external_rank():  # other ranks may see what the first is about to replace
        raise UnfoldedError(f"{checkpoint} exists: pass resume=True to go on from it, or choose another folder")
    if not resuming and isinstance(source, Simulator) and settings.loss != "residual":
        fit_priors(trained, source, settings.prior_frames, settings.seed)

    interruption = Interruption()
    callbacks: list[Callback] = [interruption, *[_Progress()] * progress]
    if checkpoint is not None:
        callbacks.append(
            ModelCheckpoint(out, checkpoint.stem, enable_version_counter=False, save_on_train_epoch_end=True)
        )
    if logger is True:
        logger = False if out is None else CSVLogger(out, name="logs")
    processes = devices * nodes
    parallel = DDPStrategy(start_method=start_method(processes), find_unused_parameters=True, broadcast_buffers=False)
    bare = save is not None and trained is not receiver
    saving: Any = partial(_with_module, save) if bare else save  # type: ignore[arg-type]
    training = ReceiverTraining(trained, source, settings, saving, links)
    with (
        _left_as_found(trained, *training.simulators, source),
        writing(_log_file(logger)),
        plain_lightning(),
        tempfile.TemporaryDirectory() as empty,
    ):
        if not receiver.training:
            receiver.train()
        trainer = Trainer(
            **machines,
            plugins=[cluster(devices, nodes), SafeCheckpoints()],
            strategy=parallel if processes > 1 else "auto",
            default_root_dir=empty,  # under SLURM, Lightning resumes any hpc_ckpt that it finds there
            max_steps=settings.steps,
            gradient_clip_val=1.0,
            callbacks=callbacks,
            logger=logger,
            log_every_n_steps=min(10, settings.validate_every),
            enable_checkpointing=out is not None,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
        )
        with interruption.watching(trainer):
            trainer.fit(
                training,
                _indices(range(min(settings.validate_every, settings.steps))),
                _indices(range(0, settings.validation_frames, VALIDATION_BATCH)),
                ckpt_path=checkpoint if resuming else None,
            )
    if not external_rank():
        if resuming and save is not None:  # a run that had finished takes no step, and so saved nothing
            save(receiver)
        if checkpoint is not None:
            _draw(trained, checkpoint, settings)
    return receiver


@torch.no_grad()
def validation_loss(
    receiver: nn.Module,
    source: Simulator | Tensor,
    settings: Settings | None = None,
    device: str | torch.device | None = None,
) -> float:
    """The loss on the validation frames, as training logs it under val/loss.

    A GPU simulates other frames than the CPU, so pass the `device` that trained. By default it is the simulator's.
    """
    settings = settings or Settings()
    trained, total = _trainable(receiver, source, settings), 0.0
    training = ReceiverTraining(trained, source, settings, None)
    with _left_as_found(trained, source):
        if device is not None:
            training.to(device)
        trained.eval()
        for start in range(0, settings.validation_frames, VALIDATION_BATCH):
            count = min(VALIDATION_BATCH, settings.validation_frames - start)
            total += count * float(stack_loss(settings.loss, *training.decode("validation", start, count)))
    return total / settings.validation_frames


def fit_priors(receiver: Receiver, simulator: Simulator, frames: int | None = None, seed: int = 0) -> None:
    """Fit each channel prior in the receiver to channels drawn from the simulator. By default, only fresh priors."""
    for prior in receiver.modules():
        if isinstance(prior, ChannelPrior) and (not prior.fitted if frames is None else frames):
            count, links = frames or PRIOR_FRAMES, simulator.rx * simulator.frame.tx
            taps, _ = simulator.draw_taps(
                max(min(count, 4 * count // links), 256), Stream(seed, "prior", 0, simulator.anchor)
            )
            prior.fit(taps)


def check_trainable(receiver: object, source: Simulator | Tensor, settings: Settings) -> None:
    _trainable(receiver, source, settings)


def _links(receiver: nn.Module, source: Any) -> Links:
    """The (simulator, SNR range) pairs if `source` lists several links, else none."""
    if not isinstance(source, list | tuple) or not any(isinstance(leaf, Simulator) for leaf in tree_leaves(source)):
        return ()
    if not all(isinstance(link, tuple) and len(link) == 2 and isinstance(link[0], Simulator) for link in source):
        raise UnfoldedError("each of several links needs its range of SNRs: pass [(simulator, (0, 30)), ...]")
    if not isinstance(receiver, Network) or set(receiver.own_steps) - set(PLUGINS) or not receiver.options["learnable"]:
        raise UnfoldedError(
            "only unfolded_net, with no steps of your own but a detector or denoiser, serves several frames: "
            "pass one simulator"
        )
    return source


def _trainable(module: Any, source: Simulator | Tensor, settings: Settings) -> Receiver:
    frame = source.frame if isinstance(source, Simulator) else getattr(module, "frame", None)
    if frame is None:
        raise UnfoldedError("recorded samples have no labels, which a module of your own needs: pass a Simulator")
    receiver = as_receiver(module, frame)
    detects = detectors_in(receiver) and not isinstance(receiver, Banded)
    runs = isinstance(receiver, Receiver) and (isinstance(receiver, OwnReceiver) or frame.learnable or receiver.layers)
    if not (isinstance(receiver, Receiver | Perfect) and list(receiver.parameters()) and (runs or detects)):
        raise UnfoldedError(
            "this receiver has nothing to train: choose a learnable one, such as unfolded, with at least one layer, "
            "or a detector with weights, such as oamp_net"
        )
    if settings.only is not None:
        _parameters_of(settings.only, receiver)
    if isinstance(source, Simulator):
        source.check_receiver(receiver)
        if frame.learnable and not {*map(id, frame.parameters())} <= {*map(id, receiver.parameters())}:
            raise UnfoldedError("the receiver must follow a frame that is learned: build both from one Frame")
        for prior in receiver.modules():
            if isinstance(prior, ChannelPrior) and source.taps > prior.span:
                raise UnfoldedError(f"the training channel has {source.taps} taps: set receiver.span to that or more")
    else:
        if isinstance(receiver, Perfect):
            raise UnfoldedError("recorded samples have no true channel: train the detector with lmmse")
        if settings.loss != "residual":
            raise UnfoldedError("recorded samples have no labels: set the loss to residual")
        if source.ndim != 3 or len(source) < 2:
            raise UnfoldedError(f"training needs two or more frames as [frames, rx, time], not {list(source.shape)}")
    if isinstance(receiver, OwnReceiver):
        _try_out(receiver, source, settings)
    return cast(Receiver, receiver)


def _parameters_of(plugin: str, receiver: nn.Module) -> list[nn.Parameter]:
    found = [parameter for name, parameter in receiver.named_parameters() if plugin in name.split(".")]
    if not found:
        raise UnfoldedError(f"training.only={plugin} needs a {plugin} with weights: give the receiver one")
    return found


@torch.no_grad()
def _try_out(receiver: OwnReceiver, source: Simulator | Tensor, settings: Settings) -> None:
    """Find what is wrong with a module before anything is written. This also gives lazy modules their shapes."""
    name = type(receiver.module).__name__
    if settings.constellations:
        raise UnfoldedError(f"{name} is built for one constellation: leave training.constellations out")
    samples = source(2, 10, split="validation").samples if isinstance(source, Simulator) else source[:2]
    estimate = receiver(samples.to(next(receiver.parameters()).device))
    if isinstance(estimate, OwnEstimate) and settings.loss == "residual":
        raise UnfoldedError(f"the residual loss needs an Estimate, which {name} does not return: use loss=bce")
    if isinstance(estimate, OwnEstimate) and settings.loss == "nmse" and not estimate.has_channel:
        raise UnfoldedError(f"{name} returns no channel: use loss=bce, or return (llr, channel)")


def _with_module(save: Callable[[nn.Module], None], receiver: OwnReceiver) -> None:
    save(receiver.module)


def _indices(numbers: Any) -> DataLoader[int]:
    return DataLoader(numbers, batch_size=None)


@contextmanager
def _left_as_found(receiver: nn.Module, *others: nn.Module | Tensor) -> Iterator[None]:
    """Restore devices, modes and the CPU's generator: Lightning ends on the CPU, and its loaders draw numbers."""
    modules = [module for module in (*others, receiver) if isinstance(module, nn.Module)]
    homes = [(module, next(chain(module.parameters(), module.buffers())).device) for module in modules]
    try:
        with modes_kept(receiver), torch.random.fork_rng(devices=[]):
            yield
    finally:
        for module, device in homes:
            module.to(device)


def _log_file(logger: Logger | bool) -> Path:
    """The path to name if the logger fails to write, since its own errors name none."""
    if isinstance(logger, CSVLogger):
        return Path(logger.log_dir, "metrics.csv")
    return Path(getattr(logger, "log_dir", None) or getattr(logger, "save_dir", None) or "the log")


def _draw(receiver: Receiver, checkpoint: Path, settings: Settings) -> None:
    stored = SafeCheckpoints().load_checkpoint(checkpoint)  # spawned workers hand back only their weights
    history = History(**stored.get("history", {}))
    figure = plot_training(receiver, history, stored["global_step"], settings.depth_of(receiver))
    save_figure(figure, checkpoint.with_name(PICTURE), [".png"])


class _Progress(Callback):
    """One bar for the whole run, where Lightning's would start again at each validation."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        hidden = None if trainer.is_global_zero else True
        self.bar = tqdm(desc="train", total=trainer.max_steps, initial=trainer.global_step, unit="step", disable=hidden)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.bar.update()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        figures = ", ".join(f"{name} {value:.4g}" for name, value in trainer.progress_bar_metrics.items())
        if trainer.is_global_zero:
            tqdm.write(f"step {trainer.global_step}: {figures if trainer.enable_validation else 'interrupted'}")

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()
