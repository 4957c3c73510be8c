"""The receivers on sparse, superimposed and DMRS pilots."""

import dataclasses
import warnings

import numpy as np
import pytest
import torch
from scipy.special import erfc, j0

import unfolded as uf
from tests.devices import META
from tests.foreign_transmitter import layout
from tests.slots import information_of, information_without_pilots, slot_frame
from unfolded.layers.network.delays import Delays
from unfolded.layers.resolution import comb_spacing
from unfolded.quality.measures import evm

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
FEW = ("sparse", "superimposed")


def make(name, frame, **options):
    return (uf.pretrained if name.startswith("unfolded") else uf.make_receiver)(name, frame, **options)


@torch.no_grad()
def decoded(name, frame, sent, **options):
    return make(name, frame, **options)(sent if name in uf.receivers.presets.BOUNDS else sent.samples)


def errors(estimate, sent):
    return int((estimate.bits != sent.bits).sum())


@pytest.mark.parametrize(
    ("tx", "rx", "snr_db", "pilots", "count", "least"),
    [
        (2, 4, 10, "sparse", 48, 0.96),
        (2, 4, 10, "superimposed", 16, 0.95),
        (4, 16, 8, "superimposed", 4, 0.96),
        (8, 32, 6, "sparse", 2, 0.92),
    ],
)
@torch.no_grad()
def test_the_network_keeps_most_of_the_rate_of_a_link_with_no_pilots(tx, rx, snr_db, pilots, count, least):
    link = rx, snr_db, count, 5
    ours = information_of("unfolded_net", slot_frame(tx, pilots), *link)
    assert least < ours.sum() / information_without_pilots(tx, *link).sum() < 1


@pytest.mark.parametrize("pilots", FEW)
@pytest.mark.parametrize(("waveform", "tx"), [(uf.FBMC, 1), (uf.FBMC, 2), (uf.OFDM, 3), (uf.GFDM, 1)])
def test_the_network_is_near_the_genie_and_calibrated(waveform, tx, pilots):
    frame = uf.Frame(waveform(), 50 if waveform is uf.FBMC else 25, "16qam", tx=tx, pilots=pilots, pilot_share=0.08)
    sent = uf.Simulator(frame, "eva", 2 * tx + 1, speed_kmh=80)(4, 9 + 2 * tx, seed=3)
    ours, genie = (decoded(name, frame, sent) for name in ("unfolded_net", "genie"))
    assert 30 < errors(ours, sent) < 1.5 * errors(genie, sent)
    for estimate in (ours, genie):
        assert torch.sigmoid(-estimate.llr.abs()).sum() == pytest.approx(errors(estimate, sent), rel=0.35)


def test_wrong_decisions_on_superimposed_pilots_are_not_nulled_as_interference():
    frame = uf.Frame(uf.OFDM(72, 14), 14, "64qam", pilots="superimposed")
    sent = uf.Simulator(frame, "eva", 2, speed_kmh=60)(24, 20, seed=2)
    assert errors(decoded("unfolded_net", frame, sent), sent) < 2 * errors(decoded("genie", frame, sent), sent)


@pytest.mark.parametrize("pure", [False, True])
@pytest.mark.parametrize("waveform", [uf.OFDM(24, 4), uf.OFDM(20, 4, fft_size=32)])
def test_taps_at_half_samples_have_their_adjoint_and_hold_the_whole_ones(waveform, pure):
    frame = uf.Frame(waveform, 14, pilots="sparse")
    fine, whole = Delays(frame, 8, pure, fine=True), Delays(frame, 8)
    taps, values = torch.randn(fine.span, dtype=torch.cdouble), torch.randn(frame.subcarriers, dtype=torch.cdouble)
    assert torch.allclose(fine.to_subcarriers(taps).vdot(values), taps.vdot(fine.to_taps(values)))
    assert torch.allclose(whole.to_subcarriers(fine.to_samples(taps)), fine.to_subcarriers(taps))
    taps[1::2] = 0
    assert torch.allclose(fine.to_subcarriers(taps), whole.to_subcarriers(taps[::2]))


@pytest.mark.parametrize(
    ("name", "options"),
    [("perfect", {}), ("perfect", {"detector": "ml"}), ("genie", {}), ("matched_filter", {}), ("unfolded_net", {})],
)
def test_superimposed_pilots_cost_just_their_energy_in_white_noise(name, options):
    """QPSK at the SNR γ has the BER Q(√((1 − share)·γ))."""
    frame = uf.Frame(uf.OFDM(64, 0), 40, pilots="superimposed", pilot_share=0.4)
    sent = uf.Simulator(frame, "awgn", 1)(8, 7, seed=1)
    estimate, expected = decoded(name, frame, sent, **options), erfc((0.6 * 10**0.7 / 2) ** 0.5) / 2 * sent.bits.numel()
    assert errors(estimate, sent) == pytest.approx(expected, rel=0.07)
    assert torch.sigmoid(-estimate.llr.abs()).sum() == pytest.approx(expected, rel=0.15)
    assert torch.allclose(estimate.symbols, frame.map(estimate.bits), atol=1e-6)
    assert evm(estimate).mean() == pytest.approx((0.6 * 10**0.7) ** -0.5, rel=0.1)


@pytest.mark.parametrize(
    ("options", "most"), [({"detector": "ep"}, 1.5), ({"track_cfo": True}, 1.5), ({"without": ["joint_detection"]}, 2)]
)
def test_the_networks_options_take_superimposed_pilots(options, most):
    frame = uf.Frame(uf.OFDM(), 30, "16qam", tx=2, pilots="superimposed", pilot_share=0.3)
    sent = uf.Simulator(frame, "veha", 4, cfo=(-0.3, 0.3) if "track_cfo" in options else 0)(4, 16, seed=2)
    assert errors(decoded("unfolded_net", frame, sent, **options), sent) < most * errors(
        decoded("genie", frame, sent), sent
    )


@pytest.mark.parametrize(
    ("size", "symbols", "pilots", "channel", "speed_kmh"),
    [(72, 50, "sparse", "peda", 120), (128, 14, "sparse", "eva", 250), (48, 28, "superimposed", "veha", 60)],
)
def test_lmmse_is_near_the_wiener_filter_that_knows_the_statistics(size, symbols, pilots, channel, speed_kmh):
    frame = uf.Frame(uf.OFDM(size, size // 8 + 8), symbols, pilots=pilots)
    sent = uf.Simulator(frame, channel, 2, speed_kmh=speed_kmh)(8, 20, seed=4)
    waveform, (rows, columns) = frame.waveform, np.nonzero(frame.pilots[0])
    paths, times = (
        np.fft.fft(sent.paths[0].numpy(), size, axis=0),
        waveform.symbol_times(symbols) / waveform.sample_rate,
    )
    across, along = (
        (paths @ paths.conj().T)[:, rows],
        j0(2 * np.pi * float(sent.doppler_hz[0]) * (times[:, None] - times)),
    )
    values = frame.pilots[0, rows, columns]
    seen = waveform.demodulate(sent.samples, symbols).numpy()[:, :, rows, columns] / values
    noise = (0.01 + frame.amplitude**2 * frame.superimposed) / abs(values) ** 2
    weights = seen @ np.linalg.inv(across[rows] * along[columns][:, columns] + np.diag(noise)).T
    wiener = torch.from_numpy((across * weights[:, :, None]) @ along[columns])[:, :, None]
    ours, best = (
        (found - sent.channel_over_time).abs().square().sum()
        for found in (decoded("lmmse", frame, sent).channel_over_time, wiener)
    )
    assert best < ours < 10**0.5 * best


@pytest.mark.parametrize("pilots", [*FEW, "dmrs"])
@pytest.mark.parametrize("delay", [0, 5])
@pytest.mark.parametrize("name", ["unfolded_net", "unfolded_adaptive"])
@torch.no_grad()
def test_eight_streams_from_a_transmitter_in_numpy(name, pilots, delay):
    """The pilots alias a delay of five samples, which then only the prefix shows."""
    rng, frame = np.random.default_rng(delay), uf.Frame(uf.OFDM(72, 9), 14, tx=8, pilots=pilots)
    bits = rng.integers(0, 2, (8, frame.bits // 16, 2))
    rows = frame.pilots.transpose(0, 2, 1).copy()
    rows[:, frame.payload_mask.T] += (1 - 2 * bits) @ [1, 1j] * (0.95 if frame.superimposed else 1) ** 0.5 / 2**0.5
    bodies = np.fft.ifft(rows, norm="ortho")
    signals = np.concatenate([bodies[..., -9:], bodies], -1).reshape(8, -1)
    taps = np.pad(rng.normal(size=(16, 8, 2, 2)) @ [1, 1j] * [1, 0.4], ((0, 0), (0, 0), (delay, 0)))
    samples = np.array([sum(map(np.convolve, signals, own)) for own in taps])
    samples += rng.normal(0, 0.5, (*samples.shape, 2)) @ [1, 1j]
    estimate = make(name, frame)(torch.from_numpy(1e-4 * samples[None]).cfloat())
    assert estimate.trusted.all() and np.array_equal(estimate.bits[0], bits.ravel())


@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_superimposed_pilots_show_a_wrong_rotation_that_the_constellation_hides(waveform):
    frame = uf.Frame(waveform(), pilots="superimposed", pilot_share=0.02)
    estimate = decoded("unfolded_net", frame, uf.Simulator(frame, "peda", 4)(2, 20, seed=1))
    pilots = frame.known_symbols(like=estimate.equalized) / frame.amplitude
    turned = dataclasses.replace(estimate, equalized=-(estimate.equalized + pilots) - pilots)
    assert estimate.trusted.all() and turned.verdict.disagreeing.all() and not turned.verdict.scattered.any()


@pytest.mark.parametrize("name", ["training", "informed", "blind", "krf", "ilse", "weighted", "unfolded_exact"])
@pytest.mark.parametrize("pilots", ["superimposed", "dmrs"])
def test_a_receiver_that_cannot_take_the_pilots_names_those_that_can(name, pilots):
    with pytest.raises(uf.UnfoldedError, match="use lmmse, unfolded_net or unfolded_adaptive"):
        uf.make_receiver(name, slot_frame(2, pilots))


@pytest.mark.parametrize("name", ["training", "lmmse", "blind", "krf", "unfolded_net"])
def test_streams_that_share_pilots_are_told_what_works(name):
    single = uf.Frame(uf.OFDM(), pilots="scattered")
    shared = uf.Frame(uf.OFDM(), pilots=single.pilots.repeat(2, 0), pilot_mask=single.pilot_mask)
    with pytest.raises(uf.UnfoldedError, match=r"frame.pilots=sparse.*reuses_pilots") as refusal:
        uf.make_receiver(name, shared)
    assert "blind" not in str(refusal.value)


@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
@pytest.mark.parametrize("size", [16, 32, 100, 512])
@pytest.mark.parametrize("tx", [1, 2, 3, 8])
def test_only_pilots_in_rows_count_as_a_comb(waveform, size, tx):
    with warnings.catch_warnings(action="ignore"):
        frames = {
            name: uf.Frame(waveform(size), 30, tx=tx, pilots=name) for name in ("preamble", "comb", "scattered", *FEW)
        }
    assert [comb_spacing(frame) for frame in frames.values()] == [1, 4, 4, 0, 0]


@pytest.mark.parametrize("tx", [2, 4])
def test_lmmse_does_as_well_with_superimposed_pilots_on_fbmc_as_on_ofdm(tx):
    found = []
    for frame in (
        uf.Frame(waveform(), 14 * count, tx=tx, pilots="superimposed")
        for waveform, count in ((uf.OFDM, 1), (uf.FBMC, 2))
    ):
        sent = uf.Simulator(frame, "flat", 6)(16, 15, seed=1)
        found.append((decoded("lmmse", frame, sent).channel - sent.channel).abs().square().mean())
    assert found[1] < 1.5 * found[0]


@pytest.mark.parametrize("stagger", [6, 8])
def test_a_comb_that_moves_on_with_each_symbol_is_a_comb(stagger):
    mask = (np.arange(64)[:, None] - np.arange(16)) % stagger == 0
    frame = uf.Frame(uf.OFDM(64, 16), pilots=mask * 1.0, pilot_mask=mask)
    sent = uf.Simulator(frame, "veha", 2)(8, 15, seed=1)
    assert comb_spacing(frame) == stagger
    assert errors(decoded("lmmse", frame, sent), sent) < 0.005 * sent.bits.numel()


def test_the_pilots_of_wifi_and_of_dmrs_type_2_count_as_combs():
    assert comb_spacing(uf.Frame(uf.OFDM(64, 16), **layout(100, comb=True))) in (1, 2)
    mask = (np.arange(72) % 6 < 2)[:, None] & np.isin(np.arange(14), (2, 11))
    assert comb_spacing(uf.Frame(uf.OFDM(72), pilots=mask * 1.0, pilot_mask=mask)) == 5


@pytest.mark.parametrize("pilots", FEW)
def test_the_network_reads_no_value_on_the_host(pilots):
    frame = uf.Frame(uf.OFDM(16, 4), 14, tx=2, pilots=pilots)
    samples = torch.empty(3, 4, frame.length, dtype=torch.complex64, device=META)
    assert make("unfolded_net", frame, iterations=1).to(META)(samples).llr.shape == (3, frame.bits)


def test_superimposed_pilots_can_be_learned():
    start = uf.Frame(uf.OFDM(16, 4), 14, pilots="superimposed").pilots
    pilots = torch.nn.Parameter(torch.from_numpy(start).cfloat())
    frame = uf.Frame(uf.OFDM(16, 4), pilots=pilots, pilot_share=0.2)
    sent = uf.Simulator(frame, "peda")(2, 10)
    llr = make("unfolded_net", frame, iterations=2)(sent.samples).llr
    torch.nn.functional.binary_cross_entropy_with_logits(llr, sent.bits.float()).backward()
    assert pilots.grad.isfinite().all() and (pilots.grad != 0).all() and frame.pilot_share == pytest.approx(0.2, 1e-3)
