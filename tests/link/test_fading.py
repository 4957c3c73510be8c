"""Lines of sight, correlated antennas and the TDL profiles."""

import numpy as np
import pytest
import torch
from scipy import stats

import unfolded as uf
from unfolded.link import Fading, Replay, make_channel
from unfolded.link.streams import Stream

SHORT = uf.Frame(uf.OFDM(8, 0), 4, tx=2)
LIKE = torch.zeros(())


@pytest.mark.parametrize("doppler_hz", [0, 3000])
def test_the_envelope_is_rice(doppler_hz):
    sent = uf.Simulator(SHORT, Fading("rayleigh", rician_k_db=6), doppler_hz=doppler_hz)(600, 20)
    envelope, factor = sent.multipath.taps_at(np.array([31])).abs().flatten() * 2**0.5, 10**0.6
    assert stats.kstest(envelope, stats.rice((2 * factor) ** 0.5, scale=(2 + 2 * factor) ** -0.5).cdf).pvalue > 0.01


def test_a_rician_factor_replaces_that_of_the_profile_and_keeps_unit_power():
    powers = Fading("tdl_d", rician_k_db=3).paths(1, 30e6, Stream(0, "test", 0, LIKE))[0].square().sum(0)
    assert len(powers) == 14 and powers.sum() == pytest.approx(1)
    assert powers[-1] / powers[:-1].sum() == pytest.approx(10**0.3)


@pytest.mark.parametrize("rician_k_db", [-10, 0, 20])
@pytest.mark.parametrize("name", ["tdl_d", "tdl_e"])
def test_a_rician_factor_keeps_the_delay_spread_of_a_tdl(name, rician_k_db):
    earlier = Fading(make_channel(name, 300), rician_k_db=5, rx_correlation=0.5)
    paths = Fading(earlier, rician_k_db=rician_k_db).paths(1, 1e9, Stream(0, "test", 0, LIKE))[0].square().double()
    delays_ns, powers = paths.argmax(0).double(), paths.sum(0)
    assert (powers @ delays_ns**2 - (powers @ delays_ns) ** 2).sqrt() == pytest.approx(300, rel=0.01)


def test_the_delays_stay_without_a_new_factor_and_on_other_profiles():
    for name, keys in (("tdl_d", {"rx_correlation": 0.5}), ("tdl_c", {"rician_k_db": 0})):
        assert Fading(name, **keys).length(1e9) == make_channel(name).length(1e9)


@pytest.mark.parametrize("doppler_hz", [0, 3000])
def test_antennas_have_the_kronecker_correlation(doppler_hz):
    at_tx = np.array([[1, 0.6j], [-0.6j, 1]])
    channel = Fading("rayleigh", rx_correlation=0.8, tx_correlation=at_tx)
    sent = uf.Simulator(SHORT, channel, 3, doppler_hz=doppler_hz)(2000, 20)
    links = sent.multipath.taps_at(np.array([31])).flatten(1).numpy() * 2**0.5
    at_rx = [[1, 0.8, 0.64], [0.8, 1, 0.8], [0.64, 0.8, 1]]
    np.testing.assert_allclose(links.T @ links.conj() / 2000, np.kron(at_rx, at_tx), atol=0.07)


def test_fully_correlated_antennas_see_one_channel():
    taps = uf.Simulator(SHORT, Fading("veha", rx_correlation=1))(3, 20).taps
    torch.testing.assert_close(taps[:, 0], taps[:, 1])


@pytest.mark.parametrize("model", "ABCDE")
def test_tdl_has_sionnas_correlation_in_time_and_frequency(model):
    phy = pytest.importorskip("sionna.phy")
    phy.config.seed = 1
    frame, frames = uf.Frame(uf.OFDM(64, 0, spacing=480e3), 4), 192
    theirs = phy.channel.tr38901.TDL(model, 300e-9, 30e9, min_speed=900, num_rx_ant=4, device="cpu")
    gains, delays = theirs(2 * frames, 4, 480e3)
    turns = torch.arange(16)[:, None] * 480e3 * delays[0, 0, 0]
    expected = torch.exp(-2j * np.pi * turns) @ gains[:, 0, :, 0, 0]

    channel = make_channel(f"tdl_{model.lower()}", delay_spread_ns=300)
    sent = uf.Simulator(frame, channel, 8, speed_kmh=900 * 3.6, carrier_hz=30e9)(frames, 20)
    found = sent.channel_over_time[:, :, 0, :16] * torch.exp(2j * np.pi * 4 * torch.arange(16) / 64)[:, None]
    ours, sionnas = ((response * response[..., :1, :1].conj()).mean((0, 1)) for response in (found, expected))
    assert (ours - sionnas).abs().max() < 0.11

    powers = sent.paths[0].square().sum(0)
    if theirs.los:
        powers = torch.cat([powers[:1] + powers[-1], powers[1:-1]])
    torch.testing.assert_close(powers, theirs.mean_powers, rtol=0.04, atol=0)
    np.testing.assert_allclose(getattr(channel, "scattered", channel).delays, theirs.delays, rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: uf.Simulator(SHORT, doppler_hz=np.nan), "doppler_hz must be a finite number"),
        (lambda: uf.Simulator(SHORT, speed_kmh=[0, 30, 120]), "a range"),
        (lambda: uf.Simulator(SHORT, speed_kmh=30, carrier_hz=2.5), "in Hz"),
        (lambda: uf.Simulator(SHORT, Fading("peda", tx_correlation=np.eye(3))), "tx is 2"),
        (lambda: uf.Simulator(SHORT, Replay(np.ones((1, 2, 2, 3))), speed_kmh=30), "as they are"),
        (lambda: Fading("awgn", rician_k_db=3), "rayleigh"),
        (lambda: Fading(make_channel("tdl_e", 1000), rician_k_db=100), "lower rician_k_db"),
        (lambda: Fading("peda", rx_correlation=1.5), "from -1 to 1"),
        (lambda: Fading("peda", rx_correlation=[[1, 2], [2, 1]]), "Hermitian"),
        (lambda: Fading("peda", rx_correlation=[[1, 0], [1]]), "Hermitian"),
        (lambda: make_channel("tdl_a", -1), "delay_spread_ns must be"),
        (lambda: make_channel("peda", 30), "tdl_a"),
        (lambda: Replay([1, np.inf]), "NaN"),
        (lambda: Replay([0, 0]), "all zero"),
    ],
)
def test_bad_channels_are_refused(build, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        build()
