import importlib.util
from pathlib import Path

import pytest
import torch


@pytest.fixture
def script():
    spec = importlib.util.spec_from_file_location("gpu_report", Path(__file__).parent.parent / "scripts/gpu_report.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_without_a_gpu_it_says_why_and_runs_nothing(script, monkeypatch, tmp_path):
    monkeypatch.setattr(script, "select_device", lambda _: (torch.device("cpu"), "device: cpu, not the K80: too old"))
    assert script.main([str(tmp_path / "new")]) == 1
    report = (tmp_path / "new/report.txt").read_text()
    assert torch.__version__ in report and "too old" in report and "CUDA tests" not in report


def test_failed_tests_are_reported_and_the_benchmark_still_runs(script, monkeypatch, tmp_path):
    monkeypatch.setattr(script, "select_device", lambda _: (torch.device("cuda"), "device: cuda"))
    monkeypatch.setattr(script, "run", lambda command, *_: ("pytest" not in command, " ".join(command)))
    assert script.main([str(tmp_path), "quick=true"]) == 1
    report = (tmp_path / "report.txt").read_text()
    assert "## CUDA tests: FAILED" in report and "## Benchmark\n" in report and "quick=true" in report
    (tmp_path / "benchmark").mkdir()
    assert script.main([str(tmp_path)]) == 2 and (tmp_path / "report.txt").read_text() == report
