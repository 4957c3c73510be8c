"""`trusted`, and the warning for a transmitter that the exact model does not hold for."""

import dataclasses

import numpy as np
import pytest
import torch

import unfolded as uf
from tests.air import Format
from tests.quality.test_diagnose import diagnosed, said

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")


@pytest.mark.parametrize("name", ["informed", "lmmse", "unfolded_exact", "unfolded_adaptive", "compiled"])
@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_right_frames_are_trusted_at_any_scale_and_noise_and_silence_never(waveform, name):
    frame = uf.Frame(waveform(), 16)
    if name.startswith("unfolded"):
        receiver = uf.pretrained(name, frame)
    else:
        receiver = uf.make_receiver(name.replace("compiled", "informed"), frame, compiled=name == "compiled")
    samples = uf.Simulator(frame, "veha")(4, 25).samples * torch.tensor([1, 1, 1e-12, 1e12])[:, None, None]
    noise = torch.randn(8, *samples.shape[1:], dtype=samples.dtype, generator=torch.Generator().manual_seed(0))
    estimate = receiver(torch.cat([samples, noise, 0 * noise[:1]]))
    assert "verdict" not in vars(estimate) or name == "unfolded_adaptive"  # which reads it itself
    assert estimate.trusted.tolist() == [True] * 4 + [False] * 9


def test_one_lost_stream_of_six_is_enough():
    frame = uf.Frame(uf.OFDM(), 24, tx=6)
    estimate = uf.make_receiver("training", frame)(uf.Simulator(frame, "peda", 12)(2, 30).samples)
    lost, payload = estimate.equalized.clone(), torch.tensor(frame.payload_mask)
    lost[0, 0, payload] = 3 * torch.randn(int(payload.sum()), dtype=lost.dtype, generator=torch.manual_seed(0))
    assert dataclasses.replace(estimate, equalized=lost).verdict.scattered.tolist() == [True, False]


def test_a_fifth_of_the_band_is_too_much_to_lose():
    """Its bits are guesses, so a tenth of the frame's are wrong."""
    frame = uf.Frame(uf.OFDM(), 53, "16qam")
    estimate = uf.ALS(frame)(uf.Simulator(frame, "awgn")(2, 30).samples)
    lost, guesses = (
        estimate.equalized.clone(),
        torch.randn(7, 52, dtype=torch.complex64, generator=torch.manual_seed(0)),
    )
    lost[0, 0, 3:10, 1:], lost[1, 0, 3:5, 1:] = guesses, guesses[:2]
    assert dataclasses.replace(estimate, equalized=lost).trusted.tolist() == [False, True]


def test_wrong_rotations_that_fit_perfectly():
    air = Format(symbols=24, mask=np.isin(np.indices((128, 24))[1], [0, 23]))
    grids = air.grids(4)
    grids[1, ::3, [0, 23]] *= 1j ** air.rng.integers(1, 4, 43)  # both pilots of some subcarriers
    grids[2, :, 12:] *= 1j  # a stretch of time
    grids[3, :, 8:20] = 0
    estimate = uf.make_receiver("informed", air.frame)(air.aligned(grids))
    assert estimate.trusted.tolist() == [True, False, False, False]
    assert estimate.verdict.rough[1] and estimate.verdict.disagreeing[2] and estimate.verdict.scattered[3]
    assert not estimate.verdict.scattered[:3].any()


def test_a_jump_of_the_fitted_channel_in_time_needs_pilots_after_it():
    for pilots, trusted in (("preamble", False), ("comb", True)):
        frame = uf.Frame(uf.OFDM(), 30, pilots=pilots)
        estimate = uf.ALS(frame)(uf.Simulator(frame)(1, 30).samples)
        turned = estimate.channel_over_time * torch.where(torch.arange(30) < 12, 1, 1j)
        assert estimate.trusted.item()
        assert dataclasses.replace(estimate, moving_channel=turned).trusted.item() == trusted


@pytest.mark.parametrize(("sent", "told"), [("qpsk", "64qam"), ("qpsk", "bpsk"), ("16qam", "256qam")])
def test_a_constellation_within_another_is_not_trusted(sent, told):
    samples = uf.Simulator(uf.Frame(uf.OFDM(), 20, sent))(4, 45).samples
    assert not uf.make_receiver("informed", uf.Frame(uf.OFDM(), 20, told))(samples).trusted.any()


def test_fbmc_that_is_mirrored_or_shifted_is_not_trusted():
    frame = uf.Frame(uf.FBMC(64), 40, guards=(6, 5), empty_dc=True)
    assert not uf.ALS(frame)(uf.Simulator(frame, cfo=2)(4, 30).samples).trusted.any()
    frame = uf.Frame(uf.FBMC(), 40)
    assert not uf.ALS(frame)(uf.Simulator(frame, "awgn")(4, 30).samples.conj()).trusted.any()


@pytest.mark.parametrize(
    ("waveform", "fault"),
    [(uf.OFDM, {"cyclic_shift": -3}), (uf.OFDM, {"window": 4}), (uf.FBMC, {"phase_slope_deg": 17})],
)
def test_a_transmitter_that_is_no_convolution_is_named_and_so_is_a_late_echo(waveform, fault):
    frame = uf.Frame(waveform())
    receiver = uf.pretrained("unfolded_exact", frame)
    message = said(receiver, uf.Simulator(frame, radio=uf.Radio(**fault))(4, 28).samples)
    assert "no linear convolution" in message and "unfolded_adaptive" in message
    samples = uf.Simulator(frame)(4, 28).samples
    assert not diagnosed(receiver, samples)
    assert "span" in diagnosed(receiver, samples + 0.15 * torch.nn.functional.pad(samples, (36, -36)))
