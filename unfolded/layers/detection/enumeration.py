"""Hard joint detection of the streams, the step that turns ILSP into ILSE.

The searches find the real vector d of given levels that minimises dᵀAd − 2bᵀd. `gram` is A, positive definite,
[..., n, n]. `matched` holds one b a row, [..., point, n], and the result has its shape.
"""

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.errors import check_count
from unfolded.layers.algebra import channel_gram, diagonal, identity, invert, loaded, multiply
from unfolded.layers.one_tap.symbols import decision_scatter
from unfolded.layers.state import State
from unfolded.link import Frame
from unfolded.link.constellation import log_sum
from unfolded.link.propagation import mix
from unfolded.tensors import constant, power

EXHAUSTIVE_LIMIT = 256  # candidate vectors; past this the tree search takes over
SURVIVORS = 16
MAX_SCORES = 2**22  # held at once
FAR = 1e30  # nats: minus infinity, but with a gradient


class Enumeration(nn.Module):
    """d = argmin ‖y − H·d‖² over the symbols of all streams, at each point of the grid. It follows `Detection`.

    Each stream is then estimated again with the others cancelled, so that the nearest symbol is the one found and
    the distance from it still tells its reliability.

    Args:
        survivors: K of the K-best search, which takes over past `EXHAUSTIVE_LIMIT` candidate vectors.
    """

    def __init__(self, frame: Frame, survivors: int = SURVIVORS) -> None:
        super().__init__()
        check_count("survivors", survivors)
        self.constellation, self.survivors = frame.constellation, survivors

    def forward(self, state: State) -> State:
        frame = state.frame
        if frame.tx == 1:  # the nearest symbol is already the best
            return state
        covariance = invert(loaded(channel_gram(state.channel)))
        linear, covariance = (_cancel_interference if frame.waveform.real else _allow_for_scatter)(state, covariance)
        gram = loaded(invert(loaded(covariance)))
        matched = mix(gram[..., None], linear)
        found = self._search(gram.detach(), matched.detach())
        equalized = found + (matched - mix(gram[..., None], found)) / diagonal(gram)[..., None]
        if frame.has_unknown:
            equalized = torch.where(frame.unknown_weight(like=equalized) > 0, state.equalized, equalized)
        return state.replace(equalized=equalized)

    def _search(self, gram: Tensor, matched: Tensor) -> Tensor:
        """From [batch, tx, tx, subcarrier] and [batch, tx, subcarrier, symbol] to symbols, by way of real axes."""
        constellation, square = self.constellation, gram.permute(0, 3, 1, 2)
        real = square.real
        if constellation.axes == 2:
            real = torch.cat([torch.cat([real, -square.imag], -1), torch.cat([square.imag, real], -1)], -2)
        rows = constellation.to_axes(matched).permute(0, 2, 3, 4, 1).flatten(-2)
        found = closest(real, rows, self._levels(like=rows), self.survivors)
        return constellation.from_axes(found.unflatten(-1, (constellation.axes, -1)).permute(0, 4, 1, 2, 3))

    @constant
    def _levels(self) -> np.ndarray:
        return self.constellation.levels


def _allow_for_scatter(state: State, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The linear estimate of complex symbols, and the covariance of its error over that of the noise."""
    scatter = decision_scatter(state.frame, state.equalized)[..., 0]
    return state.equalized, _with_excess(state, covariance, scatter)


def _cancel_interference(state: State, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The same for OQAM symbols, all real.

    With the rebuilt interference taken away, the imaginary axis holds noise that tells of the other streams' noise
    on the real axis.
    """
    frame = state.frame
    decisions = frame.decide(state.equalized)
    remainder = state.combined.imag - frame.waveform.virtual_symbols(decisions, "exact").imag
    own = _with_excess(state, covariance.real, power(remainder).mean(-1))
    gain = multiply(covariance.imag, invert(loaded(own)))
    return state.equalized + mix(gain[..., None], remainder), own + multiply(gain, covariance.imag)


def _with_excess(state: State, covariance: Tensor, scatter: Tensor) -> Tensor:
    """Count scatter [batch, tx, subcarrier] that noise does not explain as each stream's own error.

    It is interference that the one-tap model leaves out. Taken for noise at the antennas, it would make enumeration
    lose to ILSP at high SNR.
    """
    noise = state.noise[:, None, None] * (state.frame.waveform.noise_gain / 2)
    excess = (scatter / noise - diagonal(covariance)).clamp_min(0)
    return covariance + identity(covariance) * excess[:, None]


def closest(gram: Tensor, matched: Tensor, levels: Tensor, survivors: int = SURVIVORS) -> Tensor:
    """Exact up to `EXHAUSTIVE_LIMIT` candidates and K-best beyond, a bounded number of points at a time."""
    size = gram.shape[-1]
    candidates = len(levels) ** size
    exact = candidates <= EXHAUSTIVE_LIMIT
    scores = (candidates if exact else survivors * max(len(levels), size)) * matched.shape[:-2].numel()
    parts = matched.split(max(1, MAX_SCORES // scores), dim=-2)
    found = [exhaustive(gram, part, levels) if exact else k_best(gram, part, levels, survivors) for part in parts]
    return torch.cat(found, dim=-2)


def exhaustive(gram: Tensor, matched: Tensor, levels: Tensor) -> Tensor:
    size = gram.shape[-1]
    candidates = torch.stack(torch.meshgrid([levels] * size, indexing="ij")).reshape(size, -1)
    energies = (gram @ candidates * candidates).sum(-2, keepdim=True)
    return candidates.mT[(matched @ (-2 * candidates)).add_(energies).min(-1).indices]


def k_best(gram: Tensor, matched: Tensor, levels: Tensor, survivors: int = SURVIVORS) -> Tensor:
    return tree_search(gram, matched, levels, survivors)[0][..., 0, :]


def tree_search(
    gram: Tensor, matched: Tensor, levels: Tensor, survivors: int, energy: float | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Breadth-first search that keeps the best `survivors` partial vectors at each depth, and the best at the end.

    With the levels' mean `energy` the search is soft, for the likelihood exp(bᵀd − dᵀAd/2). It takes the coordinates
    that are still open as Gaussian, as an MMSE filter does, and ends with all its survivors.

    Returns:
        The vectors [..., point, survivor, n]. If soft, also the log probability of each, [..., point, survivor], and
        that of all the branches that were cut off, [..., point, 1], up to a shared constant.
    """
    size = gram.shape[-1]
    gram = gram if energy is None else gram + torch.eye(size, dtype=gram.dtype, device=gram.device) / energy
    # The coordinates that noise disturbs least are decided first, at the end of the triangular factor.
    errors = torch.linalg.inv_ex(gram).inverse.diagonal(0, -2, -1)
    if energy is not None:  # a stream's I and Q tie, and the LLRs must not depend on how rounding breaks that
        errors = errors * torch.linspace(1, 1.02, size, dtype=gram.dtype, device=gram.device)
    order = errors.argsort(descending=True)[..., None, :]
    lower = torch.linalg.cholesky_ex(gram.take_along_dim(order, -1).take_along_dim(order.mT, -2)).L
    target = torch.linalg.solve_triangular(lower.mT, matched.take_along_dim(order, -1), upper=True, left=False)

    # A path's first coordinates hold what is left of the target, and the others its decisions.
    paths, distances = target[..., None, :], torch.zeros_like(target[..., :1])
    cut = torch.full_like(distances, -FAR)
    for depth in reversed(range(size)):
        row = lower[..., None, None, depth, :]
        extended = distances[..., None] + (paths[..., depth, None] - row[..., depth, None] * levels).square()
        if energy is not None:  # the levels take the place of this coordinate's Gaussian
            volume = len(levels) ** 2 / (energy * row[..., depth, None].square())
            extended = extended + (volume.log() - levels.square() / energy)
        extended = extended.flatten(-2)
        count = min(survivors if depth or energy else 1, extended.shape[-1])
        distances, kept = extended.topk(count, largest=False, sorted=False)
        if energy is not None and count < extended.shape[-1]:
            cut = cut.logaddexp(log_sum((extended / -2).scatter(-1, kept, -FAR).movedim(-1, 0))[..., None])
        level = levels[kept % len(levels)]
        parents = (kept // len(levels))[..., None].expand(*kept.shape, paths.shape[-1])
        paths = paths.gather(-2, parents).sub_(level[..., None] * row)
        paths[..., depth] = level
    return paths.take_along_dim(order.argsort()[..., None, :], -1), distances / -2, cut
