"""`uf.export`."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from unfolded.atomic import atomic_path
from unfolded.errors import UnfoldedError, known_name
from unfolded.exporting.memory import export_bytes
from unfolded.exporting.onnx_model import check_onnx, to_onnx
from unfolded.exporting.program import EXAMPLE_BATCH, check_exportable, to_archive, trace_receiver
from unfolded.receivers import Receiver

DOMAINS = ("samples", "grid")
PROGRAM, ONNX = RESULTS = ("receiver.pt2", "receiver.onnx")


@dataclass(frozen=True)
class Exported:
    shape: tuple[int, ...]  # of one frame's input
    files: dict[str, bytes]

    def save(self, out: Path) -> list[Path]:
        for name, content in self.files.items():
            with atomic_path(out / name) as scratch:
                scratch.write_bytes(content)
        if ONNX not in self.files:
            (out / ONNX).unlink(missing_ok=True)  # an earlier receiver's would pass for this one's
        return [out / name for name in self.files]


def export(
    receiver: nn.Module,
    out: str | Path,
    rx: int = 2,
    domain: str = "samples",
    *,
    precision: torch.dtype = torch.float32,
    overwrite: bool = False,
) -> list[Path]:
    """Write a receiver of fixed depth into the folder `out`, as files that run without this package.

    They take real input for any batch, with I and Q on the last axis, and give LLRs [batch, bits].

    Args:
        rx: the receive antennas that the files take.
        domain: "samples" writes `receiver.pt2` for `torch.export.load`, from [batch, rx, frame.length, 2]. "grid"
            writes that and `receiver.onnx`, from [batch, rx, subcarrier, symbol, 2].
        precision: of the input and the LLRs.
        overwrite: replace the files of an earlier export.

    Returns:
        The paths that were written.
    """
    out = Path(out)
    for path in (out / name for name in RESULTS):
        if path.exists() and not overwrite:
            raise UnfoldedError(f"{path} exists: choose another out, or set overwrite=True to replace it")
    return convert(receiver, rx, domain, precision).save(out)


def convert(receiver: nn.Module, rx: int, domain: str, precision: torch.dtype) -> Exported:
    """The files in memory, so that a receiver that fails late costs no earlier result."""
    domain = known_name("domain", domain, DOMAINS)
    if precision not in (torch.float32, torch.float64):
        raise UnfoldedError(f"precision must be torch.float32 or torch.float64, not {precision!r}")
    check_exportable(receiver, domain == "grid")
    assert isinstance(receiver, Receiver)
    frame = receiver.frame
    frame.check_antennas(rx)
    if domain == "grid":
        check_onnx(precision)
    shape = (rx, frame.subcarriers, frame.symbols, 2) if domain == "grid" else (rx, frame.length, 2)
    with torch.inference_mode(False):
        export_bytes(receiver, shape, precision, domain)
        example = torch.zeros(EXAMPLE_BATCH, *shape, dtype=precision, device="cpu")
        program = trace_receiver(receiver, example)
        archive = to_archive(program)
        onnx = {ONNX: to_onnx(program, example)} if domain == "grid" else {}
    return Exported(shape, {PROGRAM: archive} | onnx)
