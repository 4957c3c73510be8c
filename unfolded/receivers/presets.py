"""The receivers that have names: configurations of `ALS`, the network, and the baselines."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from torch import nn

from unfolded import layers
from unfolded.compiled.path import check_compiled
from unfolded.errors import UnfoldedError, UnfoldedWarning, check_name, find_name, known_name, spelt
from unfolded.layers.detection.enumeration import SURVIVORS
from unfolded.layers.one_tap.pilots import PilotEstimate
from unfolded.layers.one_tap.symbols import NEGLIGIBLE_LEAKAGE
from unfolded.layers.one_tap.weighted import STEPS
from unfolded.link import Frame
from unfolded.link.frame import check_frame
from unfolded.receivers.adaptive.receiver import TOLERANCE, Adaptive
from unfolded.receivers.als import ALL_MODELS, ALS, CLASSICAL, NETWORK_MODELS
from unfolded.receivers.ambiguity import describe_ambiguity
from unfolded.receivers.banded import Banded
from unfolded.receivers.baselines import Bound, Genie, MatchedFilter, Perfect
from unfolded.receivers.baselines.lmmse import LMMSE
from unfolded.receivers.detecting import WITH_DETECTOR, refusal
from unfolded.receivers.network import Network
from unfolded.receivers.stack import Receiver
from unfolded.receivers.tracking import track_image


def blind(frame: Frame, **options: Any) -> ALS:
    """Structure-blind ALS. The pilots resolve its scale or, where there are none, normalisation does."""
    piloted = _has_pilots("blind", frame, options)
    steps = {
        "symbol_update": layers.Combining(),
        "projection": nn.Identity(),
        "reconstruction": layers.Unstructured(),
        "channel_update": nn.Sequential(layers.ChannelFit(), layers.Rescale()) if piloted else layers.ChannelFit(),
        "readout": _blind_readout(piloted),
    }
    start = {} if piloted else {"initialiser": layers.StrongestSymbol()}
    return _classical("blind", frame, steps | start, options)


def krf(frame: Frame, **options: Any) -> ALS:
    """Khatri-Rao factorisation: in closed form, what `blind` converges to."""
    if options.get("iterations"):
        raise UnfoldedError("krf is a closed form: leave iterations out, or use blind")
    piloted = _has_pilots("krf", frame, options)
    initialiser: nn.Module = layers.Factorisation()
    if piloted:
        initialiser = nn.Sequential(PilotEstimate(frame, options.get("neighbourhood")), initialiser, layers.Rescale())
    steps = {"initialiser": initialiser, "readout": _blind_readout(piloted)}
    return _classical("krf", frame, steps, {"iterations": 0, "tolerance": 0.0} | options)


def equal_gain(frame: Frame, **options: Any) -> ALS:
    """`informed` with `eq:IAMc` and `eq:IAMH` in place of least squares."""
    if frame.tx > 1:
        raise UnfoldedError(f"equal_gain cannot separate {frame.tx} streams: use tx=1, or informed or ilse")
    steps = {
        "symbol_update": layers.EqualGainDetection(soft=bool(options.get("soft"))),
        "channel_update": layers.EqualGainFit(),
        "readout": layers.EqualGainDetection(),
    }
    return _classical("equal_gain", frame, steps, options)


def ilse(frame: Frame, survivors: int = SURVIVORS, **options: Any) -> ALS:
    """Iterative least squares with enumeration: `informed` with the streams decided jointly."""
    update = nn.Sequential(layers.Combining(), layers.Detection(), layers.Enumeration(frame, survivors))
    return _classical("ilse", frame, {"symbol_update": update, "readout": update}, options)


def weighted(
    frame: Frame, loading: float | None = None, steps: int = STEPS, circulant: bool | None = None, **options: Any
) -> ALS:
    """`informed` with both fits weighted for the colour of the noise. See `NoiseColour` for the options.

    Interference is rebuilt exactly by default, since weighting magnifies what a neighbourhood leaves out.
    """
    colour = layers.NoiseColour(frame, loading, steps, circulant)
    own = {
        "symbol_update": nn.Sequential(layers.WeightedCombining(colour), layers.Detection(bool(options.get("soft")))),
        "channel_update": layers.WeightedFit(colour),
        "readout": nn.Sequential(layers.WeightedCombining(colour), layers.Detection()),
    }
    return _classical("weighted", frame, own, {"neighbourhood": "exact"} | options)


def network(kind: type[Network], frame: Frame, **options: Any) -> ALS:
    """`unfolded_net` or `unfolded_adaptive`. A `model` among the options overrules the name, but not its defaults."""
    if "model" not in options:
        return kind(frame, **options)
    defaults: dict[str, Any] = {"iterations": kind.default_depth(frame), "learnable": True}
    defaults["tolerance"] = 0.0 if kind.static else TOLERANCE
    return ALS(frame, **(defaults | options))


def lmmse(frame: Frame, **options: Any) -> LMMSE:
    """Pilots only, with Wiener interpolation. See `LMMSE` for the options."""
    compiled = options.pop("compiled", False)
    for key in options:
        check_name("lmmse option", key, ("profile", "doppler_hz", "track_cfo", "track_iq", "detector"))
    receiver = LMMSE(frame, **options)
    receiver.compiled = compiled
    check_compiled(receiver)  # it has no tuned path, which only "triton" minds
    return receiver


def _classical(name: str, frame: Frame, steps: dict[str, Any], options: dict[str, Any]) -> ALS:
    if options.get("model", "one_tap") != "one_tap":
        raise UnfoldedError(f"{name} works on the one-tap model: leave model out, or use informed")
    return ALS(frame, **(CLASSICAL | steps | options))


def _blind_readout(piloted: bool) -> nn.Module:
    return nn.Sequential(nn.Identity() if piloted else layers.Normalisation(), layers.Combining(), layers.Detection())


def _has_pilots(name: str, frame: Frame, options: dict[str, Any]) -> bool:
    """Without pilots, refuse what cannot work and say what stays ambiguous."""
    if frame.pilots.any():
        return True
    if frame.tx > 1:
        raise UnfoldedError(f"{name} cannot separate {frame.tx} streams without pilots: add some, or use tx=1")
    if options.get("track_cfo"):
        raise UnfoldedError(f"{name} cannot track the frequency offset without pilots: add some, or drop track_cfo")
    if not frame.waveform.real and frame.waveform.leakage > NEGLIGIBLE_LEAKAGE:
        raise UnfoldedError(
            f"{name} cannot cancel the interference of this {type(frame.waveform).__name__} without pilots: "
            "add some, or use oversampled FMT or GFDM with demodulation=zf"
        )
    warnings.warn(describe_ambiguity(frame), UnfoldedWarning, stacklevel=1)
    return False


PRESETS: dict[str, Callable[..., Receiver | Bound]] = {
    "training": partial(ALS, iterations=0),
    "lmmse": lmmse,
    "perfect": Perfect,
    "blind": blind,
    "informed": partial(ALS, **CLASSICAL),
    "krf": krf,
    "equal_gain": equal_gain,
    "ilse": ilse,
    "weighted": weighted,
    "unfolded": partial(ALS, iterations=4, learnable=True),
    "unfolded_prior": partial(ALS, iterations=4, learnable=True, model="prior"),
    "unfolded_exact": partial(ALS, iterations=5, learnable=True, model="exact"),
    "unfolded_net": partial(network, Network),
    "unfolded_adaptive": partial(network, Adaptive),
    "genie": Genie,
    "matched_filter": MatchedFilter,
}
LEARNED = ("unfolded", "unfolded_prior", "unfolded_exact", "unfolded_net", "unfolded_adaptive")
BOUNDS = ("perfect", "genie", "matched_filter")
PRECODED = ("training", "informed", "lmmse", "unfolded_net", "unfolded_adaptive", *BOUNDS)
CLOSED_FORM = ("training", "krf")
LOOPLESS = (*CLOSED_FORM, "lmmse", "blind", "perfect", "matched_filter")  # they make no decisions to feed back


def refuse_command_line_name(name: str) -> None:
    """`unfolded_turbo` is a config file. In Python the caller must pass the channel decoder."""
    if find_name(name, ["unfolded_turbo"]):
        raise UnfoldedError(
            "unfolded_turbo is a name for the command line only: in Python, write "
            'uf.pretrained("unfolded_adaptive", frame, decoder=uf.LDPC(frame), turbo=3)'
        )


def spelt_options(options: dict[str, Any]) -> dict[str, Any]:
    """With the names that are compared before a receiver is built in their canonical spelling."""
    names = {"model": ALL_MODELS, "neighbourhood": ["exact"]}
    return {key: spelt(value, names.get(key, ())) for key, value in options.items()}


def takes_detector(name: str, options: dict[str, Any]) -> bool:
    return name in WITH_DETECTOR or options.get("model") in NETWORK_MODELS


def make_receiver(name: str, frame: Frame, **options: Any) -> Receiver | Bound:
    """A receiver by name, with the `options` of `ALS` or `Network`.

    Learned ones are untrained, apart from the shortcut of `unfolded_adaptive`. See `pretrained`. A detector that
    is given by name has its shipped weights.
    """
    refuse_command_line_name(name)
    name, options = known_name("receiver", name, PRESETS), spelt_options(options)
    check_frame("a receiver", frame)
    if frame.precoder is not None and name not in PRECODED:
        raise UnfoldedError(f"{name} takes no precoder: use informed, lmmse, unfolded_net or unfolded_adaptive")
    if name in LOOPLESS:
        if options.pop("turbo", None):
            raise UnfoldedError(f"{name} has no loop for a decoder: leave turbo out, or use unfolded_adaptive or genie")
        options.pop("decoder", None)
    if not takes_detector(name, options) and options.pop("detector", None) is not None:
        raise refusal(name)
    refused = [key for key in options if key not in ("decoder", "turbo", "detector")]
    if name in BOUNDS and refused:
        but = " but detector" * (name in WITH_DETECTOR)
        raise UnfoldedError(f"{name} takes no options{but}: leave {refused[0]} out")
    if frame.bands and name not in BOUNDS:
        image = options.pop("track_iq", False)
        banded = Banded(frame, [cast(Receiver, PRESETS[name](band.frame, **options)) for band in frame.bands])
        if image:
            track_image(banded)
        return banded
    return PRESETS[name](frame, **options)
