"""Echoes that outlast the cyclic prefix, from the channels that were decoded."""

import numpy as np
from scipy.special import gammainccinv

from unfolded.link import Frame

FALSE_ALARMS = 1e-4  # the chance that noise passes for an echo
FAINTEST_ECHO = 10 ** (-25 / 10)  # of the channel's power
FITTING_STEPS = 50


def echo_past_prefix(frame: Frame, channel: np.ndarray, snr_db: np.ndarray) -> tuple[int, float] | None:
    """The delay in samples and the share of the power in dB of the strongest echo that the prefix does not cover.

    Args:
        channel: estimates [batch, rx, tx, subcarrier].
        snr_db: [batch], which sets how strong an echo must be to be told from the estimates' noise.

    Returns None if there is no such echo. A delay is negative where the signal comes earlier than it was taken to.
    """
    size, covered, count = frame.waveform.fft_size, frame.waveform.prefix + 1, int(frame.active.sum())
    channel = channel.astype(complex) * frame.active
    energy = (np.abs(channel) ** 2).sum((1, 2, 3))
    heard = energy > 0
    if covered >= size or not heard.any():
        return None
    # Take away what taps within the prefix explain. With empty subcarriers, one pass does not get all of it.
    rest = channel[heard]
    for _ in range(1 if count == size else FITTING_STEPS):
        rest = rest - np.fft.fft(np.fft.ifft(rest, size)[..., :covered], size)[..., : frame.subcarriers] * frame.active
    shares = (np.abs(np.fft.ifft(rest, size)[..., covered:]) ** 2).sum((1, 2)) * size**2 / count / energy[heard, None]

    # Each frame's noise is at least that of one pilot symbol, and wrong decisions spread over all delays alike.
    noise = np.maximum(10 ** (-snr_db[heard] / 10) / count, np.median(shares, axis=1) / np.log(2))
    weights = 1 / (noise + FAINTEST_ECHO)
    profile, floor = np.average(shares, 0, weights), np.average(noise, 0, weights)
    frames = (weights * noise).sum() ** 2 / ((weights * noise) ** 2).sum()
    if profile.max() < FAINTEST_ECHO + floor * gammainccinv(frames, FALSE_ALARMS / len(profile)) / frames:
        return None
    delay = covered + int(profile.argmax())
    return delay - size * (delay > (size + covered) / 2), float(10 * np.log10(profile.max()))
