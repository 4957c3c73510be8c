"""The matched-filter bound, which no receiver beats."""

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from unfolded.layers.detection.precoded import PrecodedCancellation, with_payload
from unfolded.layers.state import State, floored
from unfolded.link import Transmission
from unfolded.link.multipath import Multipath
from unfolded.link.propagation import frequency_response, shift_frequency
from unfolded.quality.estimate import Estimate
from unfolded.receivers.baselines.bounds import Bound
from unfolded.tensors import constant, tiny
from unfolded.waveforms import Waveform
from unfolded.waveforms.learnable import rebuilt_before

NODES = 6  # instants within a pulse, between which a time-varying channel is a polynomial


@rebuilt_before("forward")
class MatchedFilter(Bound):
    """Each symbol detected with the true channel and all other symbols known: d̂ = d + pᴴη/‖p‖², for the noise η.

    The filter p is the symbol's whole received pulse, so a prefix's energy counts too.
    """

    needs_prefix = False

    def forward(self, truth: Transmission) -> Estimate:
        frame, state = self.frame, self.informed_state(truth)
        if frame.precoder is not None:
            return self.with_true_channel(self._precoded(state, truth), truth)
        assert state.samples is not None
        true = truth.multipath
        channel = Multipath(true.filters / state.scale[:, None, None, None, None], true.gains, true.lead)
        clean = channel.apply(frame.waveform.modulate(truth.symbols))[..., : state.samples.shape[-1]]
        noise = state.samples[..., : clean.shape[-1]] - clean
        matched = _correlate_with_pulses(frame.waveform, channel.adjoint(noise, frame.length), frame.symbols)
        energy = self.energy(_without_offsets(channel, truth, frame.waveform)).clamp_min(tiny(matched))
        state = state.replace(
            equalized=frame.without_pilots(truth.symbols + (matched.real if frame.waveform.real else matched) / energy),
            equalized_variance=floored(state.noise[:, None, None, None] / (2 * frame.amplitude**2 * energy)),
        )
        return self.with_true_channel(state, truth)

    def _precoded(self, state: State, truth: Transmission) -> State:
        """On the grid with one tap per point, so that here a prefix's energy does not count."""
        frame, scale = self.frame, state.scale[:, None, None, None, None]
        assert state.samples is not None
        clean = truth.multipath.apply(frame.waveform.modulate(truth.symbols)) / scale[..., 0, 0]
        noise = state.grid - frame.waveform.demodulate(clean, frame.symbols)
        symbols = frame.bare.map(truth.bits, state.noise.dtype)
        state = with_payload(state, symbols, torch.zeros_like(symbols.real))
        cancellation = PrecodedCancellation(check=nn.Identity())
        cancellation.residual_variance = 0.0
        return cancellation.detected(state, truth.channel_over_time / scale, noise, state.noise_on_grid())

    def energy(self, channel: Multipath) -> Tensor:
        """[batch, tx, subcarrier, symbol]: the energy with which a unit symbol reaches all the antennas."""
        firsts = np.unique(self.frame.waveform.prefixes(self.frame.symbols), return_index=True)[1].tolist()
        energy = self._energy(channel, firsts[0])
        for block in firsts[1:]:
            energy = torch.where(self._alike(block, like=energy), self._energy(channel, block), energy)
        return energy

    def _energy(self, channel: Multipath, block: int) -> Tensor:
        """As if every block had the pulses of this one.

        The pulse is split into pieces that each meet static taps, and correlations of pieces and of taps give the rest.
        """
        frame, waveform, span = self.frame, self.frame.waveform, channel.span
        like, blocks = channel.filters, frame.symbols // waveform.block
        if channel.gains is None:
            nodes, taps = 1, channel.mean_taps()[..., None, None, None, :]
        else:
            times = self._times(block, span, channel.lead, like=like).clamp(0, channel.gains.shape[-1] - 1)
            nodes, taps = times.shape[-2], like.new_zeros(())
            for shape, gain in zip(channel.filters.unbind(-2), channel.gains.unbind(-2), strict=True):
                taps = taps + shape[..., None, None, None, :] * gain[..., times]
        pieces = self._overlaps(block, nodes, span, like=like)
        spectra = torch.fft.fft(taps, pieces.shape[-1])  # [batch, rx, tx, block, position, node, bin]
        total = taps.new_zeros(())
        for node in range(nodes):
            lags = torch.fft.ifft((spectra[..., node, None, :] * spectra.conj()).sum(1))
            total = total + (lags * pieces[:, node]).sum(-2)
        # The sum over pairs of pieces is Hermitian in the lag, so half of it serves.
        half = torch.cat([total[..., :1], 2 * total[..., 1:span]], -1)
        energy = frequency_response(half, waveform).real
        return energy.expand(-1, -1, blocks, -1, -1).flatten(2, 3).mT

    @constant
    def _alike(self, block: int) -> np.ndarray:
        """bool [symbol]: whether its prefix is as long as this block's."""
        prefixes = self.frame.waveform.prefixes(self.frame.symbols)
        return np.repeat(prefixes == prefixes[block], self.frame.waveform.block)

    @constant
    def _times(self, block: int, span: int, lead: int) -> np.ndarray:
        """[block, position, node, tap]: when what is sent at each node comes out of each tap."""
        waveform = self.frame.waveform
        starts, nodes = waveform.block_starts(self.frame.symbols), _nodes(_pulses(waveform, block), NODES)
        return starts[:, None, None, None] + nodes[:, None][None] + np.arange(span) - lead

    @constant
    def _overlaps(self, block: int, nodes: int, span: int) -> np.ndarray:
        """[position, node, node, lag]: Σₜ a(t − lag)·b*(t) for the pulse times each two of Lagrange's polynomials."""
        pulses = _pulses(self.frame.waveform, block)
        instants, time = _nodes(pulses, NODES if nodes > 1 else 1), np.arange(pulses.shape[-1])
        others = [np.delete(instants, node)[:, None] for node in range(len(instants))]
        weights = [np.prod((time - rest) / (at - rest), 0) for at, rest in zip(instants, others, strict=True)]
        spectra = np.fft.fft(pulses[:, None] * np.array(weights), next_fast_len(len(time) + span))
        overlaps = np.fft.fft(spectra[:, :, None] * spectra.conj()[:, None], norm="forward")[..., :span]
        return np.pad(overlaps, [(0, 0)] * 3 + [(0, next_fast_len(2 * span) - span)])


def _without_offsets(channel: Multipath, truth: Transmission, waveform: Waveform) -> Multipath:
    """A user's offset changes no energy, and may turn too fast for the polynomials."""
    if truth.users is None or channel.gains is None:
        return channel
    gains = channel.gains.transpose(1, 2)
    steady = shift_frequency(gains.flatten(0, 1).flatten(1, 2), -truth.users.cfo.flatten(), waveform)
    return Multipath(channel.filters, steady.reshape(gains.shape).transpose(1, 2), channel.lead)


def _pulses(waveform: Waveform, block: int) -> np.ndarray:
    """[position, time]: what subcarrier 0 sends for each symbol of this block, from its start."""
    symbols = (block + 1) * waveform.block
    grids = torch.zeros(waveform.block, waveform.subcarriers, symbols, dtype=torch.float64, device="cpu")
    grids[:, 0, -waveform.block :] = torch.eye(waveform.block, device="cpu")
    return waveform.modulate(grids).numpy(force=True)[:, waveform.block_starts(symbols)[-1] :]


def _nodes(pulses: np.ndarray, count: int) -> np.ndarray:
    """The samples nearest to the nodes of Gauss's quadrature, with the pulses' power as its weight."""
    weight, time = np.linalg.norm(pulses, axis=0), np.arange(pulses.shape[-1])
    basis = np.linalg.qr(weight[:, None] * np.polynomial.legendre.legvander(2 * time / len(time) - 1, count - 1))[0]
    return np.unique(np.linalg.eigvalsh(basis.T @ (time[:, None] * basis)).round().astype(int))


def _correlate_with_pulses(waveform: Waveform, signal: Tensor, symbols: int) -> Tensor:
    """The adjoint of `modulate`. Back-propagation gives it for any waveform; `demodulate` has another pulse."""
    with torch.inference_mode(False), torch.enable_grad():
        shape = (*signal.shape[:-1], waveform.subcarriers, symbols)
        grid = torch.zeros(shape, dtype=signal.dtype, device=signal.device, requires_grad=True)
        return torch.autograd.grad(waveform.modulate(grid), grid, signal.detach().clone())[0]
