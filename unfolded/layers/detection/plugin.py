"""A user's detector in a layer: from y = h·x + n at each point of the grid to LLRs, and from those to decisions."""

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
            "use OFDM, FMT or GFDM, or wrap the layers' symbol_update"
        )
    if frame.precoder is not None:
        raise UnfoldedError(
            "detector= cannot serve a precoder, as the antennas then do not send constellation points: "
            "leave one of them out, or wrap the layers' symbol_update"
        )


def detect(detector: nn.Module, state: State, variance: Tensor) -> State:
    """Call `detector(y, h, variance)` on the payload's points. `variance` is [batch, 1, subcarrier, symbol]."""
    frame, channel = state.frame, state.link.one_tap(state) * state.frame.amplitude
    received = state.link.residual_grid(state) + mix(channel, as_complex(frame.without_pilots(state.symbols)))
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
