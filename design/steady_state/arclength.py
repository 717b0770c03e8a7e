"""Pseudo-arclength continuation: predict along the tangent, correct across it, and locate events.

See E. L. Allgower and K. Georg, Numerical Continuation Methods: An Introduction, 1990.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError
from .balance import TIGHT_TOLERANCE, TINY, Balance
from .linearization import phases
from .operating_point import OperatingPoint, moved_to
from .points import point_at
from .root_checks import INFINITELY_FAR
from .running_on import core_without, in_whole_model
from .unread import unread_states

# Lengths along the curve are in units of the span and of each state's size.
_LONGEST = 0.02  # step: at least fifty points across the span, for a smooth plot
_SHORTEST = 1e-9  # step: events are located to this, and a curve that needs less is lost
_BESIDE = 1e-5  # a step that just clears an event
_SLACK = 1e-7  # how far the corrector's rounding may move a point near a fold
_ZERO = 1e-12  # a state that was zero, and moves by less, stays exactly zero

_MOST_POINTS = 3000  # each way: sixty spans at the longest step
_FEWEST_IN_A_LOOP = 10  # points; with fewer, the curve is near its start because it has just left
_MOST_CORRECTIONS = 12  # Newton steps; if more are needed, a shorter step is quicker
_FLAT = 1e-14  # a singular value of the scaled Jacobian that only rounding keeps from zero
_ASYMPTOTE = 1e-5  # a far curve along which the variable moves less than this goes to infinity

# A step that breaks one of these is halved, since it may have jumped to another part of the curve.
_MOST_CORRECTION = 0.2  # of the step's length
_MOST_OVERRUN = 1.5  # times the move that an unknown's steeper tangent predicts
_MOST_POLE_CHANGE = 0.2  # of the sum of a pole's growth rates at the two ends
_POLE_ROUNDING = 1e-12  # of the largest growth rate: a change this small does not count


class Event(NamedTuple):
    """``kind`` is "fold", "Hopf", "exchange of stability", "bound" or "infinity".

    A discrete model has "Neimark-Sacker" for "Hopf", and "period doubling" where a pole passes -1.
    """

    kind: str
    point: OperatingPoint


class Arc(NamedTuple):
    """The curve in one direction from its start, which is not among the points."""

    points: list[OperatingPoint]
    events: list[Event]
    closed: bool = False  # it came back to its start


class _Regime(NamedTuple):
    """What stays the same along the curve from one event to the next."""

    inside: bool  # the span and the bounds
    rising: bool  # the variable, along the curve
    unstable_poles: int


class _Node(NamedTuple):
    """A point on the curve."""

    z: Array  # the states, and then the variable
    tangent: Array  # in z's own units
    point: OperatingPoint
    regime: _Regime


class Tracer:
    """Follows the curve of equilibria through a point, while a variable is in its span."""

    def __init__(self, point: OperatingPoint, variable: str, low: float, high: float) -> None:
        self.variable = variable
        self.whole = Balance(point.model, {}, [variable])
        self._has_delays = bool(point.model.internal.equations.delays)
        held = unread_states(point.model.internal.equations)
        if point.internal.conserved_unread:  # a state that takes up a conserved total moves with it
            running = point.internal.running
            held = tuple(k for k in held if k in running or not self.whole.conserved_through([k]))
        modes = point.model.internal.equations.modes
        self.balance = core_without(self.whole, tuple(dict.fromkeys((*held, *modes))))
        self.low = np.r_[self.balance.low[:-1], low]
        self.high = np.r_[self.balance.high[:-1], high]
        self._is_algebraic = np.isin(self.balance.names, point.model.internal.equations.algebraic)
        self.scale = np.r_[self.balance.typical[:-1], high - low]  # grows with the states
        if point.internal.conserved:
            self.laws = self.balance.conserved
        else:
            self.laws = np.empty((0, len(self.scale)))

    def trace(self, direction: float) -> Arc:
        """Return the curve one way: where the variable first rises for 1, and falls for -1."""
        first = here = self._node(
            self.balance.guess, direction * self._tangent_at(self.balance.guess)
        )
        points: list[OperatingPoint] = []
        events: list[Event] = []
        length = _LONGEST
        while len(points) < _MOST_POINTS and length > _SHORTEST:
            self.scale[:-1] = np.maximum(self.scale[:-1], np.abs(here.z[:-1]))
            here = here._replace(tangent=here.tangent / self._norm(here.tangent))
            there = self._step(here, length)
            if there is None and length / 2 <= _SHORTEST and (turned := self._past_corner(here)):
                if turned.regime != here.regime and (kind := self._kind_of_event(here, turned)):
                    events.append(Event(kind, here.point))
                here, length = turned, _BESIDE
                continue
            if there is None or (length > _BESIDE and self._may_hide_events(here, there, length)):
                length /= 2
                continue

            if there.regime != here.regime:
                before = self._last_before_event(here, length)
                # Far enough for every change to show.
                there = self._step(before, _BESIDE) or self._past_corner(before) or there
                if before is not first:
                    points.append(before.point)
                if kind := self._kind_of_event(before, there):
                    events.append(Event(kind, before.point))
                if not there.regime.inside:
                    return Arc(points, events)

            points.append(there.point)
            if len(points) > _FEWEST_IN_A_LOOP and self._is_back_at(first, there, length):
                return Arc([*points, first.point], events, closed=True)
            if self._goes_to_infinity(there):
                return Arc(points, [*events, Event("infinity", there.point)])
            here = there
            length = min(2 * length, _LONGEST)

        if len(points) < _MOST_POINTS and self._has_reached_a_bound(first, here):
            # The equations end at the bound, as those of a tank do when it is empty.
            return Arc(points, [*events, Event("bound", here.point)])
        raise DesignError(
            f"the branch was lost at {self.variable} = {here.z[-1]:g}. The equations may "
            "jump or end there; choose a span that stops short of it."
        )

    def coincide(self, a: Event, b: Event) -> bool:
        """Whether two events are of one kind and at one place."""
        gap = np.array([a.point[name] - b.point[name] for name in self.balance.names])
        return bool(self._norm(gap) < _BESIDE) and a.kind == b.kind

    def _norm(self, change: Array) -> np.floating:
        return np.linalg.norm(change / self.scale)

    def _scaled_jacobian(self, z: Array) -> Array:
        M = np.vstack([self.balance.jacobian(z), self.laws]) * self.scale
        if not np.isfinite(M).all():
            raise DesignError(
                f"the slopes overflow at {self.variable} = {z[-1]:g}. Choose a span that "
                "stops short of it, or other units."
            )
        return M

    def _solve(self, z: Array, tangent: Array, change: Array, advance: float) -> Array:
        """Return the move that changes F by ``change``, and goes ``advance`` along the tangent."""
        M = np.vstack([self._scaled_jacobian(z), tangent / self.scale])
        rows = np.maximum(np.abs(M).max(axis=1), TINY)
        right = np.r_[change, np.zeros(len(self.laws)), advance]
        return self.scale * np.linalg.lstsq(M / rows[:, None], right / rows, rcond=_FLAT)[0]

    def _tangent_at(self, z: Array) -> Array:
        """Return the direction of the curve in which the variable rises, also at a fold."""
        M = self._scaled_jacobian(z)
        M /= np.maximum(np.abs(M).max(axis=1, keepdims=True), TINY)
        _, singular, directions = np.linalg.svd(M)
        along = directions[-1]
        # In a continuum, go where the variable moves most, and not along a state that is idle.
        flat = directions[np.count_nonzero(singular > _FLAT) :]
        if len(flat) > 1 and np.linalg.norm(flat[:, -1]) > np.sqrt(_FLAT):
            along = flat[:, -1] @ flat / np.linalg.norm(flat[:, -1])
        return self.scale * along * (1 if along[-1] >= 0 else -1)

    def _node(self, z: Array, heading: Array) -> _Node:
        """Return the root z as a node, whose tangent points the way of ``heading``."""
        tangent = self._solve(z, heading, change=np.zeros(len(z) - 1), advance=1.0)
        tangent /= self._norm(tangent)
        point = in_whole_model(self.whole, point_at(self.balance, z))
        # To a user of the point, the variable was given and not solved for.
        point = replace(point, internal=replace(point.internal, free=()))
        if self._has_delays and not self.low[-1] <= z[-1] <= self.high[-1]:
            # Such a node only marks the end, and a dead time may be negative there.
            point = moved_to(point, {self.variable: np.clip(z[-1], self.low[-1], self.high[-1])})
        regime = _Regime(
            inside=bool(((z >= self.low) & (z <= self.high)).all()),
            rising=bool(tangent[-1] > 0),
            unstable_poles=point.internal.unstable_poles(),
        )
        return _Node(z=z, tangent=tangent, point=point, regime=regime)

    def _step(self, start: _Node, length: float) -> _Node | None:
        """Return the node one step on, or None if the corrector fails or strays."""
        z = predicted = start.z + length * start.tangent
        for _ in range(_MOST_CORRECTIONS):
            imbalance = self.balance.imbalance(z)
            if not np.isfinite(imbalance.F).all():
                return None
            if self.balance.residuals(z, imbalance=imbalance).max(initial=0.0) <= TIGHT_TOLERANCE:
                near = self._norm(z - predicted) < _MOST_CORRECTION * length + _SLACK
                return self._node(z, start.tangent) if near else None
            z = z + self._solve(z, start.tangent, change=-imbalance.F, advance=0.0)
            z[(start.z == 0) & (np.abs(z) < _ZERO * self.scale)] = 0.0
        return None

    def _past_corner(self, here: _Node) -> _Node | None:
        """Return a node just beyond a sharp turn of the curve, such as a table's point makes."""
        if not self.balance.evaluator.switches:
            return None
        onward = self._tangent_at(here.z + _BESIDE * here.tangent)
        for tangent in (onward, -onward):  # the wrong way leaves the curve, and so fails
            if (there := self._step(here._replace(tangent=tangent), _BESIDE)) is not None:
                is_back = (there.tangent / self.scale) @ (here.tangent / self.scale) < _BESIDE - 1
                return None if is_back or not there.regime.inside else there
        return None

    def _may_hide_events(self, here: _Node, there: _Node, length: float) -> bool:
        """Whether an unknown or a pole moved so far in a step that two events could cancel."""
        slopes = np.maximum(np.abs(here.tangent), np.abs(there.tangent))
        if (np.abs(there.z - here.z) > _MOST_OVERRUN * length * slopes + _SLACK * self.scale).any():
            return True
        if (here.z * there.z < 0)[self._is_algebraic].any():  # perhaps across a pole, as of 1 / h
            return True
        a, b = _growth_rates(here.point), _growth_rates(there.point)
        if len(a) != len(b) or not len(a):
            return False
        allowed = _MOST_POLE_CHANGE * (np.abs(a) + np.abs(b)) + _POLE_ROUNDING * np.abs(a).max()
        return bool((np.abs(a - b) > allowed).any())

    def _last_before_event(self, start: _Node, length: float) -> _Node:
        """Return the node just before the first change of regime within a step, by bisection."""
        while length > _SHORTEST:
            length /= 2
            middle = self._step(start, length)
            if middle is None:
                break
            if middle.regime == start.regime:
                start = middle
        return start

    def _kind_of_event(self, before: _Node, beyond: _Node) -> str | None:
        """Name what lies between two nodes. The end of the span is no event."""
        if before.regime.rising != beyond.regime.rising:
            return "fold"
        if before.regime.unstable_poles != beyond.regime.unstable_poles:
            less_stable = max(before, beyond, key=lambda node: node.regime.unstable_poles)
            return _bifurcation(less_stable)
        return "bound" if self.low[-1] <= beyond.z[-1] <= self.high[-1] else None

    def _is_back_at(self, first: _Node, node: _Node, length: float) -> bool:
        """Whether the node is within a step of the first, and heads the same way."""
        if not self._norm(node.z - first.z) < length:
            return False
        return bool((node.tangent / self.scale) @ (first.tangent / self.scale) > 0)

    def _goes_to_infinity(self, node: _Node) -> bool:
        """Whether a state is huge and the variable has all but stopped, as for x = 1/k at k = 0."""
        typical = self.balance.typical
        far = (np.abs(node.z) > INFINITELY_FAR * typical.max()).any()
        size_of_variable = min(self.scale[-1], max(abs(node.z[-1]), typical[-1]))
        return bool(far and abs(node.tangent[-1]) < _ASYMPTOTE * size_of_variable)

    def _has_reached_a_bound(self, first: _Node, node: _Node) -> bool:
        """Whether a state has come nearly all the way from its start to one of its bounds."""
        to_go = np.minimum(node.z - self.low, self.high - node.z)[:-1]
        travelled = np.abs(node.z - first.z)[:-1]
        return bool((to_go < _BESIDE * travelled).any())


def _growth_rates(point: OperatingPoint) -> Array:
    return np.sort(point.internal.growth(point.internal.eigenvalues))


def _bifurcation(node: _Node) -> str:
    """Name the bifurcation beside a node, by the unstable pole that is nearest to being stable."""
    solution, dt = node.point.internal, node.point.model.dt
    by_growth = solution.eigenvalues[np.argsort(solution.growth(solution.eigenvalues))]
    crossing = by_growth[-node.regime.unstable_poles]
    period = len(phases(node.point.model.internal.equations))
    if dt and period > 1:  # what counts is the change over a whole period
        multiplier = (1 + dt * crossing) ** period
        is_real = abs(multiplier.imag) <= _SLACK * abs(multiplier)
        crossing = ((multiplier.real if is_real else multiplier) - 1) / dt
    if crossing.imag:
        return "Neimark-Sacker" if dt else "Hopf"
    if dt and 1 + dt * crossing.real < 0:
        return "period doubling"
    return "exchange of stability"
