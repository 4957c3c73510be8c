"""What the simulator returns."""

from dataclasses import dataclass
from typing import cast

from torch import Tensor

from unfolded.link.multipath import Multipath
from unfolded.link.radio import Impairments
from unfolded.link.users import UserTruth

_FROM_TAPS = cast(Multipath, None)


@dataclass(frozen=True)
class Transmission:
    """Simulated frames. A receiver gets `samples`; the rest is the truth."""

    samples: Tensor  # complex [batch, rx, time], with the channel's tail
    bits: Tensor  # uint8 [batch, bits]
    symbols: Tensor  # [batch, tx, subcarrier, symbol], real for OQAM
    channel: Tensor  # complex [batch, rx, tx, subcarrier], the DFT of the taps, times the radio's gain
    taps: Tensor  # complex [batch, rx, tx, tap]; if time-varying, their mean over the symbols' centres
    noise_variance: Tensor  # [batch], per sample
    cfo: Tensor  # [batch], in subcarrier spacings
    paths: Tensor | None = None  # real [batch, tap, path]; times its transpose, the covariance of a link's taps
    multipath: Multipath = _FROM_TAPS  # what was applied to the signal, before the offset and the noise
    doppler_hz: Tensor | None = None  # [batch], the maximum Doppler shift; None with your own time-varying taps
    moving_channel: Tensor | None = None  # `channel_over_time`, if the channel is time-varying
    radio: Impairments | None = None  # what each frame drew, if the radio is not ideal
    ideal: "Transmission | None" = None  # with `radio`: the same bits, channel and noise through an ideal radio
    users: UserTruth | None = None  # what each user drew; `doppler_hz` then counts their offsets too
    interference: Tensor | None = None  # what the neighbour and interferers add to the samples of an ideal radio
    message: Tensor | None = None  # uint8 [batch, message bits], which the code encoded into `bits`

    def __post_init__(self) -> None:
        # A static channel is rebuilt from `taps`, so that `dataclasses.replace` keeps the two consistent.
        if self.multipath is None or (self.multipath.gains is None and not self.multipath.lead):
            object.__setattr__(self, "multipath", Multipath.static(self.taps))

    @property
    def channel_over_time(self) -> Tensor:
        """Complex [batch, rx, tx, subcarrier, symbol]: the channel at each symbol's centre. Its mean is `channel`."""
        channel = self.channel[..., None] if self.moving_channel is None else self.moving_channel
        return channel.expand(-1, -1, -1, -1, self.symbols.shape[-1])
