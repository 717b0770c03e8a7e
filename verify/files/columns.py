"""A column of cells as numbers."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...symbolic.names import Array
from ...symbolic.support.errors import DataError
from .cells import split_number, tidy, to_number

_FLAGS = (-9999.0, -999.0, -99999.0, -999.9, -9999.9)  # what loggers write for "no value"


class OtherMarkError(DataError):
    """A number that does not fit the decimal mark."""


@dataclass
class Column:
    """Collects chunks. A cell that holds no number becomes NaN, and a few such are kept to show."""

    where: str
    decimal: str
    unit: str | None = None
    parts: list[Array] = field(default_factory=list)
    examples: dict[str, None] = field(default_factory=dict)

    def add(self, cells: pd.Series) -> None:
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(float, copy=True)
        else:
            codes, distinct = pd.factorize(cells.astype(object))
            values = np.array([*(self._value(cell, cells) for cell in distinct), np.nan])[codes]
        flagged = np.isin(values, _FLAGS) | np.isinf(values)
        self.examples |= dict.fromkeys(f"{value:g}" for value in np.unique(values[flagged]))
        values[flagged] = np.nan
        self.parts.append(values)

    def _value(self, cell: object, cells: pd.Series) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        if self.decimal == "." and isinstance(cell, str) and cell.replace(".", "", 1).isdecimal():
            return float(cell)
        text = tidy(cell)
        parts = split_number(text)
        if parts is None:
            if text and len(self.examples) < 4:
                self.examples[text[:20]] = None
            return np.nan
        found, unit = parts
        if unit and self.unit not in (None, unit):
            raise DataError(f"{self._line(cell, cells)} is not in {self.unit}, as the others are.")
        self.unit = self.unit or unit
        try:
            return to_number(found, self.decimal)
        except ValueError:
            raise OtherMarkError(
                f"{self._line(cell, cells)} is no number with the decimal mark {self.decimal!r}, "
                "which the rest of the file has. Mend it, or state the mark with --decimal."
            ) from None

    def _line(self, cell: object, cells: pd.Series) -> str:
        return f"{self.where}, line {cells.index[np.argmax(cells.to_numpy() == cell)]}: {cell!r}"

    def values(self) -> Array:
        whole = np.concatenate(self.parts)
        self.parts.clear()
        return whole
