"""Checking what a receiver is called with."""

from typing import Any

from torch import Tensor

from unfolded.errors import UnfoldedError, check_number
from unfolded.link import Frame
from unfolded.tensors import as_complex, real_dtype


def checked_samples(frame: Frame, samples: Any) -> Tensor:
    tensor = as_complex(samples)
    if tensor.ndim != 3 or tensor.shape[-1] < frame.length or not tensor.shape[0]:
        raise UnfoldedError(
            f"expected samples [batch, rx, time] with time at least {frame.length}, not {list(tensor.shape)}"
        )
    frame.check_antennas(tensor.shape[1])
    return tensor


def checked_grid(frame: Frame, grid: Any) -> Tensor:
    tensor = as_complex(grid)
    if tensor.ndim != 4 or tensor.shape[2:] != (frame.subcarriers, frame.symbols) or not tensor.shape[0]:
        raise UnfoldedError(
            f"expected a grid [batch, rx, {frame.subcarriers}, {frame.symbols}], not {list(tensor.shape)}"
        )
    frame.check_antennas(tensor.shape[1])
    return tensor


def checked_noise(noise_variance: Tensor | float | None, signal: Tensor) -> Tensor | None:
    """[batch], in the precision and on the device of the signal."""
    if noise_variance is None:
        return None
    if not isinstance(noise_variance, Tensor):
        check_number("noise_variance", noise_variance, 0)
        return signal.real.new_full((len(signal),), noise_variance)
    if noise_variance.shape not in ((), (1,), (len(signal),)):
        raise UnfoldedError(f"noise_variance must be one number or [{len(signal)}], not {list(noise_variance.shape)}")
    return noise_variance.to(signal.device, real_dtype(signal)).expand(len(signal))
