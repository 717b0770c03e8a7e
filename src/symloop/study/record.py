"""What goes into ``results.json``."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import __version__
from ..codegen.export import manifest
from ..codegen.export.folder import checksum
from ..symbolic.names import Array
from ..symbolic.support import storage
from .findings import Findings


def record_of(findings: Findings, files: Mapping[str, str | bytes]) -> dict[str, Any]:
    """Return the findings as plain data, with a checksum of each of the ``files`` saved too."""
    gains = findings.internal.designed.gains
    plant = findings.internal.designed.plant
    metrics = findings.metrics
    record = {
        "symloop": __version__,
        "study": findings.study.name,
        "passed": findings.passed,
        "parameters": plant.parameters,
        "inputs": plant.inputs,
        "equilibrium": findings.point.values if findings.internal.designed.rests else {},
        "poles": _poles(findings),
        "gains": {name: gain.values for name, gain in gains.items()},
        "gain_names": {
            name: {"rows": gain.rows, "columns": gain.columns} for name, gain in gains.items()
        },
        "metrics": {name: value for name, value in metrics.items() if math.isfinite(value)},
        # JSON has no infinity or NaN, so those are kept as text.
        "other_metrics": {
            name: str(value) for name, value in metrics.items() if not math.isfinite(value)
        },
        "checks": [vars(check) for check in findings.checks],
        "notices": findings.notices,
        "controller": manifest.record(findings.controller) | {"dt": findings.controller.dt},
        "files": {name: checksum(text) for name, text in files.items()},
    }
    if comparison := findings.comparison:
        record["comparison"] = {
            "parameters": [change._asdict() for change in comparison.parameters],
            "gains": [change._asdict() for change in comparison.gains],
            "checks": [vars(check) for check in comparison.checks],
        }
    return storage.plain_data(record)


def _poles(findings: Findings) -> dict[str, Array]:
    designed = findings.internal.designed
    poles = {"plant": designed.plant_poles, "loop": designed.poles}
    if dt := designed.loop.sample_time(None):
        poles["loop_z"] = np.exp(dt * poles["loop"])
    return poles
