import copy
import pickle
import sys

import pytest
import torch

import unfolded as uf
from tests.compiled.kernels import Branching, Counting, skewed_bank
from unfolded.compiled import fused, native, path, repays_compiling, traced
from unfolded.layers import ChannelFit, Projection

pytestmark = pytest.mark.skipif(native.compiler() is None, reason="needs a C++ compiler")

CPU = torch.device("cpu")
FIELDS = ("channel", "equalized", "variance", "noise_variance", "llr")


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
    """The tuned path gives what the modules give, and does so by this solver."""
    assert_same(call(receiver), eagerly(receiver, call), tolerance)
    call(receiver)
    assert {type(found) for found in receiver._tuned.solvers.values()} == {solver}


@pytest.fixture
def unbuilt(monkeypatch):
    """Trace and lower as always, but run the lowered graphs as they are, which takes no build."""
    monkeypatch.setattr(torch, "compile", lambda graph, **_: graph)
    monkeypatch.setattr(traced, "_builds", {})
    monkeypatch.setattr(path, "_reasons_given", set())


@pytest.mark.parametrize("tolerance", [0, 1e-3])
@pytest.mark.parametrize(
    ("waveform", "layout", "rx", "options"),
    [
        (uf.FBMC(), {}, 2, {}),
        (uf.FBMC(), {}, 1, {"iterations": 0}),
        (uf.FBMC(6), {"symbols": 7}, 3, {"neighbourhood": (5, 7)}),
        (uf.FBMC(19, fft_size=20), {"symbols": 21}, 2, {"neighbourhood": 5}),
        (uf.FBMC(20, "hermite"), {"constellation": "64qam", "guards": (2, 1), "empty_dc": True}, 1, {}),
        (uf.FBMC(), {"pilots": "scattered"}, 2, {"neighbourhood": 1}),
        (skewed_bank(), {"symbols": 12}, 2, {"neighbourhood": 3}),
        (uf.OFDM(), {}, 2, {}),
        (uf.OFDM(), {}, 1, {}),
        (uf.OFDM(19), {"constellation": "bpsk", "pilots": "comb"}, 1, {}),
        (uf.OFDM(40), {"constellation": "256qam", "guards": (3, 3)}, 5, {}),
    ],
)
def test_the_kernel_equals_the_modules(waveform, layout, rx, options, tolerance):
    frame = uf.Frame(waveform, **layout)
    receiver = uf.ALS(frame, **({"iterations": 8} | options), tolerance=tolerance, compiled=True)
    samples = received(frame, rx=rx)
    grid = waveform.demodulate(samples, frame.symbols).mT.contiguous().mT
    noise = torch.linspace(0, 0.3, 12, dtype=torch.float64)[::2]
    before = grid.clone(), noise.clone()
    check(receiver, fused.Fused, lambda r: r(samples))
    check(receiver, fused.Fused, lambda r: r.from_grid(grid, noise))
    assert torch.equal(grid, before[0]) and torch.equal(noise, before[1])


@pytest.mark.parametrize("waveform", [uf.FBMC(), uf.OFDM()])
@pytest.mark.parametrize("rx", [1, 2])
def test_the_kernel_in_single_precision_at_any_scale(waveform, rx):
    frame = uf.Frame(waveform)
    samples = received(frame, rx=rx, snr_db=25, dtype=torch.float32)
    samples *= torch.tensor([1, 1e-15, 1e15, 1e-6, 1, 0])[:, None, None]
    receiver = uf.make_receiver("informed", frame, compiled=True)
    check(receiver, fused.Fused, lambda r: r(samples[:5]), 1e-3)
    together = receiver(samples)
    assert all(getattr(together, name).isfinite().all() for name in FIELDS)
    samples[0] = torch.nan
    assert torch.equal(receiver(samples).llr[1:], together.llr[1:])


def test_threads_share_a_batch(monkeypatch):
    frame = uf.Frame(uf.FBMC())
    grid = frame.waveform.demodulate(received(frame, frames=7), frame.symbols)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(fused, "POINTS_PER_THREAD", 1)
    check(uf.ALS(frame, compiled=True), fused.Fused, lambda r: r.from_grid(grid))


def test_bits_and_llrs_wait_until_they_are_read():
    frame = uf.Frame(uf.OFDM())
    assert not {"bits", "llr", "symbols"} & vars(uf.ALS(frame, compiled=True)(received(frame))).keys()


def test_copies_and_pickles_work_and_are_independent():
    frame = uf.Frame(uf.FBMC())
    samples, receiver = received(frame), uf.ALS(frame, compiled=True)
    expected = receiver(samples)
    for twin in (copy.deepcopy(receiver), pickle.loads(pickle.dumps(receiver))):
        assert_same(twin(samples), expected, 0)
        twin.truncate(2)
        assert twin(samples).iterations.tolist() == [2] * 6
    assert_same(receiver(samples), expected, 0)


def test_gradients_and_hooks_get_the_modules():
    frame = uf.Frame(uf.OFDM())
    samples, receiver = received(frame), uf.ALS(frame, 2, compiled=True)
    assert receiver(samples.clone().requires_grad_()).channel.requires_grad
    assert uf.ALS(frame, 2, learnable=True, compiled=True)(samples).llr.requires_grad
    assert receiver(samples.to("meta")).llr.is_meta
    receiver(samples)
    calls = []
    receiver.layers[1].projection.register_forward_hook(lambda *_: calls.append(1))
    receiver(samples)
    assert calls == [1]


@pytest.mark.parametrize(
    "change",
    [
        lambda r: setattr(r.layers[1], "channel_update", ChannelFit(step=1.5)),
        lambda r: setattr(r.layers[0].projection.damping, "value", 0.5),
        lambda r: setattr(r.layers[1].reconstruction, "neighbourhood", 5),
        lambda r: setattr(r, "layers", r.layers[:1]),
        lambda r: setattr(r, "tolerance", 0.5),
    ],
)
def test_a_changed_receiver_is_noticed(change, monkeypatch):
    monkeypatch.setattr(path, "Traced", lambda *_: None)
    frame = uf.Frame(uf.FBMC())
    samples, receiver = received(frame), uf.ALS(frame, 2, compiled=True)
    before = receiver(samples)
    change(receiver)
    after = receiver(samples)
    assert not torch.allclose(after.channel, before.channel)
    assert_same(after, eagerly(receiver, lambda r: r(samples)))


def test_the_kernel_takes_only_what_it_computes():
    class Own(Projection):
        pass

    fbmc = uf.Frame(uf.FBMC())
    others = [
        uf.ALS(fbmc, soft=True),
        uf.ALS(fbmc, learnable=True, soft=False),
        uf.ALS(fbmc, soft=False, projection=Own()),
        uf.ALS(fbmc, neighbourhood="exact"),
        uf.ALS(fbmc, track_cfo=True),
        uf.make_receiver("blind", fbmc),
        uf.ALS(uf.Frame(uf.OFDM(), tx=2)),
        uf.ALS(uf.Frame(uf.FMT(hop=32))),
    ]
    assert not any(map(fused.is_classical, others))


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


def test_torch_compile_equals_the_modules(monkeypatch):
    # A pool of compilers, a precompiled header and trial builds repay only a process that builds much.
    monkeypatch.setattr("torch._inductor.config.compile_threads", 1)
    monkeypatch.setattr("torch._inductor.config.cpp_cache_precompile_headers", False)
    monkeypatch.setattr("torch._inductor.config.cpp.vec_isa_ok", True)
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


@pytest.mark.parametrize("command", ["no-such-compiler", f"{sys.executable} -c 'exit(1)'"])
def test_without_a_working_compiler_it_says_so_once(command, unbuilt, monkeypatch, tmp_path):
    monkeypatch.setenv("CXX", command)
    monkeypatch.setenv("UNFOLDED_CACHE", str(tmp_path))
    monkeypatch.setattr(fused, "_library", fused._library.__wrapped__)
    frame = uf.Frame(uf.OFDM())
    samples = received(frame)
    with pytest.warns(uf.UnfoldedWarning, match=r"C\+\+ compiler") as caught:
        estimates = [uf.ALS(frame, compiled=True)(samples) for _ in range(2)]
    assert len(caught) == 1
    assert_same(estimates[1], uf.ALS(frame)(samples), 0)
    assert not list(tmp_path.iterdir())


def test_builds_are_cached_by_source_macros_and_processor(monkeypatch, tmp_path):
    source, cache = tmp_path / "answer.cpp", tmp_path / "cache"
    monkeypatch.setenv("UNFOLDED_CACHE", str(cache))
    source.write_text('extern "C" int answer() { return VALUE; }')
    assert [native.load(source, {"VALUE": value}).answer() for value in (1, 2, 1)] == [1, 2, 1]
    source.write_text('extern "C" int answer() { return -VALUE; }')
    assert native.load(source, {"VALUE": 1}).answer() == -1
    monkeypatch.setattr(native, "processor", lambda: {"model name": "another"})
    native.load(source, {"VALUE": 1})
    assert len(list(cache.iterdir())) == 4

    monkeypatch.setenv("UNFOLDED_CACHE", str(source / "not a folder"))
    assert native.load(source, {"VALUE": 5}).answer() == -5
    monkeypatch.setenv("UNFOLDED_CACHE", str(cache))
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert native.load(source, {"VALUE": 1}).answer() == -1


def test_the_kernel_is_the_same_without_this_processors_vectors(monkeypatch):
    monkeypatch.setattr(native, "TARGETS", ((),))
    monkeypatch.setattr(fused, "_library", fused._library.__wrapped__)
    frame = uf.Frame(uf.FBMC(22))
    samples = received(frame)
    check(uf.ALS(frame, compiled=True), fused.Fused, lambda r: r(samples))


def test_only_long_jobs_repay_compiling():
    frame = uf.Frame(uf.FBMC())
    classical, learned = uf.make_receiver("informed", frame), uf.make_receiver("unfolded", frame)
    assert [repays_compiling(classical, frames, 2, CPU) for frames in (8, 10**4)] == [False, True]
    assert [repays_compiling(learned, frames, 2, CPU) for frames in (10**4, 10**7)] == [False, True]
    assert not repays_compiling(uf.make_receiver("unfolded_exact", frame), 10**7, 2, CPU)
