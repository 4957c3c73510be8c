"""What a training run can be told."""

from collections.abc import Sequence
from dataclasses import dataclass

from unfolded.errors import UnfoldedError, check_count, check_number, known_name
from unfolded.layers.resolution import net_depth
from unfolded.link import Constellation
from unfolded.link.ranges import limits
from unfolded.receivers import Perfect, Receiver
from unfolded.receivers.assembly import PLUGINS

LOSSES = ("both", "nmse", "bce", "residual")
PRIOR_FRAMES = 16_000
MAX_PRIOR_FRAMES = 200_000


@dataclass(frozen=True)
class Settings:
    """The schedule of a training run: Adam, with a learning rate that falls along a cosine.

    Attributes:
        batch: frames a step, on each device.
        snr_db: every frame draws its own SNR from this range.
        loss: "nmse" of the channel, "bce" on the bits, "both", or "residual", which needs no labels.
        constellations: the steps take these in turn, in place of the frame's own, for weights that serve them all.
        learning_rate: for the bounded scalars of the steps.
        network_learning_rate: for all other parameters, such as those of a neural step.
        validate_every: steps between validations. Each also writes the checkpoint and the weights.
        prior_frames: channels that the prior is fitted to before the first step. By default a fresh prior gets
            16,000, and one that has been fitted or loaded stays as it is.
        depth: the layers that are unrolled. By default all, or for the adaptive model as many as `unfolded_net` has.
        only: "detector" or "denoiser": train that, and freeze the rest of the receiver.
    """

    steps: int = 240
    batch: int = 16
    snr_db: float | Sequence[float] = (0.0, 40.0)
    loss: str = "both"
    constellations: Sequence[str] = ()
    learning_rate: float = 0.04
    network_learning_rate: float = 0.003
    validate_every: int = 60
    validation_frames: int = 192
    prior_frames: int | None = None
    seed: int = 0
    depth: int | None = None
    only: str | None = None

    def __post_init__(self) -> None:
        for key in ("steps", "batch", "validate_every", "validation_frames"):
            check_count(f"training.{key}", getattr(self, key))
        check_count("training.prior_frames", self.prior_frames or 0, 0, MAX_PRIOR_FRAMES)
        check_count("training.depth", 1 if self.depth is None else self.depth)
        check_count("seed", self.seed, 0)
        check_number("training.learning_rate", self.learning_rate, 0)
        check_number("training.network_learning_rate", self.network_learning_rate, 0)
        object.__setattr__(self, "loss", known_name("loss", self.loss, LOSSES))
        if self.only is not None:
            object.__setattr__(self, "only", known_name("training.only", self.only, PLUGINS))
        if isinstance(self.constellations, str) or not isinstance(self.constellations, Sequence):
            raise UnfoldedError(f"training.constellations must be a list, as [qpsk,16qam], not {self.constellations!r}")
        for name in self.constellations:
            Constellation(name)
        limits("snr_db", self.snr_db, 300)

    def depth_of(self, receiver: Receiver | Perfect) -> int:
        adaptive = getattr(receiver, "options", {}).get("model") == "adaptive"
        return min(
            len(receiver.layers), self.depth or (net_depth(receiver.frame) if adaptive else len(receiver.layers))
        )
