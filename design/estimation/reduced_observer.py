"""Luenberger's observer of reduced order, which estimates only what the outputs do not give."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
import sympy as sp
from numpy.typing import ArrayLike

from ...symbolic.model import Model
from ...symbolic.names import Array, listing
from ...symbolic.roles import ESTIMATE, OPERATING_VALUE, free_name
from ...symbolic.support.checks import Check
from ...symbolic.support.errors import DesignError
from ..analysis.linear import Linear
from ..analysis.linearize import System, as_linear, matrix
from ..control.builder import CACHED_TEMPLATES, Builder, Key, Names, add, symbols, with_gains
from ..control.design import DesignRecord, Gain, origin_of, stability_check, verified
from ..control.place import assign_poles
from ..linalg.eigenvalues import sorted_poles
from .observers import Observer

_SINGULAR = 1e12  # a condition number of [C; T] at which its inverse keeps only four digits
_DEFECTIVE = 1e6  # a condition number of the eigenvectors that only repeated poles give
_OFF_BLOCK_ROUNDING = 1e-13  # of the largest entry of a modal D; a smaller one is zero on paper
_RESIDUAL = 1e-8  # of the size of the equation's terms: half the digits
_TINY = 1e-300  # keeps 0 / 0 out of a row of zeros


@dataclass(frozen=True, repr=False, eq=False)
class ReducedObserver(Observer):
    """The estimator ``z' = D z + E y + G u``, ``x̂ = V y + P z``, from ``reduced_observer``.

    The variables are deviations from the operating point. The state z estimates ``T x``, and its
    error ``ε = z - T x`` obeys ``ε' = D ε``. With n states and p outputs, z has n - p components,
    which the ``controller`` names ``z_1``, ``z_2`` and so on.

    Attributes
    ----------
    T : ndarray
        The combinations of states that z estimates, one in each row.
    D, E, G : ndarray
        The observer's dynamics, with ``T A - E C = D T`` and ``G = T B``.
    V, P : ndarray
        The map back to the states: ``[V P]`` is the inverse of ``[C; T]``.
    L : ndarray
        The gain that placed the poles, by turning the first T into ``T - L C``. It is zero if no
        poles were given.
    poles : ndarray
        The eigenvalues of D.
    checks : tuple of Check
        The miss of any poles that were given, the residual of ``T A - E C = D T``, and the slowest
        pole.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> mass = control.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0, states=["x", "v"])
    >>> design = sl.reduced_observer(mass, poles=[-5])
    >>> list(design.controller.states), list(design.controller.outputs)
    (['z_1'], ['x_hat', 'v_hat'])
    """

    T: Array
    D: Array
    E: Array
    G: Array
    V: Array
    P: Array

    @property
    def _z_names(self) -> Names:
        return tuple(f"z_{i + 1}" for i in range(len(self.D)))

    @property
    def errors(self) -> dict[str, sp.Expr]:
        """Each component of ε as an expression, so that ``run[expression]`` evaluates it."""
        system = self.internal.system
        x = sp.Matrix(symbols(system.states)) - sp.Matrix(system.nominal(system.states))
        # In the loop, z_1 has another name if the plant has a z_1 too.
        taken = system.plant.internal.equations.symbols
        names = [free_name(name, is_taken=lambda name: name in taken) for name in self._z_names]
        return dict(zip(self._z_names, sp.Matrix(symbols(names)) - sp.Matrix(self.T) * x))

    @property
    def gains(self) -> dict[str, Gain]:
        """D, E, G, V and P, with the names of their rows and columns."""
        system, z = self.internal.system, self._z_names
        return {
            "D": Gain(self.D, rows=z, columns=z),
            "E": Gain(self.E, rows=z, columns=system.outputs),
            "G": Gain(self.G, rows=z, columns=system.inputs),
            "V": Gain(self.V, rows=system.states, columns=system.outputs),
            "P": Gain(self.P, rows=system.states, columns=z),
        }

    @cached_property
    def controller(self) -> Model:
        """The observer as a Model, which gives ``<state>_hat`` for every state."""
        system = self.internal.system
        values: dict[Key, Array] = {name: gain.values for name, gain in self.gains.items()}
        descriptions: dict[Key, str] = {}
        descriptions |= dict.fromkeys(("D", "E", "G"), "z' = D z + E y + G u")
        descriptions |= dict.fromkeys(("V", "P"), "x = V y + P z")
        descriptions |= dict.fromkeys(self._z_names, "observer state")
        template = _template(system.states, system.inputs, system.outputs, self._z_names)
        return with_gains(template, system, self.internal.origin, values, descriptions)


@lru_cache(maxsize=CACHED_TEMPLATES)
def _template(states: Names, inputs: Names, outputs: Names, z_names: Names) -> Model:
    """Return the equations of ``ReducedObserver``."""
    build = Builder(shared=(*outputs, *inputs))
    n, k = len(states), len(z_names)
    z = [build.own(name) for name in z_names]
    y = build.deviations(outputs)
    u = build.deviations(inputs)
    rates = add(build.product("D", k, z), build.product("E", k, y), build.product("G", k, u))
    estimates = add(
        build.each(OPERATING_VALUE, states), build.product("V", n, y), build.product("P", n, z)
    )
    return build.template(
        states=dict(zip(z, rates)),
        inputs=symbols((*outputs, *inputs)),
        outputs=dict(zip(build.each(ESTIMATE, states), estimates)),
    )


def reduced_observer(
    system: System,
    poles: ArrayLike | None = None,
    T: ArrayLike | None = None,
    *,
    modal: bool | None = None,
) -> ReducedObserver:
    """Return the observer of reduced order, which estimates only what the outputs do not give.

    Its state z estimates ``T x``, by ``z' = D z + E y + G u``, and the estimate of all states is
    ``x̂ = V y + P z``. The outputs reach that estimate unfiltered, so prefer ``kalman`` if they are
    noisy.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        A continuous plant with n states and p independent outputs, none of which depends directly
        on an input.
    poles : array_like, optional
        The n - p poles of the error. T is replaced by ``T - L C`` so that D has them. Without
        them, T is kept and D follows from it.
    T : array_like, optional
        The n - p combinations of states to estimate, one in each row. The default is the states
        that are not measured.
    modal : bool, optional
        Whether to change the coordinates of z so that D is block diagonal, which helps
        ``certify``. That is the default unless T is given.

    Returns
    -------
    ReducedObserver
        With the matrices, the ``poles`` of the error, and the observer as its ``controller``.

    Raises
    ------
    DesignError
        If the plant is discrete, an output depends directly on an input, ``[C; T]`` is singular,
        the poles cannot be placed, or the error would not die out.

    References
    ----------
    D. G. Luenberger, "An introduction to observers", IEEE Transactions on Automatic Control 16,
    1971.

    Examples
    --------
    The speed of a mass from its position, by ``z = speed - 5 position``:

    >>> import control
    >>> import symloop as sl
    >>> mass = control.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> design = sl.reduced_observer(mass, poles=[-5], modal=False)
    >>> design.T.round(6), design.D.round(6)
    (array([[-5.,  1.]]), array([[-5.]]))
    """
    plant = as_linear(system).continuous("reduced_observer").undelayed("reduced_observer")
    A, B, C = plant.A, plant.B, plant.C
    n, p = len(plant.states), len(plant.outputs)
    if plant.D.any():
        raise DesignError("an output depends directly on an input. Use observer or kalman.")
    if p > n:
        raise DesignError(f"{p} outputs of {n} states are not independent. Use fewer.")
    if modal is None:
        modal = T is None
    scale = typical_sizes(plant)
    T = _complement(plant, T, scale)

    # P stays as it is when T becomes T - L C, since C P = 0.
    P = np.linalg.inv(np.vstack([C, T]))[:, p:]
    L, checks = np.zeros((n - p, p)), []
    if poles is not None:
        # D = T A P - L C A P, so this is the design of a full observer for a smaller system.
        labels = tuple(plant.states[i] for i in np.abs(T * scale).argmax(axis=1))
        unmeasured = replace(plant, A=T @ A @ P, B=T @ B, C=C @ A @ P, states=labels, point=None)
        placed = assign_poles(unmeasured.dual, poles, dual=True)
        checks.append(placed.check)
        L = placed.K.T
        T = T - L @ C
    if modal and p < n:
        T = np.linalg.solve(_modal_basis(T @ A @ P, P / scale[:, None]), T)

    V, P = np.split(np.linalg.inv(np.vstack([C, T])), [p], axis=1)
    D, E, G = T @ A @ P, T @ A @ V, T @ B
    if modal:
        D[np.abs(D) < _OFF_BLOCK_ROUNDING * np.abs(D).max(initial=0.0)] = 0.0

    terms = (np.abs(T) @ np.abs(A) + np.abs(D) @ np.abs(T)) @ scale + _TINY
    residual = (np.abs(T @ A - E @ C - D @ T) @ scale / terms).max(initial=0.0)
    achieved = sorted_poles(D)
    checks.append(Check.at_most("residual of TA - EC = DT", residual, _RESIDUAL))
    checks.append(stability_check("slowest pole", plant, achieved))
    origin = origin_of(
        "reduced_observer", plant, poles=None if poles is None else achieved, modal=modal
    )
    return ReducedObserver(
        T=T,
        D=D,
        E=E,
        G=G,
        V=V,
        P=P,
        L=L,
        poles=achieved,
        checks=verified(*checks, advice="Give poles."),
        internal=DesignRecord(system=plant, origin=origin),
    )


def typical_sizes(system: Linear) -> Array:
    """Return each state's size at the operating point, or one where it has none."""
    x = np.abs(system.nominal(system.states))
    return np.where(x > 0, x, 1.0)


def _complement(plant: Linear, given: ArrayLike | None, scale: Array) -> Array:
    """Return a T that makes ``[C; T]`` invertible: the one given, or the unmeasured states."""
    n, p = len(plant.states), len(plant.outputs)
    if given is None:
        # Column pivoting puts first the p states that the outputs show best.
        _, _, order = scipy.linalg.qr(_unit_rows(plant.C * scale), pivoting=True)
        given = np.delete(np.eye(n), order[:p], axis=0)
    T = matrix(given, "T", (n - p, n))
    if np.linalg.cond(_unit_rows(np.vstack([plant.C, T]) * scale)) > _SINGULAR:
        raise DesignError(
            f"[C; T] is singular: the outputs {listing(plant.outputs)} and the rows of T must be "
            "independent of each other."
        )
    return T


def _unit_rows(M: Array) -> Array:
    return M / np.maximum(np.linalg.norm(M, axis=1, keepdims=True), _TINY)


def _modal_basis(D: Array, to_states: Array) -> Array:
    """Return a real basis of D's eigenvectors, slowest first, or the identity if there is none.

    ``to_states`` maps z to each state as a share of its typical size. Each eigenvector is scaled
    so that the largest of those shares is one.
    """
    poles, vectors = np.linalg.eig(D)
    columns = []
    for i in np.argsort(-poles.real, kind="stable"):
        shares = to_states @ vectors[:, i]
        vector = vectors[:, i] / shares[np.argmax(np.abs(shares))]
        if poles[i].imag == 0:
            columns.append(vector.real)
        elif poles[i].imag > 0:  # these two columns serve its conjugate too
            columns += [vector.real, vector.imag]
    basis = np.array(columns).T
    return basis if np.linalg.cond(to_states @ basis) < _DEFECTIVE else np.eye(len(D))
