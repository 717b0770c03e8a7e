"""Flat operations as Python: on NumPy arrays, or on plain floats."""

import bisect
import math
import operator
from collections.abc import Sequence

from ...symbolic.routine import Routine
from ..graph.operations import FUNCTIONS, OVERHANG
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

    def array(self, name: str, entries: Sequence[str], constant: bool) -> tuple[str, list[str]]:
        return name, [self.declare(name, f"({', '.join(entries)},)")]

    def call(self, name: str, routine: Routine, arguments: Sequence[str]) -> list[str]:
        return [self.declare(name, f"_{routine.name}({', '.join(arguments)})")]

    def read(self, op: str, array: str, size: int, argument: str) -> str:
        return f"{self.function(op)}({array}, {argument})"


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


def _position(points: Sequence[float], a: float) -> float:
    i = bisect.bisect(points, a, 1, len(points) - 1) - 1
    found = i + (a - points[i]) / (points[i + 1] - points[i])
    return min(max(found, -OVERHANG), len(points) - 1 + OVERHANG)


# What the code of a ScalarPrinter calls. Only NaN differs from itself, and min and max pass it on.
SCALAR_FUNCTIONS = {
    **{name: getattr(math, name) for name in FUNCTIONS},
    "floor": lambda a: float(math.floor(a)),
    "min": lambda a, b: a if a < b or a != a else b,
    "max": lambda a, b: a if a > b or a != a else b,
    "mod": operator.mod,
    "pick": _pick,
    "gate": lambda a, b: a * b if a and b else 0.0,
    "entry": lambda values, i: values[min(max(int(i), 0), len(values) - 1)],
    "position": _position,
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
    "entry": '''def _entry(values, i):
    """Return value number i, or the nearest if there is none. Each may be a batch."""
    i = np.clip(np.nan_to_num(i), 0, len(values) - 1).astype(int)
    if not isinstance(values, np.ndarray):
        values = np.array(np.broadcast_arrays(*values))
    return values[(i, *np.indices(values.shape[1:], sparse=True))]
''',
    "position": f'''def _position(points, a):
    """Return i at point i, straight between points, and little more beyond the ends."""
    points = np.array(points)
    i = np.searchsorted(points[1:-1], a, "right")
    found = i + (a - points[i]) / (points[i + 1] - points[i])
    return np.clip(found, -{OVERHANG}, len(points) - {1 - OVERHANG})
''',
    **{
        name: f'''def _{name}(a):
    """Apply math.{name}, which NumPy lacks."""
    import math

    return np.vectorize(math.{name}, otypes=[float])(a)
'''
        for name in ("erf", "erfc")
    },
}
