"""OAMP-Net: orthogonal approximate message passing, unfolded."""

import math
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfolded.detectors.base import Detector, matched_filter
from unfolded.detectors.classical import GROWTH, unbiased_lmmse
from unfolded.errors import UnfoldedError, check_count, spelt
from unfolded.layers.algebra import channel_gram, diagonal
from unfolded.layers.parameters import Bounded
from unfolded.link import Constellation
from unfolded.link.constellation import log_sum
from unfolded.link.propagation import mix
from unfolded.tensors import as_complex, energy, real_dtype, tiny, uploaded

SHIPPED, UNTRAINED = "shipped", "untrained"
FILE = Path(__file__).parent.parent / "weights" / "oamp_net.safetensors"
LEAST_ERROR, MOST_ERROR = 1e-6, 2.0  # of v²


class OAMPNet(Detector):
    """OAMP-Net with the four scalars a layer of He, Wen, Jin and Li, "Model-Driven Deep Learning for MIMO Detection".

        v² = (‖y − H·x‖² − rx·σ²)/tr(HᴴH)      W = the unbiased LMMSE filter for errors of the variance v²
        r = x + γ·W·(y − H·x)                  τ² = v²·diag(C·Cᴴ) + θ²σ²·diag(W·Wᴴ), with C = I − θ·W·H
        x ← φ·(E[x | r, τ²] − ξ·r)

    It departs from the paper twice, so that one set of weights serves any link. W and τ² are normalised for each
    stream and not by traces, which holds for few or unequal streams too. And the LLRs are those of a learned mean of
    all layers' posteriors, as the last alone is sure of its errors.

    Args:
        iterations: the number of layers.
        weights: "shipped", "untrained", or a file that holds one OAMP-Net, alone or within a receiver.
    """

    name = "oamp_net"

    def __init__(self, constellation: str | Constellation, iterations: int = 10, weights: str | Path = SHIPPED) -> None:
        check_count("detector.iterations", iterations, 2)
        weights = weights if Path(str(weights)).is_file() else spelt(weights, (SHIPPED, UNTRAINED))
        super().__init__(constellation, iterations=iterations, weights=str(weights))
        each, between = (iterations,), (iterations - 1,)
        self.gamma, self.theta = (Bounded(name, 1.0, 0.25, 4, True, each) for name in ("gamma", "theta"))
        self.phi, self.xi = Bounded("phi", 1.0, 0.25, 4, True, between), Bounded("xi", 0.0, -1, 1, True, between)
        # Each layer's log weight in the mean, and its slope in log(tx): large systems stall less often.
        self.share, self.share_slope = (Bounded(name, 0.0, -6, 6, True, each) for name in ("share", "share_slope"))
        if weights != UNTRAINED:
            self._load(FILE if weights == SHIPPED else Path(str(weights)))

    def _llr(self, y: Tensor, h: Tensor) -> Tensor:
        gamma, theta, phi, xi, share, slope = (
            uploaded(self, name, part(), y.device).to(real_dtype(y)) for name, part in self.named_children()
        )
        (rx, tx), gram, matched = h.shape[1:3], channel_gram(h), matched_filter(y, h)
        trace = diagonal(gram).sum(1, keepdim=True) + tiny(y)
        x, error, llrs = torch.zeros_like(matched), torch.full_like(trace, self.constellation.energy), []
        for layer in range(len(gamma)):
            innovation, variance = unbiased_lmmse(gram, matched - mix(gram, x), error)
            r, tau = x + gamma[layer] * innovation, error * (1 - theta[layer]) ** 2 + theta[layer] ** 2 * variance
            llrs.append(self._demapped(r, tau))
            if layer < len(phi):
                x = phi[layer] * (as_complex(self.constellation.posterior(r, tau / 2)[0]) - xi[layer] * r)
                error = ((energy(y - mix(h, x), 1)[:, None] - rx) / trace).clamp(LEAST_ERROR, MOST_ERROR)
        rising = torch.arange(len(share), device=y.device) * (GROWTH / len(share))
        shares, each = (rising + share + slope * math.log(tx)).view(-1, 1, 1, 1), torch.stack(llrs)
        return log_sum(shares + logsigmoid(each)) - log_sum(shares + logsigmoid(-each))

    def _load(self, path: Path) -> None:
        from safetensors import SafetensorError
        from safetensors.torch import load_file

        try:
            stored = load_file(path)
        except (OSError, SafetensorError) as error:
            raise UnfoldedError(
                f"{path} is not a weights file: give shipped, untrained, or the receiver.safetensors of a training run"
            ) from error
        for name, own in self.state_dict().items():
            found = [tensor for key, tensor in stored.items() if key.rpartition("detector.")[2] == name]
            if len(found) != 1 or found[0].shape != own.shape or not found[0].isfinite().all():
                raise UnfoldedError(
                    f"{path} does not hold one oamp_net of {self.options['iterations']} layers: "
                    "use weights=untrained, and train it as the detector of perfect or lmmse"
                )
            own.copy_(found[0])
