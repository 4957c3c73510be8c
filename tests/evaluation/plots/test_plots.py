"""Which points are joined, what their curves are called, and how they look."""

import math
from itertools import combinations

import numpy as np
import pytest
from matplotlib.colors import to_rgb

import unfolded as uf
from unfolded.evaluation.plots import STYLES, add_legend, draw, new_figure, plot
from unfolded.evaluation.plots.style import NO_ERRORS
from unfolded.evaluation.results.curves import check_joined, choose_x, find_curves
from unfolded.evaluation.results.description import describe_link, describe_receiver, levels
from unfolded.evaluation.results.names import RECEIVERS
from unfolded.link import DelayProfile, Fading, make_channel

NAMES = ("training", "informed", "genie")
OWN = [f"own_{number}" for number in range(8)]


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
def test_any_other_difference_splits_the_curves(other):
    usual, changed = row(), row(**other)
    rows = [own | {"rx": rx} for own, rx in ((usual, 1), (usual, 2), (changed, 4), (changed, 3))]
    assert list(labelled(rows, "rx").values()) == [[1, 2], [3, 4]]
    with pytest.raises(uf.UnfoldedError, match="also differ in"):
        check_joined(rows[::2], "rx")


def test_own_channels_and_pulses_are_told_apart():
    rows = [row(channel=DelayProfile([0, delay], [0, -3])) for delay in (100, 200)]
    rows += [row(waveform=uf.FBMC(overlap=overlap)) for overlap in (3, 4)]
    assert len(labelled(rows, "snr_db")) == 4


@pytest.mark.parametrize(
    ("x", "values", "make"),
    [
        ("frame.symbols", [20, 200], lambda n: row("unfolded_adaptive", frame={"symbols": n})),  # and Eb/N0, and depth
        ("waveform.subcarriers", [16, 64], lambda m: row(waveform=uf.FBMC(m))),  # and the FFT, and the rate
        ("frame.pilots", ["dmrs", "sparse"], lambda name: row("unfolded_net", frame={"pilots": name})),  # and depth
        ("frame.pilot_share", [0.05, 0.1], lambda share: row(frame={"pilots": "sparse", "pilot_share": share})),
        ("speed_kmh", [0, 50], lambda speed: row(speed_kmh=speed)),
        ("cfo", [0, 0.1], lambda cfo: row(cfo=cfo)),
        ("receiver.iterations", [0, 3], lambda depth: row(receiver={"iterations": depth})),
        ("radio.iq_gain_db", [0, 1], lambda gain: row(radio=uf.Radio(iq_gain_db=gain))),
        ("users.0.power_db", [-6, 0], lambda level: row(users=[uf.User(power_db=level)])),
        ("channel.delay_spread_ns", [30, 300], lambda spread: row(channel=make_channel("tdl_d", spread))),
        ("waveform", ["fbmc", "ofdm"], lambda name: row(waveform=getattr(uf, name.upper())(), frame={"symbols": None})),
    ],
)
def test_settings_that_follow_from_x_split_no_curve(x, values, make):
    rows = [make(value) for value in values]
    assert choose_x(rows) == x and list(labelled(rows, x).values()) == [values]


@pytest.mark.parametrize("blank", [{}, {"default_depth": None}, {"default_depth": math.nan}])
def test_rows_that_do_not_say_their_default_depth_join_those_that_do(blank):
    new = [row("unfolded_net", frame={"pilots": pilots}) for pilots in ("preamble", "scattered")]
    old = [{key: own[key] for key in own if key != "default_depth"} | blank | {"snr_db": 5} for own in new]
    assert new[0]["default_depth"] != new[1]["default_depth"]
    assert list(labelled(old + new, "snr_db").values()) == [[5, 10], [5, 10]]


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


def test_a_users_column_splits_a_curve_only_where_a_point_has_two_results():
    rows = [row(snr_db=snr_db, ber=step / 50) | {"step": step} for step in (1, 2) for snr_db in (0, 5)]
    rows = [own | {"seconds": 0.5 + place} for place, own in enumerate(rows)]
    assert labelled(rows, "snr_db") == {"Informed ALS, step 1": [0, 5], "Informed ALS, step 2": [0, 5]}
    assert labelled(rows, "step") == {"Informed ALS, 0 dB": [1, 2], "Informed ALS, 5 dB": [1, 2]}
    assert labelled(rows[:2], "seconds") == {"Informed ALS": [0.5, 1.5]} and choose_x(rows[::2]) == "step"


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


def rows_of(names):
    first = row()
    return [first | {"receiver": name, "snr_db": snr_db} for name in names for snr_db in (0, 5)]


def styles(axes):
    return {line.get_label(): (line.get_color(), line.get_marker()) for line in axes.lines}


def oklab(colour):
    """Coordinates in which distance is perceived difference: about 2 is just visible, and black to white is 100."""
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    cones = np.cbrt([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]] @ linear)
    return [[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]] @ cones * 100


def test_the_legend_says_how_perfect_detects_and_calls_genie_no_bound():
    legend = plot(rows_of(["perfect", "genie"]), ["ber"]).legends[0]
    assert [text.get_text() for text in legend.texts] == ["Perfect CSI (linear detection)", "Genie-aided reference"]


def test_eight_own_receivers_differ_from_each_other_and_from_every_built_in_one():
    found = styles(plot(rows_of([*OWN, *RECEIVERS]), ["ber"]).axes[0])
    assert len({marker for _, marker in found.values()}) == len(found) == len(OWN) + len(RECEIVERS)
    for one, other in combinations(found, 2):
        assert one not in OWN or math.dist(oklab(found[one][0]), oklab(found[other][0])) > 14, (one, other)


def test_styles_never_run_out():
    found = styles(plot(rows_of([f"own_{number}" for number in range(15)]), ["ber"]).axes[0])
    assert len({marker for _, marker in found.values()}) == 15


def test_the_network_and_its_adaptive_form_differ_in_colour_in_grey_and_in_marker():
    found = styles(plot(rows_of(["unfolded_net", "unfolded_adaptive"]), ["ber"]).axes[0])
    (net, adaptive), markers = zip(*((oklab(colour), marker) for colour, marker in found.values()), strict=True)
    assert math.dist(net, adaptive) > 30 and abs(net[0] - adaptive[0]) > 15 and len(set(markers)) == 2


def test_a_receiver_looks_the_same_in_all_figures_of_the_same_rows():
    rows = [own | {"nmse_db": math.nan} if own["receiver"] == OWN[0] else own for own in rows_of(OWN[:3])]
    nmse, ber = (styles(plot(rows, [quantity]).axes[0]) for quantity in ("nmse", "ber"))
    assert len(nmse) == 2 and nmse.items() < ber.items()


def test_panels_that_are_drawn_from_different_rows_fit_one_legend():
    figure = new_figure("page")
    for axes, names in zip(figure.subplots(1, 3), (OWN[:2], ["informed", OWN[2], OWN[1]], OWN[2:3]), strict=True):
        draw(axes, rows_of(names), "ber")
    add_legend(figure)
    shown = {entry for axes in figure.axes for entry in styles(axes).items()}
    assert len(shown) == len({style for _, style in shown}) == len(figure.legends[0].texts) == 4
    assert ("Informed ALS", STYLES["informed"]) in shown
