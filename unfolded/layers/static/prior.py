"""A prior on the channel's taps that adapts to each frame's power delay profile (PDP)."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_count
from unfolded.layers.state import floored
from unfolded.linalg import solve_loaded
from unfolded.link import Frame
from unfolded.tensors import energy

COMPONENTS = 24
FLAT_SHARE = 0.02
LEAST_LEVEL = 4  # times a tap's error: a lower estimate would shrink a faded channel to nothing
MAX_UNKNOWNS = 2048
ITERATIONS = 25
RESOLUTION = 1e-5  # tap powers below this, relative to the channel, play no part in the clustering


def default_span(frame: Frame) -> int:
    """Three quarters of a symbol, within 24 to 96 taps."""
    return min(max(24, 3 * frame.waveform.fft_size // 4), 96)


def toeplitz(correlation: Tensor, span: int) -> Tensor:
    """Circular correlations [batch, tx, tx, lag] to the block-Toeplitz matrix [batch, tx·span, tx·span]."""
    taps = torch.arange(span, device=correlation.device)
    lags = (taps[:, None] - taps) % correlation.shape[-1]
    blocks = correlation.gather(-1, lags.flatten().expand(*correlation.shape[:-1], -1)).unflatten(-1, (span, span))
    return blocks.transpose(2, 3).flatten(3).flatten(1, 2)


def lmmse_taps(gram: Tensor, correlation: Tensor, noise: Tensor, covariance: Tensor) -> Tensor:
    """(RG + σ²I)⁻¹Rb, where every link has the covariance R [batch, span, span], which may be singular.

    It is solved in double precision: a frame's energy over the noise exceeds what single precision resolves.
    """
    tx, span = correlation.shape[2:]
    both = torch.cat([gram, correlation.flatten(2).mT], -1).to(torch.complex128).unflatten(1, (tx, span))
    if covariance.is_complex():
        both = covariance.to(both.dtype)[:, None] @ both
    else:  # half the multiplications
        parts = covariance.double()[:, None] @ torch.view_as_real(both).flatten(-2)
        both = torch.view_as_complex(parts.unflatten(-1, (-1, 2)))
    system, target = both.flatten(1, 2)[..., : tx * span], both.flatten(1, 2)[..., tx * span :]
    taps = solve_loaded(system, noise, target)
    return taps.mT.unflatten(-1, (tx, span)).to(correlation.dtype)


class ChannelPrior(nn.Module):
    """A mixture of zero-mean Gaussians on the first `span` taps, which all links of a frame share.

    Each frame takes the covariance R = level·Σⱼ πⱼ·Rⱼ, with the posterior probabilities πⱼ of the components given its
    least-squares taps. The last component always has a flat PDP, so a channel unlike any in training is estimated too.
    Before `fit`, the others are flat over shorter spans.
    """

    factors: Tensor  # [component, span, span]; times its transpose, a covariance
    log_shares: Tensor  # [component]

    def __init__(self, frame: Frame, span: int | None = None) -> None:
        super().__init__()
        span = default_span(frame) if span is None else span
        check_count("receiver.span", span)
        self.span = int(span)
        if self.span * frame.tx > MAX_UNKNOWNS:
            raise UnfoldedError(f"receiver.span times tx must be at most {MAX_UNKNOWNS}: shorten the span")
        self.observed, self.fft_size = frame.active, frame.waveform.fft_size
        lengths = torch.linspace(1, self.span, COMPONENTS).round()[:, None]
        self.register_buffer("factors", torch.diag_embed((torch.arange(self.span) < lengths) / lengths.sqrt()))
        self.register_buffer("log_shares", torch.zeros(COMPONENTS))
        self._derived: dict[torch.device, tuple[Tensor, ...]] = {}

    def forward(self, gram: Tensor, correlation: Tensor, noise: Tensor, shrinkage: Tensor | float = 1.0) -> Tensor:
        """Taps [batch, rx, tx, span] from the normal equations gram·h = correlation, with noise [batch].

        `shrinkage` scales the noise once the components are weighed. Training must not affect that choice:
        it is nearly discrete, so no gradient tells what a wrong one costs.
        """
        batch, _, _, span = correlation.shape
        covariances, bases, eigenvalues, log_shares = self._tables(correlation.device)
        strength = gram.diagonal(0, 1, 2).real.mean(-1).clamp_min(1e-12)
        # The second term keeps the system definite despite the rounding in `gram`, which a finer solve would not undo.
        loading = noise + 8 * torch.finfo(correlation.dtype).eps * strength
        rough = solve_loaded(gram.to(correlation.dtype), loading, correlation.flatten(2).mT)
        links = rough.mT.reshape(batch, -1, span)

        # In each component's eigenbasis the rough taps are independent, which makes its likelihood a plain sum.
        seen = (energy(links @ bases.to(links.dtype), 1) / links.shape[1]).unflatten(-1, (-1, span))
        error = (noise / strength).to(seen.dtype)[:, None, None]
        level = (seen[:, :1].sum(-1, keepdim=True) - span * error).clamp_min(0) + LEAST_LEVEL * error
        expected = floored(level * eigenvalues.to(seen.dtype) + error)
        evidence = -links.shape[1] * (seen / expected + expected.log()).sum(-1)
        weights = (evidence + log_shares).softmax(-1) * level[..., 0]
        covariance = (weights.double() @ covariances).unflatten(-1, (span, span))
        return lmmse_taps(gram, correlation, noise * shrinkage, covariance)

    @torch.no_grad()
    def fit(self, taps: Tensor) -> None:
        """Learn the mixture from example channels [frames, rx, tx, tap], by expectation maximisation."""
        if taps.shape[-1] > self.span:
            raise UnfoldedError(f"the training channel has {taps.shape[-1]} taps: set receiver.span to that or more")
        padded = nn.functional.pad(taps.flatten(1, 2), (0, self.span - taps.shape[-1]))
        factors, shares = _fit_mixture(padded.cpu(), COMPONENTS - 1)
        self.factors.copy_(torch.cat([factors, torch.eye(self.span)[None] / self.span**0.5]))
        self.log_shares.copy_(torch.cat([shares.log(), torch.tensor([math.log(FLAT_SHARE)])]))
        self._derived.clear()

    @property
    def fitted(self) -> bool:
        return bool(self.log_shares.any())

    def extra_repr(self) -> str:
        return f"span={self.span}"

    def _tables(self, device: torch.device) -> tuple[Tensor, ...]:
        """The covariances, their eigenbases and eigenvalues as seen through the active subcarriers, and the shares."""
        if device not in self._derived:
            with torch.inference_mode(False):
                factors = self.factors.double()
                covariances = factors @ factors.mT
                occupancy = torch.fft.ifft(
                    torch.from_numpy(self.observed / self.observed.sum()), self.fft_size, norm="forward"
                )
                gains, directions = torch.linalg.eigh(toeplitz(occupancy.view(1, 1, 1, -1), self.span))
                window = ((directions * gains.clamp_min(0).sqrt()[:, None]) @ directions.mH).to(factors.device)
                eigenvalues, bases = torch.linalg.eigh(window @ covariances.to(window.dtype) @ window)
                bases = (bases.mH @ window).flatten(0, 1).T.contiguous()
                tables = covariances.flatten(1), bases, eigenvalues.clamp_min(0), self.log_shares
                self._derived[device] = tuple(table.to(device) for table in tables)
        return self._derived[device]

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._derived.clear()


def _fit_mixture(taps: Tensor, components: int) -> tuple[Tensor, Tensor]:
    """Covariance factors [component, tap, tap] and shares [component] for complex taps [frames, link, tap].

    All links of a frame come from one component, and frames are scaled to unit energy. Covariances are real, as
    those of uncorrelated paths are. General-purpose mixture models cannot tie the links of a frame together.
    """
    parts = torch.view_as_real(taps[:, :8]).double().transpose(2, 3).flatten(1, 2)
    frames, draws, span = parts.shape
    scatter = parts.mT @ parts
    scatter = scatter / scatter.diagonal(0, 1, 2).sum(-1).clamp_min(1e-30)[:, None, None]
    floor = RESOLUTION * torch.eye(span, dtype=torch.float64)

    # Start from equal groups, ordered by how long the channels are.
    extent = (scatter.diagonal(0, 1, 2) + RESOLUTION).log().sum(-1)
    responsibility = torch.nn.functional.one_hot(extent.argsort().argsort() * components // frames, components).double()
    for _ in range(ITERATIONS):
        counts = responsibility.sum(0) + 1e-9
        covariances = (responsibility.T @ scatter.flatten(1) / counts[:, None]).view(-1, span, span)
        misfit = scatter.flatten(1) @ torch.linalg.inv(covariances + floor).flatten(1).T
        responsibility = (counts.log() - draws / 2 * (misfit + torch.logdet(covariances + floor))).softmax(-1)
    eigenvalues, bases = torch.linalg.eigh(covariances)
    return bases * eigenvalues.clamp_min(0).sqrt()[:, None], counts / frames
