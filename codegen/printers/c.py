"""Flat operations as C."""

import math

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


def c_number(value: float) -> str:
    """Return the shortest text that C reads as exactly this double."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return repr(float(value))
