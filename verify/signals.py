"""Time series for parameters and free inputs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..symbolic.model import Model, bounds_of
from ..symbolic.names import Array, Values, listing, name_of, nearest, number, pairs, unknown
from ..symbolic.support.display import Block, Result, count
from ..symbolic.support.errors import DataError, ModelError, warn
from ..symbolic.units import convert


@dataclass(frozen=True, repr=False, eq=False)
class Signal(Result):
    """Values at times, joined by lines or, with ``kind="hold"``, by steps.

    It keeps its end values outside its times. A time that stands twice makes a jump. ``unit`` and
    ``time_unit`` are converted to the model's, if it has units. The values of a ``relative``
    signal are factors on the variable's nominal value, so they follow when that changes.
    """

    times: Any  # given as any sequence of numbers, kept as a read-only array
    values: Any
    kind: str = "linear"
    relative: bool = field(default=False, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)
    time_unit: str | None = field(default=None, kw_only=True)
    source: str | None = field(default=None, kw_only=True)  # the file that it was read from

    def __post_init__(self) -> None:
        if self.kind not in ("linear", "hold"):
            raise DataError(f"a signal's kind is 'linear' or 'hold', not {self.kind!r}.")
        for what in ("times", "values"):
            object.__setattr__(self, what, _series(getattr(self, what), what))
        if self.relative and self.unit:
            raise DataError("a relative signal holds factors, so it has no unit.")
        if len(self.times) != len(self.values):
            raise DataError(f"a signal has {len(self.times)} times but {len(self.values)} values.")
        for i in np.flatnonzero(self.times[1:] < self.times[:-1])[:1]:
            raise DataError(
                f"a signal's times must rise, but {self.times[i + 1]:g} follows {self.times[i]:g}."
            )

    def __call__(self, t: Any) -> Array:
        """Return the value at each time."""
        if self.kind == "linear":
            return np.interp(t, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, t, "right") - 1, 0)]

    def __blocks__(self) -> list[Block]:
        return [
            f"Signal ({self.kind}): {count(len(self.times), 'point')} from t = {self.times[0]:g} "
            f"to {self.times[-1]:g}, between {self.values.min():g} and {self.values.max():g} "
            f"{self.unit or ''}".rstrip()
        ]


def is_constant(signal: Signal, start: float, end: float) -> bool:
    within = signal.values[(signal.times > start) & (signal.times < end)]
    before_end = signal(end if signal.kind == "linear" else np.nextafter(end, start))
    return not np.ptp(np.r_[signal(start), within, before_end])


def _series(given: Any, what: str) -> Array:
    """Return a read-only array of floats, copying unless it is one already."""
    try:
        array = (
            np.ma.filled(given.astype(float), np.nan)
            if np.ma.is_masked(given)
            else np.asarray(given)
        )
        if array.dtype.kind in "mMUSc":
            raise TypeError
        if array.flags.writeable or array.dtype != float or not array.flags.c_contiguous:
            array = np.array(array, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"a signal's {what} must be plain numbers.") from None
    if array.ndim != 1 or not len(array):
        raise DataError(f"a signal's {what} must be a list of numbers, not of shape {array.shape}.")
    for i in np.flatnonzero(~np.isfinite(array))[:1]:
        raise DataError(f"a signal's {what} must be finite, but entry {i} is {array[i]}.")
    array.flags.writeable = False
    return array


def spelt_like(name: str, known: Collection[str]) -> str | None:
    """Return the one known name that differs from ``name`` at most in case or spacing."""
    if name in known:
        return name
    found = [k for k in known if _folded(k) == _folded(name)]
    return found[0] if len(found) == 1 else None


def _folded(name: str) -> str:
    return "_".join(name.casefold().replace("-", " ").split())


def bind(signals: Values | None, model: Model) -> dict[str, Signal]:
    """Return the signals under the model's names and in its units. A number is a constant.

    A column of a file that the model lacks is reported and left out; any other is an error.
    """
    known = {**model.inputs.by_name, **model.parameters.by_name}
    bound: dict[str, Signal] = {}
    ignored: dict[str, str] = {}
    for variable, signal in pairs(signals, "signals"):
        given = name_of(variable)
        if not isinstance(signal, Signal):
            if callable(signal) or np.ndim(np.asarray(signal, dtype=object)):
                raise DataError(f"give the signal {given!r} as Signal(times, values) or a number.")
            signal = Signal(np.zeros(1), np.array([number(signal, f"the signal {given!r}")]))
        name = spelt_like(given, known) if signal.source else given
        if name in bound:
            raise DataError(f"two signals are given for {name!r}.")
        if name in known:
            bound[name] = _converted(signal, name, model)
        elif signal.source:
            ignored[given] = signal.source
        elif given in model.definitions or given in model.initial:
            raise ModelError(f"{given!r} is computed by the model or its controller: no signal.")
        elif given.endswith("_setpoint") and not any(k.endswith("_setpoint") for k in known):
            raise ModelError(f"the loop has no {given!r}. An LQR gets set points from integral=.")
        else:
            raise unknown(given, known, "parameter or free input")
    if ignored:
        _report_ignored(ignored, known.keys() - bound.keys(), bool(bound))
    return bound


def _report_ignored(ignored: Mapping[str, str], free: Collection[str], others: bool) -> None:
    close = {name: nearest(name, sorted(free), 0.7) for name in ignored}
    names = listing(f"{k!r} (did you mean {v!r}?)" if v else repr(k) for k, v in close.items())
    source = next(iter(ignored.values()))
    remedy = "Map a column with --column OLD=NEW, or columns= in read_signals."
    if not others:
        raise DataError(f"{source}: no column is a parameter or free input: {names}. {remedy}")
    warn(f"{source}: ignored {count(len(ignored), 'column')}: {names}. {remedy}")


def _converted(signal: Signal, name: str, model: Model) -> Signal:
    changes: dict[str, Any] = {}
    unit, clock = model.units.get(name), model.time_unit
    try:
        if signal.unit and unit and signal.unit != unit:
            changes |= {"values": convert(signal.values, signal.unit, unit), "unit": unit}
        if signal.time_unit and clock and signal.time_unit != clock:
            changes |= {"times": convert(signal.times, signal.time_unit, clock), "time_unit": clock}
    except ModelError as error:
        raise DataError(f"{signal.source or 'the signal'}, {name}: {error}") from None
    if signal.unit and not unit:
        warn(f"{name} comes in {signal.unit}, but has no unit in the model; it is used as it is.")
    signal = replace(signal, **changes) if changes else signal
    low, high = bounds_of(model, name)
    if not signal.relative and (outside := (signal.values < low) | (signal.values > high)).any():
        warn(
            f"the signal of {name} leaves its bounds of {low:g} to {high:g}, with "
            f"{signal.values[outside][0]:g} at t = {signal.times[outside][0]:g}."
        )
    return signal
