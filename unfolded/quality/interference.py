"""Signs that something other than the frame and white noise is on the air."""

import torch
from torch import Tensor

from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.quality.estimate import Estimate
from unfolded.tensors import energy, indices, median, power, tiny

LEAST_SHARE = (0.06, 0.02)  # of the power, with no prefix and with one: one tap leaves less of long echoes
LEAST_COLOUR = 0.2  # as of an interferer as strong as the noise at two antennas
MOST_DOPPLER = 0.4  # a Doppler shift of an eighth of the spacing still has a share of a half
FOLLOWING = 0.15  # of the power in a spare dimension
TONE_WIDTH = 3  # subcarriers either way
TONE, BURST = 8.0, 5.0  # times the power on the other subcarriers, and in the symbols next to it
RIVAL, PILOT_PEAK = 0.1, 12.0  # of a stream's own correlation with its pilots, and times the median over the delays


def is_interfered(estimate: Estimate, grid: Tensor) -> Tensor:
    """bool [batch]: whether the residual has a direction, a tone or a burst that the channel's error does not explain.

    The channel H is fitted again to the decisions on each subcarrier, so that poor pilots play no part. Wrong
    decisions leave a residual along H only, so the tests look beside it where there are spare antennas.

    Args:
        grid: [batch, rx, subcarrier, symbol], without the offset and the phase that the receiver followed.
    """
    frame = estimate.frame
    rows = indices(torch.from_numpy(frame.active))
    sent = frame.waveform.virtual_symbols(estimate.symbols, "exact")
    received, sent = (part.cpu()[:, :, rows].transpose(1, 2).to(torch.complex128) for part in (grid, sent))
    received = received / (power(received).mean((1, 2, 3), keepdim=True) + tiny(received)).sqrt()
    channel = received @ sent.mH @ _inverse(sent @ sent.mH)
    residual, spare = received - channel @ sent, max(received.shape[2] - frame.tx, 0)
    along = channel @ _inverse(channel.mH @ channel) @ channel.mH @ residual
    beside = residual - along if spare else residual
    level = power(beside).sum(2) / (spare or frame.tx)
    strong = level.mean((1, 2)) > LEAST_SHARE[frame.waveform.prefix > 0]
    counts, stride = frame.payload_mask.sum(0), 2 if frame.waveform.real else 1
    full = torch.from_numpy(counts > counts.max() / 2)  # pilots with zeros around them change the power too
    series = level.mean(1)[:, full]
    burst, tone = _has_burst(series, 2 * stride), _has_tone(power(received).mean((2, 3)))
    if not spare:  # fading, unlike interference, also makes the power dip
        total = power(received).mean((1, 2))[:, full]
        return tone | strong & burst & (total.amin(1) > median(total, 1) / 2)
    independent = max(1, frame.symbols / stride - frame.tx)
    # Decisions that follow the noise leave next to nothing along H, and that little is what the fit missed.
    follows = power(along).sum((1, 2, 3)) * spare < FOLLOWING * frame.tx * power(beside).sum((1, 2, 3))
    coloured = colour(beside, spare, independent) + _coherence(beside, along, independent) * ~follows
    spectrum = level.mean(2)
    uneven = burst | (spectrum.amax(1) > TONE * median(spectrum, 1))
    coloured = torch.where(uneven, 1, coloured.clamp_max(1))
    if not (suspect := strong & (coloured > LEAST_COLOUR)).any():  # the test for Doppler takes as long as all the rest
        return tone
    return tone | suspect & (_share_of_doppler(received[..., full], frame.tx, stride) < MOST_DOPPLER * coloured)


def is_contaminated(estimate: Estimate, grid: Tensor) -> Tensor:
    """bool [batch]: whether the residual holds a stream's pilots once more, through a channel that rivals its own.

    The pilots' correlation with the residual then peaks at one delay, where other interference fills all alike.
    """
    frame = estimate.frame
    received = mix(estimate.channel_over_time, frame.waveform.virtual_symbols(estimate.symbols, "exact"))
    pilots, level = frame.known_symbols(like=grid).conj(), grid.abs().amax((1, 2, 3), keepdim=True) + tiny(grid)
    ours, theirs = (
        energy(torch.fft.ifft(((part / level)[:, :, None] * pilots).sum(-1), frame.waveform.fft_size), 1)
        for part in (received, grid - received)
    )
    peak = theirs.amax(-1)
    return ((peak > RIVAL * ours.amax(-1)) & (peak > PILOT_PEAK * median(theirs, -1))).any(1)


def colour(residual: Tensor, dimensions: int, independent: float) -> Tensor:
    """[batch], of [batch, subcarrier, rx, time]: d·‖C‖²/(tr C)² − 1 for the antennas' covariance C, less its bias.

    It is 0 for white noise in d dimensions, and d − 1 for one source alone.
    """
    covariance = residual @ residual.mH
    total = covariance.real.diagonal(0, 2, 3).sum(2) + tiny(residual)
    squares = energy(covariance / total[..., None, None], 2, 3)
    return dimensions * squares.mean(1) - 1 - (dimensions - 1 / dimensions) / independent


def power_gap_db(frame: Frame, channel: Tensor) -> Tensor:
    """[batch]: by how much the strongest transmit antenna arrives above the weakest."""
    powers = power(channel / channel.abs().amax((1, 2, 3), keepdim=True))
    powers = (powers * frame.active_weight(like=powers)).sum((1, 3))
    return 10 * (powers.amax(1) / powers.amin(1)).log10()


def _coherence(first: Tensor, second: Tensor, independent: float) -> Tensor:
    scale = power(first).sum((2, 3)) * power(second).sum((2, 3))
    return (power(first @ second.mH).sum((2, 3)) / (scale + tiny(scale))).mean(1) - 1 / independent


def _has_tone(spectrum: Tensor) -> Tensor:
    """Of the received power, [batch, subcarrier]: a peak that is narrower than paths can make."""
    around = torch.maximum(spectrum.roll(TONE_WIDTH, 1), spectrum.roll(-TONE_WIDTH, 1))
    return (spectrum > TONE * around.maximum(median(spectrum, 1, keepdim=True))).any(1)


def _share_of_doppler(received: Tensor, streams: int, stride: int) -> Tensor:
    """[batch]: of the power beside the streams' directions, the share that distant symbols show and near ones do not.

    A channel takes time to turn. The measure is the volume that one more vector than there are streams spans.
    """
    volumes, symbols = [], received.shape[-1]
    for lag in (stride, symbols // (streams + 1)):
        if not 0 < lag * streams < symbols:
            return received.real.new_zeros(len(received))
        vectors = received.unfold(-1, lag * streams + 1, 1)[..., ::lag].transpose(2, 3)
        volumes.append(torch.linalg.det(vectors.mH @ vectors).real.mean((1, 2)))
    return 1 - volumes[0] / volumes[1]


def _has_burst(series: Tensor, lag: int) -> Tensor:
    if series.shape[1] <= lag:
        return torch.zeros_like(series[:, 0], dtype=torch.bool)
    low, high = torch.stack([series[:, lag:], series[:, :-lag]]).aminmax(dim=0)
    return ((high > BURST * low) & (high > series.amax(1, keepdim=True) / 2)).any(1)


def _inverse(gram: Tensor) -> Tensor:
    loading = 1e-9 * gram.diagonal(0, -2, -1).real.sum(-1) + 1e-100
    return torch.linalg.inv_ex(gram + torch.eye(gram.shape[-1], device=gram.device) * loading[..., None, None]).inverse
