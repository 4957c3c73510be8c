"""Transmitters and radio paths whose traits are drawn at random, in plain NumPy. They share no code with the package.

`draw(seed)` gives a recording, what its sender's data sheet would say, and the truth.
"""

from dataclasses import dataclass

import numpy as np

PHYDYAS = (0.5, 0.97195983, 0.5**0.5, 0.23514695)
BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6}
SNR_DB = {"bpsk": (8, 25), "qpsk": (11, 30), "16qam": (19, 35), "64qam": (26, 38)}


@dataclass
class Capture:
    traits: dict  # all that was drawn
    samples: np.ndarray  # complex [time]
    layout: dict  # the keywords of `Frame`
    bits: np.ndarray  # [frame, bit], in the order of the package
    scored: np.ndarray  # bool [bit]: false on a header that the layout takes for payload
    starts: np.ndarray  # [frame]
    known: np.ndarray  # complex [time], a frame with its pilots alone


def draw(seed, frames=4, **fixed):
    """`fixed` sets traits by name. Each trait has a generator of its own, so the others stay as they were."""
    rng, trait = np.random.default_rng([*np.ravel(seed), 0]), _Traits(seed, fixed)
    oqam = trait("waveform", "ofdm", "ofdm", "ofdm", "fbmc") == "fbmc"
    size = trait("size", 32, 64) if oqam else trait("size", 64, 64, 128, 256)
    pilots, active, header = _layout(rng, trait, size, oqam)
    name = trait("constellation", "qpsk", "qpsk", "16qam", *([] if oqam else ["bpsk", "64qam"]))

    known = pilots != 0
    if trait.get("training") == "iam":
        known[:, :3] = True
    free, layout = active[:, None] & ~known, {"pilots": pilots[None], "pilot_mask": known, "active": active}
    if header.any() and trait("header_declared", True, False):
        layout["unknown_mask"] = header & free
        free = free & ~header
    width = BITS[name] // (2 if oqam else 1)
    bits = rng.integers(2, size=(frames, free.sum(), width))
    grids = np.tile(pilots.T.astype(complex), (frames, 1, 1))
    grids[:, free.T] = _mapped(bits, oqam)
    grids[:, (header & ~known).T] = rng.choice([-1, 1], (frames, (header & ~known).sum()))

    modulate = (_fbmc if oqam else _ofdm)(trait, size)
    before = np.zeros(0) if oqam else _before(rng, trait, pilots)
    bursts = [np.r_[before, modulate(grid)] for grid in grids]
    gaps = rng.integers(size, 12 * size, frames + 1) * trait("gaps", 1, 1, 0)
    gaps[[0, -1]] = rng.integers(2 * size, 6 * size, 2)
    starts = np.cumsum(gaps[:-1]) + len(bursts[0]) * np.arange(frames) + len(before)
    sent = np.concatenate([np.r_[np.zeros(gap), burst] for gap, burst in zip(gaps, [*bursts, []], strict=True)])
    samples = _received(rng, trait, sent, size, active, name)
    scored = np.repeat(~header.T[free.T], width)
    return Capture(dict(trait), samples, layout, bits.reshape(frames, -1), scored, starts, modulate(pilots.T))


def correlated(capture):
    """bool [frame]: whether a correlator that knows the CFO peaks at the frame, above all that is elsewhere.

    It is not asked to tell equal training symbols apart, so it may peak on any sample of the training.
    """
    size, samples = capture.traits["size"], capture.samples - capture.samples.mean()
    samples = samples * np.exp(-2j * np.pi * capture.traits["offset"] / size * np.arange(len(samples)))
    known = capture.known[: 8 * size]
    score = np.abs(np.fft.ifft(np.fft.fft(samples) * np.fft.fft(known, len(samples)).conj()))
    distance = np.arange(len(samples)) - capture.starts[:, None]
    elsewhere = score[(np.abs(distance) > 5 * size).all(0)].max(initial=0)
    return np.where(np.abs(distance) <= size // 4, score, 0).max(1) > elsewhere


class _Traits(dict):
    def __init__(self, seed, fixed):
        super().__init__(fixed)
        self.seed = np.ravel(seed)

    def __call__(self, name, *options):
        """One of the options, where a pair stands for a number between the two."""
        rng = np.random.default_rng([*self.seed, *name.encode()])
        option = options[rng.integers(len(options))]
        return self.setdefault(name, round(rng.uniform(*option), 3) if isinstance(option, tuple) else option)


def _layout(rng, trait, size, oqam):
    """The pilots [subcarrier, symbol], the active subcarriers, and the points of a BPSK header."""
    band = trait("band", *(["full", "guarded"] if oqam else ["guarded", "guarded", "guarded", "narrow"]))
    half = int(size * trait("width", (0.28, 0.43)))
    if band == "narrow":
        used = np.arange(max(19, size // 6)) + int(size * trait("lowest", (-0.4, 0.1)))
    else:
        used = np.arange(size) - size // 2 if band == "full" else np.r_[-half:0, 1 : half + 1]
    symbols = 2 * trait("symbols", 14, 20, 26) if oqam else trait("symbols", 7, 10, 16, 24 if size < 256 else 8)
    pilots, active = np.zeros((size, symbols), complex), np.isin(np.arange(size), used % size)
    header = np.zeros(pilots.shape, bool)
    if oqam:
        if trait("training", "iam", "block", "block") == "iam":
            pilots[used, 1] = np.array([1, 1, -1, -1])[used % 4]
        else:
            count = trait("block", 6, 12)
            pilots[used, :count] = rng.choice([-1, 1], (len(used), count)) / 2**0.5
        return pilots.real, active, header

    length = next(n for n in range(np.ptp(used) + 1, 2 * size) if all(n % d for d in range(2, n)))
    place, roots = used - used[0], [trait("root", 1, length - 1, int(rng.integers(2, length - 1))), length // 3]
    chirps = [np.exp(-1j * np.pi * root * place * (place + 1) / length) for root in roots]
    training = trait("training", "bpsk", "bpsk", "qpsk", "chirp", "two chirps")
    if training == "two chirps":
        pilots[used, 2], pilots[used, 4] = chirps
        return pilots, active, header
    turns = rng.integers(2, size=len(used)) / 2 if training == "bpsk" else rng.integers(4, size=len(used)) / 4 + 1 / 8
    pilots[used, 0] = chirps[0] if training == "chirp" else np.exp(2j * np.pi * turns)
    if (comb := trait("comb", None, "steady", "signs", "signs")) is not None:
        rows = used[len(used) // 8 :: len(used) // 4 + 1]
        signs = rng.choice([-1, 1], symbols - 1) if comb == "signs" else np.ones(symbols - 1)
        pilots[rows, 1:] = np.outer(rng.choice([-1, 1], len(rows)), signs)
    header[used, 1] = trait("header", False, False, True)
    return pilots, active, header


def _mapped(bits, oqam):
    """The labels of 3GPP TS 38.211. OQAM's half-symbol is one axis of them."""

    def axis(signs):
        level = np.ones(signs.shape[:-1])
        for depth in range(1, signs.shape[-1]):
            level = 2**depth - signs[..., -depth] * level
        return signs[..., 0] * level / np.sqrt(2 * (4 ** signs.shape[-1] - 1) / 3)

    signs = 1 - 2 * bits
    if oqam or bits.shape[-1] == 1:
        return axis(signs) * (1 if oqam else 2**0.5)
    return axis(signs[..., 0::2]) + 1j * axis(signs[..., 1::2])


def _ofdm(trait, size):
    prefix = size // trait("prefix_part", 4, 4, 8)
    shift, ramp = trait("cyclic_shift", 0, 0, 0, -2, 2), trait("window", 0, 0, 1, prefix // 4)
    trait["prefix"] = prefix
    rise = np.sin(np.pi / 2 * np.arange(1, ramp + 1) / (ramp + 1)) ** 2
    window = np.r_[rise, np.ones(size + prefix - ramp), 1 - rise]

    def modulate(grid):
        bodies = np.fft.ifft(grid, norm="ortho")[:, (np.arange(-prefix, size + ramp) - shift) % size] * window
        bodies[1:, :ramp] += bodies[:-1, size + prefix :]
        return bodies[:, : size + prefix].ravel()

    return modulate


def _before(rng, trait, pilots):
    """What precedes the frame and is not in its description: short training, and copies of the first symbol."""
    size, prefix = len(pilots), trait["prefix"]
    if trait["training"] == "two chirps":
        return np.zeros(0)
    body = np.roll(np.fft.ifft(pilots[:, 0], norm="ortho"), trait["cyclic_shift"])
    every_fourth = (pilots[:, 0] != 0) * (np.arange(size) % 4 == 0) * rng.choice([-2, 2], size)
    short = np.resize(np.fft.ifft(every_fourth, norm="ortho"), trait("short_training", 0, 5 * size // 2))
    copies = {
        None: body[:0],
        "joined": body[np.arange(-2 * prefix, size - prefix) % size],
        "prefixed": body[np.arange(-prefix, size)],
    }
    return np.r_[short, copies[trait("copy", None, None, "joined", "joined", "prefixed")]]


def _fbmc(trait, size):
    taps = 4 * size + trait("pulse", 1, 0, -1)
    centre = (taps - 1) / 2
    pulse = sum(c * np.cos(np.pi * k * (np.arange(taps) - centre) / (2 * size)) for k, c in enumerate(PHYDYAS))
    carriers = np.arange(size) if trait("numbered_from_zero", True, False) else np.fft.fftfreq(size, 1 / size)
    # Subcarriers stay orthogonal only if their phase counts from about the pulse's centre.
    origin = centre + trait("phase_origin", 0, 0, 0.5, (-0.5, 0.5))

    def modulate(grid):
        signal = np.zeros((len(grid) - 1) * size // 2 + 4 * size + 1, complex)
        for symbol, values in enumerate(grid):
            time = symbol * size // 2 + np.arange(taps)
            tones = np.exp(2j * np.pi * np.outer(time - origin, carriers) / size)
            signal[time] += tones @ (values * 1j ** ((np.arange(size) + symbol) % 4)) * pulse / np.linalg.norm(pulse)
        return signal

    return modulate


def _received(rng, trait, signal, size, active, constellation):
    """Through the sender's amplifier and filter, the channel, and the receiver's mixer and converter."""
    level, dense = active.mean() ** 0.5, constellation in ("16qam", "64qam")
    if (backoff_db := trait("backoff_db", None, None, (9, 12) if dense else (4, 9))) is not None:
        signal = signal / (1 + (np.abs(signal) / level / 10 ** (backoff_db / 20)) ** 4) ** 0.25
    frequency = np.fft.fftfreq(len(signal))
    edge = np.abs(np.fft.fftfreq(size)[active]).max()
    response = 10 ** (-trait("edge_loss_db", 0, 0, (1, 8)) / 20 * np.minimum(np.abs(frequency) / edge, 1.3) ** 8)
    paths = trait("echoes", 0, 1, 3)
    delays = np.r_[0, rng.uniform(0.5, 0.6 * trait.get("prefix", size / 10), paths)] + trait("delay", 0, (-0.5, 0.5))
    gains = np.r_[1, rng.uniform(0.1, 0.8 / max(paths, 1) ** 0.5, paths)] * np.exp(2j * np.pi * rng.random(paths + 1))
    response = response * (np.exp(-2j * np.pi * np.outer(frequency, delays)) @ gains) / np.linalg.norm(gains)
    signal = np.fft.ifft(np.fft.fft(signal) * response)

    # With no guards, a preamble that repeats along the band leaves nothing to tell the integer CFO by.
    reach = 0.45 if trait["band"] == "full" and trait["training"] == "iam" else 3.5
    offset = trait("offset", (-0.05, 0.05), (-0.45, 0.45), (0.42, 0.45 if reach < 1 else 0.58), (-reach, reach))
    phase_noise = np.cumsum(rng.normal(0, trait("drift", 0, 0, (0, 0.02)) / size**0.5, len(signal)))
    signal = signal * np.exp(1j * (2 * np.pi * offset / size * np.arange(len(signal)) + phase_noise))
    noise = rng.normal(size=(len(signal), 2)) @ [1, 1j] / 2**0.5
    signal = signal + noise * 10 ** (-trait("snr_db", SNR_DB[constellation]) / 20)
    signal = signal + level * trait("dc", 0, (0, 0.5)) * np.exp(2j * np.pi * rng.random())
    limit = level * trait("clipping", 99, 99, (2.2, 3) if dense else (1.3, 2.2))
    return (signal.real.clip(-limit, limit) + 1j * signal.imag.clip(-limit, limit)).astype(np.complex64)
