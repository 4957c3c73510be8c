"""The prior in delay: a few paths at fractional delays, learned from each frame by sparse Bayesian learning."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from unfolded.layers.adaptive.linear import most
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.tensors import constant, power, tiny

FAINT = 15.0  # a channel this many times a tap's noise is too faint to show its delays
FINE = 4  # delays a tap
BLOCK = 128  # atoms that are solved for at once; more are split, which keeps the cost linear
FIRST_ATOMS = 40
ALIAS = 1e-3  # the prior of delays that the pilots cannot tell from earlier ones
SHARPENING = 3.0  # speeds the contest between atoms that explain the same path
LEAST_SHARE = 0.02  # an atom that explains less than this many noise variances is dropped
SPREAD = 1e-3  # of an atom's power, lent to its neighbours so that a path can move
LIKELY, PROVEN = 1.5, 2.5  # times what noise reaches at some delay
EDGE = 2.0  # the signal-to-noise ratio at which the taps are taken to end


class DelayPrior:
    """Tap l is the delay l − `lead`, and there are as many as the FFT has bins. An atom is a sinc on these taps.

    Args:
        resolved: the delay spread in taps that the pilots resolve.
    """

    def __init__(self, frame: Frame, resolved: int) -> None:
        self.span, self.subcarriers, self.resolved = frame.waveform.fft_size, frame.subcarriers, resolved
        self.lead = self.span // 16

    def to_subcarriers(self, taps: Tensor) -> Tensor:
        return torch.fft.fft(taps.roll(-self.lead, -1))[..., : self.subcarriers]

    def to_taps(self, values: Tensor) -> Tensor:
        """The adjoint of `to_subcarriers`."""
        return torch.fft.ifft(values, self.span, norm="forward").roll(self.lead, -1)

    def atoms(self, profile: Tensor, support: Tensor | None) -> tuple[Tensor, Tensor]:
        """The places [..., atom] of the delays in use, in order, and their taps [..., atom, tap] at their power.

        With no `support` they are pure delays, right up to the edges of the band.
        """
        count = most(profile > 0)
        count = count if count <= BLOCK else min(BLOCK * math.ceil(count / BLOCK), BLOCK * (profile.shape[-1] // BLOCK))
        places = (profile <= 0).to(torch.uint8).argsort(stable=True)[..., :count]
        table = self._sincs(support is None, like=profile).unfold(-1, self.span, 1)
        sincs = table[places % FINE, self.span - places // FINE]
        sincs = sincs if support is None else sincs * support[..., None, :]
        return places, sincs * profile.gather(-1, places).sqrt()[..., None]

    def first_profile(self, correlation: Tensor) -> Tensor:
        """Of unit power, from the pilots' matched filter [batch, rx, tx, term, tap]."""
        coarse = (self._periodogram(correlation) * self._plausibility(like=correlation))[..., :: FINE // 2]
        strongest, places = coarse.topk(min(FIRST_ATOMS, coarse.shape[-1]))
        shares = (strongest + tiny(coarse)) / (strongest + tiny(coarse)).sum(-1, keepdim=True)
        return coarse.new_zeros(*coarse.shape[:-1], FINE * self.span).scatter(-1, places * (FINE // 2), shares)

    def reweighted(self, profile: Tensor, places: Tensor, energy: Tensor, freedom: Tensor) -> Tensor:
        """MacKay's update. Each atom's gains have `energy` under the prior's scale, and take up `freedom`."""
        freedom = freedom + tiny(freedom)
        ratio = energy / freedom + tiny(freedom)

        def nearby(values: Tensor) -> Tensor:
            spread = torch.zeros_like(profile).scatter(-1, places, values * freedom)
            total = FINE * spread
            for shift in range(1, FINE):
                total = total + (FINE - shift) * (spread.roll(shift, -1) + spread.roll(-shift, -1))
            return total.gather(-1, places)

        weight = nearby(torch.ones_like(ratio))
        common = nearby(ratio) / weight + tiny(ratio)
        own = (ratio / common).clamp(1e-3, 1e3) ** (SHARPENING - (SHARPENING - 1) * freedom.clamp_max(1))
        ratio = common * own * weight / nearby(own)
        powers = profile.gather(-1, places) * ratio
        kept = (freedom * ratio > LEAST_SHARE) | (powers >= powers.amax(-1, keepdim=True))
        return torch.zeros_like(profile).scatter(-1, places, powers * kept)

    def excess(self, leftover: Tensor, support: Tensor, looks: Tensor) -> Tensor:
        """[batch, tx, 1]: how far the residual's matched filter plainly exceeds the noise where there are no paths.

        The interference of the channel's own error does that at a high SNR. Taken for paths, it would feed itself.
        """
        outside = power(leftover).sum((1, 3)).masked_fill(support > 0, torch.nan)
        chance = 1 + 3 / (looks * (support == 0).sum(-1, keepdim=True)).sqrt()
        level = outside.nanmedian(-1, keepdim=True).values
        return torch.where(level > chance, level, 1)

    def discovered(self, profile: Tensor, leftover: Tensor, looks: Tensor, noise: Tensor) -> Tensor:
        """Add the paths that stand out in the residual's matched filter [batch, rx, tx, term, tap].

        That has unit power where there is only noise, over `looks` [batch, tx, 1] independent values. `noise`
        [batch, tx, tap] is the power of a path that would double it.
        """
        seen, noise = self._periodogram(leftover), noise.repeat_interleave(FINE, -1)
        peaks = seen >= 0.8 * max_pool1d(seen, 2 * FINE + 1, 1, FINE)
        new = (seen - self._threshold(looks)).clamp_min(0) * noise * self._plausibility(like=seen) * peaks
        lent = SPREAD * (profile.roll(1, -1) + profile.roll(-1, -1))
        return profile + new + lent * (lent > 10 * LEAST_SHARE * noise)

    def support(self, matched: Tensor, looks: Tensor) -> Tensor:
        """[batch, tx, tap]: one over the run of taps that stands out from the noise, and on to any lone path.

        A filter ends somewhere, and an endless sinc would have to be cancelled there tap by tap.
        """
        snr, taps = power(matched).sum((1, 3)), torch.arange(self.span, device=matched.device)
        gain = (snr - EDGE).clamp_max(1e4).double().cumsum(-1)
        before = pad(gain, (1, -1))
        last = (gain - before.cummin(-1).values).argmax(-1, keepdim=True)
        first = before.masked_fill(taps > last, math.inf).argmin(-1, keepdim=True)
        inside = (taps >= first) & (taps <= last) | (snr > PROVEN * self._threshold(looks))
        between = (inside.cumsum(-1) > 0) & (inside.flip(-1).cumsum(-1).flip(-1) > 0)
        # A path that may be noise gets only its own taps, as the gap to it would uncover the others' tails.
        likely = max_pool1d((snr > LIKELY * self._threshold(looks)).to(snr.dtype), 3, 1, 1)
        return torch.maximum(between.to(snr.dtype), likely * (snr > EDGE))

    def confined(self, profile: Tensor, support: Tensor, hedge: Tensor) -> Tensor:
        """The profile within the support. A dense one moves to whole taps, which span all that fractions could."""
        profile = profile * max_pool1d(support, 3, 1, 1).repeat_interleave(FINE, -1)
        profile = torch.maximum(profile, pad(hedge[..., None], (0, FINE - 1)).flatten(-2))
        for step in (2, FINE):
            merged = profile.roll(step // 2 - 1, -1).unflatten(-1, (-1, step)).sum(-1, keepdim=True)
            crowded = (profile > 0).sum(-1, keepdim=True) > BLOCK
            profile = torch.where(crowded, pad(merged, (0, step - 1)).flatten(-2), profile)
        return profile

    def tails(self, profile: Tensor) -> Tensor:
        """[batch, tx, tap]: the power that the paths' sincs have at each tap, were the filter endless."""
        spectrum = torch.fft.rfft(profile) * self._sinc_power(like=profile)
        return torch.fft.irfft(spectrum)[..., ::FINE]

    def hedge(self, total: Tensor, noise: Tensor) -> Tensor:
        """[batch, tx, tap]: the powers to assume in any case for a channel of this power, with this noise on a tap."""
        shape = self._plausibility(like=total)[::FINE]
        powers = total / (1 + (total / (FAINT * noise)).square()) * (shape / shape.sum())
        return powers * (powers > LEAST_SHARE * noise)

    def _threshold(self, looks: Tensor) -> Tensor:
        """What the mean of so many noise powers passes at about one delay in three frames."""
        rarity = math.log(3 * self.span) / looks
        return 1 + (2 * rarity).sqrt() + rarity / 3

    def _periodogram(self, values: Tensor) -> Tensor:
        """[batch, rx, tx, term, tap] to the power [batch, tx, delay] at each fractional delay."""
        return (
            power(torch.fft.ifft(torch.fft.fft(values)[..., None, :] * self._ramps(like=values)))
            .sum((1, 3))
            .mT.flatten(-2)
        )

    @constant
    def _ramps(self) -> np.ndarray:
        return np.exp(2j * np.pi * np.outer(np.arange(FINE) / FINE, np.fft.fftfreq(self.span)))

    @constant
    def _sincs(self, periodic: bool) -> np.ndarray:
        fractions = np.arange(FINE) / FINE
        if periodic:
            return np.tile(np.fft.ifft(np.exp(-2j * np.pi * np.outer(fractions, np.fft.fftfreq(self.span)))), 2)
        return np.sinc(np.arange(-self.span, self.span) - fractions[:, None])

    @constant
    def _sinc_power(self) -> np.ndarray:
        return np.fft.rfft(np.sinc(np.fft.fftfreq(FINE * self.span) * self.span) ** 2).real

    @constant
    def _plausibility(self) -> np.ndarray:
        """[delay]. It only decides between delays that fit equally well, and how fast a path is taken up."""
        delays = np.arange(FINE * self.span) / FINE - self.lead
        shape = 1 / (1 + (delays / np.where(delays < 0, 1 + self.lead / 4, LEAD + self.span / 16)) ** 4)
        aliased = (delays < -self.resolved / 8) | (delays >= self.resolved * 7 / 8)
        return shape * np.where(aliased & (self.resolved < self.span), ALIAS, 1)
