"""The symbol update and the projection behind a precoder. They see the payload's side, and all other steps the grid."""

from typing import cast

import torch
from torch import Tensor, nn

from unfolded.layers.algebra import channel_gram, diagonal, identity, invert, lmmse_system
from unfolded.layers.bins import local_mean
from unfolded.layers.detection.cancellation import STREAM_VARIANCE, Cancellation, finest_cancellation
from unfolded.layers.detection.projection import INITIAL_DAMPING, Projection, soft_projection
from unfolded.layers.model import leaked_power, missing_share
from unfolded.layers.state import Observation, State, floored
from unfolded.link import Frame
from unfolded.link.precoders import Precoder
from unfolded.link.propagation import mix
from unfolded.tensors import as_complex, energy, power, tiny

FIRST_NOISE = 0.03  # of the frame's power, for a receiver that has no estimate of it before its first decisions
MOST_SLOPE = 0.9  # nearer to one, the extrinsic symbols are all noise
MOST_FOLLOWED = 0.7  # of the antennas' dimensions
SPILL = 2.0  # times |h₀*·h₁|²/‖h‖² comes from the two antennas' uncancelled interference
SMALL_BLOCK = 4  # symbols, up to which elementwise arithmetic inverts faster than LAPACK


class PrecodedCancellation(Cancellation):
    """Soft interference cancellation through the precoder P, with one tap per point.

    For decisions u with the variances V, and their residual r,

        û = u + (G·V + I)⁻¹·PᴴHᴴr/σ² / gain,  G = PᴴHᴴHP/σ²

    With no decisions yet this is the linear MMSE equaliser, and with sure ones the matched filter.
    """

    residual_variance = STREAM_VARIANCE

    def assumed(self, frame: Frame, unknown: Tensor) -> Tensor:
        """The variance has a floor, or wrong decisions that share points of the grid would confirm each other."""
        if cast(Precoder, frame.precoder).spreads:
            return unknown * self.variance_factor()
        least = self.residual_variance * frame.constellation.step**2 * self.variance_factor()
        return unknown + least * (1 - unknown).relu() ** 4

    def forward(self, state: State) -> State:
        if state.model is not None:
            model, channel = state.model, state.model.one_tap(state)
            leakage = model.leakage(state)
            if state.frame.waveform.real:  # what stays on the imaginary axis does no harm
                leakage = (leakage - model.antenna_mean(power(channel).mean((3, 4)))).relu()
            noise = state.noise_on_grid() + leaked_power(leakage, missing_share(state)) + model.uncertainty()
            return self.detected(state, channel, model.residual_grid(state), noise)
        return self.on_one_tap(state, state.channel[..., None])

    def on_one_tap(self, state: State, channel: Tensor, error: Tensor | float = 0.0) -> State:
        """With a channel [batch, rx, tx, subcarrier, symbol or 1], whose own error adds this power to the noise."""
        residual = state.grid - mix(channel, state.frame.waveform.virtual_symbols(state.symbols, "exact"))
        state = state.with_noise(_noise(state, residual))
        return self.detected(state, channel, residual, state.noise_on_grid() + error)

    def detected(self, state: State, channel: Tensor, residual: Tensor, noise: Tensor) -> State:
        frame, precoder, (symbols, variance) = state.frame, cast(Precoder, state.frame.precoder), payload_of(state)
        weighted = state.whitened(channel)
        gram, matched = channel_gram(channel, weighted), mix(weighted.transpose(1, 2).conj(), residual)
        unknown = self.assumed(frame, variance / frame.constellation.energy)
        if precoder.spill.any():  # what one antenna's symbols leave in the other's
            crossing = power(gram[:, :1, 1]) / (diagonal(gram).sum(1, keepdim=True) + tiny(gram))
            noise = noise + crossing * unknown.mean(-2, keepdim=True) * (SPILL * precoder.spilt(like=noise))
        pilots, gram, matched = _on_pilots(state, gram, matched), gram / noise[:, None], matched / noise
        if precoder.spreads and state.payload is not None:  # the residual is not that of the extrinsic symbols
            matched = matched + mix(gram, as_complex(state.symbols - frame.with_pilots(precoder(symbols))))
        output, gain, error = precoder.equalise(_lmmse, gram, matched, unknown)
        boost = (gain.clamp_min(0) + tiny(gain)).reciprocal()
        innovation = output * boost + pilots
        equalized = symbols + (innovation.real if frame.waveform.real else innovation)
        predicted = torch.where(frame.bare.payload_weight(like=gain) > 0, error * boost / 2, 1)
        checked = self.check(
            state.replace(frame=frame.bare, equalized=equalized, equalized_variance=floored(predicted))
        )
        variance = self.calibration() * checked.equalized_variance
        return checked.replace(frame=frame, equalized_variance=variance, observed=Observation(gram, matched))


class PrecodedProjection(Projection):
    """Decide the payload's symbols, and send them and their variances through the precoder.

    A symbol that is spread over many points holds the noise of them all, so fed back it would confirm itself. There
    the step is one of expectation propagation (Şahin et al., 2018): with α the mean slope of the decisions m,

        u = (m − α·û)/(1 − α),  v = mean variance/(1 − α)

    go back to the equaliser, and the channel is fitted to the posterior of P·u at each point of the grid.
    """

    def forward(self, state: State) -> State:
        frame, precoder, (symbols, variance) = state.frame, cast(Precoder, state.frame.precoder), payload_of(state)
        decided = super().forward(state.replace(frame=frame.bare, symbols=symbols, symbol_variance=variance))
        if decided.symbol_variance is None or not precoder.spreads:
            hard = decided.symbol_variance is None
            return with_payload(state, decided.symbols, 0 * variance if hard else cast(Tensor, decided.symbol_variance))
        weight = frame.bare.payload_weight(like=variance)
        spread, before = (precoder.pooled(part) for part in (decided.symbol_variance, state.equalized_variance))
        slope = (spread / (frame.constellation.axes * before + tiny(before))).clamp_max(MOST_SLOPE) * weight
        extrinsic = (decided.symbols - slope * state.equalized) / (1 - slope)
        later = with_payload(state, extrinsic, (spread / (1 - slope)).clamp_max(frame.constellation.energy))
        return _with_posterior(later, later.symbols - frame.with_pilots(precoder(symbols)))


def symbol_update_for(frame: Frame) -> type[Cancellation]:
    """The most exact symbol update for a time-varying channel."""
    return finest_cancellation(frame) if frame.precoder is None else PrecodedCancellation


def projection_for(frame: Frame, learnable: bool = False) -> nn.Module:
    """The soft projection that follows `symbol_update_for`."""
    if frame.precoder is None:
        return soft_projection(frame, learnable)
    return PrecodedProjection(softness=1.0, damping=INITIAL_DAMPING * learnable, learnable=learnable)


def precoded_slope(state: State) -> Tensor:
    """[batch, 1, subcarrier, symbol]: how far the grid's decisions follow their input, tr(HᴴH·V)/σ² for each symbol."""
    assert state.observed is not None and state.symbol_variance is not None
    frame, gram, covariance = state.frame, state.observed.gram, state.covariance
    if covariance is None:
        total = (diagonal(gram) * missing_share(state)).sum(1, keepdim=True)
    else:
        total = (gram * covariance.transpose(1, 2)).real.sum(2).sum(1, keepdim=True) / frame.constellation.energy
        total = local_mean(total, 1, 1)
    return (total / frame.load).clamp(0, 1) * frame.payload_weight(like=total)


def payload_of(state: State) -> tuple[Tensor, Tensor]:
    """The decisions on the payload's side and their variances, or before any the pilots and the symbols' energy."""
    if state.payload is not None and state.payload_variance is not None:
        return state.payload, state.payload_variance
    bare, shape = state.frame.bare, (state.grid.shape[0], state.frame.streams, -1, -1)
    variance = bare.constellation.energy * bare.payload_weight(like=state.noise)
    return bare.known_symbols(like=state.grid).expand(shape), variance.expand(shape)


def with_payload(state: State, symbols: Tensor, variance: Tensor) -> State:
    """The state with these decisions on both sides. Unknown points stay as unsure as they were sent."""
    frame, precoder = state.frame, cast(Precoder, state.frame.precoder)
    covariance = precoder.covariance(variance)
    if frame.has_unknown:
        covariance = covariance + identity(covariance) * (
            frame.constellation.energy * frame.unknown_weight(like=variance)
        )
    return state.replace(
        payload=symbols,
        payload_variance=variance,
        symbols=frame.with_pilots(precoder(symbols)),
        symbol_variance=diagonal(covariance),
        covariance=covariance,
    )


class FixedChannelDetection(nn.Module):
    """The linear MMSE equaliser. Where the precoder spills interference, a few rounds of cancellation follow."""

    def __init__(self, rounds: int = 4) -> None:
        super().__init__()
        self.rounds = rounds
        self.cancellation, self.projection = PrecodedCancellation(), PrecodedProjection(softness=1.0)

    def forward(self, state: State, channel: Tensor, error: Tensor | float = 0.0) -> State:
        state = state.replace(noise_given=True)
        for _ in range(self.rounds * bool(cast(Precoder, state.frame.precoder).spill.any())):
            state = self.projection(self.cancellation.on_one_tap(state, channel, error))
        return self.cancellation.on_one_tap(state, channel, error)


def _with_posterior(state: State, change: Tensor) -> State:
    """Grid symbols that have seen their own point too. They have moved by `change` since it was observed."""
    assert state.observed is not None and state.symbol_variance is not None
    gram, matched, frame = state.observed.gram, state.observed.matched, state.frame
    unknown = missing_share(state) * frame.payload_weight(like=state.noise)
    inverse, loading = _inverse(gram, unknown)
    output = mix(inverse, matched - mix(gram, as_complex(change)))
    covariance = inverse * (state.symbol_variance * loading).unsqueeze(2)
    output, covariance = (output.real, covariance.real) if frame.waveform.real else (output, covariance)
    variance = diagonal(covariance).clamp_min(0)
    return state.replace(symbols=state.symbols + unknown * output, symbol_variance=variance, covariance=covariance)


def _lmmse(gram: Tensor, matched: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With A = (G·V + I)⁻¹: the output A·z, and the diagonals of the gain A·G and of the error I − A·G·V = A."""
    inverse, loading = _inverse(gram, variance)
    output, gain = (inverse * matched[:, None]).sum(2), (inverse * gram.transpose(1, 2)).real.sum(2)
    return output, gain, inverse.real.diagonal(0, 1, 2).movedim(-1, 1) * loading


def _inverse(gram: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """(G·V + λ·I)⁻¹, and λ, which is one but for what single precision needs."""
    system, loading = lmmse_system(gram, variance, 1)
    if gram.shape[1] <= SMALL_BLOCK:
        return invert(system), loading
    return torch.linalg.inv_ex(system.movedim((1, 2), (-2, -1))).inverse.movedim((-2, -1), (1, 2)), loading


def _on_pilots(state: State, gram: Tensor, matched: Tensor) -> Tensor:
    """The error of the pilots on the payload's side: by how much they arrive stronger than the channel predicts."""
    pilots = state.frame.known_symbols(like=matched)[None]
    predicted = (mix(gram, as_complex(pilots)) * pilots.conj()).real.sum(1, keepdim=True)
    excess = (matched * pilots.conj()).sum(1, keepdim=True) / (predicted + tiny(predicted))
    return excess * state.frame.bare.known_symbols(like=matched)


def _noise(state: State, residual: Tensor) -> Tensor:
    """σ² from the residual, less the degrees of freedom in which uncertain decisions followed the noise."""
    frame, rx = state.frame, residual.shape[1]
    if state.payload_variance is None:
        return torch.full_like(state.noise, FIRST_NOISE)
    slope = precoded_slope(state)
    followed = slope.sum((1, 2, 3)) * frame.load / (rx * int(frame.payload_mask.sum()))
    weight = frame.payload_weight(like=slope)
    left = (energy(residual, 1) * weight).sum((1, 2)) / (rx * weight.sum() * frame.waveform.noise_gain)
    return left / (1 - followed.clamp_max(MOST_FOLLOWED))
