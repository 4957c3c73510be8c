"""What a user puts into the network takes effect, or is refused."""

import functools
import warnings

import pytest
import torch
from torch import nn

import unfolded as uf
from tests.cli.decoding import run
from tests.receivers.common import errors
from tests.receivers.plugins import QPSKDetector, Scale, Shrinkage, scaled_net
from unfolded.evaluation import evaluate
from unfolded.io.results import read_results
from unfolded.receivers.network import PARTS
from unfolded.training import Settings, train

NET, ADAPTIVE = "unfolded_net", "unfolded_adaptive"


def link(tx=1, waveform=uf.OFDM, frames=4, snr_db=8, symbols=15, **options):
    frame = uf.Frame(waveform(), symbols, tx=tx, pilots="scattered")
    return frame, uf.Simulator(frame, "veha", tx + 1, **options)(frames, snr_db, 3)


class Step(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *given):
        return self.function(*given)


@pytest.mark.usefixtures("inference")
@pytest.mark.parametrize(("tx", "waveform"), [(1, uf.OFDM), (2, uf.OFDM), (1, uf.FMT), (1, uf.GFDM)])
def test_a_textbook_detector_decodes_as_the_built_in_linear_one(tx, waveform):
    frame, sent = link(tx, waveform, snr_db=6)
    for name in NET, ADAPTIVE:
        ours = uf.pretrained(name, frame, detector=QPSKDetector())(sent.samples)
        linear = uf.pretrained(name, frame, without=["joint_detection"])(sent.samples)
        assert 0 < errors(ours, sent) < 1.5 * errors(linear, sent), name
        assert 0.5 < torch.sigmoid(-ours.llr.abs()).sum() / errors(ours, sent) < 2, name
    flipped = uf.pretrained(NET, frame, detector=QPSKDetector(-1.0), iterations=0)(sent.samples)
    assert errors(flipped, sent) > 0.8 * sent.bits.numel()


def test_a_detector_gets_whitened_antennas():
    frame = uf.Frame(uf.OFDM(64, 16), 14, pilots="scattered")
    sent = uf.Simulator(frame, "eva", 4, interferer=uf.Interferer(sir_db=0))(4, 20)
    samples = torch.cat([sent.samples * torch.tensor([[30], [1], [1], [0.1]]), 0 * sent.samples[:, :1]], 1)
    assert errors(uf.pretrained(NET, frame, detector=QPSKDetector())(samples), sent) < 2e-3 * sent.bits.numel()


@pytest.mark.parametrize("tx", [1, 2])
def test_a_denoiser_gets_the_taps_and_their_variance_and_sets_the_channel(tx):
    (frame, sent), seen = link(tx, snr_db=20), []
    net = uf.pretrained(NET, frame)
    plain, depth = net(sent.samples), len(net.layers)
    last = Step(lambda taps, variance: seen.append((taps, variance)) or -taps)
    ours = uf.pretrained(NET, frame, denoiser=[*[Step(lambda taps, _: taps)] * (depth - 1), last])(sent.samples)
    torch.testing.assert_close(ours.channel_over_time, -plain.channel_over_time, atol=1e-3, rtol=0)
    ((taps, variance),) = seen
    assert taps.shape[:4] == (4, tx + 1, tx, 32) and variance.shape == taps[:, 0].shape and (variance > 0).all()
    error = (
        plain.channel_over_time - sent.channel_over_time
    ).abs().square().mean() / sent.channel.abs().square().mean()
    assert 0.2 < variance.sum() / taps.abs().square().mean(1).sum() / error < 5


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (uf.Frame(uf.FBMC()), {"detector": QPSKDetector()}, "cannot serve OQAM"),
        (uf.Frame(uf.OFDM(), precoder="dft"), {"detector": QPSKDetector()}, "cannot serve a precoder"),
        (uf.Frame(uf.OFDM(), 8, "16qam"), {"detector": QPSKDetector()}, r"= \[1, 224, 1, 4\], not"),
        (uf.Frame(uf.OFDM(), 8), {"denoiser": Step(lambda taps, _: taps.real)}, "must return complex taps"),
        (uf.Frame(uf.OFDM()), {"denoiser": [Shrinkage()]}, "a list of one for each"),
        (uf.Frame(uf.OFDM()), {"denoiser": Shrinkage(), "channel_update": nn.Identity()}, "only one of the two"),
        (uf.Frame(uf.OFDM()), {"without": ["whitenning"]}, "whitening"),
        (uf.Frame(uf.OFDM()), {"without": "whitening"}, "must be a list"),
        (uf.Frame(uf.OFDM()), {"without": ["whitening"], "model": "exact"}, "belongs to the network"),
    ],
)
def test_what_cannot_work_is_refused(frame, options, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        uf.make_receiver(NET, frame, **options)(uf.Simulator(frame)(1, 10).samples)


@functools.cache
def link_for_every_part():
    """The frame, what was sent, and the LLRs of the whole network."""
    frame, sent = link(2, snr_db=20, symbols=28, speed_kmh=60, interferer=uf.Interferer(sir_db=6, duty=0.2))
    return frame, sent, uf.pretrained(NET, frame)(sent.samples).llr


@pytest.mark.usefixtures("inference")
@pytest.mark.parametrize("part", PARTS)
def test_each_part_can_be_switched_off_and_stays_so_in_a_file(part, tmp_path):
    frame, sent, whole = link_for_every_part()
    receiver = uf.pretrained(NET, frame, without=[part])
    estimate = receiver(sent.samples)
    assert errors(estimate, sent) < 0.05 * sent.bits.numel()
    assert not torch.allclose(estimate.llr, whole, rtol=1e-2)
    uf.save_weights(receiver, tmp_path / "own.safetensors")
    assert torch.equal(uf.pretrained(NET, frame, tmp_path / "own.safetensors")(sent.samples).llr, estimate.llr)


def test_plugins_train_on_several_links_and_each_layer_keeps_its_own(tmp_path):
    frames, path = [link(tx)[0] for tx in (1, 2)], tmp_path / "own.safetensors"
    plugins = {"detector": QPSKDetector(), "denoiser": Shrinkage()}
    receiver = uf.pretrained(NET, frames[0], **plugins)
    links = [(uf.Simulator(frame, "veha", 3), (0, 10)) for frame in frames]
    train(receiver, links, Settings(4, 2, validation_frames=1), progress=False)
    learned = [value for name, value in receiver.named_parameters() if name.endswith((".gain", ".threshold"))]
    assert (
        len({float(value.detach()) for value in learned} - {1.0, float(torch.tensor(0.1))})
        == 2 * len(receiver.layers) + 1
    )
    uf.save_weights(receiver, path)
    samples = link()[1].samples
    with torch.no_grad():
        assert torch.equal(uf.pretrained(NET, frames[0], path, **plugins)(samples).llr, receiver(samples).llr)
    with pytest.raises(uf.UnfoldedError, match="its own denoiser"):
        uf.pretrained(NET, frames[0], path, detector=QPSKDetector())


@pytest.mark.usefixtures("unsaved_figures")
def test_plugins_and_parts_come_from_a_receivers_file(tmp_path):
    (tmp_path / "receiver").mkdir()
    for name, gain in (("mine", 1.0), ("flipped", -1.0)):
        text = f"name: {name}\npreset: {NET}\nwithout: [whitening]\n"
        text += f"detector: {{_target_: tests.receivers.plugins.QPSKDetector, gain: {gain}}}\n"
        (tmp_path / "receiver" / f"{name}.yaml").write_text(
            text + "denoiser: {_target_: tests.receivers.plugins.Shrinkage}"
        )
    keys = "waveform=ofdm frame.symbols=14 frame.pilots=scattered receivers=[mine,flipped] snr_db=15 frames=4"
    run(f"evaluate --config-dir {tmp_path} {keys} out={tmp_path}/out")
    mine, flipped = read_results(tmp_path / "out" / "results.csv")
    assert mine["ber"] < 0.01 and flipped["ber"] > 0.3


@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_joint_decisions_follow_what_a_step_writes(waveform):
    frame, sent = link(2, waveform, symbols=28)
    net = uf.pretrained(NET, frame, iterations=0)
    plain, readout = net(sent.samples), net.readout
    net.readout = nn.Sequential(readout, Scale(4.0))
    expected = uf.pretrained(NET, frame, iterations=0)
    expected.readout.register_forward_hook(lambda _, __, state: state.replace(joint=state.joint.widened(4.0)))
    torch.testing.assert_close(net(sent.samples).llr, expected(sent.samples).llr, atol=1e-2, rtol=1e-3)
    net.readout = nn.Sequential(readout, Step(lambda state: state.replace(equalized=-state.equalized)))
    assert (net(sent.samples).bits != plain.bits).float().mean() > 0.9
    net = scaled_net(frame)
    net(sent.samples).llr.square().mean().backward()
    assert all(layer.symbol_update[1].factor.logit.grad.abs() > 0 for layer in net.layers)


@pytest.mark.parametrize("on_grid", [False, True])
def test_new_coefficients_reach_the_bits(on_grid):
    frame, sent = link(snr_db=30)
    net, signal = uf.pretrained(NET, frame), frame.waveform.demodulate(sent.samples, frame.symbols)
    fit = net.layers[-1].channel_update

    def negated(_, __, state):
        return state.replace(model=fit.estimator.with_coefficients(state, state.model, -state.model.coefficients))

    fit.register_forward_hook(negated)
    assert errors(net.from_grid(signal) if on_grid else net(sent.samples), sent) > 0.99 * sent.bits.numel()


def test_changes_that_would_have_no_effect_are_refused():
    frame, sent = link()
    net = uf.pretrained(NET, frame)
    net.layers[0].tracking = Step(lambda state: state.replace(channel=-state.channel))
    with pytest.raises(uf.UnfoldedError, match="denoiser="):
        net(sent.samples)
    net = uf.pretrained(NET, frame, detector=QPSKDetector())
    net.readout = nn.Sequential(net.readout, Scale())
    with pytest.raises(uf.UnfoldedError, match="make that change in the detector"):
        net(sent.samples)


def test_the_adaptive_receiver_runs_a_step_that_was_added_after_loading():
    frame, calls = uf.Frame(uf.OFDM()), []
    samples, spy = uf.Simulator(frame, "veha")(2, 25).samples, Step(lambda state: calls.append(1) or state)
    wrapped, hooked = (uf.pretrained(ADAPTIVE, frame) for _ in range(2))
    assert (wrapped(samples).doppler_hz == 0).all()  # the shortcut takes these frames
    wrapped.readout = nn.Sequential(wrapped.readout, spy)
    hooked.layers[0].register_forward_hook(lambda *_: calls.append(2))
    wrapped(samples), hooked(samples)
    assert set(calls) == {1, 2}


def test_tied_layers_take_the_same_steps():
    frame, sent = link(speed_kmh=100)
    samples = sent.samples.to(torch.complex128)  # in single precision, some processors round the two differently
    tied, apart = (uf.make_receiver(NET, frame, tied=tied).double()(samples) for tied in (True, False))
    assert torch.equal(tied.llr, apart.llr)


def test_layers_that_differ_are_stored_apart(tmp_path):
    (frame, sent), path = link(), tmp_path / "own.safetensors"

    def build(thresholds):
        return uf.make_receiver(NET, frame, iterations=12, denoiser=[Shrinkage(value) for value in thresholds])

    saved = build([0.1 * index for index in range(12)])
    uf.save_weights(saved, path)
    assert torch.equal(uf.load_weights(build([0.0] * 12), path)(sent.samples).llr, saved(sent.samples).llr)
    with pytest.raises(uf.UnfoldedError, match="which this receiver shares"):
        uf.pretrained(NET, frame, path, denoiser=Shrinkage())


def test_training_names_a_parameter_that_gets_no_gradient():
    frame, detector = link()[0], QPSKDetector()
    detector.forgotten = nn.Parameter(torch.zeros(()))
    receiver = uf.make_receiver(NET, frame, detector=detector, iterations=1)
    with pytest.warns(uf.UnfoldedWarning, match=r"no gradient reaches \S+detector.forgotten, \S+forgotten: "):
        train(receiver, uf.Simulator(frame), Settings(2, 2, validation_frames=1), progress=False)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (torch.neg, "mine: the detector contradicts"),
        (lambda llr: llr.mT, "mine: the detector contradicts"),
        (lambda llr: llr * torch.nan, "mine returns NaN"),
        (torch.clone, None),
    ],
    ids=["sign", "axes", "nan", "none"],
)
def test_a_newcomers_mistakes_in_a_detector_are_named(fault, message):
    class Mine(nn.Module):
        def forward(self, y, h, variance):
            estimate = torch.linalg.solve(h.mH @ h, h.mH @ y[..., None])[..., 0]
            return fault(frame.constellation.llr(estimate, variance[..., None]).unflatten(-1, (2, 2)))

    frame = uf.Frame(uf.OFDM(), 14, pilots="scattered", tx=2)
    with warnings.catch_warnings(record=True, action="always") as said:
        evaluate(uf.Simulator(frame, "veha", 4), {"mine": uf.pretrained(NET, frame, detector=Mine())}, 15, 4)
    assert any(message in str(warning.message) for warning in said) if message else not said
