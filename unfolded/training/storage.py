"""The checkpoint: written atomically, and read as tensors and plain data only."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from unfolded.atomic import atomic_path
from unfolded.errors import UnfoldedError
from unfolded.training.module import CHECKPOINT_VERSION


class SafeCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # torch's own writer does not tell why a write failed
        torch.save(checkpoint, content)
        with atomic_path(Path(path)) as scratch:
            scratch.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, map_location: Any = "cpu", weights_only: bool | None = None) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # torch raises many kinds for a damaged file
            raise UnfoldedError(f"{path} is not a readable checkpoint: remove it to start again") from error
        if checkpoint.get("format_version", CHECKPOINT_VERSION) > CHECKPOINT_VERSION:
            raise UnfoldedError(f"{path} comes from a later release: upgrade unfolded")
        return checkpoint
