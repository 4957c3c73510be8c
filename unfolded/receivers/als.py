"""The paper's receiver, and its unfolded forms for static channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

from torch import Tensor, nn

from unfolded.compiled.path import check_compiled
from unfolded.errors import UnfoldedError, check_count, check_switch, known_name, spelt
from unfolded.layers import (
    ChannelFit,
    ChannelPrior,
    Combining,
    Detection,
    PriorFit,
    Projection,
    Reconstruction,
    Remodulation,
    TapFit,
)
from unfolded.layers.detection.cancellation import cancellation_for
from unfolded.layers.detection.precoded import PrecodedCancellation, PrecodedProjection
from unfolded.layers.detection.projection import INITIAL_DAMPING
from unfolded.layers.one_tap.pilots import PilotEstimate, PilotPrior
from unfolded.layers.parameters import correction
from unfolded.link import Frame
from unfolded.link.frame import check_frame
from unfolded.receivers.assembly import LAYER_STEPS, Assembly, Own, check_step_names
from unfolded.receivers.detecting import Given, detection_step, refusal
from unfolded.receivers.dispatch import build_network
from unfolded.receivers.stack import Receiver
from unfolded.receivers.tracking import track_image, track_offset
from unfolded.receivers.turbo import Decoder
from unfolded.waveforms.base import Neighbourhood

MODELS, NETWORK_MODELS = ("one_tap", "prior", "exact"), ("adaptive", "net")
ALL_MODELS = (*MODELS, *NETWORK_MODELS)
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
            with the convolution itself. With "net" the result is a `Network`, and with "adaptive" an `Adaptive`.
        span: the taps that the prior and the exact model cover; by default 24, and more for large FFTs.
        neighbourhood: where interference is rebuilt from: "exact", or a size such as 3 or (3, 7).
        track_cfo: estimate and remove the frequency offset and each symbol's common phase.
        track_iq: estimate and remove I/Q imbalance.
        tolerance, compiled, decoder, turbo: see `Receiver`.
        detector: see `Network`. Of the other models it serves `training`, which is one tap with no layers.
        pure_delays, denoiser, without: see `Network`, which alone takes them.
        steps: your own `initialiser`, `readout`, `symbol_update`, `projection`, `reconstruction` or
            `channel_update`. One module is copied to every layer; a list gives each layer its own.

    >>> import unfolded as uf
    >>> frame = uf.Frame(uf.FBMC())
    >>> sent = uf.Simulator(frame, "peda")(frames=4, snr_db=20)
    >>> ALS(frame, iterations=5)(sent.samples).channel.shape
    torch.Size([4, 2, 1, 32])
    """

    shortcut: Any = None  # only an `Adaptive` has one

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
        detector: Own | Given | None = None,
        denoiser: Own | None = None,
        without: Sequence[str] = (),
        **steps: Own,
    ) -> None:
        model = known_name("model", model, ALL_MODELS)
        shared: dict[str, Any] = {"tied": tied, "track_cfo": track_cfo, "track_iq": track_iq, "tolerance": tolerance}
        shared |= {"compiled": compiled, "decoder": decoder, "turbo": turbo, "neighbourhood": neighbourhood}
        plugins = {"denoiser": denoiser, "without": without or None}
        if model in NETWORK_MODELS:
            shared |= plugins | {"without": without, "pure_delays": pure_delays, "soft": soft, "span": span}
            build_network(self, model, frame, iterations, learnable=learnable, detector=detector, **shared, **steps)
            return
        check_frame("a receiver", frame)
        check_step_names(steps)
        if asked := [name for name, given in plugins.items() if given is not None]:
            raise UnfoldedError(f"{asked[0]} belongs to the network: leave it out, or use unfolded_net")
        if detector is not None and (iterations or model != "one_tap" or steps.keys() & {"readout", "symbol_update"}):
            raise refusal("ALS with layers, a channel prior or a readout of its own")
        detection = detection_step(frame, cast(Given, detector))
        if frame.precoder is not None and (learnable or model != "one_tap"):
            raise UnfoldedError("the learned receivers for static channels take no precoder: use unfolded_net")
        check_switch("learnable", learnable)
        if soft is None:
            soft = learnable or model != "one_tap" or "projection" in steps or frame.precoder is not None
        prior = None if model == "one_tap" else ChannelPrior(frame, span)
        assembly = _PaperSteps(frame, iterations, learnable, steps, soft, model == "exact", prior, neighbourhood)
        assembly.detection = detection
        self._assemble(assembly, soft=soft, model=model, span=span if prior is None else prior.span, **shared)

    @property
    def own_steps(self) -> list[str]:
        """The steps that were passed in, or have been replaced or wrapped since."""
        return sorted(self._given | {name for name, _ in self._step_kinds() - self._built})

    def _assemble(
        self,
        assembly: Assembly,
        *,
        tied: bool,
        soft: bool,
        model: str,
        span: int | None,
        neighbourhood: Neighbourhood,
        track_cfo: bool,
        track_iq: bool,
        **running: Any,
    ) -> None:
        """Become the stack of these steps. `running` are the options of `Receiver`."""
        check_count("receiver.iterations", assembly.depth, 0, MAX_LAYERS)
        if span is not None and model not in ("prior", "exact"):
            raise UnfoldedError("span belongs to the prior and exact models: leave it out, or choose one of those")
        for name, value in {"tied": tied, "soft": soft, "track_cfo": track_cfo, "track_iq": track_iq}.items():
            check_switch(name, value)
        layers, readout = assembly.layers(), assembly.step("readout", -1)
        layers = layers[:1] * len(layers) if tied else layers
        Receiver.__init__(self, assembly.frame, assembly.step("initialiser"), layers, readout, **running)
        if self.turbo is not None and (not soft or isinstance(layers[-1].projection, nn.Identity)):
            fix = "leave it out" if soft else "set receiver.soft=true"
            raise UnfoldedError(f"receiver.turbo needs soft decisions to sharpen: {fix}, or use unfolded_adaptive")
        self.options: dict[str, Any] = {
            "iterations": assembly.depth,
            "learnable": assembly.learnable,
            "tied": tied,
            "soft": soft,
            "model": model,
            "span": span,
            "neighbourhood": list(neighbourhood)
            if isinstance(neighbourhood, tuple)
            else spelt(neighbourhood, ["exact"]),
        }
        self.retired: dict[str, Tensor] = {}
        self._given, self._built = set(assembly.own), self._step_kinds()
        if track_cfo:
            track_offset(self)
        if track_iq:
            track_image(self)
        check_compiled(self)

    def _step_kinds(self) -> set[tuple[str, tuple[type, ...]]]:
        steps = [(name, getattr(layer, name, layer)) for layer in dict.fromkeys(self.layers) for name in LAYER_STEPS]
        return {(name, tuple(map(type, step.modules()))) for name, step in [*steps, ("readout", self.readout)]}


@dataclass
class _PaperSteps(Assembly):
    """The prior and the calibration of variances are shared by all steps."""

    soft: bool
    exact: bool
    prior: ChannelPrior | None
    neighbourhood: Neighbourhood
    detection: nn.Module | None = None

    def __post_init__(self) -> None:
        self.calibration = correction(self.learnable)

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

    def readout(self) -> nn.Module:
        linear = self.symbol_update(soft=True)
        return linear if self.detection is None else nn.Sequential(linear, self.detection)
