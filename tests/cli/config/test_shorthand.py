"""A user's config files, with what they abbreviate or leave out."""

from pathlib import Path

import numpy as np
import pytest

from tests.cli.building import build, write
from tests.cli.decoding import run
from unfolded.io.results import read_results
from unfolded.link import make_channel
from unfolded.link.standards import standard_frame

MINE = "evaluate --config-dir mine"
pytestmark = pytest.mark.usefixtures("plotless_folder")


@pytest.mark.parametrize(
    "content",
    [
        {"name": "ofdm", "_target_": "unfolded.OFDM", "subcarriers": 32, "prefix": 16},
        {"name": "OFDM", "prefix": 16},
        {"defaults": ["ofdm"], "prefix": 16},
    ],
)
def test_a_users_waveform_runs_beside_the_one_it_starts_from(content):
    write("waveform/longcp", content)
    built = build(f"{MINE} waveform=longcp waveforms=[ofdm,longcp] receiver=training")
    assert list(built.receivers) == ["ofdm", "longcp"]
    assert [simulator.frame.waveform.prefix for simulator in built.simulators] == [8, 16]


def test_a_users_files_win_over_the_packaged_ones():
    write("channel/vehb", {"delays_ns": [0, 700], "powers_db": [0, -1]})
    write("waveform/ofdm", {"prefix": 3})
    write("receiver/informed", {"iterations": 2})
    write("experiment/demo", {"channel": "vehb", "waveforms": ["ofdm"], "receivers": ["informed"]})
    built = build(f"{MINE} experiment=demo users=[{{channel:VehB}}]")
    (simulator,) = built.simulators
    for channel in (simulator.channel, simulator.users[0].channel):
        np.testing.assert_allclose(channel.delays, [0, 7e-7])
    assert simulator.frame.waveform.prefix == 3 and len(built.receivers["ofdm"]["informed"].layers) == 2


def test_a_receivers_file_is_for_it_alone():
    write("receiver/short", {"name": "informed", "iterations": 3})
    found = build(f"{MINE} receiver=short receivers=[informed] receiver.tolerance=0.5").receivers["fbmc"]
    assert {name: (len(own.layers), own.tolerance) for name, own in found.items()} == {
        "informed": (20, 0.5),
        "short": (3, 0.5),
    }


def test_channel_files_need_no_name():
    write("channel/office", {"_target_": "unfolded.link.DelayProfile", "delays_ns": [0, 50], "powers_db": [0, -2]})
    write("channel/long_c", {"name": "tdl_c", "delay_spread_ns": 1000})
    assert build(f"{MINE} channel=office").config["channel"]["name"] == "office"
    built = build(f"{MINE} channel=long_c")
    assert built.config["channel"]["name"] == "long_c"
    np.testing.assert_array_equal(built.simulators[0].channel.delays, make_channel("tdl_c", 1000).delays)


def test_a_standard_in_a_file_is_the_standard():
    write("experiment/wifi", {"standard": "WiFi-20", "receiver": "training"})
    frame = build(f"{MINE} experiment=wifi").simulators[0].frame
    assert frame.waveform.describe() == standard_frame("wifi_20").waveform.describe() and frame.active.sum() == 52


def test_a_users_own_top_config_sets_keys_as_an_experiment_does():
    write("top", "defaults: [evaluate, _self_]\nwaveforms: [ofdm, fbmc]\nwaveform: {subcarriers: 16}\nchannel: epa")
    built = build(f"{MINE} --config-name top")
    assert [link.frame.subcarriers for link in built.simulators] == [16, 16] and built.config["channel"][
        "name"
    ] == "epa"


def test_users_add_config_folders():
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/wide.yaml").write_text("# @package _global_\nrx: 5\nreceivers: [krf]\n")
    run("evaluate --config-dir mine experiment=wide frames=2 snr_db=10 frame.symbols=20 out=out")
    assert [(row["rx"], row["receiver"]) for row in read_results("out/results.csv")] == [(5, "krf")]
