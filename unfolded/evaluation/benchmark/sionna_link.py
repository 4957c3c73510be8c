"""The default OFDM link, built from Sionna's blocks with their fastest settings."""

import numpy as np
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm, utils
from torch import Tensor

from unfolded.link import Frame
from unfolded.link.channels import LEAD, PROFILES, DelayProfile

CARRIER_HZ = 2.5e9


class SionnaLink:
    """One stream after a preamble, over a delay profile of ours that is constant during a frame.

    With `speed_kmh`, the profile is one of Sionna's TDL models instead, whose taps change with every sample.

    Attributes:
        profile: the same channel for our simulator.
    """

    def __init__(
        self, frame: Frame, profile: str, rx: int, snr_db: float, device: torch.device, speed_kmh: float = 0
    ) -> None:
        config.seed = 0
        waveform, self.frame, self.rx, self.device = frame.waveform, frame, rx, device
        place = {"device": "cpu" if device.type == "cpu" else f"cuda:{device.index or 0}"}
        mask = frame.pilot_mask.T
        pilots = ofdm.PilotPattern(mask[None, None], frame.pilots[0].T[mask][None, None], **place)
        spacing = waveform.sample_rate / waveform.fft_size
        grid = ofdm.ResourceGrid(
            frame.symbols,
            frame.subcarriers,
            spacing,
            cyclic_prefix_length=waveform.prefix,
            pilot_pattern=pilots,
            **place,
        )
        self.tdl = None
        if speed_kmh:
            speed = speed_kmh / 3.6
            self.tdl = channel.tr38901.TDL(
                profile, None, CARRIER_HZ, min_speed=speed, max_speed=speed, num_rx_ant=rx, **place
            )
            delays_ns, powers_db = self.tdl.delays * 1e9, 10 * self.tdl.mean_powers.real.log10()
        else:
            delays_ns, powers_db = (torch.tensor(values, device=device) for values in PROFILES[profile])
        self.profile = DelayProfile(delays_ns.tolist(), powers_db.tolist())
        self.delays, powers = delays_ns * 1e-9, 10 ** (powers_db / 10)
        self.amplitudes = (powers / powers.sum()).sqrt()[:, None]
        self.last_tap = int(self.delays.max() * waveform.sample_rate) + LEAD
        self.noise = torch.tensor(10 ** (-snr_db / 10), device=device)

        self.source = mapping.BinarySource(**place)
        self.mapper = mapping.Mapper("qam", frame.constellation.bits, **place)
        self.grid_mapper = ofdm.ResourceGridMapper(grid, **place)
        self.modulator = ofdm.OFDMModulator(waveform.prefix, **place)
        self.channel = channel.ApplyTimeChannel(frame.length, LEAD + self.last_tap + 1, **place)
        self.demodulator = ofdm.OFDMDemodulator(frame.subcarriers, -LEAD, waveform.prefix, **place)
        self.estimator = ofdm.LSChannelEstimator(grid, "nn", **place)
        streams = mimo.StreamManagement(np.ones((1, 1), dtype=int), 1)
        self.equaliser = ofdm.LMMSEEqualizer(grid, streams, whiten_interference=False, **place)
        self.demapper = mapping.Demapper("maxlog", "qam", frame.constellation.bits, **place)  # exact for QPSK
        self.place = place

    @staticmethod
    def arrange(grid: Tensor) -> Tensor:
        """Our grid in Sionna's layout, [batch, 1, rx, symbol, subcarrier]."""
        return grid.mT[:, None].contiguous()

    def receive(self, grid: Tensor) -> Tensor:
        """LLRs [batch, bits]. Unlike our receivers, it is told the noise level."""
        response, error = self.estimator(grid, self.noise)
        return self.demapper(*self.equaliser(grid, response, error, self.noise)).flatten(1)

    def errors(self, frames: int) -> Tensor:
        """The whole loop: the bit errors of each of so many new frames."""
        bits = self.source([frames, 1, 1, self.frame.bits])
        samples = self.modulator(self.grid_mapper(self.mapper(bits)))
        taps = channel.cir_to_time_channel(self.frame.waveform.sample_rate, *self._paths(frames), -LEAD, self.last_tap)
        llr = self.receive(self.demodulator(self.channel(samples, taps, self.noise)))
        return ((llr > 0) != bits.flatten(1).bool()).sum(1)

    def _paths(self, frames: int) -> tuple[Tensor, Tensor]:
        """Gains and delays."""
        if self.tdl is not None:
            return self.tdl(frames, self.frame.length + LEAD + self.last_tap, self.frame.waveform.sample_rate)
        # One time step, which broadcasts, spares Sionna the taps of every sample.
        gains = utils.complex_normal([frames, 1, self.rx, 1, 1, len(self.delays), 1], **self.place) * self.amplitudes
        return gains, self.delays.expand(frames, 1, 1, -1)
