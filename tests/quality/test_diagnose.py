import warnings

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.quality.diagnose import Allowance
from unfolded.receivers import pilot_limits

WAVEFORMS = [uf.OFDM, uf.FBMC, uf.FMT, uf.GFDM]
LTE = {"guards": (28, 27), "empty_dc": True}


def said(call, *arguments) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return "\n".join(str(warning.message) for warning in caught)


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
    assert "move" in said(informed.from_grid, frame.waveform.demodulate(samples * 1e-12, frame.symbols))
    assert not said(uf.make_receiver("lmmse", frame), samples)


@pytest.mark.parametrize("pilots", ["preamble", "scattered"])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_still_links_raise_no_alarm(waveform, pilots):
    for constellation, rx in (("qpsk", 1), ("256qam", 2)):
        frame = uf.Frame(waveform(), constellation=constellation, pilots=pilots)
        receiver, simulator = uf.make_receiver("informed", frame, iterations=2), uf.Simulator(frame, "veha", rx)
        for snr_db in (-10, 10, 60):
            samples = simulator(4, snr_db).samples
            assert not said(receiver, samples) and not said(receiver, samples[:1])


@pytest.mark.parametrize(("channel", "keys"), [("etu", LTE), ("vehb", {})])
def test_sparse_pilots_are_named_and_denser_ones_mend_it(channel, keys):
    for spacing in (6, 2):
        frame = uf.Frame(uf.OFDM(128, 48), 14, "64qam", pilots="comb", pilot_spacing=spacing, **keys)
        sent = uf.Simulator(frame, channel)(8, 40)
        message = said(uf.make_receiver("unfolded_exact", frame, span=48), sent.samples)
        assert ("too sparse" in message and "span" not in message) if spacing == 6 else not message


def test_the_checks_are_rationed_but_never_end():
    allowance = Allowance()
    granted = [allowance.grants(1) for _ in range(8000)]
    assert all(granted[:16]) and 1 <= sum(granted[4000:]) <= 4
    assert all(allowance.grants(1024) for _ in range(50))
    assert [call for call in range(40) if allowance.grants(1024, 10 + call % 2 / 10)] == [0, 16, 32]


@pytest.mark.parametrize("snr_db", [10, 25])
def test_a_link_that_starts_to_move_is_noticed_in_the_next_call(snr_db):
    frame = uf.Frame(uf.OFDM())
    receiver = uf.make_receiver("informed", frame, compiled=True)
    still, moving = (uf.Simulator(frame, "vehb", speed_kmh=speed)(32, snr_db).samples for speed in (0, 60))
    assert not said(receiver, still) and not said(receiver, still) and "move" in said(receiver, moving)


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


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("symbols", [4, 6, 10, 16])
def test_a_short_frame_is_not_blamed_on_the_transmitter(symbols):
    frame = uf.Frame(uf.FBMC(), symbols)
    receiver = uf.pretrained("unfolded_exact", frame)
    for seed in range(3):
        receiver(uf.Simulator(frame, "peda", 1)(8, 40, seed).samples)
