import csv
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.link.constellation import Constellation

phy = pytest.importorskip("sionna.phy")

ROOT = Path(__file__).parents[2]
QAM = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def random_bits(*shape):
    return torch.randint(2, shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("name", "kind", "bits"), [("bpsk", "pam", 1), *((name, "qam", n) for name, n in QAM.items())])
def test_labels_and_llrs_are_sionnas(name, kind, bits):
    ours, sent = Constellation(name), random_bits(3, 400 * bits)
    symbols = ours.map(sent)
    torch.testing.assert_close(symbols, phy.mapping.Mapper(kind, bits, device="cpu")(sent.float()))

    noise = torch.tensor(0.2)
    received = symbols + noise.sqrt() * torch.randn(symbols.shape, dtype=symbols.dtype, generator=torch.Generator())
    theirs = phy.mapping.Demapper("app", kind, bits, device="cpu")(received, noise)
    torch.testing.assert_close(ours.llr(received, noise / 2), theirs, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("name", QAM)
def test_an_oqam_half_symbol_is_sionnas_pam_at_half_the_power(name):
    sent = random_bits(3, 120)
    theirs = phy.mapping.Mapper("pam", QAM[name] // 2, device="cpu")(sent.float())
    torch.testing.assert_close(Constellation(name, real=True).map(sent), theirs.real / 2**0.5)


def test_the_documented_order_maps_our_bits_to_sionnas_resource_grid():
    (snippet,) = re.findall(r"```python\n(# Our bits.*?)```", (ROOT / "docs" / "receivers.md").read_text("utf-8"), re.S)
    frame = uf.Frame(uf.OFDM(), symbols=5, constellation="16qam", guards=(3, 2), empty_dc=True)
    names = {"frame": frame, "bits": random_bits(2, frame.bits)}
    exec(snippet, names)

    grid = phy.ofdm.ResourceGrid(
        5, 32, 15e3, cyclic_prefix_length=8, num_guard_carriers=(3, 2), dc_null=True,
        pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0], device="cpu",
    )  # fmt: skip
    symbols = phy.mapping.Mapper("qam", 4, device="cpu")(names["in_sionnas_order"](names["bits"], frame).float())
    mapped = phy.ofdm.ResourceGridMapper(grid, device="cpu")(symbols[:, None, None])
    theirs = phy.ofdm.OFDMModulator(8, device="cpu")(mapped)[:, 0]
    ours = frame.waveform.modulate(frame.map(names["bits"]))
    torch.testing.assert_close(ours[..., 40:], theirs[..., 40:])  # the preambles differ


def test_ldpc_example(tmp_path, capsys):
    main = example("sionna_ldpc")["main"]
    main(["--frames", "2", "--snr-db", "-15", "15", "--out", str(tmp_path)])
    with (tmp_path / "bler.csv").open() as file:
        rates = {(row["receiver"], float(row["snr_db"])): float(row["bler"]) for row in csv.DictReader(file)}
    for name in ("training", "informed", "unfolded_exact", "unfolded_turbo"):
        assert rates[name, -15] == 1
        assert rates[name, 15] < 0.2
    assert (tmp_path / "bler.png").stat().st_size > 5000
    with pytest.raises(SystemExit):
        main(["--out", str(tmp_path)])
    assert "earlier results" in capsys.readouterr().err


def test_our_simulator_applies_tdl_taps_as_sionna_does():
    frame = uf.Frame(uf.OFDM(), symbols=4, tx=2)
    phy.config.seed = 0
    taps = example("sionna_tdl")["tdl_taps"](frame, "C", 1e-6, 400)
    assert np.isclose(taps.abs().square().sum((2, 3)).mean(), 1, atol=0.1)

    taps = taps[:3]
    sent = uf.Simulator(frame, rx=2)(3, 300, taps=taps)
    held = taps[:, None, :, None, :, None].expand(-1, -1, -1, -1, -1, sent.samples.shape[-1], -1)
    channel = phy.channel.ApplyTimeChannel(frame.length, taps.shape[-1], device="cpu")
    theirs = channel(frame.waveform.modulate(sent.symbols)[:, None], held)[:, 0]
    torch.testing.assert_close(sent.samples, theirs, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize(("speed_kmh", "best"), [("0", "unfolded_exact"), ("30", "unfolded_adaptive")])
def test_tdl_example(capsys, speed_kmh, best):
    example("sionna_tdl")["main"](["--frames", "3", "--speed-kmh", speed_kmh])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:]]
    nmse = {name: float(value) for name, value, _ in rows}
    assert nmse[best] < min(-30, nmse["informed"] - 5)
