"""Time series for parameters and free inputs."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from datetime import datetime
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..codegen.expression import evaluate
from ..symbolic.calculus import symbol_names
from ..symbolic.equations import Equations
from ..symbolic.model import Model, bounds_of
from ..symbolic.names import Array, Values, listing, name_of, nearest, number, pairs, unknown
from ..symbolic.plain import plain
from ..symbolic.roles import LOAD
from ..symbolic.support.display import Block, Result, count
from ..symbolic.support.errors import DataError, ModelError, warn
from ..symbolic.units import convert, convert_difference

_JUST_AFTER = 1e-15  # of a sample's time, so that a step at 0.9 is seen at the third sample of 0.3
_WRITTEN_DIGITS = 14  # of the largest time; conversion to days and back spoils the next two
_ROUNDED_TIME = 0.01  # of a sample; a log's times have a few decimals, or are single floats
_SIMILAR = 0.7  # difflib's ratio for "did you mean"; a file has many columns that mean nothing


@dataclass(frozen=True, repr=False, eq=False)
class Signal(Result):
    """A time series that drives a parameter or a free input in a simulation.

    Before its first time and after its last, it keeps its end values. ``signal(t)`` gives its
    value at any times.

    Parameters
    ----------
    times, values
        Finite numbers, equally many, which are kept as read-only arrays. The times must not fall.
        A time that stands twice makes a jump.
    kind
        ``"linear"`` joins the values by straight lines. ``"hold"`` keeps each until the next time.
    relative
        Makes the values factors on the variable's nominal value, so they follow when that changes.
    unit, time_unit
        The units of the values and of the times. They are converted to the model's, if it has any.
    source
        The file that it was read from, which ``read_signals`` sets. The name of such a signal is
        matched whatever its case, and it is left out with a warning if the model lacks it.
    start
        The date of time zero, which ``read_signals`` sets. By it, ``fit`` aligns several files.
    written_time_unit
        The unit of time in that file. A model that has none of its own gets the times in this one.

    Raises
    ------
    DataError
        If the times or the values are not as above, ``kind`` is unknown, or a relative signal has
        a unit.

    Examples
    --------
    >>> import symloop as sl
    >>> ramp = sl.Signal([0, 10], [500, 550])
    >>> ramp([0, 5, 20]).tolist()
    [500.0, 525.0, 550.0]

    A step of 20 % at t = 5, for use as ``simulate(..., signals={"S_f": step})``:

    >>> step = sl.Signal([0, 5], [1.0, 1.2], "hold", relative=True)
    >>> step([4.9, 5]).tolist()
    [1.0, 1.2]
    """

    times: Array
    values: Array
    kind: str = "linear"
    _: KW_ONLY
    relative: bool = False
    unit: str | None = None
    time_unit: str | None = None
    source: str | None = None
    start: datetime | None = None
    written_time_unit: str | None = None

    if TYPE_CHECKING:  # the fields are arrays, but any sequence of numbers may be given

        def __init__(
            self,
            times: ArrayLike,
            values: ArrayLike,
            kind: str = "linear",
            *,
            relative: bool = False,
            unit: str | None = None,
            time_unit: str | None = None,
            source: str | None = None,
            start: datetime | None = None,
            written_time_unit: str | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        if self.kind not in ("linear", "hold"):
            raise DataError(f"a signal's kind is 'linear' or 'hold', not {self.kind!r}.")
        object.__setattr__(self, "times", _read_only_floats(self.times, "times"))
        object.__setattr__(self, "values", _read_only_floats(self.values, "values"))
        if self.relative and self.unit:
            raise DataError("a relative signal holds factors, so it has no unit.")
        if len(self.times) != len(self.values):
            raise DataError(f"a signal has {len(self.times)} times but {len(self.values)} values.")
        falls = np.flatnonzero(self.times[1:] < self.times[:-1])
        if len(falls):
            i = falls[0]
            raise DataError(
                f"a signal's times must rise, but {self.times[i + 1]:g} follows {self.times[i]:g}."
            )

    def __call__(self, t: ArrayLike) -> Array:
        """Return the value at each of the times ``t``."""
        if self.kind == "linear":
            return np.interp(np.asarray(t), self.times, self.values)
        latest = np.searchsorted(self.times, np.asarray(t), "right") - 1
        return self.values[np.maximum(latest, 0)]

    def __blocks__(self) -> list[Block]:
        return [
            f"Signal ({self.kind}): {count(len(self.times), 'point')} from t = {self.times[0]:g} "
            f"to {self.times[-1]:g}, between {self.values.min():g} and {self.values.max():g} "
            f"{self.unit or ''}".rstrip()
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Formula(Signal):
    """A signal that is an expression of its one symbol, time. Its points are a placeholder."""

    expression: sp.Expr = sp.S.Zero

    def __call__(self, t: ArrayLike) -> Array:
        [time] = symbol_names(self.expression)
        values = evaluate(_clock(time), self.expression, lambda _: t)
        return np.broadcast_to(values, np.shape(t))

    def __blocks__(self) -> list[Block]:
        return [f"Signal: {self.expression}"]


@cache
def _clock(time: str) -> Equations:
    """Return equations whose only variable is time."""
    return Equations({}, (), (), {}, (), time, {})


def at_samples(signal: Signal, dt: float, end: float) -> Signal:
    """Return the signal as a discrete plant sees it: held from each sample to the next."""
    if signal.source:
        signal = on_samples(signal, dt)
    if signal.kind == "hold" and not isinstance(signal, Formula):  # only a few samples matter
        first = np.floor(np.clip(signal.times, 0, end) / dt)
        counts = np.unique(np.r_[0, first, first + 1])
    else:
        counts = np.arange(np.floor(end / dt) + 2)
    times = counts * dt
    values = signal(times * (1 + _JUST_AFTER))
    return Signal(times, values, "hold", relative=signal.relative)


def on_samples(signal: Signal, dt: float) -> Signal:
    """Return logged data with each time that is a sample's, but for its rounding, exactly so."""
    nearest_samples = np.round(signal.times / dt) * dt
    is_near = np.abs(signal.times - nearest_samples) < _ROUNDED_TIME * dt
    return replace(signal, times=np.where(is_near, nearest_samples, signal.times))


def is_constant(signal: Signal, start: float, end: float) -> bool:
    """Whether the signal keeps one value from ``start`` until just before ``end``."""
    if isinstance(signal, Formula):
        return False
    within = signal.values[(signal.times > start) & (signal.times < end)]
    before_end = signal(end if signal.kind == "linear" else np.nextafter(end, start))
    return not np.ptp(np.r_[signal(start), within, before_end])


def _read_only_floats(given: Array, what: str) -> Array:
    """Return a read-only array of floats, copying unless it is one already."""
    try:
        if np.ma.is_masked(given):
            array = np.ma.filled(given.astype(float), np.nan)
        else:
            array = np.asarray(given)
        if array.dtype.kind in "mMUSc":  # NumPy would cast durations, dates, text and complex
            raise TypeError
        if array.flags.writeable or array.dtype != float or not array.flags.c_contiguous:
            array = np.array(array, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"a signal's {what} must be plain numbers.") from None
    if array.ndim != 1 or not len(array):
        raise DataError(f"a signal's {what} must be a list of numbers, not of shape {array.shape}.")
    not_finite = np.flatnonzero(~np.isfinite(array))
    if len(not_finite):
        i = not_finite[0]
        raise DataError(f"a signal's {what} must be finite, but entry {i} is {array[i]}.")
    array.flags.writeable = False
    return array


def times_as_written(signal: Signal) -> Array:
    """Return a signal's times in the unit that its file has them in."""
    if not signal.time_unit or signal.written_time_unit in (None, signal.time_unit):
        return signal.times
    times = convert(signal.times, signal.time_unit, str(signal.written_time_unit))
    return np.round(times, _WRITTEN_DIGITS - int(np.log10(np.abs(times).max() or 1)) - 1)


def spelt_like(name: str, known: Collection[str]) -> str | None:
    """Return the one known name that differs from ``name`` at most in case or spacing."""
    if name in known:
        return name
    found = [other for other in known if _folded(other) == _folded(name)]
    return found[0] if len(found) == 1 else None


def _folded(name: str) -> str:
    return "_".join(name.casefold().replace("-", " ").split())


def bind(signals: Values | None, model: Model) -> dict[str, Signal]:
    """Return the signals under the model's names and in its units. A number is a constant.

    A column of a file that the model lacks is reported and left out; any other is an error.
    """
    known = {**model.inputs.by_name, **model.parameters.by_name}
    bound: dict[str, Signal] = {}
    ignored: dict[str, str] = {}  # the file of each column
    for variable, value in pairs(signals, "signals"):
        given = name_of(variable)
        signal = _as_signal(value, given, model)
        name = spelt_like(given, known) if signal.source else given
        if name in bound:
            raise DataError(f"two signals are given for {name!r}.")
        if name in known:
            bound[name] = in_model_units(signal, name, model)
            _warn_if_out_of_bounds(bound[name], name, model)
        elif signal.source:
            ignored[given] = signal.source
        elif given in model.definitions or given in model.initial:
            raise ModelError(f"{given!r} is computed by the model or its controller: no signal.")
        elif given.endswith("_setpoint") and not any(k.endswith("_setpoint") for k in known):
            raise ModelError(f"the loop has no {given!r}. An LQR gets set points from integral=.")
        else:
            raise unknown(given, known, "parameter or free input")
    if ignored:
        _report_ignored(ignored, free=known.keys() - bound.keys(), any_bound=bool(bound))
    return bound


def _as_formula(value: sp.Expr, name: str, model: Model) -> Formula:
    expression = plain(value, f"the signal {name!r}")
    equations, symbols = model.internal.equations, sorted(symbol_names(expression))
    is_time = symbols[0] == (equations.time or "t") or symbols[0].casefold() in ("t", "time")
    if (
        len(symbols) > 1
        or not is_time
        or (symbols[0] in equations.names and symbols[0] != equations.time)
    ):
        raise DataError(
            f"the signal {name!r} holds {listing(symbols)}, but may hold only time, "
            f"{equations.time or 't'}. Put numbers in for the rest, or make it a controller."
        )
    return Formula(np.zeros(1), np.zeros(1), expression=expression)


def _as_signal(value: Signal | sp.Expr | float, name: str, model: Model) -> Signal:
    if isinstance(value, Signal):
        return value
    if isinstance(value, sp.Expr) and value.has(sp.Sum, sp.Product, sp.Derivative):
        value = value.doit()
    if isinstance(value, sp.Expr) and value.free_symbols:
        return _as_formula(value, name, model)
    if callable(value) or np.ndim(np.asarray(value, dtype=object)) > 0:
        raise DataError(
            f"give the signal {name!r} as Signal(times, values) or a number, or as a sympy "
            "expression of t."
        )
    return Signal(np.zeros(1), np.array([number(value, f"the signal {name!r}")]))


def _report_ignored(ignored: Mapping[str, str], free: Collection[str], any_bound: bool) -> None:
    """Warn of the columns that match no variable. It is an error if no signal matched at all."""
    described = []
    for column in ignored:
        close = nearest(column, sorted(free), _SIMILAR)
        described.append(f"{column!r} (did you mean {close!r}?)" if close else repr(column))
    names = listing(described)
    source = next(iter(ignored.values()))
    remedy = "Map a column with --column OLD=NEW, or columns= in read_signals."
    if not any_bound:
        raise DataError(f"{source}: no column is a parameter or free input: {names}. {remedy}")
    warn(f"{source}: ignored {count(len(ignored), 'column')}: {names}. {remedy}")


def in_model_units(signal: Signal, name: str, model: Model) -> Signal:
    """Return the signal in the unit of the variable ``name``, and in the model's unit of time."""
    unit, time_unit = model.units.get(name), model.time_unit
    changes: dict[str, Any] = {}
    try:
        if signal.unit and unit and signal.unit != unit:
            role = model.internal.roles.get(name)
            conversion = convert_difference if role and role.kind == LOAD else convert
            changes.update(values=conversion(signal.values, signal.unit, unit), unit=unit)
        if signal.time_unit and time_unit and signal.time_unit != time_unit:
            is_as_written = time_unit == signal.written_time_unit
            times = convert(signal.times, signal.time_unit, time_unit)
            changes.update(times=times_as_written(signal) if is_as_written else times)
            changes.update(time_unit=time_unit)
    except ModelError as error:
        raise DataError(f"{signal.source or 'the signal'}, {name}: {error}") from None
    if signal.written_time_unit and not time_unit:
        changes.update(times=times_as_written(signal), time_unit=None, written_time_unit=None)
        warn(
            f"the model has no unit of time, so the times of {signal.source or name} are taken in "
            f"{signal.written_time_unit}. To convert them, declare one, as units={{'t': 'min'}}."
        )
    if signal.unit not in (None, "", "1") and not unit:
        warn(f"{name} comes in {signal.unit}, but has no unit in the model; it is used as it is.")
    return replace(signal, **changes) if changes else signal


def _warn_if_out_of_bounds(signal: Signal, name: str, model: Model) -> None:
    if signal.relative or isinstance(signal, Formula):
        return
    low, high = bounds_of(model, name)
    outside = (signal.values < low) | (signal.values > high)
    if outside.any():
        warn(
            f"the signal of {name} leaves its bounds of {low:g} to {high:g}, with "
            f"{signal.values[outside][0]:g} at t = {signal.times[outside][0]:g}."
        )
