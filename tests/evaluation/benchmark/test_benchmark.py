import csv
import dataclasses
from functools import partial

import pytest
import torch

import unfolded as uf
from tests.compiled.kernels import interpreted
from unfolded.cli.main import main
from unfolded.cli.verbs import benchmark as verb
from unfolded.compiled.gpu.launch import has_triton
from unfolded.evaluation.benchmark import QUICK, Measurement, comparisons, has_sionna, suite
from unfolded.evaluation.benchmark.timing import Bench, growth

BENCH = Bench(torch.device("cpu"), dataclasses.replace(QUICK, frames=8, batches=(4, 8)))


def shorten(monkeypatch, links):
    """Give these links of the benchmark smaller frames."""
    for name, frame in links.items():
        monkeypatch.setitem(comparisons.LINKS, name, comparisons.LINKS[name]._replace(frame=lambda frame=frame: frame))


def test_the_verb_writes_a_table_and_a_plot_and_skips_a_missing_sionna(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(verb, "has_sionna", lambda: False)
    monkeypatch.setattr(verb, "QUICK", BENCH.effort)
    monkeypatch.setattr(verb, "save_figure", partial(verb.save_figure, suffixes=[".png"]))
    shorten(
        monkeypatch, {"FBMC": uf.Frame(uf.FBMC(), 16), "OFDM at 120 km/h": uf.Frame(uf.OFDM(), 8, pilots="scattered")}
    )
    arguments = ["benchmark", "quick=true", "device=cpu", "progress=false", f"out={tmp_path}"]
    threads = torch.get_num_threads()
    main(arguments)
    assert "Sionna 2 is not installed" in capsys.readouterr().out
    assert torch.get_num_threads() == threads and torch.is_grad_enabled()
    with (tmp_path / "benchmark.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {"comparison", "compile", "latency", "scaling"} == {row["section"] for row in rows}
    assert all(float(row["seconds"]) > 0 and torch.__version__ in row["hardware"] for row in rows)
    compared = [row for row in rows if row["section"] == "comparison"]
    assert {row["agrees"] for row in compared} == {"True"} and len(compared) >= 7
    against = [row["against"] for row in compared]
    assert against.count("its solve") == against.count("all 20 layers") == 1
    for row in compared:
        speeds = float(row["frames_per_second"]) / float(row["against_frames_per_second"])
        assert float(row["ratio"]) == pytest.approx(speeds)
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")

    with pytest.raises(SystemExit):
        main(arguments)
    assert "overwrite=true" in capsys.readouterr().err


@pytest.mark.skipif(not has_sionna(), reason="needs Sionna")
@pytest.mark.parametrize(
    ("step", "frames", "batches", "count"),
    [
        ("Sionna's receiver", 64, (4, 8), 1),
        ("Sionna's static link", 128, (32,), 1),
        ("Sionna's time-varying link", 32, (128,), 1),
        ("Sionna's 5G uplink", 4, (), 2),
    ],
)
def test_sionna_does_the_same_work(step, frames, batches, count):
    bench = Bench(BENCH.device, dataclasses.replace(QUICK, frames=frames, batches=batches))
    with torch.compiler.set_stance("force_eager"):  # Sionna's K-best would compile a function, for many seconds
        assert [row.agrees for row in suite.run_step(suite.steps(bench)[step])] == [True] * count


def test_a_receiver_that_does_less_work_is_caught(monkeypatch):
    def lazy(frame, iterations, compiled):
        return uf.ALS(frame, 1 if compiled else iterations, compiled=compiled)

    monkeypatch.setattr(comparisons, "ALS", lazy)
    rows = [*comparisons.kernel_against_baseline(BENCH), *comparisons.cpp_against_eager(BENCH, "FBMC")]
    assert [row.agrees for row in rows if row.section == "comparison"] == [False, False]


def test_contestants_warm_up_and_then_take_turns():
    calls = []
    bench = Bench(BENCH.device, dataclasses.replace(QUICK, rounds=2))
    bench.race({name: lambda name=name: calls.append(name) for name in "ab"})
    assert "".join(calls) == "ababab"


def test_growth_is_the_exponent():
    rows = [Measurement("scaling", "symbols", 3 * size**2, size=size) for size in (2, 4, 16)]
    assert growth(rows) == pytest.approx(2)


@interpreted
def test_the_rows_of_a_gpu_compare_like_with_like(monkeypatch):
    """The steps that a GPU gets, run on a CPU: Triton's kernels are interpreted, and the network runs eagerly."""
    shorten(monkeypatch, dict.fromkeys(("FBMC", "FBMC at 120 km/h"), uf.Frame(uf.FBMC(8), 12)))
    monkeypatch.setattr(comparisons, "GRID_VALUES", 1)
    monkeypatch.setattr(comparisons, "ITERATIONS", 1)
    steps = suite.steps(Bench(torch.device("cuda"), QUICK), sionna=False)
    for name in ("the Triton kernels, FBMC", "the CUDA graph, batch of 1"):
        first_call, compared = suite.run_step(partial(steps[name].func, BENCH, *steps[name].args[1:]))
        assert first_call.section == "compile" and compared.agrees and compared.ratio > 0


def test_a_gpu_gets_its_own_rows_first():
    names = list(suite.steps(Bench(torch.device("cuda"), QUICK), sionna=False))
    assert {"the CUDA graph, batch of 64", "the plain baseline"} <= set(names) and "the C++ kernel, FBMC" not in names
    assert not has_triton() or names[:2] == ["the Triton kernels, FBMC", "the Triton kernels, OFDM"]
