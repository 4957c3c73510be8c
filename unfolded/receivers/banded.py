"""Users on subcarriers of their own, each band decoded as if it were alone."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.compiled.tunable import Run
from unfolded.errors import UnfoldedError
from unfolded.link import Frame
from unfolded.quality.estimate import Estimate
from unfolded.receivers.stack import Receiver
from unfolded.tensors import constant

SILENT = 1e9  # the variance of a point that a stream does not send


class Banded(Receiver):
    """One receiver for each of `frame.bands`. Where a stream is silent, its LLRs and its channel are zero."""

    def __init__(self, frame: Frame, parts: Sequence[Receiver]) -> None:
        super().__init__(frame, nn.Identity(), [], nn.Identity())
        if any(part.turbo is not None for part in parts):
            raise UnfoldedError("a decoder cannot be in the loop where users have bands of their own: leave turbo out")
        self.parts = nn.ModuleList(parts)
        self.static = all(part.static for part in parts)

    def solve(self, signal: Tensor, noise: Tensor | None, run: Run = operator.call) -> Estimate:
        return self._decode(signal, noise)

    def truncate(self, depth: int) -> None:
        for part in self.receivers():
            part.truncate(depth)

    def receivers(self) -> list[Receiver]:
        return [part for part in self.parts if isinstance(part, Receiver)]

    _inner_receivers = receivers

    def _decode(self, signal: Tensor, noise_variance: Tensor | float | None) -> Estimate:
        frame = self.frame
        if signal.ndim == 3 and frame.waveform.prefix:  # no filter could part bands whose pulses are this wide
            signal = frame.waveform.demodulate(signal, frame.symbols)
        parts = [part._decode(self._alone(band, signal), noise_variance) for band, part in enumerate(self.receivers())]

        def placed(field: Callable[[Estimate], Tensor], axis: int = 1) -> Tensor:
            """The sum over the bands of [..., stream, subcarrier, ...], with the streams on this axis."""
            total: Any = 0
            for index, part in enumerate(parts):
                values = field(part).movedim((axis, axis + 1), (-2, -1))
                values = torch.where(part.frame.active_weight(like=part.noise_variance) > 0, values, 0)
                total = total + self._selection(index, like=part.noise_variance).to(values.dtype) @ values
            return total.movedim((-2, -1), (axis, axis + 1))

        def mean(name: str) -> Tensor | None:
            values = [getattr(part, name) for part in parts]
            return None if values[0] is None else torch.stack(values).mean(0)

        sent = placed(lambda part: torch.ones_like(part.equalized.real))
        noise = mean("noise_variance")
        assert noise is not None
        errors = parts[0].channel_variance is not None
        return Estimate(
            frame,
            channel=placed(lambda part: part.channel, 2),
            equalized=placed(lambda part: part.equalized),
            variance=placed(lambda part: part.variance.expand(part.equalized.shape)) + SILENT * (1 - sent),
            noise_variance=noise,
            iterations=torch.stack([part.iterations for part in parts]).amax(0),
            cfo=mean("cfo"),
            moving_channel=None if parts[0].moving_channel is None else placed(lambda part: part.channel_over_time, 2),
            channel_variance=placed(lambda part: cast(Tensor, part.channel_variance)) if errors else None,
            doppler_hz=mean("doppler_hz"),
            joint_llr=frame.gather(placed(lambda part: part.frame.spread(part.llr))).flatten(1),
        )

    def _alone(self, band: int, signal: Tensor) -> Tensor:
        """The grid or the samples without the other bands, which may be far stronger."""
        if signal.ndim == 4:
            return signal * self.frame.bands[band].frame.active_weight(like=signal.real)[:, None]
        return torch.fft.ifft(torch.fft.fft(signal) * self._passband(band, signal.shape[-1], like=signal.real))

    @constant
    def _passband(self, band: int, length: int) -> np.ndarray:
        """One within a spacing of the band's subcarriers."""
        size, own = self.frame.waveform.fft_size, self.frame.bands[band].frame.active
        active, below = np.pad(own, (0, size - len(own))), np.arange(length) * size // length
        return (active[below] | active[(below + 1) % size]).astype(float)

    @constant
    def _selection(self, band: int) -> np.ndarray:
        """[tx, stream of the band]."""
        return np.eye(self.frame.tx)[:, self.frame.bands[band].streams]
