"""Semi-blind multicarrier receivers in PyTorch: classical ALS and its unfolded networks."""

import importlib
from typing import TYPE_CHECKING, Any

from unfolded import _moved as _moved
from unfolded.errors import UnfoldedError, UnfoldedWarning

if TYPE_CHECKING:
    from unfolded import detectors as detectors
    from unfolded import io as io
    from unfolded import layers as layers
    from unfolded import link as link
    from unfolded import receivers as receivers
    from unfolded import waveforms as waveforms
    from unfolded.decoding import decode
    from unfolded.exporting import export
    from unfolded.io.weights import load_weights, pretrained, save_weights
    from unfolded.link import LDPC, Frame, Interferer, Neighbour, Radio, Simulator, Tone, User
    from unfolded.quality.diagnose import diagnose
    from unfolded.receivers import ALS, Adaptive, Estimate, Network, make_receiver
    from unfolded.waveforms import FBMC, FMT, GFDM, OFDM, FilterBank

__version__ = "0.1.0"

__all__ = [
    "ALS",
    "FBMC",
    "FMT",
    "GFDM",
    "LDPC",
    "OFDM",
    "Adaptive",
    "Estimate",
    "FilterBank",
    "Frame",
    "Interferer",
    "Neighbour",
    "Network",
    "Radio",
    "Simulator",
    "Tone",
    "UnfoldedError",
    "UnfoldedWarning",
    "User",
    "decode",
    "diagnose",
    "export",
    "load_weights",
    "make_receiver",
    "pretrained",
    "save_weights",
]

# Each is imported on first use, so that the command's help and completion start without torch.
_HOMES = {
    "decoding": ("decode",),
    "exporting": ("export",),
    "io.weights": ("load_weights", "pretrained", "save_weights"),
    "link": ("LDPC", "Frame", "Interferer", "Neighbour", "Radio", "Simulator", "Tone", "User"),
    "quality.diagnose": ("diagnose",),
    "receivers": ("ALS", "Adaptive", "Estimate", "Network", "make_receiver"),
    "waveforms": ("FBMC", "FMT", "GFDM", "OFDM", "FilterBank"),
}
_MODULES = (
    *("atomic", "decoding", "detectors", "evaluation", "io", "layers", "link", "receivers", "tensors", "training"),
    "waveforms",
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # or a checker would take any misspelt name

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            importlib.import_module("unfolded.io.weights")  # as `unfolded.io` has always had it
            return importlib.import_module(f"unfolded.{name}")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"unfolded.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'unfolded' has no attribute {name!r}")
