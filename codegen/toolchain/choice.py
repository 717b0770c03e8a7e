"""Which compiler is used: the one in ``CC`` or else the system's, and failing that ziglang's."""

import os
import threading
from collections.abc import Iterator
from functools import cache

from ...symbolic.support.errors import warn
from .base import Compiler
from .system import system_compilers
from .zig import installed_zig

_NO_COMPILER = "none"  # as the value of CC
_choosing = threading.RLock()  # a sweep's threads all ask at once


class _Choice:
    """The compilers of one environment, each tried once those before it have failed."""

    def __init__(self, named: str, path: str) -> None:
        self.named = named
        self.others = _candidates(named, path)
        self.current: Compiler | None = None
        self.has_chosen = False

    def take_next(self) -> None:
        self.current = next((each for each in self.others if each.macros), None)
        self.has_chosen = True
        if self.named and self.current and self.current.name == "ziglang":
            warn(f"CC is {self.named!r}, which is no working C compiler. ziglang is used instead.")


def _candidates(named: str, path: str) -> Iterator[Compiler]:
    if named == _NO_COMPILER:
        return
    yield from system_compilers(named, path)
    if zig := installed_zig():
        yield zig


_choice_in = cache(_Choice)


def _choice() -> _Choice:
    return _choice_in(os.environ.get("CC", "").strip(), os.environ.get("PATH", ""))


def chosen() -> Compiler | None:
    """Return the first compiler that runs, and has not been given up."""
    with _choosing:
        choice = _choice()
        if not choice.has_chosen:
            choice.take_next()
        return choice.current


def give_up(compiler: Compiler) -> None:
    """Never call this compiler again in this process, since it builds nothing that loads."""
    with _choosing:
        choice = _choice()
        if choice.current is compiler:
            choice.take_next()


def remedy() -> str:
    """Return what to tell a user who has no compiler."""
    if _choice().named == _NO_COMPILER:
        return f"CC is {_NO_COMPILER!r}, which turns compiling off."
    if installed_zig():
        return "Even that of ziglang fails. Check that programs may run from the temporary folder."
    return "Install one with `pip install ziglang`, or name one in CC."
