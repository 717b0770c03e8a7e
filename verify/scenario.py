"""Scenarios, and running many starts or parameter sets through one of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ..codegen.solver.driver import integrate
from ..codegen.solver.task import Task
from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.closed_loop import close_loop
from ..symbolic.model import Model
from ..symbolic.names import Array, Values, pairs, positive
from ..symbolic.support.errors import ModelError, SymloopError, warn
from .run import Run
from .signals import Signal, bind
from .simulate import Setup, output_times, prepare

_FEWEST_OUTPUTS, _MOST_OUTPUTS = 201, 200_001  # when a scenario is run for another length


@dataclass(frozen=True, eq=False)
class Scenario:
    """A run to judge a controller by.

    Parameters
    ----------
    t, signals
        As in ``simulate``.
    initial
        States over those of the operating point. Or a function of that point, which returns such
        states, or another operating point to start at without a bump.
    data
        Further sets of signals, each run for ``t`` from where the last ended. The metrics come
        from the last. Files given to the study take their place.
    """

    name: str
    t: Any
    _: KW_ONLY
    signals: Values | None = None
    initial: Values | Callable[[OperatingPoint], Values | OperatingPoint] | None = None
    data: Sequence[Values] = ()

    def __post_init__(self) -> None:
        output_times(self.t)
        if isinstance(self.data, Mapping):
            object.__setattr__(self, "data", [self.data])


@dataclass(frozen=True)
class Stage:
    times: Array
    signals: dict[str, Signal]


def stages_of(
    scenario: Scenario, loop: Model, data: Sequence[Values] = (), duration: float | None = None
) -> list[Stage]:
    """Bind the signals to the loop. A file that runs longer than the scenario extends its run."""
    if duration is not None:
        duration = _checked_duration(duration, scenario)
    own, stages = bind(scenario.signals, loop), []
    for extra in data or scenario.data or [{}]:
        signals, times = own | bind(extra, loop), output_times(scenario.t)
        read = [signal for signal in signals.values() if signal.source]
        last = max((signal.times[-1] for signal in read), default=0.0)
        end = duration or max(times[-1], last)
        if end != times[-1]:
            times = _stretched(times, end, scenario.name)
        _report_cover({k: s for k, s in signals.items() if s.source}, end)
        stages.append(Stage(times, signals))
    return stages


def _checked_duration(duration: float, scenario: Scenario) -> float:
    """Refuse a run so long that all of the scenario would lie between two outputs."""
    duration, own = positive(duration, "the duration"), output_times(scenario.t)[-1]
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


def _report_cover(signals: Mapping[str, Signal], end: float) -> None:
    for signal in signals.values():
        first, last = signal.times[[0, -1]]
        step = 1.01 * (last - first) / max(len(signal.times) - 1, 1)
        if last < end - step:
            warn(
                f"{signal.source}: the data end at t = {last:.6g}, before the run does at "
                f"{end:.6g}. The last values are held."
            )
        if first > step:
            warn(f"{signal.source}: the data begin at t = {first:.6g}, after the run does.")


@dataclass(frozen=True)
class Candidate:
    """A controller, or none, with the operating point that it was designed for."""

    controller: Model | None
    point: OperatingPoint
    foreign: bool = False  # a baseline, which may lack some states of the designed controller

    def setups(self, scenario: Scenario, stages: Sequence[Stage], **options: Any) -> list[Setup]:
        plant = self.point.model
        loop = close_loop(plant, self.controller).model
        start = scenario.initial(self.point) if callable(scenario.initial) else scenario.initial
        if self.foreign and not isinstance(start, OperatingPoint):
            start = {k: v for k, v in pairs(start, "initial") if k in loop.initial}
        setups = []
        for stage in stages:
            # A baseline lacks the set points of the controller, but its metrics may need them.
            own = {
                k: s for k, s in stage.signals.items() if k in loop.inputs or k in loop.parameters
            }
            own = {k: replace(s, source=None, unit=None) if s.source else s for k, s in own.items()}
            setup = prepare(plant, self.controller, stage.times, start, own, **options)
            others = {
                k: s for k, s in stage.signals.items() if k not in loop.internal.equations.names
            }
            setups.append(replace(setup, signals=setup.signals | others))
        return setups


def run_stages(runs: Sequence[Sequence[Setup]], lanes: int = 1) -> list[Run | SymloopError]:
    """Take each run through its stages, which have the same times and signals in all of them.

    Returns the run of the last stage, or the first error.
    """
    states = {i: stages[0].x0 for i, stages in enumerate(runs)}
    results: dict[int, Run | SymloopError] = {}
    for stage in zip(*runs):
        # Designs made anew may differ in more than the values that a lane has to itself.
        groups: list[list[int]] = []
        for i in states:
            for group in groups:
                if _can_share(stage[group[0]].task, stage[i].task):
                    group.append(i)
                    break
            else:
                groups.append([i])
        for group in groups:
            x0 = np.array([states[i] for i in group])
            values = np.array([stage[i].values for i in group])
            for i, outcome in zip(group, integrate(stage[group[0]].task, x0, values, lanes)):
                if outcome.error:
                    results[i] = outcome.error
                    del states[i]
                else:
                    results[i] = stage[i].finish(outcome)
                    states[i] = outcome.table[-1, : x0.shape[1]]
    return [results[i] for i in range(len(runs))]


def _can_share(a: Task, b: Task) -> bool:
    return a is b or (a.program is b.program and a.dt == b.dt and a.bounds == b.bounds)
