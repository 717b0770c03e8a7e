"""An operating point: an equilibrium with its exact linearisation and its evidence."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from ...codegen.evaluator import KINK_TOLERANCE, evaluator, pack
from ...symbolic.closed_form import agrees, closed_forms
from ...symbolic.model import Model, values_of, with_values
from ...symbolic.names import Array, Name, Named, listing, names_of, resolve
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, Result, Table, count, figure, figures
from ...symbolic.support.errors import DesignError, warn
from ..linalg.eigenvalues import EPS, rounding_in_poles, sorted_poles
from ..linalg.sparse import surely_decays
from .balance import TOLERANCE
from .linearization import value_at_rest, without_unknowns
from .solution import ON_THE_EDGE, Solution
from .unread import unread_states, with_states_held

_ROUNDING = 10 * EPS  # of a solved state, or of the terms of a rate
_DOUBTFUL = 1e-3  # of the fastest pole; an error that would show in a plot of the poles
_LEAST_PROVED = 40  # states; from here on, a proof of stability may be surer than the poles
_PINV_CUTOFF = np.sqrt(EPS)  # a flatter direction is a continuum, and no error of the solved states
_BESIDE = 1e-7  # of each state: further than the sqrt(eps) to which a double root is found
_MOST_POLES_SHOWN = 1000  # these take about a second, and the time grows as their cube
_NEAR_ONE = 1e-3  # a pole of the z-plane this near 1 would keep only half of its six digits


@dataclass(frozen=True, repr=False, eq=False)
class OperatingPoint(Result):
    """An equilibrium of a model, as ``equilibrium`` returns it and the design functions take it.

    ``point[name]`` gives the value there of any state, input, output, parameter or definition.
    ``linearize(point)`` gives the linear model.

    Attributes
    ----------
    residual : float
        The largest imbalance of an equation, as a share of the size of its terms.
    inputs : tuple of str
        The inputs that a design may move: all of the model's, unless ``using`` chose some.
    outputs : tuple of str
        The outputs or states that a design may measure, likewise.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> print(point.x.round(2), point["D"], point.stable)
    [154.72  84.42   4.88] 0.7 True
    >>> print(point.poles.real.round(2))
    [-20.7   -1.18  -0.7 ]
    >>> point.outputs, point.using(outputs=["S", "O"]).outputs
    (('S',), ('S', 'O'))
    """

    internal: Solution
    residual: float
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @property
    def model(self) -> Model:
        """The plant, with this point as its initial state, nominal inputs and parameters."""
        return self.internal.model

    @cached_property
    def x(self) -> Array:
        """The states, in the model's order, with any algebraic unknowns."""
        return np.array([*self.model.initial.values()])

    @cached_property
    def u(self) -> Array:
        """The values of ``inputs``, in their order."""
        return np.array([self.model.inputs[name] for name in self.inputs])

    @cached_property
    def y(self) -> Array:
        """The values of ``outputs``, in their order."""
        return np.array([self.values[name] for name in self.outputs])

    @cached_property
    def values(self) -> Named[float]:
        """The states, inputs and outputs by name."""
        model = self.model
        y = evaluator(model).values(self.x, pack(model)).value[len(self.x) :]
        states = dict(zip(model.initial, self.x.tolist()))
        outputs = dict(zip(model.internal.equations.outputs, y.tolist()))
        return Named({**states, **model.inputs.by_name, **outputs}, "state, input or output")

    def __getitem__(self, variable: Name) -> float:
        if variable in self.values:
            return self.values[variable]
        name = resolve(variable, self.model.internal.equations.names, "variable")
        return self.evaluate(sp.Symbol(name))

    def evaluate(self, expression: sp.Expr) -> float:
        """Return the value here of any expression in the plant's variables.

        Parameters
        ----------
        expression : sympy.Expr
            In states, inputs, parameters and definitions. Time is zero.

        Returns
        -------
        float
        """
        return value_at_rest(self.model.internal.equations, values_of(self.model), expression)

    def using(
        self, inputs: Iterable[Name] | None = None, outputs: Iterable[Name] | None = None
    ) -> "OperatingPoint":
        """Return this point for designs that move only these inputs, or measure only these.

        Parameters
        ----------
        inputs : iterable of names, optional
            The inputs to move, in the order wanted. The others stay at their values here.
        outputs : iterable of names, optional
            The outputs or states to measure, in the order wanted.

        Returns
        -------
        OperatingPoint
            The same equilibrium. An argument that is left out keeps this point's choice.
        """
        eq = self.model.internal.equations
        moved = [resolve(k, eq.inputs, "input") for k in names_of(inputs)]
        known = (*eq.outputs, *eq.states)
        measured = [resolve(k, known, "output or state") for k in names_of(outputs)]
        return replace(
            self,
            inputs=self.inputs if inputs is None else tuple(dict.fromkeys(moved)),
            outputs=self.outputs if outputs is None else tuple(dict.fromkeys(measured)),
        )

    @cached_property
    def running_on(self) -> Named[float]:
        """The rate of each state that feeds nothing, is no output, and does not rest here."""
        rates = {}
        if self.internal.running:
            values = evaluator(self.model).values(self.x, pack(self.model))
            errors = self._rate_errors(values.size[: len(self.x)])
            for name, rate, error in zip(self.model.initial, values.value.tolist(), errors):
                rests = np.isfinite(rate) and abs(rate) <= error
                if name in self.internal.running and not rests:
                    rates[name] = rate
        return Named(rates, "state that runs on")

    @np.errstate(all="ignore")
    def _rate_errors(self, size: Array) -> Array:
        """Return how far rounding, in its terms and in the solved states, may move each rate."""
        n = len(self.x)
        A = np.nan_to_num(self.internal.jacobian[:n, :n], posinf=0.0, neginf=0.0)
        errors = TOLERANCE * size + _ROUNDING * np.abs(A) @ np.abs(self.x)
        states = self.model.internal.equations.states
        rows = [i for i, name in enumerate(states) if name not in self.internal.running]
        solved = [i for i in rows if states[i] not in self.internal.fixed]
        if solved:  # rounding in the resting states' rates moves those states, and so every rate
            inverse = np.linalg.pinv(A[np.ix_(rows, solved)], _PINV_CUTOFF)
            errors += _ROUNDING * np.abs(A[:, solved] @ inverse) @ size[rows]
        return errors

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of A, fastest first. A state with an infinite slope is left out.

        Those of a discrete model are in the z-plane: the eigenvalues of ``I + dt A``. A dead
        time in a loop makes infinitely many: these are the slower ones.
        """
        poles = self.internal.poles()
        A = self.internal.jacobian[: len(self.x), : len(self.x)]
        if self.internal.is_ordinary and np.isfinite(A).all():
            error = rounding_in_poles(A, poles)
            if error > _DOUBTFUL * np.abs(poles).max(initial=0.0):
                warn(
                    f"these poles hang on rounding, which moves some by {error:.2g}, as in a long "
                    "loop of unlike stages. Judge by a simulation, or use fewer stages."
                )
        if self.model.dt is None or np.isinf(poles).any():
            return poles
        return 1 + self.model.dt * poles[np.argsort(self.internal.growth(poles), kind="stable")]

    @cached_property
    def stable(self) -> bool:
        """Whether every pole is clearly left of 0 or, if discrete, inside the unit circle.

        The poles of conserved quantities and modes do not count, nor do those of states that may
        run on. On a kink, the poles are those of the mean slopes, which do not settle the matter.
        """
        if is_surely_stable(self):
            return True
        cells = np.ix_(self.internal.resting, self.internal.resting)
        diagonal = self.internal.jacobian[cells].diagonal()
        # However short a sample is, it overshoots where a state pulls back with infinite slope.
        steep = np.isinf(diagonal) if self.model.dt else np.isposinf(diagonal)
        if steep.any() or not self._decays(self.internal.eigenvalues):
            return False
        # At a double root the slow pole is made by rounding, and changes sign just beside it.
        # That cannot be tested on a kink, at an infinite slope, or beside a conserved total's pole.
        if self.kinks or not np.isfinite(self.internal.jacobian).all():
            return True
        if self.internal.conserved > self.internal.conserved_unread:
            return True
        beside = self.x * (1 + np.array([[_BESIDE], [-_BESIDE]]))
        if not self.internal.is_ordinary:
            moved = (moved_to(self, dict(zip(self.model.initial, x))) for x in beside)
            return all(self._decays(point.internal.eigenvalues) for point in moved)
        p = np.tile(pack(self.internal.closed_side), (2, 1))
        jacobians = evaluator(self.model).jacobian(beside, p)
        finite = (J[cells] for J in jacobians if np.isfinite(J[cells]).all())
        return all(self._decays(sorted_poles(A)) for A in finite)

    def _decays(self, eigenvalues: Array) -> bool:
        edge = ON_THE_EDGE * np.abs(eigenvalues).max(initial=0.0)
        return bool((self.internal.growth(eigenvalues) < -edge).all())

    @cached_property
    def kinks(self) -> tuple[str, ...]:
        """The kinks and jumps that the point lies on. There, a slope is the mean of both sides."""
        return evaluator(self.model).kinks(self.x, pack(self.internal.closed_side))

    @cached_property
    def closed_form(self) -> Named[sp.Expr] | None:
        """The states in terms of inputs and parameters, if sympy finds them within seconds.

        States that may run on have no such value, and are left out.
        """
        eq, values = self.model.internal.equations, values_of(self.model)
        core = with_states_held(self.model, tuple(dict.fromkeys((*unread_states(eq), *eq.modes))))
        x = np.array([*core.initial.values()])
        for root in closed_forms(core.internal.equations.at_rest):
            if agrees(root, values, x):
                return Named(zip(core.initial, map(eq.as_written, root)), "state")
        return None

    @property
    def checks(self) -> tuple[Check, ...]:
        """The residual, against its limit."""
        return (Check.at_most("equilibrium residual", self.residual, TOLERANCE),)

    def __blocks__(self) -> list[Block]:
        model = self.model
        roles = dict.fromkeys(model.initial, "state") | dict.fromkeys(model.inputs, "input")
        rows = [[k, v, model.units.get(k), roles.get(k, "output")] for k, v in self.values.items()]
        title = (
            f"{'Stable' if self.stable else 'Not stable'}: equilibrium of {model.name}, "
            f"residual {figure(self.residual, 2)}"
        )
        blocks: list[Block] = [Table(title, ["", "value", "unit", "role"], rows)]
        if self.running_on:
            rates = (f"{name} at a rate of {figure(v)}" for name, v in self.running_on.items())
            blocks.append(f"Running on: {listing(rates)}")
        if len(self.x) > _MOST_POLES_SHOWN and is_surely_stable(self):
            blocks.append("The poles are left out, since so many take long. See point.poles.")
        elif model.dt is None:
            blocks.append(f"Poles, slowest first: {figures(self.poles[::-1])}")
        else:
            poles = listing(map(z_figure, self.poles[::-1]), 8)
            blocks.append(f"Poles in the z-plane (dt = {model.dt:g}), slowest first: {poles}")
        if self.kinks:
            blocks.append(f"Note: {kink_note(self)}")
        if self.model.events:
            blocks.append("Note: this holds between events.")
        return blocks


def is_surely_stable(point: OperatingPoint) -> bool:
    """Whether a large model is proved stable here, and just beside, without its eigenvalues."""
    model, solution = point.model, point.internal
    functions, resting = evaluator(model), solution.resting
    if len(resting) < _LEAST_PROVED or not solution.is_ordinary or model.dt or solution.conserved:
        return False
    p = pack(solution.closed_side, tie=KINK_TOLERANCE)
    jacobians = (functions.sparse_jacobian(point.x * (1 + s), p) for s in (0, _BESIDE, -_BESIDE))
    return all(surely_decays(J[resting][:, resting], ON_THE_EDGE) for J in jacobians)


def z_figure(pole: complex) -> str:
    """Write a pole of the z-plane, by its distance from 1 if six digits would hide that."""
    if pole == 1 or abs(pole - 1) > _NEAR_ONE:
        return figure(pole)
    distance = figure(pole - 1, 4)
    return f"1{distance}" if distance.startswith("-") else f"1+{distance}"


def matrices_of(point: OperatingPoint) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D for the point's inputs and outputs, with any dead time taken as zero."""
    return _split(point, without_unknowns(point.model.internal.equations, _chosen_jacobian(point)))


def matrices_change(point: OperatingPoint, change: Array) -> tuple[Array, Array, Array, Array]:
    """Return the derivatives of A, B, C and D, given that of the model's whole Jacobian."""
    eq, dJ = point.model.internal.equations, _chosen(point, change, own=0.0)
    if not eq.algebraic:
        return _split(point, dJ)
    # Eliminating the unknowns gives L J R, whose derivative is L dJ R.
    J = _chosen_jacobian(point)
    rows, columns = J.shape
    L = without_unknowns(eq, np.c_[J, np.eye(rows)])[:, -rows:]
    R = without_unknowns(eq, np.r_[J, np.eye(columns)])[-columns:]
    return _split(point, L @ dJ @ R)


def _split(point: OperatingPoint, J: Array) -> tuple[Array, Array, Array, Array]:
    n = len(J) - len(point.outputs)
    return J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:]


def _chosen_jacobian(point: OperatingPoint) -> Array:
    return _chosen(point, point.internal.jacobian, own=1.0)


def _chosen(point: OperatingPoint, slopes: Array, own: float) -> Array:
    """Return the rows and columns of the states, and of the point's outputs and inputs.

    ``own`` is the entry of C for a measured state: 1 in the Jacobian, and 0 in its derivative.
    """
    eq, n = point.model.internal.equations, len(point.model.initial)
    J = slopes[:, : n + len(eq.inputs)]
    if (point.inputs, point.outputs) != (eq.inputs, eq.outputs):
        rows = [*range(n), *(n + (*eq.outputs, *eq.states).index(k) for k in point.outputs)]
        columns = [*range(n), *(n + eq.inputs.index(k) for k in point.inputs)]
        J = np.vstack([J, own * np.eye(n, J.shape[1])])[np.ix_(rows, columns)]
    if not np.isfinite(J).all():
        i, j = np.argwhere(~np.isfinite(J))[0]
        row = (*eq.states, *point.outputs)[i]
        column = (*eq.states, *point.inputs)[j]
        raise DesignError(
            f"the equation of {row!r} has no finite slope in {column!r} at {column} = "
            f"{point[column]:g}, so there is no linearisation. Choose another point."
        )
    return J


def moved_to(point: OperatingPoint, values: dict[str, float]) -> OperatingPoint:
    """Return a point beside this one, to evaluate at. It is no equilibrium."""
    return replace(point, internal=replace(point.internal, model=with_values(point.model, values)))


def refuse_running(point: OperatingPoint, method: str, read: Iterable[str]) -> None:
    """Raise an error if a controller would read a state that runs on, and so would stop it."""
    for name in read:
        if name in point.running_on:
            raise DesignError(
                f"{name!r} runs on here, at a rate of {point.running_on[name]:.6g}. {method} "
                "would read it and bring it to rest, away from this point. Design on a model "
                "without it, or at a point where it rests."
            )


def without_unread(point: OperatingPoint) -> OperatingPoint:
    """Return this point with its unread states and modes as parameters, so that A lacks them."""
    point = without_modes(point)
    unread = unread_states(point.model.internal.equations)
    for name in point.outputs:
        if name in unread:
            raise DesignError(
                f"{name!r} only sums its rate, so it does not settle after a step. "
                "Give gains=(k_p, k_i), or use lqr."
            )
    return _holding(point, unread, conserved_unread=0)


def without_modes(point: OperatingPoint) -> OperatingPoint:
    """Return this point with the states that only events change as parameters."""
    eq = point.model.internal.equations
    held = tuple(k for k in eq.modes if k not in (*unread_states(eq), *point.outputs))
    return _holding(point, held, point.internal.conserved_unread)


def _holding(
    point: OperatingPoint, states: tuple[str, ...], conserved_unread: int
) -> OperatingPoint:
    """Return the point with these states as parameters, and so many unread conserved totals."""
    if not states:
        return point
    old = point.internal
    solution = Solution(
        model=with_states_held(point.model, states),
        fixed=tuple(name for name in old.fixed if name not in states),
        free=old.free,
        conserved=old.conserved - old.conserved_unread + conserved_unread,
        conserved_unread=conserved_unread,
    )
    return replace(point, internal=solution)


def kink_note(point: OperatingPoint) -> str:
    """Return the words that warn of a linearisation on a kink."""
    return (
        f"the point lies on {count(len(point.kinks), 'kink')}: {listing(point.kinks, 4)}. No "
        "slope is exact there; a kink gets the mean of its sides, a jump the side in force."
    )
