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

from ...symbolic.model import Model, values_of
from ...symbolic.names import listing, number, unknown
from ...symbolic.support.errors import DataError, ModelError, warn
from ...symbolic.units import convert, is_unit
from ..signals import spelt_like
from .cells import decimal_mark, name_and_unit, split_number, tidy, to_number
from .columns import Column
from .parameter_table import UNIT, VALUE, Entry, ParameterTable, pair_count
from .table import Source, is_value, layout_of
from .text import head_of, open_text

_MOST_BYTES = 16 * 2**20
_NAME = re.compile(r"names?|parameters?|symbol|variable|key", re.IGNORECASE)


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
        source, known = (
            Source(path, encoding, sheet, pair_count),
            [*model.parameters, *model.inputs],
        )
        entries = ParameterTable(source, lambda name: bool(spelt_like(name, known))).entries()
        separator = source.separator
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
            for label, pattern in (("value", VALUE), ("unit", UNIT), ("name", _NAME))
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


def read_table(path: str | os.PathLike, model: Model, decimal: str | None = None) -> pd.DataFrame:
    """Return a row of parameters, inputs or initial states for each row of a file."""
    source = Source(Path(path), score=lambda rows: sum(sum(map(is_value, row)) for row in rows))
    layout = layout_of(source, least=1)
    if layout.names is None:
        raise DataError(f"{path} needs a header that names its columns.")
    if any(map(is_value, layout.names)):
        words = listing(repr(name) for name in layout.names if not is_value(name))
        raise DataError(
            f"{path}, line {source.line_after[layout.start - 1]}: {words} is no number."
        )
    known, kept = values_of(model), []
    for j, title in enumerate(layout.names):
        cells = ("".join(row[j : j + 1]) for row in source.rows[layout.start :])
        if title and (spelt_like(title, known) or any(map(is_value, cells))):
            kept.append(j)
        elif title:
            warn(f"{path}: the column {title!r} holds no numbers, and is ignored.")
    mark = decimal or decimal_mark(
        source.text_cells(layout.start, kept), source.separator, str(path)
    )
    found = {
        j: Column(f"{path}, column {layout.names[j]!r}", mark or ".", layout.units[j]) for j in kept
    }
    lines = []
    for chunk in source.chunks(layout.start, layout.width, [], mark or "."):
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
