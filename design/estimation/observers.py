"""Observers: the Kalman filter, and observers of full or reduced order with placed poles."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.linalg
import sympy as sp

from ...codegen.graph.hold import held
from ...codegen.numeric import TIE, evaluator, pack
from ...symbolic.model import Model, Origin
from ...symbolic.names import Array, listing, names_of
from ...symbolic.roles import ESTIMATE, OPERATING_VALUE, free_name
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, figures
from ...symbolic.support.errors import DesignError
from ..analysis.linearize import Linear, System, as_linear, matrix
from ..control.builder import Builder, filled
from ..control.design import Design, Gain, origin_of, stable_poles, verified
from ..control.lqr import degree_of_stability
from ..control.place import assign
from ..linalg.eigenvalues import sorted_poles
from ..linalg.riccati import solve
from ..linalg.weights import Weights, weights

Names = tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Observer(Design):
    """``x̂' = A x̂ + B u + L (y - C x̂ - D u)``; if sampled, ``x̂⁺`` in place of ``x̂'``.

    ``controller`` is the observer as a Model, which gives ``<state>_hat`` for every state.
    """

    L: Array
    poles: Array
    checks: tuple[Check, ...]
    _system: Linear
    _origin: Origin

    @property
    def gains(self) -> dict[str, Gain]:
        return {"L": Gain(self.L, self._system.states, self._system.outputs)}

    @cached_property
    def controller(self) -> Model:
        s = self._system
        step = s.dt or 1.0
        values = {"A": (s.A - np.eye(len(s.A)) * bool(s.dt)) / step, "B": s.B / step}
        values |= {"C": s.C, "D": s.D, "L": self.L / step}
        texts = dict.fromkeys("ABCD", "linearised plant") | {"L": "observer gain"}
        model = _full_template(s.states, s.inputs, s.outputs, bool(s.D.any()))
        return filled(model, s, self._origin, values, texts)

    def _summary(self) -> list[Block]:
        poles = figures(self.poles[np.argsort(-self._system.growth(self.poles), kind="stable")])
        return [f"Observer by {self._origin.method}. Poles of the error, slowest first: {poles}"]


@lru_cache(maxsize=64)
def _full_template(states: Names, inputs: Names, outputs: Names, direct: bool) -> Model:
    build, n, p = Builder((*outputs, *inputs)), len(states), len(outputs)
    x, u = build.deviations(states, estimated=True), build.deviations(inputs)
    predicted = map(sp.Add, build.product("C", p, x), build.product("D", p, u if direct else []))
    errors = [y - expected for y, expected in zip(build.deviations(outputs), predicted)]
    innovations = dict(zip(build.each("innovation", outputs), errors))
    terms = (
        build.product("A", n, x),
        build.product("B", n, u),
        build.product("L", n, [*innovations]),
    )
    estimates = build.each(ESTIMATE, states)
    rates = dict(zip(estimates, map(sp.Add, *terms)))
    reads = [*map(sp.Symbol, (*outputs, *inputs))]
    return build.template(rates, reads, dict(zip(estimates, estimates)), innovations)


def kalman(
    system: System,
    Q: Weights,
    R: Weights,
    stability_degree: float = 0.0,
    *,
    dt: float | None = None,
) -> Observer:
    """Return the steady Kalman filter, for process noise Q and noise R on the outputs.

    Both are intensities. With ``dt``, or for a discrete system, they are covariances per sample,
    and the filter is the one-step predictor. By name, Q may put noise on states, on inputs, or on
    the plant's parameters, such as an influent. If such noise also reaches an output directly, the
    filter allows for that.

    Raises
    ------
    DesignError
        If a mode that is not stable does not show in the outputs, or R is not positive definite.
    """
    given = as_linear(system)
    plant = given.sampled(dt)
    degree = degree_of_stability(stability_degree)
    R = weights(R, "R", plant.outputs, strictly=True)
    G, H, W = _noise(Q, given, plant)
    Q = G @ W @ G.T
    # Noise in the outputs is correlated with that in the states. What the outputs tell of it is
    # fed to the states directly, which leaves an uncorrelated problem.
    in_outputs = R + H @ W @ H.T
    told = np.linalg.solve(in_outputs, H @ W).T
    direct, rest = G @ told, np.eye(len(W)) - told @ H
    untold = G @ (rest @ W @ rest.T + told @ R @ told.T) @ G.T if H.any() else Q
    uncorrelated = replace(plant, A=plant.A - direct @ plant.C)
    found = solve(uncorrelated.dual, untold, in_outputs, degree, dual=True)
    checks = verified(*found.checks, stable_poles("slowest pole", plant, found.poles, degree))
    origin = origin_of("kalman", plant, Q=Q, R=R, stability_degree=degree)
    return Observer(found.K.T + direct, found.poles, checks, plant, origin)


def _noise(Q: Weights, given: Linear, sampled: Linear) -> tuple[Array, Array, Array]:
    """Return G, H and W: noise of covariance W enters the states by G and the outputs by H."""
    n, p = len(given.states), len(given.outputs)
    if not isinstance(Q, Mapping):
        return np.eye(n), np.zeros((p, n)), weights(Q, "Q", given.states)
    names, G, H = [*given.states, *given.inputs], sampled.B, sampled.D
    if given.point:
        model, eq = given.point.model, given.point.model._equations
        extra = [name for name in names_of(Q) if name in model.parameters]
        slopes = evaluator(model, extra).slopes(given.point.x, pack(model, tie=TIE))[:, n:]
        G = held(given.A, sampled.dt) @ slopes[:n] if sampled.dt else slopes[:n]
        rows = dict(zip(eq.outputs, slopes[n:]))
        H = np.reshape([rows.get(k, np.zeros(G.shape[1])) for k in given.outputs], (p, G.shape[1]))
        names = [*given.states, *model.inputs, *extra]
        names += [name for name in model.parameters if name not in extra]  # for the nearest match
    variances = weights(Q, "Q", names).diagonal()[: n + G.shape[1]]
    noisy = variances > 0
    G, H = np.c_[np.eye(n), G][:, noisy], np.c_[np.zeros((p, n)), H][:, noisy]
    for i in np.flatnonzero(~np.isfinite(np.r_[G, H]).all(axis=0))[:1]:
        name = names[np.flatnonzero(noisy)[i]]
        raise DesignError(f"the plant has no finite slope in {name!r} here, so Q cannot name it.")
    return G, H, np.diag(variances[noisy])


def observer(system: System, poles: Any) -> Observer:
    """Return the observer of full order whose error has these poles."""
    plant = as_linear(system)
    K, achieved, check = assign(plant.dual, poles, dual=True)
    checks = verified(check, stable_poles("slowest pole", plant, achieved))
    return Observer(K.T, achieved, checks, plant, origin_of("observer", plant, poles=achieved))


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
        s = self._system
        x = sp.Matrix([*map(sp.Symbol, s.states)]) - sp.Matrix(s.nominal(s.states))
        taken = s.plant._equations.symbols.__contains__
        z = [sp.Symbol(free_name(name, taken)) for name in self._own]  # as they are in the loop
        return dict(zip(self._own, sp.Matrix(z) - sp.Matrix(self.T) * x))

    @property
    def gains(self) -> dict[str, Gain]:
        x, u, y, z = self._system.states, self._system.inputs, self._system.outputs, self._own
        shapes = {"D": (z, z), "E": (z, y), "G": (z, u), "V": (x, y), "P": (x, z)}
        return {name: Gain(getattr(self, name), *shape) for name, shape in shapes.items()}

    @cached_property
    def controller(self) -> Model:
        s = self._system
        values = {name: gain.values for name, gain in self.gains.items()}
        texts = dict.fromkeys("DEG", "z' = D z + E y + G u") | dict.fromkeys("VP", "x = V y + P z")
        texts |= dict.fromkeys(self._own, "observer state")
        model = _reduced_template(s.states, s.inputs, s.outputs, self._own)
        return filled(model, s, self._origin, values, texts)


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
    return ReducedObserver(L, achieved, passed, s, origin, T, D, E, G, V, P)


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
