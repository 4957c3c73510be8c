"""Trying a kernel or a graph on a few frames before it decodes the caller's."""

import dataclasses
import warnings

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.compiled.native import Unavailable
from unfolded.compiled.tunable import Tunable
from unfolded.layers.parameters import scalars_read_together
from unfolded.link import Frame, Simulator
from unfolded.quality.estimate import Estimate, Solver

ORDER = (0, 1, 2, 0)  # the last frame repeats the first
SNR_DB, TAPS = 20, 3
TYPICAL, WORST = 1e-3, 3e-2  # relative errors: on the median subcarrier, and on any
SUBCARRIER_AXIS = {"channel": 3, "equalized": 2, "variance": 2}


def trial_frames(frame: Frame, like: Tensor, noise_given: bool) -> tuple[Tensor, Tensor | None]:
    """Input shaped as `like`, and its noise variance. The caller's own frames could be silent, and prove nothing."""
    shape = (max(ORDER) + 1, like.shape[1], frame.tx, TAPS)
    taps = torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0), device="cpu") / 4
    taps[..., 0] += torch.eye(*shape[1:3], device="cpu")  # with no deep fade, which would magnify rounding
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sent = Simulator(frame, "awgn" if frame.tx == 1 else "rayleigh", like.shape[1])(len(taps), SNR_DB, taps=taps)
    samples = 3 * sent.samples[list(ORDER)].to(like.device, like.dtype)
    if like.ndim == 3:
        signal = pad(samples, (0, like.shape[-1] - samples.shape[-1]))
    else:
        signal = frame.waveform.demodulate(samples, frame.symbols)
    return signal, signal.real.new_full((len(signal),), 18 * 10 ** (-SNR_DB / 10)) if noise_given else None


def check(solver: Solver, receiver: Tunable, signal: Tensor, noise: Tensor | None) -> None:
    """Raise `Unavailable` unless the solver gives what the modules give for the `trial_frames`.

    Rounding can tip a decision, and its subcarrier with it, but hardly the same one in every frame. So each
    subcarrier counts with its best frame. A fault that comes and goes shows between the two copies of one frame.
    """
    with scalars_read_together(receiver, signal.device):
        expected = receiver.solve(signal, noise)
    found = solver(signal, noise)
    # The decisions and the LLRs are held against the modules' for the solver's own symbols.
    pairs = [(field.name, expected) for field in dataclasses.fields(Estimate)[1:]]
    pairs += [(name, dataclasses.replace(found)) for name in ("symbols", "bits", "llr")]
    for name, reference in pairs:
        ours, theirs = getattr(found, name), getattr(reference, name)
        if ours is None and theirs is None:
            continue
        if ours is None or theirs is None or ours.shape != theirs.shape:
            raise Unavailable(f"its {name} is not shaped as that of the modules")
        errors, repeated = _errors(name, ours, theirs).amin(0), _errors(name, ours[-1:], ours[:1])
        worst = float(torch.maximum(errors.max(), repeated.max()))
        if not (worst <= WORST and errors.median() <= TYPICAL):
            raise Unavailable(f"its {name} differs from that of the modules, by up to {worst:.1e} of its size")


def _errors(name: str, ours: Tensor, theirs: Tensor) -> Tensor:
    """[frame, subcarrier], or [frame, 1]: the norm of the difference over that of `theirs`."""
    ours, theirs = (values.cpu().to(torch.complex128) for values in (ours, theirs))
    axis = SUBCARRIER_AXIS.get(name)

    def norms(values: Tensor) -> Tensor:
        rows = values[:, None] if axis is None else values.movedim(axis, 1)
        return rows.reshape(*rows.shape[:2], -1).abs().square().sum(-1).sqrt()

    return norms(ours - theirs) / norms(theirs).clamp_min(1e-30)
