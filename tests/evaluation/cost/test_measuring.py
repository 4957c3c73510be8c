"""Weights, operations and memory, and the receivers."""

import pytest
import torch
from torch import nn

import unfolded as uf
from unfolded.detectors import DETECTORS, make_detector
from unfolded.evaluation.benchmark.timing import Bench
from unfolded.evaluation.cost import measure_cost, receiver_costs
from unfolded.receivers.presets import BOUNDS, PRESETS

FRAME = uf.Frame(uf.OFDM(16, 4), 8)
WAVEFORMS = {
    "ofdm": lambda: uf.OFDM(8, 3),
    "fbmc": lambda: uf.FBMC(8),
    "fmt": lambda: uf.FMT(8, overlap=4),
    "gfdm": lambda: uf.GFDM(8, 3, 2),
}


def cost(work, *inputs):
    return measure_cost(work, *inputs, latency=False)


def costs(receivers, frame=FRAME, **options):
    return receiver_costs(uf.Simulator(frame), receivers, latency=False, **options)


def test_weights_are_real_numbers_and_count_once():
    shared = nn.Linear(4, 4, dtype=torch.complex64).requires_grad_(False)
    found = cost(nn.Sequential(shared, shared), torch.ones(4, dtype=torch.complex64))
    assert (found.weights, found.buffers, found.flops) == (40, 0, 2 * 8 * 16)


def test_a_function_has_the_weights_that_it_uses():
    norm, gain = nn.BatchNorm1d(3).eval(), nn.Parameter(torch.ones(3))
    found = cost(lambda x: norm(x) * gain, torch.ones(2, 3))
    assert (found.weights, found.buffers) == (6 + 3, 6)


@pytest.mark.parametrize("inference", [False, True])
def test_operations_and_memory(inference):
    """The copy that `reshape` makes and its double are alive together. Views are neither operations nor memory."""
    with torch.inference_mode(inference):
        found = cost(lambda x: (x.T.reshape(-1) * 2)[None].sum(), torch.ones(10, 100))
    assert (found.operations, found.peak_bytes) == (3, 8000)


def test_memory_includes_what_a_call_keeps():
    kept = {}
    assert cost(lambda x: kept.update(last=x * 2), torch.ones(100)).peak_bytes == 400


def test_a_fused_layer_does_not_hide_its_memory():
    x = torch.ones(1, 100, 4)
    assert cost(nn.MultiheadAttention(4, 2, batch_first=True), x, x, x).peak_bytes > 2 * 100 * 100 * 4


def test_a_module_is_left_as_it_was():
    module = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout())
    assert cost(module, torch.rand(5, 3)).by_operator == {"native_batch_norm": 60}
    assert module[1].training and not module[0].running_mean.any()


def test_latency_is_per_frame(monkeypatch):
    """On a clock that advances by a second for each call of the receiver, and by a tenth for each of its frames."""
    receiver, now = uf.make_receiver("training", FRAME), [0.0]
    receiver.register_forward_pre_hook(lambda _, inputs: now.append(now[-1] + 1 + len(inputs[0]) / 10))
    monkeypatch.setattr(Bench, "clock", lambda _: now[-1])
    (found,) = receiver_costs(uf.Simulator(FRAME), {"ours": receiver}, frames=3, batch=5).values()
    assert (found.latency_ms, found.batch_ms_per_frame) == pytest.approx((1100, 300))
    alone = measure_cost(receiver, uf.Simulator(FRAME)(2, 10).samples)
    assert alone.latency_ms == pytest.approx(1200) and alone.batch_ms_per_frame is None


def test_the_llrs_count_but_not_the_first_call():
    receiver, samples = uf.make_receiver("training", uf.Frame(uf.OFDM(16, 4), 8)), uf.Simulator(FRAME)(1, 10).samples
    first = cost(receiver, samples)
    assert first == cost(receiver, samples) and receiver._first_call.due
    assert first.by_operator["_fft_c2c"] == 2 * 8 * 5 * 16 * 4  # antennas, symbols and one FFT
    assert cost(lambda x: receiver(x).llr, samples).flops == first.flops
    assert cost(lambda x: receiver(x).channel, samples).flops <= first.flops - FRAME.bits


def test_a_compiled_receiver_is_counted_as_its_modules():
    samples = uf.Simulator(FRAME)(1, 10).samples
    eager, compiled = (uf.make_receiver("informed", FRAME, compiled=value) for value in (False, True))
    assert cost(eager, samples) == cost(compiled, samples) == cost(lambda x: compiled(x), samples)
    assert compiled.compiled is True


def test_each_layer_costs_the_same():
    found = costs({depth: uf.make_receiver("informed", FRAME, iterations=depth, tolerance=0) for depth in (2, 3, 5)})
    two, three, five = (one.flops for one in found.values())
    assert five - three == 2 * (three - two) > 0


def test_early_stopping_is_averaged_over_the_frames_of_evaluate():
    receiver, samples = uf.make_receiver("informed", FRAME), uf.Simulator(FRAME)(4, 3, seed=2).samples
    each = [cost(receiver, one[None]) for one in samples]
    (found,) = costs({"informed": receiver}, snr_db=3, frames=4, seed=2).values()
    assert len({one.flops for one in each}) > 1 and found.flops == round(sum(one.flops for one in each) / 4)
    assert found.peak_bytes == max(one.peak_bytes for one in each)


@pytest.mark.parametrize("chosen", [lambda x: x[x > 0], lambda x: x[: int((x > 0).sum())]], ids=["mask", "read back"])
def test_any_module_whose_work_depends_on_the_frame_is_averaged(chosen):
    class Choosy(nn.Module):
        def forward(self, samples):
            return chosen(samples.real.flatten()).tanh().sum().expand(1, FRAME.bits)

    positive = (uf.Simulator(FRAME)(5, 10).samples.real > 0).sum((1, 2)).tolist()
    (found,) = costs({"choosy": Choosy()}, frames=5).values()
    assert found.by_operator["tanh"] == round(sum(positive) / 5) != positive[0]


def test_the_adaptive_receiver_has_the_weights_of_its_shortcut_too():
    frame = uf.Frame(uf.OFDM())
    adaptive, exact = (uf.pretrained(name, frame) for name in ("unfolded_adaptive", "unfolded_exact"))
    (found,) = costs({"adaptive": adaptive}, frame, snr_db=30, frames=1).values()
    assert found.weights == sum(weight.numel() for part in (adaptive, exact) for weight in part.parameters())


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_every_operator_of_every_receiver_is_known(waveform):
    tx, moving = 1 + (waveform in ("ofdm", "fmt")), waveform in ("ofdm", "fbmc")
    frame, receivers = uf.Frame(WAVEFORMS[waveform](), 12, "16qam", tx=tx), {}
    for name in PRESETS.keys() - ({"equal_gain"} if tx > 1 else set()):
        options = {"track_cfo": True, "track_iq": True} if name == "informed" else {}
        options |= {} if name in (*BOUNDS, "lmmse", "krf", "training") else {"iterations": 1}
        receivers[name] = uf.make_receiver(name, frame, **options)
    found = receiver_costs(uf.Simulator(frame, speed_kmh=100 * moving), receivers, frames=1, latency=False)
    assert all(one.flops > 0 for one in found.values())
    lacking = {(name, part) for name, one in found.items() for part in one.uncounted}
    assert lacking <= {("unfolded_adaptive", "NumPy in verdict.py")}


@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_on_its_own(name):
    h = torch.randn(1, 6, 4, 3, dtype=torch.complex64)
    found = cost(make_detector(name, "16qam"), h.sum(-1), h, torch.full((1, 6), 0.1))
    assert not found.uncounted and (found.weights > 0) == (name == "oamp_net")
    assert found.flops > 6 * (16**3 if name == "ml" else 8 * 4 * 3)  # every candidate; at least Hᴴy


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: measure_cost(torch.ones(3)), "a module or a function"),
        (lambda: costs([nn.Identity()]), "must be a dict"),
        (lambda: costs({"a": nn.Identity()}, frames=0), "frames must be"),
        (lambda: costs({"a": nn.Identity()}, snr_db=[0, 10]), "snr_db must be"),
        (lambda: costs({"a": uf.ALS(uf.Frame(uf.OFDM()))}), "different frames"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        call()
