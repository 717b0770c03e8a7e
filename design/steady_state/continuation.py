"""Following an equilibrium as an input or parameter moves, through folds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...symbolic.names import Array, Name, names_of, number, resolve
from ...symbolic.support.display import Block, Result, Table, count, label
from ...symbolic.support.errors import DesignError, ModelError
from .newton import TOLERANCE, Balance
from .operating_point import OperatingPoint
from .roots import point_at
from .running_on import restored, without
from .unread import unread_states

_LONGEST = 0.02  # step, in units of the span and of each state's size
_BESIDE = 1e-5  # in the same units: a step that just clears an event
_MOST_POINTS = 3000
_FLAT = 1e-14  # a singular value of the scaled Jacobian that only rounding keeps from zero


class Event(NamedTuple):
    """``kind`` is "fold", "Hopf", "exchange of stability", "bound" or "infinity".

    A discrete model has "Neimark-Sacker" for "Hopf", and "period doubling" where a pole passes -1.
    """

    kind: str
    point: OperatingPoint


@dataclass(frozen=True, repr=False, eq=False)
class Branch(Result):
    """Equilibria in order along a curve. ``branch[name]`` gives a variable at each."""

    variable: str
    points: tuple[OperatingPoint, ...]
    events: tuple[Event, ...]

    def __getitem__(self, name: Name) -> Array:
        return np.array([point[name] for point in self.points])

    @property
    def stable(self) -> Array:
        return np.array([point.stable for point in self.points])

    def plot(self, names: Iterable[Name] | None = None, axes: Any = None) -> Any:
        """Draw stable parts solid and the others dashed, and return the figure."""
        import matplotlib.pyplot as plt

        model = self.points[0].model
        shown = names_of(names) or list(model.outputs or model.initial)[:6]
        if axes is None:
            size = (6.4, 1.2 + 2 * len(shown))
            _, axes = plt.subplots(len(shown), sharex=True, figsize=size, layout="constrained")
        along, stable = self[self.variable], self.stable
        unstable = ~stable | np.r_[~stable[1:], False] | np.r_[False, ~stable[:-1]]
        for axis, name in zip(np.ravel(axes), shown):
            values = self[name]
            axis.plot(along, np.where(stable, values, np.nan), "C0")
            axis.plot(along, np.where(unstable, values, np.nan), "C3--")
            for kind, point in self.events:
                at = point[self.variable], point[name]
                axis.plot(*at, "ko", markersize=4)
                axis.annotate(kind, at, (4, 4), textcoords="offset points", fontsize=8)
            axis.set_ylabel(label(name, model.units.get(name)))
            axis.grid(alpha=0.3)
        axis.set_xlabel(label(self.variable, model.units.get(self.variable)))
        np.ravel(axes)[0].set_title("solid: stable, dashed: not stable", fontsize=9)
        return axis.figure

    def __blocks__(self) -> list[Block]:
        names = [self.variable, *list(self.points[0].model.initial)[:6]]
        marks = [("start", self.points[0]), *self.events, ("end", self.points[-1])]
        rows = [[kind, *(point[k] for k in names)] for kind, point in marks]
        title = f"Branch along {self.variable}: {count(len(self.points), 'point')}"
        return [Table(f"{title}, {self.stable.sum()} stable", ["", *names], rows)]


def continuation(point: OperatingPoint, variable: Name, span: tuple[float, float]) -> Branch:
    """Follow the equilibrium both ways while ``variable`` is in ``span`` and states in bounds.

    States that feed nothing and are no outputs keep their values, and run on where they must.

    Raises
    ------
    DesignError
        If the curve is lost on the way, as at a jump in the equations.
    """
    if not isinstance(point, OperatingPoint):
        raise ModelError("a branch starts at an operating point, from equilibrium(model).")
    model = point.model
    name = resolve(variable, (*model.inputs, *model.parameters), "input or parameter")
    low, high = span_of(span)
    if not low <= point[name] <= high or low == high:
        raise ModelError(f"the span, {low:g} to {high:g}, must hold {name} = {point[name]:g}.")
    if not np.isfinite(high - low):
        raise ModelError(f"the span, {low:g} to {high:g}, is too wide for a floating-point number.")
    with np.errstate(all="ignore"):  # a trial step may overflow; every point is checked
        tracer = _Tracer(point, name, low, high)
        ahead, later, closed = tracer.trace(1.0)
        behind, earlier, _ = ([], [], True) if closed else tracer.trace(-1.0)
        if earlier and later and tracer.coincide(earlier[0], later[0]):
            earlier = earlier[1:]  # the branch starts on this event, and met it both ways
    return Branch(name, (*behind[::-1], point, *ahead), (*earlier[::-1], *later))


def span_of(span: Any) -> tuple[float, float]:
    ordered = isinstance(span, Sequence) and not isinstance(span, str | bytes)
    if (len(span) if ordered else np.prod(np.shape(span))) != 2:
        raise ModelError(f"a span is (low, high), not {span!r}.")
    low, high = sorted(number(end, "an end of the span") for end in span)
    return low, high


class _Stop(NamedTuple):
    z: Array
    tangent: Array  # in z's own units
    point: OperatingPoint
    traits: tuple[bool, bool, int]  # inside, rising, the number of unstable poles


def _abrupt(here: _Stop, there: _Stop, length: float, scale: Array) -> bool:
    """Whether the step could hide two events: a variable outran its slopes, or a pole its size."""
    slopes = np.maximum(np.abs(here.tangent), np.abs(there.tangent))
    if (np.abs(there.z - here.z) > 1.5 * length * slopes + 1e-7 * scale).any():
        return True
    a, b = (
        np.sort(stop.point.internal.growth(stop.point.internal.eigenvalues))
        for stop in (here, there)
    )
    if len(a) != len(b) or not len(a):
        return False
    return bool((np.abs(a - b) > 0.2 * (np.abs(a) + np.abs(b)) + 1e-12 * np.abs(a).max()).any())


def _crossing(point: OperatingPoint, unstable: int) -> str:
    """Name the bifurcation by the unstable pole that is nearest to being stable."""
    values, dt = point.internal.eigenvalues, point.model.dt
    crossing = values[np.argsort(point.internal.growth(values))[-unstable]]
    if crossing.imag:
        return "Neimark-Sacker" if dt else "Hopf"
    if dt and 1 + dt * crossing.real < 0:
        return "period doubling"
    return "exchange of stability"


class _Tracer:
    """Pseudo-arclength continuation: predict along the tangent, correct across it."""

    def __init__(self, point: OperatingPoint, variable: str, low: float, high: float) -> None:
        self.whole = whole = Balance(point.model, {}, [variable])
        held = unread_states(point.model.internal.equations)
        if point.internal.conserved_unread:  # a state that takes up a conserved total moves with it
            held = tuple(
                k for k in held if k in point.internal.running or not whole.conserved_through([k])
            )
        self.balance = balance = without(whole, held)
        conserved = point.internal.conserved > 0
        self.low, self.high = np.r_[balance.low[:-1], low], np.r_[balance.high[:-1], high]
        self.scale = np.r_[balance.typical[:-1], high - low]
        self.W = balance.conserved if conserved else np.empty((0, len(self.scale)))

    def _scaled_jacobian(self, z: Array) -> Array:
        M = np.vstack([self.balance.jacobian(z), self.W]) * self.scale
        if not np.isfinite(M).all():
            raise DesignError(
                f"the slopes overflow at {self.balance.free[0]} = {z[-1]:g}. Choose a span that "
                "stops short of it, or other units."
            )
        return M

    def coincide(self, a: Event, b: Event) -> bool:
        gap = [a.point[name] - b.point[name] for name in self.balance.names] / self.scale
        return a.kind == b.kind and bool(np.linalg.norm(gap) < _BESIDE)

    def _solve(self, z: Array, across: Array, right: Array) -> Array:
        M = np.vstack([self._scaled_jacobian(z), across / self.scale])
        rows = np.maximum(np.abs(M).max(axis=1), 1e-300)
        right = np.r_[right[:-1], np.zeros(len(self.W)), right[-1]]
        return self.scale * np.linalg.lstsq(M / rows[:, None], right / rows, rcond=_FLAT)[0]

    def _heading(self) -> Array:
        """Return the direction of the curve at the start, also if that is a fold."""
        M = self._scaled_jacobian(self.balance.guess)
        M /= np.maximum(np.abs(M).max(axis=1, keepdims=True), 1e-300)
        _, singular, directions = np.linalg.svd(M)
        along = directions[-1]
        # In a continuum, go where the variable moves most, and not along a state that is idle.
        flat = directions[np.count_nonzero(singular > _FLAT) :]
        if len(flat) > 1 and np.linalg.norm(flat[:, -1]) > np.sqrt(_FLAT):
            along = flat[:, -1] @ flat / np.linalg.norm(flat[:, -1])
        return self.scale * along * (1 if along[-1] >= 0 else -1)

    def _stop(self, z: Array, heading: Array) -> _Stop:
        tangent = self._solve(z, heading, np.eye(len(z))[-1])
        tangent /= np.linalg.norm(tangent / self.scale)
        point = restored(self.whole, point_at(self.balance, z))
        point = replace(point, internal=replace(point.internal, free=()))
        inside = bool(((z >= self.low) & (z <= self.high)).all())
        return _Stop(
            z, tangent, point, (inside, bool(tangent[-1] > 0), point.internal.unstable_poles())
        )

    def _step(self, start: _Stop, length: float) -> _Stop | None:
        z = predicted = start.z + length * start.tangent
        for _ in range(12):
            values = self.balance.values(z)
            if not np.isfinite(values[0]).all():
                return None
            residuals = self.balance.residuals(z, self.balance.jacobian(z), values)
            if residuals.max(initial=0.0) <= TOLERANCE / 100:
                near = np.linalg.norm((z - predicted) / self.scale) < 0.2 * length + 1e-7
                return self._stop(z, start.tangent) if near else None
            z = z + self._solve(z, start.tangent, np.r_[-values[0], 0.0])
            z[(start.z == 0) & (np.abs(z) < 1e-12 * self.scale)] = 0.0
        return None

    def _locate(self, start: _Stop, end: _Stop, length: float) -> tuple[_Stop, _Stop]:
        """Return the stops just before and after the first change of traits."""
        while length > 1e-9:
            length /= 2
            if (middle := self._step(start, length)) is None:
                break
            start, end = (middle, end) if middle.traits == start.traits else (start, middle)
        return start, end

    def trace(self, direction: float) -> tuple[list[OperatingPoint], list[Event], bool]:
        """Return the points and events one way, and whether the curve closed on itself."""
        first = here = self._stop(self.balance.guess, direction * self._heading())
        points: list[OperatingPoint] = []
        events: list[Event] = []
        length = _LONGEST
        while len(points) < _MOST_POINTS and length > 1e-9:
            self.scale[:-1] = np.maximum(self.scale[:-1], np.abs(here.z[:-1]))
            here = here._replace(tangent=here.tangent / np.linalg.norm(here.tangent / self.scale))
            there = self._step(here, length)
            if there is None or (length > _BESIDE and _abrupt(here, there, length, self.scale)):
                length /= 2
                continue
            if there.traits != here.traits:
                before, _ = self._locate(here, there, length)
                beyond = self._step(before, _BESIDE) or there  # far enough for every trait to show
                points += [before.point] if before is not first else []
                if kind := self._kind(before, beyond):
                    events.append(Event(kind, before.point))
                if not beyond.traits[0]:
                    return points, events, False
                there = beyond
            points.append(there.point)
            if len(points) > 10 and np.linalg.norm((there.z - first.z) / self.scale) < length:
                heading = (there.tangent / self.scale) @ (first.tangent / self.scale)
                if heading > 0:
                    return [*points, first.point], events, True
            far = (np.abs(there.z) > 1e9 * self.balance.typical.max()).any()
            reach = min(self.scale[-1], max(abs(there.z[-1]), self.balance.typical[-1]))
            if far and abs(there.tangent[-1]) < 1e-5 * reach:
                return points, [*events, Event("infinity", there.point)], False
            here, length = there, min(2 * length, _LONGEST)
        room = np.minimum(here.z - self.low, self.high - here.z)[:-1]
        closing = np.abs(here.z - first.z)[:-1]
        if len(points) < _MOST_POINTS and (room < _BESIDE * closing).any():
            # The equations end at the bound, as those of a tank do when it is empty.
            return points, [*events, Event("bound", here.point)], False
        raise DesignError(
            f"the branch was lost at {self.balance.free[0]} = {here.z[-1]:g}. The equations may "
            "jump or end there; choose a span that stops short of it."
        )

    def _kind(self, before: _Stop, beyond: _Stop) -> str | None:
        if before.traits[1] != beyond.traits[1] and before.traits[2] != beyond.traits[2]:
            return "fold"
        if before.traits[2] != beyond.traits[2]:
            side = max(before, beyond, key=lambda stop: stop.traits[2])
            return _crossing(side.point, side.traits[2])
        if before.traits[1] != beyond.traits[1]:
            return "fold"
        return "bound" if self.low[-1] <= beyond.z[-1] <= self.high[-1] else None
