"""The Monte Carlo loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.evaluation.statistics import Score, Tally
from unfolded.link import LDPC, Simulator, Transmission
from unfolded.link.metrics import channel_error
from unfolded.receivers import Bound, Receiver
from unfolded.receivers.ambiguity import resolve_ambiguity
from unfolded.receivers.diagnostics import warn_of_misfit
from unfolded.tensors import chunk_frames

if TYPE_CHECKING:
    from lightning.fabric import Fabric

GROUP = 64  # frames are summed, and the stopping rule is checked, in groups that no batching changes


@torch.no_grad()
def evaluate(
    simulator: Simulator,
    receivers: Mapping[str, nn.Module],
    snr_db: float | None = None,
    frames: int = 1000,
    seed: int = 0,
    *,
    ebno_db: float | None = None,
    errors: int | None = None,
    block_errors: int | None = None,
    calibration: bool = False,
    batch: int | None = None,
    fabric: Fabric | None = None,
    progress: Callable[[int], object] | None = None,
) -> dict[str, Score]:
    """Score receivers on the same test frames at one SNR. Only a `Bound` is given more than the samples.

    Args:
        ebno_db: in place of `snr_db`; see `Simulator.snr_db`.
        errors: stop before `frames` once every receiver has made this many bit errors.
        block_errors: the same for lost codewords, if the simulator has a code. With both, both must be reached.
        calibration: also work out the error rate that the LLRs predict.
        batch: frames simulated at once. It bounds the memory and changes no frame.
        fabric: shard the frames over its processes, all of which get the result.
        progress: told of each number of frames done.
    """
    if snr_db is None and ebno_db is not None:
        snr_db = simulator.snr_db(ebno_db)
    elif snr_db is None or ebno_db is not None:
        raise UnfoldedError("ebno_db takes the place of snr_db: give one of the two")
    check_number("snr_db", snr_db, -300, 300)
    check_count("frames", frames)
    batch = default_batch(simulator) if batch is None else batch
    check_count("batch", batch)
    check_stopping(errors, block_errors, simulator.code is not None)
    if not isinstance(receivers, Mapping | nn.ModuleDict) or not receivers:
        raise UnfoldedError('receivers must be a dict of at least one, as {"informed": receiver}')
    for receiver in receivers.values():
        simulator.check_receiver(receiver)
    rank, world = (0, 1) if fabric is None else (fabric.global_rank, fabric.world_size)
    share = GROUP * math.ceil(min(batch, frames) / GROUP)
    users = simulator.frame.tx if simulator.frame.tx > 1 else 0
    tallies = {name: Tally(simulator.frame.bits, users, simulator.code) for name in receivers}
    width = len(next(iter(tallies.values())).sums)

    for first in range(0, frames, share * world):
        measures = simulator.anchor.new_zeros((share, len(receivers), width), dtype=torch.float64)
        own = first + rank * share
        for offset in range(0, min(share, frames - own), batch):
            count = min(batch, share - offset, frames - own - offset)
            sent = simulator(count, snr_db, seed, start=own + offset)
            for column, receiver in enumerate(receivers.values()):
                measures[offset : offset + count, column] = _measure(receiver, sent, calibration, simulator.code)
        if fabric is not None and world > 1:
            measures = torch.as_tensor(fabric.all_gather(measures)).flatten(0, 1)
        for group in measures[: frames - first].cpu().split(GROUP):
            for column, tally in enumerate(tallies.values()):
                tally.add(group[:, column].numpy())
            if progress is not None:
                progress(len(group))
            enough = (t.bit_errors >= (errors or 0) and t.block_errors >= (block_errors or 0) for t in tallies.values())
            if (errors or block_errors) and all(enough):
                return {name: tally.score() for name, tally in tallies.items()}
    return {name: tally.score() for name, tally in tallies.items()}


def check_stopping(errors: int | None, block_errors: int | None, coded: bool) -> None:
    for key, count in (("errors", errors), ("block_errors", block_errors)):
        if count is not None:
            check_count(key, count)
    if block_errors is not None and not coded:
        raise UnfoldedError("block_errors counts lost codewords: set code=ldpc, or stop on errors")


def default_batch(simulator: Simulator) -> int:
    """Whole blocks of the simulator, as many as suit the device."""
    signals = simulator.rx + simulator.moving_gains // 8  # a gain is held once, and a signal in many copies
    fitting = chunk_frames(signals * simulator.frame.length, simulator.anchor.device)
    return simulator.block * 2 ** max(0, round(math.log2(fitting / simulator.block)))


def _measure(receiver: nn.Module, sent: Transmission, calibration: bool, code: LDPC | None) -> Tensor:
    """[frame, measure]."""
    if isinstance(receiver, Bound):
        estimate = receiver(sent)
    else:
        estimate = receiver(sent.samples)
        if sent.samples.device.type != "cpu" or not isinstance(receiver, Receiver):  # else it has looked itself
            warn_of_misfit(estimate, sent.samples)
        if not estimate.frame.pilots.any():
            estimate = resolve_ambiguity(estimate, sent.channel)
    wrong = (estimate.bits ^ sent.bits).unflatten(1, (estimate.frame.tx, -1)).sum(2, dtype=torch.int32).T
    error = channel_error(estimate.frame, estimate, sent)
    predicted = torch.sigmoid(-estimate.llr.abs()).sum(1) if calibration else torch.full_like(error, math.nan)
    measures = (wrong.sum(0), error, estimate.iterations, predicted, *(wrong if len(wrong) > 1 else ()))
    if code is not None and sent.message is not None:
        measures += _decoding_errors(code, estimate.llr, sent.message)
    return torch.stack([values.double() for values in measures], dim=1)


def _decoding_errors(code: LDPC, llr: Tensor, message: Tensor) -> tuple[Tensor, ...]:
    """Lost codewords and wrong message bits, each [frame]: in all, and then of each user if there are several."""
    wrong = (code.decode(llr) ^ message).unflatten(1, (code.frame.tx, -1, code.k)).sum(3)
    each = torch.stack([(wrong > 0).sum(2), wrong.sum(2)], -1)
    return (*each.sum(1).T, *(each.flatten(1).T if code.frame.tx > 1 else ()))
