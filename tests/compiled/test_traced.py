"""Stacks under `torch.compile`."""

import pytest
import torch

import unfolded as uf
from tests.compiled.cpu import CPU, assert_same, check, eagerly, needs_compiler, received
from tests.compiled.kernels import Branching, Counting, perturbed
from unfolded.compiled import repays_compiling, traced

pytestmark = needs_compiler


@pytest.mark.parametrize(
    ("waveform", "layout", "name", "options"),
    [
        (uf.OFDM(8, 2), {"tx": 2, "constellation": "16qam"}, "informed", {"iterations": 3, "tolerance": 0.05}),
        (uf.FBMC(8), {}, "unfolded_exact", {"iterations": 1, "span": 12}),
    ],
)
def test_lowered_graphs_equal_the_modules(unbuilt, waveform, layout, name, options):
    frame = uf.Frame(waveform, symbols=12, **layout)
    samples = received(frame, frames=3)
    receiver = uf.make_receiver(name, frame, compiled=True, **options).double().requires_grad_(False)
    check(receiver, traced.Traced, lambda r: r(samples), 1e-7)


def test_traced_stacks_follow_their_weights_and_split_a_batch(unbuilt, monkeypatch):
    monkeypatch.setattr(traced, "chunk_frames", lambda *_: 2)
    frame = uf.Frame(uf.OFDM(8, 2), symbols=6)
    samples, receiver = received(frame, frames=5), uf.ALS(frame, 1, learnable=True, compiled=True).double()
    with torch.no_grad():
        before = receiver(samples, 0.1)
        for parameter in receiver.parameters():
            parameter.add_(0.5)
        assert not torch.allclose(receiver(samples, 0.1).channel, before.channel)
        check(receiver, traced.Traced, lambda r: r(samples, 0.1))


@pytest.mark.parametrize("step", [Branching, Counting])
def test_steps_that_cannot_be_traced_warn_once_and_run_eagerly(unbuilt, step):
    frame = uf.Frame(uf.OFDM(8, 2), symbols=6)
    samples, receiver = received(frame), uf.ALS(frame, 0, compiled=True)
    receiver.acquisition = step()
    with pytest.warns(uf.UnfoldedWarning, match="runs eagerly") as caught:
        receiver(samples)
        loud = receiver(1e4 * samples)
    assert len(caught) == 1
    assert_same(loud, eagerly(receiver, lambda r: r(1e4 * samples)), 0)


@pytest.fixture
def lean_inductor():
    """A pool of compilers, a precompiled header and trial builds repay only a process that builds much."""
    from torch._inductor import config

    with config.patch({"compile_threads": 1, "cpp_cache_precompile_headers": False, "cpp.vec_isa_ok": True}):
        yield


@pytest.mark.usefixtures("lean_inductor")
def test_torch_compile_equals_the_modules(monkeypatch):
    compilers = [lambda graph, **_: graph, torch.compile, lambda graph, **_: graph]  # only the layer gets a slow build
    monkeypatch.setattr(torch, "compile", lambda graph, **options: compilers.pop()(graph, **options))
    monkeypatch.setattr(traced, "_builds", {})
    frame = uf.Frame(uf.OFDM(8, 2), symbols=8)
    grid = frame.waveform.demodulate(received(frame, frames=2), frame.symbols)
    with torch.inference_mode():
        check(uf.ALS(frame, 1, soft=True, compiled=True), traced.Traced, lambda r: r.from_grid(grid.clone()))


@pytest.mark.filterwarnings("error::unfolded.errors.UnfoldedWarning")
@pytest.mark.parametrize("name", ["unfolded_adaptive", "unfolded_net"])
def test_the_networks_run_as_their_modules_on_a_cpu(name, monkeypatch):
    monkeypatch.delattr(traced.Traced, "__init__")
    frame = uf.Frame(uf.OFDM(), symbols=12)
    samples, receiver = received(frame, snr_db=20, dtype=torch.float32), uf.pretrained(name, frame, compiled=True)
    assert_same(receiver(samples), uf.pretrained(name, frame)(samples), 0)
    assert list(receiver._tuned.solvers.values()) == [None] and not repays_compiling(receiver, 10**9, 2, CPU)


def test_layers_that_are_alike_share_one_build(unbuilt):
    frame = uf.Frame(uf.OFDM(8, 2), symbols=6)
    samples, receiver = received(frame, frames=2), uf.ALS(frame, 3, learnable=True).double()
    perturbed(receiver)
    solver = traced.Traced(receiver, samples, None)
    assert_same(solver(samples, None), receiver(samples))
    _, _, second, third, _ = solver.stages.values()
    assert second is not third and second.build is third.build
