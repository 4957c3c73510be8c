"""`unfolded_net`: the builder of the network."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, cast

from torch import nn

from unfolded.errors import UnfoldedError, check_switch, known_name
from unfolded.layers import Layer, Projection, Remodulation
from unfolded.layers.detection.precoded import projection_for, symbol_update_for
from unfolded.layers.detection.projection import INITIAL_DAMPING
from unfolded.layers.network import DecisionFit, PilotFit, Reliability, ReliabilityWeights, TapEstimator
from unfolded.layers.parameters import correction, step_size
from unfolded.layers.resolution import check_separable, net_depth, pilot_limits
from unfolded.link import Frame
from unfolded.link.frame import check_frame
from unfolded.receivers.als import ALS
from unfolded.receivers.assembly import PLUGINS, Assembly, Own, check_step_names
from unfolded.receivers.detecting import Given, detector_for
from unfolded.receivers.dispatch import NETWORKS
from unfolded.receivers.turbo import Decoder
from unfolded.sync.users import UserOffsets, has_user_offsets
from unfolded.waveforms.base import Neighbourhood

PARTS = (  # that `without` switches off
    *("whitening", "noise_levels", "delay_prior", "doppler_prior", "blind_doppler", "path_subspace"),
    *("admission", "decision_weights", "reliability", "joint_detection"),
)
DISTINCT_LAYERS = 10  # a deeper stack repeats the last


class Network(ALS):
    """The unfolded network for time-varying channels, untrained; `pretrained` loads its weights.

    It is one static graph: its depth follows from the frame's description alone, and no step branches on the data.

    Args:
        iterations: the number of layers; by default `default_depth(frame)`.
        detector: a module from (y, h, variance) at each payload point to LLRs, or a name of `make_detector`.
        denoiser: a module from (taps, variance) to new taps, after each layer's channel fit.
        without: the names among `PARTS` to switch off. Each falls back to its neutral rule.
        pure_delays: a grid was made from paths on the subcarriers, as Sionna makes it.
        soft, span, neighbourhood: the network has no such choice. Its decisions are soft, it finds its own span of
            taps, and it rebuilds all interference.
        learnable, tied, track_cfo, track_iq, tolerance, compiled, decoder, turbo, steps: see `ALS`. A detector or a
            denoiser is copied to every layer or listed for each, as a step is.

    >>> import unfolded as uf
    >>> len(Network(uf.Frame(uf.OFDM(), pilots="scattered")).layers)
    4
    """

    static, footprint, _model = True, 2, "net"

    def __init__(
        self,
        frame: Frame,
        iterations: int | None = None,
        *,
        detector: Own | Given | None = None,
        denoiser: Own | None = None,
        without: Sequence[str] = (),
        pure_delays: bool = False,
        learnable: bool = True,
        tied: bool = False,
        track_cfo: bool = False,
        track_iq: bool = False,
        tolerance: float = 0.0,
        compiled: bool | str = False,
        decoder: Decoder | None = None,
        turbo: int | None = None,
        soft: bool | None = None,
        span: None = None,
        neighbourhood: Neighbourhood = None,
        **steps: Own,
    ) -> None:
        check_frame("a receiver", frame)
        known_name(f"model of {type(self).__name__}", steps.pop("model", self._model), [self._model])  # as in options
        check_step_names(steps)
        check_switch("learnable", learnable)
        if soft is not None and not soft:
            raise UnfoldedError("the network weighs decisions by their variance: leave soft out")
        both = (_detectors(frame, detector), denoiser)
        plugins = {name: given for name, given in zip(PLUGINS, both, strict=True) if given is not None}
        _check_plugins(plugins, steps)
        depth, without = self.default_depth(frame) if iterations is None else iterations, _checked_parts(without)
        self._assemble(
            _NetworkSteps(frame, depth, learnable, steps | plugins, without, pure_delays, not self.static),
            tied=tied,
            soft=True if soft is None else soft,
            model=self._model,
            span=span,
            neighbourhood=neighbourhood,
            track_cfo=track_cfo,
            track_iq=track_iq,
            tolerance=tolerance,
            compiled=compiled,
            decoder=decoder,
            turbo=turbo,
        )
        self.options["without"] = without

    @staticmethod
    def default_depth(frame: Frame) -> int:
        return net_depth(frame)


NETWORKS["net"] = Network


@dataclass
class _NetworkSteps(Assembly):
    """Each step has scalars of its own, and all share the bases of one `TapEstimator`."""

    without: list[str]
    pure_delays: bool
    may_branch: bool

    def __post_init__(self) -> None:
        frame = self.frame
        check_separable(frame)
        self.estimator = TapEstimator(frame, pilot_limits(frame).taps, self.pure_delays, self.without)
        self.joint = "joint_detection" not in self.without
        # Expectation propagation needs true variances, and trained layers overrate theirs on purpose.
        self.learns_detection = self.learnable and not (frame.precoder is not None and frame.precoder.spreads)

    def initialiser(self) -> nn.Module:
        frame, fit = self.frame, PilotFit(self.estimator, learnable=self.learnable)
        return UserOffsets(frame, fit) if self.may_branch and has_user_offsets(frame) else fit

    def symbol_update(self) -> nn.Module:
        learnable = self.learns_detection
        check = Reliability(learnable=learnable, neutral="reliability" in self.without)
        return symbol_update_for(self.frame)(correction(learnable), learnable, check, joint=self.joint)

    def projection(self) -> nn.Module:
        learnable = self.learns_detection
        if self.joint or self.frame.precoder is not None:
            made = projection_for(self.frame, learnable)
        else:
            made = Projection(softness=1.0, damping=INITIAL_DAMPING * learnable, learnable=learnable)
        if isinstance(made, Projection):
            made.step = step_size(1.0, False)  # a longer one flips close decisions to and fro
        return made

    def reconstruction(self) -> nn.Module:
        weights = ReliabilityWeights(self.frame, self.learnable, "admission" in self.without)
        return nn.Sequential(Remodulation(), weights)

    def channel_update(self) -> nn.Module:
        return DecisionFit(self.estimator, learnable=self.learnable)

    readout = symbol_update

    def step(self, name: str, index: int = 0) -> nn.Module:
        made = super().step(name, index)
        if name in ("symbol_update", "readout") and "detector" in self.own:
            made.detector = self._copy_of_own("detector", index)
        if name == "channel_update" and "denoiser" in self.own:
            cast(DecisionFit, made).update.denoiser = self._copy_of_own("denoiser", index)
        return made

    def layers(self) -> list[Layer]:
        listed = any(isinstance(given, Sequence) for given in self.own.values())
        layers = [self._layer(index) for index in range(self.depth if listed else min(self.depth, DISTINCT_LAYERS))]
        return layers + layers[-1:] * (self.depth - len(layers))


def _detectors(frame: Frame, given: Own | Given | None) -> Own | None:
    if isinstance(given, Sequence) and not isinstance(given, str):
        return [detector_for(frame, each) for each in given]
    return None if given is None else detector_for(frame, given)


def _check_plugins(plugins: Collection[str], steps: Collection[str]) -> None:
    """Refuse a detector or a denoiser that would have no effect."""
    for plugin, step in (("detector", "symbol_update"), ("detector", "readout"), ("denoiser", "channel_update")):
        if plugin in plugins and step in steps:
            raise UnfoldedError(f"a {plugin} works within the network's own {step}: pass only one of the two")


def _checked_parts(without: Any) -> list[str]:
    if isinstance(without, str) or not isinstance(without, Sequence):
        raise UnfoldedError(f"without must be a list of names, as [whitening], not {without!r}")
    return sorted({known_name("part of the network", name, PARTS) for name in without})
