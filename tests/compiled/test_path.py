"""Which way a receiver with `compiled` takes, what is refused, and the check on a first call."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch

import unfolded as uf
from tests.compiled.kernels import assert_agree, interpreted, received
from unfolded.compiled import path, repays_compiling
from unfolded.compiled.gpu import launch
from unfolded.compiled.gpu.launch import TritonALS
from unfolded.compiled.graphed import Graphed
from unfolded.layers import Projection

CUDA = torch.device("cuda")
FRAME = uf.Frame(uf.OFDM(8, 4), symbols=12)


class Own(Projection):
    pass


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(path, "_is_gpu", lambda _: True)


@pytest.mark.parametrize(
    ("name", "layout", "options", "route"),
    [
        *((name, {"tx": tx}, {}, TritonALS) for name in ("training", "informed", "unfolded") for tx in (1, 2)),
        ("informed", {"tx": 3}, {"tolerance": 0}, Graphed),
        ("informed", {}, {"tolerance": 0, "projection": Own()}, Graphed),
        ("informed", {}, {"tolerance": 0, "track_cfo": True}, Graphed),
        ("unfolded_exact", {}, {}, Graphed),
        ("unfolded_net", {}, {}, Graphed),
        ("informed", {"tx": 3}, {}, None),
        ("unfolded_adaptive", {}, {}, None),
        ("krf", {}, {}, None),
    ],
)
def test_the_route_on_a_gpu(name, layout, options, route, monkeypatch):
    monkeypatch.setattr(path, "has_triton", lambda: True)
    receiver = uf.make_receiver(name, uf.Frame(uf.FBMC(), **layout), **options)
    assert path._route(receiver, CUDA, torch.complex64) is route
    assert [repays_compiling(receiver, frames, 2, CUDA) for frames in (2, 200)] == [False, route is TritonALS]


@pytest.mark.parametrize(
    ("name", "frame", "options", "reason"),
    [
        ("informed", uf.Frame(uf.OFDM(), tx=3), {}, "3 streams"),
        ("informed", uf.Frame(uf.FBMC()), {"neighbourhood": "exact"}, "finite neighbourhood"),
        ("informed", uf.Frame(uf.FMT()), {}, "FMT interfere"),
        ("informed", uf.Frame(uf.OFDM(), precoder="dft"), {}, "precoder"),
        ("informed", FRAME, {"track_cfo": True}, "track_cfo"),
        ("informed", FRAME, {"projection": Own()}, "steps are not"),
        ("unfolded_net", FRAME, {}, "steps are not"),
        ("unfolded_adaptive", FRAME, {}, "chooses a model"),
        ("lmmse", FRAME, {}, "compiled=true"),
    ],
)
def test_triton_refuses_at_once_what_it_does_not_compute(name, frame, options, reason):
    with pytest.raises(uf.UnfoldedError, match=f"compiled=triton cannot .*{reason}"):
        uf.make_receiver(name, frame, compiled="triton", **options)


def test_triton_never_runs_the_modules_in_silence(monkeypatch):
    samples = received(FRAME)
    with pytest.raises(uf.UnfoldedError, match="true or false, or triton, not 'cuda'"):
        uf.ALS(FRAME, compiled="cuda")
    with pytest.raises(uf.UnfoldedError, match=r"gradient.*no_grad"):
        uf.ALS(FRAME, learnable=True, compiled="triton")(samples)
    monkeypatch.setattr(launch, "has_triton", lambda: True)
    monkeypatch.setattr(launch, "_is_interpreted", lambda: False)
    receiver = uf.ALS(FRAME, compiled="triton")
    with pytest.raises(uf.UnfoldedError, match="TRITON_INTERPRET=1"):
        receiver(samples)
    monkeypatch.setattr(launch, "_is_interpreted", lambda: True)
    with pytest.raises(uf.UnfoldedError, match="single precision"):
        receiver(samples.cdouble())
    receiver.layers[0].projection = Own()
    with pytest.raises(uf.UnfoldedError, match="steps are not"):
        receiver(samples)


def test_the_package_works_without_triton():
    script = """
import sys; sys.modules["triton"] = None
import pytest, torch, unfolded as uf
from unfolded.compiled import path, repays_compiling
frame = uf.Frame(uf.OFDM(8), symbols=4)
samples = uf.Simulator(frame)(2, 20).samples
with pytest.raises(uf.UnfoldedError, match="Triton is not installed"):
    uf.ALS(frame, compiled="triton")(samples)
assert not repays_compiling(uf.ALS(frame), 10**6, 2, torch.device("cuda"))
path._is_gpu = lambda _: True
with pytest.warns(uf.UnfoldedWarning, match="Triton is not installed.*runs eagerly"):
    assert torch.equal(uf.ALS(frame, compiled=True)(samples).llr, uf.ALS(frame)(samples).llr)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@interpreted
def test_each_new_shape_is_checked_once(as_on_a_gpu, monkeypatch):
    checked, check = [], path.check
    monkeypatch.setattr(path, "check", lambda *given: (checked.append(given[2].shape[1]), check(*given)))
    receiver, eager = uf.ALS(FRAME, 1, compiled=True), uf.ALS(FRAME, 1)
    for frames, rx in ((1, 2), (2, 2), (1, 3)):
        samples = received(FRAME, frames, rx, 20)
        assert_agree(receiver(samples), eager(samples))
    assert checked == [2, 3] and {type(solver) for solver in receiver._tuned.solvers.values()} == {TritonALS}


def failing(_):
    raise RuntimeError("ptxas is missing\nand much more")


@interpreted
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda found: found.channel[:, 1, :, 7].mul_(0.9), "channel differs"),
        (lambda found: found.equalized[-1, 0, 3, 5].neg_(), "equalized differs"),
        (lambda found: found.llr.mul_(1.01), "llr differs"),
        (lambda found: found.bits[:, 0].bitwise_xor_(1), "bits differs"),
        (lambda found: found.variance[:, :, 2].fill_(torch.nan), "variance differs"),
        (failing, r"\(RuntimeError: ptxas is missing\)"),
    ],
)
def test_a_faulty_kernel_is_caught_even_by_a_silent_first_call(fault, cause, as_on_a_gpu, monkeypatch):
    def spoilt(*given, run=TritonALS.__call__):
        fault(estimate := run(*given))
        return estimate

    monkeypatch.setattr(TritonALS, "__call__", spoilt)
    samples, receiver = received(FRAME, snr_db=20), uf.ALS(FRAME, 0, compiled=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        receiver(0 * samples)
        assert_agree(receiver(samples), uf.ALS(FRAME, 0)(samples), 0)
    (said,) = (warning.message for warning in caught if "runs eagerly" in str(warning.message))
    with pytest.raises(uf.UnfoldedWarning, match=cause):
        raise said
    if fault is failing:
        with pytest.raises(uf.UnfoldedError, match=cause):
            uf.ALS(FRAME, 0, compiled="triton")(samples)


@interpreted
@pytest.mark.filterwarnings("ignore::unfolded.errors.UnfoldedWarning")
def test_users_on_bands_of_their_own_take_the_kernel():
    whole, lower = uf.Frame(uf.OFDM(48), symbols=6), np.arange(48)[:, None] < 24
    pilots = np.stack([whole.pilots[0] * lower, whole.pilots[0] * ~lower])
    frame = uf.Frame(whole.waveform, pilots=pilots, pilot_mask=whole.pilot_mask)
    samples, receiver = received(frame, 1, snr_db=20), uf.make_receiver("training", frame, compiled="triton")
    assert_agree(receiver(samples), uf.make_receiver("training", frame)(samples))
    assert [type(solver) for part in receiver.parts for solver in part._tuned.solvers.values()] == [TritonALS] * 2
