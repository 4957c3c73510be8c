import csv
import importlib.util
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent


@pytest.fixture
def script():
    spec = importlib.util.spec_from_file_location("gpu_report", ROOT / "scripts/gpu_report.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_without_a_gpu_it_says_why_and_runs_nothing(script, monkeypatch, tmp_path):
    monkeypatch.setattr(script, "select_device", lambda _: (torch.device("cpu"), "device: cpu, not the K80: too old"))
    assert script.main([str(tmp_path / "new")]) == 1
    report = (tmp_path / "new/report.txt").read_text()
    assert torch.__version__ in report and "too old" in report and "CUDA tests" not in report


JOBS = """
import json, os, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
def tell(**message):
    print("@report " + json.dumps(message), flush=True)
if sys.argv[1] == "tests":
    sys.exit(print("2 failed, 5 passed") or 1)
steps = ["first", "crashing", "third", "endless", "never"]
tell(steps=steps)
for step in range(int(sys.argv[2]), len(steps)):
    tell(step=step)
    if steps[step] == "endless":
        time.sleep(600)
    tell(row={"section": "latency", "work": steps[step] + " row", "seconds": 0.001})
    if steps[step] == "crashing":
        print("an illegal memory access", json.loads(sys.argv[3])["quick"], flush=True)
        os._exit(3)
"""


def test_finished_rows_outlive_a_crash_and_the_deadline(script, monkeypatch, tmp_path):
    monkeypatch.setattr(script, "select_device", lambda _: (torch.device("cuda"), "device: cuda"))
    monkeypatch.setattr("unfolded.evaluation.benchmark.timing.describe_hardware", lambda _: "a GPU")
    monkeypatch.setattr(script, "JOBS", [sys.executable, "-c", JOBS])
    monkeypatch.setattr(script.Report, "left", lambda *_: 600)
    run = script.run

    def hurried(command, seconds=20, heed=print):
        """The time runs out as the endless step starts."""

        def heeded(message):
            heed(message)
            if message == {"step": 3}:
                timers[-2].function()

        return run(command, seconds, heeded)

    timers, timer = [], threading.Timer
    monkeypatch.setattr(threading, "Timer", lambda *given: timers.append(timer(*given)) or timers[-1])
    monkeypatch.setattr(script, "run", hurried)
    assert script.main([str(tmp_path), "quick=true"]) == 1
    report = (tmp_path / "report.txt").read_text()
    assert "FAILED, with status 3: crashing" in report and "an illegal memory access True" in report
    assert "not finished in time: endless; never" in report and "## CUDA tests: FAILED" in report
    with (tmp_path / "benchmark/benchmark.csv").open() as file:
        assert [row["work"] for row in csv.DictReader(file)] == ["first row", "crashing row", "third row"]
    assert script.main([str(tmp_path)]) == 2 and (tmp_path / "report.txt").read_text() == report


@pytest.mark.parametrize("arguments", [["quick=maybe"], ["frames=3"], ["one", "two"], ["--help"]])
def test_what_it_does_not_understand_is_refused(script, arguments, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert script.main(arguments) == 2 and len(capsys.readouterr().err.splitlines()) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(torch.cuda.is_available(), reason="it would run the CUDA tests")
def test_a_bare_machine_can_read_the_benchmark_and_the_cuda_tests():
    lacking = ["hydra", "omegaconf", "sionna", "psutil", "safetensors", "matplotlib", "h5py", "sigmf", "pandas"]
    program = f"""
import runpy, sys
sys.modules.update(dict.fromkeys({lacking}))
import unfolded.cli.device, unfolded.evaluation.benchmark.suite, unfolded.io.results
sys.argv = ["", "tests", "."]
runpy.run_path("scripts/gpu_jobs.py", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "needs a GPU" in done.stdout, done.stdout + done.stderr
