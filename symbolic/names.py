"""Variables by name: a symbol and its string mean the same everywhere."""

import difflib
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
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

_ELEMENT = re.compile(r"(.+)\[(\d+),(\d+)\]", re.DOTALL)


def name_of(variable: Name) -> str:
    """Return the name of a symbol, of ``q(t)``, of its derivative (``q_dot``) or of ``K[i, j]``."""
    if isinstance(variable, str) and variable:
        return variable
    if isinstance(variable, sp.Symbol | sp.MatrixSymbol | AppliedUndef):
        return str(variable.name)
    if isinstance(variable, sp.Derivative) and isinstance(variable.expr, AppliedUndef):
        return f"{variable.expr.name}_{'d' * int(variable.derivative_count)}ot"
    if isinstance(variable, MatrixElement):
        return element(name_of(variable.parent), variable.i, variable.j)
    raise ModelError(f"{variable!r} cannot name a variable. Use a sympy Symbol or a string.")


def names_of(variables: Name | Iterable[Name] | None) -> list[str]:
    """Return the names of none, one or several variables."""
    if variables is None:
        return []
    if isinstance(variables, str) or not np.iterable(variables):
        return [name_of(variables)]
    return [name_of(variable) for variable in variables]


def element(matrix: str, row: int, column: int) -> str:
    return f"{matrix}[{row},{column}]"


def matrices_among(names: Iterable[str]) -> dict[str, tuple[int, int]]:
    """Return the shape of each matrix whose every element is among ``names``."""
    cells: dict[str, set[tuple[int, int]]] = {}
    for name in names:
        if found := _ELEMENT.fullmatch(name):
            cells.setdefault(found[1], set()).add((int(found[2]), int(found[3])))
    shapes = {k: (max(i for i, _ in c) + 1, max(j for _, j in c) + 1) for k, c in cells.items()}
    return {k: shape for k, shape in shapes.items() if len(cells[k]) == shape[0] * shape[1]}


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more if names else "none"


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def unknown(name: str, known: Collection[str], what: str) -> UnknownNameError:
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
    """Return ``value`` as a finite float."""
    try:
        result = math.nan if isinstance(value, str | bytes | complex) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise ModelError(f"{what} must be a finite number, not {value!r}.")
    return result


def positive(value: Any, what: str) -> float:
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
    """Return ``values`` by name as floats, with each matrix spread over its elements."""
    result: dict[str, float] = {}
    for variable, value in pairs(values, f"the {what} values"):
        name = name_of(variable)
        cells = {name: value}
        if not isinstance(value, float) and np.ndim(np.asarray(value, dtype=object)) == 2:
            cells = {element(name, i, j): v for (i, j), v in np.ndenumerate(np.asarray(value))}
            shape = matrices_among(known or ()).get(name, getattr(variable, "shape", None))
            if shape not in (None, np.shape(value)):
                raise ModelError(f"the matrix {name!r} has shape {shape}, not {np.shape(value)}.")
        for key, cell in cells.items():
            if known is not None:
                resolve(key, known, what)
            if key in result:
                raise ModelError(f"the {what} {key!r} is given twice.")
            result[key] = number(cell, f"the value of {key!r}")
    return result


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

    def items(self) -> Any:
        return self.by_name.items()

    def values(self) -> Any:
        return self.by_name.values()

    def __or__(self, other: Values) -> "Named[V]":
        return Named(self.by_name | {name_of(k): v for k, v in other.items()}, self.noun)

    def __repr__(self) -> str:
        return repr(self.by_name)
