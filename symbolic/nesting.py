"""Limits on the depth and size of expressions, which sympy walks by recursion."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import sympy as sp

from .support.errors import ModelError

# A polynomial of degree 170 in Horner's form fits. Far more could overflow a thread's stack.
MOST_LEVELS = 350
# Printing takes the most of Python's frames: five a level. The caller needs some too.
_FRAMES_A_LEVEL, _CALLERS_FRAMES = 5, 250
# A shared part counts each time that it is used, since sympy visits it each time, in about a
# microsecond. The equations of a many-link pendulum reach millions.
MOST_TERMS = 10_000_000


class Extent(NamedTuple):
    """The depth of an expression's tree, and the number of its symbols, numbers and operations."""

    levels: int
    terms: int

    @property
    def excess(self) -> str | None:
        """Which limit is passed, in words that follow the expression's name."""
        if self.levels > MOST_LEVELS:
            return f"is nested {self.levels} levels deep, and the limit is {MOST_LEVELS}"
        if self.terms > MOST_TERMS:
            return f"has more than the limit of {MOST_TERMS:,} terms"
        return None


_LEAF = Extent(0, 1)


def extent(expression: sp.Basic, definitions: Mapping[str, Extent] | None = None) -> Extent:
    """Measure without recursion, as if the symbols named in ``definitions`` were written out."""
    done: dict[int, Extent] = {}  # by identity, since hashing and comparing both recurse
    waiting = [(expression, expression.args)]
    alive = []  # some classes make their args afresh, and a freed one's identity is used again
    while waiting:
        e, args = waiting[-1]
        if new := [(arg, arg.args) for arg in args if id(arg) not in done]:
            waiting += new
            continue
        alive.append(waiting.pop())
        if args:
            levels, terms = zip(*(done[id(arg)] for arg in args))
            done[id(e)] = Extent(1 + max(levels), 1 + sum(terms))
        elif definitions and e.is_Symbol:
            done[id(e)] = definitions.get(e.name, _LEAF)
        else:
            done[id(e)] = _LEAF
    return done[id(expression)]


def require_within_limits(expression: sp.Basic, what: str) -> None:
    """Refuse an expression beyond the limits, and make room on the stack for any other."""
    measured = extent(expression)
    if measured.excess:
        raise ModelError(
            f"{what} {measured.excess}. Name its inner parts, as a model's definitions."
        )
    needed = _FRAMES_A_LEVEL * measured.levels + _CALLERS_FRAMES
    if needed > sys.getrecursionlimit():  # with Python's default, beyond 150 levels
        sys.setrecursionlimit(needed)


@contextmanager
def refusing_recursion(what: str) -> Iterator[None]:
    """For work that deepens its expressions as it goes, or is called from deep in a program."""
    try:
        yield
    except RecursionError:
        raise ModelError(f"{what} would be nested too deeply for sympy to work on.") from None
