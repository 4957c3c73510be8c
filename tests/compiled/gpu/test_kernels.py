"""The Triton kernels against the modules, and against signals and results from elsewhere."""

from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded as uf
from tests import foreign_transmitter as foreign
from tests.compiled.kernels import (
    FIELDS,
    assert_agree,
    grid_of,
    interpreted,
    needs_triton,
    perturbed,
    received,
    skewed_bank,
)
from unfolded.compiled.gpu.launch import TritonALS

REFERENCE = Path(__file__).parents[2] / "reference"
pytestmark = [
    needs_triton,
    pytest.mark.filterwarnings("ignore::unfolded.errors.UnfoldedWarning", "ignore:All-NaN slice"),
    pytest.mark.parametrize(
        "device", [pytest.param("cpu", marks=interpreted), pytest.param("cuda", marks=pytest.mark.cuda)]
    ),
]


LINKS = {  # the waveform, the frame's options, the receive antennas and the receiver's options
    "the paper's": (uf.FBMC(), {}, 2, {}),
    "pilots alone": (uf.FBMC(6), {"symbols": 7}, 1, {"iterations": 0}),
    "odd sizes": (uf.FBMC(19, fft_size=20), {"symbols": 21}, 3, {"neighbourhood": (3, 5)}),
    "guards": (uf.FBMC(20), {"symbols": 9, "constellation": "64qam", "guards": (2, 1), "empty_dc": True}, 1, {}),
    "scattered": (uf.FBMC(24), {"symbols": 30, "pilots": "scattered"}, 2, {}),
    "skewed": (skewed_bank(), {"symbols": 12}, 2, {"neighbourhood": 3}),
    "comb": (uf.OFDM(19), {"symbols": 5, "constellation": "bpsk", "pilots": "comb"}, 1, {}),
    "256-QAM": (uf.OFDM(40), {"symbols": 14, "constellation": "256qam", "guards": (3, 3)}, 5, {}),
    "GFDM with no interference": (uf.GFDM(8, 3, 2), {"symbols": 9}, 2, {}),
    "two streams": (uf.FBMC(10), {"symbols": 26, "tx": 2}, 3, {}),
    "two scattered": (uf.OFDM(36), {"symbols": 14, "tx": 2, "pilots": "scattered", "constellation": "16qam"}, 4, {}),
    "unfolded": (uf.FBMC(12), {"symbols": 18, "constellation": "16qam"}, 2, {"learnable": True}),
    "unfolded, one antenna": (uf.OFDM(13), {"symbols": 9, "guards": (1, 2)}, 1, {"learnable": True}),
    "unfolded, two streams": (uf.FBMC(8), {"symbols": 22, "tx": 2}, 3, {"learnable": True}),
    "unfolded, hard": (uf.OFDM(9), {"symbols": 11, "constellation": "16qam"}, 2, {"learnable": True, "soft": False}),
    "soft": (uf.OFDM(16), {"symbols": 10, "tx": 2}, 2, {"soft": True}),
}


def kernel(receiver, signal, device, noise=None):
    signal = signal.to(device)
    return TritonALS(receiver, signal)(signal, None if noise is None else noise.to(device))


@pytest.mark.parametrize("link", LINKS)
def test_the_kernels_equal_the_modules(device, link):
    waveform, layout, rx, options = LINKS[link]
    frame = uf.Frame(waveform, **layout)
    receiver, samples = perturbed(uf.ALS(frame, **({"iterations": 3} | options))), received(frame, rx=rx)
    assert_agree(kernel(receiver, samples, device), receiver(samples))


@pytest.mark.parametrize(("learnable", "tolerance"), [(False, 0.01), (True, 0.1)])
def test_each_frame_stops_where_it_does_in_the_modules(device, learnable, tolerance):
    frame = uf.Frame(uf.FBMC(10), symbols=14)
    receiver = uf.ALS(frame, 6, learnable=learnable, tolerance=tolerance).requires_grad_(False)
    grid = grid_of(frame, 3, snr_db=(-3, 25))
    expected = receiver.from_grid(grid)
    assert expected.iterations.min() < 5 and len(set(expected.iterations.tolist())) > 1
    assert_agree(kernel(receiver, grid, device), expected)


@pytest.mark.parametrize("learnable", [False, True])
def test_a_given_noise_and_a_strided_grid_are_read_and_left_alone(device, learnable):
    frame = uf.Frame(uf.OFDM(7, 3), symbols=9)
    receiver = uf.ALS(frame, 1, learnable=learnable).requires_grad_(False)
    grid, noise = 30 * grid_of(frame, 3).mT.contiguous().mT[1:], torch.tensor([9.0, 0, 9, 400])[1::2]
    before = grid.clone(), noise.clone()
    assert_agree(kernel(receiver, grid, device, noise), receiver.from_grid(grid, noise))
    assert torch.equal(grid, before[0]) and torch.equal(noise, before[1])


@pytest.mark.parametrize(("tx", "learnable"), [(1, False), (2, True)])
def test_any_scale_silence_and_a_neighbour_that_is_not_finite(device, tx, learnable):
    frame = uf.Frame(uf.OFDM(8), symbols=12, tx=tx)
    receiver = uf.ALS(frame, 1, learnable=learnable).requires_grad_(False)
    grid = grid_of(frame, 4, rx=3, snr_db=20) * torch.tensor([1e-15, 1e15, 0, torch.nan])[:, None, None, None]
    found = kernel(receiver, grid, device)
    assert_agree(found.select(torch.arange(2, device=device)), receiver.from_grid(grid[:2]))
    assert all(getattr(found, name)[2].isfinite().all() for name in FIELDS)
    assert found.llr[3].isnan().any() and not found.trusted[2:].any()


@pytest.mark.parametrize("waveform", [uf.FBMC, uf.OFDM])
def test_the_kernels_reproduce_the_golden_iterates(device, waveform):
    golden = np.load(REFERENCE / f"golden_{waveform.__name__.lower()}.npz")
    samples = torch.from_numpy(golden["samples"]).to(torch.complex64)
    channel = kernel(uf.ALS(uf.Frame(waveform()), 3), samples, device).channel.cpu().numpy()
    np.testing.assert_allclose(channel, golden["iterates"][3].reshape(channel.shape), atol=1e-5)


def test_a_burst_from_another_transmitter_is_decoded(device):
    rng = np.random.default_rng(5)
    burst = foreign.transmit(rng, "16qam", comb=True)
    paths = ((1, 0, 0.4j, -0.2), (0.3, -0.8j, 0, 0, 0.3))
    antennas = [foreign.capture(rng, burst.samples, snr_db=24, cfo=0, drift=0, taps=taps) for taps in paths]
    frame = uf.Frame(uf.OFDM(foreign.FFT_SIZE, foreign.PREFIX), 11, "16qam", **burst.layout)
    samples = torch.from_numpy(foreign.from_int16(foreign.to_int16(np.stack(antennas)))).view(1, 2, -1)
    estimate = uf.make_receiver("informed", frame, compiled="triton")(samples.to(device))
    assert np.array_equal(estimate.bits[0].cpu(), burst.bits) and estimate.trusted.all()


def test_the_shipped_weights_and_later_changes_to_them_count(device):
    frame = uf.Frame(uf.OFDM())
    samples = received(frame, 1, snr_db=6)
    tuned, eager = (uf.pretrained("unfolded", frame, iterations=2, compiled=flag) for flag in ("triton", False))
    first = tuned(samples.to(device))
    for receiver in (tuned, eager):
        receiver.layers[1].channel_update.step.logit.data.add_(2)
    second = tuned(samples.to(device))
    assert_agree(second, eager(samples))
    assert_agree(first, uf.pretrained("unfolded", frame, iterations=2)(samples))
    assert not torch.allclose(first.channel, second.channel, rtol=1e-2)
