"""Stacks as CUDA graphs. Without a GPU a stand-in replays the operations on the same tensors, with no Python."""

import contextlib
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded as uf
from tests.compiled.kernels import Branching, Counting, assert_agree, received
from tests.devices import map_nested, tensors_in, traits_of
from unfolded.compiled import graphed, path
from unfolded.evaluation.memory import conjugates_honoured

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.errors.UnfoldedWarning", "error:.*runs eagerly")


class Recording(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # or each operation passes through the compiler's wrapper

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if traits_of(operation).reads:
            raise RuntimeError("a step reads a value on the host")
        with conjugates_honoured():
            result = operation(*args, **(kwargs or {}))
        if not operation.is_view and torch.Tag.inplace_view not in operation.tags:
            named = {key: _snapshot(value) for key, value in (kwargs or {}).items()}
            self.calls.append((operation, _snapshot(args), named, _snapshot(tensors_in([result]))))
        return result

    def replay(self):
        for operation, args, kwargs, results in self.calls:
            for old, new in zip(results, tensors_in([operation(*args, **kwargs)]), strict=True):
                old.copy_(new)


def _snapshot(values):
    """The same memory, in the shapes that the tensors have now."""
    return map_nested(Tensor.detach, values)


def capture(work, _):
    work()
    with Recording() as recording:
        return work(), recording.replay


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request, monkeypatch):
    if request.param == "cpu":
        monkeypatch.setattr(path, "_is_gpu", lambda _: True)
        monkeypatch.setattr(graphed, "capture", capture)
        monkeypatch.setattr(graphed, "Turns", lambda _: contextlib.nullcontext())
    with torch.no_grad():
        yield request.param


def eagerly(receiver, *given):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(vars(receiver), "compiled", False)
        return receiver(*given)


def graphs(receiver):
    (solver,) = receiver._tuned.solvers.values()
    return solver.graphs


class Scale(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(1.1))

    def forward(self, state):
        return state.replace(channel=self.gain * state.channel)


def own_stack(step):
    receiver = uf.ALS(uf.Frame(uf.OFDM(8, 4), symbols=12), 2, compiled=True)
    receiver.layers[1].channel_update = nn.Sequential(receiver.layers[1].channel_update, step)
    return receiver


@pytest.mark.parametrize(
    ("name", "waveform", "tx", "options"),
    [
        ("unfolded_net", uf.FBMC, 1, {"iterations": 3}),
        ("unfolded_net", uf.OFDM, 2, {"iterations": 3, "track_cfo": True}),
        ("unfolded_exact", uf.OFDM, 1, {"iterations": 1}),
        ("informed", uf.OFDM, 3, {"iterations": 2, "tolerance": 0}),
    ],
)
def test_a_replay_equals_the_modules_and_spares_earlier_results(device, name, waveform, tx, options):
    frame = uf.Frame(waveform(8), symbols=12, tx=tx)
    receiver = uf.make_receiver(name, frame, compiled=True, **options)
    frames = 2 if device == "cpu" else 32  # CUDA picks its linear solver by the batch
    batches = [received(frame, frames, 4, 20, seed).to(device) for seed in range(3)]
    found = [receiver(samples) for samples in batches]
    assert list(graphs(receiver)) == [frames]
    for estimate, samples in zip(found, batches, strict=True):
        assert_agree(estimate, eagerly(receiver, samples))


def test_batches_share_a_graph_and_keep_their_own_noise(device):
    receiver = own_stack(Scale()).to(device)
    for frames, sizes in ((6, [6]), (4, [6]), (1, [6, 1]), (7, [1, 7])):
        samples = received(receiver.frame, frames, seed=frames).to(device)
        noise = torch.linspace(0.1, 0.1 * frames, frames, device=device)
        with torch.inference_mode(frames == 6), torch.no_grad():
            assert_agree(receiver(samples, noise), eagerly(receiver, samples, noise))
        assert list(graphs(receiver)) == sizes


@pytest.mark.parametrize("moved", [False, True])
def test_a_graph_follows_its_weights(device, moved):
    receiver = own_stack(step := Scale()).to(device if moved else "cpu")
    samples = received(receiver.frame).to(device)
    before = receiver(samples)
    step.gain.data.mul_(2)
    torch.testing.assert_close(receiver(samples).channel, 2 * before.channel)


class Configured(nn.Module):
    def __init__(self, settings):
        super().__init__()
        self.settings = settings

    def forward(self, state):
        return state.replace(channel=self.settings.inner["gain"] * state.channel)


def test_a_setting_deep_within_a_step_is_followed(device):
    receiver = own_stack(step := Configured(SimpleNamespace(inner={"gain": 1.0})))
    samples = received(receiver.frame).to(device)
    before = receiver(samples)
    step.settings.inner["gain"] = 2.0
    torch.testing.assert_close(receiver(samples).channel, 2 * before.channel)
    assert graphs(receiver)


class Peeking(nn.Module):
    """On a CPU no capture can see this read, so only the comparison shows that the replay is stale."""

    def forward(self, state):
        return state.replace(channel=state.channel * (1 + state.scale.tolist()[0]))


@pytest.mark.parametrize(
    ("step", "cause"), [(Branching, "on the host"), (Counting, "own attributes"), (Peeking, "on the host|differs")]
)
def test_a_step_that_cannot_be_replayed_warns_once_and_runs_eagerly(device, step, cause):
    receiver = own_stack(step())
    samples = received(receiver.frame, snr_db=20).to(device)
    with pytest.warns(uf.UnfoldedWarning, match=f"({cause}).*runs eagerly"):
        receiver(samples)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*runs eagerly")
        assert_agree(receiver(1e4 * samples), eagerly(receiver, 1e4 * samples), 0)
