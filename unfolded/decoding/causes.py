"""What was measured of a recording that did not decode well, as text for warnings."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import gammainccinv

from unfolded.decoding.cutting import Cutter, levelled
from unfolded.io.recordings.conversion import Stream
from unfolded.io.spool import Spool
from unfolded.link import Frame
from unfolded.quality.verdict import Verdict
from unfolded.sync.detector import FRAME_EVIDENCE, Detector
from unfolded.waveforms import GFDM, OFDM

EXCERPT = 2**18  # samples of all antennas in which the best candidate is reported, or three frames if that is more
MOST_EXCERPTS = 256  # among which the one of highest power is taken
INSPECTED_FRAMES = 256  # whose channel estimates are searched for an echo
FALSE_ALARMS = 1e-4  # the probability that noise is reported as an echo
FAINTEST_ECHO = 10 ** (-25 / 10)  # relative to the channel's power
FITTING_STEPS = 50

NO_PILOTS = "without pilots nothing resolves the phase ambiguity of each subcarrier: add some to the frame"
# Each failed check, and the keys that bear on it. A frame is reported under the first that applies.
FAILURES = {
    "partial": (
        "the payload fits the constellation in some symbols and not in others",
        "check frame.symbols, offset_hz and track_cfo, or for a time-varying channel use receiver=unfolded_adaptive",
    ),
    "scattered": (
        "the payload does not fit the constellation",
        "check the SNR, waveform, constellation, the frame's keys, datatype, swap_iq, offset_hz, track_cfo and sync",
    ),
    "lopsided": ("the payload leaves much of the constellation unused", "check constellation"),
    "slipped": (
        "the phase is lost between the pilots and the payload",
        "set track_cfo=true or receiver=unfolded_adaptive",
    ),
    "rotated": (
        "the payload fits the constellation, but the pilots or the channel estimate do not confirm its phase",
        "check the pilots and their density (frame.file), swap_iq and offset_hz",
    ),
}


def failed_checks(verdict: Verdict) -> np.ndarray:
    """str [batch]: for each frame that is not trusted, its key in `FAILURES`."""
    fit = verdict.fit[:, ~np.isnan(verdict.fit).all(0)]
    partial = (verdict.scattered | verdict.slipped) & ((fit > 0.5).mean(1) > 0.05) & ((fit < 0.1).mean(1) > 0.1)
    checks = [partial, verdict.scattered | (fit.mean(1) < 0.5), verdict.lopsided, verdict.slipped]
    return np.select(checks, ["partial", "scattered", "lopsided", "slipped"], "rotated")


def describe_failures(frame: Frame, failures: Counter[str]) -> str:
    """One line from the number of frames that failed each check, the most frequent first."""
    if not frame.pilots.any():
        return NO_PILOTS
    return "; ".join(f"in {count} frame(s) {': '.join(FAILURES[name])}" for name, count in failures.most_common())


def best_candidate(frame: Frame, streams: Sequence[Stream], cutter: Cutter) -> str:
    """Where a search that found no frame came closest, within the part of the recording that has most power."""
    stream = max(streams, key=lambda one: one.length)
    size = max(EXCERPT // stream.recording.rx, 3 * frame.length)
    starts = range(0, max(1, stream.length - size // 2), size // 2)[:MOST_EXCERPTS]
    first = max(starts, key=lambda start: np.abs(stream.read(start, start + size, slice(1))).mean())
    samples = torch.from_numpy(levelled(stream.read(first, first + size, slice(1)))[0][0]).to(torch.complex64)
    start, evidence = Detector(frame, cutter.sequence).strongest(samples)
    place = int(stream.in_file(np.array([first + start]))[0])
    aid = "give a sequence" if cutter.period else "if frames recur, give their period"
    return (
        f"the best match in the strongest part is at sample {place}, with {evidence:.0f} nats of evidence where a "
        f"frame needs {FRAME_EVIDENCE:.0f}: {aid}, "
        "or check waveform, the frame's keys, rx, datatype, swap_iq, offset_hz and max_cfo"
    )


def short_prefix(frame: Frame, results: Spool) -> list[str]:
    """The warning, if the frames hold an echo that the prefix does not cover."""
    # Without pilots each subcarrier has its own phase ambiguity, which would look like echoes.
    if not isinstance(frame.waveform, OFDM | GFDM) or not frame.pilots.any():
        return []
    channel, snr_db = (results.read(name, 0, INSPECTED_FRAMES) for name in ("channel", "snr_db"))
    trusted = results.read("trusted", 0, INSPECTED_FRAMES) if "trusted" in results.names else np.zeros(0, bool)
    rows = trusted if trusted.any() else slice(None)  # wrongly rotated subcarriers look like echoes too
    echo = echo_past_prefix(frame, channel[rows], snr_db[rows])
    if echo is None:
        return []
    delay, share = echo
    if delay < 0:
        cause = f"the signal seems to come {-delay} sample(s) before the frame's start, or after its prefix"
        fix = "cut the recording earlier, or set sync=true"
    else:
        cause = f"the channel seems longer than the prefix of {frame.waveform.prefix} samples"
        fix = "if the frames are cut in the right place, receiver=unfolded_adaptive cancels the interference"
    return [f"{cause} (a path of {share:.0f} dB at delay {delay}): {fix}"]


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
    # Project out the taps within the prefix. With empty subcarriers that takes several iterations.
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
