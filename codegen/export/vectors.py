"""Test vectors, and the number of Runge-Kutta steps that they show to be enough."""

from dataclasses import astuple, dataclass
from types import SimpleNamespace

import numpy as np

from ...symbolic.model import bounds_of
from ...symbolic.names import Array
from ...symbolic.roles import ACCEPTED, DEVIATION, DIFFERENCES, ESTIMATE, FILTERED, INNOVATION
from ...symbolic.support.errors import ExportError
from .description import Description, Field
from .numpy_code import DOUBLE_TOLERANCE, loaded

# The inputs: a sine about each nominal value, with these events in it.
_SAMPLES = 40
_MOST_WAITING = 200  # further samples, so that what goes into a dead time is seen to come out
_SMALL_SWING = 0.02  # of the nominal value, in the first half: the actuators stay within limits
_LARGE_SWING = 0.5  # in the second half, to reach the limits
_FREQUENCY = 0.7  # radians a sample, so that no value repeats
_PHASE_STEP = 2.1  # radians from one input to the next, so that they do not move together
_DECIMALS = 3  # of the sine, so that every machine's libm gives the same files
LOST_SAMPLE = _SAMPLES // 4  # the first input is NaN
_AT_UPPER_BOUND = slice(-8, -6)
_AT_LOWER_BOUND = slice(-4, -2)
_TIME_OFFSET = 0.137  # samples; on the grid, a switch in time would hang on rounding

# What the self-test allows in single precision, relative to an output's largest value.
_SINGLE_TOLERANCE = 1e-4  # about a thousand roundings of a float
_ROUNDING_MARGIN = 10  # times the error that single precision shows in NumPy

# The number of Runge-Kutta steps in a sample.
_LONGEST_STEP = 2  # time constants; the classical method is stable up to 2.78
_STEP_TOLERANCE = 1e-5  # how far twice as many may move a state, relative to its largest value
_MOST_SUBSTEPS = 4096  # more would be too slow for a controller


@dataclass(frozen=True)
class Vectors:
    """Inputs for successive steps from ``init``, with the outputs and status that must follow."""

    inputs: Array
    outputs: Array
    status: Array
    states: Array
    first_outputs: tuple[float, ...]  # those that ``init`` leaves to be held
    pasts: tuple[float, ...]  # and what it fills each delay's ring with

    def tolerances(self, d: Description, single: bool) -> Array:
        """Return how far each output may be off in the self-test."""
        sizes = np.abs(self.outputs).max(axis=0, initial=0.0)
        if not single:
            return DOUBLE_TOLERANCE * sizes
        # An estimate or a rate may be a small difference of large terms, and bears their rounding.
        # A command is not: if single precision cannot give it, the self-test should say so.
        roles = [d.model.internal.roles.get(f.name) for f in d.outputs]
        kinds = (ESTIMATE, FILTERED, DEVIATION, INNOVATION, ACCEPTED, *DIFFERENCES)
        estimates = np.array([role is not None and role.kind in kinds for role in roles], bool)
        rounding = np.zeros(len(sizes))
        if estimates.any():
            module = loaded(d)
            module.scope["float"] = np.float32  # which the module converts all its numbers to
            rounded = _replay(d, module, self.inputs, d.substeps).outputs
            errors = np.nan_to_num(np.abs(rounded - self.outputs).max(axis=0))
            rounding = np.where(estimates, errors, 0.0)
        return np.maximum(_SINGLE_TOLERANCE * sizes, _ROUNDING_MARGIN * rounding)

    def csv(self, d: Description) -> str:
        """Return the table that the NumPy module's self-test reads."""
        names = [*(f.identifier for f in (*d.inputs, *d.outputs)), "status"]
        rows = np.c_[self.inputs, self.outputs, self.status].tolist()
        return "".join(",".join(map(str, row)) + "\n" for row in (names, *rows))


def make_vectors(d: Description) -> Vectors:
    """Return the vectors, from the NumPy code. For the rk4 scheme, this sets ``d.substeps``."""
    inputs, module = _inputs(d), loaded(d)
    if d.scheme != "rk4":
        return _replay(d, module, inputs)
    assert d.dt
    substeps = max(int(np.ceil(d.fastest_rate() * d.dt / _LONGEST_STEP)), 1)
    coarse = _replay(d, module, inputs, substeps) if substeps <= _MOST_SUBSTEPS else None
    while coarse and substeps <= _MOST_SUBSTEPS:
        fine = _replay(d, module, inputs, 2 * substeps)
        if _agree(coarse, fine):
            d.substeps = substeps
            return coarse
        substeps, coarse = 2 * substeps, fine
    raise ExportError(
        f"a sample of dt = {d.dt:g} is too long for the dynamics of {d.model.name!r}: "
        f"{_MOST_SUBSTEPS} Runge-Kutta steps do not follow them. Use a shorter one."
    )


def _agree(coarse: Vectors, fine: Vectors) -> bool:
    """Return whether the runs have the same states and statuses, and their first step succeeds."""
    allowed = _STEP_TOLERANCE * np.abs(fine.states).max(axis=0)
    same_states = (np.abs(coarse.states - fine.states) <= allowed).all()
    return bool(same_states and (fine.status == coarse.status).all() and fine.status[0] == 0)


def _inputs(d: Description) -> Array:
    """Return a row of inputs for each sample. They are rounded to single precision."""
    waiting = min(max((ring.samples for ring in d.rings), default=0), _MOST_WAITING)
    inputs = np.empty((_SAMPLES + waiting, len(d.inputs)))
    for j, field in enumerate(d.inputs):
        if field.name == d.model.internal.equations.time:
            inputs[:, j] = (np.arange(len(inputs)) + _TIME_OFFSET) * (d.dt or 1.0)
        else:
            inputs[:, j] = np.resize(_swings(d, field, phase=_PHASE_STEP * j), len(inputs))
    with np.errstate(over="ignore"):
        rounded = inputs.astype(np.float32).astype(float)
    inputs = np.where(np.isfinite(rounded), rounded, inputs)
    inputs[LOST_SAMPLE, :1] = np.nan
    return inputs


def _swings(d: Description, field: Field, phase: float) -> Array:
    """Return one input's values: small swings, then large ones, and each of its bounds."""
    k = np.arange(_SAMPLES)
    low, high = bounds_of(d.model, field.name)
    amplitude = np.where(k < _SAMPLES // 2, _SMALL_SWING, _LARGE_SWING)
    swing = amplitude * np.round(np.sin(_FREQUENCY * k + phase), _DECIMALS)
    values = np.clip(field.value + (abs(field.value) or 1.0) * swing, low, high)
    if np.isfinite(low):
        values[_AT_LOWER_BOUND] = low
    if np.isfinite(high):
        values[_AT_UPPER_BOUND] = high
    return values


def _replay(d: Description, module: SimpleNamespace, inputs: Array, substeps: int = 1) -> Vectors:
    """Step the NumPy module through the inputs, from its initial state."""
    module.scope["SUBSTEPS"] = substeps
    parameters = module.Parameters()
    state = module.init(parameters)
    if not np.isfinite(astuple(state.last)).all():
        raise ExportError(
            f"{d.model.name!r} has no finite outputs at its initial state and nominal inputs, so "
            "there is nothing to hold if the first measurement is lost. Give other values."
        )
    first_outputs = tuple(map(float, astuple(state.last)))
    pasts = tuple(float(ring[0]) for ring in state.rings) if d.delayed else ()
    outputs, statuses, states = [], [], []
    for row in inputs:
        out, status = module.step(state, parameters, module.Inputs(*row))
        outputs.append(astuple(out))
        statuses.append(status)
        states.append(astuple(state.x))
    return Vectors(
        inputs=inputs,
        outputs=np.array(outputs, dtype=float),
        status=np.array(statuses, dtype=float),
        states=np.array(states, dtype=float),
        first_outputs=first_outputs,
        pasts=pasts,
    )
