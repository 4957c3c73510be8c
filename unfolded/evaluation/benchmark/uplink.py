"""The 5G uplink that NVIDIA's neural_rx is measured on, and its receivers, built from Sionna's blocks."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from sionna.phy import SPEED_OF_LIGHT, channel, config, mimo, nr, ofdm, utils
from torch import Tensor

from unfolded.sionna.pusch import PUSCHReceiver, transport_decoder

CARRIER_HZ, SPACING_KHZ, ANTENNAS, MCS, SURVIVORS, TURBO = 2.14e9, 30, 4, 14, 64, 3
USERS = ((0, "B100", 400.0), (2, "C300", 100.0))  # the DMRS port, the TDL profile and the greatest Doppler shift
SHARING = 32  # antennas that the LMMSE filter is applied to at once
DOPPLERS = 64  # over which the covariance in time is averaged


class Slots(NamedTuple):
    y: Tensor  # [batch, 1, antenna, symbol, subcarrier]
    no: Tensor
    h: Tensor  # [batch, 1, antenna, user, 1, symbol, subcarrier]
    bits: Tensor  # [batch, user, tb_size]


class Uplink:
    """Two users with one antenna each. The channel is applied on the grid, as in neural_rx.

    Attributes:
        detectors: by name, from slots to LLRs [batch, user, 1, bits]. Sionna's are told the noise level.
    """

    def __init__(self, resource_blocks: int, device: str = "cpu") -> None:
        place: dict[str, Any] = {"device": device}
        self.place = place
        users = [_user(resource_blocks, port) for port, _, _ in USERS]
        self.transmitter = nr.PUSCHTransmitter(users, **place)
        self.grid, self.user = self.transmitter.resource_grid, users[0]
        dmrs = self.user.dmrs
        self.dmrs = dmrs.length, dmrs.additional_position, dmrs.num_cdm_groups_without_data
        self.profiles = [
            channel.tr38901.TDL(
                name, None, CARRIER_HZ, max_speed=shift * SPEED_OF_LIGHT / CARRIER_HZ, num_rx_ant=ANTENNAS, **place
            )
            for _, name, shift in USERS
        ]
        self.channels = [channel.GenerateOFDMChannel(profile, self.grid, **place) for profile in self.profiles]
        self.apply = channel.ApplyOFDMChannel(**place)
        self.decoder = transport_decoder(self.transmitter._tb_encoder)

        streams, bits = mimo.StreamManagement(np.ones((1, len(USERS)), bool), 1), self.user.tb.num_bits_per_symbol
        linear = ofdm.LinearDetector("lmmse", "bit", "maxlog", self.grid, streams, "qam", bits, **place)
        self.k_best = k_best = ofdm.KBestDetector(
            "bit", len(USERS), SURVIVORS, self.grid, streams, "qam", bits, **place
        )
        stock = nr.PUSCHLSChannelEstimator(self.grid, *self.dmrs, interpolation_type="lin", **place)
        ours, looped = (PUSCHReceiver(self.transmitter, turbo).detector for turbo in (0, TURBO))
        network = PUSCHReceiver(self.transmitter, receiver="unfolded_net").detector
        self.detectors: dict[str, Callable[[Slots], Tensor]] = {
            "stock": lambda slots: linear(slots.y, *stock(slots.y, slots.no), slots.no),
            "lmmse_k_best": lambda slots: k_best(slots.y, *self.lmmse_for_all(slots), slots.no),
            "true_k_best": lambda slots: k_best(slots.y, slots.h, torch.zeros_like(slots.no), slots.no),
            "unfolded": lambda slots: ours(slots.y),
            "unfolded_net": lambda slots: network(slots.y),
            "unfolded_turbo": lambda slots: looped(slots.y),
        }

    def slots(self, count: int, ebno_db: float, seed: int) -> Slots:
        """A seed gives the same bits, channels and shape of the noise at every Eb/N0. It reseeds Sionna."""
        config.seed = seed
        x, bits = self.transmitter(count)
        h = torch.cat([generate(count) for generate in self.channels], 3)
        tb = self.user.tb
        no = utils.ebnodb2no(ebno_db, int(tb.num_bits_per_symbol), float(tb.target_coderate), self.grid, **self.place)
        return Slots(self.apply(x, h, no), no, h, bits)

    def coded_bits(self, slots: Slots) -> Tensor:
        """The transmitted coded bits, in the shape of the LLRs."""
        return self.transmitter._tb_encoder(slots.bits)[:, :, None]

    def lost(self, llr: Tensor, slots: Slots) -> Tensor:
        """bool [batch, user]: the transport blocks that one decoder, the same for all, gets wrong."""
        return (self.decoder(llr[:, :, 0])[0] != slots.bits).any(-1)

    def lmmse_for_all(self, slots: Slots) -> tuple[Tensor, Tensor]:
        """The result of `lmmse`, with its filter solved once, not again for every antenna of every slot."""
        single = torch.vmap(lambda y: self.lmmse(y[None, None, None], slots.no), chunk_size=SHARING)
        response, error = (part.view(*slots.y.shape[:3], *part.shape[4:]) for part in single(slots.y.flatten(0, 2)))
        return response, error

    @cached_property
    def lmmse(self) -> nr.PUSCHLMMSEChannelEstimator:
        """Sionna's LMMSE estimator. It takes one covariance for all users, so it gets the mean of the true ones."""
        offsets = torch.arange(self.grid.fft_size, **self.place) * self.grid.subcarrier_spacing
        paths = [
            torch.polar(profile.mean_powers.real.sqrt(), -2 * math.pi * offsets[:, None] * profile.delays)
            for profile in self.profiles
        ]
        frequency = sum(path @ path.mH for path in paths) / len(paths)
        times = torch.arange(self.grid.num_ofdm_symbols, **self.place) * self.grid.ofdm_symbol_duration
        shifts = torch.cat([(torch.arange(DOPPLERS).to(times) + 0.5) * (shift / DOPPLERS) for _, _, shift in USERS])
        time = torch.special.bessel_j0(2 * math.pi * (times[:, None] - times)[..., None] * shifts).mean(-1)
        return nr.PUSCHLMMSEChannelEstimator(self.grid, *self.dmrs, time + 0j, frequency, order="f-t", **self.place)


def _user(resource_blocks: int, port: int) -> nr.PUSCHConfig:
    return nr.PUSCHConfig(
        nr.CarrierConfig(subcarrier_spacing=SPACING_KHZ, n_size_grid=resource_blocks),
        nr.PUSCHDMRSConfig(additional_position=1, dmrs_port_set=[port], num_cdm_groups_without_data=2),
        nr.TBConfig(mcs_index=MCS),
    )
