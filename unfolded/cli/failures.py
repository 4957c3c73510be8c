"""How a command ends when it does not succeed: one line, and an exit status that says why."""

import errno
import multiprocessing
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from unfolded.errors import UnfoldedError, UnfoldedWarning, is_out_of_memory

EXPECTED = (UnfoldedError, HydraException, OmegaConfBaseException, OSError)
FIXES = {
    errno.ENOSPC: "free some space, or choose another out",
    errno.EDQUOT: "free some space, or choose another out",
    errno.EFBIG: "raise the limit on a file's size (ulimit -f), or choose an out on another disk",
    errno.EROFS: "choose another out",
}


@contextmanager
def errors_as_one_line(verb: str, fatal: bool = True) -> Iterator[None]:
    """Print each expected error and each warning as one line. After an error, exit if `fatal`, else raise it again."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _WarningLines(getattr(warnings.showwarning, "shown", set()))
            yield
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except BrokenPipeError:  # the reader, such as head, has closed the pipe
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except Exception as error:
        if not (isinstance(error, EXPECTED) or is_out_of_memory(error)) or os.environ.get("UNFOLDED_TRACEBACK") == "1":
            raise
        print(f"unfolded: error: {_one_line(error, verb)}", file=sys.stderr)
        if not fatal:
            raise
        sys.exit(2)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Ctrl-C ends with status 130 and SIGTERM with 143, after unwinding, even if a library swallows them."""
    received: list[int] = []

    def stop(number: int, _: Any) -> None:
        received.append(number)
        if signal.getsignal(number) is stop:  # else training's handler forwarded it, and stops after its step
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    usual: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    in_charge = threading.current_thread() is threading.main_thread()
    taken = [number for number, handler in usual.items() if in_charge and signal.getsignal(number) == handler]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, usual[number])
        if received:
            for worker in multiprocessing.active_children():  # or Python would wait for them to finish
                worker.terminate()
            sys.exit(128 + received[0])


def _one_line(error: BaseException, verb: str) -> str:
    while isinstance(error, HydraException) and isinstance(error.__cause__, UnfoldedError | TypeError):
        error = error.__cause__
    text = str(error)
    if isinstance(error, UnfoldedError):
        return " ".join(text.split())
    if isinstance(error, MissingConfigException):
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/sweeper" and name == "optuna":
            return "the Optuna sweeper is not installed: pip install 'hydra-optuna-sweeper>=1.3,<1.4'"
        if error.options:
            return f"unknown {group} {name!r}: choose one of {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}: write key=value, with lists as [a,b] and no spaces"
    if is_out_of_memory(error):
        return "out of memory: lower frames, batch, rx or the frame's size"
    if isinstance(error, OSError) and not isinstance(error, HydraException):
        cause = ": ".join(str(part) for part in (error.strerror or text, error.filename) if part is not None)
        return f"{cause}; {FIXES.get(error.errno or 0, 'check the path and its permissions')}"
    if unknown := re.match(r"(\w+)\.__init__\(\) got an unexpected keyword argument '(\w+)'", text):
        return f"{unknown[1]} has no key {unknown[2]!r}: leave it out, or choose what it is meant for"
    if unknown := re.match(r"Could not override '(.*?)'", text):
        return f"unknown key {unknown[1]!r}: `unfolded {verb} --help` lists the keys"
    return f"{' '.join(text.splitlines()[:2])} (see `unfolded {verb} --help`)"


class _WarningLines:
    """Shows each warning once, as one line."""

    def __init__(self, shown: set[str]) -> None:
        self.shown = set(shown)

    def __call__(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        kind = "warning" if category is UnfoldedWarning else category.__name__
        if str(message) not in self.shown:
            self.shown.add(str(message))
            print(f"unfolded: {kind}: {message}", file=sys.stderr)
