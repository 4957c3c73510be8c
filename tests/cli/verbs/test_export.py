"""`unfolded export` and `uf.export`. Tracing is slow, so the frames are tiny and the stacks shallow."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from torch import nn

import unfolded as uf
from unfolded.cli.main import main
from unfolded.evaluation.memory import peak_bytes
from unfolded.exporting import memory, onnx_model
from unfolded.layers.network import fit, posterior

pytestmark = pytest.mark.usefixtures("plotless_folder")

TINY = "waveform=ofdm waveform.subcarriers=8 waveform.prefix=2 frame.symbols=6"
ELSEWHERE = """
import sys, torch
sys.modules["unfolded"] = None
receiver = torch.export.load("out/receiver.pt2").module()
torch.save([receiver(received) for received in torch.load("inputs.pt")], "outputs.pt")
"""


def run(command):
    main(command.split())


def tiny_frame(**layout):
    return uf.Frame(uf.OFDM(8, 2), 6, **layout)


def batches(frame, rx=2):
    return [uf.Simulator(frame, "peda", rx)(frames, 15, seed=frames).samples[..., : frame.length] for frames in (1, 5)]


def assert_close(ours, theirs, tolerance=1e-3):
    assert ours.shape == theirs.shape and ours.dtype == theirs.dtype
    assert (ours - theirs).abs().max() <= tolerance * theirs.abs().max()


def test_the_network_on_a_grid_runs_without_the_package_and_in_onnxruntime(capsys, monkeypatch):
    onnxruntime = pytest.importorskip("onnxruntime")
    monkeypatch.setattr(fit, "ROUNDS", 1)  # the others repeat its operations
    monkeypatch.setattr(posterior, "STEPS", 2)
    run(f"export {TINY} receiver.iterations=1 domain=grid out=out")
    frame = tiny_frame()
    assert f"takes [batch, 2, 8, 6, 2] and gives LLRs [batch, {frame.bits}]" in capsys.readouterr().out
    grids = [frame.waveform.demodulate(samples, frame.symbols) for samples in batches(frame)]
    inputs = [torch.view_as_real(grid) for grid in grids]
    torch.save(inputs, "inputs.pt")
    subprocess.run([sys.executable, "-I", "-c", ELSEWHERE], check=True)

    receiver = uf.pretrained("unfolded_net", frame, iterations=1)
    session = onnxruntime.InferenceSession("out/receiver.onnx")
    assert session.get_inputs()[0].shape == ["batch", 2, 8, 6, 2]
    for grid, received, loaded in zip(grids, inputs, torch.load("outputs.pt"), strict=True):
        eager = receiver.from_grid(grid).llr
        assert_close(loaded, eager)
        assert_close(torch.from_numpy(session.run(["llr"], {"grid": received.numpy()})[0]), eager)


def test_the_verb_takes_samples_and_weights_and_keeps_earlier_files(capsys):
    frame = tiny_frame()
    receiver = uf.make_receiver("unfolded", frame, iterations=1).requires_grad_(False)
    for parameter in receiver.parameters():
        parameter.add_(0.5)
    uf.save_weights(receiver, "own.safetensors")
    Path("out").mkdir()
    Path("out/receiver.onnx").write_bytes(b"earlier")
    command = f"export {TINY} receiver=unfolded weights=own.safetensors rx=3 out=out"
    for refused, message in ((command, "overwrite=true"), (f"{command} overwrite=true track_cfo=true", "tracking")):
        with pytest.raises(SystemExit):
            run(refused)
        assert message in capsys.readouterr().err and Path("out/receiver.onnx").read_bytes() == b"earlier"

    run(f"{command} overwrite=true")
    assert sorted(path.name for path in Path("out").iterdir()) == ["config.yaml", "receiver.pt2"]
    assert yaml.safe_load(Path("out/config.yaml").read_text("utf-8"))["domain"] == "samples"
    loaded = torch.export.load("out/receiver.pt2").module()
    for samples in batches(frame, 3):
        assert_close(loaded(torch.view_as_real(samples)), receiver(samples).llr)
    with pytest.raises(uf.UnfoldedError, match="overwrite=True"):
        uf.export(receiver, "out")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("receiver=unfolded_adaptive", "depends on the data: export unfolded_net"),
        ("receiver=unfolded_adaptive receiver.tolerance=0", "depends on the data: export unfolded_net"),
        ("receiver=informed", "export unfolded_net, or set receiver.tolerance=0"),
        ("receiver=genie", "export unfolded_net"),
        ("receiver=unfolded_turbo", "decoder in the loop"),
        ("receiver.turbo=2 code=ldpc", "decoder in the loop"),
        ("track_iq=true", "leave track_cfo and track_iq out"),
        ("domain=time", "unknown domain"),
        ("domain=grid precision=double", "use precision=single"),
        ("receiver=unfolded_exact weights=untrained domain=grid", "use domain=samples"),
        ("tx=2 rx=1", "use rx >= tx"),
        ("device=cuda", "leave device out"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(keys, message, capsys, monkeypatch):
    monkeypatch.setattr(onnx_model, "EXTRA", ())
    with pytest.raises(SystemExit) as stop:
        run(f"export {TINY} {keys} out=out")
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and message in line and not Path("out").exists()


@pytest.mark.parametrize(
    "keys",
    ["rx=4000", "receiver=informed receiver.tolerance=0 receiver.iterations=200", "receiver=training rx=100000"],
    ids=["the network's covariances", "the graph", "the samples"],
)
def test_an_export_that_does_not_fit_is_refused(keys, capsys, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda _: 100e6)
    with pytest.raises(SystemExit) as stop:
        run(f"export {TINY} {keys} out=out")
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and "0.1 GB of free memory: lower rx" in line and not Path("out").exists()


def test_the_count_without_data_follows_the_tensors_of_a_real_call(monkeypatch):
    monkeypatch.setitem(memory.NODE_BYTES, "samples", 0)
    frame = tiny_frame()
    receiver, samples = uf.pretrained("unfolded_net", frame, iterations=1), batches(frame, 48)[0]
    counted = memory.export_bytes(receiver, (48, frame.length, 2), torch.float32, "samples") / memory.COPIES
    assert counted == pytest.approx(peak_bytes(lambda: receiver(samples)), rel=0.3)


def test_many_antennas_are_combined_as_few_are_and_in_a_small_graph():
    frame = tiny_frame(tx=2)
    receiver, samples = uf.make_receiver("training", frame), batches(frame, 2)[1]
    uf.export(receiver, "out", rx=1000)
    program = torch.export.load("out/receiver.pt2")
    assert len(program.graph.nodes) < 1000
    copied = samples.repeat(1, 500, 1)  # copies of an antenna leave the zero-forcing estimate as it is
    assert torch.equal(program.module()(torch.view_as_real(copied)) > 0, receiver(samples).llr > 0)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(uf.UnfoldedError, match="pip install onnx onnxscript onnxruntime"):
        uf.export(uf.ALS(tiny_frame(), 1), "out", domain="grid")


class Branching(nn.Module):
    def forward(self, state):
        return state.replace(virtual=2 * state.virtual) if state.scale.max() > 100 else state


def test_a_step_that_reads_its_data_is_refused_in_one_line(capfd):
    with pytest.raises(uf.UnfoldedError, match=r"^torch.export cannot take this receiver .*never read their data$"):
        uf.export(uf.ALS(tiny_frame(), 0, initialiser=Branching()), "out")
    assert not any(capfd.readouterr()) and not Path("out").exists()
