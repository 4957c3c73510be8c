import signal

import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

import unfolded as uf
from tests.devices import Pretended
from unfolded.evaluation import evaluate
from unfolded.layers import ChannelFit
from unfolded.receivers.network import DISTINCT_LAYERS
from unfolded.receivers.presets import LEARNED
from unfolded.training import Settings, train
from unfolded.training.losses import residual_loss
from unfolded.training.module import ReceiverTraining, _seeded
from unfolded.training.trainer import validation_loss

FRAME = uf.Frame(uf.FBMC(16), symbols=24)
BRIEF = {"batch": 4, "validation_frames": 4, "prior_frames": 256}


def network():
    return uf.ALS(FRAME, 2, learnable=True)


def values(receiver):
    return torch.cat([parameter.detach().flatten() for parameter in receiver.parameters()])


class Watched(ChannelFit):
    """Writes down which frames it trains on and with which weights, and turns to NaN when told to.

    The second rank gets SIGTERM in its fourth step.
    """

    def __init__(self, folder=None, sound_steps=None):
        super().__init__(learnable=True)
        self.folder, self.sound_steps, self.steps = folder, sound_steps, 0

    def forward(self, state):
        rank = torch.distributed.get_rank() if torch.distributed.is_initialized() else 0
        if self.folder is not None:
            with (self.folder / f"{'frames' if self.training else 'weights'}{rank}").open("a") as file:
                print(*(state.scale.tolist() if self.training else [self.step.logit.item()]), file=file)
        self.steps += self.training
        if rank and self.training and self.steps == 4:
            signal.raise_signal(signal.SIGTERM)
        state = super().forward(state)
        failing = self.sound_steps is not None and self.steps > self.sound_steps
        return state.replace(channel=state.channel * torch.nan) if failing else state


@pytest.mark.parametrize(("loss", "measure"), [("nmse", "nmse_db"), ("both", "nmse_db"), ("bce", "ber")])
def test_training_helps_on_test_frames(loss, measure):
    simulator = uf.Simulator(FRAME, "vehb")
    settings = Settings(steps=30, batch=16, snr_db=[5, 20], loss=loss, learning_rate=0.08, validation_frames=4)
    receivers = {"before": network(), "after": train(network(), simulator, settings, progress=False)}
    scores = evaluate(simulator, receivers, 10, 512)
    assert getattr(scores["after"], measure) < getattr(scores["before"], measure)


def test_fine_tuning_needs_only_samples():
    simulator, receiver = uf.Simulator(FRAME, "vehb"), network()
    recorded, fresh = simulator(256, 15, split="train").samples, simulator(128, 15).samples
    before = residual_loss(receiver(fresh), fresh)
    train(receiver, recorded, Settings(steps=30, loss="residual", validation_frames=4), progress=False)
    assert residual_loss(receiver(fresh), fresh) < before - 0.01


@pytest.mark.parametrize(
    ("name", "waveform", "tx"),
    [*((name, uf.FBMC(16), 2) for name in LEARNED), ("unfolded", uf.FMT(16), 1), ("unfolded", uf.GFDM(16), 1)],
)
def test_other_links_train(name, waveform, tx):
    frame = uf.Frame(waveform, symbols=20, tx=tx)
    receiver = uf.make_receiver(name, frame, iterations=2)
    before = values(receiver)
    settings = Settings(steps=2, constellations=["qpsk", "16qam"], **BRIEF)
    train(receiver, uf.Simulator(frame, "peda", 2 * tx), settings, progress=False)
    moved = values(receiver) != before
    assert values(receiver).isfinite().all() and receiver.frame is frame
    if name in ("unfolded_net", "unfolded_adaptive"):  # their limits move only in frames that reach them
        parts = zip(
            receiver.named_parameters(), moved.split([one.numel() for one in receiver.parameters()]), strict=True
        )
        assert all(
            part.any() for (key, _), part in parts if any(word in key for word in ("step", "damping", "network"))
        )
    else:
        assert moved.all()


def test_the_adaptive_receiver_trains_at_its_own_depth_and_keeps_the_rest():
    receiver, passes = uf.make_receiver("unfolded_adaptive", FRAME), []
    layers, tolerance = len(receiver.layers), receiver.tolerance
    for layer in set(receiver.layers):
        layer.register_forward_hook(lambda layer, *_: passes.append(layer.training))
    train(receiver, uf.Simulator(FRAME), Settings(steps=1, depth=2, **BRIEF), progress=False)
    assert passes == [True, True, False, False]
    assert (len(receiver.layers), receiver.tolerance, len(set(receiver.layers))) == (layers, tolerance, DISTINCT_LAYERS)


def test_all_goes_back_to_the_device_that_it_was_on(monkeypatch):
    monkeypatch.setattr(Trainer, "fit", lambda _, module, *__, **___: module.to_empty(device="cpu"))  # as its teardown
    receiver, simulator = network().to("meta"), uf.Simulator(FRAME).to("meta")
    train(receiver, simulator)
    assert values(receiver).is_meta and simulator.anchor.is_meta


def test_training_leaves_every_generator_as_it_was(monkeypatch):
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda _: pytest.fail("every GPU was seeded"))
    receiver, before = network(), torch.get_rng_state()
    train(receiver, uf.Simulator(FRAME), Settings(steps=2, **BRIEF))
    assert torch.equal(torch.get_rng_state(), before)


def test_a_step_seeds_its_own_gpu_alone_and_gives_the_state_back(monkeypatch):
    other, own = generators = torch.Generator().manual_seed(1), torch.Generator().manual_seed(2)
    monkeypatch.setattr(torch.cuda, "default_generators", generators)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda index: generators[index].get_state())
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda state, index: generators[index].set_state(state))
    before = own.get_state()
    with _seeded(7, torch.device("cuda", 1)):
        assert (other.initial_seed(), own.initial_seed(), torch.initial_seed()) == (1, 7, 7)
        torch.rand(3, generator=own)
    assert torch.equal(own.get_state(), before)


def test_the_validation_loss_is_that_of_the_frames_of_its_device(monkeypatch):
    monkeypatch.setattr(ReceiverTraining, "to", lambda self, device: self.source.to(device))  # the weights can stay
    receiver, settings = network(), Settings(**BRIEF)
    with Pretended():
        asked = validation_loss(receiver, uf.Simulator(FRAME), settings, "meta")
        assert asked == validation_loss(receiver, uf.Simulator(FRAME).to("meta"), settings)
    assert asked != pytest.approx(validation_loss(receiver, uf.Simulator(FRAME), settings), rel=0.01)


def test_pilots_and_pulse_train_with_a_frozen_receiver_and_come_back_from_its_file(tmp_path):
    def link():
        plain = uf.Frame(uf.FBMC(), 12)
        pulse, pilots = (nn.Parameter(torch.tensor(array)) for array in (plain.waveform.prototype, plain.pilots))
        frame = uf.Frame(uf.FBMC(prototype=pulse), pilots=pilots, pilot_mask=plain.pilot_mask)
        return frame, uf.pretrained("unfolded", frame)

    (frame, receiver), (fresh, other) = link(), link()
    settings = Settings(steps=2, constellations=["qpsk", "16qam"], **BRIEF)
    train(receiver, uf.Simulator(frame, "vehb"), settings, progress=False)
    assert all((new != old).any() for new, old in zip(frame.parameters(), fresh.parameters(), strict=True))
    assert torch.equal(values(receiver.layers), values(other.layers))
    uf.save_weights(receiver, tmp_path / "w")
    samples = uf.Simulator(frame)(2, 10).samples
    for loaded in (uf.load_weights(other, tmp_path / "w"), uf.pretrained("unfolded", frame.frozen(), tmp_path / "w")):
        torch.testing.assert_close(loaded(samples).llr, receiver(samples).llr)
    with pytest.raises(uf.UnfoldedError, match="one Frame"):
        train(uf.ALS(frame.frozen(), learnable=True), uf.Simulator(frame))


def test_interrupted_training_resumes_to_the_same_weights(tmp_path):
    def interrupt(_):
        saves.append(None)
        if len(saves) == 2:
            raise OSError("the power failed")

    saves, simulator, settings = [], uf.Simulator(FRAME), Settings(steps=9, validate_every=3, **BRIEF)
    with pytest.raises(OSError, match="power"):
        train(network(), simulator, settings, out=tmp_path, save=interrupt, progress=False)
    with pytest.raises(uf.UnfoldedError, match="resume=True"):
        train(network(), simulator, settings, out=tmp_path, progress=False)
    resumed, passes = network(), []
    resumed.layers[0].register_forward_hook(lambda layer, *_: passes.append(layer.training))
    train(resumed, simulator, settings, out=tmp_path, resume=True, progress=False)
    assert sum(passes) == 6
    torch.testing.assert_close(values(resumed), values(train(network(), simulator, settings, progress=False)))
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 9


def test_a_loss_that_is_not_finite_stops_and_keeps_the_last_good_weights():
    receiver, saved = uf.ALS(FRAME, 1, learnable=True, channel_update=Watched(sound_steps=3)), []
    settings = Settings(steps=9, validate_every=2, **BRIEF)
    with pytest.raises(uf.UnfoldedError, match="not finite at step 3"):
        train(receiver, uf.Simulator(FRAME), settings, save=lambda good: saved.append(values(good)), progress=False)
    assert len(saved) == 1 and saved[0].isfinite().all() and values(receiver).isfinite().all()


def test_two_ranks_in_a_one_task_job_train_on_different_frames_and_stop_together(tmp_path, monkeypatch):
    for name, value in {"JOB_ID": 7, "NODELIST": "127.0.0.1", "NTASKS": 1, "PROCID": 0, "LOCALID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    receiver = uf.ALS(FRAME, 1, learnable=True, channel_update=Watched(tmp_path))
    settings = Settings(steps=9, validate_every=3, **BRIEF)
    with pytest.raises(SystemExit, match="143"):
        train(receiver, uf.Simulator(FRAME), settings, out=tmp_path, devices=2, progress=False)
    frames = [set((tmp_path / f"frames{rank}").read_text().split()) for rank in range(2)]
    assert len(frames[0]) == len(frames[1]) == 16 and not frames[0] & frames[1]
    assert (tmp_path / "weights0").read_text() == (tmp_path / "weights1").read_text() != "0.0\n"
    stored = torch.load(tmp_path / "last.ckpt")
    assert stored["global_step"] == 4
    assert (
        stored["state_dict"]["receiver.layers.0.channel_update.step.logit"]
        == receiver.layers[0].channel_update.step.logit
    )


@pytest.mark.parametrize(
    ("receiver", "source", "message"),
    [
        (uf.ALS(FRAME), uf.Simulator(FRAME), "nothing to train"),
        (nn.Identity(), uf.Simulator(FRAME), "nothing to train"),
        (nn.Linear(1, 1), uf.Simulator(FRAME), "Linear failed on the complex samples"),
        (network(), torch.zeros(4, 2, 999), "no labels"),
        (uf.ALS(FRAME, learnable=True, model="prior", span=4), uf.Simulator(FRAME), "receiver.span"),
    ],
)
def test_what_cannot_train_is_refused(receiver, source, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        train(receiver, source)
