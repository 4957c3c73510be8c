"""The tap-domain estimators against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import torch

import unfolded as uf
from unfolded.layers import ChannelPrior, Remodulation, State
from unfolded.layers.algebra import invert
from unfolded.layers.static.fit import tap_equations
from unfolded.layers.static.prior import lmmse_taps


@pytest.mark.parametrize("size", [1, 2, 5])
def test_elementwise_inverse_equals_lapack(size):
    factor = torch.randn(3, 4, size, 8, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    gram = factor @ factor.mH
    found = invert(gram.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)
    torch.testing.assert_close(found.to(gram.dtype), torch.linalg.inv(gram))


@pytest.mark.parametrize("waveform", [uf.FBMC(8), uf.OFDM(8, 2)])
def test_taps_equal_lmmse_on_the_convolution_matrix(waveform):
    frame = uf.Frame(waveform, symbols=12, tx=2)
    sent = uf.Simulator(frame, "etu").double()(1, 5)
    span, paths = sent.taps.shape[-1], sent.paths[0].numpy()
    state = State.start(frame, waveform.demodulate(sent.samples, 12), sent.samples)
    state = Remodulation()(state.replace(symbols=sent.symbols, taps=sent.taps))
    found = lmmse_taps(*tap_equations(state, span), sent.noise_variance, sent.paths @ sent.paths.mT) * state.scale

    signals = waveform.modulate(sent.symbols)[0].numpy()
    matrix = np.hstack([scipy.linalg.convolution_matrix(signal, span) for signal in signals])
    cross = np.kron(np.eye(2), paths @ paths.T) @ matrix.conj().T
    covariance = matrix @ cross + float(sent.noise_variance) * np.eye(len(matrix))
    expected = cross @ np.linalg.solve(covariance, sent.samples[0].numpy().T)
    np.testing.assert_allclose(found[0].flatten(1), expected.T, atol=1e-9)


def test_prior_picks_each_frames_own_profile():
    """After seeing two disjoint profiles it should do nearly as well as if told which one applies."""
    generator = torch.Generator().manual_seed(1)
    support = torch.zeros(2, 24)
    support[0, :2] = support[1, 10:12] = 0.5**0.5

    def draw(frames):
        gains = torch.randn(frames, 2, 1, 24, dtype=torch.complex64, generator=generator)
        return gains * support[torch.arange(frames) % 2][:, None, None]

    prior = ChannelPrior(uf.Frame(uf.OFDM()))
    prior.fit(draw(2000))
    taps, noise = draw(200), 1e-3
    noisy = taps + noise**0.5 * torch.randn(taps.shape, dtype=taps.dtype, generator=generator)
    found = prior(torch.eye(24).expand(200, -1, -1), noisy, torch.full((200,), noise))
    assert (found - taps).abs().square().sum(-1).mean() == pytest.approx(2 * noise, rel=0.2)
