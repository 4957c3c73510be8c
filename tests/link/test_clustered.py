"""3GPP's clustered channels, against the standard's statistics and the rules that all channels keep."""

import copy
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.link import Fading, make_channel
from unfolded.link.streams import Stream

sionna = pytest.importorskip("sionna.phy")
FRAME = uf.Frame(uf.OFDM(64, 24), 4, tx=2)
NAMES = ["cdl_a", "cdl_b", "cdl_c", "cdl_d", "cdl_e", "umi", "uma"]


def draw(name, frames, rx=2, rate=15e3 * 64, **keys):
    frame = uf.Frame(uf.OFDM(64, 24), 4)
    frame.waveform.sample_rate = rate
    simulator = uf.Simulator(frame, make_channel(name, **keys), rx)
    return simulator.draw_taps(frames, Stream(0, "prior", 0, torch.zeros(())))[0][:, :, 0]


@pytest.mark.parametrize("name", NAMES)
def test_the_power_is_one_over_the_ensemble_and_not_in_each_draw(name):
    powers = draw(name, 1000).abs().square().sum(-1).double().numpy()
    assert powers.mean() == pytest.approx(1, abs=3.5 * powers.mean(1).std() / 1000**0.5) and powers.std() > 0.2


@pytest.mark.parametrize("name", NAMES[:3])
def test_the_delay_spread_is_the_one_asked_for(name):
    profile = draw(name, 400, rate=1e8, delay_spread_ns=300).abs().square().mean((0, 1)).numpy()
    delays = 10 * np.arange(len(profile))
    spread = np.average((delays - np.average(delays, weights=profile)) ** 2, weights=profile) ** 0.5
    assert spread == pytest.approx(300, rel=0.06)


def test_antennas_come_in_pairs_along_a_row():
    """CDL-D's line of sight comes from broadside, and its vertical field reaches both slants alike."""
    taps = draw("cdl_d", 200, rx=5)[..., 4]
    correlation = (taps[:, :1].conj() * taps).mean(0) / taps.abs().square().mean()
    assert (correlation.real > 0.85).all()


@pytest.mark.parametrize("name", ["cdl_c", "uma"])
def test_a_frame_depends_on_its_seed_and_index_alone(name):
    simulator = uf.Simulator(FRAME, name, 3, speed_kmh=[30, 90])
    states = torch.get_rng_state(), sionna.config.torch_rng("cpu").get_state()
    whole = simulator(20, 10, seed=5)
    assert all(map(torch.equal, states, (torch.get_rng_state(), sionna.config.torch_rng("cpu").get_state())))
    torch.rand(3, generator=sionna.config.torch_rng("cpu")), torch.rand(3)
    twin = copy.deepcopy(simulator)
    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(lambda start: twin(3, 10, seed=5, start=start).samples, (14, 0, 17)))
    torch.testing.assert_close(torch.cat(parts), whole.samples[[14, 15, 16, 0, 1, 2, 17, 18, 19]])
    others = simulator(1, 10, seed=6), simulator(1, 10, seed=5, split="train")
    assert len({round(float(taps.norm()), 5) for taps in (*whole.taps, *(sent.taps for sent in others))}) == 22
    torch.testing.assert_close(
        twin.double()(2, 10, seed=5).samples.to(torch.complex64), whole.samples[:2], atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("name", ["cdl_b", "umi"])
def test_a_moving_user_starts_from_the_static_channel_and_keeps_to_its_doppler_shift(name):
    frame = uf.Frame(uf.OFDM(64, 24), 40)
    static, moving = (uf.Simulator(frame, name, 2, doppler_hz=shift, carrier_hz=6e9)(16, 10) for shift in (0, 3000))
    torch.testing.assert_close(moving.multipath.taps_at(np.zeros(1))[..., 0, :], static.taps, atol=1e-4, rtol=0)
    gains = moving.multipath.gains
    spectrum = torch.fft.fft(gains * torch.hann_window(gains.shape[-1])).abs().square().sum((0, 1, 2, 3))
    shifts = torch.fft.fftfreq(len(spectrum), 1 / frame.waveform.sample_rate).abs()
    share = spectrum / spectrum.sum()
    assert share[shifts > 3600].sum() < 1e-3 and share[shifts > 2200].sum() > 0.2


def test_users_on_a_line_of_sight_can_be_told_apart():
    frame = uf.Frame(uf.OFDM(64, 24), 8, tx=3, pilots="sparse", pilot_share=0.15)
    sent = uf.Simulator(frame, "cdl_d", 16)(8, 20)
    first, second = torch.nn.functional.normalize(sent.channel[..., 0], dim=1).unbind(2)[:2]
    assert (first.conj() * second).sum(1).abs().mean() < 0.5
    assert (uf.make_receiver("genie", frame)(sent).bits != sent.bits).float().mean() < 1e-2


def test_users_and_interferers_take_them():
    users = [uf.User(channel="CDL-A", power_db=-60), uf.User(delay=2, speed_kmh=50)]
    sent = uf.Simulator(FRAME, "umi", 4, users=users, interferer=uf.Interferer(sir_db=10))(32, 20)
    powers = 2 * sent.taps.abs().square().sum(-1).mean((0, 1))
    assert powers.tolist() == pytest.approx([1e-6, 1], rel=0.4)
    assert sent.interference.abs().square().mean() == pytest.approx(0.1, rel=0.4)


def test_they_run_on_another_device():
    assert uf.Simulator(FRAME, "uma", speed_kmh=30).to("meta")(3, 10).samples.is_meta


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Fading("cdl_c", rx_correlation=0.5), "its own antennas"),
        (lambda: make_channel("uma", 100), "no delay_spread_ns"),
        (lambda: uf.Simulator(FRAME, "uma", carrier_hz=1e8), "0.5 to 100 GHz"),
    ],
)
def test_bad_links(build, words):
    with pytest.raises(uf.UnfoldedError, match=words):
        build()


def test_without_sionna_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy.fec", None)
    with pytest.raises(uf.UnfoldedError, match="channel cdl_a needs Sionna"):
        make_channel("cdl_a")
