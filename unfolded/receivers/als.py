"""The paper's receiver and its unfolded forms, assembled from steps."""

import contextlib
import copy
from collections.abc import Collection, Sequence
from typing import Any, TypeGuard, cast

from torch import Tensor, nn

from unfolded.compiled.path import check_compiled
from unfolded.errors import UnfoldedError, check_count, check_name, check_switch, known_name
from unfolded.layers import (
    ChannelFit,
    ChannelPrior,
    Combining,
    Detection,
    Layer,
    PriorFit,
    Projection,
    Reconstruction,
    Remodulation,
    TapFit,
)
from unfolded.layers.detection.cancellation import cancellation_for
from unfolded.layers.detection.plugin import check_detector
from unfolded.layers.detection.precoded import (
    PrecodedCancellation,
    PrecodedProjection,
    projection_for,
    symbol_update_for,
)
from unfolded.layers.detection.projection import INITIAL_DAMPING
from unfolded.layers.network import DecisionFit, PilotFit, Reliability, ReliabilityWeights, TapEstimator
from unfolded.layers.one_tap.pilots import PilotEstimate, PilotPrior
from unfolded.layers.parameters import correction, step_size
from unfolded.layers.resolution import net_depth, pilot_limits
from unfolded.link import Frame
from unfolded.link.frame import check_frame
from unfolded.receivers.adaptive.fallback import SecondOpinion
from unfolded.receivers.stack import Receiver
from unfolded.receivers.tracking import track_image, track_offset
from unfolded.receivers.turbo import Decoder
from unfolded.sync.users import UserOffsets
from unfolded.waveforms.base import Neighbourhood

MODELS = ("one_tap", "prior", "exact", "adaptive", "net")
MOVING = ("adaptive", "net")
LAYER_STEPS = ("symbol_update", "projection", "reconstruction", "channel_update")
PLUGINS = ("detector", "denoiser")
PARTS = (  # of the network, that `without` switches off
    *("whitening", "noise_levels", "delay_prior", "doppler_prior", "blind_doppler", "path_subspace"),
    *("admission", "decision_weights", "reliability", "joint_detection"),
)
DISTINCT_LAYERS = 10  # of the moving models; a deeper stack repeats the last
CLASSICAL: dict[str, Any] = {"iterations": 20, "tolerance": 1e-4}
MAX_LAYERS = 10_000


class ALS(Receiver):
    """Alternating least squares with projection: by default the paper's informed receiver, and ILSP for MIMO.

    Args:
        iterations: the number of layers.
        learnable: make the steps, damping, softness and interference weights parameters.
        tied: all layers share one set of parameters.
        soft: project onto the posterior mean. By default the paper's receiver alone decides hard.
        model: "one_tap" is the paper's; "prior" adds a channel prior; "exact" also replaces one tap per subcarrier
            with the convolution itself; "net" lets the taps move, and learns their prior from each frame; "adaptive"
            adds to that the search for users' offsets and the check of the model, which branch on the data.
        span: the taps that the prior and the exact model cover; by default 24, and more for large FFTs.
        neighbourhood: where interference is rebuilt from: "exact", or a size such as 3 or (3, 7).
        track_cfo: estimate and remove the frequency offset and each symbol's common phase.
        track_iq: estimate and remove I/Q imbalance.
        pure_delays: for the moving models, a grid was made from paths on the subcarriers, as Sionna makes it.
        detector: for the moving models, a module from (y, h, variance) at each payload point to LLRs.
        denoiser: for them, a module from (taps, variance) to new taps, after each layer's refit.
        without: for them, the names among `PARTS` to switch off.
        tolerance, compiled, decoder, turbo: see `Receiver`.
        steps: your own `initialiser`, `readout`, `symbol_update`, `projection`, `reconstruction` or
            `channel_update`. One module is copied to every layer; a list gives each layer its own. So it is for
            `detector` and `denoiser` too.

    >>> import unfolded as uf
    >>> frame = uf.Frame(uf.FBMC())
    >>> sent = uf.Simulator(frame, "peda")(frames=4, snr_db=20)
    >>> ALS(frame, iterations=5)(sent.samples).channel.shape
    torch.Size([4, 2, 1, 32])
    """

    def __init__(
        self,
        frame: Frame,
        iterations: int = 5,
        *,
        learnable: bool = False,
        tied: bool = False,
        soft: bool | None = None,
        model: str = "one_tap",
        span: int | None = None,
        neighbourhood: Neighbourhood = None,
        track_cfo: bool = False,
        track_iq: bool = False,
        tolerance: float = 0.0,
        compiled: bool | str = False,
        decoder: Decoder | None = None,
        turbo: int | None = None,
        pure_delays: bool = False,
        detector: nn.Module | Sequence[nn.Module] | None = None,
        denoiser: nn.Module | Sequence[nn.Module] | None = None,
        without: Sequence[str] = (),
        **steps: nn.Module | Sequence[nn.Module],
    ) -> None:
        check_frame("a receiver", frame)
        check_count("receiver.iterations", iterations, 0, MAX_LAYERS)
        check_name("model", model, MODELS)
        for name in steps:
            check_name("receiver option or step", name, (*LAYER_STEPS, "initialiser", "readout"))
        if soft is None:
            soft = learnable or model != "one_tap" or "projection" in steps or frame.precoder is not None
        if frame.precoder is not None and model not in MOVING and (learnable or model != "one_tap"):
            raise UnfoldedError("the learned receivers for still channels take no precoder: use unfolded_net")
        switches = {"learnable": learnable, "tied": tied, "soft": soft, "track_cfo": track_cfo, "track_iq": track_iq}
        for name, value in switches.items():
            check_switch(name, value)
        shared = frame, model, learnable, soft, span, neighbourhood
        plugins = {name: given for name, given in zip(PLUGINS, (detector, denoiser), strict=True) if given is not None}
        without, steps = _checked_parts(frame, model, without, plugins, steps), steps | plugins
        parts = _AdaptiveParts(*shared, pure_delays, without) if model in MOVING else _Parts(*shared)

        def own(name: str, index: int) -> nn.Module:
            given = steps[name]
            if isinstance(given, nn.Module):
                return copy.deepcopy(given, {id(part): part for part in frame.modules()})  # all share the one frame
            if not isinstance(given, Sequence) or len(given) != iterations or not iterations:
                raise UnfoldedError(f"{name} must be a torch module, or a list of one for each of {iterations} layers")
            return given[index]

        def step(name: str, index: int = 0) -> nn.Module:
            made = own(name, index) if name in steps else getattr(parts, name)()
            if name in ("symbol_update", "readout") and "detector" in steps:
                made.detector = own("detector", index)
            if name == "channel_update" and "denoiser" in steps:
                cast(DecisionFit, made).update.denoiser = own("denoiser", index)
            return made

        listed = any(isinstance(given, Sequence) for given in steps.values())
        distinct = min(iterations, DISTINCT_LAYERS) if model in MOVING and not listed else iterations
        layers = [Layer(*(step(name, index) for name in LAYER_STEPS)) for index in range(distinct)]
        layers += layers[-1:] * (iterations - distinct)
        readout = (
            own("symbol_update", -1) if "symbol_update" in steps and "readout" not in steps else step("readout", -1)
        )
        layers = layers[:1] * iterations if tied else layers
        first = step("initialiser")
        super().__init__(
            frame, first, layers, readout, tolerance=tolerance, compiled=compiled, decoder=decoder, turbo=turbo
        )
        if turbo and (not soft or isinstance(layers[-1].projection, nn.Identity)):
            fix = "leave it out" if soft else "set receiver.soft=true"
            raise UnfoldedError(f"receiver.turbo needs soft decisions to sharpen: {fix}, or use unfolded_adaptive")
        self.options: dict[str, Any] = {
            "iterations": iterations,
            "learnable": learnable,
            "tied": tied,
            "soft": soft,
            "model": model,
            "span": None if parts.prior is None else parts.prior.span,
            "neighbourhood": list(neighbourhood) if isinstance(neighbourhood, tuple) else neighbourhood,
        }
        if model in MOVING:
            self.options["without"] = without
        self.retired: dict[str, Tensor] = {}
        self._given, self._built = set(steps), self._step_kinds()
        self.static, self.footprint = model == "net", 2 if model in MOVING else 1
        if model == "adaptive":
            self.second_opinion = SecondOpinion()
            self.closing = net_depth(frame) if learnable and not tied else 0
            with contextlib.suppress(UnfoldedError):  # its pilots must separate the antennas on single subcarriers
                self.fallbacks.append(ALS(frame, **CLASSICAL))
        if track_cfo:
            track_offset(self)
        if track_iq:
            track_image(self)
        check_compiled(self)

    @property
    def own_steps(self) -> list[str]:
        """The steps that were passed in, or have been replaced or wrapped since."""
        return sorted(self._given | {name for name, _ in self._step_kinds() - self._built})

    def _step_kinds(self) -> set[tuple[str, tuple[type, ...]]]:
        steps = [(name, getattr(layer, name, layer)) for layer in dict.fromkeys(self.layers) for name in LAYER_STEPS]
        return {(name, tuple(map(type, step.modules()))) for name, step in [*steps, ("readout", self.readout)]}


def _checked_parts(
    frame: Frame, model: str, without: Any, plugins: Collection[str], steps: Collection[str]
) -> list[str]:
    """The names in `without`, once all that only the network takes is known to have an effect."""
    if isinstance(without, str) or not isinstance(without, Sequence):
        raise UnfoldedError(f"without must be a list of names, as [whitening], not {without!r}")
    if model not in MOVING and (asked := [*plugins, *["without"] * bool(without)]):
        raise UnfoldedError(f"{asked[0]} belongs to the network: leave it out, or use unfolded_net")
    for plugin, step in (("detector", "symbol_update"), ("detector", "readout"), ("denoiser", "channel_update")):
        if plugin in plugins and step in steps:
            raise UnfoldedError(f"a {plugin} works within the network's own {step}: pass only one of the two")
    if "detector" in plugins:
        check_detector(frame)
    return sorted({known_name("part of the network", name, PARTS) for name in without})


def moves(receiver: nn.Module) -> TypeGuard[ALS]:
    """Whether it is made of the network's steps."""
    return isinstance(receiver, ALS) and receiver.options["model"] in MOVING


class _Parts:
    """The default steps of each model. The prior and the calibration of variances are shared by all of them."""

    def __init__(
        self, frame: Frame, model: str, learnable: bool, soft: bool, span: int | None, neighbourhood: Neighbourhood
    ) -> None:
        self.frame, self.learnable, self.soft, self.neighbourhood = frame, learnable, soft, neighbourhood
        self.exact = model == "exact"
        self.prior = ChannelPrior(frame, span) if model in ("prior", "exact") else None
        self.calibration = correction(learnable)
        if self.prior is None and span is not None:
            raise UnfoldedError("span belongs to the prior and exact models: leave it out, or choose one of those")

    def initialiser(self) -> nn.Module:
        pilots = PilotEstimate(self.frame, self.neighbourhood)
        if self.prior is None:
            return pilots
        smoothed = [pilots, Combining(), Detection(), PilotPrior(pilots, self.prior, self.learnable)]
        return nn.Sequential(*smoothed, Remodulation()) if self.exact else nn.Sequential(*smoothed)

    def symbol_update(self, soft: bool = False) -> nn.Module:
        if self.frame.precoder is not None:
            return PrecodedCancellation()
        if self.exact:
            return cancellation_for(self.frame)(self.calibration, self.learnable)
        return nn.Sequential(Combining(), Detection(soft or self.soft, self.calibration))

    def readout(self) -> nn.Module:
        return self.symbol_update(soft=True)

    def projection(self) -> nn.Module:
        damping = INITIAL_DAMPING if self.learnable and self.soft else 0.0
        kind = Projection if self.frame.precoder is None else PrecodedProjection
        return kind(softness=float(self.soft), damping=damping, learnable=self.learnable)

    def reconstruction(self) -> nn.Module:
        return Remodulation() if self.exact else Reconstruction(self.frame, self.neighbourhood, self.learnable)

    def channel_update(self) -> nn.Module:
        if self.prior is None:
            return ChannelFit(learnable=self.learnable)
        return (TapFit if self.exact else PriorFit)(self.prior, learnable=self.learnable)


class _AdaptiveParts(_Parts):
    """Each step has scalars of its own, and all share the bases."""

    def __init__(
        self,
        frame: Frame,
        model: str,
        learnable: bool,
        soft: bool,
        span: int | None,
        neighbourhood: Neighbourhood,
        pure_delays: bool,
        without: Sequence[str],
    ) -> None:
        super().__init__(frame, model, learnable, soft, span, neighbourhood)
        if not soft:
            raise UnfoldedError("the adaptive model weighs decisions by their variance: leave soft out")
        resolved = pilot_limits(frame).taps
        if not resolved:
            raise UnfoldedError(
                f"this receiver needs pilots that separate {frame.tx} antenna(s): add some, or use blind or krf"
            )
        self.estimator, self.without = TapEstimator(frame, resolved, pure_delays, without), without
        self.joint = "joint_detection" not in without
        self.finds_offsets = model == "adaptive" and frame.tx > 1 and frame.precoder is None
        # Expectation propagation needs true variances, and trained layers overrate theirs on purpose.
        self.tunes = learnable and not (frame.precoder is not None and frame.precoder.spreads)

    def initialiser(self) -> nn.Module:
        fit = PilotFit(self.estimator, None, self.learnable)
        return UserOffsets(self.frame, fit) if self.finds_offsets else fit

    def symbol_update(self, soft: bool = False) -> nn.Module:
        check = Reliability(learnable=self.tunes, neutral="reliability" in self.without)
        return symbol_update_for(self.frame)(correction(self.tunes), self.tunes, check, joint=self.joint)

    def projection(self) -> nn.Module:
        if self.joint or self.frame.precoder is not None:
            made = projection_for(self.frame, self.tunes)
        else:
            made = Projection(softness=1.0, damping=INITIAL_DAMPING * self.tunes, learnable=self.tunes)
        if isinstance(made, Projection):
            made.step = step_size(1.0, False)  # a longer one flips close decisions to and fro
        return made

    def reconstruction(self) -> nn.Module:
        return nn.Sequential(
            Remodulation(), ReliabilityWeights(self.frame, self.learnable, "admission" in self.without)
        )

    def channel_update(self) -> nn.Module:
        return DecisionFit(self.estimator, None, self.learnable)
