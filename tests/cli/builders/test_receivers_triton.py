"""The verbs through the Triton kernels: on a GPU if there is one, and else in the interpreter."""

import numpy as np
import pytest

import unfolded as uf
from tests.cli.decoding import decode, refusal, report, run
from tests.compiled.kernels import needs_triton
from unfolded.compiled.gpu.launch import TritonALS
from unfolded.io.results import read_results

pytestmark = [needs_triton, pytest.mark.usefixtures("folder", "plotless_folder")]


@pytest.fixture
def decoded(monkeypatch):
    """The sizes of the batches that went through the kernels."""
    sizes, plan = [], TritonALS.plan
    monkeypatch.setattr(TritonALS, "plan", lambda self, grid, noise: sizes.append(len(grid)) or plan(self, grid, noise))
    return sizes


def test_evaluate_counts_the_errors_of_the_modules(decoded):
    keys = "receivers=[informed,unfolded] frame.symbols=24 frames=3 snr_db=4"
    for compiled in ("false", "triton"):
        run(f"evaluate {keys} compiled={compiled} out={compiled}")
        assert decoded.count(3) == (2 if compiled == "triton" else 0)
    for eager, tuned in zip(read_results("false/results.csv"), read_results("triton/results.csv"), strict=True):
        assert tuned["bit_errors"] == eager["bit_errors"] > 0 and tuned["iterations"] == eager["iterations"]
        assert tuned["nmse_db"] == pytest.approx(eager["nmse_db"], abs=1e-3)


def test_decode_counts_the_errors_of_the_modules(decoded):
    sent = uf.Simulator(uf.Frame(uf.OFDM(), 12, "16qam"), "vehb")(3, 10)
    np.savez("in.npz", samples=sent.samples * 100, bits=sent.bits)
    keys = "input=in.npz waveform=ofdm frame.symbols=12 constellation=16qam receiver=informed"
    eager, tuned = (decode(f"{keys} compiled={compiled}", compiled) for compiled in ("false", "triton"))
    assert decoded.count(3) == 1 and np.array_equal(tuned["bits"], eager["bits"])
    errors = report("false")["bit_errors"]
    assert errors.any() and list(report("triton")["bit_errors"]) == list(errors)
    np.testing.assert_allclose(tuned["llr"], eager["llr"], rtol=1e-3, atol=1e-3)


def test_a_receiver_without_a_kernel_is_refused(capsys):
    line = refusal("evaluate receivers=[informed,unfolded_net] frames=2 compiled=triton out=out", capsys)
    assert "compiled=triton cannot run unfolded_net," in line and "compiled=true" in line
