"""Names and values as people write them."""

from pathlib import Path

import numpy as np
import pytest

import unfolded as uf
from tests.cli.building import HEADER, build, write
from tests.cli.decoding import run
from unfolded.cli.config.files import read_yaml
from unfolded.cli.config.values import points
from unfolded.errors import find_name
from unfolded.link import make_channel

pytestmark = pytest.mark.usefixtures("folder")


def test_names_counts_and_steps_typed_and_in_a_file():
    keys = {
        "waveform": "FBMC",
        "waveforms": "[OFDM,FBMC]",
        "channel": "TDL-C",
        "receivers": "[Informed,Matched-Filter]",
        "constellation": "16-QAM",
        "precision": "Double",
        "frames": "1e4",
        "errors": "2E2",
        "waveform.subcarriers": "1.6e1",
        "snr_db": "5:5:30",  # to YAML 1.1, the number 18330
        "speeds_kmh": "[0:0.1:0.3,120]",
        "cfo": "-0.01:0.02",
    }
    write("experiment/mine", HEADER + "".join(f"{key}: {value}\n" for key, value in keys.items()))
    for way in (" ".join(map("=".join, keys.items())), "--config-dir mine experiment=Mine"):
        built = build(f"evaluate {way}")
        config = built.config
        assert {name: list(own) for name, own in built.receivers.items()} == {
            name: ["informed", "matched_filter"] for name in ("ofdm", "fbmc")
        }
        assert (config["channel"]["name"], config["constellation"], config["precision"]) == ("tdl_c", "16qam", "double")
        assert repr([config["frames"], config["errors"], built.simulators[0].frame.subcarriers]) == "[10000, 200, 16]"
        assert config["snr_db"] == [5, 10, 15, 20, 25, 30] and config["speeds_kmh"] == [0, 0.1, 0.2, 0.3, 120]
        assert built.simulators[0].cfo == (-0.01, 0.02)


def test_sweeps_take_them_too():
    run("simulate -m channel=VehB,TDL-C snr_db=0:10:10 frames=1e0 waveform=OFDM frame.symbols=4 out=out")
    configs = [read_yaml(Path(f"out/{job}/config.yaml"))[0] for job in range(4)]
    assert [(config["channel"]["name"], config["snr_db"]) for config in configs] == [
        (channel, level) for channel in ("vehb", "tdl_c") for level in (0, 10)
    ]


def test_steps_are_matlabs():
    assert points("k", "-2:1") == [-2, -1, 0, 1] and points("k", "10:-4:0") == [10, 6, 2] and points("k", "3:3") == [3]
    for text in ("0:30:5", "0:0:5", "5:1:0", "0:1e-9:30"):
        with pytest.raises(uf.UnfoldedError, match="step"):
            points("k", text)


def test_names_in_python():
    np.testing.assert_array_equal(make_channel("TDL-C").delays, make_channel("tdl_c").delays)
    frame = uf.Frame(uf.FBMC(prototype="PHYDYAS"), constellation="QAM-16", pilots="Scattered")
    assert frame.constellation.name == "16qam" and frame.waveform.describe() == uf.FBMC().describe()
    assert len(uf.make_receiver("Informed", frame).layers) == 20
    assert find_name("LTE-1.4", ["lte_1_4"]) == "lte_1_4" and find_name("lte_14", ["lte_1_4"]) is None
