"""From what Sionna receives on a resource grid to LLRs."""

import math
from typing import Any, cast

import numpy as np
import torch
from sionna.phy.ofdm import ResourceGrid
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError, check_number, known_name
from unfolded.io.weights import pretrained
from unfolded.layers.resolution import pilot_limits
from unfolded.link import Frame
from unfolded.receivers import Estimate, Receiver, make_receiver
from unfolded.receivers.presets import BOUNDS, LEARNED, PRESETS
from unfolded.receivers.turbo import Decoder
from unfolded.tensors import as_complex, as_tensor, constant
from unfolded.waveforms import OFDM

CONSTELLATIONS = {2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}
DATA, PILOT = 0, 1  # in Sionna's grid of types


class GridDetector(nn.Module):
    """Channel estimation and detection in one block, in place of Sionna's estimator and detector.

    Call it as `detector(y, no=None)`. `y` is [batch, 1, antenna, symbol, fft_size], or [batch, 1, antenna, time] before
    the OFDM demodulator. The noise is estimated; `no`, a number or the first axes of `y`, is the least to assume.
    The LLRs are [batch, tx, stream, data symbols · bits], as from Sionna's detectors.

    Args:
        resource_grid: any whose streams have their pilots, zeros included, on the same points.
        num_bits_per_symbol: of Sionna's "qam" constellation: 2, 4, 6 or 8.
        decoder: from LLRs of that shape to extrinsic LLRs of the same shape, for `turbo` rounds in the loop.
        l_min: the first lag of Sionna's channel in time. Samples are that late, which matters if the prefix is short.
        receiver: the name of any receiver that needs no truth. `unfolded_net` has a fixed depth, and is the faster.
        options: those of `unfolded.pretrained`, such as `weights`, `track_cfo` or `turbo`.

    Attributes:
        frame, receiver: the same grid as an `unfolded.Frame`, with a `tx` for each stream, and its receiver.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int,
        decoder: Decoder | None = None,
        l_min: int | None = None,
        *,
        receiver: str = "unfolded_adaptive",
        **options: Any,
    ) -> None:
        super().__init__()
        self.frame = frame_of(resource_grid, num_bits_per_symbol)
        check_number("l_min", l_min or 0, -self.frame.length, 0)
        self.advance = max(0, -int(l_min or 0) - self.frame.waveform.prefix // 2)  # the rest is room for precursors
        self.streams = (resource_grid.num_tx, resource_grid.num_streams_per_tx)
        if decoder is not None:
            options["decoder"] = _Reordered(self, decoder)
        self.receiver = _named_receiver(receiver, self.frame, options)

    def forward(self, y: Tensor, no: Tensor | float | None = None) -> Tensor:
        return self.to_sionna(self.estimate(y, no).llr)

    def estimate(self, y: Tensor, no: Tensor | float | None = None) -> Estimate:
        """All that the receiver found, in the shapes of `unfolded`."""
        y, frame = as_complex(y), self.frame
        grid = (frame.symbols, frame.subcarriers)
        if not (y.shape[3:] == grid or (y.ndim == 4 and y.shape[3] >= frame.length)) or y.shape[1] != 1:
            raise UnfoldedError(
                f"expected y of one receiver, [batch, 1, antenna, {grid[0]}, {grid[1]}] or "
                f"[batch, 1, antenna, time of at least {frame.length}], not {list(y.shape)}"
            )
        y, noise = _whitened(y[:, 0], no)
        if y.ndim == 4:
            return self.receiver.from_grid(torch.fft.ifftshift(y, -1).mT, noise)
        return self.receiver(pad(y, (-self.advance, max(0, frame.length + self.advance - y.shape[-1]))), noise)

    def to_sionna(self, values: Tensor) -> Tensor:
        """Bits or LLRs [batch, bits] in the frame's order to [batch, tx, stream, data symbols · bits] in Sionna's."""
        values = values.reshape(len(values), *self.streams, -1, self.frame.constellation.bits)
        return values.index_select(3, self._order(False, like=values)).flatten(3)

    def from_sionna(self, values: Tensor) -> Tensor:
        """The inverse of `to_sionna`."""
        values = values.unflatten(3, (-1, self.frame.constellation.bits))
        return values.index_select(3, self._order(True, like=values)).flatten(1)

    @constant
    def _order(self, inverse: bool) -> np.ndarray:
        """Sionna fills a symbol from its lowest frequency upwards, and a frame from DC."""
        symbol, subcarrier = np.nonzero(self.frame.payload_mask.T)
        order = np.lexsort((np.fft.fftfreq(self.frame.subcarriers)[subcarrier], symbol))
        return np.argsort(order) if inverse else order


def _named_receiver(name: str, frame: Frame, options: dict[str, Any]) -> Receiver:
    name = known_name("receiver", name, [preset for preset in PRESETS if preset not in BOUNDS])
    if name in ("unfolded_net", "unfolded_adaptive"):  # Sionna's channels have no filter roll-off
        options = {"pure_delays": True} | options
    return cast(Receiver, (pretrained if name in LEARNED else make_receiver)(name, frame, **options))


class _Reordered:
    """A decoder in Sionna's shapes as one in the frame's."""

    def __init__(self, detector: GridDetector, decoder: Decoder) -> None:
        self.detector, self.decoder = detector, decoder

    def __call__(self, llr: Tensor) -> Tensor:
        given = self.detector.to_sionna(llr)
        extrinsic = self.decoder(given)
        if not isinstance(extrinsic, Tensor) or extrinsic.shape != given.shape:
            raise UnfoldedError(f"the decoder must return an extrinsic LLR for each that it gets, {list(given.shape)}")
        return self.detector.from_sionna(extrinsic)


def frame_of(grid: ResourceGrid, num_bits_per_symbol: int) -> Frame:
    if not isinstance(grid, ResourceGrid):
        raise UnfoldedError(f"expected a sionna.phy.ofdm.ResourceGrid, not {type(grid).__name__}")
    if num_bits_per_symbol not in tuple(CONSTELLATIONS):
        raise UnfoldedError(f"num_bits_per_symbol must be 2, 4, 6 or 8, not {num_bits_per_symbol!r}")
    types = grid.build_type_grid().flatten(0, 1).numpy(force=True)
    if (types != types[0]).any():
        raise UnfoldedError(
            "one stream sends data where another sends pilots: give all the same mask, with zeros as their pilots there"
        )
    pilots = np.zeros(types.shape, complex)
    pilots[types == PILOT] = grid.pilot_pattern.pilots.flatten().numpy(force=True)
    pilots, types = (np.fft.ifftshift(values, -1).swapaxes(-1, -2) for values in (pilots, types[0]))
    waveform = OFDM(int(grid.fft_size), grid.cyclic_prefix_length, spacing=float(grid.subcarrier_spacing))
    layout = {"pilots": pilots, "pilot_mask": types == PILOT, "active": types[:, 0] <= PILOT}
    frame = Frame(waveform, constellation=CONSTELLATIONS[num_bits_per_symbol], **layout)
    if not pilot_limits(frame).taps:
        raise UnfoldedError(
            f"the grid's pilots do not tell its {frame.tx} stream(s) apart: give each a DMRS port of its own, "
            'or use pilot_pattern="kronecker"'
        )
    return frame


def _whitened(y: Tensor, no: Tensor | float | None) -> tuple[Tensor, Tensor | float | None]:
    """[batch, antenna, ...] with the same noise at every antenna, and its variance."""
    if no is None or isinstance(no, int | float):
        return y, no
    no = as_tensor(no).to(y.device)
    shape = (*no.shape, 1, 1, 1)[: max(3, no.ndim)]
    allowed = (len(y), 1, y.shape[1], *[1] * (len(shape) - 3))
    if no.is_complex() or any(size not in (1, most) for size, most in zip(shape, allowed, strict=True)):
        raise UnfoldedError(f"no must be a number, [batch] or [batch, 1, antenna], not {list(no.shape)}: or omit it")
    no = no.reshape(shape[0], shape[2]).to(y.real.dtype)
    if no.device.type == "cpu" and not ((no >= 0) & (no < math.inf)).all():
        raise UnfoldedError("no must be finite and not negative: or omit it, and it is estimated")
    no = no.clamp_min(torch.finfo(no.dtype).tiny)
    least = no.amin(1, keepdim=True)
    return y * (least / no).sqrt().view(*no.shape, *[1] * (y.ndim - 2)), least[:, 0]
