"""Putting sensors and loads between a plant and its controller.

The plant's variables keep their names and their meaning. The controller reads ``<y>_measured`` in
place of y, and the plant's equations get ``<u>_applied``, which is the command u plus ``<u>_load``.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from ..symbolic.closed_loop import Loop, close_loop
from ..symbolic.equations import CACHE_SIZE
from ..symbolic.events import Event
from ..symbolic.join import join_as_they_are
from ..symbolic.model import Model, renamed, replaced, rewired, with_values
from ..symbolic.names import Name, Values, listing, pairs, resolve, unused_name
from ..symbolic.roles import APPLIED, FAILS, LOAD, LOST, NOISE, READING, RESOLUTION, STARTED, Role
from ..symbolic.support.errors import ModelError, warn
from .sensor import Sensor, failure_of, noise_of
from .signals import Signal

START_EVENT = "a sensor starts"  # it is no event of the plant's, so a run does not list it

# The share of the resolution over which a reading ramps to the next. A continuous controller would
# otherwise chatter without end where it holds the variable on a step.
_RAMP = 1e-3
_SAMPLED_RAMP = 1e-12

_KINDS = (READING, "lagged", "lag", "bias", NOISE, RESOLUTION, "ramp", FAILS, "kept", STARTED)


class _Shape(NamedTuple):
    """What decides a sensor's equations."""

    lags: bool
    rounds: bool
    fails: bool
    keeps_last: bool
    dt: float | None  # the plant's


def instrumented(
    loop: Loop,
    sensors: Mapping[Name, Sensor] | None,
    loads: Values | None,
    end: float,
    dt: float | None,
) -> tuple[Loop, dict[str, object]]:
    """Return the loop with its sensors and loads, and the signals that drive them until ``end``."""
    given_sensors, given_loads = list(pairs(sensors, "sensors")), list(pairs(loads, "loads"))
    if not given_sensors and not given_loads:
        return loop, {}
    plant, controller = loop.plant, loop.controller
    taken = set(loop.model.internal.equations.names)
    signals: dict[str, object] = {}

    for variable, load in given_loads:
        u = resolve(variable, loop.plant.inputs, "input")
        if isinstance(load, Signal) and load.relative:
            raise ModelError(
                f"the load on {u!r} is added to it, so it cannot be a relative signal."
            )
        applied, name = (_new_name(Role(kind, u), taken) for kind in (APPLIED, LOAD))
        plant, signals[name] = _with_load(plant, u, applied, name), load

    for variable, sensor in given_sensors:
        y = _measured_variable(variable, sensor, loop)
        names = {kind: _new_name(Role(kind, y), taken) for kind in _KINDS}
        plant = join_as_they_are([plant, _sensor(loop.plant, y, sensor, names, dt)], plant.name)
        if sensor.noise:
            signals[names[NOISE]] = noise_of(sensor, y, end, dt)
        if sensor.dropouts:
            # A filter that can skip a reading is told of each dropout.
            roles = controller.internal.roles if controller else {}
            told = [name for name, role in roles.items() if role == Role(LOST, y)]
            signals |= dict.fromkeys((names[FAILS], *told), failure_of(sensor))
        if controller and y in (*controller.inputs, *controller.parameters):
            controller = rewired(controller, {y: names[READING]})
    return close_loop(plant, controller, sampled=dt is not None), signals


def _new_name(role: Role, taken: set[str]) -> str:
    name = unused_name(role.usual_name, taken)
    taken.add(name)
    return name


def _measured_variable(variable: Name, sensor: Sensor, loop: Loop) -> str:
    y = resolve(variable, loop.plant.internal.equations.names, "variable of the plant")
    if not isinstance(sensor, Sensor):
        raise ModelError(f"the sensor of {y!r} must be a Sensor, not a {type(sensor).__name__}.")
    if y in loop.commands:
        raise ModelError(
            f"the controller sets {y!r}, so it has no sensor. To disturb it, use loads."
        )
    if loop.controller and y not in loop.controller.inputs:
        warn(
            f"the controller does not read {y!r}, so its sensor has no effect on the loop. It "
            f"reads {listing(loop.controller.inputs)}."
        )
    return y


def _with_load(plant: Model, u: str, applied: str, load: str) -> Model:
    inner = renamed(plant, {u: applied})
    # The limits stay with the command, and the load may take the plant beyond them.
    inner = replaced(inner, bounds=plant.bounds, rate_limits=plant.rate_limits)
    adder = with_values(_adder(u, applied, load), {u: plant.inputs[u]})
    if u in plant.units:
        adder = replaced(adder, units=adder.units | dict.fromkeys((u, load), plant.units[u]))
    roles = {**plant.internal.roles, applied: Role(APPLIED, u), load: Role(LOAD, u)}
    return replaced(join_as_they_are([inner, adder], plant.name), roles=roles)


@lru_cache(maxsize=CACHE_SIZE)
def _adder(u: str, applied: str, load: str) -> Model:
    total = sp.Symbol(u) + sp.Symbol(load)
    return Model(inputs={u: 0}, parameters={load: 0}, outputs={applied: total})


def _sensor(plant: Model, y: str, sensor: Sensor, names: dict[str, str], dt: float | None) -> Model:
    """Return a sensor as a model, with ``names`` for its variables, by their kind."""
    shape = _Shape(
        lags=bool(sensor.lag),
        rounds=bool(sensor.resolution),
        fails=bool(sensor.dropouts),
        keeps_last=sensor.dropout_value is None,
        dt=plant.dt,
    )
    values = {
        "lag": sensor.lag,
        "bias": sensor.bias,
        RESOLUTION: sensor.resolution,
        "ramp": _SAMPLED_RAMP if dt else _RAMP,
        "kept": sensor.dropout_value,
    }
    model = _equations(y, tuple(names.values()), shape)
    model = with_values(model, {names[kind]: value or 0.0 for kind, value in values.items()})
    present = {kind: name for kind, name in names.items() if name in model.internal.equations.names}
    in_own_unit = (READING, "lagged", NOISE) if y in plant.units else ()
    units = {present[kind]: plant.units[y] for kind in in_own_unit if kind in present}
    roles = {name: Role(kind, y) for kind, name in present.items()}
    return replaced(model, units=model.units | units, roles=roles)


@lru_cache(maxsize=CACHE_SIZE)
def _equations(y: str, names: tuple[str, ...], shape: _Shape) -> Model:
    reading, lagged, lag, bias, noise, resolution, ramp, fails, kept, started = map(
        sp.Symbol, names
    )
    half = sp.Rational(1, 2)
    value: sp.Expr = sp.Symbol(y)
    states, events, parameters = {}, [], [bias, noise]

    if shape.lags:
        speed = (1 - sp.exp(-shape.dt / lag)) / shape.dt if shape.dt else 1 / lag
        states[lagged] = speed * (value - lagged)
        states[started] = sp.S.Zero
        start = {lagged: value, started: 1}
        events.append(Event(started < half, start, name=START_EVENT, at_start=True))
        # Before the start, which a dead time looks back to, the lag is at rest.
        value = sp.Piecewise((lagged, started > half), (value, True))
        parameters.append(lag)
    value += bias + noise

    if shape.rounds:
        steps = value / resolution + half
        whole = sp.floor(steps)
        rounded = resolution * (whole + sp.Max(steps - whole - 1 + ramp, 0) / ramp)
        # Margins set the resolution to zero, since a staircase has no slope.
        value = sp.Piecewise((rounded, resolution > 0), (value, True))
        parameters += [resolution, ramp]

    if shape.fails:
        if shape.keeps_last:
            states[kept] = sp.S.Zero
            events.append(Event(fails > half, {kept: value}, name=f"{y} drops out", at_start=True))
        value = sp.Piecewise((kept, fails > half), (value, True))
        parameters += [fails] if shape.keeps_last else [fails, kept]

    return Model(
        states=states,
        inputs={y: 0},
        parameters=dict.fromkeys(parameters, 0),
        outputs={reading: value},
        events=events,
        dt=shape.dt,
    )
