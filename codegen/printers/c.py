"""Flat operations as C."""

import math
import re
from collections.abc import Sequence

from ...symbolic.routine import Routine
from ..graph.operations import OVERHANG
from .printer import Printer


class CPrinter(Printer):
    """C for the runtime, where ``real`` is a double or a vector of them (runtime/real.h)."""

    real = "real"

    def literal(self, value: float) -> str:
        return f"R({c_number(value)})"

    def function(self, op: str) -> str:
        return f"r_{op}"

    def declare(self, name: str, value: str) -> str:
        return f"const {self.real} {name} = {value};"

    def assign(self, target: str, value: str) -> str:
        return f"{target} = {value};"

    def array(self, name: str, entries: Sequence[str], constant: bool) -> tuple[str, list[str]]:
        if first := re.fullmatch(r"([xp])\[(\d+)\]", entries[0]):
            owner, start = first[1], int(first[2])
            if all(entry == f"{owner}[{i}]" for i, entry in enumerate(entries, start)):
                return f"{owner} + {start}", []
        storage = "static const" if constant else "const"
        return name, [f"{storage} {self.real} {name}[] = {{{', '.join(entries)}}};"]

    def call(self, name: str, routine: Routine, arguments: Sequence[str]) -> list[str]:
        lines: list[str] = []
        passed = []
        for group, place in routine.places.items():
            if entries := arguments[place]:
                array, making = self.array(f"{name}_{group}", entries, constant=False)
                lines += making
                passed.append(array)
        results = f"{self.real} {name}[{routine.results}];"
        return [*lines, results, f"r_{routine.name}({', '.join([*passed, name])});"]

    def read(self, op: str, array: str, size: int, argument: str) -> str:
        overhang = f", {OVERHANG}" if op == "position" else ""
        return f"r_{op}({array}, {size}, {argument}{overhang})"


def c_number(value: float) -> str:
    """Return the shortest text that C reads as exactly this double."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return repr(float(value))
