"""What the tests of the CPU's compiled paths share. They compare in double precision."""

import pytest
import torch

import unfolded as uf
from unfolded.compiled import native

CPU = torch.device("cpu")
FIELDS = ("channel", "equalized", "variance", "noise_variance", "llr")
needs_compiler = pytest.mark.skipif(native.compiler() is None, reason="needs a C++ compiler")


def received(frame, frames=6, rx=2, snr_db=(0, 30), dtype=torch.float64):
    return uf.Simulator(frame, "vehb", rx=rx).to(dtype)(frames, snr_db, seed=3).samples


def eagerly(receiver, call):
    receiver.compiled = False
    try:
        return call(receiver)
    finally:
        receiver.compiled = True


def assert_same(tuned, eager, tolerance=1e-9):
    for name in FIELDS:
        ours, theirs = getattr(tuned, name), getattr(eager, name)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        for mine, other in zip(ours, theirs, strict=True):
            assert (mine - other).abs().max() <= tolerance * other.abs().max(), name
    assert torch.equal(tuned.iterations, eager.iterations)
    assert torch.equal(tuned.bits, eager.bits)


def check(receiver, solver, call, tolerance=1e-9):
    """The compiled path gives what the modules give, and does so by this solver."""
    assert_same(call(receiver), eagerly(receiver, call), tolerance)
    call(receiver)
    assert {type(found) for found in receiver._tuned.solvers.values()} == {solver}
