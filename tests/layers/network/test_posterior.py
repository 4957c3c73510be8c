"""The network's refit against dense algebra."""

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.layers import State
from unfolded.layers.algebra import invert
from unfolded.layers.network import TapEstimator, posterior
from unfolded.layers.network.chains import Chains
from unfolded.layers.network.update import TapUpdate
from unfolded.layers.whitening import Whitening


def random(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


@torch.no_grad()
def refit_and_truth(frame, precision=None, slope=0.0):
    """The response and its variance after one refit on the grid, and those of Gaussian process regression.

    With a slope, each point's noise has that share less precision along the first stream's channel.
    """
    sent, rx, size = uf.Simulator(frame, "veha", 2, speed_kmh=60).double()(1, 20), 2, frame.subcarriers
    fit = uf.make_receiver("unfolded_net", frame, without=["path_subspace", "delay_prior"]).initialiser
    state = fit(State.start(frame, frame.waveform.demodulate(sent.samples, frame.symbols)))
    whitening = Whitening.of_chains(torch.ones(1, rx, dtype=torch.float64), state.grid)
    whitening = whitening if precision is None else Whitening(precision, whitening.level, whitening.chains)
    state = state.replace(symbols=sent.symbols, whitening=whitening)
    state = state.replace(model=state.model.remodulated(state))
    model, weight = state.model, 30 * random(1, 1, size, frame.symbols).abs() * torch.tensor(frame.active)[:, None]
    residual = state.grid - (model.gain * model.virtual[:, None]).sum(2)
    along = torch.nn.functional.normalize(model.gain[:, :, :1], dim=1)
    following = along, slope * along.transpose(1, 2).conj()
    hidden = following[0] * following[1]
    weights = posterior.Weights(weight, weight, 0 * model.virtual.real, following=following if slope else None)
    later = TapUpdate(False)(fit.estimator, state, residual - (hidden * residual[:, None]).sum(2), weights)[0].model

    basis, tones = fit.estimator.doppler.at_symbols(like=weight), np.fft.fft(np.eye(size))
    in_time = (basis.T @ fit.estimator.doppler.covariance(model.doppler_posterior[0]).to(basis.dtype) @ basis).numpy()
    kernels = [
        np.kron(tones * p[0].numpy() @ tones.conj().T, time) for p, time in zip(model.profile[0], in_time, strict=True)
    ]
    each = whitening.precision[0, ..., 0].permute(2, 0, 1).numpy()
    antennas, used = np.linalg.inv(each[frame.active].mean(0) + 1e-4 * np.eye(rx)), weight.flatten().numpy() > 0
    crosses = [
        (kernel * x.flatten().numpy().conj())[:, used] for kernel, x in zip(kernels, sent.symbols[0], strict=True)
    ]
    signal = sum(
        x.flatten().numpy()[used, None] * cross[used] for cross, x in zip(crosses, sent.symbols[0], strict=True)
    )
    precisions = each.repeat(frame.symbols, 0) - hidden[0].flatten(2).permute(2, 0, 1).numpy()
    noise = np.linalg.inv(precisions[used]) / weight.flatten().numpy()[used, None, None]
    total = np.kron(antennas, signal) + np.einsum("prs,pq->rpsq", noise, np.eye(used.sum())).reshape(
        rx * used.sum(), -1
    )
    dual = np.linalg.solve(total, state.grid[0].flatten(1).numpy()[:, used].ravel())
    mean = np.stack([(np.kron(antennas, cross) @ dual).reshape(rx, size, -1) for cross in crosses], 1)
    inverse = np.linalg.inv(signal + np.diag(1 / weight.flatten().numpy()[used]))
    variance = [
        np.diag(k - c @ inverse @ c.conj().T).real.reshape(size, -1) for k, c in zip(kernels, crosses, strict=True)
    ]
    return later, mean, np.stack(variance)


FRAMES = [uf.Frame(uf.OFDM(12, 8), 10, tx=2, guards=(2, 1)), uf.Frame(uf.OFDM(24, 8), 12, pilots="scattered")]


@pytest.mark.parametrize("frame", FRAMES)
def test_with_every_atom_in_the_block_one_step_gives_the_posterior(frame, monkeypatch):
    for name, value in (("ATOMS", 1000), ("FUNCTIONS", 100), ("STEPS", 1)):
        monkeypatch.setattr(posterior, name, value)
    model, mean, variance = refit_and_truth(frame)
    np.testing.assert_allclose(model.gain[0], mean, atol=1e-4)
    np.testing.assert_allclose(model.point_variance[0], variance, rtol=1e-3)


@pytest.mark.parametrize("frame", FRAMES)
def test_as_it_is_shipped_the_refit_is_well_within_the_posteriors_own_error(frame):
    model, mean, variance = refit_and_truth(frame)
    errors = np.abs(model.gain[0].numpy() - mean) ** 2
    assert errors[:, :, frame.active].mean() < 0.05 * variance[:, frame.active].mean()
    np.testing.assert_allclose(model.variance[0].mean(), variance[:, frame.active].mean(), rtol=0.3)


def test_it_converges_to_the_posterior_under_noise_whose_direction_varies(monkeypatch):
    monkeypatch.setattr(posterior, "STEPS", 60)
    directions = random(1, 2, 1, 12, 1)
    precision = torch.eye(2)[..., None, None] * 0.1 + directions * directions.transpose(1, 2).conj()
    model, mean, _ = refit_and_truth(FRAMES[0], precision)
    np.testing.assert_allclose(model.gain[0], mean, atol=1e-4)


def test_it_converges_to_the_posterior_where_decisions_hide_the_signals_direction(monkeypatch):
    monkeypatch.setattr(posterior, "STEPS", 60)
    model, mean, _ = refit_and_truth(FRAMES[0], slope=0.8)
    np.testing.assert_allclose(model.gain[0], mean, atol=1e-4)


def test_the_principal_functions_keep_the_prior_and_are_far_more_orthogonal_near_a_preamble():
    prior = TapEstimator(uf.Frame(uf.OFDM()), 32).doppler
    covariance = prior.covariance(torch.eye(len(prior.shifts), dtype=torch.float64)[-4])
    gram = prior.gram(torch.ones(1, 1, 1, 53) * 1e3 * (torch.arange(53) < 9))[0, 0]
    forward, backward = posterior.principal_functions(covariance, gram)
    torch.testing.assert_close(forward @ forward.T, covariance, atol=1e-5, rtol=0)
    torch.testing.assert_close(backward @ forward, torch.eye(prior.size, dtype=torch.float64), atol=1e-3, rtol=0)
    systems = [
        factor.T @ gram @ factor + torch.eye(prior.size) for factor in (forward, torch.linalg.cholesky(covariance))
    ]
    ours, plain = (torch.linalg.cond(one / (one.diag()[:, None] * one.diag()).sqrt()) for one in systems)
    assert ours < plain / 30


def test_chains_that_add_nothing_are_found_and_filled_in():
    first, second = random(2, 1, 8, 6, dtype=torch.complex64)
    grid = torch.stack([0 * first, 1e-4 * first, 3j * first, second, first - 2 * second], 1)
    chains = Chains.of(grid)
    assert (chains.power > 0).tolist() == [[False, True, False, True, False]] and chains.count == 2
    torch.testing.assert_close(chains.completed(grid * (chains.power > 0)[..., None, None]), grid)


@pytest.mark.parametrize("size", [2, 5])
def test_small_matrices_are_inverted_whatever_their_scale(size):
    factor, scale = random(3, size, 2 * size, dtype=torch.complex64), torch.logspace(-4, 6, size)
    matrices = factor @ factor.mH * scale + torch.eye(size)
    found = invert(matrices.permute(1, 2, 0)[None])[0].permute(2, 0, 1)
    torch.testing.assert_close(found, matrices.to(torch.complex128).inverse().to(found.dtype), atol=0, rtol=1e-3)
