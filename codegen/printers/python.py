"""Flat operations as Python: on NumPy arrays, or on plain floats."""

import math
import operator

from ..graph.operations import FUNCTIONS
from .printer import Printer

# Where NumPy's name is not that of the operation.
_NUMPY_NAMES = {"min": "minimum", "max": "maximum", "pow": "power"}
_NUMPY_NAMES |= {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"}
_NUMPY_NAMES |= {"asinh": "arcsinh", "acosh": "arccosh", "atanh": "arctanh"}


class NumPyPrinter(Printer):
    """NumPy, in which every value may be a batch."""

    def literal(self, value: float) -> str:
        return repr(float(value)).replace("inf", "np.inf").replace("nan", "np.nan")

    def function(self, op: str) -> str:
        return f"_{op}" if op in NUMPY_HELPERS else f"np.{_NUMPY_NAMES.get(op, op)}"

    def declare(self, name: str, value: str) -> str:
        return f"{name} = {value}"

    def assign(self, target: str, value: str) -> str:
        return self.declare(target, value)


class ScalarPrinter(NumPyPrinter):
    """Plain Python on floats. It raises an error where NumPy would give NaN or infinity."""

    def function(self, op: str) -> str:
        return op


def _pick(s: float, above: float, at: float, below: float) -> float:
    if s > 0:
        return above
    if s < 0:
        return below
    return at if s == 0 else s  # NaN stays NaN


# What the code of a ScalarPrinter calls. Only NaN differs from itself, and min and max pass it on.
SCALAR_FUNCTIONS = {
    **{name: getattr(math, name) for name in FUNCTIONS},
    "floor": lambda a: float(math.floor(a)),
    "min": lambda a, b: a if a < b or a != a else b,
    "max": lambda a, b: a if a > b or a != a else b,
    "mod": operator.mod,
    "pick": _pick,
    "gate": lambda a, b: a * b if a and b else 0.0,
}

# The source of what the code of a NumPyPrinter calls beside NumPy. Exported modules include it.
NUMPY_HELPERS = {
    "pick": '''def _pick(s, above, at, below):
    """Choose by the sign of s. NaN stays NaN."""
    return np.where(s > 0, above, np.where(s < 0, below, np.where(s == 0, at, np.nan)))
''',
    "gate": '''def _gate(a, b):
    """Multiply, with zero times anything being zero."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)
''',
}
