"""`unfolded_net`: its steps against dense algebra, its gradients, its weights, and what training gains."""

import numpy as np
import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import unfolded as uf
from tests.cli.decoding import run
from unfolded.evaluation import evaluate
from unfolded.io.weights import shipped_weights
from unfolded.layers import Layer, Remodulation, State
from unfolded.layers.detection.cancellation import SubcarrierCancellation
from unfolded.layers.detection.projection import soft_projection
from unfolded.layers.network import Correction, DecisionFit, PilotFit, Reliability, ReliabilityWeights, TapEstimator
from unfolded.link.metrics import channel_error
from unfolded.receivers import Receiver
from unfolded.training import Settings, train
from unfolded.training.losses import stack_loss

NAME = "unfolded_net"


def random(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def fitted(frame, sent, **more):
    start = State.start(frame, frame.waveform.demodulate(sent.samples, frame.symbols), sent.samples)
    fit = uf.make_receiver(NAME, frame).initialiser
    return fit.estimator, fit(start.replace(**more))


@pytest.mark.parametrize(
    ("frame", "rx", "channel", "speed", "snr_db"),
    [
        (uf.Frame(uf.FBMC(), None, "16qam", pilots="scattered"), 2, "vehb", 200, 20),
        (uf.Frame(uf.OFDM()), 2, "vehb", 120, 10),
        (uf.Frame(uf.FMT(), 24, "16qam", pilots="comb"), 2, "veha", 120, 18),
        (uf.Frame(uf.GFDM(), 30, "16qam"), 3, "eva", 60, 16),
        (uf.Frame(uf.OFDM(48, 12), 20, "16qam", tx=2, pilots="scattered"), 4, "etu", 90, 15),
        (uf.Frame(uf.FBMC(), 40, tx=2), 4, "pedb", 30, 6),
        (uf.Frame(uf.OFDM(600, 44), 14, "64qam", guards=(90, 90)), 2, "etu", 120, 22),
        (uf.Frame(uf.OFDM(40, 16, fft_size=64), 20, "16qam", pilots="scattered"), 1, "veha", 100, 20),
    ],
)
def test_is_close_to_the_genie(frame, rx, channel, speed, snr_db):
    receivers = {"ours": uf.pretrained(NAME, frame), "genie": uf.make_receiver("genie", frame)}
    simulator = uf.Simulator(frame, channel, rx, speed_kmh=speed)
    ours, genie = evaluate(
        simulator, receivers, snr_db, 4 if frame.subcarriers > 100 else 32, 11, calibration=True
    ).values()
    assert 0 < ours.ber < 1.5 * genie.ber and 0.5 < ours.predicted_ber / ours.ber < 2


@pytest.mark.parametrize("waveform", [uf.FBMC(256), uf.OFDM(256, 18)])
def test_training_lowers_the_nmse_on_a_band_that_it_never_saw(waveform):
    frame = uf.Frame(waveform, 14 * (1 + waveform.real), "16qam", pilots="scattered")
    sent = uf.Simulator(frame, "eva", speed_kmh=120)(8, 16, seed=3)
    estimates = (build(NAME, frame)(sent.samples) for build in (uf.pretrained, uf.make_receiver))
    trained, untrained = (channel_error(frame, estimate, sent).log10().mean() for estimate in estimates)
    assert trained < untrained - 0.02


@pytest.mark.parametrize("waveform", [uf.OFDM(), uf.FBMC(), uf.GFDM(), uf.FMT(24, fft_size=30)])
@pytest.mark.parametrize("offsets", [None, [[0.3, -0.1]]])
def test_the_blocks_give_the_convolution_with_time_varying_taps(waveform, offsets):
    frame = uf.Frame(waveform, 20, tx=2, pilots="scattered")
    users = offsets and [uf.User(cfo=offset) for offset in offsets[0]]
    sent = uf.Simulator(frame, "vehb", 2, speed_kmh=100, users=users).double()(1, 30)
    state = fitted(frame, sent, user_cfo=offsets and torch.tensor(offsets, dtype=torch.float64))[1]
    model = Remodulation()(state.replace(symbols=sent.symbols)).model
    exact = model.multipath.apply(model.signal)[..., : frame.length]
    fast = -model.residual(torch.zeros_like(sent.samples))[..., : frame.length]
    assert (fast - exact).abs().square().sum() < 1e-4 * exact.abs().square().sum()


@pytest.mark.parametrize("frame", [uf.Frame(uf.FBMC(16), 24), uf.Frame(uf.OFDM(16), 12, "16qam", tx=2, guards=(3, 2))])
def test_the_gradient_from_samples_agrees_with_finite_differences(frame):
    sent = uf.Simulator(frame, "veha", 3, speed_kmh=100).double()(1, 6)
    receiver, direction = uf.pretrained(NAME, frame, iterations=3), random(*sent.samples.shape, dtype=torch.complex128)

    def losses(amount):
        estimate = receiver(sent.samples + amount * direction)
        bits = binary_cross_entropy_with_logits(estimate.llr, sent.bits.double())
        return torch.stack([bits, channel_error(frame, estimate, sent)[0]])

    slopes = torch.autograd.functional.jacobian(losses, torch.zeros((), dtype=torch.float64))
    torch.testing.assert_close(slopes, (losses(1e-5) - losses(-1e-5)) / 2e-5, rtol=5e-3, atol=0)


@pytest.mark.parametrize("speed", [0, 120])
@pytest.mark.parametrize("loss", ["both", "nmse", "bce", "residual"])
def test_every_loss_trains_each_layers_step_and_damping_and_the_pilots_and_the_pulse(loss, speed):
    plain = uf.Frame(uf.FBMC(16), 24, pilots="scattered")
    pulse, pilots = (torch.nn.Parameter(torch.tensor(values)) for values in (plain.waveform.prototype, plain.pilots))
    frame = uf.Frame(uf.FBMC(16, pulse), pilots=pilots, pilot_mask=plain.pilot_mask)
    receiver, sent = uf.make_receiver(NAME, frame, iterations=3), uf.Simulator(frame, "veha", speed_kmh=speed)(2, 8)
    stack_loss(loss, receiver.trace(sent.samples)[1:], sent).backward()
    steps = [(layer.projection, layer.channel_update) for layer in receiver.layers]
    scalars = [part.logit for one, fit in steps for part in (one.softness, one.damping, fit.update.step, fit.damping)]
    for parameter in (*scalars, pulse, pilots, receiver.layers[0].channel_update.update.delay_prior.floor.logit):
        assert parameter.grad.isfinite().all() and parameter.grad.any()


@pytest.mark.parametrize("name", [NAME, "unfolded_adaptive"])
@pytest.mark.parametrize(("tx", "options"), [(1, {}), (2, {}), (1, {"track_cfo": True}), (1, {"iterations": 13})])
@torch.no_grad()
def test_both_ways_of_loading_give_the_same_receiver(name, tx, options):
    frame = uf.Frame(uf.OFDM(), 30, tx=tx)
    samples = uf.Simulator(frame, "veha", speed_kmh=0 if tx == 1 else 60)(2, 15).samples
    loaded = uf.load_weights(uf.make_receiver(name, frame, **options), shipped_weights(name, frame))
    assert torch.equal(loaded(samples).llr, uf.pretrained(name, frame, **options)(samples).llr)


def test_the_adaptive_receiver_is_the_network():
    frame = uf.Frame(uf.FBMC(), 40, pilots="scattered")
    samples, network = uf.Simulator(frame, "veha", speed_kmh=120)(2, 20).samples, uf.pretrained(NAME, frame)
    cut = uf.pretrained("unfolded_adaptive", frame, iterations=len(network.layers), tolerance=0)
    assert torch.equal(cut(samples).llr, network(samples).llr)


def test_a_frame_depends_neither_on_its_batch_nor_on_its_level():
    frame = uf.Frame(uf.FBMC(), 40, "16qam", pilots="scattered")
    samples, receiver = uf.Simulator(frame, "vehb", speed_kmh=150).double()(4, 20).samples, uf.pretrained(NAME, frame)
    samples[1], samples[2] = torch.nan, 0
    together = receiver(samples).llr
    torch.testing.assert_close(receiver(1e-7 * samples[3:]).llr[0], together[3], rtol=1e-4, atol=1e-4)
    assert together[2].abs().max() < 1e-3


def test_the_released_steps_still_make_a_receiver():
    frame = uf.Frame(uf.OFDM(), 24, pilots="scattered")
    estimator, detect = TapEstimator(frame, 16), SubcarrierCancellation(check=Reliability(Correction(True), True))
    rebuild = torch.nn.Sequential(Remodulation(), ReliabilityWeights(frame))
    layer = Layer(detect, soft_projection(frame), rebuild, DecisionFit(estimator))
    receiver = Receiver(frame, PilotFit(estimator), [layer] * 12, detect, tolerance=0.3)
    sent = uf.Simulator(frame, "veha", speed_kmh=120)(4, 20)
    assert (channel_error(frame, receiver(sent.samples), sent) < 2e-3).all()


def test_one_set_of_weights_trains_on_several_links():
    frames = [uf.Frame(uf.OFDM(16), 12, pilots="scattered"), uf.Frame(uf.OFDM(24), 20, "16qam", tx=2)]
    links = [(uf.Simulator(frame, "veha", speed_kmh=100), (10, 20)) for frame in frames]
    receiver = uf.make_receiver(NAME, frames[0], iterations=6)
    before = receiver.layers[5].channel_update.damping.logit.clone()  # only the second link is that deep
    train(receiver, links, Settings(2, 2, validation_frames=1), progress=False)
    assert receiver.layers[5].channel_update.damping.logit != before
    with pytest.raises(uf.UnfoldedError, match="pass one simulator"):
        train(uf.make_receiver("unfolded", frames[0]), links)


@pytest.mark.usefixtures("unsaved_figures")
def test_fine_tuning_on_a_channel_file_improves_the_estimate(tmp_path, monkeypatch):
    """On three fixed echoes that the shipped weights never saw."""
    monkeypatch.chdir(tmp_path)
    taps = np.zeros((400, 2, 1, 12), complex)
    taps[..., [1, 6, 11]] = np.random.default_rng(0).normal(size=(400, 2, 1, 3, 2)) @ [1, 1j] / 6**0.5
    np.save("taps.npy", taps)
    link = "waveform=ofdm frame.symbols=8 channel=file channel.file=taps.npy snr_db=5"
    schedule = "training.steps=6 training.batch=8 training.validation_frames=4 training.learning_rate=0.1"
    run(f"train {link} receiver={NAME} weights=shipped {schedule} out=tuned")
    frame = uf.Frame(uf.OFDM(), 8)
    fresh = np.zeros((64, 2, 1, 12), complex)
    fresh[..., [1, 6, 11]] = np.random.default_rng(1).normal(size=(64, 2, 1, 3, 2)) @ [1, 1j] / 6**0.5
    sent = uf.Simulator(frame)(64, 5, taps=torch.from_numpy(fresh))
    before, after = (
        channel_error(frame, uf.pretrained(NAME, frame, weights)(sent.samples), sent).median()
        for weights in (None, "tuned/receiver.safetensors")
    )
    assert after < 0.95 * before


def wrapped(frame):
    net = uf.pretrained(NAME, frame)
    for layer in net.layers:
        layer.projection = torch.nn.Sequential(layer.projection)
    return net


def test_weights_never_load_in_part_where_a_step_was_wrapped(tmp_path):
    frame, path = uf.Frame(uf.OFDM(), 14, pilots="scattered"), tmp_path / "wrapped.safetensors"
    assert wrapped(frame).own_steps == ["projection"]
    assert uf.pretrained("unfolded_adaptive", frame, track_cfo=True, track_iq=True).own_steps == []
    uf.save_weights(wrapped(frame), path)
    with pytest.raises(uf.UnfoldedError, match="its own projection"):
        uf.pretrained(NAME, frame, path)
    with pytest.raises(uf.UnfoldedError, match=r"differ in layers\.0\.projection\.0"):
        uf.load_weights(wrapped(frame), shipped_weights(NAME, frame))
    with pytest.raises(uf.UnfoldedError, match="no steps of your own"):
        train(wrapped(frame), [(uf.Simulator(frame), (0, 20))])
    samples = uf.Simulator(frame)(2, 10).samples
    assert torch.equal(uf.load_weights(wrapped(frame), path)(samples).llr, uf.pretrained(NAME, frame)(samples).llr)


def test_a_scalar_that_starts_on_its_bound_is_saved(tmp_path):
    frame, path = uf.Frame(uf.OFDM(8, 2), 6), tmp_path / "weights.safetensors"
    receiver = uf.ALS(frame, 1, projection=uf.layers.Projection(softness=1.0, damping=0.0, learnable=True))
    settings = Settings(steps=1, batch=2, validation_frames=2)
    train(receiver, uf.Simulator(frame), settings, save=lambda trained: uf.save_weights(trained, path))
    assert uf.load_weights(receiver, path).layers[0].projection.damping() < 1e-12
    receiver.spare = torch.nn.Parameter(torch.tensor(torch.inf))
    with pytest.raises(uf.UnfoldedError, match="spare is not finite"):
        train(receiver, uf.Simulator(frame), settings)
