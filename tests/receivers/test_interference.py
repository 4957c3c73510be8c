"""Co-channel interference: who rejects it, who warns of it, and how it is simulated."""

import functools
import warnings

import numpy as np
import pytest
import torch

import unfolded as uf
from tests.receivers.common import build
from unfolded.cli.main import main
from unfolded.io.results import read_results

pytestmark = pytest.mark.usefixtures("inference")
WAVEFORMS = {"fbmc": uf.FBMC(64), "ofdm": uf.OFDM(64, 16)}
KINDS = {
    "same band": uf.Interferer(sir_db=3),
    "part of the band": uf.Interferer(sir_db=0, cfo=9, bandwidth=16),
    "tone": uf.Tone(sir_db=0, cfo=10.4),
    "half the time": uf.Interferer(sir_db=0, duty=0.5),
    "burst": uf.Interferer(sir_db=0, duty=0.1),
}


@functools.cache
def frame_of(waveform):
    return uf.Frame(WAVEFORMS[waveform], 28 * (1 + WAVEFORMS[waveform].real), "16qam", pilots="scattered")


def link(waveform, interferer=None, speed_kmh=30, frames=8, snr_db=25):
    frame = frame_of(waveform)
    return frame, uf.Simulator(frame, "veha", 4, speed_kmh=speed_kmh, interferer=interferer)(frames, snr_db, 1)


def decoded(name, frame, samples):
    """The estimate, and the text of the warnings."""
    receiver = build(name, frame)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return receiver(samples), " ".join(str(one.message) for one in said)


def rates(estimate, sent):
    return (estimate.bits != sent.bits).float().mean(1)


@functools.cache
def shared_receiver(name, waveform):
    return build(name, frame_of(waveform))


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_spare_antennas_reject_an_interferer(waveform, kind):
    _, sent = link(waveform, KINDS[kind])
    lmmse, net, adaptive = (
        rates(shared_receiver(name, waveform)(sent.samples), sent).median()
        for name in ("lmmse", "unfolded_net", "unfolded_adaptive")
    )
    assert max(net, adaptive) < min(5e-3, lmmse / 5)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_a_noisy_antenna_does_little_harm(waveform):
    frame, sent = link(waveform)
    samples = sent.samples.clone()
    samples[:, 0] += torch.randn(samples[:, 0].shape, dtype=samples.dtype, generator=torch.Generator().manual_seed(0))
    assert rates(decoded("unfolded_adaptive", frame, samples)[0], sent).mean() < 1e-3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["informed", "lmmse"])
def test_a_receiver_that_assumes_white_noise_warns_of_an_interferer(name, kind):
    frame, sent = link("ofdm", KINDS[kind], speed_kmh=0)
    said = decoded(name, frame, sent.samples)[1]
    assert "not white noise" in said and "unfolded_adaptive" in said and "move" not in said


@pytest.mark.parametrize("speed_kmh", [0, 120])
@pytest.mark.parametrize("snr_db", [3, 30])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_white_noise_and_doppler_are_not_taken_for_an_interferer(waveform, snr_db, speed_kmh):
    frame, sent = link(waveform, speed_kmh=speed_kmh, snr_db=snr_db, frames=4)
    assert "white" not in decoded("informed", frame, sent.samples)[1]


@pytest.mark.parametrize("name", ["informed", "unfolded_adaptive"])
def test_a_far_user_is_not_put_down_to_doppler(name):
    frame = uf.Frame(WAVEFORMS["ofdm"], 28, "16qam", tx=2)
    sent = uf.Simulator(frame, "eva", 4, speed_kmh=30, users=[uf.User(), uf.User(power_db=-30)])(4, 25, 1)
    said = decoded(name, frame, sent.samples)[1]
    assert "below another" in said and "Doppler" not in said and "move" not in said


@pytest.mark.parametrize("interferer", [uf.Interferer(sir_db=6, cfo=8, bandwidth=8), uf.Tone(sir_db=6, cfo=8.5)])
def test_the_simulator_adds_the_power_and_the_band_that_were_asked_for(interferer):
    frame = uf.Frame(uf.OFDM(64, 16), 28)
    quiet, sent = (uf.Simulator(frame, "awgn", 2, interferer=one)(16, 20, 1) for one in (None, interferer))
    added = (sent.samples - quiet.samples)[..., : frame.length].numpy()
    spectrum, bins = (abs(np.fft.fft(added)) ** 2).mean((0, 1)), np.fft.fftfreq(frame.length) * 64
    assert (abs(added) ** 2).mean() == pytest.approx(10**-0.6, rel=0.05)
    assert spectrum[abs(bins - 8) <= 4.2].sum() > 0.98 * spectrum.sum() and torch.equal(sent.bits, quiet.bits)


def test_the_command_draws_ber_against_sir(tmp_path):
    for sir_db in (0, 12):
        keys = f"waveform=ofdm rx=4 receivers=[lmmse] snr_db=[20] frames=8 out={tmp_path}/{sir_db}"
        main(["evaluate", *keys.split(), f"interferer={{sir_db:{sir_db}}}"])
    low, high = (read_results(tmp_path / name / "results.csv")[0]["ber"] for name in ("0", "12"))
    main(["plot", f"input=[{tmp_path}/0,{tmp_path}/12]", "x=interferer.sir_db", f"out={tmp_path}/plot"])
    assert low > 5 * high and list((tmp_path / "plot").glob("*.png"))


@pytest.mark.parametrize("name", ["unfolded_net", "unfolded_adaptive"])
def test_an_echo_that_the_pilots_alias_is_fitted_and_not_nulled(name):
    frame = uf.Frame(uf.OFDM(), None, "256qam", pilots="scattered")
    sent = uf.Simulator(frame, "vehb")(8, 45, 31)
    found = rates(decoded(name, frame, sent.samples)[0], sent)
    assert found.max() < 2e-3 and (found > 0).sum() <= 1
