"""Which points are joined, and what their curves are called."""

import math

import numpy as np
import pytest

import unfolded as uf
from unfolded.evaluation.plots import plot
from unfolded.evaluation.plots.legend import NO_ERRORS
from unfolded.evaluation.results.curves import check_joined, choose_x, find_curves
from unfolded.evaluation.results.description import describe_link, describe_receiver, levels
from unfolded.link import DelayProfile, Fading, make_channel

NAMES = ("training", "informed", "genie")


def row(name="informed", snr_db=10, ber=0.01, waveform=None, frame=(), receiver=(), **link):
    """The row of objects that are really built, with a made-up score."""
    frame = uf.Frame(waveform or uf.OFDM(), **({"symbols": 20} | dict(frame)))
    simulator = uf.Simulator(frame, **link)
    settings = describe_link(simulator) | levels(simulator, "snr_db", snr_db) | {"seed": 0}
    score = {"frames": 10, "bits": 1000, "ber": ber, "ber_low": ber / 2, "ber_high": 2 * ber or 0.1, "nmse_db": -9.0}
    return settings | describe_receiver(name, uf.make_receiver(name, frame, **dict(receiver))) | score


def labelled(rows, x, **options):
    return {curve.label: [along for along, _ in curve.points] for curve in find_curves(rows, x, **options)}


@pytest.mark.parametrize(
    "other",
    [
        {"channel": "vehb"},
        {"channel": Fading("peda", rician_k_db=0)},
        {"channel": Fading("peda", rx_correlation=0.5)},
        {"cfo": [-0.1, 0.1]},
        {"speed_kmh": 30},
        {"snr_db": 11},
        {"radio": uf.Radio(adc_bits=4)},
        {"users": [uf.User(delay=2)]},
        {"waveform": uf.OFDM(prefix=4)},
        {"waveform": uf.OFDM(fft_size=64)},
        {"waveform": uf.OFDM(spacing=30e3)},
        {"frame": {"symbols": 21}},
        {"frame": {"pilots": "comb"}},
        {"frame": {"guards": (1, 0)}},
        {"frame": {"empty_dc": True}},
        {"frame": {"active": np.arange(32) != 5}},
        {"frame": {"constellation": "16qam"}},
        {"receiver": {"iterations": 3}},
        {"receiver": {"tolerance": 0}},
        {"receiver": {"track_cfo": True}},
        {"receiver": {"track_iq": True}},
    ],
    ids=lambda other: next(iter(other)),
)
def test_any_other_difference_parts_the_curves(other):
    assert list(labelled([row(rx=1), row(rx=2), row(rx=4, **other), row(rx=3, **other)], "rx").values()) == [
        [1, 2],
        [3, 4],
    ]
    with pytest.raises(uf.UnfoldedError, match="also differ in"):
        check_joined([row(rx=1), row(rx=2, **other)], "rx")


def test_own_channels_and_pulses_are_told_apart():
    rows = [row(channel=DelayProfile([0, delay], [0, -3])) for delay in (100, 200)]
    rows += [row(waveform=uf.FBMC(overlap=overlap)) for overlap in (3, 4)]
    assert len(labelled(rows, "snr_db")) == 4


@pytest.mark.parametrize(
    ("x", "values", "make"),
    [
        ("frame.symbols", [20, 200], lambda n: row("unfolded_adaptive", frame={"symbols": n})),  # and Eb/N0, and depth
        ("waveform.subcarriers", [16, 64], lambda m: row(waveform=uf.FBMC(m))),  # and the FFT, and the rate
        ("speed_kmh", [0, 50], lambda speed: row(speed_kmh=speed)),
        ("cfo", [0, 0.1], lambda cfo: row(cfo=cfo)),
        ("receiver.iterations", [0, 3], lambda depth: row(receiver={"iterations": depth})),
        ("radio.iq_gain_db", [0, 1], lambda gain: row(radio=uf.Radio(iq_gain_db=gain))),
        ("users.0.power_db", [-6, 0], lambda level: row(users=[uf.User(power_db=level)])),
        ("channel.delay_spread_ns", [30, 300], lambda spread: row(channel=make_channel("tdl_d", spread))),
        ("waveform", ["fbmc", "ofdm"], lambda name: row(waveform=getattr(uf, name.upper())(), frame={"symbols": None})),
    ],
)
def test_what_follows_from_x_does_not(x, values, make):
    rows = [make(value) for value in values]
    assert choose_x(rows) == x and list(labelled(rows, x).values()) == [values]


def test_a_sweep_over_antennas_is_no_vertical_line():
    rows = [row(rx=rx, snr_db=snr_db) for rx in (1, 2, 4) for snr_db in (0, 5, 10)]
    lines = plot(rows, ["ber"]).axes[0].lines
    assert {line.get_label(): list(line.get_xdata()) for line in lines} == {
        f"Informed ALS, {rx} rx": [0, 5, 10] for rx in (1, 2, 4)
    }
    axes = plot(rows[::3], ["ber"]).axes[0]
    assert list(axes.lines[0].get_xdata()) == [1, 2, 4] and axes.get_xlabel() == "Receive antennas"


def test_a_point_that_was_measured_twice_is_never_a_zigzag():
    first, again = row(), row(ber=0.02)
    assert labelled([first, first, row(snr_db=20) | {"seed": 1}], "snr_db") == {"Informed ALS": [10, 20]}
    assert list(labelled([first, again | {"seed": 1}], "snr_db")) == ["Informed ALS, seed 0", "Informed ALS, seed 1"]
    with pytest.raises(uf.UnfoldedError, match="several results"):
        find_curves([first, again], "snr_db")


def test_weights_are_known_by_their_content():
    def trained(snr_db, path, checksum):
        return row("unfolded", snr_db) | {"weights": f"{path}/receiver.safetensors", "weights_sha256": checksum}

    rows = [trained(0, "runs/a", "1"), trained(5, "copy", "1"), trained(10, "runs/b", "2"), trained(15, "runs/b", "3")]
    curves = labelled(rows, "snr_db", labels={"a": "short"})
    assert list(curves.values()) == [[0, 5], [10], [15]] and list(curves)[:2] == ["Unfolded, short", "Unfolded, b"]
    assert list(labelled(rows, "snr_db", ignore=["weights"]).values()) == [[0, 5, 10, 15]]


def test_a_receiver_with_no_depth_is_a_level():
    rows = [row(name, receiver={"iterations": n} if name == "informed" else {}) for n in (1, 4) for name in NAMES]
    assert [list(line.get_xdata()) for line in plot(rows, ["ber"], x="depth").axes[0].lines] == [[1, 4]] * 3


def test_a_point_with_no_errors_stays_in_view_below_all_others():
    figure = plot([row(snr_db=0, ber=1e-3), row(snr_db=5, ber=0)], ["ber"])
    (marks,) = [artist for artist in figure.axes[0].collections if artist.get_label() == NO_ERRORS]
    ((snr_db, level),) = marks.get_offsets()
    assert snr_db == 5 and figure.axes[0].get_ylim()[0] < level < 1e-3 and figure.axes[0].get_xlim()[1] > 5
    assert [text.get_text() for text in figure.legends[0].texts] == ["Informed ALS", NO_ERRORS]


def test_a_receiver_with_no_channel_has_no_nmse_curve():
    rows = [row(), row() | {"receiver": "cnn", "nmse_db": math.nan}]
    assert [len(axes.lines) for axes in plot(rows).axes] == [1, 2]


def test_a_long_legend_stays_within_the_column():
    names = ("training", "blind", "informed", "perfect", "unfolded", "unfolded_adaptive", "matched_filter")
    figure = plot([row() | {"receiver": name, "snr_db": snr_db} for name in names for snr_db in (0, 5)], ["ber"])
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert figure.get_figwidth() == 3.5 and box.x0 >= 0 and box.x1 <= figure.bbox.x1
    assert len({line.get_color() for line in figure.axes[0].lines}) == 7


@pytest.mark.parametrize("x", ["channel", "snr_db"])
def test_points_with_no_line_between_them_look_different(x):
    rows = [row(name, rx=rx, channel=channel) for name in NAMES[:2] for rx in (1, 2) for channel in ("peda", "vehb")]
    lines = plot(rows, ["ber"], x=x).axes[0].lines
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == len(lines) > 3
