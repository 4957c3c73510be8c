"""OFDM frames at the sizes of LTE, 5G and Wi-Fi. conf/standard has the same for the verbs."""

from typing import Any

from unfolded.errors import known_name
from unfolded.link.frame import Frame
from unfolded.waveforms import OFDM

KEYS = ("subcarriers", "prefix", "spacing", "guards", "empty_dc", "symbols")
STANDARDS = {
    "lte_1_4": (128, [10] + [9] * 6, 15000, (28, 27), True, 14),
    "lte_5": (512, [40] + [36] * 6, 15000, (106, 105), True, 14),
    "nr_1024": (1024, [88] + [72] * 13, 30000, (206, 206), False, 14),
    "nr_2048": (2048, [176] + [144] * 13, 30000, (388, 388), False, 14),
    "wifi_20": (64, 16, 312500, (6, 5), True, None),
    "wifi_40": (128, 32, 312500, (6, 5), True, None),
    "wifi_80": (256, 64, 312500, (6, 5), True, None),
}


def standard_frame(name: str, **changes: Any) -> Frame:
    """A standard's sizes, with this package's pilots. `changes` are arguments of `OFDM` and `Frame`.

    >>> int(standard_frame("lte_5", constellation="64qam").active.sum())
    300
    """
    name = known_name("standard", name, STANDARDS)
    options: dict[str, Any] = dict(zip(KEYS, STANDARDS[name], strict=True)) | changes
    waveform = {key: options.pop(key) for key in ("subcarriers", "prefix", "spacing", "fft_size") if key in options}
    return Frame(OFDM(**waveform), **options)
