"""The format of ``results.json``."""

import os
from pathlib import Path
from typing import Any

from ..codegen.export.folder import recover
from ..symbolic.support import storage

NAME = "results.json"
KIND = "symloop results"
VERSION = 1
_REQUIRED: dict[str, type] = {
    "parameters": dict,
    "equilibrium": dict,
    "metrics": dict,
    "gains": dict,
    "controller": dict,
    "checks": list,
}


def read_results(path: str | os.PathLike) -> dict[str, Any]:
    """Return a saved run's ``results.json``, from this release or any earlier one.

    If a save into that folder was killed halfway, the folder is first made whole again.

    Parameters
    ----------
    path
        The file, or the folder that holds it.

    Returns
    -------
    dict
        Plain data. Among its keys are ``"passed"``, ``"parameters"``, ``"equilibrium"``,
        ``"poles"``, ``"gains"``, ``"metrics"`` and ``"checks"``. A complex number is a pair.

    Raises
    ------
    DataError
        If the file is missing, is damaged, or comes from a later release.
    ExportError
        If a save that was killed cannot be undone.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> study = sl.Study(
    ...     sl.Model({x: u - x}, inputs={u: 1}),
    ...     design=lambda plant: sl.place(sl.equilibrium(plant), [-4]),
    ...     scenarios=[sl.Scenario("release", t=10, initial={x: 2})],
    ... )
    >>> files = study.run().save("out")
    >>> round(sl.read_results("out")["metrics"]["IAE_x"], 2)
    0.25
    """
    file = Path(path)
    if file.suffix != ".json":
        file = file / NAME
    recover(file.parent)
    return storage.load(file, KIND, VERSION, _REQUIRED)
