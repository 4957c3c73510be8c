"""Running a training: the prior's fit, the Trainer, checkpoints and resume."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm

from unfolded.atomic import atomic_path
from unfolded.errors import UnfoldedError
from unfolded.launch import external_rank, hardware, plain_lightning, start_method
from unfolded.layers import ChannelPrior
from unfolded.link import Simulator
from unfolded.link.streams import Stream
from unfolded.receivers import Receiver
from unfolded.tensors import as_complex
from unfolded.training.losses import stack_loss
from unfolded.training.module import CHECKPOINT_VERSION, ReceiverTraining
from unfolded.training.settings import PRIOR_FRAMES, Settings

CHECKPOINT = "last.ckpt"


def train(
    receiver: Receiver,
    source: Simulator | Tensor,
    settings: Settings | None = None,
    *,
    out: str | Path | None = None,
    resume: bool = False,
    save: Callable[[Receiver], None] | None = None,
    device: str | torch.device = "cpu",
    devices: int = 1,
    nodes: int = 1,
    progress: bool = True,
) -> Receiver:
    """Train `receiver` in place, and return it.

    Args:
        source: a simulator, or recorded frames [frames, rx, time] for the residual loss.
        out: the folder for the checkpoint and the logs; by default neither is written.
        resume: go on from the checkpoint in `out`, if there is one.
        save: called with the receiver after each validation.
    """
    settings = settings or Settings()
    source = source if isinstance(source, Simulator) else as_complex(source)
    check_trainable(receiver, source, settings)
    if not any(parameter.requires_grad for parameter in receiver.parameters()):
        receiver.requires_grad_()  # as `pretrained` returns it; parts frozen on purpose stay so
    checkpoint = None if out is None else Path(out) / CHECKPOINT
    earlier = checkpoint is not None and checkpoint.exists()
    resuming = earlier and resume
    if earlier and not resume and not external_rank():  # other ranks may see what the first is about to replace
        raise UnfoldedError(f"{checkpoint} exists: pass resume=True to go on from it, or choose another folder")
    if not resuming and isinstance(source, Simulator) and settings.loss != "residual":
        fit_priors(receiver, source, settings.prior_frames, settings.seed)

    callbacks: list[Callback] = [_Progress()] if progress else []
    if checkpoint is not None:
        callbacks.append(
            ModelCheckpoint(out, checkpoint.stem, enable_version_counter=False, save_on_train_epoch_end=True)
        )
    parallel = DDPStrategy(start_method=start_method(), find_unused_parameters=True, broadcast_buffers=False)
    with plain_lightning():
        Trainer(
            **hardware(torch.device(device), devices, nodes),
            strategy=parallel if devices * nodes > 1 else "auto",
            max_steps=settings.steps,
            gradient_clip_val=1.0,
            callbacks=callbacks,
            plugins=[_SafeCheckpoints()],
            logger=False if out is None else CSVLogger(out, name="logs", flush_logs_every_n_steps=10),
            log_every_n_steps=min(10, settings.validate_every),
            enable_checkpointing=out is not None,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
        ).fit(
            ReceiverTraining(receiver, source, settings, save),
            _indices(range(min(settings.validate_every, settings.steps))),
            _indices(range(0, settings.validation_frames, settings.batch)),
            ckpt_path=checkpoint if resuming else None,
        )
    return receiver


@torch.no_grad()
def validation_loss(receiver: Receiver, source: Simulator | Tensor, settings: Settings | None = None) -> float:
    """The loss on the validation frames, as training logs it under val/loss."""
    settings = settings or Settings()
    training = ReceiverTraining(receiver, source, settings, None)
    starts = range(0, settings.validation_frames, settings.batch)
    counts = [min(settings.batch, settings.validation_frames - start) for start in starts]
    batches = map(partial(training.decode, "validation"), starts, counts)
    losses = [count * stack_loss(settings.loss, *batch) for count, batch in zip(counts, batches, strict=True)]
    return float(sum(losses)) / settings.validation_frames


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
    if not isinstance(receiver, Receiver) or not len(receiver.layers) or not list(receiver.parameters()):
        raise UnfoldedError(
            "this receiver has nothing to train: choose a learnable one, such as unfolded, with at least one layer"
        )
    if isinstance(source, Simulator):
        source.check_receiver(receiver)
        for prior in receiver.modules():
            if isinstance(prior, ChannelPrior) and source.taps > prior.span:
                raise UnfoldedError(f"the training channel has {source.taps} taps: set receiver.span to that or more")
    else:
        if settings.loss != "residual":
            raise UnfoldedError("recorded samples have no labels: set the loss to residual")
        if source.ndim != 3 or len(source) < 2:
            raise UnfoldedError(f"training needs two or more frames as [frames, rx, time], not {list(source.shape)}")


def _indices(numbers: Any) -> DataLoader[int]:
    return DataLoader(numbers, batch_size=None)


class _SafeCheckpoints(TorchCheckpointIO):
    """Writes atomically, and reads tensors and plain data only."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(Path(path)) as scratch:
            torch.save(checkpoint, scratch)

    def load_checkpoint(self, path: Any, map_location: Any = "cpu", weights_only: bool | None = None) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # torch raises many kinds for a damaged file
            raise UnfoldedError(f"{path} is not a readable checkpoint: remove it to start again") from error
        if checkpoint.get("format_version", CHECKPOINT_VERSION) > CHECKPOINT_VERSION:
            raise UnfoldedError(f"{path} comes from a later release: upgrade unfolded")
        return checkpoint


class _Progress(Callback):
    """One bar for the whole run, where Lightning's would start again at each validation."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        hidden = None if trainer.is_global_zero else True
        self.bar = tqdm(desc="train", total=trainer.max_steps, initial=trainer.global_step, unit="step", disable=hidden)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.bar.update()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        validated = trainer.global_step % trainer.num_training_batches == 0  # a last, shorter round is not
        fresh = {name: value for name, value in trainer.progress_bar_metrics.items() if validated or "val" not in name}
        figures = ", ".join(f"{name} {value:.4g}" for name, value in fresh.items())
        if trainer.is_global_zero:
            tqdm.write(f"step {trainer.global_step}: {figures}")

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()
