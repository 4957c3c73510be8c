from functools import cache

import pytest
import torch

import unfolded as uf
from tests.receivers.adaptive.test_adaptive import NAME, errors
from unfolded.link.metrics import channel_error


@cache
def lost_frames(waveform):
    frame = uf.Frame(waveform(), pilots="scattered")
    with pytest.warns(uf.UnfoldedWarning):
        return uf.pretrained(NAME, frame)(uf.Simulator(frame, "vehb", speed_kmh=2500)(3, 20).samples)


@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_frames_with_no_noise_and_lost_frames_stop_early(waveform):
    frame = uf.Frame(waveform(), pilots="scattered")
    receiver, sent = uf.pretrained(NAME, frame), uf.Simulator(frame, "vehb", speed_kmh=120)(3, 200)
    clean, lost = receiver(sent.samples), lost_frames(waveform)
    assert errors(clean, sent.bits) == 0 and clean.iterations.max() < len(receiver.layers)
    assert not lost.trusted.any() and lost.iterations.max() <= 20


@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_a_lost_frame_takes_at_most_sixteen_layers(waveform):
    assert lost_frames(waveform).iterations.max() <= 16


def test_a_frame_whose_layers_run_away_goes_back_to_its_last_good_state():
    class Spoiler(torch.nn.Module):
        """Triples the first frame's taps."""

        def forward(self, state):
            factors = torch.ones_like(state.noise)
            factors[0] = 3
            return state.replace(model=state.model.scaled(factors))

    frame = uf.Frame(uf.OFDM(), 16, "16qam", pilots="scattered")
    sent = uf.Simulator(frame, "veha", speed_kmh=60)(2, 25)
    receiver = uf.pretrained(NAME, frame, iterations=9, tolerance=1e-3)
    for layer in receiver.layers[5:]:
        layer.reconstruction.append(Spoiler())
    estimate = receiver(sent.samples)
    assert (channel_error(frame, estimate, sent) < 1e-3).all() and not estimate.one_tap.any()
