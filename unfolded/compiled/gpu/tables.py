"""A receiver's frame as the constants and the tables of the kernels."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.compiled.gpu.layout import Link, Tables
from unfolded.compiled.recognition import OneTap, one_period
from unfolded.layers import Bounded
from unfolded.layers.one_tap.pilots import PilotEstimate
from unfolded.link import Frame
from unfolded.waveforms.interference import Stencil

WARP, THREADS, MOST_THREADS = 32, 128, 512
POINTS_PER_THREAD = 8  # over all streams; with twice as many, the registers of a thread run out
INTERPRETED_POINTS, INTERPRETED_BLOCK = 2**16, 2**12
MOST_PARTS = 64  # each adds up the changes of all


def tiling(frame: Frame) -> tuple[int, int, int, int]:
    """The rows, runs and lanes of a tile, and the threads of a program. Few threads share a subcarrier."""
    columns = _power_of_two(frame.symbols)
    vector = math.gcd(frame.symbols, 4)  # symbols that a thread loads at once, where every row is so aligned
    sharing = min(max(columns * frame.tx // POINTS_PER_THREAD, min(columns // vector, 4)), MOST_THREADS)
    rows = max(THREADS // sharing, 1)
    return rows, columns // (sharing * vector), sharing * vector, rows * sharing


def describe(frame: Frame, rx: int, options: OneTap, tables: Tables, interpreted: bool) -> Link:
    learned, (rows, runs, lanes, threads) = options.learnable or options.soft, tiling(frame)
    if interpreted:  # its time goes by the operations, whatever their size
        whole = _power_of_two(frame.subcarriers) // (1 if learned else 2)
        rows, threads = max(min(whole, INTERPRETED_POINTS // (runs * lanes)), 1), INTERPRETED_BLOCK
    tiles = -(-frame.subcarriers // rows)
    parts = 1 if learned else min(_power_of_two(tiles + 1) // 2, MOST_PARTS)
    return Link(
        M=frame.subcarriers,
        N=frame.symbols,
        fft_size=frame.waveform.fft_size,
        rx=rx,
        tx=frame.tx,
        active=int(frame.active.sum()),
        payload=len(tables.places),
        noise_gain=float(frame.waveform.noise_gain),
        leakage=float(frame.waveform.leakage),
        axes=frame.constellation.axes,
        axis_bits=frame.constellation.axis_bits,
        step=frame.constellation.step,
        energy=frame.constellation.energy,
        interpolation=len(tables.sources),
        neighbours=len(tables.offsets),
        period=tables.weights.shape[-1],
        learned=learned,
        soft=options.soft,
        rows=rows,
        runs=runs,
        lanes=lanes,
        parts=parts,
        tiles=-(-tiles // parts),
        block=threads,
    )


def make_tables(frame: Frame, pilots: PilotEstimate, options: OneTap, scalars: list[Bounded], like: Tensor) -> Tables:
    """On the device of `like`."""
    shape, exact = (frame.tx, frame.subcarriers), torch.zeros((), dtype=torch.complex128, device="cpu")
    estimator = np.zeros((*shape, frame.symbols), complex)
    estimator[..., pilots.columns] = pilots._estimator(like=exact)[0].numpy()
    stream, symbol, subcarrier = np.nonzero(
        np.broadcast_to(frame.payload_mask.T, (frame.tx, *frame.payload_mask.T.shape))
    )
    stencil, above = options.stencil, np.append(np.arange(1, frame.subcarriers), -1)
    arrays = {
        "known": frame.pilots.real if frame.waveform.real else frame.pilots.astype(complex),
        "payload": frame.payload_mask.astype(np.int8),
        "active": frame.active.astype(float),
        "estimator": estimator,
        "next_subcarrier": np.broadcast_to(above, shape).astype(np.int32),
        "offsets": np.array(stencil.offsets if stencil else [], np.int32),
        "weights": _weights(stencil, frame) if stencil else np.zeros((1, 1, 1)),
        "levels": frame.constellation.levels,
        "places": ((stream * frame.subcarriers + subcarrier) * frame.symbols + symbol).astype(np.int64),
        "ranges": np.array([(scalar.low, scalar.high) for scalar in scalars], float),
    } | _interpolation(pilots, shape)
    return Tables(**{name: _on_device(array, like.device) for name, array in arrays.items()})


def words(values: Tensor) -> Tensor:
    """Complex values as the kernels take them."""
    return values.view(torch.int64) if values.is_complex() else values


def _weights(stencil: Stencil, frame: Frame) -> np.ndarray:
    """For one run of a tile if all its runs are alike, and else for the whole frame."""
    weights, lanes = one_period(stencil, frame.symbols), tiling(frame)[2]
    period = frame.symbols if lanes % len(weights) else lanes
    return weights[np.arange(period) % len(weights)].transpose(1, 2, 0)


def _interpolation(pilots: PilotEstimate, shape: tuple[int, int]) -> dict[str, Any]:
    """A stream with fewer sources than the others has shares of zero for the rest."""
    count = max((fill._arrays["sources"].shape[1] for fill in pilots.interpolations), default=0)
    tables = {"sources": np.zeros((count, *shape), np.int32), "next_pilot": np.full(shape, -1, np.int32)}
    tables |= {"distances": np.zeros((count, *shape)), "shares": np.zeros((count, *shape))}
    for stream, fill in enumerate(pilots.interpolations):
        own, used = fill._arrays, (slice(fill._arrays["sources"].shape[1]), stream)
        tables["next_pilot"][stream, own["lower"]] = own["lower"] + fill.gap
        tables["sources"][used], tables["shares"][used] = own["sources"].T, own["weights"].T
        tables["distances"][used] = own["distance"].T / fill.gap
    return tables


def _on_device(array: np.ndarray, device: torch.device) -> Tensor:
    single = {"f": np.float32, "c": np.complex64}.get(array.dtype.kind, array.dtype)
    return words(torch.from_numpy(np.array(array, single, order="C"))).to(device)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
