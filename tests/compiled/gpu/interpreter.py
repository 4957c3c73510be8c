"""Triton's interpreter with every load and store on record, as it runs programs in turn and so hides their races."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch

from unfolded.compiled.gpu.launch import TritonALS
from unfolded.quality.estimate import Estimate


class Access(NamedTuple):
    program: int
    barriers: int  # that the program has passed
    writes: bool
    array: str
    offsets: np.ndarray  # in bytes
    size: int  # of a value


class Watched:
    """Runs the launches for a grid, and refuses any address outside their arguments.

    With `first`, the programs take the grid for the frames from that number on of a batch that no memory could hold.
    """

    def __init__(self, monkeypatch, receiver, grid, reverse=False, first=0):
        from triton.runtime.interpreter import interpreter_builder as builder

        self.first, self.frames, self.launches = first, len(grid), []
        load, store, choose = builder.create_masked_load, builder.create_masked_store, builder.set_grid_idx

        def start(x, y, z):
            programs = builder.grid_dim[0]
            choose(programs - 1 - x if reverse else x, y, z)
            self.program, self.barriers = builder.grid_idx[0], 0
            builder.grid_idx = (self.program + first * (programs // len(grid)), y, z)

        def barrier():
            self.barriers += 1

        solver = TritonALS(receiver, grid)
        launches, results = solver.plan(grid, None)
        with monkeypatch.context() as patch, np.errstate(all="ignore"):
            patch.setattr(builder, "set_grid_idx", start)
            patch.setattr(builder, "create_barrier", barrier)
            patch.setattr(builder, "create_masked_load", lambda at, on, *rest: load(self._see(at, on, 0), on, *rest))
            patch.setattr(
                builder, "create_masked_store", lambda at, x, on, *rest: store(self._see(at, on, 1), x, on, *rest)
            )
            for name, launch in launches:
                self.arrays = dict(_arrays(zip(launch.func.__self__.arg_names, launch.args, strict=True)))
                self.launches.append((name, []))
                launch()
        self.link, self.estimate = solver.link, Estimate(receiver.frame, *results[:5])
        vars(self.estimate).update(symbols=results.symbols, bits=results.bits, llr=results.llr)

    def _see(self, pointers, mask, writes):
        addresses = pointers.data.astype(np.int64)
        asked = addresses[np.broadcast_to(mask.data, addresses.shape).astype(bool)]
        if not asked.size:
            return pointers
        for name, array in self.arrays.items():
            shared = name.startswith(("tables", "scalars", "calibration"))
            shift = 0 if shared else self.first * (array.nbytes // self.frames)
            offsets = asked - shift - array.data_ptr()
            if offsets.min() >= 0 and offsets.max() < array.nbytes:
                self.launches[-1][1].append(Access(self.program, self.barriers, writes, name, offsets, array.itemsize))
                return type(pointers)((addresses - shift).astype(np.uint64), pointers.dtype)
        raise AssertionError(f"{self.launches[-1][0]} leaves its arrays")


def _arrays(arguments):
    for name, value in arguments:
        if isinstance(value, tuple):
            yield from _arrays((f"{name}.{field}", part) for field, part in value._asdict().items())
        elif isinstance(value, torch.Tensor):
            yield name, value


def races(accesses):
    """The arrays in which a program uses what another writes, or what it writes itself with no barrier between."""
    found, written = set(), defaultdict(list)
    for access in accesses:
        if access.writes:
            written[access.array].append(access)
    for access in accesses:
        for store in written[access.array]:
            ordered = store.program == access.program and store.barriers != access.barriers
            if store is not access and not ordered and np.isin(access.offsets, store.offsets).any():
                found.add(access.array)
    return found
