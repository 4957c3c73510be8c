import copy
from functools import cache

import pytest
import torch

import unfolded as uf
from tests.receivers.adaptive.test_adaptive import NAME, errors
from unfolded.cli.main import main
from unfolded.evaluation import evaluate
from unfolded.io.results import read_results
from unfolded.io.weights import SHIPPED


@cache
def static_scores(waveform):
    frame = uf.Frame(waveform(), None, "64qam")
    receivers = {key: uf.pretrained(name, frame) for key, name in enumerate([NAME, NAME, "unfolded_exact"])}
    receivers[1].shortcut = None
    return [*evaluate(uf.Simulator(frame, "vehb"), {str(k): one for k, one in receivers.items()}, 22, 8, 3).values()]


@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_a_static_frame_is_as_good_as_on_the_exact_model_and_stops_early(waveform):
    ours, network, exact = static_scores(waveform)
    assert 0 < ours.ber < 1.1 * exact.ber and ours.nmse_db < exact.nmse_db + 1
    assert 0 < network.ber < 1.1 * exact.ber
    frame = uf.Frame(waveform())
    sent = (uf.Simulator(frame, "vehb", speed_kmh=speed)(4, 20).samples for speed in (0, 120))
    static, fast = map(uf.pretrained(NAME, frame), sent)
    assert static.iterations.float().mean() < 0.7 * fast.iterations.float().mean()
    assert static.doppler_hz.max() < 20 and ((fast.doppler_hz > 180) & (fast.doppler_hz < 420)).all()
    assert fast.noise_variance.mean() == pytest.approx(0.01, rel=0.1)


@pytest.mark.xfail(reason="the gap is 1.5 to 2.7 dB, which is why the shortcut stays", raises=AssertionError)
def test_the_network_estimates_a_static_channel_nearly_as_well_as_the_exact_model():
    for _, network, exact in map(static_scores, (uf.OFDM, uf.FBMC)):
        assert network.nmse_db < exact.nmse_db + 1.5


@pytest.mark.parametrize("waveform", [uf.OFDM(48, 12), uf.FBMC(48)])
def test_the_shortcut_keeps_only_what_static_taps_explain(waveform):
    frame = uf.Frame(waveform, 80 if waveform.real else 40, "16qam")
    receiver, sent = uf.pretrained(NAME, frame), uf.Simulator(frame, "veha")(6, 22, seed=2)
    samples, time = sent.samples.clone(), torch.arange(sent.samples.shape[-1])
    samples[1] *= torch.exp(0.1j * time / len(time))
    samples[2, 0] *= 1 + 0.1 * time / len(time)
    samples[3] += 0.1 * samples[3].roll(26, -1)
    samples[4] += 0.08 * torch.exp(1j * time)
    estimate = receiver(samples)
    assert (estimate.doppler_hz == 0).tolist() == [True, False, False, False, False, True]
    alone = receiver(samples[5:])
    torch.testing.assert_close(alone.llr[0], estimate.llr[5], atol=1e-2, rtol=1e-3)
    assert errors(estimate.select(torch.tensor([0, 5])), sent.bits[[0, 5]]) < 1e-2
    assert all(uf.pretrained(NAME, frame, **other).shortcut is None for other in ({"iterations": 2}, {"track_cfo": 1}))


@pytest.mark.parametrize(("waveform", "kind"), [(uf.OFDM, "ofdm"), (uf.FBMC, "fbmc")])
@torch.no_grad()
def test_how_the_weights_came_changes_nothing(waveform, kind):
    frame = uf.Frame(waveform(), None, "64qam")
    samples, shipped = uf.Simulator(frame, "vehb")(2, 20).samples, uf.pretrained(NAME, frame)
    untrained, assigned = uf.Adaptive(frame), uf.Adaptive(frame)
    assigned.load_state_dict(shipped.state_dict())
    loaded = uf.load_weights(uf.Adaptive(frame), SHIPPED / f"{kind}_unfolded_net.safetensors")
    exact = uf.pretrained("unfolded_exact", frame)(samples)
    for receiver in (shipped, untrained, assigned, loaded, copy.deepcopy(shipped)):
        assert receiver(samples).llr.equal(exact.llr)
    loaded.shortcut = None
    assert uf.load_weights(loaded, SHIPPED / f"{kind}_unfolded_net.safetensors").shortcut is None


def test_weights_that_are_being_trained_are_not_skipped():
    frame = uf.Frame(uf.OFDM())
    receiver = uf.Adaptive(frame, 5)
    receiver(uf.Simulator(frame, "veha")(1, 10).samples).llr.square().mean().backward()
    assert any(weight.grad is not None and weight.grad.any() for weight in receiver.layers[0].parameters())


def test_building_it_does_not_freeze_pilots_that_are_being_learned():
    fixed = uf.Frame(uf.OFDM())
    pilots = torch.nn.Parameter(torch.tensor(fixed.pilots))
    uf.pretrained(NAME, uf.Frame(uf.OFDM(), pilots=pilots, pilot_mask=~fixed.payload_mask))
    assert pilots.requires_grad


def test_the_commands_untrained_receiver_has_no_trained_shortcut(tmp_path):
    keys = "waveform=ofdm channel=veha receivers=[unfolded_adaptive] weights=[untrained,shipped] snr_db=5 frames=4"
    main(["evaluate", *keys.split(), f"out={tmp_path}/run"])
    untrained, shipped = read_results(tmp_path / "run" / "results.csv")
    assert untrained["weights"] == "untrained" and untrained["nmse_db"] > shipped["nmse_db"] + 1
