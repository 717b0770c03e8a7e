"""A model's values as a parameter file."""

import io
import json

import pandas as pd

from ...symbolic.model import Model
from ...symbolic.support.errors import DataError
from .cells import spreadsheet_safe


def parameter_file(model: Model, suffix: str) -> bytes:
    """Return the parameters and nominal inputs, in a form that ``read_parameters`` reads back."""
    groups = {"parameters": dict(model.parameters.items()), "inputs": dict(model.inputs.items())}
    suffix = suffix.lower()
    if suffix == ".json":
        return (json.dumps(groups, indent=2) + "\n").encode()
    if suffix == ".toml":
        tables = []
        for title, values in groups.items():
            lines = [toml_line(model, name, value) for name, value in values.items()]
            tables.append(f"[{title}]\n" + "".join(lines))
        return "\n".join(tables).encode()
    rows = [
        [name, value, model.units.get(name), model.descriptions.get(name)]
        for values in groups.values()
        for name, value in values.items()
    ]
    table = pd.DataFrame(rows, columns=["name", "value", "unit", "meaning"]).map(spreadsheet_safe)
    if suffix == ".csv":
        # Excel takes a CSV for UTF-8 only if it has the byte-order mark.
        return table.to_csv(index=False, lineterminator="\n").encode("utf-8-sig")
    if suffix != ".xlsx":
        raise DataError(f"a parameter file ends in .toml, .json, .csv or .xlsx, not in {suffix!r}.")
    workbook = io.BytesIO()
    table.to_excel(workbook, index=False)
    return workbook.getvalue()


def toml_line(model: Model, name: str, value: float, remark: str = "") -> str:
    """Return ``name = value``, with the meaning, the unit and the remark as a comment."""
    key = name if name.isascii() and name.isidentifier() else json.dumps(name, ensure_ascii=False)
    note = ", ".join(filter(None, (model.descriptions.get(name), model.units.get(name), remark)))
    if not note:
        return f"{key} = {value!r}\n"
    one_line = "".join(character if character.isprintable() else " " for character in note)
    return f"{key} = {value!r}  # {one_line}\n"
