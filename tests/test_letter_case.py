"""Every name that a user types may have any letter case, and is kept in its canonical spelling."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import unfolded as uf
from tests.cli.building import build, write
from tests.cli.decoding import folder, run, short_frames  # noqa: F401
from unfolded.detectors import make_detector
from unfolded.evaluation import load_results, required_snr
from unfolded.evaluation.plots.style import to_inches
from unfolded.evaluation.results.curves import select
from unfolded.evaluation.results.names import own_label
from unfolded.io.recordings import write_recording
from unfolded.link import standard_frame
from unfolded.receivers.custom import OwnReceiver
from unfolded.training import Settings

pytestmark = pytest.mark.usefixtures("folder", "unsaved_figures")

SMALL = "waveform=ofdm frame.symbols=12"


def ofdm(**layout):
    return uf.Frame(uf.OFDM(), 12, **layout)


def fbmc():
    return uf.Frame(uf.FBMC(), 12)


def decoded(receiver="informed"):
    return uf.decode(short_frames(1)[0], ofdm(), receiver)


PYTHON = [
    ("alamouti", lambda name: ofdm(precoder=name).layout()),
    ("dft", lambda name: ofdm(precoder=name).layout()),
    ("scattered", lambda name: ofdm(pilots=name).layout()),
    ("dmrs", lambda name: uf.Frame(uf.OFDM(), 14, pilots=name).layout()),
    ("16qam", lambda name: ofdm(constellation=name).constellation.name),
    ("hermite", lambda name: uf.FBMC(prototype=name).describe()),
    ("rc", lambda name: uf.GFDM(prototype=name).describe()),
    ("zf", lambda name: uf.GFDM(demodulation=name).describe()),
    ("wifi_20", lambda name: standard_frame(name).layout()),
    ("train", lambda name: uf.Simulator(ofdm())(1, 10, split=name).samples.numpy()),
    ("krf", lambda name: uf.make_receiver(name, ofdm()).options),
    ("prior", lambda name: uf.ALS(ofdm(), 1, model=name).options),
    ("one_tap", lambda name: uf.make_receiver("blind", ofdm(), model=name).options),
    ("net", lambda name: uf.pretrained("unfolded_net", ofdm(), model=name, iterations=1).options),
    ("net", lambda name: uf.Network(ofdm(), 1, model=name).options),
    ("exact", lambda name: uf.ALS(fbmc(), 1, neighbourhood=name).options),
    ("exact", lambda name: uf.ALS(ofdm(), 1, neighbourhood=name).options),
    ("triton", lambda name: uf.ALS(fbmc(), 1, compiled=name).compiled),
    ("whitening", lambda name: uf.Network(ofdm(), 1, without=[name]).options),
    ("kbest", lambda name: make_detector(name, "qpsk").name),
    ("untrained", lambda name: make_detector("oamp_net", "qpsk", weights=name).options),
    ("grid", lambda name: OwnReceiver(ofdm(), torch.nn.Identity(), name).takes),
    ("bce", lambda name: Settings(loss=name).loss),
    ("detector", lambda name: Settings(only=name).only),
    ("unfolded", lambda name: np.array(decoded(name).llr)),  # with its shipped weights
    ("mat", lambda name: decoded().save("out", name, overwrite=True, picture=False).name),
    ("cs16", lambda name: write_recording(Path("a"), short_frames(1)[0], name, 1e6)),
    ("page", to_inches),
    ("informed", lambda name: own_label("receiver", "informed", {name: "mine"})),
    ("snr_db", lambda name: required_snr([*map(coded_row, (0, 1))], level=name)),
]


def coded_row(snr_db):
    rates = dict.fromkeys(("bler", "bler_low", "bler_high"), 0.5 / 50**snr_db)
    return {"waveform": "ofdm", "receiver": "genie", "snr_db": snr_db, "blocks": 100} | rates


@pytest.mark.parametrize(("name", "make"), PYTHON, ids=[name for name, _ in PYTHON])
def test_in_python(name, make):
    np.testing.assert_equal(make(name.upper()), make(name))


@pytest.mark.parametrize(
    "command",
    [
        "<evaluate> waveform=<ofdm> precoder=<dft> constellation=<16qam> frame.pilots=<comb> precision=<double> "
        "device=<cpu> compiled=<auto> objective=<nmse_median> receivers=[<training>,<informed>] code=<ldpc>",
        f"evaluate {SMALL} 'pilots=[<dmrs>,{{pattern:<sparse>,receivers:[<lmmse>+<kbest>]}}]' receivers=[<lmmse>+<ep>]",
        "cost waveforms=[<gfdm>] waveform=<gfdm> waveform.prototype=<rc> waveform.demodulation=<mf> "
        "receiver=<informed> +receiver.model=<one_tap> receiver.neighbourhood=<exact>",
        f"train {SMALL} receiver=<unfolded_net> 'detector={{name:<oamp_net>,weights:<untrained>}}' weights=<shipped> "
        "+receiver.without=[<noise_levels>] training.only=<detector> training.constellations=[<qpsk>] loss=<bce> "
        "logger=<none> receiver.iterations=1",
        "simulate standard=<wifi_20> frame.precoder=<alamouti> format=<sigmf>",
    ],
    ids=lambda command: command.split()[0],
)
def test_on_the_command_line(command):
    pieces = command.replace(">", "<").split("<")
    upper = "".join(piece.upper() if index % 2 else piece for index, piece in enumerate(pieces))
    assert build(f"{upper} out=out").config == build(f"{''.join(pieces)} out=out").config


def test_results_and_saved_configs_hold_the_canonical_names():
    keys = f"{SMALL} frames=1 snr_db=10 precoder=DFT"
    run(f"evaluate {keys} receivers=[Informed] out=a")
    run(f"evaluate {SMALL} frames=1 snr_db=10 receivers=[LMMSE+K-Best] out=b")
    rows = load_results("a", "b")
    assert [(row["receiver"], row.get("frame.precoder")) for row in rows] == [
        ("informed", "dft"),
        ("lmmse+kbest", None),
    ]
    assert yaml.safe_load(Path("a/config.yaml").read_text("utf-8"))["precoder"] == "dft"
    assert select(rows, {"receiver": "INFORMED"}) == rows[:1]
    run("plot input=a y=BER formats=[SVG] width=Page out=p")
    saved = yaml.safe_load(Path("p/config.yaml").read_text("utf-8"))
    assert Path("p/ber.svg").exists() and (saved["formats"], saved["width"]) == (["svg"], "page")


def test_a_run_that_saved_names_as_they_were_typed_resumes():
    command = f"evaluate {SMALL} frames=1 receivers=[training,lmmse+EP] detector=KBest out=a"
    run(f"{command} snr_db=10")
    for path in (Path("a/config.yaml"), Path("a/results.csv")):
        path.write_text(path.read_text().replace("+ep", "+EP").replace("detector: kbest", "detector: KBest"))
    run(f"{command} snr_db=[10,20] resume=true")
    assert [row["receiver"] for row in load_results("a")] == ["training", "lmmse+EP"] * 2


def test_a_file_keeps_the_case_of_its_name_and_a_users_class_that_of_its_options():
    np.save("DFT.npy", np.eye(2))
    assert build(f"simulate {SMALL} precoder=DFT.npy").config["precoder"] == "DFT.npy"
    write("receiver/own", {"_target_": f"{__name__}.Own", "detector": "ML"})
    assert build(f"evaluate {SMALL} --config-dir mine receiver=own").config["receiver"]["detector"] == "ML"


class Own(torch.nn.Module):
    def __init__(self, detector):
        super().__init__()

    def forward(self, grid):
        return grid.real.flatten(1)
