"""Stopping a training on a signal: every rank ends the same step, and all is saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

# SIGUSR1 is the usual warning of a time limit under SLURM.
SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class Interruption(Callback):
    """Records a signal and stops after the step. Lightning's handler exits with 0, and communicates mid-step."""

    def __init__(self) -> None:
        self.received, self.launcher, self.spawned = 0, None, False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A spawned worker listens from the start: its parent would wait for ever for one that Ctrl-C ended."""
        vars(self).update(state, spawned=True)
        self._listen()

    @contextmanager
    def watching(self, trainer: Trainer) -> Iterator[None]:
        """Around `fit`. After a signal it raises KeyboardInterrupt for Ctrl-C, and else SystemExit(128 + signal)."""
        self.launcher = trainer.strategy.launcher  # type: ignore[assignment]
        earlier = self._listen()
        try:
            yield
            self.received = self.received or int(trainer.callback_metrics.get("signal", 0))
        except (SystemExit, torch.multiprocessing.ProcessExitedException):  # it came before the first step, or twice
            if not self.received:
                raise
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self.received:
            raise KeyboardInterrupt if self.received == signal.SIGINT else SystemExit(128 + self.received)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._listen()  # Lightning has put its own in the meantime

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        agreed = self.received
        if trainer.world_size > 1:
            module = trainer.lightning_module
            agreed = int(torch.as_tensor(module.all_gather(torch.tensor(agreed, device=module.device))).max())
        if agreed:
            self.received = agreed
            trainer.should_stop, trainer.limit_val_batches = True, 0  # straight to the end of the round, which saves

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        trainer.callback_metrics["signal"] = torch.tensor(self.received)  # these reach the parent of spawned workers

    def _listen(self) -> dict[int, Any]:
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._note) for number in SIGNALS}

    def _note(self, number: int, _: Any) -> None:
        if self.received and number == signal.SIGINT and not self.spawned:
            raise KeyboardInterrupt
        self.received = self.received or number
        if self.launcher is not None and not self.spawned:
            self.launcher.kill(number)
