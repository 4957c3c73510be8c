"""The C++ kernel against the modules."""

import copy
import pickle

import pytest
import torch

import unfolded as uf
from tests.compiled.cpu import CPU, FIELDS, assert_same, check, eagerly, needs_compiler, received
from tests.compiled.kernels import skewed_bank
from unfolded.compiled import fused, native, path, repays_compiling
from unfolded.layers import ChannelFit, Projection

pytestmark = needs_compiler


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
