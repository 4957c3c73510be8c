"""What `unfolded evaluate` writes, and that nothing is lost."""

import subprocess
import sys
import time
from pathlib import Path

import matplotlib.image
import pytest

from tests.cli.decoding import run
from unfolded.io.results import read_results

SMALL = "evaluate waveform=ofdm frame.symbols=8 receivers=[training,informed] compiled=false"


def test_table_plots_and_config_are_written(tmp_path, capsys):
    run(f"{SMALL} snr_db=[0,10] frames=37 out={tmp_path}")
    rows = read_results(tmp_path / "results.csv")
    assert [(row["snr_db"], row["receiver"]) for row in rows] == [
        (s, r) for s in (0, 10) for r in ("training", "informed")
    ]
    for row in rows:
        assert (row["waveform"], row["channel"], row["frames"], row["bits"]) == ("ofdm", "peda", 37, 37 * 32 * 7 * 2)
        assert row["ber_low"] < row["ber"] == row["bit_errors"] / row["bits"] < row["ber_high"]
    assert f"{rows[-1]['nmse_db']:.2f}" in capsys.readouterr().out
    assert "frames: 37" in (tmp_path / "config.yaml").read_text()
    for name in ("nmse", "ber", "iterations"):
        assert matplotlib.image.imread(tmp_path / f"{name}.png").std() > 0.05
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF") and (tmp_path / f"{name}.svg").exists()


def test_earlier_results_stay_unless_asked(plotless_folder, capsys):
    run(f"{SMALL} snr_db=0 frames=2 out=out")
    files = {path: path.read_bytes() for path in Path("out").iterdir()}
    for keys, message in (("", "overwrite=true"), ("resume=true", "had another frames")):
        with pytest.raises(SystemExit):
            run(f"{SMALL} snr_db=0 frames=3 out=out {keys}")
        assert message in capsys.readouterr().err
    assert files == {path: path.read_bytes() for path in Path("out").iterdir()}
    run(f"{SMALL} snr_db=0 frames=3 out=out overwrite=true")
    assert read_results("out/results.csv")[0]["frames"] == 3


def test_a_killed_run_resumes_to_the_same_table(plotless_folder):
    command = f"{SMALL} snr_db=[0,1,2,3,4,5,6,7] frames=1000"
    with subprocess.Popen([sys.executable, "-m", "unfolded", *command.split(), "out=killed"]) as process:
        while not Path("killed/results.csv").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert 0 < len(read_results("killed/results.csv")) < 16
    run(f"{command} out=killed resume=true")
    run(f"{command} out=whole")
    assert Path("killed/results.csv").read_text() == Path("whole/results.csv").read_text()


@pytest.mark.parametrize("launcher", ["spawn", "torchrun"])
def test_two_processes_count_the_same_frames(launcher, plotless_folder, monkeypatch):
    command = f"{SMALL} snr_db=[0,10] frames=333 errors=8000"
    run(f"{command} out=one")
    sharded = f"{command} devices=2 batch=24 device=cpu out=two"
    if launcher == "spawn":  # in a SLURM job of one task, which Lightning by itself takes for the launcher
        for name, value in {"JOB_ID": 7, "NODELIST": "127.0.0.1", "NTASKS": 1, "PROCID": 0, "LOCALID": 0}.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        run(sharded)
    else:
        torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
        subprocess.run([sys.executable, *torchrun, "-m", "unfolded", *sharded.split()], check=True)
    one, two = (read_results(f"{name}/results.csv") for name in ("one", "two"))
    assert one[0]["frames"] < one[-1]["frames"] == 333
    for alone, shared in zip(one, two, strict=True):
        assert shared["frames"] == alone["frames"] and abs(shared["bit_errors"] - alone["bit_errors"]) <= 2
        for key in ("nmse_db", "nmse_median_db", "crb_db"):
            assert shared[key] == pytest.approx(alone[key], abs=1e-3)
