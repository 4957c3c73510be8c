"""`detector=` in the baselines and the network."""

import pytest
import torch
from torch import nn

import unfolded as uf
from tests.detectors.links import NAMES, overconfidence
from tests.receivers.common import errors
from tests.receivers.plugins import QPSKDetector
from unfolded.detectors import make_detector
from unfolded.receivers.detecting import ESTIMATORS, detectors_in
from unfolded.training import Settings, train

NET = "unfolded_net"
pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")


class Spy(nn.Module):
    def forward(self, *arguments):
        self.seen = arguments
        return QPSKDetector()(*arguments)


def decode(name, frame, sent, **options):
    receiver = (uf.pretrained if name.startswith("unfolded") else uf.make_receiver)(name, frame, **options)
    with torch.no_grad():
        return receiver(sent if name == "perfect" else sent.samples)


def small_link(constellation="qpsk"):
    frame = uf.Frame(uf.OFDM(16), 8, constellation, tx=2)
    return frame, uf.Simulator(frame, "veha", 2)


@pytest.mark.parametrize("name", [*ESTIMATORS, NET])
def test_each_detector_beats_the_linear_one_with_llrs_that_predict_its_errors(name):
    frame = uf.Frame(uf.OFDM(), 14, tx=3)
    sent = uf.Simulator(frame, "veha", 3)(6, 11, seed=2)
    linear, *others = (decode(name, frame, sent, detector=detector.upper()) for detector in NAMES)
    assert all(0 < errors(estimate, sent) < 0.8 * errors(linear, sent) for estimate in others)
    assert all(0.5 < overconfidence(estimate.llr, sent.bits.bool()) < 2.2 for estimate in (linear, *others))


@pytest.mark.parametrize(
    ("name", "waveform", "pilots", "speed_kmh"),
    [
        *((name, uf.OFDM(), "preamble", 0) for name in ESTIMATORS),
        ("training", uf.FMT(), "preamble", 0),
        ("perfect", uf.GFDM(demodulation="mf"), "preamble", 0),
        ("perfect", uf.OFDM(), "superimposed", 200),
        ("lmmse", uf.OFDM(), "superimposed", 0),
        ("lmmse", uf.OFDM(), "dmrs", 200),
    ],
)
def test_the_variance_is_what_the_channel_leaves_of_the_received_values(name, waveform, pilots, speed_kmh):
    frame, spy = uf.Frame(waveform, 15, tx=2, pilots=pilots), Spy()
    sent = uf.Simulator(frame, "veha", 4, speed_kmh=speed_kmh)(8, 15, seed=2)
    decode(name, frame, sent, detector=spy)
    y, h, variance = spy.seen
    x = frame.constellation.map(sent.bits).unflatten(1, (2, -1)).mT
    assert 0.7 < ((y - (h @ x[..., None])[..., 0]).abs().square().mean(-1) / variance).mean() < 1.3


def test_lmmse_passes_on_that_its_channel_ages():
    frame, spy = uf.Frame(uf.OFDM(), 14), Spy()
    decode("lmmse", frame, uf.Simulator(frame, "veha", 1, speed_kmh=100)(8, 25, seed=2), detector=spy, doppler_hz=230)
    by_symbol = spy.seen[2].unflatten(1, (-1, 32)).mean((0, 2))
    assert by_symbol[-1] > 10 * by_symbol[0]


def test_a_named_detector_leaves_the_network_its_weights_and_keeps_its_own():
    frame = small_link()[0]
    ours, shipped = uf.pretrained(NET, frame, detector="oamp_net"), make_detector("oamp_net", "qpsk").state_dict()
    assert all(
        torch.equal(ours.state_dict()[key], value) for key, value in uf.pretrained(NET, frame).state_dict().items()
    )
    assert len(detectors_in(ours)) == len(ours.layers) + 1
    assert all(torch.equal(part.state_dict()[key], shipped[key]) for part in detectors_in(ours) for key in shipped)


@pytest.mark.parametrize("name", [*ESTIMATORS, NET])
def test_oamp_net_alone_trains_on_several_constellations_and_loads(name, tmp_path):
    (frame, simulator), path = small_link(), tmp_path / "own.safetensors"
    options = {"detector": "oamp_net"} | ({"iterations": 1} if name == NET else {})
    receiver = uf.pretrained(name, frame, **options)
    before = {key: value.clone() for key, value in receiver.state_dict().items()}
    settings = Settings(2, 2, 10, constellations=["qpsk", "16qam"], validation_frames=1, only="detector")
    train(receiver, simulator, settings, progress=False)
    changed = {key for key, value in receiver.state_dict().items() if not torch.equal(value, before[key])}
    assert changed == {key for key in before if ".detector." in key}
    uf.save_weights(receiver, path)
    loaded = uf.pretrained(name, frame, path, **options).state_dict()
    assert all(torch.equal(loaded[key], value) for key, value in receiver.state_dict().items())


@pytest.mark.parametrize(
    ("name", "frame", "detector", "message"),
    [
        *((name, uf.Frame(uf.FBMC()), "ep", "cannot serve OQAM") for name in ESTIMATORS),
        *((name, small_link()[0], "ep", "one of training, lmmse, perfect, unfolded_net") for name in ("krf", "genie")),
        ("lmmse", uf.Frame(uf.OFDM(), precoder="dft"), "ep", "cannot serve a precoder"),
        ("lmmse", uf.Frame(uf.OFDM(), None, "64qam", tx=4), "ml", "use kbest or ep"),
        ("perfect", small_link()[0], make_detector("ep", "16qam"), "is for 16qam, not qpsk"),
        ("perfect", small_link()[0], ["ep"], "a torch module or one of linear"),
        (NET, small_link()[0], {"k": 4}, "its name and options"),
    ],
)
def test_what_cannot_work_is_refused(name, frame, detector, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        uf.make_receiver(name, frame, detector=detector)
