"""Sparing a still frame the search for motion and delays: the exact model goes first, and keeps what it explains."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded.layers import State
from unfolded.layers.model import missing_share
from unfolded.layers.network.doppler import DopplerPrior
from unfolded.layers.parameters import scalars_read_together
from unfolded.layers.resolution import pilot_limits
from unfolded.layers.static.fit import exceeds_span
from unfolded.layers.static.taps import StaticTaps
from unfolded.link import Frame
from unfolded.quality.estimate import Estimate
from unfolded.quality.interference import LEAST_COLOUR, colour
from unfolded.tensors import power, tiny

SPAN = 24
EARLY = 2  # layers, after which a frame may stop
UNLIKELY = 1e-4  # a frame whose power gives a still channel less chance than this skips the other layers
SURE = 0.02  # squared half-distances of variance in its decisions
SETTLED = 0.01  # of the noise: the last change of its channel
LEAST_POINTS = 32 * SPAN  # even a flat prior then costs only 3% of the noise
LEAST_BLOCKS = 10
ANTENNAS = 4  # that are looked at
PEAKINESS = 3.2  # E|e|⁴/σ⁴, which is 2 for noise
UNEVEN = 1.3  # times the noise, on one subcarrier
LAST_TAPS = 8.0  # times the noise on a tap
DEVIATIONS = 4.2  # of each test for motion; together they turn away about one still frame in a thousand
REGIONS = ((1, 0), (1, 2), (3, 0), (3, 2), (10, 0), (10, 2))  # half-cycles in the frame, and taps either way


def suits_shortcut(frame: Frame) -> bool:
    if frame.tx > 1 or frame.precoder is not None:
        return False
    blocks = _payload_blocks(frame).stop - _payload_blocks(frame).start
    large = blocks >= LEAST_BLOCKS and blocks * frame.active.sum() >= LEAST_POINTS
    return bool(large and pilot_limits(frame).taps >= SPAN)


class Shortcut(nn.Module):
    """Runs a receiver on the exact model. Its steps are not submodules, as they are no part of the adaptive weights."""

    def __init__(
        self,
        initialiser: nn.Module,
        layers: Sequence[nn.Module],
        readout: nn.Module,
        doppler: DopplerPrior,
        replaced: Iterable[nn.Module] = (),
    ) -> None:
        super().__init__()
        self._replaced = set(replaced)
        self.doppler, self.steps, self.depth = doppler, (initialiser, *layers, readout), len(layers)
        self._together = (nn.ModuleList(self.steps),)

    def stands_for(self, steps: Iterable[nn.Module]) -> bool:
        """Whether these are still the `replaced` modules, with no hook. It would skip what a user has added."""
        parts = (part for step in steps for part in step.modules())
        return all(part in self._replaced and not (part._forward_hooks or part._forward_pre_hooks) for part in parts)

    def forward(self, acquired: State) -> tuple[list[tuple[Tensor, Estimate]], Tensor]:
        """The rows that still taps explain, in groups with their estimates, and the rows that are left."""
        with scalars_read_together(self._together[0], acquired.scale.device):
            return self._sorted(acquired)

    def _sorted(self, acquired: State) -> tuple[list[tuple[Tensor, Estimate]], Tensor]:
        initialiser, *layers, readout = self.steps
        state, rows, parts = initialiser(acquired), torch.arange(len(acquired.scale), device=acquired.scale.device), []
        moving = rows[:0]
        for depth, layer in enumerate(layers, 1):
            earlier, state = state, layer(state)
            if depth not in (EARLY, self.depth):
                continue
            done = is_explained(state) if depth == self.depth else _has_converged(state, earlier)
            if depth < self.depth and done.any():
                done &= is_explained(state)
            if done.any():
                estimate = Estimate.from_state(readout(state.select(_rows(done))), depth)
                parts.append((rows[done], _as_adaptive(estimate)))
                state, rows = state.select(_rows(~done)), rows[~done]
            if len(rows) and depth < self.depth:
                fading = self.doppler.blind_log_prior(state.grid).softmax(-1)[:, 0, 0] < UNLIKELY
                if fading.any():
                    moving, rows, state = rows[fading], rows[~fading], state.select(_rows(~fading))
            if not len(rows):
                break
        return parts, torch.cat([moving, rows])


def _has_converged(state: State, earlier: State) -> Tensor:
    active = state.frame.active_weight(like=state.noise)
    change = (power(state.channel - earlier.channel) * active).mean((1, 2, 3))
    sure = missing_share(state).mean((1, 2, 3)) < SURE * state.frame.constellation.step**2
    return sure & (change < SETTLED * state.noise) & (earlier.noise < (1 + 10 * SETTLED) * state.noise)


def _rows(chosen: Tensor) -> Tensor:
    return chosen.nonzero()[:, 0]


@torch.no_grad()
def is_explained(state: State) -> Tensor:
    """bool [batch]: whether the taps leave only noise: even in time, band and space, with no echo and no motion."""
    size, samples, beyond = state.frame.waveform.fft_size, state.samples, exceeds_span(state)
    if samples is None or beyond is None:
        return torch.zeros_like(state.scale, dtype=torch.bool)
    length, model = state.frame.length // size * size, state.model_of(StaticTaps)
    residual = torch.fft.ifft(model.misfit()[1][:, :ANTENNAS])[..., :length]
    left, predicted = (
        torch.fft.fft(values.unflatten(-1, (-1, size)), norm="ortho")
        for values in (residual, samples[:, :ANTENNAS, :length] - residual)
    )
    looks = left.shape[1] * left.shape[2]
    steady = power(residual).square().mean((1, 2)) < PEAKINESS * state.noise.square()
    flat = power(left).mean((1, 2)).amax(1) < UNEVEN * state.noise * _rare(looks, size) / looks
    # Unsure decisions hide a weak echo, but a filter that is still strong at its end goes on beyond it.
    ends = power(model.taps[..., -2:]).mean((1, 2, 3)) < LAST_TAPS * state.noise / length
    white = colour(left.permute(0, 3, 1, 2), left.shape[1], left.shape[2]) < LEAST_COLOUR
    return (
        steady & flat & white & ends & ~beyond & ~_moves((left * predicted.conj())[:, :, _payload_blocks(state.frame)])
    )


def _payload_blocks(frame: Frame) -> slice:
    """Unsure decisions correlate with the noise and a preamble does not, which would look like a change."""
    waveform = frame.waveform
    times = waveform.symbol_times(frame.symbols)[frame.payload_mask.any(0)] / waveform.fft_size
    return slice(math.ceil(times[0] + 0.5), math.floor(times[-1] - 0.5))


def _moves(change: Tensor) -> Tensor:
    """Whether the channel's relative change, [batch, rx, block, bin], holds more at slow rates than at fast ones."""
    blocks = change.shape[2]
    rates = torch.arange(1, min(blocks, 3 * REGIONS[-1][0]), device=change.device)[:, None]
    cosines = (math.pi / blocks * rates * (torch.arange(blocks, device=change.device) + 0.5)).cos()
    cells = power(torch.fft.fft(cosines.to(change.dtype) @ change)).sum(1)
    slow = min(REGIONS[-1][0], len(rates) // 2)
    level = cells[:, slow:].mean((1, 2)) / change.shape[1] + tiny(cells)
    moves = torch.zeros_like(level, dtype=torch.bool)
    for count, reach in REGIONS:
        region = cells[:, : min(count, slow)].roll(reach, -1)[..., : 2 * reach + 1]
        moves |= region.sum((1, 2)) > level * _rare(change.shape[1] * region[0].numel())
    return moves


def _rare(count: int, tries: int = 1) -> float:
    """What the sum of so many unit noise powers hardly ever exceeds, by Wilson and Hilferty's cube root."""
    deviations = math.sqrt(DEVIATIONS**2 + 2 * math.log(tries))
    return count * (1 - 1 / (9 * count) + deviations / (3 * math.sqrt(count))) ** 3


def _as_adaptive(estimate: Estimate) -> Estimate:
    """With the fields of the adaptive model. The channel's variance is that of least squares, which bounds it."""
    frame, shape = estimate.frame, estimate.equalized.shape
    points = frame.length // frame.waveform.fft_size * int(frame.active.sum())
    return replace(
        estimate,
        taps=None,
        variance=estimate.variance.expand(shape),
        moving_channel=estimate.channel_over_time,
        channel_variance=(estimate.noise_variance * (SPAN / points))[:, None, None, None].expand(shape),
        doppler_hz=torch.zeros_like(estimate.noise_variance),
        one_tap=torch.zeros_like(estimate.iterations, dtype=torch.bool),
    )
