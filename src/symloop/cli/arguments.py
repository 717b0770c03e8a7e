"""The command line: its arguments, and errors as messages. The work is imported late."""

import argparse
import contextlib
import errno
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..symbolic.support.errors import SymloopError, SymloopWarning


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="symloop",
        description="From a sympy plant to a verified controller and its C code.",
        epilog="Exit status: 0; 1 if a requirement fails or an export is stale; 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"symloop {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, study: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if study:
            sub.add_argument(
                "study", metavar="STUDY", help="a shipped study's name, or a Python file"
            )
            _repeated(sub, "--set", "NAME=VALUE", "change a parameter or a nominal input")
            sub.add_argument(
                "--params", metavar="FILE", help="parameters in TOML, JSON, CSV or xlsx"
            )
            sub.add_argument(
                "--decimal", choices=[".", ","], metavar="MARK", help="a file's decimal mark"
            )
            sub.add_argument(
                "--encoding", help="a file's encoding, if it is not UTF or Windows-1252"
            )
            sub.add_argument("--sheet", help="the sheet of a workbook")
        return sub

    run = command("run", "design, simulate, export and verify a study")
    _data_options(run, "out")
    run.add_argument("--against", metavar="OLD_DIR", help="compare with an earlier run")

    sweep = command("sweep", "run a study over many parameter sets or initial states")
    _data_options(sweep, "sweep")
    ranges = (
        "1,2,3 or LOW:HIGH:COUNT, or uniform(LOW,HIGH), normal(MEAN,SD), lognormal(MEDIAN,SIGMA)"
    )
    _repeated(sweep, "--vary", "NAME=VALUES", ranges)
    sweep.add_argument("--table", metavar="FILE", help="a row for each sample, in place of --vary")
    sweep.add_argument("--samples", type=int, metavar="N", help="how many to draw (default: 256)")
    sweep.add_argument("--seed", type=int, default=0, help="of the draws (default: 0)")
    sweep.add_argument(
        "--sampler", default="random", help="random (default), sobol, halton or latin"
    )
    sweep.add_argument("--scenario", help="the scenario to run (default: the first)")
    sweep.add_argument("--redesign", action="store_true", help="design anew for each sample")
    sweep.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")

    check = command("check", "tell whether exported code still matches its study")
    check.add_argument("folder", metavar="DIR", help="a run's folder, or one with exported code")

    show = command("show", "print a study's variables, values, units and bounds")
    show.add_argument(
        "--write", metavar="FILE", help="write a parameter file: .toml, .json, .csv, .xlsx"
    )

    new = command("new", "write a study that runs as it is", study=False)
    new.add_argument("file", metavar="FILE.py", nargs="?", help="where to write it")
    new.add_argument("--from", dest="source", metavar="NAME", help="copy a shipped study")

    command("list", "name the shipped studies", study=False)
    return parser


def _repeated(parser: argparse.ArgumentParser, flag: str, form: str, text: str) -> None:
    parser.add_argument(flag, action="append", default=[], metavar=form, help=text)


def _data_options(parser: argparse.ArgumentParser, out: str) -> None:
    _repeated(parser, "--signals", "FILE", "time series; several files run one after another")
    _repeated(parser, "--column", "OLD=NEW", "give a column a model's name; OLD= leaves it out")
    parser.add_argument("--time", metavar="COLUMN", help="the column that holds the time")
    parser.add_argument(
        "--date-order", choices=["dmy", "mdy", "ymd"], help="of day, month and year"
    )
    parser.add_argument("--timezone", metavar="ZONE", help="of local time stamps, as Europe/Berlin")
    parser.add_argument("--duration", type=float, metavar="T", help="how long to run each scenario")
    parser.add_argument(
        "--out", default=out, metavar="DIR", help=f"where to write (default: {out})"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that were edited")


class _Terminated(KeyboardInterrupt):
    """SIGTERM, raised so that whatever tidies up after Ctrl-C does so now."""


@contextlib.contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Terminated

    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield  # no other thread may set a handler, and the caller's own choice stands
        return
    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    arguments.notices = notices = []

    def show(message: Warning | str, *_: Any) -> None:
        if str(message) not in notices:
            notices.append(str(message))
            print(f"note: {message}", file=sys.stderr)

    try:
        with _stopping_on_sigterm(), warnings.catch_warnings():
            warnings.simplefilter("always", SymloopWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            from . import commands

            return int(getattr(commands, f"{arguments.command}_command")(arguments))
    except _Terminated:
        print("terminated", file=sys.stderr)
        return 143
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        return 141
    except Exception as error:
        if os.environ.get("SYMLOOP_DEBUG"):
            raise
        print(f"error: {_explained(error, getattr(arguments, 'study', ''))}", file=sys.stderr)
        return 2


def _explained(error: Exception, study: str) -> str:
    """Return the message, at the user's own line if it arose from one."""
    own = isinstance(error, SymloopError)
    message = str(error) if own else f"{type(error).__name__}: {error}"
    if isinstance(error, TypeError) and "loop of ufunc" in message:
        message = "a NumPy function was given a symbol. Use sympy's, as sp.exp for np.exp."
    if isinstance(error, RecursionError):
        message = "an expression is nested too deeply, or a function calls itself without end."
    if isinstance(error, MemoryError):
        message = "there is not enough memory. Use fewer samples, outputs or workers."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        message = f"cannot write {error.filename or 'a working file'}: {error.strerror}."
    if isinstance(error, SyntaxError) and error.filename:
        return (
            f"{error.filename}, line {error.lineno}: {error.msg}\n    {(error.text or '').strip()}"
        )
    frames = traceback.extract_tb(error.__traceback__)
    for frame in reversed([frame for frame in frames if Path(frame.filename) == Path(study)]):
        return f"{study}, line {frame.lineno}: {message}\n    {frame.line}"
    return message if own else f"{message}\nSet SYMLOOP_DEBUG=1 to see where this arose."
