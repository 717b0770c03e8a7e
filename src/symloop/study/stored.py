"""The format of ``results.json``."""

import os
from pathlib import Path
from typing import Any

from ..codegen.export.folder import recover
from ..symbolic.support import storage

KIND, VERSION, NAME = "symloop results", 1, "results.json"
_REQUIRED = dict.fromkeys(("parameters", "equilibrium", "metrics", "gains", "controller"), dict)


def read_results(path: str | os.PathLike) -> dict[str, Any]:
    """Return a run's ``results.json``, from any release, in today's format. Its folder will do."""
    file = Path(path) if Path(path).suffix == ".json" else Path(path, NAME)
    recover(file.parent)
    return storage.load(file, KIND, VERSION, {**_REQUIRED, "checks": list})
