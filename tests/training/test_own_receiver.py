"""A module of one's own: trained, saved, loaded, evaluated and decoding, from Python and by the verbs."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import unfolded as uf
from tests.cli.decoding import run
from tests.training.black_boxes import OnGrid, OnSamples, Returning
from unfolded.decoding import results
from unfolded.evaluation import evaluate
from unfolded.io.results import read_results
from unfolded.training import Settings, train

FRAME = uf.Frame(uf.OFDM(16, 4), 8)
LINK = "waveform=ofdm waveform.subcarriers=16 waveform.prefix=4 frame.symbols=8 --config-dir conf"
SETTINGS = Settings(steps=40, batch=8, snr_db=15, network_learning_rate=0.1, validation_frames=2)
SIMULATOR = uf.Simulator(FRAME, "flat")


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    return train(OnGrid(FRAME, channel=True), SIMULATOR, SETTINGS, progress=False)


def test_a_bare_module_learns_and_is_scored_on_what_it_returns(trained):
    state = {name: value.clone() for name, value in trained.state_dict().items()}
    score = evaluate(SIMULATOR, {"mine": trained}, 15, 64)["mine"]
    assert trained.training
    torch.testing.assert_close(trained.state_dict(), state)  # batch norm has learned nothing from the test

    sent = SIMULATOR(64, 15)
    llr, channel = trained.eval()(FRAME.waveform.demodulate(sent.samples, 8))
    trained.train()
    bits = llr[:, 0, :, 1:].transpose(1, 2).flatten(1) > 0
    errors = (channel - sent.channel).abs().square().sum((1, 2, 3)) / sent.channel.abs().square().sum((1, 2, 3))
    assert score.ber == pytest.approx((bits != sent.bits).float().mean().item()) and score.ber < 0.02
    assert score.nmse_db == pytest.approx(10 * errors.mean().log10().item(), abs=1e-3) and score.nmse_db < -8


def test_weights_of_a_bare_module_come_back(trained, tmp_path):
    uf.save_weights(trained, tmp_path / "w")
    torch.testing.assert_close(uf.load_weights(OnGrid(FRAME), tmp_path / "w").state_dict(), trained.state_dict())
    with pytest.raises(uf.UnfoldedError, match="another receiver"):
        uf.load_weights(OnSamples(FRAME, 2), tmp_path / "w")
    uf.save_weights(OnSamples(FRAME, 2), tmp_path / "w")
    with pytest.warns(uf.UnfoldedWarning, match="other pilots"):
        uf.load_weights(OnSamples(uf.Frame(FRAME.waveform, 8, pilots="comb"), 2), tmp_path / "w")


def test_decode_trusts_a_module_only_where_it_is_right(trained):
    sent = uf.Simulator(FRAME, "awgn", cfo=0.2)(3, 25)
    result = uf.decode(sent.samples, FRAME, trained, track_cfo=True)
    np.testing.assert_array_equal(result.bits, sent.bits)
    np.testing.assert_allclose(result.cfo, 0.2, atol=0.01)
    assert result.trusted.all()

    sent = uf.Simulator(FRAME, "awgn")(3, 25)
    sure = 20.0 * sent.bits - 10
    sure[1:, ::8] *= -1
    with pytest.warns(uf.UnfoldedWarning, match="2 of 3 frame.* not trusted"):
        result = uf.decode(sent.samples, FRAME, Returning(lambda _: sure))
    assert result.trusted.tolist() == [True, False, False] and result.snr_db[0] == pytest.approx(25, abs=1.5)


def test_a_lazy_sequential_trains(tmp_path):
    class Parts(nn.Module):
        def forward(self, x):
            return torch.view_as_real(x[:, :, :, 1:]).flatten(1)

    def build():
        return nn.Sequential(Parts(), nn.LazyLinear(FRAME.bits))

    settings, path = Settings(steps=2, batch=2, validation_frames=2), tmp_path / "w"
    module = train(build(), SIMULATOR, settings, save=lambda good: uf.save_weights(good, path), progress=False)
    assert module[1].in_features == 2 * 16 * 7 * 2
    assert torch.equal(uf.load_weights(build(), path)[1].weight, module[1].weight)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: x.real[:, 0], r"LLRs \[batch, bits\] = \[2, 224\].* not float32 \[2, 160\]"),
        (lambda x: torch.zeros(2, 224, dtype=torch.uint8), "not uint8"),
        (lambda x: None, "not a NoneType"),
        (lambda x: (torch.zeros(2, 224), x), r"channel .* = \[2, 2, 1, 16\].* not complex64 \[2, 2, 160\]"),
        (lambda x: {"llr": torch.zeros(2, 224), "channel": torch.zeros(2, 2, 1, 16)}, "complex channel"),
        (lambda x: x @ x, r"failed on the complex samples \[2, 2, 160\]"),
    ],
)
def test_what_is_wrong_with_a_module_is_one_line(make, message, tmp_path):
    with pytest.raises(uf.UnfoldedError, match=f"^Returning .*{message}[^\n]*$"):
        evaluate(SIMULATOR, {"mine": Returning(make)}, 10, 2)
    with pytest.raises(uf.UnfoldedError, match=message):
        train(Returning(make), SIMULATOR, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "nmse"}, "no channel"),
        ({"loss": "residual"}, "needs an Estimate"),
        ({"constellations": ["qpsk"]}, "one"),
    ],
)
def test_settings_that_do_not_suit_a_module_are_refused(settings, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        train(OnGrid(FRAME), SIMULATOR, Settings(**settings))


def test_the_verbs_take_a_target(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(results, "save_figure", lambda *_: None)
    Path("conf/receiver").mkdir(parents=True)
    Path("conf/receiver/mine.yaml").write_text("_target_: tests.training.black_boxes.OnSamples")
    schedule = "training.steps=40 training.batch=8 training.network_learning_rate=0.1 training.validation_frames=2"
    run(f"train {LINK} receiver=mine channel=flat rx=3 snr_db=15 {schedule} out=w")
    assert "no gradient reaches module.gain:" in capsys.readouterr().err  # it gives no channel
    weights = "weights=w/receiver.safetensors"
    run(f"evaluate {LINK} receivers=[mine,informed] receiver.iterations=2 {weights} rx=3 snr_db=15 frames=16 out=e")
    mine, informed = read_results("e/results.csv")
    assert mine["ber"] < 0.02 and math.isnan(mine["nmse_db"]) and informed["nmse_db"] < -10

    run(f"simulate {LINK} channel=awgn rx=3 snr_db=25 frames=2 out=s")
    run(f"decode {LINK} receiver=mine {weights} input=s/frames.npz out=d")
    np.testing.assert_array_equal(*(np.load(path)["bits"] for path in ("d/estimate.npz", "s/frames.npz")))
    assert "warning" not in capsys.readouterr().err

    with pytest.raises(SystemExit):
        run(f"decode {LINK} receiver=mine rx=3 +receiver.depth=2 input=s/frames.npz")
    assert "unexpected keyword argument 'depth'" in capsys.readouterr().err
    run(f"decode {LINK} receiver=mine rx=3 input=s/frames.npz out=untrained")
    assert "mine runs untrained" in capsys.readouterr().err
