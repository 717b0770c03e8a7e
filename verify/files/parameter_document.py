"""Parameters in TOML or JSON: ``name = value`` in any tables, or records with a value and unit."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path

from ...symbolic.support.errors import DataError
from .cells import name_and_unit, tidy
from .parameter_table import Entry
from .titles import UNIT, VALUE

_NAME = re.compile(r"names?|parameters?|symbol|variable|key", re.IGNORECASE)
# What a word processor makes of spaces, quotes and minus signs, and marks that cannot be seen.
_TO_PLAIN = str.maketrans("\u00a0“”−", ' ""-', "\ufeff\u200b\x1a\0")


def document_entries(path: Path, text: str) -> list[Entry]:
    """Return the parameters in the text of a TOML or JSON file."""
    return list(_entries(_parsed(path, text.translate(_TO_PLAIN)), path))


def _parsed(path: Path, text: str) -> object:
    def without_conflicts(items: list[tuple[str, object]]) -> dict[str, object]:
        last = dict(items)
        for key, value in items:
            if last[key] is not value and last[key] != value:  # NaN differs even from itself
                raise DataError(f"{path} gives {key!r} twice.")
        return last

    try:
        if path.suffix.lower() == ".toml":
            return tomllib.loads(text)
        data = json.loads(text, object_pairs_hook=without_conflicts)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not valid {path.suffix[1:].upper()}: {error}.") from None
    if isinstance(data, dict) and {"format_version", "parameters"} <= set(data):  # a results.json
        return {key: data.get(key, {}) for key in ("parameters", "inputs")}
    return data


def _entries(data: object, path: Path, key: str | None = None) -> Iterator[Entry]:
    """Yield the parameters at any depth of ``data``, which stands under ``key``."""
    if isinstance(data, Mapping):
        record = _record_fields(data)
        name = record.get("name", key)
        if "value" in record and name:
            entry = _entry(str(name), record["value"])
            yield entry._replace(unit=str(record["unit"])) if record.get("unit") else entry
        else:
            for inner_key, value in data.items():
                yield from _entries(value, path, inner_key)
    elif isinstance(data, list) and all(isinstance(item, Mapping) for item in data):
        for item in data:
            yield from _entries(item, path)
    elif key is None:
        raise DataError(f"{path} must hold names with values.")
    else:
        yield _entry(key, data)


def _record_fields(table: Mapping[str, object]) -> dict[str, object]:
    """Return whichever of "name", "value" and "unit" a table has, however it spells them."""
    fields = {}
    for key, value in table.items():
        for field, spellings in (("value", VALUE), ("unit", UNIT), ("name", _NAME)):
            if spellings.fullmatch(key.strip()) and not isinstance(value, Mapping | list):
                fields[field] = value
    return fields


def _entry(key: str, value: object) -> Entry:
    name, unit = name_and_unit(tidy(key))
    return Entry(name, tidy(value) if isinstance(value, str) else value, unit)
