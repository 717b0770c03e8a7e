"""Test vectors, and the number of Runge-Kutta steps that they show to be enough."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from ...symbolic.model import bounds_of
from ...symbolic.names import Array
from ...symbolic.roles import ESTIMATE
from ...symbolic.support.errors import ExportError
from .description import Description
from .numpy_code import loaded

_SAMPLES = 40
_MOST_SUBSTEPS = 4096


@dataclass(frozen=True)
class Vectors:
    """Inputs for successive steps from ``init``, with the outputs and status that must follow."""

    inputs: Array
    outputs: Array
    status: Array
    states: Array

    def tolerances(self, d: Description, single: bool) -> Array:
        """Return how far each output may be off in the self-test."""
        sizes = np.abs(self.outputs).max(axis=0, initial=0.0)
        if not single:
            return 1e-10 * sizes
        # An estimate may be a small difference of large terms, so it is allowed for their rounding.
        # A command is not: if single precision cannot give it, the self-test should say so.
        roles = [d.model.internal.roles.get(f.name) for f in d.outputs]
        estimates = np.array([role is not None and role.kind == ESTIMATE for role in roles], bool)
        rounding = np.zeros(len(sizes))
        if estimates.any():
            module = loaded(d)
            module.scope["float"] = np.float32  # which the module converts all its numbers to
            rounded = _replay(d, module, self.inputs, d.substeps).outputs
            rounding = np.nan_to_num(np.abs(rounded - self.outputs).max(axis=0)) * estimates
        return np.maximum(1e-4 * sizes, 10 * rounding)

    def csv(self, d: Description) -> str:
        names = [*(f.identifier for f in (*d.inputs, *d.outputs)), "status"]
        rows = np.c_[self.inputs, self.outputs, self.status].tolist()
        return "".join(",".join(map(str, row)) + "\n" for row in (names, *rows))


def make_vectors(d: Description) -> Vectors:
    """Return the vectors, from the NumPy code. For the rk4 scheme, this sets ``d.substeps``."""
    inputs, module = _inputs(d), loaded(d)
    if d.scheme != "rk4":
        return _replay(d, module, inputs)
    assert d.dt
    substeps = max(int(np.ceil(d.fastest_rate() * d.dt / 2)), 1)
    coarse = _replay(d, module, inputs, substeps) if substeps <= _MOST_SUBSTEPS else None
    while coarse and substeps <= _MOST_SUBSTEPS:
        fine = _replay(d, module, inputs, 2 * substeps)
        size = np.abs(fine.states).max(axis=0)
        agree = (np.abs(coarse.states - fine.states) <= 1e-5 * size).all()
        if agree and (fine.status == coarse.status).all() and not fine.status[0]:
            d.substeps = substeps
            return coarse
        substeps, coarse = 2 * substeps, fine
    raise ExportError(
        f"a sample of dt = {d.dt:g} is too long for the dynamics of {d.model.name!r}: "
        f"{_MOST_SUBSTEPS} Runge-Kutta steps do not follow them. Use a shorter one."
    )


def _inputs(d: Description) -> Array:
    """Return small swings, one lost measurement, large swings and the bounds, exact in a float."""
    k = np.arange(_SAMPLES)
    columns = []
    for j, f in enumerate(d.inputs):
        swing = np.where(k < _SAMPLES // 2, 0.02, 0.5) * np.round(np.sin(0.7 * k + 2.1 * j), 3)
        column = np.clip(f.value + (abs(f.value) or 1.0) * swing, *bounds_of(d.model, f.name))
        for rows, limit in zip((slice(-4, -2), slice(-8, -6)), bounds_of(d.model, f.name)):
            column[rows] = limit if np.isfinite(limit) else column[rows]
        # Off the grid of samples, where a switch in time would hang on rounding.
        columns.append(
            (k + 0.137) * (d.dt or 1.0) if f.name == d.model.internal.equations.time else column
        )
    inputs = np.reshape(columns, (-1, _SAMPLES)).T
    with np.errstate(over="ignore"):
        rounded = inputs.astype(np.float32).astype(float)
    inputs = np.where(np.isfinite(rounded), rounded, inputs)
    inputs[_SAMPLES // 4, :1] = np.nan
    return inputs


def _replay(d: Description, module: Any, inputs: Array, substeps: int = 1) -> Vectors:
    module.scope["SUBSTEPS"] = substeps
    parameters = module.Parameters()
    state, rows = module.init(parameters), []
    if not np.isfinite(astuple(state.last)).all():
        raise ExportError(
            f"{d.model.name!r} has no finite outputs at its initial state and nominal inputs, so "
            "there is nothing to hold if the first measurement is lost. Give other values."
        )
    for row in inputs:
        out, status = module.step(state, parameters, module.Inputs(*row))
        rows.append((astuple(out), status, astuple(state.x)))
    return Vectors(inputs, *(np.array(column, dtype=float) for column in zip(*rows)))
