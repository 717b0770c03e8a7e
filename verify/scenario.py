"""Scenarios, and running many starts or parameter sets through one of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..codegen.solver.driver import integrate
from ..codegen.solver.task import Task
from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.closed_loop import close_loop
from ..symbolic.model import Model, values_of
from ..symbolic.names import Array, Name, Values, pairs, positive
from ..symbolic.support.errors import ModelError, SymloopError, warn
from .run import Run
from .sensor import Sensor
from .setup import Setup, output_times, prepare
from .signals import Signal, bind

# The outputs of a scenario that is run for another length than its own.
_FEWEST_OUTPUTS = 201  # enough for a smooth plot
_MOST_OUTPUTS = 200_001  # 1.6 MB for each variable

# Data may stop one sample short of the run, as 14 days end at 13.99. The rest is for rounded times.
_SAMPLES_SHORT = 1.01

_WHOLE_SAMPLE = 1e-3  # a length this near a whole number of samples is one


@dataclass(frozen=True, eq=False)
class Scenario:
    """A simulation that a ``Study`` judges its controller by: its length, signals and start.

    Parameters
    ----------
    name
        What the report, the command line and ``Requirement(scenario=...)`` call it.
    t
        An end time, a tuple ``(first, last)`` or a list of output times, as in ``simulate``.
    signals
        A ``Signal`` or a number, by name, for any parameter or free input, as in ``simulate``.
    initial
        States by name, which replace those of the design's operating point. Or a function that
        takes that point and returns such states, or returns another operating point at which to
        start bumplessly.
    data
        Further dicts of signals, run one after another, each for ``t`` and from where the last
        ended: a fortnight of dry weather, say, and then one with a storm. The metrics come from
        the last. Files given to the study take their place.
    sensors, loads
        As for ``simulate``, and the same for every controller, in each set of ``data``.

    Raises
    ------
    ModelError
        If ``t`` is not a positive time or a list of rising times.

    Examples
    --------
    >>> import symloop as sl
    >>> feed = sl.Signal([0, 5], [1.0, 1.2], "hold", relative=True)
    >>> stronger = sl.Scenario("stronger feed", t=20, signals={"S_f": feed})
    >>> upset = sl.Scenario("upset", t=20, initial=lambda point: {"X": point["X"] / 2})
    >>> study = sl.Study(sl.plants.chemostat(), sl.pi, [stronger, upset])
    >>> [scenario.name for scenario in study.scenarios]
    ['stronger feed', 'upset']
    """

    name: str
    t: ArrayLike
    _: KW_ONLY
    signals: Values | None = None
    initial: Values | Callable[[OperatingPoint], Values | OperatingPoint] | None = None
    data: Sequence[Values] = ()
    sensors: Mapping[Name, Sensor] | None = None
    loads: Values | None = None

    def __post_init__(self) -> None:
        output_times(self.t)  # so that a bad t is refused where it is written
        if isinstance(self.data, Mapping):
            object.__setattr__(self, "data", [self.data])


@dataclass(frozen=True)
class Stage:
    """One simulation of a scenario. There is one for each set of its ``data``."""

    times: Array
    signals: dict[str, Signal]


def stages_of(
    scenario: Scenario, loop: Model, data: Sequence[Values] = (), duration: float | None = None
) -> list[Stage]:
    """Return the stages of a scenario, with their signals in the loop's names and units.

    ``data`` replaces the scenario's own. Each stage lasts for ``duration`` if that is given, and
    otherwise for the scenario's ``t`` or to the end of its longest file, whichever is later.
    """
    if duration is not None:
        duration = _checked_duration(duration, scenario)
    common = bind(scenario.signals, loop)
    stages = []
    for extra in data or scenario.data or [{}]:
        signals = common | bind(extra, loop)
        times = output_times(scenario.t)
        from_files = [signal for signal in signals.values() if signal.source]
        end_of_files = max((signal.times[-1] for signal in from_files), default=0.0)
        end = duration or max(times[-1], end_of_files)
        if end != times[-1]:
            times = _stretched(times, end, scenario.name)
        for signal in from_files:
            _warn_if_data_fall_short(signal, end)
        stages.append(Stage(times, signals))
    return stages


def _checked_duration(duration: float, scenario: Scenario) -> float:
    """Refuse a run so long that all of the scenario would lie between two outputs."""
    duration = positive(duration, "the duration")
    own = output_times(scenario.t)[-1]
    longest = (_MOST_OUTPUTS - 1) * own
    if duration > longest:
        raise ModelError(
            f"the duration {duration:g} is too long for the scenario {scenario.name!r}, which "
            f"lasts {own:g}: a run keeps {_MOST_OUTPUTS:,} outputs at most, so the metrics would "
            f"miss all of it. Give a duration up to {longest:g}, or the scenario a longer t."
        )
    return duration


def _stretched(times: Array, end: float, name: str) -> Array:
    """Return even output times up to ``end``, as far apart as ``times`` if there is room."""
    wanted = np.round((len(times) - 1) * end / times[-1]) + 1
    if wanted > _MOST_OUTPUTS:
        warn(
            f"the scenario {name!r} runs to t = {end:g} with {_MOST_OUTPUTS:,} outputs, "
            f"{end / (_MOST_OUTPUTS - 1):.3g} apart. Its metrics miss whatever is quicker."
        )
    return np.linspace(0, end, int(np.clip(wanted, _FEWEST_OUTPUTS, _MOST_OUTPUTS)))


def _warn_if_data_fall_short(signal: Signal, end: float) -> None:
    """Warn if a signal from a file does not cover the run from zero to ``end``."""
    first, last = signal.times[0], signal.times[-1]
    allowed = _SAMPLES_SHORT * (last - first) / max(len(signal.times) - 1, 1)
    if last < end - allowed:
        warn(
            f"{signal.source}: the data end at t = {last:.6g}, before the run does at "
            f"{end:.6g}. The last values are held."
        )
    if first > allowed:
        warn(f"{signal.source}: the data begin at t = {first:.6g}, after the run does.")


@dataclass(frozen=True)
class Candidate:
    """A controller, or none, with the operating point that it was designed for."""

    controller: Model | None
    point: OperatingPoint
    is_baseline: bool = False  # a baseline, which may lack some states of the designed controller

    def setups(
        self, scenario: Scenario, stages: Sequence[Stage], dt: float | None = None
    ) -> list[Setup]:
        """Return a simulation of this controller for each stage, sampled if ``dt`` is given."""
        plant = self.point.model
        loop = close_loop(plant, self.controller).model
        start = scenario.initial(self.point) if callable(scenario.initial) else scenario.initial
        if self.is_baseline and not isinstance(start, OperatingPoint):
            start = {name: value for name, value in pairs(start, "initial") if name in loop.initial}
        setups: list[Setup] = []
        for stage in stages:
            driving, others = _split_signals(stage.signals, loop)
            setup = prepare(
                plant,
                self.controller,
                stage.times,
                start,
                driving,
                dt,
                sensors=scenario.sensors,
                loads=scenario.loads,
            )
            if setups:  # the set points come from where the last stage left them
                setup = replace(setup, earlier_setpoints=_last_setpoints(setups[-1]))
            setups.append(replace(setup, signals=setup.signals | others))
        for setup in setups[:-1]:
            samples = setup.task.times[-1] / setup.task.dt if setup.task.dt and not dt else 0.0
            if abs(samples - round(samples)) > _WHOLE_SAMPLE:
                warn(
                    f"a set of the scenario's data lasts {samples:.6g} samples. The next starts "
                    "with a sample, and drops the one under way. Make each a whole number."
                )
        return setups


def _last_setpoints(setup: Setup) -> dict[str, float]:
    nominal, found = values_of(setup.loop.model), {}
    for name in setup.signals.keys() & setup.loop.setpoints.values() & nominal.keys():
        signal = setup.signals[name]
        found[name] = float(signal(setup.task.times[-1])) * (
            nominal[name] if signal.relative else 1
        )
    return found


def _split_signals(
    signals: Mapping[str, Signal], loop: Model
) -> tuple[dict[str, Signal], dict[str, Signal]]:
    """Return the signals that drive the loop, and those for variables that it lacks.

    A baseline lacks the set points of the designed controller, but its metrics may need them.
    """
    driving, others = {}, {}
    for name, signal in signals.items():
        if name in loop.inputs or name in loop.parameters:
            # A file's column has been matched and converted, and is not to be warned of again.
            driving[name] = replace(signal, source=None, unit=None) if signal.source else signal
        elif name not in loop.internal.equations.names:
            others[name] = signal
    return driving, others


def run_stages(runs: Sequence[Sequence[Setup]], lanes: int = 1) -> list[Run | SymloopError]:
    """Return, for each run, the result of its last stage or the first error.

    Each stage starts where the one before it ended, and has the same times and signals in all
    runs. Up to ``lanes`` runs are integrated at once.
    """
    states = {i: stages[0].x0 for i, stages in enumerate(runs)}  # of the runs that have not failed
    results: dict[int, Run | SymloopError] = {}
    pasts: dict[int, Array] = {}  # what their delays hold, in the next stage's time
    truths: dict[int, tuple[float, ...]] = {}  # of their events' conditions
    for number, given in enumerate(zip(*runs)):
        setups = [
            replace(setup, task=replace(setup.task, truths=truths[i])) if truths.get(i) else setup
            for i, setup in enumerate(given)
        ]
        for batch in _batches(setups, states):
            x0 = np.array([states[i] for i in batch])
            values = np.array([setups[i].values for i in batch])
            task = setups[batch[0]].task
            if number:
                _require_same_delays(runs[batch[0]][number - 1], setups[batch[0]])
            outcomes = integrate(task, x0, values, lanes, [pasts.get(i) for i in batch])
            for i, outcome in zip(batch, outcomes):
                if outcome.error:
                    results[i] = outcome.error
                    del states[i]
                else:
                    results[i] = replace(setups[i], x0=states[i]).finish(outcome)
                    states[i] = outcome.table[-1, : x0.shape[1]]
                    truths[i] = outcome.truths
                    if outcome.past is not None and task.program.delays.lines:
                        pasts[i] = outcome.past.copy()
                        pasts[i][:, 0] -= task.times[-1]
    return [results[i] for i in range(len(runs))]


def _require_same_delays(earlier: Setup, later: Setup) -> None:
    """Refuse a stage whose delays need another history than the one before it has kept."""
    before, after = earlier.loop.model, later.loop.model
    lines = [[line.delay for line in setup.task.program.delays.lines] for setup in (earlier, later)]
    lengths = after.internal.equations.in_dead_times
    if lines[0] != lines[1] or any(before.parameters[k] != after.parameters[k] for k in lengths):
        raise ModelError(
            "with dead time, each set of a scenario's data must drive the same names, and leave "
            "each dead time the same."
        )


def _batches(setups: Sequence[Setup], indices: Iterable[int]) -> list[list[int]]:
    """Group the indices of the setups that can be integrated together.

    Runs of one batch differ only in their values. A design made anew for each sample of a sweep
    may differ in its equations, sample time or bounds too.
    """
    batches: list[list[int]] = []
    for i in indices:
        for batch in batches:
            if _can_share(setups[batch[0]].task, setups[i].task):
                batch.append(i)
                break
        else:
            batches.append([i])
    return batches


def _can_share(a: Task, b: Task) -> bool:
    same_values = (a.dt, a.bounds, a.resting, a.truths) == (b.dt, b.bounds, b.resting, b.truths)
    return a is b or (a.program is b.program and same_values)
