"""The JSON files that users keep: strict JSON, with a kind and a format version."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .errors import DataError


def plain_data(value: Any) -> Any:
    """Return lists, dicts and numbers. A complex number is a pair, and a non-finite one is null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain_data(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def dump(kind: str, version: int, content: Mapping[str, Any]) -> str:
    """Return the text of a file of this kind and format version."""
    data = {"format": kind, "format_version": version, **content}
    return json.dumps(plain_data(data), indent=1, allow_nan=False) + "\n"


def load(path: Path, kind: str, version: int, required: Mapping[str, type]) -> dict[str, Any]:
    """Read a file of this kind, of this format version or an earlier one.

    ``required`` has the keys that the file must hold, each with its type.
    """
    try:
        data = json.loads(path.read_bytes())
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(data, dict) or data.get("format") != kind:
        raise DataError(f"{path} is not a {kind} file.")
    found = data.get("format_version")
    if not isinstance(found, int) or found > version:
        raise DataError(
            f"{path} has format version {found}, and this symloop reads up to {version}."
        )
    for key, expected in required.items():
        if not isinstance(data.get(key), expected):
            raise DataError(f"{path} is damaged: its {key!r} is missing or malformed.")
    return data
