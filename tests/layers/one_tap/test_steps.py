"""Enumeration, equal gain and weighting against the formulas that they stand for."""

import itertools

import pytest
import torch

import unfolded as uf
from tests.waveforms.examples import WAVEFORMS, dense_covariance, random_complex
from unfolded import layers
from unfolded.receivers.tensor_view import khatri_rao


def true_state(frame, rx, snr_db=5, channel="vehb", frames=2):
    """A state that holds the true channel, virtual symbols and noise level, and what was sent."""
    sent = uf.Simulator(frame, channel, rx).double()(frames, snr_db, seed=4)
    state = layers.State.start(frame, frame.waveform.demodulate(sent.samples, frame.symbols), None, sent.noise_variance)
    channel = sent.channel / state.scale[:, None, None, None]
    return state.replace(channel=channel, virtual=frame.waveform.virtual_symbols(sent.symbols, "exact")), sent


def enumerated(state):
    linear = layers.Detection()(layers.Combining()(state))
    return linear.equalized, layers.Enumeration(state.frame)(linear).equalized


@pytest.mark.parametrize(("constellation", "tx"), [("bpsk", 3), ("qpsk", 2), ("qpsk", 3), ("16qam", 2)])
def test_enumeration_minimises_the_distance_at_the_antennas(constellation, tx):
    frame = uf.Frame(uf.OFDM(8), 12, constellation, tx=tx)
    state, _ = true_state(frame, rx=tx, channel="peda")
    state = state.replace(noise=100 * state.noise)  # so that none of the scatter is put down to the model
    labels = torch.tensor(list(itertools.product((0, 1), repeat=tx * frame.constellation.bits)))
    candidates = frame.constellation.map(labels, torch.float64)
    images = torch.einsum("brtm,kt->brmk", state.channel, candidates)
    best = (state.grid[..., None] - images[:, :, :, None]).abs().square().sum(1).argmin(-1)
    torch.testing.assert_close(frame.constellation.decide(enumerated(state)[1]), candidates[best].permute(0, 3, 1, 2))


def test_oqam_enumeration_gains_from_cancelling_the_interference():
    frame = uf.Frame(uf.FBMC(16), tx=2)
    state, sent = true_state(frame, rx=3, snr_db=10, channel="rayleigh", frames=32)
    linear, joint = (frame.constellation.unmap(frame.payload(values)) != sent.bits for values in enumerated(state))
    assert joint.sum() < 0.7 * linear.sum()


def test_equal_gain_steps_divide_and_average():
    state, _ = true_state(uf.Frame(uf.OFDM(8), 9, "16qam"), rx=3)
    combined = (state.grid / state.channel.mT).mean(1, keepdim=True)
    torch.testing.assert_close(layers.EqualGainDetection()(state).combined, combined)
    torch.testing.assert_close(layers.EqualGainFit()(state).channel[:, :, 0], (state.grid / state.virtual).mean(-1))


def test_equal_gain_is_least_squares_where_magnitudes_are_flat():
    state, _ = true_state(uf.Frame(uf.OFDM(8), 9, "qpsk"), rx=3)
    state = state.replace(channel=state.channel.sgn())
    for own, plain, field in [
        (layers.EqualGainDetection(), layers.Combining(), "combined"),
        (layers.EqualGainDetection(), layers.Combining(), "enhancement"),
        (layers.EqualGainFit(), layers.ChannelFit(), "channel"),
    ]:
        torch.testing.assert_close(getattr(own(state), field), getattr(plain(state), field))


@pytest.mark.parametrize("name", WAVEFORMS)
@pytest.mark.parametrize(("tx", "guards"), [(1, (0, 0)), (2, (1, 1))])
def test_weighted_steps_equal_the_dense_formulas(name, tx, guards):
    frame = uf.Frame(WAVEFORMS[name](8), 15, tx=tx, guards=guards)
    state, _ = true_state(frame, rx=3, frames=1)
    colour = layers.NoiseColour(frame, loading=0.2, steps=60, circulant=False)
    active, points = torch.from_numpy(frame.active), torch.from_numpy(frame.active).repeat(15)
    covariance = dense_covariance(frame.waveform, 15) + 0.2 * frame.waveform.noise_gain * torch.eye(120).double()
    weight = covariance[points][:, points].inverse()
    stacked = state.grid[0][:, active].mT.flatten(1)

    selection = torch.eye(int(active.sum())).repeat(1, tx)
    design = khatri_rao(state.virtual[0][:, active].flatten(0, 1).T, selection)
    channel = torch.linalg.solve(design.mH @ weight @ design, design.mH @ weight @ stacked.T).T  # eq:Hiter_wls
    torch.testing.assert_close(layers.WeightedFit(colour)(state).channel[0][..., active].flatten(1), channel)

    blocks = [torch.block_diag(*[selection * row] * 15) for row in state.channel[0][..., active].flatten(1)]
    gram = sum(block.mH @ weight @ block for block in blocks)
    virtual = torch.linalg.solve(gram, sum(b.mH @ weight @ y for b, y in zip(blocks, stacked, strict=True)))  # eq:c
    combined = layers.WeightedCombining(colour)(state).combined[0][:, active]
    torch.testing.assert_close(combined.flatten(0, 1).T.flatten(), virtual)


@pytest.mark.parametrize("name", ["ofdm", "gfdm_zf", "gfdm_mf", "fmt_critical"])
def test_the_circulant_form_errs_only_at_the_ends_of_an_fmt_frame(name):
    frame, grid = uf.Frame(WAVEFORMS[name](8), 40), random_complex(2, 8, 40)
    colour = layers.NoiseColour(frame)
    inside = slice(10, 30) if name == "fmt_critical" else slice(None)
    assert colour.circulant
    torch.testing.assert_close(colour(grid)[..., inside], frame.waveform.noise_covariance(grid)[..., inside])


def test_the_circulant_form_gives_nearly_the_same_channel():
    frame = uf.Frame(uf.FMT(16, hop=16))
    state, _ = true_state(frame, rx=2)
    exact, fast = (
        layers.WeightedFit(layers.NoiseColour(frame, 0.1, 20, flag))(state).channel for flag in (False, True)
    )
    assert (fast - exact).norm() < 0.4 * (layers.ChannelFit()(state).channel - exact).norm()


@pytest.mark.parametrize("waveform", [uf.FBMC(8), uf.FMT(8, hop=9), uf.GFDM(8, fft_size=12)], ids=str)
def test_the_circulant_form_is_refused_where_it_does_not_hold(waveform):
    assert not layers.NoiseColour(uf.Frame(waveform)).circulant
    with pytest.raises(uf.UnfoldedError, match="not block circulant"):
        layers.NoiseColour(uf.Frame(waveform), circulant=True)
