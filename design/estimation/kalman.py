"""The steady Kalman filter."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...codegen.graph.hold import hold_integral
from ...codegen.numeric import TIE, evaluator, pack
from ...symbolic.names import Array, names_of
from ...symbolic.support.errors import DesignError
from ..analysis.linearize import Linear, System, as_linear
from ..control.design import Basis, origin_of, stable_poles, verified
from ..control.lqr import degree_of_stability
from ..linalg.riccati import solve
from ..linalg.weights import Weights, weights
from .observers import Observer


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
    return Observer(found.K.T + direct, found.poles, checks, Basis(plant, origin))


def _noise(Q: Weights, given: Linear, sampled: Linear) -> tuple[Array, Array, Array]:
    """Return G, H and W: noise of covariance W enters the states by G and the outputs by H."""
    n, p = len(given.states), len(given.outputs)
    if not isinstance(Q, Mapping):
        return np.eye(n), np.zeros((p, n)), weights(Q, "Q", given.states)
    names, G, H = [*given.states, *given.inputs], sampled.B, sampled.D
    if given.point:
        model, eq = given.point.model, given.point.model.internal.equations
        extra = [name for name in names_of(Q) if name in model.parameters]
        slopes = evaluator(model, extra).jacobian(given.point.x, pack(model, tie=TIE))[:, n:]
        G = hold_integral(given.A, sampled.dt) @ slopes[:n] if sampled.dt else slopes[:n]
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
