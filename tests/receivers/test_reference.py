"""The classical receivers against an independent NumPy implementation of the paper's link."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.evaluation import evaluate

REFERENCE = Path(__file__).parents[1] / "reference"
WAVEFORMS = {"fbmc": uf.FBMC, "ofdm": uf.OFDM}


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_informed_reproduces_the_golden_iterates(waveform):
    golden = np.load(REFERENCE / f"golden_{waveform}.npz")
    frame = uf.Frame(WAVEFORMS[waveform]())
    np.testing.assert_allclose(frame.pilots, golden["pilots"].reshape(frame.pilots.shape), atol=1e-12)
    for depth, expected in enumerate(golden["iterates"]):
        channel = uf.ALS(frame, iterations=depth)(torch.from_numpy(golden["samples"])).channel
        np.testing.assert_allclose(channel, expected.reshape(channel.shape), atol=1e-9)


@pytest.mark.parametrize(("channel", "snr_db"), [("peda", 5), ("vehb", 20)])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_evaluate_agrees_with_the_reference_within_sampling_error(waveform, channel, snr_db):
    with (REFERENCE / "paper_setup.csv").open() as file:
        point = (waveform, channel, str(snr_db))
        rows = [row for row in csv.DictReader(file) if (row["waveform"], row["channel"], row["snr_db"]) == point]
    frame = uf.Frame(WAVEFORMS[waveform]())
    receivers = {row["receiver"]: uf.make_receiver(row["receiver"], frame) for row in rows}
    scores = evaluate(uf.Simulator(frame, channel), receivers, snr_db, frames=320, seed=3)

    assert len(rows) == 4
    for row in rows:
        score = scores[row["receiver"]]
        assert abs(score.ber - float(row["ber"])) < 4 * math.hypot(score.ber_se, float(row["ber_se"]))
        if row["nmse_db"]:
            spread = math.hypot(score.nmse_se_db, float(row["nmse_se_db"]))
            assert abs(score.nmse_db - float(row["nmse_db"])) < 4 * spread
