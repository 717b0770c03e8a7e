"""The functions that a block calls, since a PLC has few of C's and must not compare a NaN."""

import math
import textwrap
from collections.abc import Callable, Iterable
from functools import lru_cache

from .unit import INPUTS, LOCALS, Dialect, Unit, broken, remark, render, words_of


@lru_cache(maxsize=8)
def all_functions(dialect: Dialect) -> tuple[Unit, ...]:
    """Return those in ``functions.st.j2``, where each comes after all that it calls."""
    found = []

    def function(
        name: str,
        about: str,
        caller: Callable[[str], str],
        result: type = float,
        inputs: dict[str, type] | None = None,
        own: dict[str, type] | None = None,
    ) -> str:
        sections = {
            section: [dialect.declaration(key, kind, ()) for key, kind in variables.items()]
            for section, variables in ((INPUTS, inputs or {"a": float}), (LOCALS, own or {}))
        }
        name = f"{dialect.prefix}_{name}"
        body = broken(textwrap.dedent(caller(name)).splitlines())
        type_name = dialect.declaration(name, result, ()).type
        found.append(Unit(name, [remark(about)], type_name, sections, body))
        return ""

    kinds = {"real": float, "whole": int, "truth": bool}
    render("functions.st.j2", function=function, st=dialect, f=dialect.call, math=math, **kinds)
    return tuple(found)


def functions_for(dialect: Dialect, units: Iterable[Unit]) -> list[Unit]:
    """Return the functions that the units need."""
    words = set().union(*(words_of(unit.body) for unit in units))
    needed = []
    for function in reversed(all_functions(dialect)):
        if function.name in words:
            needed.append(function)
            words |= words_of(function.body)
    return needed[::-1]
