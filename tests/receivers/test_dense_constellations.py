"""Dense constellations, whose decisions hold a wrong channel once it is a little off."""

import pytest
import torch

import unfolded as uf

NET = "unfolded_net"


def errors(estimate, sent):
    return int((estimate.bits != sent.bits).sum())


@torch.no_grad()
@pytest.mark.parametrize(
    ("frame", "channel", "rx", "speed_kmh"),
    [
        (uf.Frame(uf.FBMC(64), 60, "64qam", tx=2), "veha", 4, 30),
        (uf.Frame(uf.FBMC(128), 60, "64qam"), "peda", 2, 30),
        (uf.Frame(uf.FMT(32), 30, "16qam"), "pedb", 2, 120),
    ],
)
def test_a_preamble_alone_is_followed_as_by_the_genie(frame, channel, rx, speed_kmh):
    sent = uf.Simulator(frame, channel, rx, speed_kmh=speed_kmh)(6, 2 + 3 * 2 * frame.constellation.axis_bits, seed=8)
    ours, genie = uf.pretrained(NET, frame)(sent.samples), uf.make_receiver("genie", frame)(sent)
    assert 0 < errors(ours, sent) < 1.3 * errors(genie, sent)


@torch.no_grad()
def test_what_a_delay_spreads_between_the_pilots_of_oqam_is_not_taken_for_motion():
    frame, taps = uf.Frame(uf.FBMC(64), 40, "64qam", tx=2), torch.zeros(4, 4, 2, 8, dtype=torch.complex64)
    taps[..., 5:7] = torch.randn(4, 4, 2, 2, dtype=taps.dtype, generator=torch.Generator().manual_seed(1)) / 2
    sent = uf.Simulator(frame, uf.link.Replay(taps), 4)(4, 40)
    first = uf.make_receiver(NET, frame, iterations=0)(sent.samples).channel_over_time[..., :6]
    assert (first - sent.channel[..., None]).abs().square().mean() < 3e-3 * sent.channel.abs().square().mean()


@torch.no_grad()
def test_a_symbol_that_scatters_beside_the_preamble_does_not_admit_the_far_ones():
    frame = uf.Frame(uf.FMT(32), None, "16qam")
    receiver, reaches = uf.make_receiver(NET, frame, iterations=1), []
    receiver.layers[0].register_forward_hook(lambda _, __, state: reaches.append(state.model.reach))
    receiver(uf.Simulator(frame, "pedb", 2, speed_kmh=120)(12, 17, seed=12).samples)
    assert torch.cat(reaches)[..., 6:].max() < 0.5
