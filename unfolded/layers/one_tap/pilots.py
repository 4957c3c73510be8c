"""The channel from the pilots alone, where every semi-blind receiver starts."""

import math

import numpy as np
import torch
from scipy.ndimage import maximum_filter
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError
from unfolded.layers.algebra import correlate, identity, multiply
from unfolded.layers.one_tap.channel import fit_taps
from unfolded.layers.one_tap.symbols import NEGLIGIBLE_LEAKAGE
from unfolded.layers.parameters import correction
from unfolded.layers.resolution import check_separable
from unfolded.layers.state import State
from unfolded.layers.static.prior import ChannelPrior
from unfolded.link import Frame
from unfolded.link.propagation import frequency_response
from unfolded.tensors import constant, table_of
from unfolded.waveforms.base import Neighbourhood
from unfolded.waveforms.learnable import derived

OTHERS = "use lmmse, unfolded_net or unfolded_adaptive"


def virtual_pilots(frame: Frame, neighbourhood: Neighbourhood = None) -> np.ndarray:
    """[tx, subcarrier, symbol]: the pilots with their interference on each other, and zero at other points."""
    return virtual_pilot_values(frame, neighbourhood).numpy(force=True)


def virtual_pilot_values(frame: Frame, neighbourhood: Neighbourhood = None) -> Tensor:
    """`virtual_pilots` with their gradient."""
    waveform, sounded = frame.waveform, (frame.pilots != 0).any(0)
    neighbourhood = waveform.pilot_neighbourhood if neighbourhood is None else neighbourhood
    # Only as far as the last pilot: a wide stencil on all of a long frame would take gigabytes.
    symbols = (np.flatnonzero(sounded.any(0)).max(initial=0) // waveform.block + 1) * waveform.block
    virtual = waveform.virtual_symbols(frame.pilot_values()[..., :symbols], neighbourhood)
    return pad(virtual, (0, frame.symbols - symbols)) * torch.from_numpy(sounded)


class PilotEstimate(nn.Module):
    """H = YPᴴ(PPᴴ)⁻¹ for the virtual pilots P of each subcarrier, interpolated where a subcarrier has none.

    Where symbols interfere, a subcarrier uses only the pilots that no payload touches, if it has enough of those.
    """

    def __init__(self, frame: Frame, neighbourhood: Neighbourhood = None) -> None:
        super().__init__()
        waveform, sounded = frame.waveform, frame.pilots != 0
        self.columns = np.flatnonzero(sounded.any((0, 1)))
        check_separable(frame)
        if frame.superimposed:
            raise UnfoldedError(f"this receiver needs pilots on points of their own, not superimposed ones: {OTHERS}")
        pilots = virtual_pilots(frame, neighbourhood)[..., self.columns].transpose(1, 0, 2)
        if waveform.leakage > NEGLIGIBLE_LEAKAGE:
            touched = maximum_filter(frame.open_mask, size=3, mode=("wrap", "constant"))
            clean = pilots * ~touched[:, None, self.columns]
            enough = np.linalg.matrix_rank(clean, rtol=1e-4) >= np.linalg.matrix_rank(pilots, rtol=1e-4)
            pilots = np.where(enough[:, None, None], clean, pilots)

        self._pilots, self.learnable = pilots, frame.learnable
        self._source = (frame, neighbourhood) if frame.learnable else None
        resolved = np.einsum("mtn,mnt->tm", pilots, np.linalg.pinv(pilots, rtol=1e-4)).real > 1 - 1e-6
        observed = resolved & sounded.any(-1)
        if not observed.any(1).all():
            raise UnfoldedError(
                f"too few pilots to separate {frame.tx} transmit antenna(s) on single subcarriers, as this receiver "
                f"must: give each its own pilot points or sequences at least tx symbols long, or {OTHERS}"
            )
        self.interpolations = (
            [_Interpolation(frame, row) for row in observed] if (frame.active > observed).any() else []
        )

    def forward(self, state: State) -> State:
        observed = state.grid.index_select(-1, self._columns(like=state.grid))
        channel = correlate(observed, self._estimator(like=state.grid))
        if self.interpolations:
            links = [fill(channel[:, :, antenna]) for antenna, fill in enumerate(self.interpolations)]
            channel = torch.stack(links, dim=2)
        return state.replace(channel=channel, pilot_channel=channel)

    @derived
    def gram(self) -> Tensor:
        """PPᴴ of the pilots in use, [1, tx, tx, subcarrier]."""
        pilots = self._in_use()
        return torch.einsum("man,mbn->abm", pilots, pilots.conj())[None]

    @derived
    def _estimator(self) -> Tensor:
        return torch.linalg.pinv(self._in_use(), rtol=1e-4).permute(2, 0, 1).conj().resolve_conj()[None]

    def _in_use(self) -> Tensor:
        """[subcarrier, tx, column]. Learning changes their values, but not which are used."""
        first = torch.from_numpy(self._pilots)
        if self._source is None:
            return first
        pilots = virtual_pilot_values(*self._source).index_select(-1, torch.from_numpy(self.columns))
        return pilots.transpose(0, 1) * (first != 0).any(1, keepdim=True)

    _columns = table_of("columns")


class PilotPrior(nn.Module):
    """`PriorFit` with the pilots in place of C, so that the first decisions already gain from the prior."""

    def __init__(self, pilots: PilotEstimate, prior: ChannelPrior, learnable: bool = False) -> None:
        super().__init__()
        self.pilots, self.prior = pilots, prior
        self.noise_factor = correction(learnable)

    def forward(self, state: State) -> State:
        frame = state.frame
        gram = self.pilots.gram(like=state.grid)
        if self.pilots.interpolations:  # the interpolated values count too, each pilot's energy spread over them
            active = frame.active_weight(like=gram)
            gram = identity(gram) * gram.sum(-1, keepdim=True) * (active / int(frame.active.sum()))
        gram = gram.expand(state.grid.shape[0], -1, -1, -1)
        noise = state.noise * frame.waveform.noise_gain
        taps = fit_taps(self.prior, state, gram, multiply(state.channel, gram), noise, self.noise_factor())
        return state.undecided().replace(taps=taps, channel=frequency_response(taps, frame.waveform))


class _Interpolation:
    """Wiener interpolation from the nearest pilot subcarriers, about each frame's own mean delay."""

    NEIGHBOURS = 8
    BANDWIDTH = 0.7  # of the delays that the pilots' spacing resolves
    LOADING = 0.01

    def __init__(self, frame: Frame, observed: np.ndarray) -> None:
        self.size = size = frame.waveform.fft_size
        known = np.flatnonzero(observed)
        gaps = np.diff(known)
        self.gap = int(np.bincount(gaps).argmax()) if len(gaps) else size
        lower = known[:-1][gaps == self.gap]
        distance = (np.arange(frame.subcarriers)[:, None] - known + size // 2) % size - size // 2
        nearest = np.argsort(np.abs(distance), axis=1, kind="stable")[:, : self.NEIGHBOURS]
        distance = np.take_along_axis(distance, nearest, axis=1).astype(float)
        width = self.BANDWIDTH / max(self.gap, 2)
        among = np.sinc(width * (distance[:, :, None] - distance[:, None])) + self.LOADING * np.eye(nearest.shape[1])
        weights = np.linalg.solve(among, np.sinc(width * distance)[..., None])[..., 0]
        weights /= weights.sum(1, keepdims=True)  # a flat channel must come through unchanged
        weights = np.where(observed[:, None], distance == 0, weights) * frame.active[:, None]
        self._arrays = {"lower": lower, "sources": known[nearest], "distance": distance, "weights": weights}

    def __call__(self, channel: Tensor) -> Tensor:
        """Fill in [batch, rx, subcarrier]."""
        lower, sources, distance, weights = (self._table(name, like=channel) for name in self._arrays)
        turn = (channel[..., lower] * channel[..., lower + self.gap].conj()).sum((1, 2)).detach().angle()
        # Delays are known modulo size/gap taps. They are taken as causal, but for an eighth of that range.
        slope = ((turn + math.pi / 4) % (2 * math.pi) - math.pi / 4) / self.gap
        angle = -slope[:, None, None, None] * distance
        return (channel[..., sources] * torch.complex(weights * angle.cos(), weights * angle.sin())).sum(-1)

    @constant
    def _table(self, name: str) -> np.ndarray:
        return self._arrays[name]
