"""The clustered channels of 3GPP TR 38.901, from Sionna's generators."""

import math
import threading
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_number
from unfolded.link.coding import import_ldpc
from unfolded.link.model import LONGEST_DELAY_NS, Channel, sinc_taps, taps_for
from unfolded.link.motion import KNOTS, LIGHT_KMH, Motion
from unfolded.link.propagation import spline
from unfolded.link.standards import TDL
from unfolded.link.streams import Stream
from unfolded.tensors import power

ON_CPU: dict[str, Any] = {"precision": "single", "device": "cpu"}
SECTOR = 2 * math.pi / 3
# The mean power at a slanted antenna is (1 + s/XPR)/2, where s is the share that is not on the line of sight.
CDL_POWER = {"cdl_a": 0.55, "cdl_b": 0.5792, "cdl_c": 0.5998, "cdl_d": 0.5045, "cdl_e": 0.5084}

_generator_lock = threading.Lock()  # Sionna has one generator for the process


class Clustered(Channel):
    """An uplink from users with one vertical antenna each, to a horizontal row of ±45° pairs half a wavelength apart.

    Antennas are isotropic. Each user is dropped anew in each frame, and moves in a random horizontal direction.
    """

    mean_power: float  # of Sionna's gains, summed over the paths
    longest_delay: float  # in seconds

    def __init__(self, name: str) -> None:
        import_ldpc(f"the channel {name}")
        self.label = name

    @property
    def draws_by_frame(self) -> bool:
        return False

    def length(self, sample_rate: float) -> int:
        return taps_for(self.longest_delay * sample_rate)

    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        """Users share no paths: `drop` gives each its own."""
        return stream.like.new_zeros(frames, self.length(sample_rate), 0)

    def check_carrier(self, carrier_hz: float) -> None:
        if not 0.5e9 <= carrier_hz <= 100e9:
            raise UnfoldedError(f"{self.label} holds from 0.5 to 100 GHz: set carrier_hz in that range, as 3.5e9")

    def drop(
        self, frames: int, rx: int, rate: float, carrier_hz: float, stream: Stream, motion: Motion | None, turned: bool
    ) -> tuple[Tensor, Tensor]:
        """One user's paths [frames, tap, path] and their gains [frames, rx, 1, path, time or 1], of unit power.

        If `turned`, it lies anywhere in the sector even where the model has fixed angles.
        """
        like, length = stream.like, 1 if motion is None else motion.jakes.length
        if like.is_meta:
            return like.new_empty(frames, self.length(rate), 1), stream.complex_normal(frames, rx, 1, 1, length)
        seed, (heading, bearing) = stream.uniform(2).tolist(), stream.dice(2, frames).float().cpu()
        pace = 0 * heading if motion is None else motion.pace.flatten().float().cpu()
        angle, speed = 2 * math.pi * heading, pace * (rate * LIGHT_KMH / 3.6 / carrier_hz)
        velocity = speed[:, None] * torch.stack([angle.cos(), angle.sin(), 0 * angle], 1)
        knots = 1 if motion is None else math.ceil(KNOTS * float(pace.max()) * length) + 4
        step = length / max(knots - 1, 1)  # samples

        with _seeded(int(seed[0] * 2**24) << 8 ^ int(seed[1] * 2**24)):
            model = self._model(carrier_hz, _arrays(rx, carrier_hz), velocity, SECTOR * (bearing - 0.5) * turned)
            a, tau = model(frames, knots, rate / step)
        gains, delays = _in_pairs(a[:, 0, :, 0])[:, :rx] / self.mean_power**0.5, tau[:, 0, 0].double()

        kept = delays <= self.longest_delay * (1 + 1e-6)
        amplitudes = power(gains).mean((1, 2, 4)).sqrt().clamp_min(1e-18)
        shapes = sinc_taps(delays * kept * rate, self.length(rate))
        shapes = shapes * (kept * amplitudes / shapes.norm(dim=1))[:, None]
        gains = (gains / amplitudes[:, None, None, :, None]).to(like.device, like.dtype.to_complex())
        if motion is not None:
            gains = gains @ torch.from_numpy(spline(np.eye(knots), step * np.arange(knots), length)).to(gains)
        return shapes.to(like), gains

    @abstractmethod
    def _model(self, carrier_hz: float, arrays: dict[str, Any], velocity: Tensor, bearing: Tensor) -> Any:
        """Sionna's generator, for users with this velocity [frames, 3] in m/s and this bearing [frames] in radians."""


class CDL(Clustered):
    """The clustered delay lines of section 7.7.1."""

    def __init__(self, name: str, delay_spread_ns: float) -> None:
        super().__init__(name)
        self._letter, self.mean_power, self.delay_spread = name[-1].upper(), CDL_POWER[name], delay_spread_ns * 1e-9
        self.longest_delay = self.delay_spread * max(TDL[name.replace("cdl", "tdl")][0])  # they share their delays

    def _model(self, carrier_hz: float, arrays: dict[str, Any], velocity: Tensor, bearing: Tensor) -> Any:
        from sionna.phy.channel import tr38901

        facing = torch.nn.functional.pad(bearing[:, None], (0, 2))
        link = {"direction": "uplink", "bs_orientation": facing, "ut_velocity": velocity}
        return tr38901.CDL(self._letter, self.delay_spread, carrier_hz, **arrays, **link, **ON_CPU)


class _Urban(Clustered):
    """One sector of section 7.5 with 80% of the users indoors, and with no path loss or shadowing.

    Paths that are more than `cutoff_ns` late are left out, as the model sets no limit to their delay.
    """

    _scenario: str

    def __init__(self, cutoff_ns: float = 10000) -> None:
        check_number("channel.cutoff_ns", cutoff_ns, 1000, LONGEST_DELAY_NS)
        super().__init__(self._scenario.lower())
        self.longest_delay = cutoff_ns * 1e-9

    def _model(self, carrier_hz: float, arrays: dict[str, Any], velocity: Tensor, bearing: Tensor) -> Any:
        from sionna.phy.channel import gen_single_sector_topology, tr38901

        link = {"direction": "uplink", "enable_pathloss": False, "enable_shadow_fading": False}
        model = getattr(tr38901, self._scenario)(carrier_hz, "low", **arrays, **link, **ON_CPU)
        *places, _, indoors = gen_single_sector_topology(len(velocity), 1, self._scenario.lower(), **ON_CPU)
        model.set_topology(*places, velocity[:, None], indoors)
        return model


class UMi(_Urban):
    """The urban microcell in a street canyon."""

    _scenario, mean_power = "UMi", 0.612  # over 40,000 drops


class UMa(_Urban):
    """The urban macrocell."""

    _scenario, mean_power = "UMa", 0.618  # over 40,000 drops


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Sionna's generator starts from this seed, and is put back afterwards."""
    from sionna.phy import config

    with _generator_lock, torch.device("cpu"):
        generator = config.torch_rng("cpu")
        state = generator.get_state()
        try:
            generator.manual_seed(seed)
            yield
        finally:
            generator.set_state(state)


def _arrays(rx: int, carrier_hz: float) -> dict[str, Any]:
    from sionna.phy.channel.tr38901 import PanelArray

    return {
        "ut_array": PanelArray(1, 1, "single", "V", "omni", carrier_hz, **ON_CPU),
        "bs_array": PanelArray(1, -(-rx // 2), "dual", "cross", "omni", carrier_hz, **ON_CPU),
    }


def _in_pairs(gains: Tensor) -> Tensor:
    """Sionna lists all antennas of one slant first, on axis 1. Here the two of each place are neighbours."""
    return gains.unflatten(1, (2, -1)).transpose(1, 2).flatten(1, 2)
