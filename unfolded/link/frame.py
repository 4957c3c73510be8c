"""The frame description: all that a receiver knows of what was sent."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_count
from unfolded.link.constellation import Constellation
from unfolded.link.layout import (
    active_subcarriers,
    ascending_bins,
    checked_mask,
    occupancy,
    own_pilots,
    superimposed_share,
)
from unfolded.link.pilots import pilot_pattern, warn_of_one_burst
from unfolded.link.precoders import Precoder, antennas_of, for_file, from_file, make_precoder
from unfolded.tensors import constant, power
from unfolded.waveforms import Waveform
from unfolded.waveforms.learnable import Learnable, derived, is_learnable

MAX_POINTS = 2**27
LAYOUT = ("pilots", "pilot_mask", "active", "unknown_mask", "precoder")


class Band(NamedTuple):
    """Subcarriers that the same transmit antennas use."""

    streams: list[int]
    frame: "Frame"  # of those antennas, with only those subcarriers active


class Frame(nn.Module):
    """A waveform, a constellation and the places of pilots, guards and payload.

    Payload bits fill antenna after antenna, within an antenna symbol after symbol, and within a symbol the
    subcarriers in the order of their FFT bins.

    Args:
        symbols: N; by default that of `pilots` if it is an array, else the waveform's.
        constellation: bpsk, qpsk, 16qam, 64qam or 256qam.
        tx: transmit antennas; by default those of `pilots`, else 1.
        pilots: "preamble", "comb", "scattered", "sparse", "superimposed", "dmrs", "none", or your own values
            [tx, subcarrier, symbol]. A Parameter, or a tensor that requires a gradient, is read at every use. Each
            antenna's pilots then keep the energy that they first had in the samples, and zeros stay zero.
        pilot_mask: bool [subcarrier, symbol], where your own pilots are. Known zeros count as pilots. If it is empty
            they are superimposed: a point sends p + a·d, where the amplitude a keeps the mean energy at one.
        pilot_share: of the energy, for sparse, superimposed and dmrs pilots. Superimposed arrays are scaled to it.
        unknown_mask: bool [subcarrier, symbol], points that hold something else, such as a header. They carry no bits,
            and receivers take them for Gaussian symbols of the payload's energy. A pattern's pilots keep their points.
        pilot_spacing: subcarriers from one comb or scattered pilot to the next.
        active: bool [subcarrier]; the others are empty.
        guards: empty subcarriers at the lower and the upper edge of the band.
        empty_dc: leave bin 0 empty.
        precoder: "alamouti", "dft", or a matrix: over the antennas if it has `tx` rows, else over runs of that many
            payload points of a symbol. Its rows are scaled to a mean energy of one. A Parameter is read at every use.

    Attributes:
        pilots, pilot_mask, unknown_mask, active, payload_mask: NumPy arrays; the last is [subcarrier, symbol].
        open_mask: the payload and the unknown points together: all that a receiver has to estimate.
        superimposed, amplitude, payload_energy: whether the pilots lie on the payload, a, and the mean of |a·d|².
        bits: payload bits in a frame.
        streams: `tx`, or the streams before the precoder, which the bits then fill as they would antennas.
        load: the payload's symbols for each of its points.
        length: samples in a frame, without the channel's tail.
        learnable: whether training may change the pilots, the precoder or the waveform's prototype.
    """

    def __init__(
        self,
        waveform: Waveform,
        symbols: int | None = None,
        constellation: str = "qpsk",
        *,
        tx: int | None = None,
        pilots: Any = "preamble",
        pilot_mask: Any = None,
        unknown_mask: Any = None,
        pilot_spacing: int = 4,
        active: Any = None,
        guards: Sequence[int] = (0, 0),
        empty_dc: bool = False,
        precoder: Any = None,
        pilot_share: float | None = None,
    ) -> None:
        super().__init__()
        precoder = from_file(precoder)
        if not isinstance(waveform, Waveform):
            raise UnfoldedError(f"a frame needs a waveform such as unfolded.FBMC(), not {waveform!r}")
        self.waveform, self.subcarriers = waveform, waveform.subcarriers
        self.constellation = Constellation(constellation, waveform.real)
        self.active = active_subcarriers(waveform, active, guards, empty_dc)
        if isinstance(pilots, str):
            if pilot_mask is not None:
                raise UnfoldedError("pilot_mask goes with an array of pilots: pass both or neither")
            symbols = waveform.default_symbols if symbols is None else symbols
            tx = antennas_of(precoder) if tx is None else tx
            waveform.check_symbols(symbols)
            check_count("tx", tx)
            if tx * symbols * self.subcarriers > MAX_POINTS:
                raise UnfoldedError(f"a frame holds at most {MAX_POINTS} symbols in all: lower frame.symbols")
            values, mask = pilot_pattern(pilots, waveform, symbols, tx, self.active, pilot_spacing, pilot_share)
            warn_of_one_burst(pilots, waveform, symbols, tx)
        else:
            values, mask = own_pilots(waveform, pilots, pilot_mask, tx, symbols, self.active, pilot_share)
        self.tx, _, self.symbols = values.shape
        self.pilot_mask = mask & self.active[:, None]
        self.open_mask = ~mask & self.active[:, None]
        unknown = (
            np.zeros_like(mask) if unknown_mask is None else checked_mask("unknown_mask", unknown_mask, mask.shape)
        )
        if not isinstance(pilots, str) and (unknown & self.pilot_mask).any():
            raise UnfoldedError("a point is in both pilot_mask and unknown_mask: take it out of one")
        self.unknown_mask, self.payload_mask = self.open_mask & unknown, self.open_mask & ~unknown
        self.has_unknown = bool(self.unknown_mask.any())
        self._pilots = np.where(self.active[:, None], values, 0)
        self.superimposed = bool(self._pilots.any() and not mask.any())
        self.amplitude: float = (1 - self.superimposed * superimposed_share(waveform, values, self.active)) ** 0.5
        self.sounded_mask = self.pilot_mask | self._pilots.any(0)
        self.payload_energy = self.constellation.energy * self.amplitude**2
        if self.superimposed and precoder is not None:
            raise UnfoldedError("superimposed pilots take no precoder: leave it out, or use frame.pilots=sparse")
        self._learned = Learnable(pilots, self._pilots, self._pilots != 0) if is_learnable(pilots) else None
        self.learnable = waveform.learnable or self._learned is not None
        self._pilot_energy = None if self._learned is None else self._energy_of(self._learned()).numpy(force=True)
        self.length = waveform.length(self.symbols)
        if not self.payload_mask.any():
            raise UnfoldedError("the frame has no payload: use more symbols, or fewer pilots and guards")
        self._set_precoder(
            None if precoder is None else make_precoder(precoder, waveform, self.payload_mask, self.ascending, self.tx)
        )

    def _set_precoder(self, precoder: Precoder | None) -> None:
        self.precoder = precoder
        self.streams: int = self.tx if precoder is None else precoder.streams
        self.load: float = self.tx if precoder is None else precoder.load
        self._bit_mask = self.payload_mask if precoder is None else precoder.payload_mask
        self.bits = self.streams * int(self._bit_mask.sum()) * self.constellation.bits
        self.learnable = self.learnable or (precoder is not None and precoder.learnable)
        self._bare: list[Frame] = []  # a list keeps it out of the module's tree
        if precoder is not None:
            strongest = np.take_along_axis(self._pilots, np.abs(self._pilots).argmax(0)[None], 0)
            layout: dict[str, Any] = {
                "pilots": strongest.repeat(self.streams, 0),
                "pilot_mask": ~self._bit_mask,
                "active": self.active,
            }
            self._bare.append(Frame(self.waveform, None, self.constellation.name, **layout))

    @property
    def bare(self) -> "Frame":
        """The frame before the precoder, with one antenna for each stream. With no precoder it is this frame."""
        return self._bare[0] if self._bare else self

    @property
    def pilots(self) -> np.ndarray:
        return self._pilots if self._learned is None else self.pilot_values().numpy(force=True)

    @property
    def pilot_share(self) -> float:
        """The pilots' share of the energy on the grid."""
        pilots = float(np.sum(np.abs(self.pilots) ** 2)) / self.tx
        return pilots / (pilots + self.payload_energy * int(self.open_mask.sum()))

    @cached_property
    def bands(self) -> list[Band]:
        """The sub-bands of a frame whose antennas have pilots on different subcarriers. Empty if all share them."""
        bins = self.ascending[self.active[self.ascending]]
        occupied = np.zeros((self.tx, self.subcarriers), dtype=bool)
        occupied[:, bins] = occupancy(np.any(self._pilots[:, bins], axis=-1))
        if self.precoder is not None or self.superimposed or occupied[:, bins].all():
            return []
        bands = []
        for streams in map(np.array, sorted(set(map(tuple, occupied.T[bins])), reverse=True)):
            layout = self.layout() | {
                "pilots": self.pilots[streams],
                "active": np.equal(streams, occupied.T).all(axis=-1),
            }
            frame = Frame(self.waveform, None, self.constellation.name, **layout)
            frame.bands = []
            bands.append(Band(np.flatnonzero(streams).tolist(), frame))
        return bands

    @property
    def ascending(self) -> np.ndarray:
        """The subcarriers in the order of their frequencies."""
        return ascending_bins(self.waveform)

    def pilot_values(self) -> Tensor:
        """`pilots` in double precision on the CPU, with their gradient."""
        if self._learned is None:
            return torch.from_numpy(self._pilots)
        values = self._learned()
        return values * (torch.as_tensor(self._pilot_energy, device="cpu") / self._energy_of(values)).sqrt()

    def _energy_of(self, pilots: Tensor) -> Tensor:
        """[tx, 1, 1]. Where pulses overlap or have a prefix, it differs from the energy on the grid."""
        return power(self.waveform.modulate(pilots)).sum(-1).clamp_min(1e-100)[:, None, None]

    def frozen(self) -> "Frame":
        """A copy with the pilots and the prototype as they are now. It takes no gradient, and is faster."""
        return Frame(self.waveform.frozen(), None, self.constellation.name, **self.layout())

    def with_constellation(self, name: str) -> "Frame":
        """The same waveform and pilots, learnable ones too, with another payload."""
        frame = Frame(self.waveform, None, name, **self.layout())
        frame._learned, frame._pilot_energy, frame.learnable = self._learned, self._pilot_energy, self.learnable
        frame._set_precoder(self.precoder)
        return frame

    def head(self, symbols: int) -> "Frame":
        """Its first symbols, with no precoder."""
        layout = {key: array for key, array in self.layout().items() if key != "precoder"}
        layout = {key: array[..., :symbols] if array.ndim > 1 else array for key, array in layout.items()}
        return Frame(self.waveform, None, self.constellation.name, **layout)

    def fingerprint(self) -> bytes:
        """Bytes that change whenever the learnable pilots, precoder or prototype do."""
        sources = (part.source for part in self.modules() if isinstance(part, Learnable))
        return b"".join(source.numpy(force=True).tobytes() for source in sources)

    def extra_repr(self) -> str:
        return f"symbols={self.symbols}, constellation={self.constellation.name}, tx={self.tx}, bits={self.bits}"

    def check_antennas(self, rx: int) -> None:
        check_count("rx", rx)
        streams = self.streams
        if rx < streams:
            streams = max((len(band.streams) for band in self.bands), default=streams)
        if rx < streams:
            least = "tx" if streams == self.tx else streams
            raise UnfoldedError(f"{rx} receive antenna(s) cannot separate {streams} streams: use rx >= {least}")

    def layout(self) -> dict[str, Any]:
        """The arrays that describe this frame, as arguments of `Frame` and as `frame.file` holds them."""
        layout = {key: getattr(self, key) for key in LAYOUT[: 3 + self.has_unknown]}
        return layout if self.precoder is None else layout | {"precoder": for_file(self.precoder)}

    def map(self, bits: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """Payload bits [batch, bits] to symbols [batch, tx, subcarrier, symbol], with pilots. Unknown points are 0."""
        bits = torch.as_tensor(bits)
        if bits.ndim != 2 or bits.shape[1] != self.bits:
            raise UnfoldedError(f"expected bits of the shape [batch, {self.bits}], not {list(bits.shape)}")
        if self.precoder is not None:
            return self.with_pilots(self.precoder(self.bare.map(bits, dtype)))
        payload = self.constellation.map(bits, dtype).reshape(len(bits) * self.tx, -1)
        spread = payload.gather(1, self._payload_slots(like=payload).expand(len(payload), -1))
        return self.with_pilots(spread.reshape(len(bits), self.tx, self.subcarriers, self.symbols))

    def payload(self, values: Tensor) -> Tensor:
        """The payload's entries of [batch, tx, subcarrier, symbol], in the order of the bits: [batch, n]."""
        return self.payload_points(values.expand(-1, self.streams, self.subcarriers, self.symbols)).flatten(1)

    def payload_points(self, values: Tensor) -> Tensor:
        """[..., subcarrier, symbol] to [..., point], in the payload's order."""
        rows = values.flatten(-2)
        return rows.gather(-1, self._payload_points(like=values).expand(*rows.shape[:-1], -1))

    def spread(self, llr: Tensor) -> Tensor:
        """A value for each bit, [batch, bits], to [batch, tx, subcarrier, symbol, bit]. It is zero off the payload."""
        payload = llr.reshape(llr.shape[0], self.streams, -1, self.constellation.bits)
        points = payload[:, :, self._payload_slots(like=llr)].unflatten(2, self.payload_mask.shape)
        return points * self.bare.payload_weight(like=llr)[..., None]

    def gather(self, llr: Tensor) -> Tensor:
        """The payload's entries of [batch, tx, subcarrier, symbol, bit], as [batch, n, bit]."""
        return llr.flatten(2, 3)[:, :, self._payload_points(like=llr)].flatten(1, 2)

    def with_pilots(self, symbols: Tensor, unknown: Tensor | None = None) -> Tensor:
        """What is sent, p + a·d: d is `symbols` on the payload, `unknown` on the unknown points, and else zero."""
        known, scale = self.known_symbols(like=symbols), self.amplitude
        symbols = torch.addcmul(known, symbols, self.payload_weight(like=symbols), value=scale)
        if unknown is None or not self.has_unknown:
            return symbols
        return torch.addcmul(symbols, unknown, self.unknown_weight(like=symbols), value=scale)

    def without_pilots(self, sent: Tensor) -> Tensor:
        """d from p + a·d, where pilots are superimposed. Pilots on points of their own stay there."""
        return (sent - self.known_symbols(like=sent)) / self.amplitude if self.superimposed else sent

    def decide(self, equalized: Tensor) -> Tensor:
        """The nearest symbols with the pilots in place. Unknown points have no constellation, and stay as they are."""
        if self.precoder is not None:
            return self.with_pilots(self.precoder(self.constellation.decide(equalized)))
        return self.with_pilots(self.constellation.decide(equalized), equalized)

    def with_unknown(self, mean: Tensor, spread: Tensor, equalized: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Soft decisions, with a Gaussian symbol's posterior at the unknown points. `variance` is per real axis."""
        if not self.has_unknown:
            return mean, spread
        energy, error = self.constellation.energy, variance * (1 if self.waveform.real else 2)
        unknown, share = self.unknown_weight(like=variance) > 0, energy / (energy + error)
        return torch.where(unknown, share * equalized, mean), torch.where(unknown, share * error, spread)

    @derived
    def known_symbols(self) -> Tensor:
        """[tx, subcarrier, symbol]: the pilots, and zero elsewhere."""
        return self.pilot_values()

    @constant
    def payload_weight(self) -> np.ndarray:
        """[subcarrier, symbol]: one on the payload and zero elsewhere."""
        return self.payload_mask.astype(float)

    @constant
    def pilot_weight(self) -> np.ndarray:
        """[subcarrier, symbol]: one on the pilots and zero elsewhere."""
        return self.pilot_mask.astype(float)

    @constant
    def unknown_weight(self) -> np.ndarray:
        """[subcarrier, symbol]: one on the unknown points and zero elsewhere."""
        return self.unknown_mask.astype(float)

    @constant
    def open_weight(self) -> np.ndarray:
        """[subcarrier, symbol]: one on the payload and the unknown points, and zero elsewhere."""
        return self.open_mask.astype(float)

    @constant
    def data_weight(self) -> np.ndarray:
        """[subcarrier, symbol]: a² on the payload and the unknown points, and zero elsewhere."""
        return self.open_mask * self.amplitude**2

    @constant
    def active_weight(self) -> np.ndarray:
        """[subcarrier]: one where active and zero elsewhere."""
        return self.active.astype(float)

    @constant
    def _payload_points(self) -> np.ndarray:
        symbol, subcarrier = np.nonzero(self._bit_mask.T)
        return subcarrier * self.symbols + symbol

    @constant
    def _payload_slots(self) -> np.ndarray:
        slots = np.cumsum(self._bit_mask.T).reshape(self.symbols, -1).T - 1
        return np.maximum(slots, 0).ravel()


def check_frame(user: str, frame: object) -> None:
    if not isinstance(frame, Frame):
        raise UnfoldedError(f"{user} needs an unfolded.Frame, not {type(frame).__name__}")
