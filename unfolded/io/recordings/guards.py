"""Size limits, and the checks that turn a bad file into one clear line."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unfolded.errors import UnfoldedError, UnfoldedWarning

MIB = 2**20
MEMORY_LIMIT = 1024 * MIB  # for whatever is held at once: a loaded array, a v5 .mat file, one read
TEXT_LIMIT = 128 * MIB  # CSV files and SigMF metadata
USE_A_STREAM = "save the samples as SigMF, .npy, raw IQ or .mat v7.3, which are streamed"


def check_size(what: str, size: int, limit: int = MEMORY_LIMIT, fix: str = USE_A_STREAM) -> None:
    if size > limit:
        raise UnfoldedError(f"{what} is too large, {size / MIB:,.1f} MiB with a limit of {limit // MIB:,} MiB: {fix}")


def check_file(path: Path) -> None:
    if path.is_dir():
        raise UnfoldedError(f"{path} is a folder: name a file in it")
    if not path.exists():
        raise UnfoldedError(f"{path} does not exist: check the path")
    if not path.is_file():
        raise UnfoldedError(f"{path} is not a regular file: save the stream to a file first")
    if path.stat().st_size == 0:
        raise UnfoldedError(f"{path} is empty: record or copy it again")


def truncated(name: object, evidence: str) -> UnfoldedError:
    return UnfoldedError(f"{name} is truncated, {evidence}: save or copy it again")


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Report a parser's failure in one line. SciPy, h5py, zipfile and NumPy raise many types on damaged files."""
    try:
        yield
    except (UnfoldedError, UnfoldedWarning, MemoryError):  # a filter may have made the warning an error
        raise
    except PermissionError as error:
        raise UnfoldedError(f"{error.filename or name} may not be read: check its permissions") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise UnfoldedError(
            f"{name} is truncated, damaged or not in the format that its name says ({cause}): save or copy it again"
        ) from error
