"""Building C++ that ships with the package, once for each machine."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unfolded.atomic import atomic_path

FLAGS = ("-std=c++17", "-O3", "-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast")
TARGETS = (("-march=native",), ("-mcpu=native",), ())  # the first that the compiler takes


class Unavailable(Exception):
    """The tuned path cannot run here. The message says why."""


@contextmanager
def failures_as(what: str) -> Iterator[None]:
    """Make any error within an `Unavailable` that names it. The modules then run, and raise what is the caller's."""
    try:
        yield
    except Exception as error:
        first = error
        while isinstance(first.__cause__, Exception) and not isinstance(first, Unavailable):
            first = first.__cause__  # Triton wraps an error once for each function that it passed through
        line = str(first).strip().partition("\n")[0][:200]
        cause = line if isinstance(first, Unavailable) else f"{type(first).__name__}: {line}"
        raise Unavailable(f"{what} ({cause})") from error


def compiler() -> list[str] | None:
    """The command in CXX, or else the first usual compiler on the path."""
    chosen = os.environ.get("CXX")
    commands = [shlex.split(chosen)] if chosen and chosen.strip() else [["g++"], ["clang++"], ["c++"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def require_compiler() -> list[str]:
    command = compiler()
    if command is None:
        raise Unavailable("no C++ compiler was found (install g++ or clang++, or name one in CXX)")
    return command


def cache_folder() -> Path:
    if chosen := os.environ.get("UNFOLDED_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()).absolute() / "unfolded"


def load(source: Path, definitions: dict[str, object], folder: Path | None = None) -> ctypes.CDLL:
    """The library of `source` with these macros. It is built unless the cache has it for this processor."""
    flags = [*FLAGS, *(f"-D{name}={value}" for name, value in definitions.items())]
    text = b"".join(path.read_bytes() for path in (source, *sorted(source.parent.glob("*.h"))))
    key = hashlib.sha256(text + repr((flags, TARGETS, processor())).encode()).hexdigest()[:20]
    name = f"{source.stem}-{key}.so"
    try:
        return _built(source, flags, (folder or cache_folder()) / name)
    except (OSError, RuntimeError):  # a home that is missing, read-only, or mounted without execution
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                return _built(source, flags, Path(scratch) / name)
        except OSError as error:
            raise Unavailable(f"the kernel cannot be built or loaded ({error})") from error


@functools.cache
def processor() -> dict[str, str]:
    """What tells one CPU from another, as the nodes of a cluster may share a cache."""
    found = {"system": platform.system(), "machine": platform.machine(), "libc": "".join(platform.libc_ver())}
    listing = Path("/proc/cpuinfo")
    if not listing.exists():
        return found | {"model name": platform.processor(), "node": platform.node()}
    for line in listing.read_text(errors="replace").partition("\n\n")[0].splitlines():
        key, _, value = (part.strip() for part in line.partition(":"))
        if key in ("model name", "flags", "Features", "CPU part", "cpu", "isa"):
            found[key] = value
    return found


def _built(source: Path, flags: list[str], library: Path) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(library))
    except OSError:
        command = require_compiler()
    with atomic_path(library) as scratch:
        for target in TARGETS:
            run = subprocess.run([*command, *flags, *target, source, "-o", scratch], capture_output=True, check=False)
            if not run.returncode:
                break
        else:
            lines = run.stderr.decode(errors="replace").splitlines() or [f"exit status {run.returncode}"]
            cause = next((line for line in lines if "error" in line), lines[0])
            raise Unavailable(f"the C++ compiler {command[0]} failed ({cause})")
    return ctypes.CDLL(str(library))
