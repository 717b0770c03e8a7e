"""The vectors in a MATLAB .mat file, as a table."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ...symbolic.names import Array, listing, unknown
from ...symbolic.support.errors import DataError, warn

_MOST_NUMBERS = 2**28  # 2 GB of doubles; the file is read whole
_MOST_COLUMNS = 10_000


def is_matlab(path: Path, head: bytes) -> bool:
    """Whether the file is one of MATLAB's. Those of version 4 have no mark."""
    return head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or path.suffix.lower() == ".mat"


def matlab_table(path: Path, variable: str | None) -> tuple[list[str], pd.DataFrame]:
    """Return the names and the columns of the commonest length, or those that go with ``variable``.

    A structure's fields are columns, and a matrix's are numbered, as ``y_1``.
    """
    variables = _loaded(path)
    if variable is not None and variable not in variables:
        raise DataError(f"{path}: {unknown(variable, variables, 'variable')}")
    groups = {name: dict(_columns(name, value)) for name, value in variables.items()}
    groups = {name: group for name, group in groups.items() if group}
    if variable in groups and len(groups[variable]) > 1:
        groups = {variable: groups[variable]}
    columns = {name: column for group in groups.values() for name, column in group.items()}
    candidates = groups.get(variable, {}) if variable else columns
    if not candidates:
        raise DataError(
            f"{path} holds no vector of real numbers. Save a timeseries, a table or a datetime as "
            "plain arrays, or write a CSV file."
        )
    lengths = Counter(map(len, candidates.values()))
    length = max(lengths, key=lambda n: n * lengths[n])
    kept = {name: column for name, column in columns.items() if len(column) == length}
    if left_out := [name for name in columns if name not in kept]:
        warn(f"{path}: left out what is not {length} long: {listing(left_out)}. Choose by --sheet.")
    short = [name.rpartition(".")[2] for name in kept]
    names = short if len(set(short)) == len(short) else list(kept)
    return names, pd.DataFrame(dict(enumerate(kept.values())))


def _loaded(path: Path) -> dict[str, object]:
    import scipy.io

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            if sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)) > _MOST_NUMBERS:
                raise DataError(f"{path} holds more than {_MOST_NUMBERS:,} numbers. Split it.")
            file.seek(0)
            found = scipy.io.loadmat(file, simplify_cells=True)
    except DataError:
        raise
    except NotImplementedError:
        raise DataError(f"{path} is of version 7.3. In MATLAB, save it with '-v7'.") from None
    except Exception as error:  # SciPy raises many kinds
        raise DataError(f"{path} cannot be read as a MATLAB file: {error}.") from None
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _columns(name: str, value: object) -> Iterator[tuple[str, Array]]:
    """Yield each vector of numbers in a variable, under its path."""
    if isinstance(value, Mapping):
        if "values" in value:  # a signal in Simulink's "structure with time"
            label = value.get("label")
            yield from _columns(
                label if isinstance(label, str) and label else name, value["values"]
            )
            return
        for field, inner in value.items():
            yield from _columns(f"{name}.{field}", inner)
    elif isinstance(value, list):
        for i, inner in enumerate(value, start=1):
            yield from _columns(f"{name}_{i}", inner)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1:
        if value.ndim == 1:
            yield name, value.astype(float)
        elif value.ndim == 2 and min(value.shape) <= _MOST_COLUMNS:
            columns = value.T if len(value) >= value.shape[1] else value  # time runs the long way
            for i, column in enumerate(columns, start=1):
                yield f"{name}_{i}", column.astype(float)
