"""What holds for every stack of layers, classical or learned."""

import re

import numpy as np
import pytest
import torch
from torch import nn

import unfolded as uf
from unfolded.evaluation import evaluate
from unfolded.layers import Bounded, ChannelFit, Projection, Remodulation, State
from unfolded.receivers import Bound
from unfolded.receivers.presets import BOUNDS, LEARNED, PRESETS
from unfolded.training.losses import stack_loss

# Like those of the reliability weights, these scalars act only past a threshold, which a given frame need not reach
LIMITS = ("tolerance", "local_factor", "outlier", "outlier_factor", "shrinkage", "significance")
WAVEFORMS = [uf.FBMC, uf.OFDM]
NOT_BOUNDS = [name for name in PRESETS if name not in BOUNDS]


def link(waveform, frames=3, snr_db=8, channel="vehb", rx=2, **options):
    frame = uf.Frame(waveform(), symbols=20, **options)
    return frame, uf.Simulator(frame, channel, rx)(frames, snr_db, seed=5)


@pytest.mark.parametrize("waveform", [*WAVEFORMS, uf.FMT, uf.GFDM])
def test_neutral_hard_network_equals_the_classical_receiver(waveform):
    frame, sent = link(waveform)
    samples = sent.samples.to(torch.complex128)
    classical = uf.ALS(frame, iterations=4)(samples)
    network = uf.ALS(frame, iterations=4, learnable=True, soft=False).double()(samples)
    torch.testing.assert_close(network.channel, classical.channel, atol=1e-9, rtol=0)
    assert torch.equal(network.bits, classical.bits)


@pytest.mark.parametrize("tx", [1, 2])
@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("name", LEARNED)
def test_every_parameter_gets_a_finite_gradient_that_is_not_zero(name, waveform, tx):
    frame, sent = link(waveform, tx=tx, rx=2 * tx, constellation="16qam")
    receiver = uf.make_receiver(name, frame, iterations=3)
    stack_loss("both", receiver.trace(sent.samples)[1:], sent).backward()
    for key, parameter in receiver.named_parameters():
        if re.match(r"layers\.2\..*(delay|doppler)_prior\.", key):  # priors for a layer that would come next
            continue
        assert parameter.grad is not None and parameter.grad.isfinite().all(), key
        if tx == 1 and "extrinsic_factor" in key:  # it acts between streams
            continue
        assert parameter.grad.ne(0).all() or key.split(".")[-2] in LIMITS or "reconstruction.1." in key, key


@pytest.mark.parametrize("logit", [-1e4, 1e4])
@pytest.mark.parametrize("name", LEARNED)
def test_parameters_stay_in_range_wherever_training_pushes_them(name, logit):
    frame, sent = link(uf.FBMC)
    receiver = uf.make_receiver(name, frame, iterations=2).requires_grad_(False)
    for parameter in receiver.parameters():
        parameter.fill_(logit)
    for part in receiver.modules():
        if isinstance(part, Bounded):
            value = torch.as_tensor(part())
            assert (value >= part.low - 1e-6).all() and (value <= part.high * (1 + 1e-6)).all()
    assert receiver(sent.samples).llr.isfinite().all()


def test_tied_layers_share_one_set_of_parameters():
    frame = uf.Frame(uf.FBMC())
    counts = [len(list(uf.ALS(frame, depth, learnable=True, tied=True).parameters())) for depth in (1, 5)]
    assert counts[0] == counts[1] < len(list(uf.ALS(frame, 5, learnable=True).parameters()))


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("name", NOT_BOUNDS)
def test_silent_frame_is_finite_and_leaves_the_batch_alone(name, waveform):
    frame, sent = link(waveform, snr_db=15)
    receiver = uf.make_receiver(name, frame).requires_grad_(False)
    samples = sent.samples.clone()
    samples[1] = 0
    mixed, clean = receiver(samples), receiver(sent.samples)
    assert mixed.channel.isfinite().all() and mixed.llr.isfinite().all()
    torch.testing.assert_close(mixed.channel[::2], clean.channel[::2])


@pytest.mark.parametrize("name", PRESETS)
def test_casting_a_module_loses_nothing(name):
    frame = uf.Frame(uf.OFDM(), symbols=12)
    sent = uf.Simulator(frame, "vehb").double()(2, 10)
    receiver = uf.make_receiver(name, frame).requires_grad_(False)
    given = sent if isinstance(receiver, Bound) else sent.samples
    expected = receiver.double()(given).channel
    assert expected.dtype == torch.complex128
    torch.testing.assert_close(receiver.to(torch.float32).to(torch.float64)(given).channel, expected)


def test_each_frame_stops_on_its_own():
    frame, sent = link(uf.FBMC, frames=6, snr_db=[0, 20], channel="peda")
    stopped = uf.ALS(frame, iterations=20, tolerance=1e-3)(sent.samples)
    assert len(stopped.iterations.unique()) > 1
    for index, depth in enumerate(stopped.iterations.tolist()):
        alone = uf.ALS(frame, iterations=depth)(sent.samples[index : index + 1])
        torch.testing.assert_close(stopped.channel[index], alone.channel[0])


@pytest.mark.parametrize("rx", [1, 2])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_noise_level_is_estimated_unless_given(waveform, rx):
    frame = uf.Frame(waveform())
    sent = uf.Simulator(frame, "vehb", rx)(16, 18, seed=2)
    receiver = uf.make_receiver("unfolded_exact", frame).requires_grad_(False)
    assert receiver(sent.samples).noise_variance.median() == pytest.approx(10**-1.8, rel=0.05)
    torch.testing.assert_close(receiver(sent.samples, 0.02).noise_variance, torch.full((16,), 0.02))


@pytest.mark.parametrize("waveform", [*WAVEFORMS, uf.FMT, uf.GFDM])
def test_numpy_integers_serve_as_sizes(waveform, tmp_path):
    def decode(whole):
        frame = uf.Frame(waveform(whole(16)), whole(20), tx=whole(1))
        sent = uf.Simulator(frame, rx=whole(2))(whole(2), whole(10), whole(3))
        receiver = uf.ALS(frame, whole(2), model="exact", span=whole(12))
        uf.save_weights(receiver, tmp_path / "weights")
        assert torch.equal(frame.map(sent.bits.numpy()), sent.symbols)
        return receiver(sent.samples).channel

    assert torch.equal(decode(np.int64), decode(int))


def test_a_list_gives_each_layer_its_own_step():
    frame, sent = link(uf.OFDM)
    listed = uf.ALS(frame, 2, channel_update=[ChannelFit(), nn.Identity()])
    torch.testing.assert_close(listed(sent.samples).channel, uf.ALS(frame, 1)(sent.samples).channel)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda frame: uf.ALS(frame, iteratons=3), "unknown receiver option or step 'iteratons'"),
        (lambda frame: uf.ALS(frame, -1), "at least 0"),
        (lambda frame: uf.Simulator(frame.waveform), "needs an unfolded.Frame"),
        (lambda frame: uf.make_receiver("genie", frame)(torch.zeros(2, 2, 2120)), "needs the truth"),
        (lambda frame: evaluate(uf.Simulator(frame), uf.ALS(frame), 10), "must be a dict"),
        (lambda frame: evaluate(uf.Simulator(frame), {"": uf.ALS(uf.Frame(uf.FBMC()))}, 10), "different frames"),
        (lambda frame: uf.ALS(frame, span=30), "span belongs to"),
        (lambda frame: uf.ALS(frame, 3, projection=[nn.Identity()]), "each of 3 layers"),
        (lambda frame: uf.ALS(frame)(torch.zeros(2, 2, 100)), "time at least 2120"),
        (lambda frame: uf.ALS(frame)(torch.zeros(2, 2120)), r"\[batch, rx, time\]"),
        (lambda frame: uf.ALS(frame)(torch.zeros(2, 2, 2120), torch.ones(3)), "noise_variance"),
        (lambda frame: uf.ALS(frame).from_grid(torch.zeros(2, 2, 53, 32)), r"\[batch, rx, 32, 53\]"),
        (lambda frame: uf.ALS(frame, model="exact").from_grid(torch.zeros(2, 2, 32, 53)), "not from_grid"),
    ],
)
def test_bad_input_names_the_fix(call, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        call(uf.Frame(uf.OFDM()))


@pytest.mark.parametrize("spare", [0, 40])
def test_the_exact_model_transforms_a_whole_recording_once_and_notices_new_samples(spare):
    """Where a recording stops short of the span, its tail is filled in from each layer's decisions."""
    frame, sent = link(uf.OFDM)
    receiver, samples = uf.ALS(frame, 3, model="exact"), nn.functional.pad(sent.samples, (0, spare))
    first = receiver.initialiser(State.start(frame, frame.waveform.demodulate(samples, frame.symbols), samples))
    second = receiver.layers[0](first)
    assert (second.received is first.received) == bool(spare)
    for changed in (second.replace(samples=2 * second.samples), second.replace(received=0 * second.received)):
        found = torch.fft.ifft(Remodulation()(changed).received)[..., : frame.length]
        torch.testing.assert_close(found, changed.samples[..., : frame.length])


def test_frames_stop_on_their_own_between_layers_that_differ():
    frame, sent = link(uf.OFDM, frames=8, snr_db=[0, 30], channel="peda")

    def stack(depth, **options):
        return uf.ALS(frame, depth, projection=[Projection(index % 2) for index in range(depth)], **options)

    stopped = stack(8, tolerance=0.02)(sent.samples)
    assert {0, 1} == set((stopped.iterations % 2).tolist())
    for index, depth in enumerate(stopped.iterations.tolist()):
        torch.testing.assert_close(stopped.equalized[index], stack(depth)(sent.samples[[index]]).equalized[0])
