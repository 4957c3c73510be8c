"""`unfolded cost`."""

import csv
import re
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import unfolded as uf
from tests.cli.building import write
from tests.cli.decoding import refusal, run
from unfolded.evaluation.benchmark.timing import QUICK
from unfolded.evaluation.cost import measuring

pytestmark = pytest.mark.usefixtures("folder")
LINK = "waveform=ofdm frame.symbols=6 frames=1 progress=false out=out"


class Dense(nn.Module):
    def __init__(self, frame, numpy=False):
        super().__init__()
        self.layer, self.numpy = nn.Linear(2 * 32 * 6, frame.bits), numpy

    def forward(self, grid):
        return self.layer(torch.from_numpy(grid.numpy().imag).flatten(1) if self.numpy else grid.real.flatten(1))


def rows(out="out"):
    with Path(out, "cost.csv").open() as file:
        return list(csv.DictReader(file))


def test_the_three_tables_agree(capsys, monkeypatch):
    monkeypatch.setattr(measuring, "FULL", QUICK)
    run(f"cost {LINK} receivers=[training,unfolded,genie] batch=2 speed_kmh=[0,3]")
    printed, source = capsys.readouterr().out, Path("out/cost.tex").read_text()
    weights = sum(weight.numel() for weight in uf.pretrained("unfolded", uf.Frame(uf.OFDM(), 6)).parameters())
    assert [int(row["weights"]) for row in rows()] == [0, weights, 0] and rows()[1]["weights_source"] == "shipped"
    for row in rows():
        (line,) = re.findall(rf"^{row['receiver']} .*", printed, re.M)
        assert " & ".join(line.split()) + r" \\" in source
        exact = [float(row[key]) / unit for key, unit in (("flops", 1e6), ("operations", 1), ("peak_bytes", 1e6))]
        exact += [float(row["latency_ms"]), float(row["batch_ms_per_frame"])]
        assert [float(text.replace(",", "")) for text in line.split()[2:]] == pytest.approx(exact, rel=0.006)
    assert "up to 3 km/h, SNR 10 dB" in source and "batch of 2" in source


def test_a_row_for_each_waveform_snr_and_weights(capsys):
    keys = "waveforms=[ofdm,fbmc] snr_db=0:20:20 receiver=unfolded weights=[shipped,untrained] precision=double"
    run(f"cost {LINK} {keys} frame.symbols=12 receiver.iterations=1 latency=false")
    assert len({(row["waveform"], row["snr_db"], row["receiver"]) for row in rows()}) == 8
    assert re.search(r"^waveform +SNR dB +receiver .* memory MB$", capsys.readouterr().out, re.M)
    run("rerun out out=again")
    assert rows("again") == rows()


def test_pilot_patterns_are_told_apart(capsys):
    run(f"cost {LINK} frame.symbols=14 pilots=[dmrs,superimposed] receivers=[perfect] latency=false")
    assert re.search(r"pilots +share +receiver.*\n +dmrs .*\nsuperimposed +0.05 ", capsys.readouterr().out)


@pytest.mark.filterwarnings("default::unfolded.UnfoldedWarning")
def test_own_receivers(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "own_dense", sys.modules[__name__])
    write("receiver/dense", {"_target_": "own_dense.Dense"})
    write("receiver/leaky", {"_target_": "own_dense.Dense", "numpy": True})
    keys = "receivers=[dense] receiver=leaky \"receiver.name='[R&D]_50%'\" weights=untrained latency=false"
    run(f"cost {LINK} {keys} --config-dir mine")
    (dense, leaky), bits = rows(), 2 * 32 * 5
    assert int(dense["weights"]) == (384 + 1) * bits and not dense["uncounted"]
    demodulation = int(dense["flops"]) - 2 * 384 * bits
    assert 12 * 5 * 32 * 5 <= demodulation <= 12 * (5 * 32 * 5 + 16 * 32)  # 12 FFTs, and little else
    assert leaky["uncounted"] == "NumPy in test_cost.py" and "lower bound" in capsys.readouterr().err
    assert r"{[}R\&D]\_50\% & 123,200 & $>$0." in Path("out/cost.tex").read_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("receivers=[]", "receivers is empty"),
        ("receivers=[nothing]", "unknown receiver"),
        ("batch=0", "batch must be"),
        ("batch=1e12", "lower frames or batch"),
        ("latency=false compiled=true", "compiled only changes the latency"),
        ("latency=false batch=8", "batch only changes the latency"),
    ],
)
def test_refusals(keys, message, capsys):
    assert message in refusal(f"cost {LINK} {keys}", capsys) and not Path("out").exists()
