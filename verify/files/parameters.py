"""Parameter values from TOML, JSON, CSV and xlsx files, and tables of them."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from ...symbolic.model import Model, values_of
from ...symbolic.names import Array, listing, number, unknown
from ...symbolic.support.errors import DataError, ModelError, warn
from ...symbolic.units import convert, is_unit
from ..signals import spelt_like
from .cells import Numeral, Share, decimal_mark, numeral_in, seconds_in
from .columns import Column
from .header import layout_of
from .parameter_document import document_entries
from .parameter_table import Entry, ParameterTable, pair_count
from .table import Rows, Source, count_values, is_value
from .text import MB, head_of, open_text

_MOST_BYTES = 16 * MB  # far more than any model has values for, and the file is read whole

Numbers = TypeVar("Numbers", float, Array)


def read_parameters(
    path: str | os.PathLike,
    model: Model,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> dict[str, float]:
    """Read values for a model's parameters and nominal inputs from a file.

    TOML and JSON hold ``name = value``, in any tables; a value may be ``"750 m^3/h"``, or have
    ``value`` and ``unit``. A CSV or xlsx table has a row for each name, or names above one row of
    values. A ``results.json`` gives the parameters of its run. Nothing is evaluated as code.

    Parameters
    ----------
    path
        The file. One that ends in neither ``.toml`` nor ``.json`` is read as a table.
    model
        The model that the values are for. Names are matched to its own whatever their case.
    decimal
        ``"."`` or ``","``, for a file whose numbers, such as ``1,234``, leave it open.
    encoding
        The name of a codec, for text that is not in UTF-8, UTF-16, UTF-32 or Windows-1252.
    sheet
        The name of a worksheet. The default is the first that holds names with values.

    Returns
    -------
    dict of float
        The values that the file gives, under the model's names and in its units.

    Raises
    ------
    DataError
        If the file cannot be read or is ambiguous, a name is unknown or has two values, a value is
        no number, or a unit cannot be converted.

    Examples
    --------
    >>> from pathlib import Path
    >>> import symloop as sl
    >>> _ = Path("tuned.toml").write_text("mu_max = 2.5\\ns_f = 550")
    >>> sl.read_parameters("tuned.toml", sl.plants.chemostat())
    {'mu_max': 2.5, 'S_f': 550.0}
    """
    path = Path(path)
    known = [*model.parameters, *model.inputs]
    head = head_of(path, _MOST_BYTES)
    if path.suffix.lower() in (".toml", ".json"):
        with open_text(path, head, encoding) as file:
            entries = document_entries(path, file.read())
        separator = None
    else:
        source = Source(path, encoding, sheet, score=pair_count)
        entries = ParameterTable(source, lambda name: bool(spelt_like(name, known))).entries()
        separator = source.separator
    texts = (entry.value for entry in entries if isinstance(entry.value, str))
    mark = decimal or decimal_mark(texts, separator, str(path)) or "."

    values: dict[str, float] = {}
    for entry in entries:
        name = _known_name(entry.name, known, path)
        value, unit = _number_and_unit(entry, mark, f"{path}, {name}")
        value = _in_model_unit(name, value, unit, model, path)
        if name in values and values[name] != value:
            raise DataError(f"{path} gives {name!r} twice: {values[name]:g} and {value:g}.")
        values.setdefault(name, value)
    if not values:
        raise DataError(f"{path} holds no parameter.")
    return values


def _known_name(written: str, known: Collection[str], path: Path) -> str:
    name = spelt_like(written, known)
    if name is None:
        raise DataError(f"{path}: {unknown(written, known, 'parameter')}")
    return name


def _number_and_unit(entry: Entry, mark: str, where: str) -> tuple[float, str | None]:
    """Return an entry's finite value, with the unit after it or else the entry's own."""
    if entry.value == "":
        raise DataError(
            f"{where} is empty. A workbook's formula has no value until Excel saves it."
        )
    if isinstance(entry.value, Share):
        return entry.value.in_unit(entry.unit)
    if (seconds := seconds_in(entry.value)) is not None:
        return seconds, "s"
    try:
        if isinstance(entry.value, str) and (numeral := _numeral_with_any_unit(entry.value)):
            return number(numeral.value(mark), "it"), numeral.unit or entry.unit
        if not isinstance(entry.value, bool):
            return number(entry.value, "it"), entry.unit
    except (ValueError, ModelError):
        pass
    raise DataError(f"{where}: {entry.value!r} is not a number.")


def _numeral_with_any_unit(text: str) -> Numeral | None:
    """Like ``numeral_in``, but also take ``5 d``, which in a time series may be a flagged 5."""
    if numeral := numeral_in(text):
        return numeral
    first, _, rest = text.partition(" ")
    numeral = numeral_in(first)
    if numeral and rest and not rest.isdigit() and is_unit(rest):
        return numeral._replace(unit=rest)
    return None


def _in_model_unit(
    name: str, value: Numbers, unit: str | None, model: Model, path: Path
) -> Numbers:
    if not unit or (unit == "1" and name not in model.units):
        return value
    if name not in model.units:
        warn(f"{path}: {name} comes in {unit}, but has no unit in the model; it is used as it is.")
        return value
    try:
        return convert(value, unit, model.units[name])
    except ModelError as error:
        raise DataError(f"{path}, {name}: {error}") from None


def read_samples(path: str | os.PathLike, model: Model, decimal: str | None = None) -> pd.DataFrame:
    """Return a sweep's samples: parameters, inputs or initial states for each row of a file."""
    source = Source(Path(path), score=_value_count)
    layout = layout_of(source, least=1, is_series=False)
    titles = layout.names
    if titles is None:
        raise DataError(f"{path} needs a header that names its columns.")
    if any(map(is_value, titles)):  # a row of data with a word in it was taken for the header
        words = listing(repr(title) for title in titles if not is_value(title))
        raise DataError(
            f"{path}, line {source.line_after[layout.start - 1]}: {words} is no number."
        )
    kept = _sample_columns(titles, source.rows[layout.start :], model, path)
    cells = source.text_cells(layout.start, kept)
    mark = decimal or decimal_mark(cells, source.separator, str(path)) or "."

    columns = {j: Column(f"{path}, column {titles[j]!r}", mark, layout.units[j]) for j in kept}
    lines = []
    for chunk in source.chunks(layout.start, None, layout.width, [], mark):
        lines += list(chunk.index)
        for j, column in columns.items():
            column.add(chunk[j])
    known = [*model.parameters, *model.inputs, *model.initial]
    table = {}
    for j, column in columns.items():
        name = _known_name(titles[j], known, source.path)
        if name in table:
            raise DataError(f"{path} has two columns for {name!r}.")
        table[name] = _in_model_unit(name, column.take_values(), column.unit, model, source.path)

    frame = pd.DataFrame(table, index=lines).dropna(how="all")
    missing = np.argwhere(frame.isna().to_numpy())
    if len(missing):
        i, j = missing[0]
        raise DataError(f"{path}, line {frame.index[i]}: {frame.columns[j]} is not a number.")
    return frame.reset_index(drop=True)


def _value_count(rows: Rows) -> float:
    return sum(count_values(row) for row in rows)


def _sample_columns(
    titles: list[str], rows: Rows, model: Model, path: str | os.PathLike
) -> list[int]:
    """Return the columns that have a title, and either a name of the model's or some number."""
    known = values_of(model)
    kept = []
    for j, title in enumerate(titles):
        if not title:
            continue
        cells = (row[j] for row in rows if j < len(row))
        if spelt_like(title, known) or any(map(is_value, cells)):
            kept.append(j)
        else:
            warn(f"{path}: the column {title!r} holds no numbers, and is ignored.")
    return kept
