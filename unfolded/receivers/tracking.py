"""Giving a receiver the steps that acquire and track a frequency offset or an I/Q imbalance."""

from torch import nn

from unfolded.errors import UnfoldedError
from unfolded.layers import Layer
from unfolded.layers.network import PilotFit
from unfolded.layers.network.phase import PhaseSearch, WeightedPhaseTracking
from unfolded.layers.tracking.imbalance import ImageRemoval, ImageTracking
from unfolded.layers.tracking.phase import Carrier, PhaseTracking
from unfolded.receivers.banded import Banded
from unfolded.receivers.stack import Receiver
from unfolded.sync.offset import Acquisition


def track_offset(receiver: Receiver) -> None:
    """Make a receiver estimate and remove the offset and each symbol's phase. Its weights stay as they are.

    Structure-blind layers make no decisions to track with, so they keep what the acquisition found.
    """
    for inner in receiver._inner_receivers():
        track_offset(inner)
    if any(isinstance(step, Acquisition) for step in receiver.acquisition.modules()):
        return
    pilot_fit = next((step for step in receiver.initialiser.modules() if isinstance(step, PilotFit)), None)
    frame = receiver.frame
    acquisition = Acquisition(frame, None if pilot_fit is None else pilot_fit.estimator.doppler)
    carrier = acquisition.search.carrier
    receiver.acquisition = _chained(receiver.acquisition, acquisition)
    if pilot_fit is not None and frame.precoder is None and not frame.superimposed:  # it needs a constellation
        receiver.initialiser = nn.Sequential(receiver.initialiser, PhaseSearch(frame, carrier))
    for layer in _deciding_layers(receiver):
        layer.tracking = _chained(
            layer.tracking, (PhaseTracking if pilot_fit is None else WeightedPhaseTracking)(carrier)
        )


def track_image(receiver: Receiver) -> None:
    """Make a receiver estimate and remove I/Q imbalance. That comes before any offset is taken out."""
    if isinstance(receiver, Banded):
        raise UnfoldedError("track_iq needs each subcarrier's mirror, which bands of their own split: leave it out")
    if any(isinstance(step, ImageRemoval) for step in receiver.acquisition.modules()):
        return
    receiver.acquisition = _chained(ImageRemoval(), receiver.acquisition)
    for layer in _deciding_layers(receiver):
        layer.tracking = _chained(layer.tracking, ImageTracking(Carrier(receiver.frame)))


def _deciding_layers(receiver: Receiver) -> list[Layer]:
    """Each once, though tied layers are one module."""
    layers = [layer for layer in dict.fromkeys(receiver.layers) if isinstance(layer, Layer)]
    return [layer for layer in layers if not isinstance(layer.projection, nn.Identity)]


def _chained(*steps: nn.Module) -> nn.Module:
    active = [step for step in steps if not isinstance(step, nn.Identity)]
    return active[0] if len(active) == 1 else nn.Sequential(*active)
