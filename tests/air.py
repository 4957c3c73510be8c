"""OFDM bursts in plain NumPy, with the traits of real recordings. They share no signal code with the package."""

import numpy as np

import unfolded as uf


class Format:
    """A frame with one BPSK preamble, unless `mask` [subcarrier, symbol] says where the pilots are."""

    def __init__(self, size=128, prefix=24, band=range(-45, 46), symbols=8, levels=2, mask=None, gain=1.0, seed=0):
        self.rng, self.size, self.prefix, self.levels = np.random.default_rng(seed), size, prefix, levels
        self.active = np.isin(np.arange(size), np.array([bin for bin in band if bin]) % size)
        self.mask = np.indices((size, symbols))[1] == 0 if mask is None else mask
        self.pilots = gain * self.rng.choice([-1.0, 1.0], self.mask.shape) * self.mask * self.active[:, None]
        self.frame = self.described({2: "qpsk", 4: "16qam", 8: "64qam"}[levels])

    def described(self, constellation):
        layout = {"pilots": self.pilots, "pilot_mask": self.mask, "active": self.active}
        return uf.Frame(uf.OFDM(self.size, self.prefix), None, constellation, **layout)

    def grids(self, frames):
        """[frame, subcarrier, symbol]"""
        axes = 2 * self.rng.integers(self.levels, size=(2, frames, *self.mask.shape)) - self.levels + 1
        payload = (axes[0] + 1j * axes[1]) / np.sqrt(2 * (self.levels**2 - 1) / 3)
        return np.where(self.mask, self.pilots, payload) * self.active[:, None]

    def signal(self, grid):
        bodies = np.fft.ifft(grid.T, norm="ortho")
        return np.hstack([bodies[:, -self.prefix :], bodies]).ravel()

    def shifted(self, signal, spacings):
        return signal * np.exp(2j * np.pi * spacings * np.arange(signal.shape[-1]) / self.size)

    def heard(self, signal, snr_db=27):
        """Through a two-path channel, with white noise."""
        signal = 0.9j * signal + 0.3 * np.roll(signal, 2, -1)
        noise = self.rng.normal(size=(*signal.shape, 2)) @ [1, 1j] * 10 ** (-snr_db / 20) / 2**0.5
        return (signal + noise).astype(np.complex64)

    def recording(self, bursts, gap=700, snr_db=27):
        return self.heard(np.concatenate([np.pad(burst, gap) for burst in bursts]), snr_db)

    def aligned(self, grids, snr_db=27):
        """[frame, 1, time]"""
        return self.heard(np.stack([np.pad(self.signal(grid), (3, 12)) for grid in grids])[:, None], snr_db)


def assert_right(result, grids):
    """The frames that are trusted are those that were sent."""
    symbols = result.symbols[result.trusted, 0]
    assert symbols.shape == grids.shape
    assert (np.abs(symbols - grids)[:, result.frame.payload_mask] > 0.05).mean() < 2e-3
