"""The entry point: run a command, and turn its warnings and errors into messages."""

import atexit
import contextlib
import errno
import gc
import os
import signal
import sys
import threading
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..symbolic.support.errors import SymloopError, SymloopWarning
from ..symbolic.support.terminal import spell_out_on_standard_streams
from .arguments import parse

_BAD_INPUT = 2  # the status that argparse gives too
# Shells report a process that a signal ended as 128 plus the signal's number.
_INTERRUPTED = 130  # SIGINT
_BROKEN_PIPE = 141  # SIGPIPE
_TERMINATED = 143  # SIGTERM

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # some 10 MB
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # full disk, quota, limit on a file's size


class _Terminated(KeyboardInterrupt):
    """SIGTERM, raised so that whatever tidies up after Ctrl-C does so now."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in ``argv``, by default the process's own, and return the exit status."""
    arguments = parse(argv)
    spell_out_on_standard_streams()
    try:
        return _run(arguments)
    except _Terminated:
        print("terminated", file=sys.stderr)
        return _TERMINATED
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        return _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("SYMLOOP_DEBUG"):
            raise
        study_file = getattr(arguments, "study", "")
        print(f"error: {_located_message(error, study_file)}", file=sys.stderr)
        return _BAD_INPUT


def _run(arguments: Namespace) -> int:
    with _stopping_on_sigterm(), _collecting_seldom(), _printing_warnings() as notices:
        # Imported late, so that --help does not wait for NumPy and sympy.
        from .commands import COMMANDS

        arguments.notices = notices  # the report of a run repeats them
        return COMMANDS[arguments.command](arguments)


@contextlib.contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Imports and sympy make many objects that stay, and searching them takes a tenth of a run."""
    atexit.register(gc.freeze)  # nor need they be searched as Python ends
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextlib.contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Terminated

    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield  # only the main thread may set a handler, and one that the caller set stays
        return
    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def _printing_warnings() -> Iterator[list[str]]:
    """Print each distinct warning as a note when it is issued, and yield the growing list."""
    notices: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in notices:
            notices.append(str(message))
            print(f"note: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", SymloopWarning)
        warnings.showwarning = show
        yield notices


def _located_message(error: Exception, study_file: str) -> str:
    """Return the error's message, with the line of the user's study if it arose from one."""
    if isinstance(error, SyntaxError) and error.filename:
        line = (error.text or "").strip()
        return f"{error.filename}, line {error.lineno}: {error.msg}\n    {line}"
    message = _message(error)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if Path(frame.filename) == Path(study_file):
            return f"{study_file}, line {frame.lineno}: {message}\n    {frame.line}"
    if isinstance(error, SymloopError):
        return message
    return f"{message}\nSet SYMLOOP_DEBUG=1 to see where this arose."


def _message(error: Exception) -> str:
    """Return the error's text, or the likely cause where Python's own text would not help."""
    if isinstance(error, TypeError) and "loop of ufunc" in str(error):
        return "a NumPy function was given a symbol. Use sympy's, as sp.exp for np.exp."
    if isinstance(error, RecursionError):
        return "an expression is nested too deeply, or a function calls itself without end."
    if isinstance(error, MemoryError):
        return "there is not enough memory. Use fewer samples, outputs or workers."
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return f"cannot write {error.filename or 'a working file'}: {error.strerror}."
    if isinstance(error, SymloopError):
        return str(error)
    return f"{type(error).__name__}: {error}"
