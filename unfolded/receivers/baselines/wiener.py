"""Wiener interpolation of the pilots in frequency and time, with statistics that come from those pilots."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from unfolded.layers import State
from unfolded.linalg import conjugate_gradients
from unfolded.link import Frame
from unfolded.link.propagation import frequency_response, mix
from unfolded.receivers.baselines.soundings import Soundings
from unfolded.tensors import phasor, power, tiny
from unfolded.waveforms.learnable import rebuilt_before

STEPS = (3, 3, 3, 4, 4, 4, 16)  # of conjugate gradients, after each new estimate of the statistics
EARLY = 4  # rounds in which a tap is left out if its alias is stronger
CENTRAL = 3.0  # how much more a tap near the mean delay counts there: a few columns of pilots cannot tell
SIGNIFICANCE = 3.0  # standard deviations by which the power about a delay must exceed the noise
BACKGROUND = 0.003  # of its error, the power that a delay keeps otherwise
LEAST_NOISE = 1e-7  # of the frame's power


class Interpolated(NamedTuple):
    channel: Tensor  # [batch, rx, tx, subcarrier, symbol]
    error: Tensor  # E|error|² of one link, [batch, symbol]
    noise: Tensor  # per sample, [batch]
    doppler_hz: Tensor  # [batch]


@rebuilt_before("__call__")
class Wiener:
    """The LMMSE channel for a PDP times a Jakes spectrum, which all links of a frame share.

        z = (I + AᴴWA)⁻¹·AᴴW·y,  W = 1/(σ² + the payload's interference)

    The unknowns z are the taps, each in the Karhunen-Loève functions of the spectrum and scaled to unit variance, and A
    takes them to the received pilots y. Regular pilots make AᴴWA almost diagonal, so a few steps of conjugate gradients
    solve for z, and the likelihood of a PDP and a Doppler shift is a plain sum.

    Args:
        profile: the relative power of each tap from delay zero on, or None to find it.
        doppler_hz: the greatest Doppler shift, or None to find it.
    """

    def __init__(self, frame: Frame, profile: np.ndarray | None, doppler_hz: float | None) -> None:
        self.frame, self.stated = frame, profile is not None
        self.soundings = Soundings(frame, profile, doppler_hz)

    def __call__(self, state: State) -> Interpolated:
        frame, tables, gain = self.frame, self.soundings, self.frame.waveform.noise_gain
        like = state.grid
        pilots = tables.pilots(like=like)
        sounded, interference = (tables.get(name, like=like) for name in ("sounded", "interference"))
        observed = like.index_select(-1, tables.get("columns", like=like)) * sounded
        ramp = self._ramp(observed, pilots, state.samples)
        observed = observed * ramp.conj()[:, None, :, None]
        count = tables.count * like.shape[1]
        received = power(observed).sum((1, 2, 3)) / count
        least = (received * LEAST_NOISE).clamp_min(tiny(like) ** 0.5)
        if state.least_noise is not None:
            least = least.maximum(state.least_noise * gain)
        noise = state.noise * gain if state.noise_given else received.maximum(least)
        level = received / tables.energy
        residual, series, counted = observed, like.new_zeros(()), sounded / tables.redundancy

        for index, steps in enumerate(STEPS):
            weight = counted / (noise[:, None, None] + level[:, None, None] * interference)
            energy = (power(pilots) * weight[:, None]).sum((2, 3))[:, None, :, None, None]
            # What the pilots say of each tap over time, with the other taps' share taken out.
            root = tables.get("root_shares", like=like)
            seen = series * root + self._adjoint(residual * weight[:, None], pilots) / (energy * root)
            seen = (seen @ tables.get("directions", like=like)).unflatten(-1, (tables.candidates, -1))
            stated = (received - noise).maximum(received / 100) / tables.energy
            error = energy.detach().reciprocal().mean((1, 2))
            profile, choice = self._statistics(seen.detach(), error, stated, index < EARLY)
            level = profile.sum(-1)

            strengths = tables.get("strengths", like=like)[choice]
            functions = tables.get("functions", like=like)[choice].to(like.dtype)[:, None, None]
            sounding = functions.index_select(-1, tables.get("columns", like=like))
            deviation = profile.sqrt()[:, None, None, :, None]
            ratio = (profile[:, :, None] * strengths[:, None])[:, None, None] * energy
            chosen = choice.view(-1, 1, 1, 1, 1, 1).expand(*seen.shape[:4], 1, seen.shape[-1])
            start = seen.gather(4, chosen)[..., 0, :] * (ratio * energy + tiny(like)).sqrt() / (1 + ratio)
            weight = counted / (noise[:, None, None] + level[:, None, None] * interference)
            taps = deviation * self._fit(observed, weight[:, None], deviation, sounding, start, 1 + ratio, steps)
            series = taps @ sounding
            residual = observed - self._apply(series, pilots)
            explained = ratio / (1 + ratio)
            if not state.noise_given:  # one step of Fisher scoring, for the degrees of freedom that the fit leaves
                free = (1 - explained.sum((1, 2, 3, 4)) / tables.count).clamp_min(0.1)[:, None, None]
                weight = weight * noise[:, None, None]
                surplus = power(residual).mean(1) / free - level[:, None, None] * interference
                noise = ((surplus * weight**2).sum((1, 2)) / (weight**2).sum((1, 2))).maximum(
                    least.maximum(noise / 1e3)
                )

        channel = frequency_response(taps.mT, frame.waveform).mT @ functions * ramp[:, None, None, :, None]
        known = (explained.mean((1, 2)) * profile[:, :, None]).sum(1)
        error = level[:, None] - (known[:, :, None] * power(functions[:, 0, 0])).sum(1)
        return Interpolated(channel, error.clamp_min(0), noise / gain, tables.get("dopplers", like=like)[choice])

    def _ramp(self, observed: Tensor, pilots: Tensor, samples: Tensor | None) -> Tensor:
        """[batch, subcarrier]: the response of the first delay to fit. The others lie about the frame's mean delay."""
        tables, size = self.soundings, self.frame.waveform.fft_size
        first = observed.real.new_zeros(len(observed))
        if not self.stated and tables.windowed:
            first = (
                tables.mean_delay(observed.detach()[:, :, None] * pilots.conj(), samples) - tables.span / 3
            ).round()
        turns = first.long()[:, None] * torch.arange(self.frame.subcarriers, device=first.device) % size
        return phasor(turns.to(first.dtype) * (-2 * math.pi / size))

    def _statistics(self, seen: Tensor, error: Tensor, level: Tensor, early: bool) -> tuple[Tensor, Tensor]:
        """The power [batch, tap] and the index of the likeliest Doppler shift.

        `seen` is [batch, rx, tx, tap, candidate, function], and `error` [batch, 1, 1] the variance of its noise.
        """
        tables, links = self.soundings, seen.shape[1] * seen.shape[2]
        strengths = tables.get("strengths", like=error)
        found = power(seen).mean((1, 2)) / error[..., None]
        if self.stated:
            profile = (tables.get("profile", like=error)[:, None] * level[:, None, None] / error).expand_as(
                found[..., 0]
            )
        else:
            inside = strengths / (strengths + 0.05 * strengths[:, :1])
            scale = (inside * strengths).sum(-1)
            own = ((found - 1) * inside).sum(-1) / scale
            deviation = inside.square().sum(-1).sqrt() / (scale * links**0.5)
            near, wide = _smoothed(own, tables.blur), _smoothed(own, 2 * tables.blur)
            present = (own > 2 * SIGNIFICANCE * deviation) | (wide > SIGNIFICANCE * deviation * 5**-0.5)
            present = present & tables.get("resolved", like=error)[int(early)]
            favoured = near * (1 + CENTRAL * tables.get("central", like=error))
            for distance in tables.aliases if early else ():  # what is not yet fitted shows at its aliases too
                present = present & (favoured >= favoured.roll(distance, 1))
            profile = ((own + near).clamp_min(0) / 2 * present).clamp_min(BACKGROUND)
        ratio = profile[..., None] * strengths
        choice = (found * ratio / (1 + ratio) - ratio.log1p()).sum((1, 3)).argmax(-1)
        return profile.gather(2, choice.view(-1, 1, 1).expand(-1, tables.span, 1))[..., 0] * error[:, 0], choice

    def _fit(
        self,
        observed: Tensor,
        weight: Tensor,
        deviation: Tensor,
        basis: Tensor,
        start: Tensor,
        load: Tensor,
        steps: int,
    ) -> Tensor:
        """The likeliest coefficients [batch, rx, tx, tap, function], in units of their prior's deviation."""
        pilots = self.soundings.pilots(like=observed)

        def gather(grid: Tensor) -> Tensor:
            return deviation * (self._adjoint(grid * weight, pilots) @ basis.mT)

        def spread(values: Tensor) -> Tensor:
            return self._apply((deviation * values) @ basis, pilots)

        residual = gather(observed - spread(start)) - start
        return start + conjugate_gradients(
            lambda x: x + gather(spread(x)), residual, steps, lambda x: x / load, systems=2
        )

    def _apply(self, series: Tensor, pilots: Tensor) -> Tensor:
        """Taps [batch, rx, tx, tap, column] to what the pilots become, [batch, rx, subcarrier, column]."""
        return mix(frequency_response(series.mT, self.frame.waveform).mT, pilots[None])

    def _adjoint(self, grid: Tensor, pilots: Tensor) -> Tensor:
        matched = (grid[:, :, None] * pilots.conj()).mT
        return torch.fft.ifft(matched, self.frame.waveform.fft_size, norm="forward")[..., : self.soundings.span].mT


def _smoothed(values: Tensor, width: int) -> Tensor:
    """The mean of [batch, tap, candidate] over this many taps to each side."""
    width = min(width, values.shape[1])
    return avg_pool1d(pad(values.mT, (width, width), "circular"), 2 * width + 1, 1).mT
