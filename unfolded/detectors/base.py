"""What all detectors share: their call, and a channel that is scaled to unit noise."""

import copy
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError
from unfolded.layers.algebra import channel_gram
from unfolded.layers.detection.joint import JointLikelihood
from unfolded.link import Constellation
from unfolded.tensors import as_complex, as_tensor, chunk_frames, energy, real_dtype, tiny

ROUNDING = 8  # times eps·‖h‖²: the Gram matrix does not resolve less noise than this


class Detector(nn.Module):
    """From y = h·x + n at each point to the LLRs of x, in the precision and on the device of the input.

    A subclass writes `_llr`. It gets y [1, rx, point, 1] and h [1, rx, tx, point, 1], scaled so that n has unit
    variance and laid out as the receivers' steps have them, and returns [point, tx, bit].

    Attributes:
        options: the arguments that it was made with, other than the constellation.
    """

    name: ClassVar[str]

    def __init__(self, constellation: str | Constellation, **options: Any) -> None:
        super().__init__()
        self.constellation = constellation if isinstance(constellation, Constellation) else Constellation(constellation)
        self.options = options

    def forward(self, y: Tensor, h: Tensor, variance: Tensor | float) -> Tensor:
        """log P(1)/P(0), [batch, point, tx, bit].

        Args:
            y: [batch, point, rx].
            h: [batch, point, rx, tx].
            variance: of the complex noise at an antenna, [batch, point] or what broadcasts against that.
        """
        y, h, variance = _checked(y, h, variance)
        points, (rx, tx) = y.shape[:-1], h.shape[-2:]
        self.check_streams(tx)
        y, h = _with_unit_noise(y.reshape(-1, rx), h.reshape(-1, rx, tx), variance.reshape(-1))
        both = torch.cat([y[..., None], h], -1)
        size = chunk_frames(max(self._values(tx), rx * tx), y.device)
        parts = [both] if torch.compiler.is_compiling() else both.split(size)  # a count of parts would fix the batch
        parts = [part.permute(1, 2, 0).contiguous()[None, ..., None] for part in parts]
        return torch.cat([self._llr(part[:, :, 0], part[:, :, 1:]) for part in parts]).unflatten(0, points)

    def check_streams(self, streams: int) -> None:
        """Refuse more streams than it can detect."""

    def with_constellation(self, constellation: Constellation) -> Self:
        """The same detector, with the very same weights, for another constellation."""
        if constellation.name == self.constellation.name:
            return self
        other = copy.copy(self)
        other.constellation = constellation
        return other

    def extra_repr(self) -> str:
        return ", ".join([self.constellation.name, *(f"{key}={value}" for key, value in self.options.items())])

    def _llr(self, y: Tensor, h: Tensor) -> Tensor:
        raise NotImplementedError

    def _values(self, streams: int) -> int:
        """The size of its largest tensor, for one point."""
        return (2 * streams) ** 2

    def _likelihood(self, y: Tensor, h: Tensor) -> JointLikelihood:
        matched = matched_filter(y, h)
        return JointLikelihood.around(
            self.constellation, torch.zeros_like(matched), as_complex(channel_gram(h)), matched
        )

    def _demapped(self, estimate: Tensor, variance: Tensor) -> Tensor:
        """The LLRs of unbiased estimates [1, tx, point, 1] whose errors have this complex variance."""
        return self.constellation.llr(estimate, variance / 2)[0].transpose(0, 1)


def matched_filter(y: Tensor, h: Tensor) -> Tensor:
    return (h.conj() * y[:, :, None]).sum(1)


def _checked(y: Tensor, h: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
    y, h = as_complex(y), as_complex(h)
    variance = (
        y.new_full((), variance, dtype=torch.float64) if isinstance(variance, int | float) else as_tensor(variance)
    )
    points = y.shape[:-1]
    fitting = all(size in (1, wanted) for size, wanted in zip(variance.shape[::-1], points[::-1], strict=False))
    if y.ndim < 2 or h.shape[:-1] != y.shape or variance.ndim not in (0, len(points)) or not fitting:
        raise UnfoldedError(
            "a detector takes y [batch, point, rx], h [batch, point, rx, tx] and variance [batch, point], "
            f"not {list(y.shape)}, {list(h.shape)} and {list(variance.shape)}"
        )
    if variance.is_complex():
        raise UnfoldedError("a detector's variance must be real: pass E|n|² at an antenna")
    return y, h, variance.expand(points)


def _with_unit_noise(y: Tensor, h: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The channel's peak is divided out first, as squares could leave the range."""
    peak = torch.view_as_real(h.detach().resolve_conj()).abs().amax((1, 2, 3))
    gain = torch.where(peak > torch.finfo(peak.dtype).tiny, peak, 1).reciprocal()
    y, h = y * gain[:, None], h * gain[:, None, None]
    least = ROUNDING * torch.finfo(peak.dtype).eps * energy(h, 1, 2) + tiny(h)
    gain = (variance * gain * gain).to(real_dtype(h)).maximum(least).rsqrt()
    return y * gain[:, None], h * gain[:, None, None]
