"""A column of cells as numbers."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...symbolic.names import Array
from ...symbolic.support.errors import DataError
from ...symbolic.units import convert, is_unit_of_time
from .cells import Share, numeral_in, seconds_in, tidy

_FLAGS = (-9999.0, -999.0, -99999.0, -999.9, -9999.9, -7999.0, -6999.0)  # loggers' "no value"
_MOST_EXAMPLES = 4  # of cells without a number, so that a warning stays one line
_EXAMPLE_LENGTH = 20  # characters, likewise


class OtherMarkError(DataError):
    """A number that does not fit the decimal mark."""


@dataclass
class Column:
    """Collects a column chunk by chunk. A cell that holds no number becomes NaN."""

    where: str  # the file and the column, for messages
    decimal: str
    unit: str | None = None  # from the header, or else from the first cell that has one
    parts: list[Array] = field(default_factory=list)
    examples: dict[str, None] = field(default_factory=dict)  # cells without a number, in order
    shares: list[int] = field(default_factory=list)  # the lines of fractions shown in per cent

    def add(self, cells: pd.Series) -> None:
        """Append the next cells, which are indexed by line."""
        if cells.dtype.kind in "iuf":  # pandas has read them all as numbers
            values = cells.to_numpy(float, copy=True)
        else:
            # Each distinct text is parsed once. An empty cell has the code -1, and so gets the NaN.
            codes, distinct = pd.factorize(cells.astype(object))
            if self.unit in (None, "1") and any(isinstance(cell, Share) for cell in distinct):
                self.shares += [line for line, cell in cells.items() if isinstance(cell, Share)]
            parsed = [self._value(cell, cells) for cell in distinct]
            values = np.array([*parsed, np.nan])[codes]
        flagged = np.isin(values, _FLAGS) | np.isinf(values)
        self.examples |= dict.fromkeys(f"{value:g}" for value in np.unique(values[flagged]))
        values[flagged] = np.nan
        self.parts.append(values)

    def _value(self, cell: object, cells: pd.Series) -> float:
        if isinstance(cell, Share):
            value, self.unit = cell.in_unit(self.unit)
            return value
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        if (seconds := seconds_in(cell)) is not None:
            self.unit = self.unit if self.unit and is_unit_of_time(self.unit) else "s"
            return float(convert(seconds, "s", self.unit))
        if self.decimal == "." and isinstance(cell, str) and cell.replace(".", "", 1).isdecimal():
            return float(cell)  # the usual case, kept quick
        text = tidy(cell)
        numeral = numeral_in(text)
        if numeral is None:
            if text and len(self.examples) < _MOST_EXAMPLES:
                self.examples[text[:_EXAMPLE_LENGTH]] = None
            return np.nan
        if numeral.unit and self.unit not in (None, numeral.unit):
            raise DataError(f"{self._place(cell, cells)} is not in {self.unit}, as the others are.")
        self.unit = self.unit or numeral.unit
        try:
            return numeral.value(self.decimal)
        except ValueError:
            raise OtherMarkError(
                f"{self._place(cell, cells)} is no number with the decimal mark {self.decimal!r}, "
                "which the rest of the file has. Mend it, or state the mark with --decimal."
            ) from None

    def _place(self, cell: object, cells: pd.Series) -> str:
        line = cells.index[np.argmax(cells.to_numpy() == cell)]
        return f"{self.where}, line {line}: {cell!r}"

    def take_values(self) -> Array:
        """Return the whole column, once: the chunks are let go, so that it is not held twice."""
        whole = np.concatenate(self.parts)
        self.parts.clear()
        return whole
