import numpy as np
import pytest
import torch
from scipy.stats import binomtest
from torch import nn

import unfolded as uf
from unfolded.evaluation import evaluate, load_results
from unfolded.evaluation.plots import plot
from unfolded.evaluation.statistics import Tally, ber_interval

FRAME = uf.Frame(uf.OFDM(16, 4), symbols=8, guards=(2, 1))
SIMULATOR = uf.Simulator(FRAME, "peda")
RECEIVERS = {"informed": uf.ALS(FRAME, 2)}


def test_score_equals_a_plain_count():
    sent = SIMULATOR(70, 5, seed=9)
    estimate = RECEIVERS["informed"](sent.samples)
    true, error = (values.numpy()[..., FRAME.active] for values in (sent.channel, estimate.channel - sent.channel))
    ratios = (np.abs(error) ** 2).sum((1, 2, 3)) / (np.abs(true) ** 2).sum((1, 2, 3))
    score = evaluate(SIMULATOR, RECEIVERS, 5, 70, seed=9)["informed"]
    assert (score.frames, score.bits, score.iterations) == (70, 70 * 13 * 7 * 2, 2)
    assert score.bit_errors == int((estimate.bits != sent.bits).sum())
    assert score.nmse_db == pytest.approx(10 * np.log10(ratios.mean()), abs=1e-4)


@pytest.mark.parametrize("errors", [None, 3000])
def test_batch_size_changes_no_count(errors):
    scores = [evaluate(SIMULATOR, RECEIVERS, 3, 300, errors=errors, batch=batch)["informed"] for batch in (7, 64, 500)]
    assert len({(score.frames, score.bit_errors) for score in scores}) == 1
    assert scores[0].frames == 300 if errors is None else scores[0].frames < 300 and scores[0].bit_errors >= errors


def test_receivers_get_the_same_samples_and_nothing_else():
    class Spy(nn.Module):
        def forward(self, *args, **kwargs):
            calls.append((args, kwargs))
            return RECEIVERS["informed"](*args)

    calls = []
    evaluate(SIMULATOR, {"a": Spy(), "b": Spy()}, 10, 4)
    ((first,), options), ((second,), _) = calls
    assert torch.equal(first, second) and not options


def test_interval_covers_the_true_rate_when_errors_come_in_bursts():
    random, covered, naive = np.random.default_rng(0), 0, 0
    for _ in range(400):
        errors = random.binomial(1000, 0.2 * (random.random(300) < 0.05))
        tally = Tally(uf.Frame(uf.OFDM(50), 11))  # 1000 bits
        tally.add(np.column_stack([np.ones((300, 3)), errors, 1000 - errors]))
        score = tally.score()
        covered += score.ber_low <= 0.01 <= score.ber_high
        naive += abs(score.ber - 0.01) < 1.96 * (0.01 / 300000) ** 0.5
    assert covered / 400 > 0.93 and naive / 400 < 0.5
    assert all(np.isfinite(list(score.columns().values())))


def test_interval_is_clopper_pearson_for_independent_bits():
    expected = binomtest(50, 10**6).proportion_ci()
    assert ber_interval(5e-5, (5e-5 / 10**6) ** 0.5, 10**4, 100) == pytest.approx(tuple(expected), rel=1e-3)


def test_the_median_is_that_of_all_frames_however_they_are_batched():
    sent = SIMULATOR(150, 5)
    error = (RECEIVERS["informed"](sent.samples).channel - sent.channel)[..., FRAME.active]
    ratios = error.abs().square().sum((1, 2, 3)) / sent.channel[..., FRAME.active].abs().square().sum((1, 2, 3))
    score = evaluate(SIMULATOR, RECEIVERS, 5, 150, batch=40)["informed"]
    assert score.nmse_median_db == pytest.approx(10 * np.log10(np.median(ratios)), abs=1e-4)
    assert score.nmse_median_db < score.nmse_db - 1


@pytest.mark.parametrize("snrs", [[0, 10], range(0, 11, 10), np.array([0.0, 10.0]), torch.tensor([0, 10])])
def test_a_list_of_snrs_gives_the_rows_of_single_calls(snrs):
    rows = evaluate(SIMULATOR, RECEIVERS, snrs, 20, seed=3)
    for row, snr_db in zip(rows, (0, 10), strict=True):
        assert evaluate(SIMULATOR, RECEIVERS, snr_db, 20, seed=3)["informed"].ber == row["ber"]
        settings = {"snr_db": snr_db, "channel": "peda", "frame.guards": "[2,1]", "receiver.iterations": 2, "seed": 3}
        assert settings.items() <= row.items()


def test_rows_plot_save_and_go_into_pandas(tmp_path):
    pandas = pytest.importorskip("pandas")
    rows = evaluate(SIMULATOR, RECEIVERS, ebno_db=[0, 4], frames=8)
    rows += evaluate(uf.Simulator(FRAME, "vehb"), RECEIVERS, ebno_db=[0, 4], frames=8)
    table = pandas.DataFrame(rows)
    assert table.pivot(index="ebno_db", columns="channel", values="ber").loc[4, "vehb"] == rows[3]["ber"]
    rows.save(tmp_path / "own.csv")
    for figure in (rows.plot(), plot(table, ["ber"]), load_results(tmp_path / "own.csv").plot()):
        curves = {line.get_label(): list(line.get_xdata()) for line in figure.axes[0].lines}
        assert curves == {"Informed ALS, PedA": [0, 4], "Informed ALS, VehB": [0, 4]}
