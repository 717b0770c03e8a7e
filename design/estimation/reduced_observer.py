"""The observer of only what the outputs do not give."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.linalg
import sympy as sp

from ...symbolic.model import Model
from ...symbolic.names import Array, listing
from ...symbolic.roles import ESTIMATE, OPERATING_VALUE, free_name
from ...symbolic.support.checks import Check
from ...symbolic.support.errors import DesignError
from ..analysis.linearize import Linear, System, as_linear, matrix
from ..control.builder import Builder, with_gains
from ..control.design import Basis, Gain, origin_of, stable_poles, verified
from ..control.place import assign
from ..linalg.eigenvalues import sorted_poles
from .observers import Names, Observer


@dataclass(frozen=True, repr=False, eq=False)
class ReducedObserver(Observer):
    """``z' = D z + E y + G u`` and ``x̂ = V y + P z``, with ``ε' = D ε`` for ``ε = z - T x``."""

    T: Array
    D: Array
    E: Array
    G: Array
    V: Array
    P: Array

    @property
    def _own(self) -> Names:
        return tuple(f"z_{i + 1}" for i in range(len(self.D)))

    @property
    def errors(self) -> dict[str, sp.Expr]:
        """Each component of ε as an expression, so that ``run[expression]`` evaluates it."""
        s = self.internal.system
        x = sp.Matrix([*map(sp.Symbol, s.states)]) - sp.Matrix(s.nominal(s.states))
        taken = s.plant.internal.equations.symbols.__contains__
        z = [sp.Symbol(free_name(name, taken)) for name in self._own]  # as they are in the loop
        return dict(zip(self._own, sp.Matrix(z) - sp.Matrix(self.T) * x))

    @property
    def gains(self) -> dict[str, Gain]:
        x, u, y, z = (
            self.internal.system.states,
            self.internal.system.inputs,
            self.internal.system.outputs,
            self._own,
        )
        shapes = {"D": (z, z), "E": (z, y), "G": (z, u), "V": (x, y), "P": (x, z)}
        return {name: Gain(getattr(self, name), *shape) for name, shape in shapes.items()}

    @cached_property
    def controller(self) -> Model:
        s = self.internal.system
        values = {name: gain.values for name, gain in self.gains.items()}
        texts = dict.fromkeys("DEG", "z' = D z + E y + G u") | dict.fromkeys("VP", "x = V y + P z")
        texts |= dict.fromkeys(self._own, "observer state")
        model = _reduced_template(s.states, s.inputs, s.outputs, self._own)
        return with_gains(model, s, self.internal.origin, values, texts)


@lru_cache(maxsize=64)
def _reduced_template(states: Names, inputs: Names, outputs: Names, own: Names) -> Model:
    build, n, k = Builder((*outputs, *inputs)), len(states), len(own)
    z, y, u = [*map(build.own, own)], build.deviations(outputs), build.deviations(inputs)
    terms = build.product("D", k, z), build.product("E", k, y), build.product("G", k, u)
    parts = build.each(OPERATING_VALUE, states), build.product("V", n, y), build.product("P", n, z)
    estimates = dict(zip(build.each(ESTIMATE, states), map(sp.Add, *parts)))
    reads = [*map(sp.Symbol, (*outputs, *inputs))]
    return build.template(dict(zip(z, map(sp.Add, *terms))), reads, estimates)


def reduced_observer(
    system: System, poles: Any = None, T: Any = None, *, modal: bool | None = None
) -> ReducedObserver:
    """Return the observer of only what the outputs do not give, ``z = T x``.

    ``T`` defaults to the states that are not measured. ``poles`` replaces it by ``T - L C``, so
    that D has them. ``modal`` makes D block diagonal, which helps a certificate; it is the default
    unless T is given.

    Raises
    ------
    DesignError
        If ``[C; T]`` is singular, or the error would not die out.
    """
    s = as_linear(system).continuous("reduced_observer")
    n, p = len(s.states), len(s.outputs)
    if s.D.any():
        raise DesignError("an output depends directly on an input. Use observer or kalman.")
    if p > n:
        raise DesignError(f"{p} outputs of {n} states are not independent. Use fewer.")
    scale = typical_sizes(s)
    modal = T is None if modal is None else modal
    if T is None:
        measured = scipy.linalg.qr(_unit_rows(s.C * scale), pivoting=True)[2][:p]
        T = np.delete(np.eye(n), measured, axis=0)
    T = matrix(T, "T", (n - p, n))
    if np.linalg.cond(_unit_rows(np.r_[s.C, T] * scale)) > 1e12:
        raise DesignError(
            f"[C; T] is singular: the outputs {listing(s.outputs)} and the rows of T must be "
            "independent of each other."
        )
    P = np.linalg.inv(np.r_[s.C, T])[:, p:]
    L, checks = np.zeros((n - p, p)), []
    if poles is not None:
        rest = tuple(s.states[i] for i in np.abs(T * scale).argmax(axis=1))
        inner = replace(s, A=T @ s.A @ P, B=T @ s.B, C=s.C @ s.A @ P, states=rest, point=None)
        gain, _, check = assign(inner.dual, poles, dual=True)
        L, checks = gain.T, [check]
        T = T - L @ s.C
    if modal and p < n:
        T = np.linalg.solve(_modal_basis(T @ s.A @ P, P / scale[:, None]), T)
    V, P = np.split(np.linalg.inv(np.r_[s.C, T]), [p], axis=1)
    D, E, G = T @ s.A @ P, T @ s.A @ V, T @ s.B
    D[np.abs(D) < 1e-13 * np.abs(D).max(initial=0.0) * modal] = 0.0
    sizes = (np.abs(T) @ np.abs(s.A) + np.abs(D) @ np.abs(T)) @ scale + 1e-300
    residual = (np.abs(T @ s.A - E @ s.C - D @ T) @ scale / sizes).max(initial=0.0)
    achieved = sorted_poles(D)
    checks += [Check.at_most("residual of TA - EC = DT", residual, 1e-8)]
    passed = verified(*checks, stable_poles("slowest pole", s, achieved), advice="Give poles.")
    origin = origin_of(
        "reduced_observer", s, poles=None if poles is None else achieved, modal=modal
    )
    return ReducedObserver(L, achieved, passed, Basis(s, origin), T, D, E, G, V, P)


def typical_sizes(system: Linear) -> Array:
    """Return each state's size at the operating point, or one where it has none."""
    x = np.abs(system.nominal(system.states))
    return np.where(x > 0, x, 1.0)


def _unit_rows(M: Array) -> Array:
    return M / np.maximum(np.linalg.norm(M, axis=1, keepdims=True), 1e-300)


def _modal_basis(D: Array, reach: Array) -> Array:
    """Return real eigenvectors, slowest first, each of a size that moves some state by its own."""
    poles, vectors = np.linalg.eig(D)
    columns = []
    for i in np.argsort(-poles.real, kind="stable"):
        effect = reach @ vectors[:, i]
        v = vectors[:, i] / effect[np.argmax(np.abs(effect))]
        columns += [v.real, v.imag] if poles[i].imag > 0 else [v.real] * int(poles[i].imag == 0)
    basis = np.array(columns).T
    return basis if np.linalg.cond(reach @ basis) < 1e6 else np.eye(len(D))  # repeated poles
