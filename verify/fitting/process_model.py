"""A plant from a log alone: a gain, one or two lags and a dead time, about where it rests."""

import warnings
from dataclasses import replace

import numpy as np
import sympy as sp

from ...design.analysis.first_order import FirstOrder
from ...design.analysis.measured_record import fit_first_order
from ...symbolic.delay import delay
from ...symbolic.model import Model
from ...symbolic.names import Array, Name, Values, name_of, pairs, resolve, unused_name
from ...symbolic.support.errors import DataError, DesignError, ModelError, SymloopWarning, warn
from ...symbolic.units import composed, convert, is_unit, is_unit_of_time
from ..signals import Formula, Signal
from .fit import fit
from .result import Fit

_SHORT_LAG_SHARE = 0.3  # of the first-order model's dead time, which a second lag starts with
_LEAST_SHARE = 0.01  # of its time constant: a guess of zero would have no size to search by
_FEWEST_AT_REST = 10  # samples, to tell noise from moves
_MOVES = (0.5, 0.25, 0.1, 0.03)  # shares of the input's range that may be its first move
_UNDERSTATED = 1.2  # a standard error that is too small by more is worth a warning
_RESPONSE = 25  # noise variances that a fit must explain; the best fit to pure noise explains 15


def fit_process_model(
    data: Values, input: Name, output: Name, *, lags: int = 1, time_unit: str | None = None
) -> Fit:
    """Fit a gain, one or two lags and a dead time to the log of one input and one output.

    The result's ``model`` is a plant in the log's own names, units and levels, ready for design::

        output = output_at_rest + gain exp(-dead_time s) / (time_constant s + 1) (input - first)

    Here ``first`` is the input's first value, which becomes its nominal one. If the input is noisy,
    it is the median before the first move. The plant must be at rest when the log starts. The input
    may then move in any way, and keeps each value until its next.

    Parameters
    ----------
    data : dict
        ``{name: Signal}``, as from ``read_signals``. The two signals may have different times.
    input, output : str or Symbol
        Their names in ``data``.
    lags : int
        1, or 2 for a further lag, ``second_time_constant``.
    time_unit : str, optional
        The model's unit of time. The default is seconds if the data have any unit of time.

    Returns
    -------
    Fit
        As from ``fit``, with standard errors, plots and the ``model``. Give that its input's
        limits by ``with_bounds``.

    Raises
    ------
    DataError
        If a signal is not measured data, there are too few samples, or the input does not move.
    DesignError
        If the output does not respond.
    ModelError
        If a name is unknown or an option is not valid.

    See Also
    --------
    fit : Fits equations of your own.

    Examples
    --------
    >>> import numpy as np
    >>> import symloop as sl
    >>> t = np.arange(200.0)
    >>> noise = np.random.default_rng(0).normal(0, 0.01, len(t))
    >>> level = 62 - 4 * np.exp(-np.maximum(t - 32.5, 0) / 40) + noise
    >>> log = {"valve": sl.Signal([0, 20], [40, 45]), "level": sl.Signal(t, level)}
    >>> found = sl.fit_process_model(log, "valve", "level")
    >>> print(*(f"{name} {value:.3g}" for name, value in found.parameters.items()), sep=", ")
    gain 0.8, time_constant 40, dead_time 12.4, level_at_rest 58
    """
    if lags not in (1, 2):
        raise ModelError(f"lags is 1 or 2, not {lags!r}. For more, write the model and use fit.")
    if time_unit is not None and not is_unit_of_time(time_unit):
        raise ModelError(f"{time_unit!r} is not a unit of time.")
    signals = {name_of(name): signal for name, signal in pairs(data, "the data")}
    u, y = (resolve(name, signals, "signal") for name in (input, output))
    if u == y:
        raise ModelError(f"the input and the output are both {u!r}.")
    for name in (u, y):
        if not isinstance(signals[name], Signal) or isinstance(signals[name], Formula):
            raise DataError(f"give {name!r} as Signal(times, values).")
    if signals[u].time_unit or signals[y].time_unit:
        time_unit = time_unit or "s"
    moved, measured = _in_one_time(signals[u], signals[y], time_unit)
    at_rest = _at_rest(moved.values)
    moved = replace(moved, values=np.r_[np.median(at_rest), moved.values[1:]])

    with warnings.catch_warnings():  # of a mere guess; the fit has its own
        warnings.simplefilter("ignore", SymloopWarning)
        guess = fit_first_order(measured.times, moved(measured.times), measured.values)
    model, unknowns, start = _model({u: moved, y: measured}, guess, lags, time_unit)
    found = fit(model, {u: moved, y: measured}, unknowns, initial=start)

    variance = found.sum_of_squares / (len(measured.values) - len(unknowns))
    if measured.values.var() * len(measured.values) - found.sum_of_squares <= _RESPONSE * variance:
        raise DesignError(f"{y!r} does not respond to {u!r} by more than its noise.")
    # Slow parts of the input's noise pass through the plant, and add to those of the output's.
    spacing = np.median(np.diff(moved.times)) / np.median(np.diff(np.unique(measured.times)))
    passed = found.parameters[str(unknowns[0])] ** 2 * at_rest.var() * spacing
    if passed > (_UNDERSTATED**2 - 1) * variance:
        message = (
            f"{u!r} is noisy. If that is its sensor's noise, the standard errors may be "
            f"{np.sqrt(1 + passed / variance):.2g} times too small. Prefer a log of the command."
        )
        warn(message)
        return replace(found, warnings=(*found.warnings, message))
    return found


def _at_rest(values: Array) -> Array:
    """Return the input's values before its first move if they are mere noise, or else its first."""
    for share in _MOVES:
        before = values[: np.argmax(np.abs(values - values[0]) > share * np.ptp(values))]
        if len(before) >= _FEWEST_AT_REST and np.diff(before).std() > before.std():  # so white
            return before
    return values[:1]


def _in_one_time(moved: Signal, measured: Signal, unit: str | None) -> tuple[Signal, Signal]:
    """Return both in this unit, from the input's first time on, which becomes zero."""
    times = [
        convert(each.times, each.time_unit, unit) if each.time_unit and unit else each.times
        for each in (moved, measured)
    ]
    if moved.start and measured.start and unit:  # they may come from two files
        times[1] = times[1] + convert((measured.start - moved.start).total_seconds(), "s", unit)
    later = times[1] >= times[0][0]
    if not later.any():
        raise DataError("the output's last sample comes before the input's first.")
    units = [each.unit if each.unit and is_unit(each.unit) else None for each in (moved, measured)]
    moved = Signal(times[0] - times[0][0], moved.values, "hold", unit=units[0])
    measured = Signal(times[1][later] - times[0][0], measured.values[later], unit=units[1])
    return replace(moved, time_unit=unit), replace(measured, time_unit=unit)


def _model(
    signals: dict[str, Signal], guess: FirstOrder, lags: int, time_unit: str | None
) -> tuple[Model, list[sp.Symbol], dict[sp.Symbol, sp.Symbol]]:
    """Return the model at its guesses, what to estimate, and the initial state."""
    (u, moved), (y, measured) = ((sp.Symbol(name), signal) for name, signal in signals.items())
    names = ("gain", "time_constant", "second_time_constant", "dead_time", f"{y}_at_rest")
    gain, tau, second, dead_time, level, first, inner = (
        sp.Symbol(unused_name(name, signals)) for name in (*names, f"{u}_at_rest", f"{y}_inner")
    )
    least = _LEAST_SHARE * guess.time_constant
    short = max(_SHORT_LAG_SHARE * guess.dead_time, least) if lags == 2 else 0.0
    unknowns = {gain: guess.gain, tau: guess.time_constant, second: short}
    unknowns |= {dead_time: max(guess.dead_time - short, least), level: measured.values[0]}
    target = level + gain * (delay(u, dead_time) - first)
    if lags == 1:
        rates = {y: (target - y) / tau}
        del unknowns[second]
    else:
        rates = {y: (inner - y) / second, inner: (target - inner) / tau}

    times = [name for name in (tau, second, dead_time) if name in unknowns]
    units = dict.fromkeys((*rates, level), measured.unit) | dict.fromkeys((u, first), moved.unit)
    units |= {gain: composed("{}/{}", measured.unit, moved.unit)} | dict.fromkeys(times, time_unit)
    clock = unused_name("t", signals)
    model = Model(
        rates,
        inputs={u: moved.values[0]},
        parameters=unknowns | {first: moved.values[0]},
        outputs=[y],
        initial=dict.fromkeys(rates, measured.values[0]),
        bounds=dict.fromkeys(times, (0, np.inf)),
        units={name: unit for name, unit in (units | {clock: time_unit}).items() if unit},
        time=None if clock == "t" else clock,
        name="process",
    )
    return model, [*unknowns], dict.fromkeys(rates, level)
