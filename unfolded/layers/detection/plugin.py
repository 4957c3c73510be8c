"""A detector in a receiver: from y = h·x + n at each point of the grid to LLRs, and from those to decisions."""

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError
from unfolded.layers.state import Detected, State
from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.tensors import as_complex


def check_detector(frame: Frame) -> None:
    """Refuse a frame whose points are not each a channel for complex symbols."""
    if frame.waveform.real:
        raise UnfoldedError(
            "detector= cannot serve OQAM, whose points also hold their neighbours' symbols on the imaginary axis: "
            "use OFDM, FMT or GFDM, or wrap the network's symbol_update"
        )
    if frame.precoder is not None:
        raise UnfoldedError(
            "detector= cannot serve a precoder, as the antennas then do not send constellation points: "
            "leave one of them out, or wrap the network's symbol_update"
        )


class OneTapDetector(nn.Module):
    """The step that calls a detector after linear detection on the one-tap model.

    The variance of that detection holds the noise, the channel's error and what the model leaves out. Without its
    noise enhancement it is the variance at an antenna.
    """

    def __init__(self, detector: nn.Module) -> None:
        super().__init__()
        self.detector = detector

    def forward(self, state: State, channel: Tensor | None = None) -> State:
        """`channel` [batch, rx, tx, subcarrier, symbol] takes the place of the state's."""
        channel = state.channel[..., None] if channel is None else channel
        amplitude = state.frame.amplitude
        others = state.combined - amplitude * state.equalized  # superimposed pilots, and the neighbours' symbols
        variance = (2 * amplitude**2 * state.equalized_variance / state.enhancement).mean(1, keepdim=True)
        return _called(self.detector, state, state.grid - mix(channel, others), amplitude * channel, variance)


def detect(detector: nn.Module, state: State, variance: Tensor) -> State:
    """Call the detector on the state's channel model. `variance` is [batch, 1, subcarrier, symbol]."""
    channel = state.link.one_tap(state) * state.frame.amplitude
    received = state.link.residual_grid(state) + mix(channel, as_complex(state.frame.without_pilots(state.symbols)))
    return _called(detector, state, received, channel, variance)


def following(detector: nn.Module, frame: Frame) -> nn.Module:
    """One of `unfolded.detectors` with this frame's constellation, which training changes. Any other as it is."""
    return getattr(detector, "with_constellation", lambda _: detector)(frame.constellation)


def _called(detector: nn.Module, state: State, received: Tensor, channel: Tensor, variance: Tensor) -> State:
    """The state with the LLRs of `detector(y, h, variance)` on the payload's points."""
    frame, detector = state.frame, following(detector, state.frame)
    both = torch.cat([received.unsqueeze(2), channel.expand(-1, -1, -1, *received.shape[2:])], 2)
    both = both if state.whitening is None else state.whitening.root()(both)
    points = frame.payload_points(both).permute(0, 3, 1, 2)
    llr = detector(points[..., 0], points[..., 1:], frame.payload_points(variance.expand_as(received[:, :1]))[:, 0])
    shape = (*points.shape[:2], frame.tx, frame.constellation.bits)
    if not isinstance(llr, Tensor) or llr.shape != shape or not llr.is_floating_point():
        found = f"{llr.dtype} {list(llr.shape)}" if isinstance(llr, Tensor) else type(llr).__name__
        raise UnfoldedError(f"the detector must return LLRs [batch, point, tx, bit] = {list(shape)}, not {found}")
    llr = frame.spread(llr.to(variance.dtype).transpose(1, 2).flatten(1))
    return state.replace(detected=Detected(llr, state.equalized, state.equalized_variance), joint=None)


def decided_by_detector(state: State) -> State:
    """The state with the symbols' mean and variance under the detector's LLRs and the decoder's, bit by bit."""
    frame, llr = state.frame, state.detector_llr()
    llr = llr if state.prior is None else llr + state.prior
    mean, variance = frame.constellation.posterior(torch.zeros_like(state.symbols), llr.new_full((), 1e9), llr)
    mean, variance = frame.with_unknown(mean, variance, state.equalized, state.equalized_variance)
    variance = variance * frame.data_weight(like=variance)
    return state.replace(symbols=frame.with_pilots(mean, mean), symbol_variance=variance, covariance=None)
