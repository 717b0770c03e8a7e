"""An extended Kalman filter at rest: the covariance and the gain that it settles to."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...codegen.routines.source import scope_of
from ...symbolic.equations import Equations
from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.roles import COVARIANCE
from ...symbolic.routine import Call
from ...symbolic.support.errors import DesignError

CORRECT, PREDICT = "ekf_correct", "ekf_predict"  # the two routines

# Of the initial variance, for each sample, where Q gives none. A constant's gain falls to zero
# without it, which would leave a pole on the unit circle. This gives that of a million samples on.
_LEAST_NOISE = 1e-12
_MOST_DOUBLINGS = 50  # of the number of samples; a variance that still grows then has no limit
_UNSEEN = 1e-10  # a pole of the error this near the unit circle belongs to a mode without gain
_PART = 0.01  # of the largest part in a mode, for an estimate to be named with it
_SETTLED = 1e-12  # relative change in the variances


class SettledFilter(NamedTuple):
    """The filter ``x̂⁺ = Φ x̂ + L (y - H x̂)``, in its states and its estimated parameters."""

    L: Array
    error_dynamics: Array  # Φ - L H
    covariance_root: dict[str, float]  # the values of the states that hold it
    estimates: list[str]  # the states that hold those
    undetermined: list[int]  # the estimates in a mode of the error that has no gain


def covariance_states(controller: Model) -> list[str]:
    """Return the states in which a controller's filters keep their covariance."""
    return [name for name, role in controller.internal.roles.items() if role.kind == COVARIANCE]


def idle_filter_states(equations: Equations, commands: Collection[str]) -> set[str]:
    """Return the states of the filters that only watch: no command depends on them."""
    states = {name for name, update in equations.updates.items() if update.has(Call)}
    return states - equations.upstream(commands) if states else states


def settled_filters(equations: Equations, values: Mapping[str, float]) -> list[SettledFilter]:
    """Return each filter in a controller, settled at these values of the controller's variables."""
    predictions = [
        call for each in equations.updates.values() for call in each.atoms(Call) if call.index == 0
    ]
    return [
        _settled(
            next(iter(equations.definitions[call.arguments[0].name].atoms(Call))), call, values
        )
        for call in dict.fromkeys(predictions)
        if call.routine.algorithm == PREDICT
    ]


def _group(call: Call, name: str, values: Mapping[str, float]) -> Array:
    arguments = call.arguments[call.routine.places[name]]
    return np.array([values[each.name] if each.is_Symbol else float(each) for each in arguments])


def _linearised(call: Call, z: Array, values: Mapping[str, float]) -> Array:
    """Return the Jacobian of a routine's function at the estimates z."""
    scope = scope_of(call.routine)
    _, J = scope[f"_{call.routine.name}_model"](np.r_[z, _group(call, "others", values)])
    return np.asarray(scope["_usable"](J))


@np.errstate(all="ignore")
def _settled(correct: Call, predict: Call, values: Mapping[str, float]) -> SettledFilter:
    sizes = predict.routine.sizes
    n, states, kept = sizes["n"], sizes["s"], sizes["kept"]
    z = _group(correct, "z", values)
    H, A = _linearised(correct, z, values), np.zeros((n, n))
    A[:states] = _linearised(predict, z, values)
    if sizes["substeps"]:
        transition = scipy.linalg.expm(A * _group(predict, "dt", values))
    else:
        transition = np.r_[A[:states], np.eye(n)[states:]]
    transition[kept:] = 0  # the noise on an input is new in each sample

    S = np.zeros((n, n))
    S[np.tril_indices(n)] = _group(correct, "S", values)
    Q_root = _group(predict, "Q_root", values).reshape(kept, kept)
    R_root = _group(correct, "R_root", values).reshape(len(H), len(H))
    Q, R = S @ S.T, R_root @ R_root.T
    least = _LEAST_NOISE * Q.diagonal()[:kept] * ~Q_root.any(axis=1)
    Q[:kept, :kept] = Q_root @ Q_root.T + np.diag(least)

    P = _stationary_covariance(transition, H, Q, R)
    L = transition @ P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    root = triangular_root(P[:kept, :kept])
    holders = correct.arguments[correct.routine.places["S"]]
    error_dynamics = (transition - L @ H)[:kept, :kept]
    poles, modes = np.linalg.eig(error_dynamics)
    sizes_of_z = np.where(z == 0, 1.0, np.abs(z))[:kept, None]
    shares = np.abs(modes[:, np.abs(poles) > 1 - _UNSEEN]) / sizes_of_z
    return SettledFilter(
        L=L[:kept],
        error_dynamics=error_dynamics,
        estimates=[each.name for each in correct.arguments[:kept]],
        undetermined=np.flatnonzero((shares > _PART * shares.max(axis=0)).any(axis=1)).tolist(),
        covariance_root={s.name: float(x) for s, x in zip(holders, root[np.tril_indices(kept)])},
    )


def _stationary_covariance(transition: Array, H: Array, Q: Array, R: Array) -> Array:
    """Return the limit of the Riccati recursion, by the doubling of Anderson and Moore (1979).

    Unlike the solvers of the Riccati equation, it gives an answer where a variance only drifts.
    """
    A, G, P = transition.T, H.T @ np.linalg.solve(R, H), Q
    for _ in range(_MOST_DOUBLINGS):
        try:
            W = np.linalg.inv(np.eye(len(A)) + G @ P)
        except np.linalg.LinAlgError:
            W = np.full(A.shape, np.nan)
        growth = A.T @ P @ W @ A
        A, G, P = A @ W @ A, G + A @ W @ G @ A.T, P + (growth + growth.T) / 2
        if not np.isfinite(P).all():
            raise DesignError(
                "the filter's covariance grows without bound here: an unstable mode does not show "
                "in the readings. Measure a variable that it moves."
            )
        if (growth.diagonal() <= _SETTLED * P.diagonal()).all():
            break
    return P


def square_root(covariance: Array) -> Array:
    """Return S with ``S Sᵀ`` equal to a covariance, which may be singular."""
    sizes = np.sqrt(np.maximum(covariance.diagonal(), 0))
    divisors = np.where(sizes > 0, sizes, 1.0)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(divisors, divisors))
    return sizes[:, None] * (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T


def triangular_root(covariance: Array) -> Array:
    """Return Cholesky's factor of a covariance, which may be singular."""
    S = scipy.linalg.qr(square_root(covariance).T)[1].T
    return np.where(S.diagonal() < 0, -S, S)
