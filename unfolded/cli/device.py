"""Which device a verb runs on, and why not the GPU."""

import os
import re
import shutil
import subprocess
import warnings

import torch

from unfolded.errors import UnfoldedError

BUILDS = "https://pytorch.org/get-started/locally"


def select_device(name: object) -> tuple[torch.device, str]:
    """The device of the key `device`, and a line that describes the choice."""
    kind, _, number = str(name).partition(":")
    if (name != "auto" and kind not in ("cpu", "cuda")) or (number and not number.isdigit()):
        raise UnfoldedError(f"unknown device {name!r}: choose auto, cpu, cuda or cuda:N")
    if kind == "cpu":
        gpu = installed_gpu()
        return torch.device(str(name)), "device: cpu" + (f", not the {gpu}: device=cpu was asked for" if gpu else "")

    index = int(number or 0)
    with warnings.catch_warnings(record=True) as caught:  # torch says in a warning what is wrong with the driver
        warnings.simplefilter("always")
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        gpu = torch.cuda.get_device_name(index) if index < count else installed_gpu()
        obstacle = _why_unsupported(index) if index < count else _why_unseen([str(item.message) for item in caught])
    if obstacle is None:
        device = torch.device("cuda" if name == "auto" else str(name))
        return device, f"device: {device} ({gpu})"
    if name == "auto":
        return torch.device("cpu"), "device: cpu" + (f", not the {gpu}: {obstacle}" if gpu else "")
    if gpu is None or index >= count > 0:
        raise UnfoldedError(f"device={name}, but PyTorch finds {count} GPU(s): use device=cpu")
    raise UnfoldedError(f"device={name} cannot use the {gpu}: {obstacle}, or use device=cpu")


def installed_gpu() -> str | None:
    """The name of a GPU in this machine, whether or not PyTorch can use it."""
    if torch.backends.mps.is_available():
        return "Apple GPU"
    if (tool := shutil.which("nvidia-smi")) is None:
        return None
    try:
        listing = subprocess.run([tool, "-L"], capture_output=True, text=True, timeout=10, check=False).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    found = re.search(r"^GPU \d+: (.*?)(?: \(UUID.*)?$", listing, re.M)
    return found[1] if found else None


def _why_unseen(complaints: list[str]) -> str:
    """Why PyTorch finds no GPU, and the fix. `complaints` are its warnings."""
    if torch.backends.mps.is_available():
        return "only CUDA is supported"
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} is a build for the CPU only; install one for CUDA from {BUILDS}"
    if complaints:
        return re.split(r"\.\s|\n", complaints[0])[0] + "; update the driver, or install a torch for an older CUDA"
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return f"CUDA_VISIBLE_DEVICES={visible!r} hides it; unset that"
    return f"torch {torch.__version__} cannot reach it; check that the driver supports CUDA {torch.version.cuda}"


def _why_unsupported(index: int) -> str | None:
    """Why this PyTorch build cannot run on the GPU, or None if it can.

    Code for sm_XY runs on compute capability X.Z with Z ≥ Y, and PTX (compute_XY) on X.Y or anything later.
    """
    found = (re.fullmatch(r"(sm|compute)_(\d+)[a-z]?", name) for name in torch.cuda.get_arch_list())
    built = [(match[1], int(match[2])) for match in found if match]  # none for ROCm
    major, minor = torch.cuda.get_device_capability(index)
    own = 10 * major + minor
    if not built or any(arch <= own and (kind == "compute" or arch // 10 == major) for kind, arch in built):
        return None
    numbers = sorted({arch for _, arch in built})
    return (
        f"it is sm_{own}, and torch {torch.__version__} is built for sm_{', '.join(map(str, numbers))}; "
        f"install a build for {'an older' if own < numbers[0] else 'a newer'} CUDA from {BUILDS}"
    )
