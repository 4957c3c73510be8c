"""The receivers' keys: which receivers take the shared ones, the prior's span, and weights."""

import pytest

import unfolded as uf
from tests.cli.building import build, write
from tests.cli.decoding import run
from unfolded.cli.verbs import train
from unfolded.io.results import read_results
from unfolded.io.weights import read_config

pytestmark = pytest.mark.usefixtures("plotless_folder")

OFDM = "waveform=ofdm frame.symbols=6 channel=etu"
TRAINING = (
    f"train {OFDM} waveform.subcarriers=128 receiver=unfolded_prior receiver.iterations=1 training.steps=2 "
    "training.batch=2 training.validation_frames=2 training.validate_every=1 training.prior_frames=64 out=out"
)


def test_lmmse_and_the_matched_filter_bound_run_with_the_shared_keys(tmp_path):
    run(
        "evaluate waveform=ofdm receivers=[informed,lmmse,matched_filter] receiver.iterations=2 receiver.span=20 "
        f"track_cfo=true cfo=0.1 snr_db=10 frames=4 out={tmp_path}"
    )
    informed, lmmse, bound = read_results(tmp_path / "results.csv")
    assert bound["ber"] < lmmse["ber"] < 0.1 and lmmse["iterations"] == 0 < informed["iterations"]


def test_an_untrained_span_covers_the_channel(tmp_path):
    run(
        f"evaluate {OFDM} waveform.subcarriers=1024 waveform.prefix=170 waveform.spacing=30e3 weights=untrained "
        f"receivers=[informed,unfolded_exact] receiver.iterations=2 snr_db=25 frames=1 out={tmp_path}"
    )
    informed, exact = read_results(tmp_path / "results.csv")
    assert exact["nmse_db"] < informed["nmse_db"] - 5


def test_training_takes_the_channels_span_but_resumes_with_the_checkpoints(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(train, "span_for", lambda simulator: 30)
        run(TRAINING)
    for key, span in (("resume", 30), ("overwrite", 24)):
        run(f"{TRAINING} {key}=true")
        assert read_config("out/receiver.safetensors")["options"]["span"] == span


def test_weights_go_to_the_waveform_that_they_fit_whatever_its_label():
    write("waveform/longcp", {"name": "ofdm", "prefix": 16})
    receiver = uf.make_receiver("unfolded", uf.Frame(uf.OFDM(prefix=16)), iterations=2)
    uf.save_weights(receiver, "long.safetensors")
    found = build(
        "evaluate --config-dir mine waveforms=[ofdm,longcp] receiver=unfolded weights=long.safetensors"
    ).receivers
    assert [len(found[name]["unfolded"].layers) for name in ("ofdm", "longcp")] == [4, 2]
