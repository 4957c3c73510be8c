"""The tables of Wiener interpolation: what a frame's pilots see of each delay and each function of time."""

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from unfolded.layers.network.delays import MeanDelay
from unfolded.layers.one_tap.pilots import virtual_pilot_values, virtual_pilots
from unfolded.layers.resolution import check_separable, comb_spacing, doppler_limit, pilot_limits
from unfolded.layers.time_varying import karhunen_loeve
from unfolded.link import Frame
from unfolded.tensors import constant, power
from unfolded.waveforms.learnable import derived

FASTEST = 0.15  # subcarrier spacings: beyond that Doppler shift, one tap per point is no model
CYCLES = (0.04, 32)  # of the slowest and the fastest shift that is tried, in a frame
ALIASED = 1.2  # times the shift that one subcarrier's pilots resolve: a tap and its alias then look alike
FUNCTIONS_PER_CYCLE = 3.0  # of time, that a Doppler shift takes for each of its cycles in the frame
EARLY_CYCLES = 0.5  # the early rounds leave room for these, or a change in time would pass for further paths
RATIO = 1.5  # from one shift that is tried to the next
NEGLIGIBLE = 1e-7  # a function of time with less of the channel's power is left out


class Soundings:
    """What `Wiener` needs of a pilot pattern, for each candidate Doppler shift. `get` gives a table by its name.

    Attributes:
        span: the number of taps to fit.
        candidates: the number of Doppler shifts to choose from.
        count: the number of points that hold a pilot.
        energy: their mean power if every link has unit power, interference included.
        redundancy: how often those points hold each sample. The whole of OQAM's grid holds it twice.
        mean_delay: finds the delay that the taps lie about.
        aliases: the distances between taps that the pilots of one symbol confuse.
        windowed: whether only the taps about the mean delay are resolved, at some Doppler shift at least.
        blur: the distance in taps that the active band resolves.
    """

    def __init__(self, frame: Frame, profile: np.ndarray | None, doppler_hz: float | None) -> None:
        check_separable(frame)
        waveform, limits = frame.waveform, pilot_limits(frame)
        columns = np.flatnonzero(frame.pilots.any((0, 1)))
        pilots, sounded = virtual_pilots(frame)[..., columns], np.abs(frame.pilots[..., columns]).sum(0) > 0
        interference = frame.tx * payload_interference(frame)[:, columns] * sounded
        self.span = limits.taps if profile is None else len(profile)
        self.count = int(sounded.sum())
        self.energy = float((np.abs(pilots) ** 2).sum() + interference.sum()) / self.count
        self.redundancy = 2 if waveform.real and frame.superimposed else 1
        self.mean_delay = MeanDelay(frame)
        self.blur = round(waveform.fft_size / frame.active.sum())

        times = waveform.symbol_times(frame.symbols) / waveform.sample_rate
        busiest = frame.pilots.any(0).sum(1).argmax()
        unaliased = ALIASED * doppler_limit(frame, frame.pilots[:, busiest, None])
        dopplers = [0.0 if doppler_hz is None else doppler_hz]
        if doppler_hz is None and limits.doppler_hz:
            slowest, fastest = np.array(CYCLES) / np.ptp(times)
            fastest = min(fastest, limits.doppler_hz, FASTEST * waveform.sample_rate / waveform.fft_size)
            anchor = min(unaliased or fastest, fastest)
            shifts = anchor * RATIO ** np.arange(-20.0, 20)
            dopplers += list(shifts[(shifts >= min(slowest, anchor)) & (shifts <= fastest)])
        # Staggered pilots resolve long delays or fast changes, but one of them looks like the other.
        narrow = waveform.fft_size // self.mean_delay.gap
        self.aliases = range(narrow, self.span - narrow + 1, narrow)
        taps = np.arange(self.span)[:, None] - round((self.span - narrow) / 3)
        central = (taps >= 0) & (taps < narrow)
        resolved = np.stack([(np.array(dopplers) <= unaliased) | central] * 2)
        if not comb_spacing(frame):  # a lattice resolves as many taps times functions of time as it has points
            points = self.count / frame.tx * waveform.fft_size / frame.active.sum()
            cycles = np.maximum(np.array(dopplers) * np.ptp(times), np.array([0, EARLY_CYCLES])[:, None, None])
            widths = (points / (1 + FUNCTIONS_PER_CYCLE * cycles)).clip(1, self.span)
            resolved = np.abs(taps - self.span / 3 - widths / 6 + 0.25) <= widths / 2 + 0.25
        self.windowed = self.span < waveform.fft_size or not resolved.all() or bool(self.aliases)
        self.candidates = len(dopplers)
        shares = np.zeros(frame.symbols)
        shares[columns] = (np.abs(pilots) ** 2 / (interference + 0.1)).sum((0, 1))
        shares /= shares.sum()
        parts = [karhunen_loeve(torch.from_numpy(f * times), torch.from_numpy(shares), NEGLIGIBLE) for f in dopplers]
        strengths, functions = (pad_sequence(list(part), batch_first=True).numpy() for part in zip(*parts, strict=True))
        root_shares = np.sqrt(shares[columns])
        directions = functions[..., columns] * root_shares / np.sqrt(strengths.clip(NEGLIGIBLE))[..., None]
        self.frame, self.learnable = frame, frame.learnable
        self._arrays = {
            "columns": columns,  # the symbols that hold pilots
            "sounded": sounded.astype(float),
            "interference": interference,
            "root_shares": root_shares,  # [column], of the pilots' energy
            "central": central,  # [tap, 1]
            "resolved": resolved,  # [late or early round, tap, candidate]
            "dopplers": np.array(dopplers, dtype=float),
            "directions": directions.reshape(-1, len(columns)).T.astype(complex),  # [column, candidate·function]
            "strengths": strengths,  # [candidate, function]
            "functions": functions,  # [candidate, function, symbol]
        } | ({} if profile is None else {"profile": profile / profile.sum()})

    @derived
    def pilots(self) -> torch.Tensor:
        """The virtual pilots, [tx, subcarrier, column]."""
        return virtual_pilot_values(self.frame).index_select(-1, torch.from_numpy(self._arrays["columns"]))

    @constant
    def get(self, name: str) -> np.ndarray:
        return self._arrays[name]


def payload_interference(frame: Frame) -> np.ndarray:
    """[subcarrier, symbol]: the power that one antenna's payload spreads to each point of the grid."""
    waveform, block = frame.waveform, frame.waveform.block
    impulse = torch.zeros(frame.subcarriers, 33 * block, dtype=torch.float64, device="cpu")
    impulse[frame.subcarriers // 2, 16 * block] = 1
    spread = power(waveform.virtual_symbols(impulse, "exact") - impulse).numpy(force=True)
    spread[frame.subcarriers // 2, 16 * block] += frame.superimposed
    # The spread is circular in frequency and within a block, and linear from block to block.
    blocks = frame.symbols // block
    shape, axes = (waveform.fft_size, blocks + 32, block), (0, 1, 2)
    spectra = [np.fft.rfftn(x.reshape(frame.subcarriers, -1, block), shape, axes) for x in (spread, frame.open_mask)]
    total = np.roll(np.fft.irfftn(spectra[0] * spectra[1], shape, axes), -(frame.subcarriers // 2), 0)
    return frame.payload_energy * total[: frame.subcarriers, 16 : 16 + blocks].reshape(-1, frame.symbols).clip(0)
