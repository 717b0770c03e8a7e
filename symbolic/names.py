"""Variables by name, and checks of the values given for them.

A symbol and its string mean the same everywhere. An argument called ``what`` is the wording for an
error message, such as ``"state"`` or ``"the value of 'k'"``.
"""

import difflib
import math
import re
from collections.abc import (
    Collection,
    Container,
    ItemsView,
    Iterable,
    Iterator,
    Mapping,
    ValuesView,
)
from typing import Any, TypeAlias, TypeVar

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from .support.errors import ModelError, UnknownNameError

Name: TypeAlias = str | sp.Expr  # a string, or the symbol that it names
Array = NDArray[Any]
Values = Mapping[Any, Any]  # by Name; Mapping is invariant in its keys, so it cannot say so
V = TypeVar("V")

_ELEMENT = re.compile(r"(?P<matrix>.+)\[(?P<row>\d+),(?P<column>\d+)\]", re.DOTALL)
_MOST_LISTED = 12  # names in a message, which then still fits a line or two
_HINT_SIMILARITY = 0.6  # how alike two names must be for "Did you mean"; difflib's own default


def name_of(variable: Name) -> str:
    """Return the name of a symbol, of ``q(t)``, of its derivative (``q_dot``) or of ``K[i, j]``."""
    if isinstance(variable, str) and variable:
        return variable
    if isinstance(variable, sp.Symbol | sp.MatrixSymbol | AppliedUndef):
        return str(variable.name)
    if isinstance(variable, sp.Derivative) and isinstance(variable.expr, AppliedUndef):
        suffix = "d" * int(variable.derivative_count) + "ot"  # dot, ddot and so on
        return f"{variable.expr.name}_{suffix}"
    if isinstance(variable, MatrixElement):
        return element(name_of(variable.parent), variable.i, variable.j)
    if isinstance(variable, sp.IndexedBase):
        return str(variable.name)
    if isinstance(variable, sp.Indexed) and all(index.is_Integer for index in variable.indices):
        return element(name_of(variable.base), *variable.indices)
    raise ModelError(f"{variable!r} cannot name a variable. Use a sympy Symbol or a string.")


def names_of(variables: Name | Iterable[Name] | None) -> list[str]:
    """Return the names of none, one or several variables."""
    if variables is None:
        return []
    if isinstance(variables, str) or not np.iterable(variables):
        return [name_of(variables)]
    return [name_of(variable) for variable in variables]


def element(array: str, *indices: int) -> str:
    """Return the name of an element, such as ``K[0,1]`` or ``c[2]``."""
    return f"{array}[{','.join(map(str, indices))}]"


def matrices_among(names: Iterable[str]) -> dict[str, tuple[int, int]]:
    """Return the shape of each matrix whose every element is among ``names``."""
    indices: dict[str, set[tuple[int, int]]] = {}
    for name in names:
        if match := _ELEMENT.fullmatch(name):
            index = int(match["row"]), int(match["column"])
            indices.setdefault(match["matrix"], set()).add(index)
    shapes = {}
    for matrix, present in indices.items():
        rows = 1 + max(row for row, _ in present)
        columns = 1 + max(column for _, column in present)
        if len(present) == rows * columns:
            shapes[matrix] = (rows, columns)
    return shapes


def listing(names: Iterable[str], most: int = _MOST_LISTED) -> str:
    """Return names for a message: ``"a, b, c"``, ``"a, b and 5 more"`` or ``"none"``."""
    names = list(names)
    if not names:
        return "none"
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def nearest(name: str, known: Iterable[str], cutoff: float = _HINT_SIMILARITY) -> str | None:
    """Return the known name that is most like ``name``, ignoring case, or None if none is close."""
    folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def unknown(name: str, known: Collection[str], what: str) -> UnknownNameError:
    """Return the error to raise for a name that is not ``known``, with a hint."""
    close = nearest(name, known)
    hint = f"Did you mean {close!r}?" if close else f"Choose from: {listing(known)}."
    return UnknownNameError(f"there is no {what} named {name!r}. {hint}")


def resolve(variable: Name, known: Collection[str], what: str) -> str:
    """Return the variable's name, or raise an error with the nearest known one."""
    name = name_of(variable)
    if name not in known:
        raise unknown(name, known, what)
    return name


def number(value: Any, what: str) -> float:
    """Return ``value`` as a finite float. Text is refused, even ``"1.5"``."""
    try:
        result = math.nan if isinstance(value, str | bytes | complex) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise ModelError(f"{what} must be a finite number, not {value!r}.")
    return result


def positive(value: object, what: str) -> float:
    """Return ``value`` as a finite float above zero."""
    result = number(value, what)
    if result <= 0:
        raise ModelError(f"{what} must be positive, not {result:g}.")
    return result


def pairs(mapping: Any, what: str) -> Iterable[tuple[Any, Any]]:
    """Return the items of an optional mapping argument."""
    if mapping is None:
        return ()
    if not hasattr(mapping, "items"):
        raise ModelError(f"{what} must be a dict by name, not a {type(mapping).__name__}.")
    return mapping.items()


def numbers(values: Values | None, known: Collection[str] | None, what: str) -> dict[str, float]:
    """Return ``values`` by name as floats, with each matrix spread over its elements.

    Every name must be among the ``known``, unless that is None.
    """
    result: dict[str, float] = {}
    for variable, value in pairs(values, f"the {what} values"):
        for name, scalar in _scalars(variable, value, known).items():
            if known is not None:
                resolve(name, known, what)
            if name in result:
                raise ModelError(f"the {what} {name!r} is given twice.")
            result[name] = number(scalar, f"the value of {name!r}")
    return result


def _scalars(variable: Name, value: Any, known: Collection[str] | None) -> dict[str, object]:
    """Return an array as its elements by name, and any other value under its own name."""
    name = name_of(variable)
    if isinstance(value, float):  # the usual case, which skips NumPy
        return {name: value}
    # The object type lets a ragged list through, to be refused as not a number.
    dimensions = np.asarray(value, dtype=object).ndim
    if dimensions == 0:
        return {name: value}
    first = element(name, *[0] * dimensions)
    if dimensions != 2 and (isinstance(variable, sp.IndexedBase) or first in (known or ())):
        return _elements(name, np.asarray(value, dtype=object))
    declared = matrices_among(known or ()).get(name, getattr(variable, "shape", None))
    if dimensions == 1 and declared in ((1, len(value)), (len(value), 1)):  # as of a table
        return _elements(name, np.asarray(value, dtype=object).reshape(declared))
    if dimensions == 1 and declared:
        raise ModelError(f"the matrix {name!r} has shape {declared}, not {len(value)} values.")
    if dimensions != 2:
        return {name: value}
    matrix = np.asarray(value)
    if declared is not None and declared != matrix.shape:
        raise ModelError(f"the matrix {name!r} has shape {declared}, not {matrix.shape}.")
    return _elements(name, matrix)


def _elements(name: str, array: Array) -> dict[str, object]:
    return {element(name, *index): entry for index, entry in np.ndenumerate(array)}


class Named(Mapping[str, V]):
    """A read-only mapping in declared order, indexed by symbol or by string."""

    def __init__(self, items: Mapping[str, V] | Iterable[tuple[str, V]], what: str) -> None:
        self.by_name = dict(items)  # the plain dict, for names that need no checking
        self.noun = what  # for messages: "there is no <noun> named ..."

    def __getitem__(self, variable: Name) -> V:
        return self.by_name[resolve(variable, self.by_name, self.noun)]

    def __contains__(self, variable: object) -> bool:
        return name_of(variable) in self.by_name

    def get(self, variable: Name, default: Any = None) -> Any:
        return self.by_name.get(name_of(variable), default)

    def __iter__(self) -> Iterator[str]:
        return iter(self.by_name)

    def __len__(self) -> int:
        return len(self.by_name)

    def items(self) -> ItemsView[str, Any]:
        return self.by_name.items()

    def values(self) -> ValuesView[Any]:
        return self.by_name.values()

    def __or__(self, other: Values) -> "Named[V]":
        changes = {name_of(variable): value for variable, value in other.items()}
        return Named(self.by_name | changes, self.noun)

    def __repr__(self) -> str:
        return repr(self.by_name)


def unused_name(name: str, taken: Container[str]) -> str:
    """Return the name, with as many underscores after it as make it new."""
    while name in taken:
        name += "_"
    return name
