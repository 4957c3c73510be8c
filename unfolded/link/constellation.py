"""Gray-mapped BPSK and square QAM, handled one real axis at a time."""

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import find_name, known_name
from unfolded.tensors import as_complex, constant

BITS_PER_AXIS = {"bpsk": 1, "qpsk": 1, "16qam": 2, "64qam": 3, "256qam": 4}
LEAST_SCORE = -50.0  # nats below the maximum; the exponentials of far lower scores are subnormal, and slow


class Constellation:
    """A constellation of unit mean energy with the bit labels of 3GPP TS 38.211: I and Q bits alternate, 0 is +.

    With `real`, a symbol is one PAM axis of it, as an OQAM half-symbol is; BPSK and QPSK are then the same.
    Every `variance` passed in is that of the noise on one real axis, and every `prior` holds log P(1)/P(0) of each
    value's bits, on a further last axis.

    Attributes:
        axes: real axes that carry bits, 1 or 2.
        levels: the amplitudes on an axis, indexed by that axis's bits, first bit highest.
        step: half the distance between neighbouring levels.
        energy: the mean of |symbol|².
    """

    def __init__(self, name: str, real: bool = False) -> None:
        reordered = find_name(name, ("qam16", "qam64", "qam256"))
        name = known_name("constellation", f"{reordered[3:]}qam" if reordered else name, BITS_PER_AXIS)
        self.name, self.real = name, real
        self.axes = 1 if real or name == "bpsk" else 2
        self.axis_bits = BITS_PER_AXIS[name]
        self.bits = self.axes * self.axis_bits
        self.energy = 0.5 if real else 1.0
        self._labels = (np.arange(2**self.axis_bits)[:, None] >> np.arange(self.axis_bits)[::-1]) & 1
        levels = np.zeros(len(self._labels))
        for depth, signs in enumerate((1 - 2 * self._labels).T[::-1]):
            levels = signs * (2**depth - levels)
        self.step = float(np.sqrt(self.energy / self.axes / np.mean(levels**2)))
        self.levels = levels * self.step

    def map(self, bits: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """Bits [..., n·bits] to symbols [..., n], in the real precision `dtype`."""
        signs = torch.rsub(bits.to(dtype), 1, alpha=2).unflatten(-1, (-1, self.axis_bits, self.axes)).unbind(-2)
        levels = signs[-1]
        for depth in range(1, self.axis_bits):
            levels = signs[-1 - depth] * (2**depth - levels)
        return self.from_axes(levels * self.step)

    def decide(self, values: Tensor) -> Tensor:
        """The nearest symbol to each value."""
        half, pitch = len(self.levels) // 2, 2 * self.step
        cell = (self.to_axes(values) / pitch).floor_().clamp(-half, half - 1)
        return self.from_axes(cell.add_(0.5).mul_(pitch))

    def squared_distance(self, values: Tensor) -> Tensor:
        """From each value to its nearest symbol, on the axes that carry bits."""
        coordinates = self.to_axes(values)
        if self.axis_bits == 1:
            squares = (coordinates.abs() - self.step).square()
        else:
            squares = (coordinates - self.to_axes(self.decide(values))).square()
        return squares[..., 0] if self.axes == 1 else squares[..., 0] + squares[..., 1]

    def posterior(self, values: Tensor, variance: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean and E|symbol − mean|² of each symbol, given its value in Gaussian noise."""
        if self.axis_bits == 1:
            evidence = self.to_axes(values) * (2 * self.step / variance).unsqueeze(-1)
            probability = torch.sigmoid(evidence if prior is None else evidence - prior)  # many times faster than tanh
            mean = (probability * (2 * self.step)).sub_(self.step)
            spread = (self.step**2 - mean.square()).clamp_min(0)
        else:
            levels = self._stacked_levels(values.ndim + 1, like=values)
            probabilities = _relative(self._scores(values, variance, prior))[0]
            total = probabilities.sum(0)
            mean = torch.tensordot(levels.flatten(), probabilities, 1) / total
            spread = (probabilities * (levels - mean).square()).sum(0) / total
        return self.from_axes(mean), spread[..., 0] if self.axes == 1 else spread[..., 0] + spread[..., 1]

    def llr(self, values: Tensor, variance: Tensor, prior: Tensor | None = None) -> Tensor:
        """Exact extrinsic LLRs, log P(1)/P(0) minus each bit's own prior: values [..., n] to [..., n·bits]."""
        if self.axis_bits == 1:
            return (self.to_axes(values) * (-2 * self.step / variance).unsqueeze(-1)).flatten(-2)
        scores = self._scores(values, variance, prior)
        halves: list[Tensor] = []
        for _ in range(self.axis_bits):  # marginalise one bit at a time, starting with the last
            pairs = scores.unflatten(0, (-1, 2))
            halves.insert(0, log_sum(pairs))
            scores = log_sum(pairs.transpose(0, 1)) if len(pairs) > 1 else scores
        ratios = torch.stack([half[1] - half[0] for half in halves], dim=-2).flatten(-2)
        return (ratios if prior is None else ratios - prior).flatten(-2)

    def log_priors(self, prior: Tensor) -> Tensor:
        """[level, ..., axis]: each level's log prior probability, up to a constant."""
        per_axis = prior.unflatten(-1, (self.axis_bits, self.axes)).movedim(-2, 0)
        return torch.tensordot(self._signs(like=prior), per_axis, 1)

    def unmap(self, values: Tensor) -> Tensor:
        """The bits of the nearest symbols: values [..., n] to uint8 [..., n·bits]."""
        folded = self.to_axes(values.detach())
        bits = [folded < 0]
        for depth in range(self.axis_bits - 1, 0, -1):
            folded = 2**depth * self.step - folded.abs()
            bits.append(folded < 0)
        stacked = torch.stack(bits, dim=-2).flatten(-3) if len(bits) > 1 else bits[0].flatten(-2)
        return stacked.view(torch.uint8)

    def to_axes(self, values: Tensor) -> Tensor:
        """The real coordinates that carry bits, on a new last axis."""
        return torch.view_as_real(as_complex(values)) if self.axes == 2 else values.real.unsqueeze(-1)

    def from_axes(self, coordinates: Tensor) -> Tensor:
        if self.axes == 2:
            return torch.view_as_complex(coordinates.contiguous())
        return coordinates[..., 0] if self.real else as_complex(coordinates[..., 0])

    def _scores(self, values: Tensor, variance: Tensor, prior: Tensor | None) -> Tensor:
        """[level, ..., axis]. Levels lead so that the arithmetic runs along long rows."""
        distance = self.to_axes(values) - self._stacked_levels(values.ndim + 1, like=values)
        weight = (-0.5 / variance).unsqueeze(-1).expand(*variance.shape, self.axes).contiguous()  # to vectorise
        scores = distance.square() * weight
        return scores if prior is None else scores + self.log_priors(prior)

    @constant
    def _signs(self) -> np.ndarray:
        return self._labels - 0.5

    @constant
    def _stacked_levels(self, trailing_axes: int) -> np.ndarray:
        return self.levels.reshape(-1, *[1] * trailing_axes)


def log_sum(scores: Tensor) -> Tensor:
    """log Σ exp along the first axis."""
    if len(scores) == 1:
        return scores[0]
    if len(scores) == 2:
        return torch.maximum(*scores) + (scores[0] - scores[1]).abs().neg().clamp_min(LEAST_SCORE).exp().add(1).log()
    probabilities, best = _relative(scores)
    return probabilities.sum(0).log() + best[0]


def _relative(scores: Tensor) -> tuple[Tensor, Tensor]:
    """exp(score − max) along the first axis, and that maximum."""
    best = scores.detach().amax(0, keepdim=True)
    return (scores - best).clamp_min_(LEAST_SCORE).exp_(), best
