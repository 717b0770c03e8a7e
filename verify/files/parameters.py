"""Parameter values from TOML, JSON, CSV and xlsx files, and tables of them."""

import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...symbolic.errors import DataError, ModelError, warn
from ...symbolic.model import Model
from ...symbolic.names import number, unknown
from ...symbolic.units import convert, is_unit
from ..signals import spelt_like
from .cells import decimal_mark, name_and_unit, split_number, tidy, to_number
from .columns import Column
from .table import SAMPLE_ROWS, Rows, Source, is_value, layout_of
from .text import head_of, open_text

_MOST_BYTES = 16 * 2**20
_VALUE = re.compile(r"values?|wert|valeur|valor|waarde", re.IGNORECASE)
_UNIT = re.compile(r"units?|einheit|unité|unidad|eenheid", re.IGNORECASE)
_NAME = re.compile(r"names?|parameters?|symbol|variable|key", re.IGNORECASE)
Entry = tuple[str, Any, str | None]  # a name, its value or its text, and its unit


def read_parameters(
    path: str | os.PathLike,
    model: Model,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> dict[str, float]:
    """Return parameters and nominal inputs under the model's names and in its units.

    TOML and JSON hold ``name = value``, in any tables; a value may be ``"750 m^3/h"``, or have
    ``value`` and ``unit``. A table has a row for each name, or names above one row of values. A
    ``results.json`` gives the parameters of its run.
    """
    path = Path(path)
    head, separator = head_of(path, _MOST_BYTES), None
    if path.suffix.lower() in (".toml", ".json"):
        with open_text(path, head, encoding) as file:
            entries = list(_flattened(_document(path, file.read()), path))
    else:
        source = Source(path, encoding, sheet, _pair_share)
        entries, separator = _tabled(source, model), source.separator
    texts = (value for _, value, _ in entries if isinstance(value, str))
    mark = decimal or decimal_mark(texts, separator, str(path)) or "."

    values: dict[str, float] = {}
    for written, value, unit in entries:
        name = _settable(written, model, path)
        found = _converted(name, *_parsed(value, unit, mark, f"{path}, {name}"), model, path)
        if values.setdefault(name, found) != found:
            raise DataError(f"{path} gives {name!r} twice: {values[name]:g} and {found:g}.")
    if not values:
        raise DataError(f"{path} holds no parameter.")
    return values


def _settable(written: str, model: Model, path: Path, states: bool = False) -> str:
    known = [*model.parameters, *model.inputs, *(model.initial if states else ())]
    if (name := spelt_like(written, known)) is None:
        raise DataError(f"{path}: {unknown(written, known, 'parameter')}")
    return name


def _parsed(value: Any, unit: str | None, mark: str, where: str) -> tuple[float, str | None]:
    try:
        if isinstance(value, str):
            text, _, rest = value.partition(" ")
            spaced = split_number(text) if rest and is_unit(rest) and not rest.isdigit() else None
            if parts := split_number(value) or (spaced and (spaced[0], rest)):
                return number(to_number(parts[0], mark), "it"), parts[1] or unit
        if not isinstance(value, bool):
            return number(value, "it"), unit
    except (ValueError, ModelError):
        pass
    raise DataError(f"{where}: {value!r} is not a number.")


def _converted(name: str, value: Any, unit: str | None, model: Model, path: Path) -> Any:
    if unit and name not in model.units:
        warn(f"{path}: {name} comes in {unit}, but has no unit in the model; it is used as it is.")
    try:
        return convert(value, unit, model.units[name]) if unit and name in model.units else value
    except ModelError as error:
        raise DataError(f"{path}, {name}: {error}") from None


def _document(path: Path, text: str) -> Any:
    def unique(items: list[tuple[str, Any]]) -> dict:
        found = dict(items)
        for key, value in items:
            if found[key] is not value and found[key] != value:
                raise DataError(f"{path} gives {key!r} twice.")
        return found

    text = text.translate(str.maketrans("\u00a0“”−", ' ""-', "\ufeff\u200b\x1a\0"))
    try:
        if path.suffix.lower() == ".toml":
            return tomllib.loads(text)
        data = json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not valid {path.suffix[1:].upper()}: {error}.") from None
    if isinstance(data, dict) and {"format_version", "parameters"} <= set(data):
        return {key: data.get(key, {}) for key in ("parameters", "inputs")}
    return data


def _flattened(data: Any, path: Path, name: str | None = None) -> Iterator[Entry]:
    if isinstance(data, Mapping):
        role = {
            label: value
            for key, value in data.items()
            for label, pattern in (("value", _VALUE), ("unit", _UNIT), ("name", _NAME))
            if pattern.fullmatch(key.strip()) and not isinstance(value, Mapping | list)
        }
        if "value" in role and (name := role.get("name", name)):
            for entry in _flattened(role["value"], path, str(name)):
                yield *entry[:2], str(role["unit"]) if role.get("unit") else entry[2]
            return
        for key, value in data.items():
            yield from _flattened(value, path, key)
    elif isinstance(data, list) and all(isinstance(item, Mapping) for item in data):
        for item in data:
            yield from _flattened(item, path)
    elif name is None:
        raise DataError(f"{path} must hold names with values.")
    else:
        written, unit = name_and_unit(tidy(name))
        yield written, tidy(data) if isinstance(data, str) else data, unit


def _pair_share(rows: Rows) -> float:
    """Reward rows that split into plain words and whole numbers."""
    filled = [[cell for cell in row if cell] for row in rows]
    clean = (
        row
        for row in filled
        if len(row) > 1
        and not re.search(r"[;\t|=,]", row[0])
        or row
        and is_value(row[0])
        and len(row) > 1
    )
    return sum(any(map(is_value, row)) for row in clean)


def _tabled(source: Source, model: Model) -> list[Entry]:
    if len(source.rows) >= SAMPLE_ROWS and any(source.rows[-1]):
        raise DataError(f"{source.path} has more than {SAMPLE_ROWS} rows: it is no parameter file.")
    known = [*model.parameters, *model.inputs]

    def named(cell: str) -> bool:
        return spelt_like(name_and_unit(cell)[0], known) is not None

    def cell(i: int, j: int | None) -> Any:
        if j is None or j >= len(source.rows[i]):
            return ""
        raw = None if source.frame is None else source.frame.iat[i, j]
        return raw if isinstance(raw, int | float) else source.rows[i][j]

    rows = [i for i, row in enumerate(source.rows) if any(row) and not row[0].startswith("#")]
    for i, below in zip(rows, rows[1:]):
        titles = [(j, title) for j, title in enumerate(source.rows[i]) if title]
        if not any(is_value(title) for _, title in titles) and sum(
            named(t) for _, t in titles
        ) > 1 - (len(titles) == 1 and is_value(source.rows[below][0])):
            if below != rows[-1]:
                raise DataError(f"{source.path} has several rows of values. Use a sweep for those.")
            return [
                (name, cell(below, j), unit)
                for j, (name, unit) in ((j, name_and_unit(t)) for j, t in titles)
            ]

    names, values, units, start = _long_columns(source, rows, named)
    entries: list[Entry] = []
    for i in (i for i in rows if i >= start):
        row = source.rows[i]
        if not (named(str(cell(i, names))) or is_value(str(cell(i, values)))):
            if sum(map(bool, row)) > 1:
                warn(f"{source.path}, line {source.line_after[i]}, is ignored: {row[0]!r}.")
            continue  # a heading or a note
        after = str(cell(i, values + 1))
        if (
            source.separator == ","
            and after.isdigit()
            and str(cell(i, values)).lstrip("-").isdigit()
            and (start == 0 or len(row) > len(source.rows[start - 1]))
        ):
            raise source.too_wide(source.line_after[i])
        name, unit = name_and_unit(str(cell(i, names)))
        beside = after if start == 0 and after and not is_value(after) and is_unit(after) else None
        entries.append((name, cell(i, values), str(cell(i, units)).strip("[]") or unit or beside))
    return entries


def _long_columns(source: Source, rows: list[int], named: Any) -> tuple[int, int, int | None, int]:
    """Return the columns of the names, values and units, and the row after the header, or 0."""
    width = max(map(len, source.rows))
    padded = [row + [""] * (width - len(row)) for row in source.rows]
    names = max(range(width), key=lambda j: sum(named(padded[i][j]) for i in rows))
    first = next((i for i in rows if named(padded[i][names])), rows[-1] + 1 if rows else 0)
    for i in reversed([i for i in rows if i < first]):
        values, units = (
            next((j for j, c in enumerate(padded[i]) if p.fullmatch(c)), None)
            for p in (_VALUE, _UNIT)
        )
        if values is not None:
            return names, values, units, i + 1
    numeric = [j for j in range(width) if j != names and any(is_value(padded[i][j]) for i in rows)]
    return (
        names,
        next((j for j in numeric if j > names), numeric[0] if numeric else names + 1),
        None,
        0,
    )


def read_table(path: str | os.PathLike, model: Model, decimal: str | None = None) -> pd.DataFrame:
    """Return a row of parameters, inputs or initial states for each row of a file."""
    source = Source(Path(path), score=lambda rows: sum(sum(map(is_value, row)) for row in rows))
    layout = layout_of(source, least=1)
    if layout.names is None:
        raise DataError(f"{path} needs a header that names its columns.")
    texts = [
        j
        for j in range(layout.width)
        if not any(is_value("".join(row[j : j + 1])) for row in source.rows[layout.start :])
    ]
    kept = [j for j in range(layout.width) if j not in texts and layout.names[j]]
    mark = decimal or decimal_mark(
        source.text_cells(layout.start, kept), source.separator, str(path)
    )
    found = {
        j: Column(f"{path}, column {layout.names[j]!r}", mark or ".", layout.units[j]) for j in kept
    }
    lines = []
    for chunk in source.chunks(layout.start, layout.width, [], mark or "."):
        for line in chunk.iloc[:, layout.width :].dropna(how="all").index[:1]:
            raise source.too_wide(line)
        lines += list(chunk.index)
        for j, column in found.items():
            column.add(chunk[j])
    table = {}
    for j, column in found.items():
        name = _settable(layout.names[j], model, source.path, states=True)
        table[name] = _converted(name, column.values(), column.unit, model, source.path)
    frame = pd.DataFrame(table, index=lines).dropna(how="all")
    for i, j in np.argwhere(frame.isna().to_numpy())[:1]:
        raise DataError(f"{path}, line {frame.index[i]}: {frame.columns[j]} is not a number.")
    return frame.reset_index(drop=True)
