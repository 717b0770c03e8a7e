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
        tables = (
            f"[{title}]\n" + "".join(_toml_line(model, k, v) for k, v in values.items())
            for title, values in groups.items()
        )
        return "\n".join(tables).encode()
    rows = [
        [k, v, model.units.get(k), model.descriptions.get(k)]
        for values in groups.values()
        for k, v in values.items()
    ]
    table = pd.DataFrame(rows, columns=["name", "value", "unit", "meaning"]).map(spreadsheet_safe)
    if suffix == ".csv":
        return table.to_csv(index=False, lineterminator="\n").encode("utf-8-sig")
    if suffix != ".xlsx":
        raise DataError(f"a parameter file ends in .toml, .json, .csv or .xlsx, not in {suffix!r}.")
    workbook = io.BytesIO()
    table.to_excel(workbook, index=False)
    return workbook.getvalue()


def _toml_line(model: Model, name: str, value: float) -> str:
    key = name if name.isascii() and name.isidentifier() else json.dumps(name, ensure_ascii=False)
    note = ", ".join(filter(None, (model.descriptions.get(name), model.units.get(name))))
    note = "".join(c if c.isprintable() else " " for c in note)
    return f"{key} = {value!r}" + f"  # {note}" * bool(note) + "\n"
