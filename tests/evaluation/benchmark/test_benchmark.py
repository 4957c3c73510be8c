import csv
import dataclasses

import pytest
import torch

import unfolded as uf
from tests.compiled.kernels import interpreted
from unfolded.cli.main import main
from unfolded.cli.verbs import benchmark as verb
from unfolded.compiled.gpu.launch import has_triton
from unfolded.evaluation.benchmark import QUICK, Measurement, comparisons, costs, gpu, has_sionna, suite
from unfolded.evaluation.benchmark.timing import Bench

BENCH = Bench(torch.device("cpu"), dataclasses.replace(QUICK, frames=16, batches=(4, 8)))


def test_the_verb_writes_a_table_and_a_plot_and_skips_a_missing_sionna(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(verb, "has_sionna", lambda: False)
    monkeypatch.setattr(verb, "QUICK", BENCH.effort)
    arguments = ["benchmark", "quick=true", "device=cpu", "progress=false", f"out={tmp_path}"]
    threads = torch.get_num_threads()
    main(arguments)
    assert "Sionna 2 is not installed" in capsys.readouterr().out
    assert torch.get_num_threads() == threads and torch.is_grad_enabled()
    with (tmp_path / "benchmark.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {"comparison", "latency", "scaling"} <= {row["section"] for row in rows}
    assert all(float(row["seconds"]) > 0 and torch.__version__ in row["hardware"] for row in rows)
    compared = [row for row in rows if row["section"] == "comparison"]
    assert {row["agrees"] for row in compared} == {"True"} and len(compared) >= 7
    for row in compared:
        speeds = float(row["frames_per_second"]) / float(row["against_frames_per_second"])
        assert float(row["ratio"]) == pytest.approx(speeds)
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")

    with pytest.raises(SystemExit):
        main(arguments)
    assert "overwrite=true" in capsys.readouterr().err


@pytest.mark.skipif(not has_sionna(), reason="needs Sionna")
@torch.no_grad()
def test_sionnas_link_does_the_same_work():
    bench = Bench(BENCH.device, dataclasses.replace(BENCH.effort, frames=128))
    rows = list(comparisons.against_sionna(bench, comparisons.Link(bench, "OFDM")))
    rows.extend(comparisons.against_k_best(bench))
    small = Bench(BENCH.device, dataclasses.replace(BENCH.effort, frames=32, batches=(128,)))
    rows.append(comparisons.against_moving_sionna(small, comparisons.Link(small, "OFDM")))
    assert [row.agrees for row in rows] == [True] * 5


def test_a_receiver_that_does_less_work_is_caught():
    link = comparisons.Link(BENCH, "FBMC")
    link.tuned.truncate(1)
    assert comparisons.against_baseline(BENCH, link).agrees is False


def test_contestants_warm_up_and_then_take_turns():
    calls = []
    bench = Bench(BENCH.device, dataclasses.replace(QUICK, rounds=2))
    bench.race({name: lambda name=name: calls.append(name) for name in "ab"})
    assert "".join(calls) == "ababab"


def test_growth_is_the_exponent():
    rows = [Measurement("scaling", "symbols", 3 * size**2, size=size) for size in (2, 4, 16)]
    assert costs.growth(rows) == pytest.approx(2)


@interpreted
@torch.no_grad()
def test_the_rows_of_a_gpu_compare_like_with_like(monkeypatch):
    monkeypatch.setattr(gpu, "LINKS", {"small": (lambda: uf.Frame(uf.FBMC(8), 12), 2)})
    monkeypatch.setattr(gpu, "VALUES", 1)
    monkeypatch.setattr(gpu, "REPEATS", 1)
    bench = Bench(BENCH.device, dataclasses.replace(BENCH.effort, rounds=1))
    rows = [*gpu.kernel_against_modules(bench, "small", False), *gpu.launches_against_copy(bench, "small")]
    assert [row.agrees for row in rows[1:]] == [True] * 5 and all(row.ratio > 0 for row in rows[1:])


def test_a_gpu_gets_its_own_rows_first():
    names = list(suite.steps(Bench(torch.device("cuda"), QUICK), sionna=False))
    assert "the network's graph" in names and "the plain baseline" in names and "the kernel's build" not in names
    assert not has_triton() or names[:2] == ["the kernel, FBMC", "its launches, FBMC"]
