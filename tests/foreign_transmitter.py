"""An 802.11a-like transmitter and radio path in plain NumPy. It shares no code with the package."""

from dataclasses import dataclass

import numpy as np

FFT_SIZE, PREFIX = 64, 16
# The long training symbol of 802.11a, on subcarriers −26 to 26.
LONG_TRAINING = np.array(
    [{"+": 1, "-": -1, "0": 0}[sign] for sign in "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"]
)
COMB = {-21: 1, -7: 1, 7: 1, 21: -1}
POLARITY = np.array([1, 1, 1, 1, -1, -1, -1, 1, -1, -1, -1, -1, 1, 1, -1, 1])


@dataclass
class Burst:
    samples: np.ndarray  # complex [time], exactly one frame
    bits: np.ndarray  # uint8, symbol after symbol and within a symbol by FFT bin
    layout: dict  # pilots, pilot_mask and active: the keywords of `Frame`, and the arrays of `frame.file`


def layout(data_symbols=10, comb=False):
    used = np.arange(-26, 27)
    pilots = np.zeros((1, FFT_SIZE, 1 + data_symbols), dtype=complex)
    pilots[0, used, 0] = LONG_TRAINING
    if comb:
        for subcarrier, sign in COMB.items():
            pilots[0, subcarrier, 1:] = sign * np.resize(POLARITY, data_symbols)
    return {"pilots": pilots, "pilot_mask": pilots[0] != 0, "active": pilots[0, :, 0] != 0}


def transmit(rng, constellation="bpsk", data_symbols=10, comb=False):
    """One known symbol, then data in bpsk, qpsk or 16qam with the bit labels of 3GPP TS 38.211."""
    known = layout(data_symbols, comb)
    free = (known["active"][:, None] & ~known["pilot_mask"]).T
    bits = rng.integers(0, 2, (free.sum(), {"bpsk": 1, "qpsk": 2, "16qam": 4}[constellation]))
    signs = (1 - 2 * bits).T
    if constellation == "bpsk":
        values = signs[0]
    elif constellation == "qpsk":
        values = (signs[0] + 1j * signs[1]) / np.sqrt(2)
    else:
        values = (signs[0] * (2 - signs[2]) + 1j * signs[1] * (2 - signs[3])) / np.sqrt(10)
    rows = known["pilots"][0].T.copy()
    rows[free] = values
    bodies = np.fft.ifft(rows, norm="ortho")
    return Burst(np.hstack([bodies[:, -PREFIX:], bodies]).ravel(), bits.ravel().astype(np.uint8), known)


def capture(rng, samples, *, snr_db=25, cfo=0.1, drift=0.03, taps=(1,), late=0, dc=0):
    """What one antenna records of `samples`, cut to their length.

    Args:
        cfo: in subcarrier spacings.
        drift: Wiener phase noise, as the standard deviation in radians that it gains in one symbol.
        late: the cut starts this many samples after the frame does; negative is early.
        dc: the receiver's DC offset, where the signal has an RMS of about one.
    """
    margin = abs(late)
    signal = np.convolve(np.pad(samples, margin), taps)[margin + late :][: len(samples)]
    phase_noise = np.cumsum(rng.normal(0, drift / np.sqrt(FFT_SIZE + PREFIX), len(signal)))
    phase = rng.uniform(0, 2 * np.pi) + 2 * np.pi * cfo * np.arange(len(signal)) / FFT_SIZE + phase_noise
    noise = rng.normal(0, 10 ** (-snr_db / 20) / np.sqrt(2), (len(signal), 2)) @ [1, 1j]
    return signal * np.exp(1j * phase) + noise + dc


def to_int16(samples, peak=12000):
    """Interleaved I and Q; `.tofile` makes it a .cs16 file."""
    parts = np.stack([samples.real, samples.imag], axis=-1).ravel()
    return np.round(parts * peak / np.abs(parts).max()).astype("<i2")


def from_int16(parts):
    return (parts[0::2] + 1j * parts[1::2]).astype(np.complex64)
