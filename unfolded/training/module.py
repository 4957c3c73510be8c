"""The Lightning module. Its loaders yield only indices: frames are simulated on the device that trains."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.launch import ignore_lightning_warnings
from unfolded.link import Frame, Simulator, Transmission
from unfolded.link.metrics import channel_error
from unfolded.link.ranges import Range, limits
from unfolded.receivers import Estimate, Perfect, Receiver
from unfolded.receivers.assembly import PLUGINS
from unfolded.receivers.network import Network
from unfolded.receivers.sharing import on_frame
from unfolded.training.checkpoints import CHECKPOINT_VERSION, migrate, parameter_groups
from unfolded.training.history import History, learned_scalars
from unfolded.training.losses import has_channel, stack_loss
from unfolded.training.settings import Settings

VALIDATION_BATCH = 16  # whatever `batch` is, so that the losses of different settings can be compared
SCORED_LAYERS = 5  # the last layers scored in a time-varying model; the earlier ones would weigh under 2%
PATIENCE, NAMED = 4, 8  # steps without a gradient before a warning, and the most parameters that it names
# Batches draw from these lowest shares of the SNR range in turn. Deep fades decide the mean NMSE and BER at every
# SNR, and an even draw shows too few of them.
SNR_SHARES = (1, 1 / 8, 1 / 2)

Links = Sequence[tuple[Simulator, Range]]
"""Simulators, each with its range of SNRs in dB."""


class ReceiverTraining(LightningModule):
    """Trains a receiver on fresh simulated frames, or on recorded samples [frames, rx, time] without labels."""

    def __init__(
        self,
        receiver: Receiver,
        source: Simulator | Tensor,
        settings: Settings,
        save: Callable[[Receiver], None] | None,
        links: Links = (),
    ) -> None:
        super().__init__()
        self.receiver, self.source, self.settings, self.save = receiver, source, settings, save
        self.history = History()
        self._retired: dict[str, Any] = {}
        self._unreached: dict[str, nn.Parameter] = {}
        self.simulators = nn.ModuleList()
        self.ranges = [snr_db for _, snr_db in links]
        self.others = [on_frame(cast(Network, receiver), simulator.frame) for simulator, _ in links]
        if links:
            self.simulators.extend(simulator for simulator, _ in links)
        elif isinstance(source, Simulator):
            frames = map(source.frame.with_constellation, settings.constellations)
            self.simulators.extend([*map(source.with_frame, frames)] or [source])

    def setup(self, stage: str) -> None:
        ignore_lightning_warnings()

    def on_train_start(self) -> None:
        parameters = self.receiver.named_parameters()
        self.history.first = self.history.first or {name: value.detach().cpu().clone() for name, value in parameters}
        self._unreached = _users_parameters(self.receiver)
        if self.logger is not None:
            self.logger.log_hyperparams(dataclasses.asdict(self.settings))

    def decode(self, split: str, start: int, count: int) -> tuple[list[Estimate], Transmission | Tensor]:
        """The estimate of each layer for some frames of a split, and those frames."""
        settings = self.settings
        if isinstance(self.source, Simulator):
            turn, index = divmod(
                start // (settings.batch if split == "train" else VALIDATION_BATCH), len(self.simulators)
            )
            simulator = self.simulators[index]
            if self.others:
                sent = simulator(count, self.ranges[index], settings.seed, split=split, start=start)
                return _layer_estimates(self.others[index], sent.samples, settings.depth_of(self.others[index])), sent
            low, high = limits("snr_db", settings.snr_db, 300)
            snr_db = low, low + (high - low) * SNR_SHARES[turn % len(SNR_SHARES)]
            sent = simulator(count, snr_db, settings.seed, split=split, start=start)
            own = self.receiver.frame
            if settings.constellations:
                self.receiver.frame = cast(Frame, simulator.frame)
            try:
                return [self.receiver(sent)] if isinstance(self.receiver, Perfect) else self._estimates(
                    sent.samples
                ), sent
            finally:
                self.receiver.frame = own
        held_out = max(1, min(self.settings.validation_frames, len(self.source) // 5))
        pool = self.source[held_out:] if split == "train" else self.source[:held_out]
        samples = pool[torch.arange(start, start + count) % len(pool)].to(next(self.parameters()).device)
        return self._estimates(samples), samples

    def _estimates(self, samples: Tensor) -> list[Estimate]:
        if not len(self.receiver.layers):
            return self.receiver.trace(samples)
        return _layer_estimates(self.receiver, samples, self.settings.depth_of(self.receiver))

    def training_step(self, _: Any) -> Tensor:
        # The step and the rank index the frames, so ranks never share any and a resumed run sees the same ones.
        start = (self.global_step * self.trainer.world_size + self.global_rank) * self.settings.batch
        with _seeded(int(np.random.SeedSequence([self.settings.seed, start]).generate_state(1)[0]), self.device):
            loss = stack_loss(self.settings.loss, *self.decode("train", start, self.settings.batch))
        if not loss.requires_grad:
            raise UnfoldedError(
                "no gradient leads from the loss to a parameter: return LLRs, not decisions, and thaw them"
            )
        self.log("train/loss", loss, prog_bar=True)
        self._loss = loss.detach()
        return loss

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.history.losses.append(float(self._loss))
        if self.global_step == self.settings.steps:
            self.trainer.should_stop = True  # which validates a last, shorter round too

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        gradients = [parameter.grad.norm() for parameter in self.parameters() if parameter.grad is not None]
        if not torch.stack([self._loss, *gradients]).isfinite().all():
            raise UnfoldedError(
                f"the loss or its gradient is not finite at step {self.global_step}; the last good weights are kept: "
                "lower the learning rate, or check your own steps"
            )
        self._unreached = {name: one for name, one in self._unreached.items() if one.grad is None or not one.grad.any()}
        if self._unreached and self.global_step + 1 >= min(self.settings.steps, max(PATIENCE, len(self.others))):
            names, self._unreached = list(self._unreached), {}
            listed = ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED} more" if len(names) > NAMED else "")
            message = f"no gradient reaches {listed}: check that a later step reads what yours returns, or freeze them"
            warnings.warn(message, UnfoldedWarning, stacklevel=1)

    def validation_step(self, start: int) -> None:
        count = min(VALIDATION_BATCH, self.settings.validation_frames - start)
        estimates, batch = self.decode("validation", start, count)
        figures = {"val/loss": stack_loss(self.settings.loss, estimates, batch)}
        if isinstance(batch, Transmission):
            if has_channel(estimates[-1]):
                figures["val/nmse"] = channel_error(estimates[-1].frame, estimates[-1], batch).mean()
            figures["val/ber"] = (estimates[-1].bits != batch.bits).float().mean()
        self.log_dict(figures, batch_size=count, sync_dist=True, prog_bar=True)

    def on_validation_epoch_end(self) -> None:
        for name, parts in learned_scalars(self.receiver, self.settings.depth_of(self.receiver)).items():
            self.log_dict({f"layer{number}/{name}": torch.as_tensor(part()).mean() for number, part in parts.items()})

    def on_validation_end(self) -> None:
        figures = {name: float(value) for name, value in self.trainer.callback_metrics.items() if "val/" in name}
        self.history.validations.append({"step": self.global_step} | figures)

    def on_train_epoch_end(self) -> None:
        for name, parameter in self.receiver.named_parameters():
            if not parameter.isfinite().all():
                raise UnfoldedError(
                    f"{name} is not finite at step {self.global_step}; the last good weights are kept: "
                    "lower the learning rate, or check its first value"
                )
        if self.save is not None and self.trainer.is_global_zero:
            self.save(self.receiver)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = CHECKPOINT_VERSION if isinstance(self.receiver, Network) else 1
        checkpoint.pop("callbacks", None)  # they hold only paths, which would tie the file to its folder
        checkpoint["history"] = dict(vars(self.history))
        if self._retired:
            checkpoint["retired"] = self._retired

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if isinstance(self.receiver, Network):
            if checkpoint.get("format_version", 1) < CHECKPOINT_VERSION:
                migrate(checkpoint, self, self.receiver)
            self._retired = checkpoint.get("retired", {})
            self.receiver.retired = self.receiver.retired | self._retired.get("weights", {})
        ours, theirs = self.state_dict(), checkpoint["state_dict"]
        for name in sorted(ours.keys() | theirs.keys()):
            if name not in ours or name not in theirs or ours[name].shape != theirs[name].shape:
                raise UnfoldedError(
                    f"the checkpoint is of another receiver (they differ in {name}): choose another out"
                )
        self.history = History(**checkpoint.get("history", {}))

    def configure_optimizers(self) -> Any:
        settings, (scalars, others) = self.settings, parameter_groups(self)
        groups: list[dict[str, Any]] = [{"params": scalars}, {"params": others, "lr": settings.network_learning_rate}]
        optimizer = torch.optim.Adam(groups, lr=settings.learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * step / settings.steps)) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _users_parameters(receiver: nn.Module) -> dict[str, nn.Parameter]:
    """Those to be trained within modules that are not this package's, or that were passed as a detector or denoiser."""
    found: dict[int, tuple[str, nn.Parameter]] = {}
    for path, module in receiver.named_modules():
        if not type(module).__module__.startswith(("unfolded.", "torch.")) or path.rpartition(".")[2] in PLUGINS:
            for name, parameter in module.named_parameters(path):
                found.setdefault(id(parameter), (name, parameter))
    return {name: parameter for name, parameter in found.values() if parameter.requires_grad}


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """For dropout. Only this device's generator and the CPU's are seeded, and both get their state back."""
    gpus = [device.index] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus, device_type="cuda"):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[index] for index in gpus)):
            generator.manual_seed(seed)
        yield


def _layer_estimates(receiver: Receiver, samples: Tensor, depth: int) -> list[Estimate]:
    if isinstance(receiver, Network):
        return receiver.trace(samples, depth=depth, last=min(depth, SCORED_LAYERS))
    return receiver.trace(samples, depth=depth)[1:]
