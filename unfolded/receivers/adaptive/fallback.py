"""The fallback receiver: one tap per subcarrier, for frames that no linear convolution seems to explain."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from unfolded.layers import State
from unfolded.layers.network import AdaptiveTaps
from unfolded.link.propagation import mix
from unfolded.quality.estimate import Estimate, untrusted
from unfolded.quality.measures import boundary_evm, expected_errors, snr_db
from unfolded.receivers.stack import Receiver
from unfolded.sync.delays import Delays, advanced
from unfolded.tensors import indices, map_tensors, median, power, tiny

MATTERS = 0.05  # of the noise: two models that differ by less decode alike
CONFIRMED = 0.8  # of the interference that the convolution predicts must be there
UNEVEN = 2.0  # times the noise, on one subcarrier
CHANCE = 7.0  # nats against noise alone making one pilot stand out
SIGNAL_DB = 10.0  # below it, noise explains a poor frame better than any fault of the model
MARGIN = 0.1  # by which the one-tap model's decisions must fit better
OVERFIT = 4.0  # and more in a short frame, whose noise a tap for each subcarrier fits too


@torch.no_grad()
def convolution_fails(state: State) -> Tensor | None:
    """bool [batch]: whether the taps predict strong ICI and ISI that the samples do not show.

    A transmitter that windows its symbols, shifts them cyclically or counts phase from elsewhere still has one tap
    per subcarrier, but not the delays that those taps suggest.
    """
    model = state.model
    if not isinstance(model, AdaptiveTaps):
        return None
    if state.samples is None:  # a grid has no convolution to test, but its response may be one that no taps make
        return _is_not_smooth(state, model)
    weight = state.frame.active_weight(like=state.noise)[:, None]
    plain = state.grid - mix(model.gain, model.virtual)
    exact = model.residual_grid(state)
    predicted = plain - exact
    energy, found, left = (
        (model.chains.mean(values) * weight).mean(2)
        for values in (power(predicted), (plain * predicted.conj()).real, power(exact))
    )
    absent = (found.sum(1) < CONFIRMED * energy.sum(1)) & (energy.sum(1) > MATTERS * state.noise * weight.sum())
    independent = state.grid.shape[1] * state.frame.symbols / (2 if state.frame.waveform.real else 1)
    uneven = left.amax(1) > (UNEVEN + 8 / independent**0.5) * state.noise * state.frame.waveform.noise_gain
    if state.whitening is not None and not state.frame.waveform.prefix:  # the noise's estimate may have taken it up
        levels = state.whitening.level.mean((1, 3))
        absent = absent | (levels.amax(1) > UNEVEN * median(levels, 1))
    if state.frame.waveform.real:  # OQAM has an image half an FFT later, which turns every second subcarrier over
        profile, late = model.chains.mean(model.powers).sum(1), model.operator.lead + state.frame.waveform.fft_size // 2
        absent = absent | (2 * profile[:, late:].sum(1) > profile.sum(1))
    return absent | (uneven & (energy.amax(1) > state.noise))


def _is_not_smooth(state: State, model: AdaptiveTaps) -> Tensor:
    """bool [batch]: whether the response has steps, as behind a beamformer, near which the taps miss it.

    That shows on those subcarriers or, where their decisions have locked to the wrong gain, on the pilots.
    """
    frame, left = state.frame, model.chains.mean(power(model.residual_grid(state)))
    independent = state.grid.shape[1] / (2 if frame.waveform.real else 1)
    levels = left.mean(2)[:, frame.active.nonzero()[0]]
    usual, pilots = median(levels, 1), frame.pilot_weight(like=left)
    uneven = levels.amax(1) > (UNEVEN + 8 / (independent * frame.symbols) ** 0.5) * usual
    peak = 1 + (math.log1p(frame.pilot_mask.sum()) + CHANCE) / independent**0.5  # about the most that noise reaches
    return uneven | ((left * pilots).amax((1, 2)) > peak * usual)


def with_fallback(estimate: Estimate, acquired: State, receivers: Sequence[Receiver]) -> Estimate:
    """The receivers decode the grid of each suspect frame in turn, and the frame keeps its best result.

    A frame is suspect if the convolution fails for it, or if it is not trusted though its SNR is high. An untrusted
    frame that seems to hold only noise gets just the last receiver, the cheapest, and only a signal counts from that.
    """
    if estimate.one_tap is None:
        return estimate
    lost, unproven = untrusted(estimate), estimate.one_tap
    suspect = unproven | lost.masked_scatter(lost, snr_db(estimate.select(indices(lost))) > SIGNAL_DB)
    estimate = replace(estimate, one_tap=torch.zeros_like(unproven))
    for receiver in receivers[acquired.samples is None :]:  # the first has seen the grid if it had no samples
        cheapest = receiver is receivers[-1] and len(receivers) > 1
        if not len(rows := indices(suspect | lost if cheapest else suspect)):
            continue
        ours = estimate.select(rows)
        theirs = _on_grid(receiver, acquired.select(rows), ours.channel, cheapest)
        better = _is_better(theirs, ours, unproven[rows]) & (suspect[rows] | (snr_db(theirs) > SIGNAL_DB))
        if len(chosen := indices(better)):
            estimate = map_tensors(partial(_put, rows[chosen]), estimate, _completed(theirs).select(chosen))
    return estimate


def _on_grid(receiver: Receiver, state: State, channel: Tensor, cheapest: bool) -> Estimate:
    """With no prefix, any delay is interference to one tap per subcarrier, so the channel's mean delay is taken out."""
    frame, waveform, samples = state.frame, state.frame.waveform, state.samples
    # A sender whose timing lies between the samples turns the edges of a full band apart.
    state = state.replace(
        samples=None, pure_delays=samples is not None and bool(frame.active.sum() == waveform.fft_size)
    )
    if waveform.prefix or samples is None:
        return receiver.from_state(state)
    if waveform.real and cheapest:  # it must not inherit an image from the others
        channel = receiver.initialiser(state).channel
    delays, channel = Delays(frame), channel.detach() * frame.active_weight(like=state.noise)
    delay = delays.mean(channel / (channel.abs().amax((1, 2, 3), keepdim=True) + tiny(channel)))
    estimate = receiver.from_state(
        state.replace(grid=waveform.demodulate(advanced(frame, samples, delay), frame.symbols))
    )
    ramp = delays.advance(-delay, 1, like=channel)[:, None, None]
    over_time = None if estimate.moving_channel is None else estimate.moving_channel * ramp[..., None]
    return replace(estimate, channel=estimate.channel * ramp, moving_channel=over_time)


def _is_better(theirs: Estimate, ours: Estimate, unproven: Tensor) -> Tensor:
    """bool [batch]. A convolution that is `unproven` has no head start over the same taps on the grid."""
    margin = ~(unproven & (theirs.moving_channel is not None)) * (MARGIN + OVERFIT / ours.frame.symbols)
    gain = boundary_evm(ours) - boundary_evm(theirs)
    fits = gain > margin
    # Scatter is what the fits compare, and one that follows the noise passes the verdict sooner.
    scattered = torch.from_numpy(ours.verdict.scattered).to(fits.device)
    better = torch.where((theirs.trusted == ours.trusted) | scattered, fits, theirs.trusted)
    # A few subcarriers that have locked to a wrong rotation pass the verdict and fit well, but not their pilots.
    their_error, our_error = (_pilot_error(one, ours.variance) for one in (theirs, ours))
    better |= unproven & (gain > 0) & (UNEVEN * margin.exp() * their_error < our_error)
    # Joint decisions are far better than their linear estimates look.
    return better if ours.joint_llr is None else better & (expected_errors(theirs) < expected_errors(ours))


def _pilot_error(estimate: Estimate, variance: Tensor) -> Tensor:
    """[batch]: the squared error of the equalised pilots over `variance`, which discounts those that a tone hits."""
    frame, equalized = estimate.frame, estimate.equalized.detach()
    weight = frame.pilot_weight(like=equalized) / (variance.detach() + tiny(variance))
    return (power(equalized - frame.known_symbols(like=equalized)) * weight).sum((1, 2, 3))


def _put(rows: Tensor, values: Tensor, others: Tensor | None) -> Tensor:
    """What the other estimate lacks, such as a Doppler shift, is zero."""
    if others is None:
        return values.index_fill(0, rows, 0)
    return values.index_copy(0, rows, others.expand(-1, *values.shape[1:]))


def _completed(estimate: Estimate) -> Estimate:
    variance = estimate.channel_variance
    if variance is None:
        variance = (estimate.noise_variance / estimate.frame.symbols)[:, None, None, None]
    marks = torch.ones_like(estimate.iterations, dtype=torch.bool)
    estimate = replace(estimate, joint_llr=estimate.llr)  # where ours has them, the bits follow these
    return replace(estimate, moving_channel=estimate.channel_over_time, channel_variance=variance, one_tap=marks)
