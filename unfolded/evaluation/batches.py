"""How many frames to simulate and decode at once."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.evaluation.memory import free_memory, is_out_of_memory, peak_bytes
from unfolded.link import Simulator, Transmission
from unfolded.quality.diagnose import FirstCall
from unfolded.receivers import Receiver
from unfolded.tensors import chunk_frames

PROBED = 2  # frames, whose memory stands for that of all
MARGIN = 2.5  # for frames that take more than those, and for what the allocator wastes
ENOUGH_BYTES, ENOUGH_FRAMES = 2**29, 64  # a CPU gains nothing from a batch that has more of both
WORST_GROWTH, WORST_BYTES = 2000, 2**24  # from a frame's samples to what a receiver holds for it, and besides

Decode = Callable[[nn.Module, Transmission], object]

_probed: WeakKeyDictionary[Any, dict[Any, float]] = WeakKeyDictionary()


def default_batch(simulator: Simulator) -> int:
    """Whole blocks of the simulator, as many as suit the device."""
    signals = simulator.rx + simulator.moving_gains // 8  # a gain is held once, and a signal in many copies
    fitting = chunk_frames(signals * simulator.frame.length, simulator.anchor.device)
    return simulator.block * 2 ** max(0, round(math.log2(fitting / simulator.block)))


def fitting_batch(
    simulator: Simulator, receivers: Iterable[nn.Module], decode: Decode, frames: int, sharers: int = 1
) -> int:
    """`default_batch`, halved until the hungriest receiver fits a share of the free memory."""
    batch, device = default_batch(simulator), simulator.anchor.device
    if device.type == "meta":
        return batch
    room, samples = free_memory(device) / sharers, 2 * simulator.anchor.itemsize * simulator.rx * simulator.frame.length
    count = min(batch, frames)
    if device.type == "cpu" and count <= ENOUGH_FRAMES and count * (WORST_GROWTH * samples + WORST_BYTES) < room:
        return batch  # no such bound holds for cuSOLVER's workspace
    each = max(_frame_bytes(simulator, receiver, decode) for receiver in receivers)
    most = room / MARGIN / each
    if device.type == "cpu":
        most = min(most, max(ENOUGH_BYTES / each, ENOUGH_FRAMES))
    while batch > 1 and min(batch, frames) > most:
        batch //= 2
    return batch


class Halving:
    """Runs work on a range of frames: in smaller pieces from the moment that memory has run out."""

    def __init__(self, batch: int) -> None:
        self.batch = batch

    def __call__(self, work: Callable[[range], Tensor], frames: range) -> Tensor:
        parts = []
        while frames:
            piece = frames[: self.batch]
            try:
                parts.append(work(piece))
                frames = frames[len(piece) :]
                continue
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if len(piece) == 1:
                    raise UnfoldedError(
                        "one frame does not fit in memory: lower rx, frame.symbols or waveform.subcarriers"
                    ) from error
            self.batch = min(self.batch, len(piece) // 2)  # only here has the error let go of its tensors
            torch.cuda.empty_cache()
            warnings.warn(f"out of memory: going on with batch={self.batch}", UnfoldedWarning, stacklevel=1)
        return torch.cat(parts)


def _frame_bytes(simulator: Simulator, receiver: nn.Module, decode: Decode) -> float:
    """Counted on frames that are not the test's, so that it holds for any receiver."""
    link = (simulator.rx, simulator.taps, simulator.doppler_hz, simulator.anchor.dtype, str(simulator.conditions()))
    known = _probed.setdefault(receiver, {})
    if link not in known:
        try:
            # No build, whose memory cannot be counted, and no shortcut, which other frames may not take. The probe
            # is not the receiver's first call either, as its warnings are not shown.
            plain = overridden(receiver, compiled=False, shortcut=None, _first_call=FirstCall(due=False))
            with warnings.catch_warnings(), plain:
                warnings.simplefilter("ignore")
                if not simulator.anchor.is_cpu:  # the workspace for tables that are built once is no frame's
                    decode(receiver, simulator(PROBED, 20, split="prior"))
                peak = peak_bytes(lambda: decode(receiver, simulator(PROBED, 20, split="prior")))
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return math.inf
        known[link] = peak / PROBED
    return known[link]


@contextmanager
def overridden(module: Any, **settings: Any) -> Iterator[None]:
    """Give these attributes for a while to every receiver in a module that has them."""
    modules = module.modules() if isinstance(module, nn.Module) else ()
    parts = [vars(part) for part in modules if isinstance(part, Receiver)]  # bands have receivers of their own
    earlier = [{key: part[key] for key in settings if key in part} for part in parts]
    try:
        for part, own in zip(parts, earlier, strict=True):
            part.update({key: settings[key] for key in own})
        yield
    finally:
        for part, own in zip(parts, earlier, strict=True):
            part.update(own)
