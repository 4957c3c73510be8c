"""`unfolded_adaptive`."""

import contextlib
import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from unfolded.compiled.tunable import Run
from unfolded.errors import UnfoldedError
from unfolded.layers import State
from unfolded.layers.resolution import net_depth
from unfolded.link import Frame
from unfolded.quality.estimate import Estimate, in_order
from unfolded.receivers.adaptive.early_exit import StallExit
from unfolded.receivers.adaptive.fallback import convolution_fails, with_fallback
from unfolded.receivers.adaptive.shortcut import shortcut_for
from unfolded.receivers.als import ALS, CLASSICAL
from unfolded.receivers.depth import Depth
from unfolded.receivers.dispatch import NETWORKS
from unfolded.receivers.network import Network
from unfolded.receivers.stack import Receiver

LEAST_DEPTH, TOLERANCE = 32, 0.3


class Adaptive(Network):
    """The network, with the same steps and weights, inside a policy that looks at each frame.

    1. A frame whose channel is static is decoded by the shipped `unfolded_exact`, which is faster. See `Shortcut`.
    2. Any other frame takes the network's layers until it has converged or stalled. See `StallExit`.
    3. A frame that the taps do not explain is decoded again from the grid. See `with_fallback`.

    With several streams it also searches for each user's frequency offset. The options are those of `Network`.

    Attributes:
        shortcut: set it to None, or `tolerance` to 0, to send every frame through the network. Its weights are
            its own, so turn it off to measure an untrained network.
        falls_back: set it to False to keep the network's result for every frame.
        fallbacks: the receivers without weights that a suspect frame goes to.
        closing: the number of the layer that was trained to come last. A frame that stops at another ends with it.
    """

    static, _model = False, "adaptive"
    fallbacks: Sequence[Receiver] = ()

    def __init__(
        self, frame: Frame, iterations: int | None = None, *, tolerance: float = TOLERANCE, **options: Any
    ) -> None:
        super().__init__(frame, iterations, tolerance=tolerance, **options)
        self.shortcut = shortcut_for(self)
        self.closing = net_depth(frame) if self.options["learnable"] and not self.options["tied"] else 0
        self.falls_back = True
        self.fallbacks = []
        with contextlib.suppress(UnfoldedError):  # its pilots must separate the streams on single subcarriers
            self.fallbacks = [ALS(frame, **CLASSICAL, track_cfo=options.get("track_cfo", False))]

    @staticmethod
    def default_depth(frame: Frame) -> int:
        return adaptive_depth(frame.length, frame.waveform.fft_size)

    @property
    def second_opinion(self) -> bool:
        """The released name of `falls_back`."""
        return self.falls_back

    @second_opinion.setter
    def second_opinion(self, wanted: object) -> None:
        self.falls_back = bool(wanted)

    def solve(self, signal: Tensor, noise: Tensor | None, run: Run = operator.call) -> Estimate:
        if run is not operator.call or signal.is_meta:  # neither can branch on a frame's values
            return super().solve(signal, noise, run)
        state = self._acquire(signal, noise)
        if self.shortcut is not None and self.shortcut.stands_for(self, state):
            static, rest = self.shortcut(state)
            estimate = in_order([*static, (rest, self.from_state(state.select(rest)))] if len(rest) else static)
        else:
            estimate = self.from_state(state)
        return with_fallback(estimate, state, [self, *self.fallbacks]) if self.falls_back else estimate

    def _early_exit(self, state: State) -> Depth:
        return StallExit(state, self.tolerance, self.layers, self.closing)

    def _finish(self, state: State, iterations: Tensor | int) -> Estimate:
        return dataclasses.replace(super()._finish(state, iterations), one_tap=convolution_fails(state))

    def _inner_receivers(self) -> list[Receiver]:
        return list(self.fallbacks)

    def _beyond_stack(self) -> str:
        return "it chooses a model for each frame"


NETWORKS["adaptive"] = Adaptive


def adaptive_depth(length: int, fft_size: int) -> int:
    """The most layers: one for every two symbols of a long frame, which decision-directed tracking must cross."""
    return max(LEAST_DEPTH, length // fft_size // 2)
