from pathlib import Path

import numpy as np
import pytest

import unfolded as uf
from tests.cli.decoding import decode, refusal, report, run
from unfolded.io.recordings import FORMATS

pytestmark = pytest.mark.usefixtures("folder")


def test_the_file_holds_the_simulators_frames():
    run("simulate waveform=ofdm channel=vehb snr_db=10 frames=3 seed=5 out=sent")
    frame = uf.Frame(uf.OFDM())
    expected = uf.Simulator(frame, "vehb")(3, 10, seed=5)
    with np.load("sent/frames.npz") as file:
        for name in ("samples", "symbols", "channel", "bits"):
            np.testing.assert_array_equal(file[name], getattr(expected, name))
        np.testing.assert_array_equal(file["pilots"], frame.pilots)
        np.testing.assert_array_equal(file["pilot_mask"], frame.pilot_mask)


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_decodes_without_repeating_the_frame(format, capsys):
    run(f"simulate frame.symbols=24 frame.guards=[2,1] rx=3 snr_db=30 frames=3 format={format} out=sent")
    written, *hint = capsys.readouterr().out.splitlines()
    assert all("sync=true" in line for line in hint)
    estimate = decode(f"input={written.split()[1]}" + " sync=true" * len(hint))
    assert estimate["channel"].shape == (3, 3, 1, 32)
    assert report()["ber"].mean() < 2e-3


def test_frames_with_no_preamble_decode_by_the_printed_period(capsys):
    run("simulate waveform=ofdm frame.pilots=comb frame.symbols=8 snr_db=30 frames=3 format=cs16 out=sent")
    estimate = decode(f"input=sent/frames.cs16 waveform=ofdm {capsys.readouterr().out.split()[-1]}")
    assert list(estimate["position"]) == [0, 328, 656]
    assert report()["ber"].max() < 2e-3


def test_earlier_frames_stay(capsys):
    run("simulate frames=1 out=sent")
    before = Path("sent/frames.npz").read_bytes()
    assert "overwrite=true" in refusal("simulate frames=2 out=sent", capsys)
    assert Path("sent/frames.npz").read_bytes() == before


@pytest.mark.parametrize(
    ("keys", "named"),
    [("format=wav", "format"), ("frames=1000000", "lower frames"), ("format=csv frames=5000", "lower frames")],
)
def test_refusals_leave_nothing(keys, named, capsys):
    assert named in refusal(f"simulate {keys} out=sent", capsys)
    assert not Path("sent").exists()
