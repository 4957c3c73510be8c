"""The user's own paths, as a ray tracer or one of Sionna's models gives them."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.link.frame import Frame
from unfolded.link.model import sinc_taps, taps_for
from unfolded.link.replay import Split, Stored
from unfolded.link.taps import check_antennas, check_finite
from unfolded.tensors import as_complex, as_tensor, chunk_frames

UNUSED = -1  # the delay with which Sionna marks a path that is not there


class Paths(Stored):
    """Paths with any delays, which give the taps h(l) = Σₚ aₚ·sinc(l − 4 − τₚ·fs). Frames take them in turn.

    Sionna's `(a, tau)` are taken as they come, with or without their batch axis. Each of its receivers gives entries
    of its own, and its transmitters are dealt out in order, as many to a frame as the link's `tx` needs.

    A path whose delay is −1 or whose gain is zero is not there. A user with no path is left out with a warning, and
    counted in `blocked`. In the plain layout its whole frame goes.

    Args:
        gains: complex baseband, [frame, rx, tx, path] or [frame, rx, tx, path, time].
        delays: in seconds, broadcast against [frame, rx, tx, path].
        normalize: bring each frame's taps to unit power, and its first arrival to zero delay. Users keep their ratios.
        rate_hz: of the axis of times, which then starts at the frame's first sample. Without it, that axis has a gain
            for the centre of each symbol, or for each sample. A cubic spline joins the gains.
        split: the shares of the entries that training, validation and test take, in that order. True is
            [0.8, 0.1, 0.1]. By default each takes all.
        source: what messages call them.

    >>> import unfolded as uf
    >>> echo = Paths([[[[1e-4, 5e-5j]]]], [2.0e-6, 2.3e-6])
    >>> taps = uf.Simulator(uf.Frame(uf.OFDM()), echo, rx=1)(1, snr_db=20).taps
    >>> int(taps.abs().argmax()), round(float(taps.norm()), 3)
    (4, 1.0)
    """

    def __init__(
        self,
        gains: Any,
        delays: Any,
        normalize: bool = True,
        *,
        rate_hz: float | None = None,
        split: Split = None,
        source: str = "the paths",
    ) -> None:
        super().__init__(source, rate_hz, normalize, split)
        gains, delays = as_complex(gains).detach().cpu(), as_tensor(delays).detach().cpu()
        self._deals_users = gains.ndim > 5
        gains, delays = _by_user(gains, delays, source)
        absent = (delays == UNUSED) | (gains == 0).all(-1) | (delays.isnan() & gains.isnan().all(-1))
        self._gains, self._delays = gains.masked_fill(absent[..., None], 0), delays.masked_fill(absent, math.inf)
        check_finite(self._gains, source)
        check_finite(delays[~absent], f"the delays of {source}")
        if not normalize and (self._delays < 0).any():
            raise UnfoldedError(f"{source} have negative delays other than −1: leave normalize on, or shift them")
        self._heard = ~absent.flatten(2).all(2)
        self.blocked = int((~self._heard).sum())
        if self.blocked == self._heard.numel():
            raise UnfoldedError(f"no user has a path in {source}: move them, or trace more rays")
        if self.blocked:
            frames = "" if self._deals_users else f", with their {int((~self._heard).any(1).sum())} frame(s)"
            message = f"{self.blocked} of {self._heard.numel()} users in {source} are blocked and left out{frames}"
            warnings.warn(f"{message}: they have no path", UnfoldedWarning, stacklevel=2)

    def _taps(self, frame: Frame, rx: int, times: int | None) -> Tensor:
        row, user = self._entries(frame, rx)
        delays = self._delays[row, user].transpose(1, 2).flatten(2, 3).double() * frame.waveform.sample_rate
        if self._normalize:
            delays = delays - delays.amin((1, 2, 3), keepdim=True)
        delays = delays.nan_to_num(posinf=0)
        if (longest := float(delays.max())) > frame.length:
            raise UnfoldedError(
                f"{self.source} are up to {longest / frame.waveform.sample_rate:.3g} s late, which is longer than the "
                "frame: give the delays in seconds"
            )
        length, parts = taps_for(longest), []
        size = chunk_frames(delays[0].numel() * length, delays.device)
        for rows, users, late in zip(row.split(size), user.split(size), delays.split(size), strict=True):
            gains = self._gains[..., :times][rows, users].transpose(1, 2).flatten(2, 3)
            parts.append((sinc_taps(late, length).to(gains.dtype) @ gains).mT)
        return torch.cat(parts)

    def _entries(self, frame: Frame, rx: int) -> tuple[Tensor, Tensor]:
        """Each entry's row [entry, 1] and its users [entry, user], none of whom is blocked."""
        _, users, own_rx, antennas = self._gains.shape[:4]
        wanted = frame.tx // antennas
        fewer = self._deals_users and 0 < wanted < users
        check_antennas((own_rx, antennas * (wanted if fewer else users)), rx, frame, self.source)
        whole = self._heard.sum(1, keepdim=True) // wanted * wanted
        row, user = (self._heard & (self._heard.cumsum(1) <= whole)).nonzero().view(-1, wanted, 2).unbind(2)
        if not len(row):
            raise UnfoldedError(f"no frame of {self.source} has {wanted} users that are not blocked: lower tx")
        return row[:, :1], user


def _by_user(gains: Tensor, delays: Tensor, source: str) -> tuple[Tensor, Tensor]:
    """Gains [row, user, rx, the user's antenna, path, time], and their delays without the last axis."""
    shapes = f"not {list(gains.shape)} and {list(delays.shape)}"
    if gains.ndim in (4, 5):
        rule = "gains [frame, rx, tx, path] and real delays that broadcast against them, as [frame, 1, 1, path]"
        column = delays.shape[-2:] == (gains.shape[3], 1) and gains.shape[3] > 1
        if (column and (gains.ndim == 5 or delays.ndim == 2)) or delays.shape[4:] == (1,):
            delays = delays[..., 0]  # an axis for the times, or a column of MATLAB's
        delays = torch.atleast_2d(delays).unsqueeze(-2)
        delays = delays[:, None] if delays.ndim == 5 else delays
        gains = (gains if gains.ndim == 5 else gains[..., None])[:, None, :, :, None]
    elif gains.ndim in (6, 7):
        rule = "Sionna's a and tau of one call, from a scene as paths.cir(out_type='numpy') gives them"
        gains, delays = (gains[None], delays[None]) if gains.ndim == 6 else (gains, delays)
        delays = delays[:, :, None, :, None] if delays.ndim == 4 else delays
        if delays.ndim != 6:
            raise UnfoldedError(f"{source} must be {rule}, {shapes}")
    else:
        raise UnfoldedError(f"{source} must be gains [frame, rx, tx, path] and their delays, or Sionna's, {shapes}")
    sizes = zip(reversed(delays.shape), reversed(gains.shape[:-1]), strict=False)
    if delays.is_complex() or delays.ndim > 6 or any(size not in (1, full) for size, full in sizes):
        raise UnfoldedError(f"{source} must be {rule}, {shapes}")
    delays = delays.expand(gains.shape[:-1])
    return gains.flatten(0, 1).transpose(1, 2), delays.flatten(0, 1).transpose(1, 2)
