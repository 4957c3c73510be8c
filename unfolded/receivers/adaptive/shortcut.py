"""The shortcut for static channels: `unfolded_exact` goes first, and keeps the frames that it explains.

It spares them the network's search in Doppler and delay, and its trained prior estimates their channel better.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded.layers import State
from unfolded.layers.model import missing_share
from unfolded.layers.network import PilotFit
from unfolded.layers.parameters import scalars_read_together
from unfolded.layers.resolution import comb_spacing, pilot_limits
from unfolded.layers.static.fit import exceeds_span
from unfolded.layers.static.taps import StaticTaps
from unfolded.link import Frame
from unfolded.quality.estimate import Estimate
from unfolded.quality.interference import LEAST_COLOUR, colour
from unfolded.receivers.als import ALS
from unfolded.receivers.depth import selected
from unfolded.receivers.network import Network
from unfolded.receivers.sharing import SHIPPED, waveform_kind
from unfolded.tensors import indices, power, tiny

SPAN, LAYERS = 24, 5  # of the shipped weights
UNLIKELY = 1e-4  # blind posterior probability of a static channel, below which a frame skips the last three layers
SURE = 0.02  # squared half-distances of variance in its decisions
SETTLED = 0.01  # of the noise: the last change of its channel
LEAST_POINTS = 32 * SPAN  # even a flat prior then costs only 3% of the noise
LEAST_BLOCKS = 10
ANTENNAS = 4  # that are looked at
PEAKINESS = 3.2  # E|e|⁴/σ⁴, which is 2 for noise
UNEVEN = 1.3  # times the noise, on one subcarrier
LAST_TAPS = 8.0  # times the noise on a tap
DEVIATIONS = 4.2  # σ, of each test for Doppler; together they turn away about one static frame in a thousand
REGIONS = ((1, 0), (1, 2), (3, 0), (3, 2), (10, 0), (10, 2))  # half-cycles in the frame, and taps either way


class Shortcut:
    """Decodes with `exact`, and keeps the frames whose residual is only noise.

    It is not a module, so its weights are not saved or trained with the network's.
    """

    def __init__(self, exact: ALS, network: Network) -> None:
        self._exact, self._replaced = exact, set(network.modules())
        self._doppler = next(step for step in network.modules() if isinstance(step, PilotFit)).estimator.doppler

    def stands_for(self, network: Network, state: State) -> bool:
        """False wherever it would skip what the user asked for: a step, a hook, a decoder, a depth or a gradient."""
        if state.samples is None or network.turbo or not network.tolerance or len(network.layers) < LAYERS:
            return False
        if torch.is_grad_enabled() and any(weight.requires_grad for weight in network.parameters()):
            return False
        steps = dict.fromkeys([network.initialiser, *network.layers, network.readout])
        parts = (part for step in steps for part in step.modules())
        return all(part in self._replaced and not (part._forward_hooks or part._forward_pre_hooks) for part in parts)

    def __call__(self, acquired: State) -> tuple[list[tuple[Tensor, Estimate]], Tensor]:
        """The rows that static taps explain, in groups with their estimates, and the rows that are left."""
        first, second, *others = self._exact.layers
        parts: list[tuple[Tensor, Estimate]] = []
        rows = torch.arange(len(acquired.scale), device=acquired.scale.device)
        left = torch.ones_like(rows, dtype=torch.bool)

        def keep(done: Tensor, depth: int) -> None:
            if len(chosen := indices(done)):
                estimate = Estimate.from_state(self._exact.readout(selected(state, chosen)), depth)
                parts.append((rows[chosen], _with_network_fields(estimate)))
                left[rows[chosen]] = False

        with scalars_read_together(self._exact, rows.device):
            earlier = first(self._exact.initialiser(acquired))
            state = second(earlier)
            converged = _has_converged(state, earlier)
            keep(converged & _is_explained(state) if converged.any() else converged, 2)
            if len(rows := indices(left)):
                rows = rows[~(self._doppler.blind_log_prior(state.grid[rows]).softmax(-1)[:, 0, 0] < UNLIKELY)]
            if len(rows):
                state = nn.Sequential(*others)(selected(state, rows))
                keep(_is_explained(state), LAYERS)
        return parts, indices(left)


def shortcut_for(network: Network) -> Shortcut | None:
    """The shipped `unfolded_exact`, where it can stand in for the network. Its prior on taps serves any FFT size."""
    from safetensors.torch import load_file

    frame, options = network.frame, network.options
    path = SHIPPED / f"{waveform_kind(frame)}_unfolded_exact.safetensors"
    changed = network.own_steps or options["without"] or not isinstance(network.acquisition, nn.Identity)
    if changed or not options["learnable"] or len(network.layers) < LAYERS or not path.exists() or not _suits(frame):
        return None
    exact = ALS(frame, LAYERS, learnable=True, model="exact", span=SPAN)
    exact.load_state_dict(load_file(path), strict=False)  # a shared tensor is stored under its first name only
    return Shortcut(exact.requires_grad_(False), network)


def _suits(frame: Frame) -> bool:
    if frame.tx > 1 or frame.precoder is not None or frame.learnable or not comb_spacing(frame):
        return False
    blocks = _payload_blocks(frame).stop - _payload_blocks(frame).start
    large = blocks >= LEAST_BLOCKS and blocks * frame.active.sum() >= LEAST_POINTS
    return bool(large and pilot_limits(frame).taps >= SPAN)


def _has_converged(state: State, earlier: State) -> Tensor:
    active = state.frame.active_weight(like=state.noise)
    change = (power(state.channel - earlier.channel) * active).mean((1, 2, 3))
    sure = missing_share(state).mean((1, 2, 3)) < SURE * state.frame.constellation.step**2
    return sure & (change < SETTLED * state.noise) & (earlier.noise < (1 + 10 * SETTLED) * state.noise)


@torch.no_grad()
def _is_explained(state: State) -> Tensor:
    """bool [batch]: whether the taps leave only noise: even in time, band and space, with no echo and no Doppler."""
    size, samples, beyond = state.frame.waveform.fft_size, state.samples, exceeds_span(state)
    if samples is None or beyond is None:
        return torch.zeros_like(state.scale, dtype=torch.bool)
    length, model = state.frame.length // size * size, state.model_of(StaticTaps)
    residual = torch.fft.ifft(model.misfit()[1][:, :ANTENNAS])[..., :length]
    left, predicted = (
        torch.fft.fft(values.unflatten(-1, (-1, size)), norm="ortho")
        for values in (residual, samples[:, :ANTENNAS, :length] - residual)
    )
    count = left.shape[1] * left.shape[2]
    steady = power(residual).square().mean((1, 2)) < PEAKINESS * state.noise.square()
    flat = power(left).mean((1, 2)).amax(1) < UNEVEN * state.noise * _threshold(count, size) / count
    # Unsure decisions hide a weak echo, but a filter that is still strong at its end goes on beyond it.
    ends = power(model.taps[..., -2:]).mean((1, 2, 3)) < LAST_TAPS * state.noise / length
    white = colour(left.permute(0, 3, 1, 2), left.shape[1], left.shape[2]) < LEAST_COLOUR
    return (
        steady & flat & white & ends & ~beyond & ~_varies((left * predicted.conj())[:, :, _payload_blocks(state.frame)])
    )


def _payload_blocks(frame: Frame) -> slice:
    """Unsure decisions correlate with the noise and a preamble does not, which would look like a change."""
    waveform = frame.waveform
    times = waveform.symbol_times(frame.symbols)[frame.payload_mask.any(0)] / waveform.fft_size
    return slice(math.ceil(times[0] + 0.5), math.floor(times[-1] - 0.5))


def _varies(change: Tensor) -> Tensor:
    """Whether the channel's relative change, [batch, rx, block, bin], holds more at slow rates than at fast ones."""
    blocks = change.shape[2]
    rates = torch.arange(1, min(blocks, 3 * REGIONS[-1][0]), device=change.device)[:, None]
    cosines = (math.pi / blocks * rates * (torch.arange(blocks, device=change.device) + 0.5)).cos()
    cells = power(torch.fft.fft(cosines.to(change.dtype) @ change)).sum(1)
    slow = min(REGIONS[-1][0], len(rates) // 2)
    level = cells[:, slow:].mean((1, 2)) / change.shape[1] + tiny(cells)
    varies = torch.zeros_like(level, dtype=torch.bool)
    for count, width in REGIONS:
        region = cells[:, : min(count, slow)].roll(width, -1)[..., : 2 * width + 1]
        varies |= region.sum((1, 2)) > level * _threshold(change.shape[1] * region[0].numel())
    return varies


def _threshold(count: int, tries: int = 1) -> float:
    """What the sum of so many unit noise powers hardly ever exceeds, by Wilson and Hilferty's cube root."""
    deviations = math.sqrt(DEVIATIONS**2 + 2 * math.log(tries))
    return count * (1 - 1 / (9 * count) + deviations / (3 * math.sqrt(count))) ** 3


def _with_network_fields(estimate: Estimate) -> Estimate:
    """With the fields that the network fills. The channel's variance is that of least squares, which bounds it."""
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
