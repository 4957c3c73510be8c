"""The receivers' keys: which receivers take the shared ones, the prior's span, and weights."""

import pytest

import unfolded as uf
from tests.cli.building import build, write
from tests.cli.decoding import refusal, run
from unfolded.cli.verbs import train
from unfolded.detectors import make_detector
from unfolded.evaluation.results.curves import find_curves
from unfolded.io.results import read_results
from unfolded.io.weights import read_config
from unfolded.receivers.detecting import ESTIMATORS, detectors_in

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


SMALL = "waveform=ofdm waveform.subcarriers=16 frame.symbols=6 tx=2"
BRIEF = "training.steps=2 training.batch=2 training.validation_frames=1"


def sources(keys):
    found = build(f"evaluate {SMALL} {keys}").receivers["ofdm"]
    return {label: receiver.weights_source for label, receiver in found.items()}


def test_the_baselines_cross_estimators_and_detectors_under_readable_names():
    run("evaluate experiment=baselines snr_db=12 frames=1 frame.symbols=8 out=out")
    rows = read_results("out/results.csv")
    labels = [curve.label for curve in find_curves(rows, "snr_db")]
    estimators, detectors = (
        ("LS estimate", "LMMSE estimate", "Perfect CSI"),
        ("linear", "EP", "OAMP-Net", "K-best", "ML"),
    )
    assert labels == [*(f"{one} + {other}" for one in estimators for other in detectors), "Unfolded (network)"]
    ber = {row["receiver"]: row["ber"] for row in rows}
    assert ber["perfect+ml"] < ber["perfect+linear"] < ber["training+linear"]


def test_a_detector_comes_from_a_key_a_name_or_a_file():
    write("receiver/own", {"preset": "perfect", "detector": {"_target_": "tests.receivers.plugins.QPSKDetector"}})
    keys = f"evaluate --config-dir mine {SMALL} snr_db=10 frames=1 code=ldpc weights=[shipped,untrained]"
    run(f"{keys} receivers=[informed,perfect,LMMSE+EP] 'receiver.detector={{name:KBest,k:4}}' out=shared")
    rows = read_results("shared/results.csv")
    assert [(row.get("receiver.detector"), row.get("receiver.detector.k")) for row in rows] == [
        (None, None),
        ("kbest", 4),
        ("ep", None),
    ]
    labels = [curve.label for curve in find_curves(rows, "snr_db")]
    assert labels == ["Informed ALS", "Perfect CSI + K-best", "LMMSE estimate + EP"]
    run(f"{keys} receivers=[own,unfolded_turbo+ml] out=files")
    assert [row["receiver.detector"] for row in read_results("files/results.csv")] == ["QPSKDetector", "ml", "ml"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("receivers=[informed+ep,lmmse]", "informed takes no detector: leave it out, or use one of training"),
        ("receivers=[informed,genie] detector=ep", "applies to none of the receivers"),
        ("receivers=[lmmse+ep] detector=kbest", "with no other detector after a +"),
        ("receivers=[lmmse+oamp_net] 'detector={name:oamp_net,iterations:4}'", "of 4 layers: use weights=untrained"),
        ("receivers=[lmmse+zf]", "unknown detector 'zf'"),
    ],
)
def test_a_detector_is_never_ignored(keys, message, capsys):
    assert message in refusal(f"evaluate {SMALL} {keys}", capsys)


def test_a_key_that_no_receiver_takes_warns_with_advice_that_works(capsys):
    advice = "'detector={name:ep,iterations:1}'"
    for key, fix in ("iterations", f"set a detector's as in {advice}"), ("span", "leave it out"):
        sources(f"receivers=[lmmse+ep] receiver.{key}=1")
        assert f"receiver.{key} applies to none of the receivers: {fix}" in capsys.readouterr().err
    sources("receivers=[lmmse+ep,informed] receiver.iterations=1")
    run(f"evaluate {SMALL} receivers=[lmmse+EP,lmmse+ml] {advice} snr_db=10 frames=1 out=out")
    assert [row.get("receiver.detector.iterations") for row in read_results("out/results.csv")] == [1, None]
    assert "applies to none" not in capsys.readouterr().err


def test_oamp_net_is_tuned_from_the_weights_that_it_names_and_serves_any_frame():
    keys = "'detector={name:oamp_net,weights:shipped}' training.learning_rate=1e-6"
    run(f"train {SMALL} receiver=perfect {keys} {BRIEF} out=out")
    frame, shipped = uf.Frame(uf.OFDM(), constellation="16qam", tx=2), make_detector("oamp_net", "qpsk").gamma()
    for name in ESTIMATORS:
        (tuned,) = detectors_in(uf.pretrained(name, frame, "out/receiver.safetensors", detector="oamp_net"))
        assert 0 < (tuned.gamma() - shipped).abs().max() < 1e-4


def test_oamp_net_trains_with_one_estimator_and_serves_the_others(capsys):
    run(f"train {SMALL} receiver=perfect+oamp_net {BRIEF} out=out")
    path = "out/receiver.safetensors"
    assert sources(
        f"receivers=[perfect,perfect+ep,lmmse+oamp_net,unfolded_net] weights=[{path},shipped,untrained]"
    ) == {
        **dict.fromkeys(("perfect", "perfect+ep")),
        **{"lmmse+oamp_net@out": path, "lmmse+oamp_net@shipped": "shipped", "lmmse+oamp_net@untrained": "untrained"},
        **{"unfolded_net@shipped": "shipped", "unfolded_net@untrained": "untrained"},
    }
    found = build(f"evaluate {SMALL} receivers=[perfect+oamp_net] weights=[{path},untrained]").receivers["ofdm"]
    trained, untrained = (receiver.detection.detector.gamma() for receiver in found.values())
    assert (untrained == 1).all() and (trained != 1).all()
    assert "is for perfect+oamp_net" in refusal(f"evaluate {SMALL} receivers=[perfect] weights={path}", capsys)


@pytest.mark.filterwarnings("error::unfolded.UnfoldedWarning")
def test_a_receiver_goes_without_the_listed_weights_that_it_lacks(capsys):
    write("receiver/box", {"_target_": "tests.training.black_boxes.OnGrid"})
    write("receiver/stepped", {"preset": "unfolded", "channel_update": {"_target_": "unfolded.layers.ChannelFit"}})
    write("receiver/learning", {"preset": "informed", "learnable": True, "iterations": 1})
    link = f"--config-dir mine {SMALL}"
    for name in "box", "stepped", "learning", "unfolded":  # none has shipped weights for this waveform
        (receiver,) = build(f"evaluate {link} receiver={name} weights=untrained").receivers["ofdm"].values()
        uf.save_weights(receiver, path := f"{name}.safetensors", receiver_name=name)
        keys = f"--config-dir mine receivers=[{name},unfolded_net]"
        assert sources(f"{keys} weights=[{path},shipped]") == {name: path, "unfolded_net": "shipped"}
        assert sources(f"{keys} weights=[shipped,untrained]")[name] == "untrained"
        assert "no shipped weights" in refusal(f"evaluate {link} receivers=[{name}] weights=[{path},shipped]", capsys)
