"""The SciPy loop for models with dead time, events or algebraic unknowns.

It follows runtime/hybrid_step.c. A step may have to be taken again, which LSODA cannot do. So each
is one step of a fresh RK45, or of Radau where the model is stiff.
"""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import RK45, OdeSolver, Radau

from ...symbolic.names import Array
from ..cancellation import raise_if_cancelled
from . import settings
from .history import SHARES, History, Samples
from .layout import TIME, Status, padded
from .newton import Search
from .scipy_events import Conditions, Triggers
from .scipy_loop import GivenUp, Pace, PlainRun
from .scipy_stepper import solver_tolerances
from .settings import NO_BREAK
from .task import Outcome, Start, Task
from .walls import is_on_a_bound

_CRAWL_EVERY = 200  # steps; by then the short first ones are over
_CRAWLING_STEPS = 1e4  # still to go; each takes Newton's method many rounds in Python
_STIFFNESS_EVERY = 20  # steps between two looks at the Jacobian's eigenvalues
_STIFF = 2.0  # a step times the fastest rate, near RK45's limit of 3.3
_SHRINKING = 0.2  # of a step that fails outright
_SAFETY = 0.8  # on a step that is chosen by its piece's error
_MOST_REJECTIONS = 200  # in a row; as in runtime/step_size.c

# Before SciPy 1.17, all LSODA solvers share one workspace. These runs hold Python's lock anyway.
_one_at_a_time = threading.Lock()


def run_in_scipy(task: Task, starts: Sequence[Start], stops: Array) -> list[Outcome]:
    """Return the outcome from each start."""
    kind = _HybridRun if task.program.is_hybrid else PlainRun
    with _one_at_a_time:
        return [kind(task, start, stops).outcome() for start in starts]


class _Attempt(NamedTuple):
    """A step that SciPy has accepted."""

    solver: OdeSolver
    dense: Callable[[float], Array]
    guards: Array  # the triggers at its end
    stops: bool  # at a trigger
    before: float  # the time just before that, or the end
    after: float
    samples: Samples | None


class _HybridRun(PlainRun):
    def __init__(self, task: Task, start: Start, stops: Array) -> None:
        super().__init__(task, start, stops)
        code = self.program
        past = np.empty((0, 0)) if start.past is None else start.past
        self.history = History(past, start.dead_times, task.rtol, self.instant)
        self.delay_slots = [code.p.slot_of(line.value) for line in code.delays.lines]
        self.end = self.until = self.t

        m = len(code.algebraic)
        self.unknowns = slice(code.slots.unknowns, code.slots.held)
        self.solution, self.branch = start.x0[len(start.x0) - m :], 0.0
        self.unsolved: int | None = None  # the unknown to blame, if a try of this step found none

        self.triggers, self.conditions = Triggers(len(code.triggers)), Conditions(task.was_true)
        self.log: list[tuple[float, int]] = []
        self.last_fired = -1
        self.step: float | None = None  # the length to try next
        self.method: type[OdeSolver] = RK45

    def outcome(self) -> Outcome:
        outcome = super().outcome()
        return outcome._replace(
            truths=tuple(self.conditions.was_true.tolist()),
            log=np.reshape(self.log, (-1, 2)),
            past=self.history.rows(),
        )

    # The equations

    def read_history(self, t: float) -> None:
        side = max(min(t, self.until - self.instant(self.until)), self.t + self.instant(self.t))
        for i in self.history.used:
            slot = self.delay_slots[i]
            self.p[slot : slot + 2] = map(float, self.history.read(i, t, side))

    def search_at(self, t: float, x: Array) -> Search:
        m, poles = len(self.solution), len(self.program.unknowns.residuals.poles)

        def evaluate(z: Array) -> Array:
            self.p[self.unknowns] = z.tolist()
            return self.call("residuals", self.within(t), x, (2 + m) * m + poles)

        return Search(evaluate, self.start.atol[-m:], self.task.rtol)

    def set_point(self, t: float, x: Array, guess: Array | None = None) -> float:
        self.read_history(t)
        if len(self.solution):
            search, z = self.search_at(t, x), np.full(len(self.solution), np.nan)
            if np.isfinite(x).all():
                z = search.solve(self.solution if guess is None else guess)
                if np.isnan(z[0]):
                    self.unsolved = search.worst(self.solution)
            self.p[self.unknowns] = z.tolist()
        return self.within(t)

    def differentiate_unknowns(self, t: float, x: Array) -> None:
        unknowns, m = self.program.unknowns, len(self.solution)
        if not unknowns.directions:
            return
        self.set_point(t, x)
        jacobian = self.search_at(t, x).parts(np.array(self.p[self.unknowns]))[2]
        couplings = self.call("couplings", self.within(t), x, m * len(unknowns.directions))
        try:
            slopes = np.linalg.solve(jacobian, couplings.reshape(-1, m).T).T.ravel()
        except np.linalg.LinAlgError:
            slopes = np.full(len(couplings), np.nan)
        self.p[unknowns.slopes_at : unknowns.slopes_at + len(slopes)] = slopes.tolist()

    def jacobian(self, t: float, x: Array) -> Array:
        self.differentiate_unknowns(t, x)
        return super().jacobian(t, x)

    def triggers_at(self, t: float, x: Array) -> Array:
        """Return a row for each trigger: its value, slope and scale."""
        code = self.program
        if not code.triggers:
            return np.empty((0, 3))
        self.differentiate_unknowns(t, x)
        both = np.r_[x, np.zeros(padded(len(x)) - len(x)), self.rates(t, x)]
        size = 3 * (len(code.guards) + len(code.arguments))
        return self.call("sloped", self.within(t), both, size).reshape(-1, 3)[: len(code.triggers)]

    def observe(self, t: float, x: Array) -> Array:
        self.set_point(t, x)
        return super().observe(t, x)

    # Restarts

    def enter(self, t: float, end: float) -> None:
        super().enter(t, end)
        self.end = end
        self.until, _ = self.history.pass_breaks(t, end)
        self.expect_break(0)

    def expect_break(self, order: int) -> None:
        self.history.rough = min(order, self.history.rough)
        soonest = self.t + self.history.shortest
        if self.until - soonest > self.instant(soonest):
            self.until = soonest

    def act(self, is_sample: bool) -> None:
        plants = len(self.program.plant_events.conditions)
        if is_sample:
            self.p[self.carried] = self.next_carried.tolist()
        self.restart(plants)
        if not is_sample:
            return
        self.read()
        if self.t == self.task.start:
            self.branch = 0.0
        self.restart(len(self.program.events))
        self.give_outputs()
        self.restart(plants)
        self.advance_carried()

    def refresh(self) -> Array:
        """Work out the unknowns again, and return the triggers."""
        self.kernels["hold"]([], self.p, self.p)
        if len(self.solution):
            self.read_history(self.t)
            search, bounds = (
                self.search_at(self.t, self.x),
                self.task.bounds_of(self.program.algebraic),
            )
            z, self.branch, is_within = search.best(self.solution, self.branch, *bounds)
            if np.isnan(z[0]) or (self.t == self.task.start and not is_within):
                raise self.without_solution(search.worst(self.solution))
            self.solution = z
        self.p[TIME] = self.set_point(self.t, self.x)
        return self.triggers_at(self.t, self.x)

    def restart(self, count: int) -> None:
        """Go on after whatever may have jumped, and fire what turns true of the first events."""
        before = guards = self.refresh()
        for rounds in range(settings.MOST_ROUNDS + 1):
            self.triggers.take_signs(before, guards, self.instant(self.t))
            for slot, sign in zip(self.program.sign_slots, self.triggers.signs.tolist()):
                self.p[slot] = sign
            truths = self.call("conditions", self.within(self.t), self.x, len(self.program.events))
            due, missed = self.conditions.look(truths[:count])
            self.log += [(self.t, -1 - e) for e in missed if (self.reset(e) != self.states()).any()]
            if not len(due):
                return
            for event in due if rounds < settings.MOST_ROUNDS else ():
                self.fire(event)
                guards = self.refresh()
        raise self.given_up(Status.PILE_UP, self.last_fired)

    def states(self) -> Array:
        return np.r_[self.x, self.p[self.carried]]

    def reset(self, event: int) -> Array:
        self.p[self.program.p.slot_of(self.program.firing)] = float(event)
        return self.call("reset", self.within(self.t), self.x, len(self.x) + len(self.next_carried))

    def fire(self, event: int) -> None:
        old, new, n = self.states(), self.reset(event), len(self.x)
        if not np.isfinite(new).all():
            raise self.given_up(Status.BAD_RESET, event)
        self.x, self.p[self.carried] = new[:n], new[n:].tolist()
        self.next_carried = np.where(new[n:] != old[n:], new[n:], self.next_carried)
        self.last_fired = event
        self.log.append((self.t, event))

    # Steps

    def cross(self, end: float, last_output: float) -> None:
        pace, rejections, logged = Pace(self.t, end), 0, len(self.log)
        while self.t < end:
            raise_if_cancelled()
            attempt = self.attempt()
            shorter = self.objection(attempt) if attempt else None
            if attempt is None or shorter is not None:
                self.step = shorter or _SHRINKING * min(self.step or np.inf, self.until - self.t)
                rejections += 1
                if rejections > _MOST_REJECTIONS or self.t + self.step / 2 == self.t:
                    raise self.stalled(Status.STEP_TOO_SMALL)
                continue
            rejections = 0
            crosses = self.accept(attempt, last_output)
            if self.t < end and (
                pace.is_hopeless(self.t, crosses)
                or self.crawls_on_a_bound(end)
                or 0 < self.task.most_steps <= self.steps
            ):
                if crosses and len(self.log) > logged and attempt.stops:
                    raise self.given_up(Status.PILE_UP, self.last_fired)
                raise self.stalled(Status.TOO_MANY_STEPS)

    def crawls_on_a_bound(self, end: float) -> bool:
        """Whether unknowns hold the steps back where a wall would help, as in an empty tank."""
        if not self.program.algebraic or self.steps % _CRAWL_EVERY or not self.step:
            return False
        is_slow = end - self.t > _CRAWLING_STEPS * self.step
        return is_slow and is_on_a_bound(self.program, self.task.bounds, self.start.x0, self.x)

    def attempt(self) -> _Attempt | None:
        """Take a step, again and again if it reads its own piece. Returns None if that fails."""
        self.history.trial = None
        length = min(self.step, self.until - self.t) if self.step else None
        for _ in range(settings.MOST_RETAKES + 1):
            solver = self.one_step(length)
            if solver is None:
                return None
            attempt = self.examined(solver)
            if attempt.samples is None or self.history.has_settled(attempt.samples):
                return attempt
            self.history.trial, length = attempt.samples.piece(), solver.t - self.t
        self.step = length
        return None

    def one_step(self, length: float | None) -> OdeSolver | None:
        self.steps += 1
        if self.steps % _STIFFNESS_EVERY == 0 and self.step and len(self.x):
            fastest = np.abs(np.linalg.eigvals(self.jacobian(self.t, self.x))).max()
            self.method = Radau if self.step * fastest > _STIFF else RK45
        n = len(self.x)

        def rates(t: float, x: Array) -> Array:  # SciPy needs a state, so a model without gets one
            return self.rates(t, x) if n else np.zeros(1)

        options = solver_tolerances(self.task.rtol, self.atol if n else np.ones(1))
        if self.method is Radau:
            options["jac"] = self.jacobian
        x = self.x if n else np.zeros(1)
        if not np.isfinite(rates(self.t, x)).all():
            raise self.stalled(Status.NOT_FINITE)
        try:
            with warnings.catch_warnings(action="ignore"):
                solver = self.method(rates, self.t, x, self.until, first_step=length, **options)
                solver.step()
        except ValueError:  # Radau's LU raises that on an overflow
            return None
        return solver if solver.t > self.t and np.isfinite(solver.y).all() else None

    def examined(self, solver: OdeSolver) -> _Attempt:
        """Locate the step's first trigger, and sample the sources up to there."""
        interpolant, n = solver.dense_output(), len(self.x)

        def dense(t: float) -> Array:
            return interpolant(t)[:n]

        guards = self.triggers_at(solver.t, solver.y[:n])
        counted = ~self.triggers.on_their_way_back(guards)
        stops = bool((self.triggers.crossed(guards[:, 0]) & counted).any())
        before = after = solver.t
        if stops:
            before, width = self.t, self.instant(solver.t)
            while after - before > settings.LOCATED_WITHIN * width:
                middle = (before + after) / 2
                values = self.guards(middle, dense(middle))[: len(guards)]
                if (self.triggers.crossed(values) & counted).any():
                    after = middle
                else:
                    before = middle
            after = min(after + width / 2, solver.t)
        samples = self.sampled(dense, before) if self.history.used and before > self.t else None
        return _Attempt(solver, dense, guards, stops, before, after, samples)

    def sampled(self, dense: Callable[[float], Array], end: float) -> Samples:
        sources, readings = [], []
        for t in self.t + SHARES * (end - self.t):
            x = dense(t)
            sources.append(self.call("sources", self.set_point(t, x), x, 2 * len(self.delay_slots)))
            readings.append([self.p[slot] for slot in self.delay_slots])
        both = np.array(sources)
        return Samples(self.t, end - self.t, both[:, ::2], both[:, 1::2], np.array(readings))

    def objection(self, attempt: _Attempt) -> float | None:
        """Return the length to try instead, if the step must not stand."""
        solver, dense, task = attempt.solver, attempt.dense, self.task
        length = solver.t - self.t
        if attempt.samples:
            error = self.history.error(attempt.samples)
            is_tiny = attempt.samples.length <= settings.SHORTEST_PIECE * (
                task.times[-1] - task.start
            )
            if np.isnan(error) or (error > 1 and not is_tiny):
                return length * max(_SHRINKING, _SAFETY * error ** (-1 / 5))
        if len(self.solution) and not self.stays_on_branch(attempt.before, dense):
            return _SHRINKING * length
        if self.program.divisors and (stop := self.before_pole(solver)):
            return stop - self.t
        if self.program.guards:
            left, right = self.search.at(self.t, self.x), self.search.at(solver.t, dense(solver.t))
            hidden = self.search.hidden(dense, left, right)
            if hidden and hidden - self.t > settings.SHORTEST_CUT * self.instant(hidden):
                return hidden - self.t
        return None

    def unknowns_at(self, t: float, x: Array, guess: Array | None = None) -> Array:
        self.set_point(t, x, guess)
        return np.array(self.p[self.unknowns])

    def stays_on_branch(self, t: float, dense: Callable[[float], Array]) -> bool:
        start, end = self.solution, self.unknowns_at(t, dense(t))
        if np.isnan(end[0]):
            return False
        middle = self.unknowns_at((self.t + t) / 2, dense((self.t + t) / 2))
        back = self.unknowns_at(self.t, self.x, guess=end)
        move, slack = np.abs(end - start), self.search_at(self.t, self.x).tolerance(start)
        most_bend = settings.MOST_BEND * move + settings.SMALL_BEND * np.abs(start) + slack
        is_off = ~(np.abs(middle - (start + end) / 2) <= most_bend)
        is_off |= ~(np.abs(back - start) <= settings.WAY_BACK * move + slack)
        if is_off.any() and self.unsolved is None:
            self.unsolved = int(np.argmax(is_off))
        return not is_off.any()

    def accept(self, attempt: _Attempt, last_output: float) -> bool:
        """Move on to the step's end, and restart if need be. Returns whether a switch was met."""
        solver, t, history = attempt.solver, attempt.after, self.history
        x = attempt.dense(t) if t < solver.t else solver.y[: len(self.x)]
        crosses = bool(self.program.guards) and bool(
            self.search.crossed(self.search.at(self.t, self.x), self.search.at(t, x)).any()
        )
        if attempt.samples:
            history.trial = attempt.samples.piece()
        self.record(min(np.nextafter(t - self.instant(t), self.t), last_output), attempt.dense)
        self.solution = self.unknowns_at(attempt.before, attempt.dense(attempt.before))
        self.unsolved = history.trial = None
        if attempt.samples:
            history.keep(attempt.samples)
        was_cut_short = solver.t == self.until and self.step and solver.h_abs >= solver.step_size
        self.step = max(solver.h_abs, (was_cut_short and self.step) or 0.0)
        at_once, self.t, self.x = attempt.before == self.t, t, x
        if attempt.stops and self.triggers.pile_up(t, self.instant(t), at_once, attempt.guards):
            raise self.given_up(Status.PILE_UP, self.last_fired)
        self.triggers.returning &= self.triggers.crossed(attempt.guards[:, 0])
        if self.end - t <= self.instant(self.end):
            self.t = self.end
            return crosses
        self.until, order = history.pass_breaks(t, self.end)
        if attempt.stops or order < NO_BREAK:
            self.expect_break(0 if attempt.stops else order)
            self.restart(len(self.program.plant_events.conditions))
        elif crosses:
            history.rough = 0
        return crosses or attempt.stops

    # Failures

    def given_up(self, status: Status, culprit: int | np.integer) -> GivenUp:
        end = super().given_up(status, culprit)
        return GivenUp(end.failure._replace(states=np.r_[end.failure.states, self.solution]))

    def without_solution(self, unknown: int) -> GivenUp:
        return self.given_up(Status.NO_SOLUTION, len(self.states()) + unknown)

    def stalled(self, status: Status) -> GivenUp:
        if self.unsolved is not None:
            return self.without_solution(self.unsolved)
        return super().stalled(status) if len(self.x) else self.given_up(status, 0)
