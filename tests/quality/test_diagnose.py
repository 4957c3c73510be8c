import copy
import warnings

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.evaluation import evaluate
from unfolded.receivers import pilot_limits

WAVEFORMS = [uf.OFDM, uf.FBMC, uf.FMT, uf.GFDM]
LTE = {"guards": (28, 27), "empty_dc": True}


def said(call, *arguments) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return "\n".join(str(warning.message) for warning in caught)


def diagnosed(receiver, signal) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return uf.diagnose(receiver(signal) if signal.ndim == 3 else receiver.from_grid(signal), signal) or ""


@pytest.mark.parametrize("speed_kmh", [30, 120])
@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_motion_is_named_and_the_span_is_not_blamed(waveform, speed_kmh):
    frame = uf.Frame(waveform())
    samples = uf.Simulator(frame, "vehb", speed_kmh=speed_kmh)(4, 20).samples
    informed = uf.make_receiver("informed", frame)
    compiled = uf.make_receiver("informed", frame, compiled=True)
    for receiver in (informed, compiled, uf.pretrained("unfolded_exact", frame)):
        message = said(receiver, samples)
        assert "move" in message and "unfolded_adaptive" in message and "span" not in message
    assert "move" in diagnosed(informed, frame.waveform.demodulate(samples * 1e-12, frame.symbols))
    assert not said(uf.make_receiver("lmmse", frame), samples)


@pytest.mark.parametrize("pilots", ["preamble", "scattered"])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_static_links_raise_no_alarm(waveform, pilots):
    for constellation, rx in (("qpsk", 1), ("256qam", 2)):
        frame = uf.Frame(waveform(), constellation=constellation, pilots=pilots)
        receiver, simulator = uf.make_receiver("informed", frame, iterations=2), uf.Simulator(frame, "veha", rx)
        for snr_db in (-10, 10, 60):
            samples = simulator(4, snr_db).samples
            assert not diagnosed(receiver, samples) and not diagnosed(receiver, samples[:1])


@pytest.mark.parametrize(("channel", "keys"), [("etu", LTE), ("vehb", {})])
def test_sparse_pilots_are_named_and_denser_ones_mend_it(channel, keys):
    for spacing in (6, 2):
        frame = uf.Frame(uf.OFDM(128, 48), 14, "64qam", pilots="comb", pilot_spacing=spacing, **keys)
        sent = uf.Simulator(frame, channel)(8, 40)
        message = said(uf.make_receiver("unfolded_exact", frame, span=48), sent.samples)
        assert ("too sparse" in message and "span" not in message) if spacing == 6 else not message


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("snr_db", [10, 25])
def test_a_receiver_diagnoses_its_first_call_and_then_leaves_it_to_the_caller(snr_db, compiled):
    frame = uf.Frame(uf.OFDM())
    receiver = uf.make_receiver("informed", frame, compiled=compiled)
    static, varying = (uf.Simulator(frame, "vehb", speed_kmh=speed)(32, snr_db).samples for speed in (0, 60))
    assert "move" in said(receiver, varying) and not said(receiver, varying)
    assert "move" in said(copy.deepcopy(receiver), varying)
    assert "move" in said(uf.diagnose, receiver(varying), varying.numpy())
    assert not diagnosed(receiver, static)


@pytest.mark.parametrize("name", ["informed", "unfolded_net"])
def test_evaluate_and_decode_diagnose_a_receiver_that_has_been_used(name):
    frame = uf.Frame(uf.OFDM(), 24)
    receiver, simulator = uf.make_receiver(name, frame, iterations=2), uf.Simulator(frame, "vehb", speed_kmh=2500)
    if name == "informed":
        simulator = uf.Simulator(frame, "vehb", speed_kmh=200)
    assert not said(receiver, uf.Simulator(frame)(2, 20).samples)
    assert "seems to move" in said(evaluate, simulator, {name: receiver}, 20, 4)
    assert "seems to move" in said(uf.decode, simulator(4, 20).samples.numpy(), frame, receiver)


def test_diagnose_refuses_the_signal_of_another_batch():
    frame = uf.Frame(uf.OFDM(), 8)
    samples = uf.Simulator(frame)(3, 20).samples
    estimate = uf.ALS(frame)(samples)
    for other in (samples[:2], samples[0], samples[..., :50]):
        with pytest.raises(uf.UnfoldedError, match="of this estimate"):
            uf.diagnose(estimate, other)


def test_pilot_limits_follow_the_sampling_theorem():
    ofdm = uf.OFDM(64, 16)  # 12,000 symbols a second
    assert pilot_limits(uf.Frame(ofdm)) == (64, 0)
    assert pilot_limits(uf.Frame(uf.GFDM())) == (32, 0)
    assert pilot_limits(uf.Frame(ofdm, pilots="none")) == (0, 0)
    assert pilot_limits(uf.Frame(ofdm, pilots="scattered", guards=(6, 5), empty_dc=True)) == (32, 1500)
    assert pilot_limits(uf.Frame(ofdm, pilots="comb", tx=2)) == (16, 3000)
    mask = np.zeros((64, 14), dtype=bool)
    mask[::2, [2, 12]] = True
    coded = np.stack([mask, mask * (-1.0) ** (np.arange(64)[:, None] // 2)])
    assert pilot_limits(uf.Frame(ofdm, pilots=torch.tensor(coded), pilot_mask=mask)) == (16, 600)


@pytest.mark.parametrize("symbols", [4, 6, 10, 16])
def test_a_short_frame_is_not_blamed_on_the_transmitter(symbols):
    frame = uf.Frame(uf.FBMC(), symbols)
    receiver = uf.pretrained("unfolded_exact", frame)
    for seed in range(3):
        assert not diagnosed(receiver, uf.Simulator(frame, "peda", 1)(8, 40, seed).samples)


def test_a_few_lost_subcarriers_in_trusted_frames_are_named():
    frame = uf.Frame(uf.FBMC(), constellation="16qam")
    samples = uf.Simulator(frame, radio=uf.Radio(phase_slope_deg=-17))(4, 20).samples
    assert "no linear convolution" in diagnosed(uf.pretrained("unfolded_exact", frame), samples)
    frame = uf.Frame(uf.OFDM(), 14, "64qam", pilots="comb", pilot_spacing=4)
    samples = uf.Simulator(frame, "vehb")(8, 35).samples
    assert "too sparse" in diagnosed(uf.pretrained("unfolded_exact", frame), samples)


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize("pilots", ["scattered", "sparse", "superimposed"])
@torch.no_grad()
def test_reused_pilots_are_named_and_other_interference_is_not(pilots):
    frame = uf.Frame(uf.OFDM(), 30, pilots=pilots)
    receiver = uf.pretrained("unfolded_net", frame)
    for reuses in (True, False):
        samples = uf.Simulator(frame, "veha", 4, interferer=uf.Interferer(sir_db=3, reuses_pilots=reuses))(
            4, 20, 3
        ).samples
        assert ("reuse the pilots" in (uf.diagnose(receiver(samples), samples) or "")) == reuses
