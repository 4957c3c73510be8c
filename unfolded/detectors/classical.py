"""The detectors without weights. Each runs the code that the receivers' own steps do."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfolded.detectors.base import Detector, matched_filter
from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.layers.algebra import channel_gram, lmmse_filter
from unfolded.layers.detection.cancellation import Filtered
from unfolded.layers.detection.enumeration import FAR, tree_search
from unfolded.layers.detection.joint import detector_of, moments
from unfolded.link import Constellation
from unfolded.link.constellation import log_sum
from unfolded.link.propagation import mix
from unfolded.tensors import real_dtype

MOST_HYPOTHESES = 2**16
LEAST_SLOPE = 1e-5  # of EP's posterior variance over its cavity's
GROWTH = 3.0  # nats, of the weights in EP's mean from its first iteration to its last
LEAST_LLR = 1e-3  # it keeps the sign of a decision that is no better than a guess


def unbiased_lmmse(gram: Tensor, matched: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
    """From HᴴH and Hᴴy in unit noise, the estimate of symbols of this energy, and the variance of its error."""
    inverse, gain, error = lmmse_filter(gram, energy, torch.ones_like(energy[:, :1]))
    return Filtered(mix(inverse, matched), gain, error).unbiased()


class Linear(Detector):
    """The unbiased LMMSE equaliser, x̂ = W·y/diag(W·H) with W = (HᴴH + σ²I)⁻¹Hᴴ, and each stream's exact demapper."""

    name = "linear"

    def __init__(self, constellation: str | Constellation) -> None:
        super().__init__(constellation)

    def _llr(self, y: Tensor, h: Tensor) -> Tensor:
        energy = y.new_full((1, 1, 1, 1), self.constellation.energy, dtype=real_dtype(y))
        return self._demapped(*unbiased_lmmse(channel_gram(h), matched_filter(y, h), energy))


class EP(Detector):
    """Expectation propagation on the real axes (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, 2014).

    Its last iteration alone is sure of its errors, so the LLRs are those of the mean of all iterations' posteriors.

    Args:
        damping: the share of the Gaussians' natural parameters that an iteration keeps.
    """

    name = "ep"

    def __init__(self, constellation: str | Constellation, iterations: int = 10, damping: float = 0.9) -> None:
        check_count("detector.iterations", iterations)
        check_number("detector.damping", damping, 0.01, 1)
        super().__init__(constellation, iterations=iterations, damping=float(damping))

    def _llr(self, y: Tensor, h: Tensor) -> Tensor:
        joint, likelihood = detector_of(self.constellation), self._likelihood(y, h)
        levels, shift = joint.levels(like=likelihood.matched), torch.zeros_like(likelihood.matched)
        # Twice the symbols' variance: a start nearer to zero forcing stalls less often.
        precision = shift + self.constellation.axes / (2 * self.constellation.energy)
        renewal = 1 - self.options["damping"]
        posteriors = []
        for _ in range(self.options["iterations"]):
            seen, noise, _ = likelihood.cavities(shift / precision, 1 / precision)
            posteriors.append(((seen - levels).square() / (-2 * noise)).log_softmax(0))
            mean, variance = moments(levels, posteriors[-1])
            variance = variance.maximum(LEAST_SLOPE * noise)
            step = renewal * (variance < noise).to(noise.dtype)  # a wider posterior than its cavity has no Gaussian
            precision = torch.lerp(precision, 1 / variance - 1 / noise, step)
            shift = torch.lerp(shift, mean / variance - seen / noise, step)
        weighted = [posterior + GROWTH * index / len(posteriors) for index, posterior in enumerate(posteriors)]
        return joint.demap(log_sum(torch.stack(weighted)))[0, :, :, 0].transpose(0, 1)


class ML(Detector):
    """Each bit's exact posterior, summed over all vectors of symbols. The LLRs level off between 60 and 70."""

    name = "ml"

    def __init__(self, constellation: str | Constellation) -> None:
        super().__init__(constellation)

    def check_streams(self, streams: int) -> None:
        if 2 ** (self.constellation.bits * streams) > MOST_HYPOTHESES:
            raise UnfoldedError(
                f"ml sums at most {MOST_HYPOTHESES:,} vectors, and {streams} streams of {self.constellation.name} "
                f"have 2^{self.constellation.bits * streams}: use kbest or ep"
            )

    def _llr(self, y: Tensor, h: Tensor) -> Tensor:
        return detector_of(self.constellation).llr(self._likelihood(y, h), exact=True)[0, :, :, 0].transpose(0, 1)

    def _values(self, streams: int) -> int:
        return 2 ** (self.constellation.bits * streams) // 8


class KBest(Linear):
    """The K-best tree search on the real axes, after a sorted MMSE decomposition.

    Each bit is decided by the sum over the k survivors. The branches that were cut off then count against that
    decision, with the probability that they had and with their bits as the linear detector sees them. So a bit needs
    no counter-hypothesis in the list, and nothing is clipped. If k covers all vectors, the result is that of `ML`.
    """

    name = "kbest"

    def __init__(self, constellation: str | Constellation, k: int = 64) -> None:
        check_count("detector.k", k, 1, MOST_HYPOTHESES)
        Detector.__init__(self, constellation, k=k)

    def _llr(self, y: Tensor, h: Tensor) -> Tensor:
        constellation, likelihood = self.constellation, self._likelihood(y, h)
        gram, matched = likelihood.precision[0, ..., 0].movedim(-1, 0), likelihood.matched[0].movedim(0, -1)
        levels, energy = (
            detector_of(constellation).levels(like=gram).flatten(),
            constellation.energy / constellation.axes,
        )
        vectors, scores, cut = tree_search(gram, matched, levels, self.options["k"], energy)
        symbols = constellation.from_axes(vectors[:, 0].unflatten(-1, (constellation.axes, -1)).mT)
        bits = constellation.unmap(symbols).transpose(0, 1).bool()  # [survivor, point, bit]
        scores = scores.permute(2, 0, 1)
        ones, zeros = log_sum(scores.where(bits, -FAR)), log_sum(scores.where(~bits, -FAR))
        sign = 2 * (ones > zeros).to(ones.dtype) - 1
        linear, cut = sign * super()._llr(y, h).flatten(1), cut[:, 0]
        right = ones.maximum(zeros).logaddexp(cut + logsigmoid(linear))
        wrong = ones.minimum(zeros).logaddexp(cut + logsigmoid(-linear))
        return (sign * (right - wrong).clamp_min(LEAST_LLR)).unflatten(1, (-1, constellation.bits))

    def _values(self, streams: int) -> int:
        return self.options["k"] * max(2 * streams, len(self.constellation.levels))
