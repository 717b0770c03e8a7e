"""Exact derivatives of the equilibrium, the poles and the LQR gain in every parameter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg

from ...codegen.graph.autodiff import derive
from ...codegen.graph.operations import Level
from ...codegen.kernels import Kernel
from ...codegen.numeric import TIE, Evaluator, pack
from ...symbolic.equations import Equations
from ...symbolic.names import Array, listing
from ...symbolic.support.display import Block, Result, Table, figure, label
from ...symbolic.support.errors import DesignError, warn
from ..control.lqr import Regulator, augmented
from ..linalg.eigenvalues import lyapunov, pole_error_bounds
from ..steady_state.operating_point import (
    OperatingPoint,
    kink_note,
    matrices_of,
    split_jacobian,
    z_figure,
)
from ..steady_state.unread import states_read, unread_states

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivities(Result):
    """Derivatives, with a column for each parameter, and ``gain[:, :, j]`` for parameter j.

    ``poles`` are the closed loop's if there is a design. ``ranking`` has the largest relative
    change of each, for a relative change of the parameter.
    """

    equilibrium: "pd.DataFrame"
    poles: "pd.DataFrame"
    gain: Array | None
    ranking: "pd.DataFrame"

    def plot(self, most: int = 12) -> Any:
        """Draw the parameters that matter most, and return the figure."""
        import matplotlib.pyplot as plt

        if self.ranking.empty:
            raise DesignError(
                "the model has no parameters that are not free, so nothing is ranked."
            )
        top = self.ranking.head(most)[::-1].rename(index=label)
        figure, axis = plt.subplots(figsize=(6.4, 1.2 + 0.35 * len(top)), layout="constrained")
        top.plot.barh(ax=axis, width=0.8)
        axis.set_xlabel("largest change in %, for 1 % in the parameter")
        axis.grid(axis="x", alpha=0.3)
        return figure

    def __blocks__(self) -> list[Block]:
        rows = [[name, *row] for name, row in zip(self.ranking.index, self.ranking.to_numpy())]
        title = "Largest change in %, for 1 % in the parameter"
        return [Table(title, ["parameter", *self.ranking.columns], rows, digits=3)]


def sensitivities(subject: OperatingPoint | Regulator) -> Sensitivities:
    """Differentiate an operating point, or an ``lqr`` design, by implicit differentiation.

    What the equilibrium fixed stays fixed, and so do the weights. A repeated pole has no
    derivative, and gets NaN. A state that runs on keeps its value. The poles of a discrete model
    are those of the z-plane.
    """
    import pandas as pd

    design = subject if isinstance(subject, Regulator) else None
    point = design.point if design else subject
    if not isinstance(point, OperatingPoint) or (design and design.internal.system.dt):
        raise DesignError("sensitivities take an operating point, or a continuous lqr made at one.")
    eq, dt = point.model.internal.equations, point.model.dt
    A = matrices_of(point)[0]
    if point.kinks:
        warn(kink_note(point))
    names = [name for name in eq.parameters if name not in point.internal.free]
    variables = (*eq.states, *eq.inputs, *eq.parameters)
    evaluator, second = _derivatives(eq)
    p = pack(point.model, tie=TIE)
    if not len(point.x):
        raise DesignError("sensitivities need a model with states.")
    if kinks := set(evaluator.kinks(point.x, p)) - set(point.kinks):
        warn(f"a parameter lies on a kink, and gets the mean slope: {listing(sorted(kinks))}.")
    J = evaluator.jacobian(point.x, p)
    moves = _moves(point, J, [variables.index(name) for name in names])

    n = len(eq.states)
    dJ = np.zeros((J.size, len(names)))
    second(np.r_[np.tile(point.x[:, None], len(names)), moves], p, dJ)
    changes = [split_jacobian(point, slopes, 0.0) for slopes in dJ.T.reshape(-1, *J.shape)]
    shown = dict.fromkeys((*eq.states, *point.internal.free, *eq.outputs))
    table = dict(zip(eq.outputs, J[n:] @ moves)) | dict(zip(variables, moves))
    shifts = np.array([table[name] for name in shown]).reshape(len(shown), -1)

    dA, dK = [change[0] for change in changes], None
    if design:
        A, dA, dK = _regulator(design, changes)
    poles, dpoles = _poles(A, dA)
    if dt:
        order = np.argsort(point.internal.growth(poles), kind="stable")
        poles, dpoles = 1 + dt * poles[order], dt * dpoles[order]
    size = np.abs([point[name] for name in names])
    ranking = {"equilibrium": _largest(shifts, np.array([point[k] for k in shown]))}
    ranking["poles"] = _largest(dpoles, poles)
    if design and dK is not None:
        x = np.r_[np.where(point.x == 0, 1, point.x), np.ones(len(design.internal.integrals))]
        rows = np.linalg.norm(dK * x[:, None], axis=1)
        ranking["gain"] = _largest(rows, np.linalg.norm(design.K * x, axis=1))
    ranked = pd.DataFrame(ranking, index=names).mul(size, axis=0)
    return Sensitivities(
        pd.DataFrame(shifts, index=list(shown), columns=names),
        pd.DataFrame(
            dpoles, index=[z_figure(z) if dt else figure(z) for z in poles], columns=names
        ),
        dK,
        ranked.sort_values(ranked.columns[-1 if design else 0], ascending=False),
    )


@lru_cache(maxsize=8)
def _derivatives(eq: Equations) -> tuple[Evaluator, Callable]:
    """Return the slopes in every variable, and their change along the directions that follow x."""
    evaluator = Evaluator(eq, eq.parameters, "numpy")
    g, n = evaluator.graph, len(eq.states)
    seeds = {
        v: {0: g.variable(f"x[{n + i}]", Level.STATE)} for i, v in enumerate(evaluator.columns)
    }
    wanted = {k: v for k, v in evaluator.entries.items() if k % len(seeds) < n + len(eq.inputs)}
    changes = derive(g, list(wanted.values()), seeds, evaluator.tie)  # type: ignore[arg-type]
    return evaluator, Kernel(g, {k: d[0] for k, d in zip(wanted, changes) if d}).python()


def _moves(point: OperatingPoint, J: Array, columns: list[int]) -> Array:
    """Return the change of every state, input and parameter, with a column for each parameter."""
    eq, n = point.model.internal.equations, len(point.x)
    variables = (*eq.states, *eq.inputs, *eq.parameters)
    unread, read = unread_states(eq), states_read(eq)
    resting = [name for name in eq.states if name not in point.internal.running]
    idle = [k for k in unread if k in resting and not any(k in read[other] for other in resting)]
    unknowns = [
        k for k in (*resting, *point.internal.free) if k not in (*point.internal.fixed, *idle)
    ]
    targets = [name for name in point.internal.fixed if name not in eq.rates]
    if len(resting) + len(targets) > len(unknowns):  # nothing is free to keep those at rest
        resting = [name for name in resting if name not in idle]
    loose = [variables.index(name) for name in unknowns]
    rows = [*map(eq.states.index, resting), *(n + eq.outputs.index(name) for name in targets)]
    M, right = J[np.ix_(rows, loose)], J[np.ix_(rows, columns)]
    for i, j in np.argwhere(~np.isfinite(J[np.ix_(rows, [*loose, *columns])])):
        raise DesignError(
            f"the equation of {(*resting, *targets)[i]!r} has no finite slope in "
            f"{variables[[*loose, *columns][j]]!r} here, so the equilibrium has no derivative."
        )
    if len(rows) > len(loose):
        raise DesignError(
            f"more values are fixed ({listing(point.internal.fixed)}) than are free, so a change "
            "of a parameter may leave no equilibrium. Give them as a guess, or free as many inputs."
        )
    if len(rows) < len(loose) or point.internal.conserved or not np.linalg.slogdet(M)[0]:
        also = f" These feed nothing, and may rest anywhere: {listing(idle)}." if idle else ""
        raise DesignError(
            f"this equilibrium is one of a family, so it has no single derivative.{also}"
        )
    moves = np.eye(len(variables))[:, columns]
    moves[loose] = -np.linalg.solve(M, right)
    return moves


def _regulator(design: Regulator, changes: list[tuple]) -> tuple[Array, list[Array], Array]:
    """Return the closed loop, its changes, and those of K, from one Lyapunov equation each."""
    basis, K, P = design.internal, design.K, design.P
    plant, Q, R = basis.system, basis.Q, basis.R
    integral, degree = basis.integral_weights, basis.stability_degree
    whole = augmented(plant, Q, integral)[0]
    closed, dclosed, dK = whole.A - whole.B @ K, [], []
    for A, B, C, D in changes:
        # A and B are linear in the plant's matrices, and Q is quadratic, so this is exact.
        (up, Q_up), (down, Q_down) = (
            augmented(replace(plant, A=s * A, B=s * B, C=plant.C + s * C, D=s * D), Q, integral)
            for s in (0.5, -0.5)
        )
        dA, dB = up.A - down.A, up.B - down.B
        right = P @ (dA - dB @ K)
        shifted = closed + degree * np.eye(len(P))
        dP = lyapunov(shifted, right + right.T + Q_up - Q_down)
        dK.append(np.linalg.solve(R, dB.T @ P + whole.B.T @ dP))
        dclosed.append(dA - dB @ K - whole.B @ dK[-1])
    return closed, dclosed, np.moveaxis(np.reshape(dK, (-1, *K.shape)), 0, -1)


def _poles(A: Array, changes: list[Array]) -> tuple[Array, Array]:
    poles, left, right = scipy.linalg.eig(A, left=True)
    with np.errstate(all="ignore"):
        scale = (left.conj() * right).sum(axis=0)
        slopes = np.reshape(
            [(left.conj() * (dA @ right)).sum(axis=0) / scale for dA in changes], (-1, len(A))
        ).T
        same, doubts = pole_error_bounds(A)
    near = np.abs(poles[:, None] - same) <= 100 * doubts + 1e-9 * np.abs(same)
    slopes[near.sum(axis=1) > 1] = np.nan
    order = np.lexsort((poles.imag, poles.real))
    return poles[order], slopes[order]


def _largest(slopes: Array, values: Array) -> Array:
    shares = np.abs(slopes[values != 0] / values[values != 0, None])
    return np.fmax.reduce(shares, axis=0, initial=0.0)
