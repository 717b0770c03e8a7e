"""Exact derivatives of the equilibrium, the poles and the LQR gain in every parameter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.linalg

from ...codegen.evaluator import KINK_TOLERANCE, Evaluator, pack
from ...codegen.graph.autodiff import derive
from ...codegen.graph.operations import Level
from ...codegen.kernels import Kernel
from ...symbolic.calculus import symbol_names
from ...symbolic.delay import delays_in
from ...symbolic.equations import DEAD_TIME, SAMPLE_TIMES, Equations
from ...symbolic.names import Array, listing
from ...symbolic.support.display import Block, Result, Table, figure, label
from ...symbolic.support.errors import DesignError, warn
from ..control.lqr import Regulator, augmented
from ..linalg.eigenvalues import lyapunov, pole_error_bounds
from ..steady_state.equilibrium import as_point
from ..steady_state.linearization import moving_states
from ..steady_state.operating_point import (
    OperatingPoint,
    kink_note,
    matrices_change,
    matrices_of,
    z_figure,
)
from ..steady_state.unread import states_read, unread_states
from .linear import Linear

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Two poles count as one repeated pole if they are within the sum of these.
_ERROR_BOUNDS_APART = 100  # the bound is of first order, and too small for a repeated pole
_SAME_POLE = 1e-9  # relative

# The plot, in inches.
_WIDTH = 6.4  # matplotlib's default
_AXIS_HEIGHT = 1.2
_BAR_HEIGHT = 0.35


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivities(Result):
    """Derivatives with respect to each parameter, as ``sensitivities`` returns them.

    Attributes
    ----------
    equilibrium : pandas.DataFrame
        A row for each state, freed variable and output, and a column for each parameter.
    poles : pandas.DataFrame
        A row for each pole, fastest first, and the same columns. For a design, the poles are the
        closed loop's. The entries are complex, and NaN for a repeated pole.
    gain : ndarray or None
        For a design, ``gain[:, :, j]`` is the derivative of K with respect to parameter j.
    ranking : pandas.DataFrame
        A row for each parameter: the largest change in %, for 1 % in that parameter, of the
        "equilibrium", the "poles" and a design's "gain". It is sorted by the gain if there is
        one, and else by the equilibrium, largest first.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> found = sl.sensitivities(sl.lqr(point, {"S": 1}, 1e4))
    >>> list(found.ranking.columns), found.gain.shape
    (['equilibrium', 'poles', 'gain'], (1, 3, 7))
    """

    equilibrium: "pd.DataFrame"
    poles: "pd.DataFrame"
    gain: Array | None
    ranking: "pd.DataFrame"

    def plot(self, most: int = 12) -> "Figure":
        """Draw the ranking as a bar chart.

        Parameters
        ----------
        most : int, optional
            How many parameters to show, from the top of the ranking.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure.

        Raises
        ------
        DesignError
            If there is no parameter to rank.
        """
        import matplotlib.pyplot as plt

        if self.ranking.empty:
            raise DesignError(
                "the model has no parameters that are not free, so nothing is ranked."
            )
        top = self.ranking.head(most)[::-1].rename(index=label)
        height = _AXIS_HEIGHT + _BAR_HEIGHT * len(top)
        figure, axis = plt.subplots(figsize=(_WIDTH, height), layout="constrained")
        top.plot.barh(ax=axis, width=0.8)
        axis.set_xlabel("largest change in %, for 1 % in the parameter")
        axis.grid(axis="x", alpha=0.3)
        return figure

    def __blocks__(self) -> list[Block]:
        rows = [[name, *row] for name, row in zip(self.ranking.index, self.ranking.to_numpy())]
        title = "Largest change in %, for 1 % in the parameter"
        return [Table(title, ["parameter", *self.ranking.columns], rows, digits=3)]


class _Change(NamedTuple):
    """The derivatives of the linearisation's matrices with respect to one parameter."""

    A: Array
    B: Array
    C: Array
    D: Array


def sensitivities(subject: OperatingPoint | Regulator) -> Sensitivities:
    """Return the derivatives of an equilibrium, its poles and an LQR gain in every parameter.

    They are exact, by implicit differentiation, and include the effect of the equilibrium's move
    on the linearisation. What the equilibrium fixed stays fixed, and so do the weights. A state
    that is not at rest, such as a totaliser, keeps its value.

    Parameters
    ----------
    subject : OperatingPoint or Regulator
        An equilibrium, or a continuous ``lqr`` design made at one. The poles of a discrete model
        are those of the z-plane.

    Returns
    -------
    Sensitivities
        The derivatives, and a ranking of the parameters. One that the equilibrium freed is a
        result, so it has a row and no column.

    Raises
    ------
    DesignError
        If ``subject`` is anything else or has no states, a derivative of an equation is not
        finite, the equilibrium is one of a family, or more values are fixed than are free.

    Examples
    --------
    A chemostat's substrate rests at ``K_s D / (mu_max - D)``, whatever the feed holds:

    >>> import symloop as sl
    >>> found = sl.sensitivities(sl.equilibrium(sl.plants.chemostat()))
    >>> print(f"{found.equilibrium.loc['S', 'K_s']:.3f}")
    1.923
    >>> found.ranking.index[0]
    'mu_max'
    """
    import pandas as pd

    design = subject if isinstance(subject, Regulator) else None
    point = design.point if design else as_point(subject)
    if not isinstance(point, OperatingPoint) or (design and design.internal.system.dt):
        raise DesignError("sensitivities take an operating point, or a continuous lqr made at one.")
    eq, dt = point.model.internal.equations, point.model.dt
    _refuse_delayed_poles(eq, of_design=bool(design))
    A = matrices_of(point)[0]
    if point.kinks:
        warn(kink_note(point))
    parameters = [name for name in eq.parameters if name not in point.internal.free]
    dvalues, changes = _differentiate(point, parameters)
    shown = list(dict.fromkeys((*eq.states, *point.internal.free, *eq.outputs)))
    dequilibrium = np.array([dvalues[name] for name in shown]).reshape(len(shown), -1)

    dK = None
    if design:
        kept = [moving_states(eq).index(name) for name in design.internal.system.states]  # no mode
        changes = [_Change(A[np.ix_(kept, kept)], B[kept], C[:, kept], D) for A, B, C, D in changes]
        A, dA, dK = _regulator_derivatives(design, changes)
    else:
        dA = [change.A for change in changes]
    poles, dpoles = _pole_derivatives(A, dA)
    if dt:
        order = np.argsort(point.internal.growth(poles), kind="stable")
        poles = 1 + dt * poles[order]
        dpoles = dt * dpoles[order]
    pole_labels = [z_figure(pole) if dt else figure(pole) for pole in poles]

    relative = {
        "equilibrium": _largest_relative(dequilibrium, np.array([point[k] for k in shown])),
        "poles": _largest_relative(dpoles, poles),
    }
    if design and dK is not None:
        relative["gain"] = _relative_gain_change(design, dK)
    sizes = np.abs([point[name] for name in parameters])
    ranking = pd.DataFrame(relative, index=parameters).mul(sizes, axis=0)
    return Sensitivities(
        equilibrium=pd.DataFrame(dequilibrium, index=shown, columns=parameters),
        poles=pd.DataFrame(dpoles, index=pole_labels, columns=parameters),
        gain=dK,
        ranking=ranking.sort_values("gain" if design else "equilibrium", ascending=False),
    )


def _refuse_delayed_poles(eq: Equations, of_design: bool) -> None:
    """Refuse dead times, unless the poles are as they would be without them."""
    in_rates = eq.behind([name for state in eq.states for name in eq.uses[state]])
    sides = [*eq.rates.values(), *(eq.definitions[k] for k in in_rates if k in eq.definitions)]
    delayed = eq.behind([k for delay in delays_in(sides) for k in symbol_names(delay.source)])
    if of_design or not delayed.isdisjoint(eq.states):
        eq.refuse("finding sensitivities of poles or gains", DEAD_TIME, advice="Use sweep.")
    eq.refuse("finding sensitivities", SAMPLE_TIMES)


def _differentiate(
    point: OperatingPoint, parameters: list[str]
) -> tuple[dict[str, Array], list[_Change]]:
    """Return the derivatives in the ``parameters``: of each variable, and of the linearisation."""
    eq = point.model.internal.equations
    n = len(eq.states)
    evaluator, jacobian_change = _derivatives(eq.at_rest)
    p = pack(point.model, tie=KINK_TOLERANCE)
    if not n:
        raise DesignError("sensitivities need a model with states.")
    kinks = set(evaluator.kinks(point.x, p)) - set(point.kinks)
    if kinks:
        warn(f"a parameter lies on a kink, and gets the mean slope: {listing(sorted(kinks))}.")
    J = evaluator.jacobian(point.x, p)
    directions = _equilibrium_derivatives(point, J, parameters)

    dJ = np.zeros((J.size, len(parameters)))
    states = np.tile(point.x[:, None], len(parameters))
    jacobian_change(np.r_[states, directions], p, dJ)
    changes = []
    for one in dJ.T.reshape(-1, *J.shape):
        dA, dB, dC, dD = matrices_change(point, one)
        changes.append(_Change(dA, dB, dC, dD))
    dvalues = dict(zip(eq.outputs, J[n:] @ directions)) | dict(zip(_variables(eq), directions))
    return dvalues, changes


def _variables(eq: Equations) -> tuple[str, ...]:
    """Return the name of each column of the Jacobian."""
    return (*eq.states, *eq.inputs, *eq.parameters)


@lru_cache(maxsize=8)
def _derivatives(eq: Equations) -> tuple[Evaluator, Callable]:
    """Return an evaluator of the Jacobian in all variables, and a kernel of its derivative.

    The kernel's x is the states, followed by a direction with an entry for each variable. It
    writes the derivative along that direction of the Jacobian's columns for states and inputs.
    """
    evaluator = Evaluator(eq, eq.parameters, "numpy")
    g, n = evaluator.graph, len(eq.states)
    seeds = {}
    for i, variable in enumerate(evaluator.columns):
        seeds[variable] = {0: g.variable(f"x[{n + i}]", Level.STATE)}
    width = len(seeds)  # the entries are numbered row by row
    wanted = {k: node for k, node in evaluator.entries.items() if k % width < n + len(eq.inputs)}
    tangents = derive(g, list(wanted.values()), seeds, evaluator.tie)  # type: ignore[arg-type]
    nonzero = {k: tangent[0] for k, tangent in zip(wanted, tangents) if tangent}
    return evaluator, Kernel(g, nonzero).python()


class _Conditions(NamedTuple):
    """The equations that define an equilibrium, and what they are solved for."""

    equations: list[str]  # states whose rates stay zero, then outputs that stay fixed
    rows: list[int]  # theirs in the Jacobian
    unknowns: list[str]
    unread: list[str]  # states at rest that no equation reads, and so none determines


def _conditions(point: OperatingPoint) -> _Conditions:
    eq, solution = point.model.internal.equations, point.internal
    read = states_read(eq)
    resting = [name for name in eq.states if name not in (*solution.running, *eq.modes)]
    read_by_resting = {name for state in resting for name in read[state]}
    unread = [k for k in unread_states(eq) if k in resting and k not in read_by_resting]
    unknowns = [k for k in (*resting, *solution.free) if k not in (*solution.fixed, *unread)]
    fixed_outputs = [name for name in solution.fixed if name not in eq.rates]
    if len(resting) + len(fixed_outputs) > len(unknowns):  # nothing is free to keep those at rest
        resting = [name for name in resting if name not in unread]
    rows = [eq.states.index(name) for name in resting]
    rows += [len(eq.states) + eq.outputs.index(name) for name in fixed_outputs]
    return _Conditions(
        equations=resting + fixed_outputs, rows=rows, unknowns=unknowns, unread=unread
    )


def _equilibrium_derivatives(point: OperatingPoint, J: Array, parameters: list[str]) -> Array:
    """Return the derivative of every variable, with a column for each of the ``parameters``.

    By the implicit function theorem, ``f(z, p) = 0`` gives ``dz/dp = -(∂f/∂z)⁻¹ ∂f/∂p``.
    """
    variables = _variables(point.model.internal.equations)
    equations, rows, unknowns, unread = _conditions(point)
    unknown_columns = [variables.index(name) for name in unknowns]
    parameter_columns = [variables.index(name) for name in parameters]
    not_finite = np.argwhere(~np.isfinite(J[np.ix_(rows, unknown_columns + parameter_columns)]))
    if len(not_finite):
        i, j = not_finite[0]
        raise DesignError(
            f"the equation of {equations[i]!r} has no finite slope in "
            f"{(unknowns + parameters)[j]!r} here, so the equilibrium has no derivative."
        )
    if len(equations) > len(unknowns):
        raise DesignError(
            f"more values are fixed ({listing(point.internal.fixed)}) than are free, so a change "
            "of a parameter may leave no equilibrium. Give them as a guess, or free as many inputs."
        )
    df_dz = J[np.ix_(rows, unknown_columns)]
    df_dp = J[np.ix_(rows, parameter_columns)]
    if len(equations) < len(unknowns) or point.internal.conserved or _is_singular(df_dz):
        also = f" These feed nothing, and may rest anywhere: {listing(unread)}." if unread else ""
        raise DesignError(
            f"this equilibrium is one of a family, so it has no single derivative.{also}"
        )
    derivatives = np.eye(len(variables))[:, parameter_columns]
    derivatives[unknown_columns] = -np.linalg.solve(df_dz, df_dp)
    return derivatives


def _is_singular(M: Array) -> bool:
    sign, _ = np.linalg.slogdet(M)  # the determinant itself could underflow to zero
    return bool(sign == 0)


def _regulator_derivatives(
    design: Regulator, changes: list[_Change]
) -> tuple[Array, list[Array], Array]:
    """Return the closed loop's A, its derivative in each parameter, and the derivatives of K.

    The derivative of the Riccati equation is a Lyapunov equation for dP. K is optimal, so the
    terms in dK cancel from it.
    """
    record, K, P = design.internal, design.K, design.P
    plant = record.system

    def moved(change: _Change, step: float) -> tuple[Linear, Array]:
        # Of the plant's own matrices only C is needed: the others cancel in a difference.
        system = replace(
            plant,
            A=step * change.A,
            B=step * change.B,
            C=plant.C + step * change.C,
            D=step * change.D,
        )
        return augmented(system, record.Q, record.integral_weights)

    whole, _ = augmented(plant, record.Q, record.integral_weights)
    closed = whole.A - whole.B @ K
    shifted = closed + record.stability_degree * np.eye(len(P))
    dclosed, dgains = [], []
    for change in changes:
        # A central difference is exact: the augmented A and B are linear in the plant's matrices,
        # and the state weight is quadratic in C.
        up, Q_up = moved(change, 0.5)
        down, Q_down = moved(change, -0.5)
        dA = up.A - down.A
        dB = up.B - down.B
        forcing = P @ (dA - dB @ K)
        dP = lyapunov(shifted, forcing + forcing.T + Q_up - Q_down)
        dK = np.linalg.solve(record.R, dB.T @ P + whole.B.T @ dP)
        dgains.append(dK)
        dclosed.append(dA - dB @ K - whole.B @ dK)
    return closed, dclosed, np.moveaxis(np.reshape(dgains, (-1, *K.shape)), 0, -1)


def _pole_derivatives(A: Array, changes: list[Array]) -> tuple[Array, Array]:
    """Return the poles, fastest first, and their derivatives with a column for each change of A.

    A simple pole with left and right eigenvectors w and v moves by ``wᴴ dA v / wᴴ v``. A repeated
    one has no derivative, and gets NaN.
    """
    poles, left, right = scipy.linalg.eig(A, left=True)
    with np.errstate(all="ignore"):
        overlap = (left.conj() * right).sum(axis=0)
        by_change = [(left.conj() * (dA @ right)).sum(axis=0) / overlap for dA in changes]
        derivatives = np.reshape(by_change, (-1, len(A))).T
        others, error_bounds = pole_error_bounds(A)  # the same poles, perhaps in another order
    radius = _ERROR_BOUNDS_APART * error_bounds + _SAME_POLE * np.abs(others)
    is_repeated = np.count_nonzero(np.abs(poles[:, None] - others) <= radius, axis=1) > 1
    derivatives[is_repeated] = np.nan
    order = np.lexsort((poles.imag, poles.real))
    return poles[order], derivatives[order]


def _relative_gain_change(design: Regulator, dK: Array) -> Array:
    """Return the largest relative derivative of a row of K, for each parameter.

    Each gain is weighted by the size of its state, so that the states' units drop out.
    """
    x = design.internal.system.nominal(design.internal.system.states)
    sizes = np.r_[np.where(x == 0, 1, x), np.ones(len(design.internal.integrals))]
    changes = np.linalg.norm(dK * sizes[:, None], axis=1)
    return _largest_relative(changes, np.linalg.norm(design.K * sizes, axis=1))


def _largest_relative(derivatives: Array, values: Array) -> Array:
    """Return each column's largest ``|derivative / value|``, leaving out zero values and NaN."""
    nonzero = values != 0
    shares = np.abs(derivatives[nonzero] / values[nonzero, None])
    return np.fmax.reduce(shares, axis=0, initial=0.0)
