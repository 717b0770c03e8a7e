"""One experiment's data, split into what drives the model and what was measured."""

import datetime
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from ...design.steady_state.operating_point import OperatingPoint
from ...symbolic.calculus import substitute, symbol_names
from ...symbolic.model import Model, values_of, with_values
from ...symbolic.names import Array, Values, listing, name_of, number, pairs, resolve
from ...symbolic.support.errors import DataError, ModelError, warn
from ...symbolic.units import convert
from ..signals import Formula, Signal, bind, in_model_units, on_samples, spelt_like

Start: TypeAlias = Values | OperatingPoint | Callable[[Model], Values | OperatingPoint] | None

_FEWEST_LOGGED = 10  # points; a signal with fewer is a ramp or a step that is meant to stay
_OVERHANG = 3  # of a log's longest interval, by which a run may pass its ends unremarked


@dataclass(frozen=True)
class Experiment:
    """Signals in the model's names and units, and where the run starts."""

    drivers: dict[str, Signal]
    measured: dict[str, Signal]
    start: Start
    times: Array  # of all measurements, each once

    def places(self, name: str) -> Array:
        """Return where a measurement's times lie among ``times``."""
        return np.searchsorted(self.times, self.measured[name].times)

    def started(self, model: Model) -> Model:
        """Return the model with this experiment's initial state."""
        start = self.start
        at_first = with_values(model, {name: float(s(0.0)) for name, s in self.drivers.items()})
        if callable(start):
            start = start(at_first)
        if isinstance(start, OperatingPoint):  # its inputs are the past that a dead time sees
            at_rest = values_of(start.model)
            kept = (name for name in (*model.initial, *self.drivers) if name in at_rest)
            return with_values(model, {name: at_rest[name] for name in kept})
        given = {resolve(k, model.initial, "state"): v for k, v in pairs(start, "initial")}
        return with_values(model, {k: _value(k, value, at_first) for k, value in given.items()})


def _value(state: str, value: object, model: Model) -> float:
    if isinstance(value, sp.Expr) and value.free_symbols:
        known = model.inputs.by_name | model.parameters.by_name
        names = [resolve(name, known, "input or parameter") for name in symbol_names(value)]
        value = substitute(value, {name: sp.Float(known[name]) for name in names})
    return number(value, f"the initial value of {state!r}")


def experiments_of(
    model: Model,
    data: Values | Sequence[Values],
    initial: Start | Sequence[Start],
    estimated: Collection[str] = (),
) -> list[Experiment]:
    """Return the experiments in a user's ``data`` and ``initial``."""
    sets: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    starts: list[Any] = (
        list(initial) if isinstance(initial, list | tuple) else [initial] * len(sets)
    )
    if not sets:
        raise DataError("the data hold no experiment.")
    if len(starts) != len(sets):
        raise DataError(f"there are {len(sets)} experiments, but {len(starts)} initial states.")
    return [_experiment(model, each, start, estimated) for each, start in zip(sets, starts)]


def _experiment(model: Model, data: Values, start: Start, estimated: Collection[str]) -> Experiment:
    equations = model.internal.equations
    computed = [*equations.states, *equations.definitions]
    free = [*model.inputs, *model.parameters]
    measured, others, ignored = {}, {}, []
    for given, value in _aligned({name_of(k): v for k, v in pairs(data, "the data")}).items():
        is_column = isinstance(value, Signal) and value.source
        known = [*computed, *free]
        name = spelt_like(given, known) if is_column else resolve(given, known, "variable")
        if name is None:
            ignored.append(given)
        elif name in measured or name in others:
            raise DataError(f"two signals are given for {name!r}.")
        elif name in computed:
            measured[name] = _measurement(name, value, model)
        elif name in estimated:
            raise DataError(f"{name!r} is in the data, so it cannot also be estimated.")
        else:
            others[name] = value
    remedy = "Map a column with --column OLD=NEW, or columns= in read_signals."
    if not measured:
        raise DataError(
            f"the data hold no measurement: none of {listing([*others, *ignored])} is a state or "
            f"an output, such as {listing(equations.outputs or equations.states)}. {remedy}"
        )
    if ignored:
        warn(f"ignored what the model lacks: {listing(map(repr, ignored))}. {remedy}")

    if model.dt:
        measured = {name: on_samples(signal, model.dt) for name, signal in measured.items()}
    times = np.unique(np.concatenate([signal.times for signal in measured.values()]))
    if times[-1] <= 0:
        raise DataError("the measurements must go on past t = 0.")
    nominal = values_of(model)
    drivers = {name: _plain(s, nominal[name]) for name, s in bind(others, model).items()}
    if model.dt:
        drivers = {name: on_samples(signal, model.dt) for name, signal in drivers.items()}
    _warn_of_short_drivers(drivers, times[-1])
    return Experiment(drivers, measured, start, times)


def _aligned(data: Mapping[str, object]) -> dict[str, object]:
    """Return the data with dated signals, which may be of several files, on one axis of time."""
    dated = {k: s for k, s in data.items() if isinstance(s, Signal) and s.start and s.time_unit}
    starts = {name: signal.start for name, signal in dated.items() if signal.start}
    moved = {}
    for name, start in starts.items():
        signal, days = dated[name], (start - min(starts.values())) / datetime.timedelta(days=1)
        if days:
            shift = convert(days, "d", str(signal.time_unit))
            moved[name] = replace(signal, times=signal.times + shift, start=None)
    return {**data, **moved}


def _measurement(name: str, value: object, model: Model) -> Signal:
    if not isinstance(value, Signal) or isinstance(value, Formula) or value.relative:
        raise ModelError(
            f"{name!r} is computed by the model, so it is a measurement: give it as "
            "Signal(times, values). A known initial value goes in initial=."
        )
    signal = in_model_units(value, name, model)
    if signal.times[0] < 0:
        raise DataError(
            f"{name} is measured from t = {signal.times[0]:g}, but a model starts at t = 0. Shift "
            "the times, or leave out the earlier ones."
        )
    return signal


def _plain(signal: Signal, nominal: float) -> Signal:
    """Return a bound signal that needs no further conversion, and follows no nominal value."""
    if isinstance(signal, Formula):
        return signal
    return Signal(signal.times, signal.values * (nominal if signal.relative else 1), signal.kind)


def _warn_of_short_drivers(drivers: Mapping[str, Signal], end: float) -> None:
    for name, signal in drivers.items():
        t = signal.times
        is_log = signal.kind == "linear" and len(t) >= _FEWEST_LOGGED
        if is_log and max(t[0], end - t[-1]) > _OVERHANG * np.diff(t).max():
            warn(
                f"{name} is known from t = {t[0]:g} to {t[-1]:g}, but the run goes from 0 to "
                f"{end:g}. Outside, it keeps its end values."
            )
