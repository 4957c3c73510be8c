"""The user's own frequency responses, and the taps that fit them."""

import warnings
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.link.frame import Frame
from unfolded.link.propagation import frequency_response
from unfolded.link.replay import Split, Stored
from unfolded.link.response_fit import ResponseFit
from unfolded.link.taps import check_antennas, check_finite
from unfolded.tensors import as_complex, as_tensor, chunk_frames, power

POOR_FIT_DB = -20
FEWEST_TONES = 8


class Responses(Stored):
    """Measured frequency responses, to which taps are fitted. The other arguments are those of `Paths`.

    They may have guard bands, gaps and a timing offset. `fit_error_db` tells how well the taps fit them, and a
    simulator warns if that is above −20 dB, or if the frame uses subcarriers that the tones do not tell of.

    Args:
        values: [frame, rx, tx, tone] or [frame, rx, tx, time, tone].
        tones: each tone's signed subcarrier index, in any order. It need not be whole.
        normalize: bring each frame to unit power on the active subcarriers, and its first arrival to zero delay.
            Without it the channel is the response itself, so none of its paths may be early.

    >>> import unfolded as uf
    >>> tones = torch.tensor([k for k in range(-26, 27) if k])
    >>> early = Responses(torch.exp(2j * torch.pi * 5.3 * tones / 64).reshape(1, 1, 1, -1), tones)
    >>> bool(early.fit_error_db(uf.link.standard_frame("wifi_20")) < -40)
    True
    """

    def __init__(
        self,
        values: Any,
        tones: Any,
        normalize: bool = True,
        *,
        rate_hz: float | None = None,
        split: Split = None,
        source: str = "the responses",
    ) -> None:
        super().__init__(source, rate_hz, normalize, split)
        values, tones = as_complex(values).detach().cpu(), as_tensor(tones).detach().cpu().squeeze()
        if values.ndim not in (4, 5) or tones.is_complex() or tones.shape != values.shape[-1:] or not values.numel():
            raise UnfoldedError(
                f"{source} must be values [frame, rx, tx, tone] and real tones [tone], "
                f"not {list(values.shape)} and {list(tones.shape)}"
            )
        check_finite(tones, f"the tones of {source}")
        if len(tones.unique()) < len(tones):
            raise UnfoldedError(f"{source} have a tone twice: give each once")
        # A recorder fills the guard bands and gaps with zeros or NaN.
        measured = ((values != 0) & ~values.isnan()).flatten(0, -2).any(0).nonzero()[:, 0]
        order = measured[tones[measured].argsort()]
        self._values, self._tones = values[..., order], tones[order].double()
        check_finite(self._values, source)
        if not self._values.flatten(1).any(1).all():
            raise UnfoldedError(f"{source} have a frame whose values are all zero: remove it")
        self._fitted: dict[tuple[int, bytes, int | None], tuple[Tensor, Tensor, int]] = {}

    def fit_error_db(self, frame: Frame) -> Tensor:
        """[frame]: the NMSE of the taps on the tones within this frame's band. Noise in the values is part of it."""
        with torch.device("cpu"):
            return 10 * self._fit(frame)[1].log10()

    def _taps(self, frame: Frame, rx: int, times: int | None) -> Tensor:
        check_antennas(self._values.shape[1:3], rx, frame, self.source)
        taps, error, unknown = self._fit(frame)
        if unknown:
            message = (
                f"{self.source} tell little of {unknown} of the frame's {frame.active.sum()} active subcarriers, where "
                "the channel is extrapolated: leave those empty, with frame.guards or the frame's active"
            )
            warnings.warn(message, UnfoldedWarning, stacklevel=2)
        mean, worst = 10 * error.mean().log10(), 10 * error.max().log10()
        if max(mean, worst - 10) > POOR_FIT_DB:
            causes = "noise, echoes later than half a symbol, or steps from tone to tone"
            causes += "" if self._normalize else ". Early paths need normalize"
            causes += ". Paths between samples need frame.guards" * bool(frame.active.sum() == frame.waveform.fft_size)
            message = f"the taps fit {self.source} only to an NMSE of {mean:.1f} dB, and at worst {worst:.1f} dB"
            warnings.warn(f"{message}: the rest is {causes}", UnfoldedWarning, stacklevel=2)
        return taps

    def _measured(self, taps: Tensor, frame: Frame) -> Tensor:
        """In the guard bands the fit is arbitrary."""
        return frequency_response(taps, frame.waveform)[..., frame.active.nonzero()[0]] / frame.active.sum() ** 0.5

    def _fit(self, frame: Frame) -> tuple[Tensor, Tensor, int]:
        """The taps, their NMSE in each frame, and the active subcarriers that the tones leave open."""
        size, times = frame.waveform.fft_size, self._times_needed(frame)
        key = size, frame.active.tobytes(), times
        if key in self._fitted:
            return self._fitted[key]
        tones = self._tones
        active = torch.from_numpy((frame.active.nonzero()[0] + size // 2) % size - size // 2).double()
        step = tones.diff().median() if len(tones) > 1 else 0
        inside = (tones > active.min() - step) & (tones < active.max() + step) & (tones.abs() <= size / 2)
        if inside.sum() < FEWEST_TONES or 0 <= tones[0] <= size / 2 < tones[-1]:
            raise UnfoldedError(
                f"the tones of {self.source} run from {tones[0]:g} to {tones[-1]:g}, and the active subcarriers from "
                f"{active.min():g} to {active.max():g}: give {FEWEST_TONES} tones or more there, counted in "
                "subcarriers from the carrier"
            )
        fit = ResponseFit(self._tones[inside], active, size, self._normalize)
        values, parts = (self._values[..., :times, :] if self._values.ndim == 5 else self._values)[..., inside], []
        for chunk in values.split(max(16, chunk_frames(values[0].numel(), values.device))):
            chunk = chunk.flatten(1, -2).to(torch.complex128)
            level = power(chunk).mean((1, 2), keepdim=True).sqrt()
            if not level.all():
                raise UnfoldedError(f"{self.source} have a frame that is zero in the active band: remove it")
            for taps, error, unknown, scale in zip(*fit(chunk / level), level, strict=True):
                parts.append(((taps * scale).to(values.dtype).T, error, unknown))
        each, errors, counts = zip(*parts, strict=True)
        taps = torch.nn.utils.rnn.pad_sequence(list(each), batch_first=True).mT.unflatten(1, values.shape[1:-1])
        self._fitted[key] = taps.contiguous(), torch.stack(errors), int(torch.stack(counts).median())
        return self._fitted[key]
