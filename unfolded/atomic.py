"""Writes that leave either the old file or the whole new one, and that say which file failed and why."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

WHILE_WRITING = " while writing"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, and move it onto `path` if the block succeeds.

    If the write fails, the `OSError` names `path`, whichever library wrote.
    """
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _failed(errno.ENOTDIR if error.errno == errno.EEXIST else error.errno, path) from error
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except (OSError, RuntimeError) as error:  # torch and h5py raise the latter
        if str(getattr(error, "filename", None) or scratch) != str(scratch):  # about another file
            raise
        number = _errno_in(error) or _errno_of_appending(scratch)
        if number is None:
            raise
        raise _failed(number, path) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """For files that are not written by `atomic_path`, as logs: a lack of room that names no file names `place`."""
    try:
        yield
    except OSError as error:
        if error.filename is not None or error.errno not in NO_ROOM:
            raise
        raise _failed(error.errno, place) from error


def _failed(number: int | None, path: Path) -> OSError:
    return OSError(number, os.strerror(number or errno.EIO) + WHILE_WRITING, str(path))


def _errno_in(error: BaseException | None) -> int | None:
    while error is not None and not (isinstance(error, OSError) and error.errno):
        error = error.__cause__ or error.__context__
    return getattr(error, "errno", None)


def _errno_of_appending(path: Path) -> int | None:
    """NumPy and torch report a short write without its reason, so ask the system again."""
    try:
        with path.open("ab") as file:
            file.write(bytes(1 << 16))
    except OSError as error:
        return error.errno
    return None
