"""Tables in one or two dimensions, as sympy expressions."""

import itertools
from collections.abc import Callable, Sequence, Sized
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.core.symbol import Str

from .interpolation import Neighbourhood, interpolate
from .names import element, name_of, number
from .support.errors import ModelError


def lookup(
    x: sp.Expr | tuple[sp.Expr, sp.Expr],
    points: ArrayLike | tuple[ArrayLike, ArrayLike],
    values: ArrayLike | sp.MatrixExpr,
    *,
    smooth: bool = False,
    name: str = "",
) -> sp.Expr:
    """Return a table's value at ``x``, for use in any equation. Beyond its ends, the end values.

    Parameters
    ----------
    x : Expr, or a pair of them
        Where to read the table. A pair makes it two-dimensional.
    points : list, or a pair of lists
        Rising numbers: at least two on each axis.
    values : list, matrix or MatrixSymbol
        A value for each point. In two dimensions, a row for each point of the first axis. A
        ``Model`` makes plain numbers a matrix of parameters, so they can be changed and swept
        without compiling. Symbols stay what the model declares them to be.
    smooth : bool
        False joins the points by straight lines. True joins them by cubics with a continuous
        slope that never overshoot, as in Fritsch and Butland, SIAM J. Sci. Stat. Comput. 5 (1984).
        In two dimensions, the second axis is interpolated first.
    name : str, optional
        The name of that matrix. In the equation of ``q``, the default is ``q_table``.

    Returns
    -------
    Expr
        It is a number once ``x`` and the values are.

    Raises
    ------
    ModelError
        If the points do not rise, or the values do not fit them.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> h, q = sp.symbols("h q")
    >>> curve = sl.lookup(h, [0, 2, 4], [5, 4, 0], name="pump")
    >>> float(curve.subs(h, 3))
    2.0
    >>> sl.Model({h: q - 1}, definitions={q: curve}).parameters
    {'pump[0,0]': 5.0, 'pump[0,1]': 4.0, 'pump[0,2]': 0.0}
    """
    given_axes: Any = points
    if not isinstance(x, tuple | list):
        x, given_axes = [x], [points]
    elif not (len(x) == 2 and isinstance(points, Sized) and len(points) == 2):
        raise ModelError("a table in two dimensions is lookup((x, y), (xs, ys), values).")
    places = [_expression(place, "where a table is read") for place in x]
    axes = [_axis(axis) for axis in given_axes]
    entries = _entries(values, tuple(map(len, axes)))
    return Lookup(
        sp.Tuple(*places), sp.Tuple(*axes), sp.Tuple(*entries), int(bool(smooth)), Str(str(name))
    )


def _expression(value: object, what: str) -> sp.Expr:
    if isinstance(value, sp.Expr) and not value.is_Matrix and not value.is_number:
        return value
    return sp.Float(number(value, what))


def _axis(points: Any) -> sp.Tuple:
    if isinstance(points, str) or not np.iterable(points):
        raise ModelError(f"the points of a table must be a list of numbers, not {points!r}.")
    axis = [number(point, "each point of a table") for point in points]
    if len(axis) < 2:
        raise ModelError("a table needs at least two points on each axis.")
    for before, after in itertools.pairwise(axis):
        if after <= before:
            raise ModelError(f"the points of a table must rise, but {after:g} follows {before:g}.")
    return sp.Tuple(*axis)


def _entries(values: Any, shape: tuple[int, ...]) -> list[sp.Expr]:
    """Return the values row by row."""
    if isinstance(values, sp.IndexedBase):
        return [values[index] for index in np.ndindex(shape)]
    if isinstance(values, sp.MatrixExpr):
        values = values.as_explicit()
    table = np.array(values.tolist() if hasattr(values, "tolist") else values, dtype=object)
    fitting = [shape] if len(shape) == 2 else [shape, (1, *shape), (*shape, 1)]
    if table.shape not in fitting:
        raise ModelError(
            f"a table with {' by '.join(map(str, shape))} points needs as many values, but they "
            f"have the shape {table.shape}."
        )
    return [_expression(value, "each value of a table") for value in table.flat]


class Lookup(sp.Function):
    """What ``lookup`` returns. Its arguments are those of the properties below, in their order."""

    is_commutative = True

    @property
    def places(self) -> tuple[sp.Expr, ...]:
        return self.args[0].args

    @property
    def axes(self) -> list[list[float]]:
        return [[float(point) for point in axis] for axis in self.args[1]]

    @property
    def entries(self) -> tuple[sp.Expr, ...]:
        """The values, row by row."""
        return self.args[2].args

    @property
    def is_smooth(self) -> bool:
        return bool(self.args[3])

    @property
    def label(self) -> str:
        """The name that the user asked for, if any."""
        return str(self.args[4].name)

    @classmethod
    def eval(cls, *args: sp.Basic) -> sp.Expr | None:
        places, _, entries, *_ = args
        if all(part.is_number for part in (*places, *entries)):
            return cls(*args, evaluate=False).as_piecewise()
        return None

    def as_parameters(self, matrix: str) -> tuple["Lookup", dict[str, float]]:
        """Return the table with the elements of a matrix for its numbers, and their values."""
        columns = len(self.axes[-1])
        names = [element(matrix, *divmod(i, columns)) for i in range(len(self.entries))]
        places, axes, _, smooth, _ = self.args
        table = Lookup(places, axes, sp.Tuple(*map(sp.Symbol, names)), smooth, Str(""))
        return table, dict(zip(names, map(float, self.entries)))

    def as_piecewise(self) -> sp.Expr:
        """Return the same function with a formula for each interval."""
        axes, columns = self.axes, len(self.axes[-1])

        def along_row(row: int) -> sp.Expr:
            entries = self.entries[row * columns : (row + 1) * columns]
            return _by_interval(self.places[-1], axes[-1], entries.__getitem__, self.is_smooth)

        if len(axes) == 1:
            return along_row(0)
        return _by_interval(self.places[0], axes[0], along_row, self.is_smooth)

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.as_piecewise().diff(symbol)

    def _shown(self) -> list[sp.Basic]:
        """Return the arguments to display. A matrix of parameters is shown by its name."""
        matrices = {name_of(e).partition("[")[0] if e.is_Symbol else None for e in self.entries}
        matrix = matrices.pop() if len(matrices) == 1 else None
        return [*self.places, sp.Symbol(matrix) if matrix else self.args[2]]

    def _sympystr(self, printer: Any) -> str:
        return f"lookup({', '.join(map(printer.doprint, self._shown()))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        arguments = ", ".join(map(printer.doprint, self._shown()))
        return rf"\mathrm{{lookup}}\left({arguments}\right)" + (f"^{{{exp}}}" if exp else "")


def _by_interval(
    x: sp.Expr, points: Sequence[float], value: Callable[[int], sp.Expr], smooth: bool
) -> sp.Expr:
    """Return the interpolant as a Piecewise, with a branch around each point."""
    last = len(points) - 1
    widths = np.diff(points)

    def around(k: int) -> sp.Expr:
        near = Neighbourhood(
            offset=x - points[k],
            value=lambda j: value(min(max(k + j, 0), last)),
            width=lambda j: sp.Float(widths[min(max(k + j, 0), last - 1)]),
            is_first=lambda j: sp.Integer(int(k + j == 0)),
            is_last=lambda j: sp.Integer(int(k + j == last)),
        )
        return interpolate(near, smooth and last > 1)

    middles = [(before + after) / 2 for before, after in itertools.pairwise(points)]
    if x.is_number:
        return around(int(np.searchsorted(middles, float(x))))
    branches = [(around(k), x < middle) for k, middle in enumerate(middles)]
    return sp.Piecewise(*branches, (around(last), True))
