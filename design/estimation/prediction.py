"""How many steps an extended Kalman filter's prediction needs in a sample."""

from dataclasses import replace

import numpy as np

from ...codegen.routines.source import scope_of, twin_of
from ...symbolic.model import Model, bounds_of, values_of
from ...symbolic.names import Array
from ...symbolic.support.checks import Check
from ...symbolic.support.display import count
from ...symbolic.support.errors import DesignError, warn
from .filter_equations import FilterShape, predicting

_CANDIDATES = (1, 2, 4, 8, 16, 32, 64, 256, 1024)
_TRIALS = 6  # starting points beside the initial state
_SPREAD = 0.2  # of the first estimates' standard deviations: by default a tenth of their values
_ACCURATE = 1e-4  # of a state's size; a sensor's noise is seldom smaller
_FAR = (
    100  # times that error is allowed with an input at its bound, where the readings soon mend it
)
_REFERENCE_RTOL = 1e-8


def substeps_for(
    shape: FilterShape, plant: Model, deviations: Array, given: int | None
) -> tuple[int, Check | None]:
    """Return the fewest steps that predict well near the initial state, and the error with them."""
    if given is not None and (not isinstance(given, int | np.integer) or given < 1):
        raise DesignError(f"substeps is a whole number, one or more, not {given!r}.")
    if shape.is_discrete:
        return 1, None
    starts, ends, is_far = _reference(shape, plant, deviations)
    s = ends.shape[1]
    sizes = np.maximum(np.abs(ends), np.abs(starts[:, :s])).max(axis=0)
    low, high = np.transpose([bounds_of(plant, name) for name in plant.initial])
    for substeps in [int(given)] if given else _CANDIDATES:
        routine = predicting(replace(shape, substeps=substeps))
        no_covariance = np.zeros(routine.places["Q_root"].stop - routine.places["S"].start)
        found = twin_of(routine)(*starts.T, shape.dt, *low, *high, *no_covariance)[:s].T
        errors = np.abs(found - np.clip(ends, low, high)) / np.where(sizes > 0, sizes, 1.0)
        errors[is_far] /= _FAR
        check = Check.at_most("relative error of one prediction", errors.max(), _ACCURATE)
        if check.passed:
            break
    else:
        if not np.isfinite(check.value):
            raise DesignError(
                f"the filter's prediction over one sample diverges in {count(substeps, 'step')}. "
                "Give more substeps, or a shorter dt."
            )
        warn(
            f"the filter's prediction over one sample is off by {check.value:.2g} of a state's "
            "size. Give more substeps, or a shorter dt."
        )
    return substeps, check


@np.errstate(all="ignore")
def _reference(shape: FilterShape, plant: Model, deviations: Array) -> tuple[Array, Array, Array]:
    """Return rows of the routine's variables, and the states one sample later by SciPy's LSODA.

    The third array marks the rows that have the inputs at their bounds.
    """
    from scipy.integrate import solve_ivp

    routine, s = predicting(shape), len(plant.initial)
    function, clock = scope_of(routine)[f"_{routine.name}_model"], routine.sizes["clock"]
    assert routine.function
    values = values_of(plant)
    nominal = np.array([values.get(name, 0.0) for name in routine.function.variables])
    low, high = np.transpose([bounds_of(plant, name) for name in plant.initial])
    starts = np.tile(nominal, (_TRIALS + 1, 1))
    signs = np.random.default_rng(0).choice([-1, 1], (_TRIALS // 2, s))
    moved = nominal[:s] + _SPREAD * deviations[:s] * np.r_[signs, -signs]
    starts[1:, :s] = np.clip(moved, low, high)
    if not np.isfinite(function(nominal)[0]).all():
        raise DesignError("the plant's rates are not finite at its initial state.")

    names = routine.function.variables
    limits = np.transpose(
        [bounds_of(plant, k) if k in shape.inputs else (np.inf,) * 2 for k in names]
    )
    starts = np.r_[starts, np.where(np.isfinite(limits), limits, nominal)]

    def rates(t: float, x: Array, others: Array) -> Array:
        v = np.r_[np.clip(x, low, high), others]
        if clock:
            v[clock] = t
        return np.asarray(function(v)[0])

    atol = _REFERENCE_RTOL * (np.abs(nominal[:s]) + _SPREAD * deviations[:s] + _REFERENCE_RTOL)
    starts = starts[np.isfinite(function(starts)[0]).all(axis=1)]
    runs = [
        solve_ivp(
            rates,
            (0, shape.dt),
            start[:s],
            "LSODA",
            args=(start[s:],),
            rtol=_REFERENCE_RTOL,
            atol=atol,
        )
        for start in starts
    ]
    ends = np.array([run.y[:, -1] if run.success else np.full(s, np.nan) for run in runs])
    arrived = np.isfinite(ends).all(axis=1)
    if not arrived.any():
        raise DesignError(f"the plant cannot be simulated over one sample of {shape.dt:g}.")
    return starts[arrived], ends[arrived], (starts[arrived, s:] != nominal[s:]).any(axis=1)
