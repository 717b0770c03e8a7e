"""Limits on the depth and size of expressions, which sympy walks by recursion."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import sympy as sp

from .support.errors import ModelError

# A polynomial of degree 170 in Horner's form fits. Far more could overflow a thread's stack.
MOST_LEVELS = 350
_FRAMES_PER_LEVEL = 5  # of Python's stack, in printing, which takes the most
_CALLERS_FRAMES = 250  # left for the program that calls
# A shared part counts each time that it is used, since sympy visits it each time, in about a
# microsecond. The equations of a many-link pendulum reach millions.
MOST_TERMS = 10_000_000


class Extent(NamedTuple):
    """The depth of an expression's tree, and the number of its symbols, numbers and operations."""

    levels: int
    terms: int

    @property
    def excess(self) -> str | None:
        """Which limit is exceeded, in words that follow the expression's name, or None."""
        if self.levels > MOST_LEVELS:
            return f"is nested {self.levels} levels deep, and the limit is {MOST_LEVELS}"
        if self.terms > MOST_TERMS:
            return f"has more than the limit of {MOST_TERMS:,} terms"
        return None


_LEAF = Extent(levels=0, terms=1)


def extent(expression: sp.Basic, definitions: Mapping[str, Extent] | None = None) -> Extent:
    """Return the depth and size, as if the symbols named in ``definitions`` were written out.

    The tree is walked children first, on an explicit stack, since it may be too deep to recurse.
    """
    done: dict[int, Extent] = {}  # by identity, since hashing and comparing both recurse
    stack = [(expression, expression.args)]
    alive = []  # some classes make their args afresh, and a freed one's identity is used again
    while stack:
        node, args = stack[-1]
        unmeasured = [(arg, arg.args) for arg in args if id(arg) not in done]
        if unmeasured:
            stack += unmeasured
            continue
        alive.append(stack.pop())
        if args:
            levels, terms = zip(*(done[id(arg)] for arg in args))
            done[id(node)] = Extent(levels=1 + max(levels), terms=1 + sum(terms))
        elif definitions and node.is_Symbol:
            done[id(node)] = definitions.get(node.name, _LEAF)
        else:
            done[id(node)] = _LEAF
    return done[id(expression)]


def require_within_limits(expression: sp.Basic, what: str) -> None:
    """Refuse an expression beyond the limits, and make room on the stack for any other."""
    measured = extent(expression)
    if measured.excess:
        raise ModelError(
            f"{what} {measured.excess}. Name its inner parts, as a model's definitions."
        )
    make_room_for(measured)


def make_room_for(measured: Extent) -> None:
    """Raise Python's limit on recursion as far as sympy needs for an expression so deep."""
    needed = _FRAMES_PER_LEVEL * measured.levels + _CALLERS_FRAMES
    if needed > sys.getrecursionlimit():  # with Python's default, beyond 150 levels
        sys.setrecursionlimit(needed)


@contextmanager
def refusing_recursion(what: str) -> Iterator[None]:
    """Turn a RecursionError into a ModelError that names ``what``.

    It is for work that deepens its expressions as it goes, or is called from deep in a program.
    """
    try:
        yield
    except RecursionError:
        raise ModelError(f"{what} would be nested too deeply for sympy to work on.") from None
