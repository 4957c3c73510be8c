"""Sweeps, and searches with Hydra's Optuna sweeper."""

import statistics
from pathlib import Path

import pytest
import yaml

from tests.cli.decoding import run
from unfolded.io.results import read_results

TINY = "frames=2 snr_db=10 frame.symbols=20"
pytestmark = pytest.mark.usefixtures("plotless_folder")


def test_a_sweep_gives_each_job_its_folder():
    run(f"evaluate -m waveform=ofdm,fbmc receiver=informed {TINY} out=sweep")
    assert [read_results(f"sweep/{job}/results.csv")[0]["waveform"] for job in range(2)] == ["ofdm", "fbmc"]
    assert "name: ofdm" in Path("sweep/0/config.yaml").read_text()


def test_optuna_minimises_what_the_jobs_return():
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = "-m hydra/sweeper=optuna hydra.sweeper.n_trials=4 hydra.sweeper.sampler.seed=1 rx=range(1,9)"
    run(f"evaluate {search} waveform=ofdm frame.symbols=6 receiver=training frames=4e0 snr_db=0:5:5 out=found")
    trials = [read_results(f"found/{job}/results.csv") for job in range(4)]
    means = {rows[0]["rx"]: statistics.fmean(row["ber"] for row in rows) for rows in trials}
    best = yaml.safe_load(Path("found/optimization_results.yaml").read_text())
    assert len(means) > 1 and best["best_params"] == {"rx": min(means, key=means.get)}
    assert best["best_value"] == pytest.approx(min(means.values()))


def test_a_search_may_outlive_a_trial_that_fails(capsys):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = "-m hydra/sweeper=optuna hydra/sweeper/sampler=random hydra.sweeper.sampler.seed=1"
    search += " hydra.sweeper.n_trials=4 hydra.sweeper.max_failure_rate=1.0 rx=0,1"
    run(f"evaluate {search} waveform=ofdm frame.symbols=6 receiver=training frames=1 snr_db=5 out=found")
    assert "error: rx must be" in capsys.readouterr().err
    assert yaml.safe_load(Path("found/optimization_results.yaml").read_text())["best_params"] == {"rx": 1}
