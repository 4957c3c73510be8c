"""Whether decoded frames are to be believed, judged from the estimate alone.

A small EVM proves little: decisions fit just as well where a subcarrier or a stretch of time has locked to a wrong
rotation of the constellation. So pilots must agree too, and the channel must be one that paths could make.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from scipy.ndimage import uniform_filter, uniform_filter1d

from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.quality.measures import Decoded, delay_profile

GROUP = 48  # real values over which the fit is averaged; noise then has a fit of 0 ± 0.1
LOST_FIT = 0.2  # that of Gaussian errors which flip one decision in 25 at each boundary
BROKEN_FIT = 0.05  # over a stretch of time that fits no better, the phase may have slipped
BROKEN_STEP = 0.9  # from one symbol to the next, of the turn that takes a symbol to its boundary
LEAK, LEAKED = 0.025, 0.12  # wrong decisions hide most of such an ε, but not its interference, (πε)²/3
FLIP = 0.4  # radians, from no turn and from a half
ASTRAY_SHARE = 0.15  # of the payload, the subcarriers or the symbols, which may be wrong in a trusted frame
PILOT_ERROR = 0.35  # squared and relative; an eighth of a turn gives 0.59
TRAINING = 4  # symbols at most
ROUGHNESS = 0.2  # of the channel's power, spread evenly over all delays
SILENT_EDGE = 0.3  # of the next subcarriers' amplitude
INSTANTS = 6  # at which a time-varying channel is looked at
CHUNK = 2**20  # points of the grid


@dataclass(frozen=True)
class Verdict:
    """What speaks against each frame, as bool [batch], and how well its payload lies on the constellation."""

    fit: np.ndarray  # [batch, symbol]: 1 on the constellation, 0 for noise, NaN for a symbol without payload
    scattered: np.ndarray  # much of a stream's payload is not on the constellation
    slipped: np.ndarray  # the phase was lost on the way from the pilots to some of the payload
    disagreeing: np.ndarray  # the pilots do not come out as they were sent, or there are none
    rough: np.ndarray  # the channel jumps from subcarrier to subcarrier
    lopsided: np.ndarray  # the payload does not use the constellation as random bits would

    @property
    def trusted(self) -> np.ndarray:
        return ~(self.scattered | self.slipped | self.disagreeing | self.rough | self.lopsided)

    @classmethod
    def of_all(cls, parts: Sequence["Verdict"]) -> "Verdict":
        """What speaks against any part of each frame."""
        fits, *faults = zip(*map(astuple, parts), strict=True)
        return cls(np.mean(fits, 0), *(np.any(fault, 0) for fault in faults))


def judge(estimate: Decoded) -> Verdict:
    """The verdict on a batch. It is worked out on the CPU."""
    step = max(1, CHUNK // estimate.equalized[0].numel())
    with np.errstate(all="ignore"):  # silence and NaN fail the tests, as they should
        parts = [_judge(estimate, slice(row, row + step)) for row in range(0, len(estimate.equalized), step)]
    return Verdict(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _judge(estimate: Decoded, rows: slice) -> tuple[np.ndarray, ...]:
    frame, constellation = estimate.frame, estimate.frame.constellation
    band = frame.ascending[frame.active[frame.ascending]]
    payload = frame.payload_mask[band]
    values = estimate.equalized[rows].numpy(force=True)[:, :, band]
    axes = np.stack([values.real, values.imag][: constellation.axes]) / constellation.step
    fit = np.nan_to_num(-np.cos(np.pi * axes).mean(0), nan=-1) * payload  # the levels are the odd numbers
    nearest = (2 * np.floor(axes / 2) + 1).clip(1 - len(constellation.levels), len(constellation.levels) - 1)
    errors = ((axes - nearest) ** 2).mean(0) * payload * constellation.step**2

    at_pilots = values
    if frame.superimposed:  # what the decisions leave of them
        decided = constellation.step * (nearest[0] + 1j * nearest[1:].sum(0))
        at_pilots = frame.pilots[:, band] + frame.amplitude * (values - decided) * payload

    points = GROUP / constellation.axes / payload.mean()
    side = math.ceil(points**0.5)
    shapes = [(math.ceil(points / frame.symbols), frame.symbols), (len(band), math.ceil(points / len(band)))]
    shapes.append((min(len(band), max(side, shapes[0][0])), min(frame.symbols, max(side, shapes[1][1]))))
    local = [_local_mean(fit, payload, shape) for shape in shapes]
    lost = np.max([((part < LOST_FIT) * payload).sum((2, 3)).max(1) for part in local], 0) / payload.sum()

    over_time = None if estimate.moving_channel is None else estimate.moving_channel[rows].numpy(force=True)
    phase = None if estimate.phase is None else estimate.phase[rows].numpy(force=True)
    broken = (local[1][:, :, 0].mean(1) < BROKEN_FIT) & payload.any(0) | _steps(frame, phase, over_time)
    if over_time is None:
        channel = estimate.channel[rows].numpy(force=True)[..., None]
    else:
        channel = over_time[..., np.linspace(0, frame.symbols - 1, INSTANTS).round().astype(int)]
    return (
        fit.sum(2).mean(1) / payload.sum(0),
        lost > ASTRAY_SHARE,
        (_cut_off(frame, broken) > ASTRAY_SHARE) | _leaks(frame, axes, nearest * payload),
        _disagree(frame, frame.pilots[:, band], at_pilots, errors.sum(-1) / payload.sum(-1).clip(1))
        | _flips(frame, phase)
        | _shifted(frame, band, channel, fit.sum(-1).mean(1) / payload.sum(-1)),
        _rough(frame, channel, fit.sum((2, 3)).mean(1) / payload.sum()),
        _lopsided(frame, values * payload, nearest[..., payload]),
    )


def _local_mean(values: np.ndarray, mask: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Over the masked points in a window of [..., subcarrier, symbol]. An axis that it covers shrinks to one."""
    whole = tuple(axis for axis in (-2, -1) if shape[axis] >= mask.shape[axis])
    sums, counts = (part.sum(whole, keepdims=True, dtype=np.float32) for part in (values, mask))
    sums, counts = (uniform_filter(part, np.minimum(shape, part.shape[-2:]), axes=(-2, -1)) for part in (sums, counts))
    return np.where(counts > 1e-4, sums / counts, 1)


def _steps(frame: Frame, phase: np.ndarray | None, over_time: np.ndarray | None) -> np.ndarray:
    """bool [batch, symbol]: where what the receiver followed turned so fast that it may have gone the wrong way."""
    steps = np.zeros((1, frame.symbols - 1)) if phase is None else np.diff(phase)
    if over_time is not None:
        over_time = over_time[:, :, :, frame.active] / np.abs(over_time).max((1, 2, 3, 4), keepdims=True)
        steps = steps + np.angle((over_time[..., 1:] * over_time[..., :-1].conj()).sum((1, 2, 3)))
    boundary = np.pi / (2 * frame.constellation.axes * (2 if frame.waveform.real else 1))
    return np.pad(np.abs(steps) > BROKEN_STEP * boundary, ((0, 0), (1, 0)))


def _leaks(frame: Frame, axes: np.ndarray, nearest: np.ndarray) -> np.ndarray | bool:
    """Whether a stream leaks into the next subcarriers as after an offset ε, by about ε.

    On OFDM an offset near a fifth of the spacing turns each symbol by a quarter, which nothing else shows.
    """
    if len(axes) == 1 or not frame.waveform.prefix:
        return False
    decided = nearest[0] + 1j * nearest[1]
    errors = (axes[0] + 1j * axes[1] - decided) * (decided != 0)
    pairs = (errors[:, :, 1:], decided[:, :, :-1]), (errors[:, :, :-1], decided[:, :, 1:])
    leak = sum(np.abs((error * beside.conj()).sum((2, 3))) for error, beside in pairs) / 2
    energy, noise = ((np.abs(part) ** 2).sum((2, 3)) for part in (decided, errors))
    by_noise = 2 * np.sqrt(noise * energy / frame.payload_mask.sum())
    return np.asarray(((leak > LEAK * energy + by_noise) & (noise > LEAKED * energy)).any(1))


def _flips(frame: Frame, phase: np.ndarray | None) -> np.ndarray | bool:
    """Whether all that the phase did was to turn by half, which is how pilots of the wrong sign look once tracked."""
    if phase is None or frame.symbols < 2:
        return False
    steps = np.abs(np.angle(np.exp(1j * np.diff(phase))))
    flips = steps > np.pi - FLIP
    return np.asarray(flips.any(1) & (flips | (steps < FLIP)).all(1))


def _cut_off(frame: Frame, broken: np.ndarray) -> np.ndarray:
    """[batch]: the share of the payload that no pilot reaches without crossing a break in time."""
    stretch, sounded = broken.cumsum(1), frame.pilots.any((0, 1))
    before = np.maximum.accumulate(np.where(sounded, stretch, -1), 1)
    after = np.minimum.accumulate(np.where(sounded, stretch, frame.symbols + 1)[:, ::-1], 1)[:, ::-1]
    return ((before != stretch) & (after != stretch)) @ frame.payload_mask.sum(0) / frame.payload_mask.sum()


def _disagree(frame: Frame, pilots: np.ndarray, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether many subcarriers or symbols have pilots further off than the payload's scatter `noise` explains."""
    if not pilots.any():
        return np.ones(len(values), dtype=bool)
    products, energy = values * pilots.conj(), np.abs(pilots) ** 2
    # Their common gain is left free: boosted pilots do a constellation of one amplitude no harm.
    gain = np.sqrt((np.abs(products) ** 2).sum((1, 2, 3)) / (energy**2).sum())[:, None, None]
    gain = np.ones_like(gain) if frame.superimposed else gain
    astray, allowed = [], PILOT_ERROR * (3 if _is_bpsk(frame) else 1)
    for axis in (-1, -2):
        total = energy.sum(axis)
        error = np.abs(products.sum(axis) / (total * gain) - 1) ** 2
        by_noise = (energy * noise[..., None]).sum(axis) / (total * gain) ** 2
        wrong = (~(error <= np.maximum(allowed, 6 * by_noise)))[:, total > 0]
        astray += [wrong.mean(1), wrong @ total[total > 0] / total.sum()]  # a few subcarriers may have most of them
    # A channel that was fitted to a comb shows in the training's points on the same subcarriers.
    shared = (energy > 0) & ((energy > 0).sum(-1, keepdims=True) > TRAINING) & ~frame.payload_mask.any(0)
    if shared.sum() > 1:
        error = np.abs(products / (energy * gain[..., None]) - 1) ** 2
        astray.append((error > np.maximum(2 * allowed, 12 * noise[..., None] / energy))[:, shared].mean(1) - 1 / 4)
    return np.max(astray, 0) > ASTRAY_SHARE


def _shifted(frame: Frame, band: np.ndarray, channel: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """Pilots that repeat along the band, as IAM's do, agree after a whole offset too. But an edge falls silent."""
    pilots, shifted = frame.pilots[:, band], np.zeros(len(channel), dtype=bool)
    gains = np.abs(channel[:, :, :, band]).mean((1, 2, 4))
    for shift in range(1, min(9, len(band) // 3)):
        if abs(np.vdot(pilots[:, shift:], pilots[:, :-shift])) > 0.9 * np.vdot(*[pilots[:, shift:]] * 2).real:
            for edge, fits in ((gains, fit), (gains[:, ::-1], fit[:, ::-1])):
                shifted |= (fits[:, :shift].max(1) < LOST_FIT) & (fits[:, shift : 3 * shift].max(1) > 1 - LOST_FIT)
                shifted |= edge[:, :shift].max(1) < SILENT_EDGE * edge[:, shift : shift + 2].min(1)
    return shifted


def _rough(frame: Frame, channel: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """Of channels [batch, rx, tx, subcarrier, instant]. Paths fill few delays, and wrong rotations all alike."""
    size, band = frame.waveform.fft_size, frame.ascending
    first, last = np.flatnonzero(frame.active[band])[[0, -1]]

    def profile(response: np.ndarray) -> np.ndarray:
        delays = delay_profile(frame, response / np.abs(response * frame.active).max((1, 4), keepdims=True), 0.25)
        return delays / delays.mean(-1, keepdims=True)

    delays = profile(np.moveaxis(channel, -1, -2))
    gaps = np.median(profile(np.ones((1, 1, 1, 1, frame.subcarriers))))
    rough = ~((np.median(delays, -1) - 2 * gaps) / math.log(2) <= ROUGHNESS)
    # A channel may truly be that long, if it leaves some delays empty and explains the payload all the same.
    width = min(size, max(4, size // 8) * size // (last + 1 - first))
    rough &= ~((uniform_filter1d(delays, width, mode="wrap").min(-1) < 0.01) & (fit > 0.8)[:, None, None])
    if _mirrors_to_a_delay(frame):
        late = delays.argmax(-1) - size / 2  # a search leaves the first path `LEAD` samples in
        rough |= (late > -size / 8) & (late < size / 8 + LEAD)
    return rough.mean((1, 2)) > ASTRAY_SHARE


def _mirrors_to_a_delay(frame: Frame) -> bool:
    """Whether the pilots, as IAM's do, come through swapped I and Q as if they were half a symbol late."""
    if not frame.waveform.real or frame.subcarriers != frame.waveform.fft_size:
        return False
    bins = np.arange(frame.subcarriers)
    products = (frame.pilots * frame.pilots[:, -bins]).sum(0).T
    return bool(np.abs(products @ (-1.0) ** bins).sum() > 0.9 * np.abs(products).sum())


def _lopsided(frame: Frame, values: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Whether the payload, whose decisions have these levels [axis, batch, tx, n], is of another constellation."""
    constellation = frame.constellation
    if _is_bpsk(frame):  # QPSK fits its one axis, but does not lie on a line
        squares = (values / np.abs(values).clip(1e-9)) ** 2
        return np.abs(squares.sum(2)).sum((1, 2)) < 0.35 * np.abs(squares).sum((1, 2, 3))
    amplitudes = np.arange(1, len(constellation.levels), 2)
    if len(amplitudes) == 1 or nearest[:, 0].size < GROUP:
        return np.zeros(len(values), dtype=bool)
    shares = np.sort([(np.abs(nearest) == amplitude).mean((0, 2, 3)) for amplitude in amplitudes], 0)
    random = np.abs(np.sign(nearest).mean((0, 2, 3))) < 0.25  # padding that is not scrambled uses few levels too
    return random & (shares[: len(amplitudes) // 2].sum(0) < 0.1)


def _is_bpsk(frame: Frame) -> bool:
    return frame.constellation.axes == 1 and not frame.waveform.real
