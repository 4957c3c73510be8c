"""Loggers, the picture, the objective, and writes that fail."""

import csv
import errno
import importlib.util
from pathlib import Path

import pytest
from lightning.fabric.loggers.csv_logs import _ExperimentWriter
from lightning.pytorch.loggers import CSVLogger

import unfolded as uf
from tests.cli.decoding import run
from unfolded.cli.verbs import train as verb
from unfolded.training import Settings, train, trainer

TRAIN = "train training.steps=3 training.validate_every=2 training.batch=2 training.validation_frames=20 "
TRAIN += "waveform.subcarriers=8 frame.symbols=12 receiver.iterations=2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def logged(path, name):
    with Path(path).open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def test_the_objective_is_the_last_validation_whatever_the_batch(monkeypatch):
    objectives, job = [], verb.run
    monkeypatch.setattr(verb, "run", lambda config: objectives.append(job(config)))
    run(f"{TRAIN} out=w")
    _, last = logged("w/logs/version_0/metrics.csv", "val/loss")
    assert objectives == [pytest.approx(last, rel=1e-5)]
    receiver = uf.pretrained("unfolded", uf.Frame(uf.FBMC(8), 12), "w/receiver.safetensors")
    other = trainer.validation_loss(receiver, uf.Simulator(receiver.frame), Settings(batch=7, validation_frames=20))
    assert other == pytest.approx(last, rel=1e-5)
    step = logged("w/logs/version_0/metrics.csv", "layer2/channel_update.step")[-1]
    assert step == pytest.approx(receiver.layers[1].channel_update.step().item())


def test_tensorboard_reads_the_log():
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    run(f"{TRAIN} logger=TensorBoard out=w")
    log = events.EventAccumulator("w/logs/version_0").Reload()
    assert len(log.Scalars("val/loss")) == 2 and log.Scalars("train/loss")


def test_a_logger_of_any_class_or_none():
    Path("conf/logger").mkdir(parents=True)
    Path("conf/logger/mine.yaml").write_text("_target_: lightning.pytorch.loggers.CSVLogger\nname: filed")
    run(f"{TRAIN} logger=mine --config-dir conf out=a")
    run(f"{TRAIN} +logger.name=typed out=b")
    run(f"{TRAIN} logger=none out=c")
    assert sorted(path.parts[:2] for path in Path().rglob("metrics.csv")) == [("a", "filed"), ("b", "typed")]


@pytest.mark.parametrize(
    ("logger", "message"),
    [
        ("logger=tb", "unknown logger"),
        ("logger._target_=torch.nn.Linear", "not a Lightning logger"),
        ("logger._target_=no.Such", "cannot be imported"),
        ("logger=wandb", "pip install wandb"),
    ],
)
def test_a_logger_that_cannot_be_built_is_one_line(logger, message, capsys):
    if "wandb" in logger and importlib.util.find_spec("wandb"):
        pytest.skip("wandb is installed")
    with pytest.raises(SystemExit):
        run(f"{TRAIN} {logger} out=w")
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("w").exists()


def test_the_picture_shows_the_loss_and_each_layers_values(monkeypatch):
    figures, save = [], trainer.save_figure
    monkeypatch.setattr(trainer, "save_figure", lambda figure, *rest: (figures.append(figure), save(figure, *rest)))
    frame = uf.Frame(uf.FBMC(8), 12)
    receiver, settings = (
        uf.ALS(frame, 3, learnable=True),
        Settings(steps=4, batch=2, validate_every=1, validation_frames=2),
    )
    train(receiver, uf.Simulator(frame), settings, out="w", logger=CSVLogger("elsewhere", version=0), progress=False)
    lines = {line.get_label(): list(line.get_ydata()) for axes in figures[0].axes for line in axes.lines}
    for label, name in (("each step", "train/loss"), ("validation", "val/loss"), ("BER", "val/ber")):
        assert lines[label] == pytest.approx(logged("elsewhere/lightning_logs/version_0/metrics.csv", name))
    assert lines["channel update.step"] == pytest.approx(
        [layer.channel_update.step().item() for layer in receiver.layers]
    )
    assert Path("w/training.png").read_bytes().startswith(b"\x89PNG")


def test_a_checkpoint_that_does_not_fit_is_named(capsys):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        with pytest.raises(SystemExit):
            run(f"{TRAIN} progress=false out=w")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (line,) = capsys.readouterr().err.splitlines()
    assert "File too large" in line and "w/last.ckpt" in line


def test_a_log_that_does_not_fit_is_named(monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(_ExperimentWriter, "save", full)
    with pytest.raises(SystemExit):
        run(f"{TRAIN} progress=false out=w")
    (line,) = capsys.readouterr().err.splitlines()
    assert "No space left" in line and "w/logs/version_0/metrics.csv" in line
