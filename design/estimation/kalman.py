"""The steady-state Kalman filter, as the dual of the LQR."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...symbolic.names import Array, Values, listing, numbers, pairs, unused_name
from ...symbolic.support.errors import DesignError
from ..analysis.disturbances import (
    Disturbance,
    driven_by,
    sampled_exactly,
    sources_of,
    with_constants,
)
from ..analysis.linear import Linear
from ..analysis.linearize import System, as_linear, flag
from ..control.design import degree_of_stability, origin_of, stability_check, verified
from ..linalg.at_rest import solutions
from ..linalg.riccati import solve
from ..linalg.weights import Weights, on_plant_states, weights
from .observers import Observer, ObserverRecord


class _Noise(NamedTuple):
    """Process noise w of covariance W, in ``x' = A x + B u + G w`` and ``y = C x + D u + H w``."""

    G: Array
    H: Array
    W: Array


def kalman(
    system: System,
    Q: Weights,
    R: Weights,
    stability_degree: float = 0.0,
    *,
    dt: float | None = None,
    disturbances: Values | None = None,
    current: bool = False,
) -> Observer:
    """Return the steady-state Kalman filter, for process noise Q and measurement noise R.

    The filter is ``x̂' = A x̂ + B u + L (y - C x̂ - D u)``, in deviations from the operating point.
    Its L makes the variance of the error least, if both noises are white and independent.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        The plant. ``point.using(outputs=...)`` chooses what is measured.
    Q : float, array_like or dict
        The intensity of the noise on the states, positive semidefinite: a number for all, a
        diagonal, a matrix, or ``{name: intensity}``. A dict may also put noise on inputs, or on
        the plant's parameters, such as an influent. If such noise reaches an output directly, the
        filter allows for that.
    R : float, array_like or dict
        The intensity of the noise on the outputs, positive definite, in the same forms.
    stability_degree : float
        α, zero or more. Every pole of the error lies left of ``-α``; the filter is then the
        optimal one for ``A + αI``.
    dt : float, optional
        The sample time, for a discrete filter. Then, as for a discrete system, Q and R are
        covariances per sample, and the filter is the one-step predictor.
    disturbances : dict, optional
        ``{name: drift}`` for each constant to estimate too, as a random walk of that intensity. A
        parameter gives ``<name>_hat``, an input a load on it, ``<name>_load_hat``, and an output a
        bias in its reading, ``<name>_bias_hat``. With one for each output, ``mpc`` has no offset.
    current : bool
        For a discrete filter: also give ``<name>_filtered``, which has taken in this sample's
        readings. ``output_feedback`` then uses that, and so acts one sample sooner.

    Returns
    -------
    Observer
        With the gain ``L``, the ``poles`` of the error, and the filter as its ``controller``.

    Raises
    ------
    DesignError
        If a mode at or right of ``-α`` does not show in the outputs, a mode on that line gets no
        noise, the disturbances are not detectable, or Q or R is not definite as required.
    ModelError
        If Q or R has the wrong shape, or names a variable that the plant lacks.

    References
    ----------
    R. E. Kalman and R. S. Bucy, "New results in linear filtering and prediction theory", Journal
    of Basic Engineering 83, 1961.

    B. D. O. Anderson and J. B. Moore, *Optimal Filtering*, 1979.

    Examples
    --------
    The feed of a chemostat varies, and only its substrate is measured:

    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.kalman(point, Q={"S_f": 1e4}, R={"S": 1})
    >>> print(design.gains["L"].rows[1], design.L[1].round())
    S [68.]
    """
    given = as_linear(system)
    plain = sampled_exactly(given, dt, given.inputs)
    degree = degree_of_stability(stability_degree)
    R = weights(R, "R", plain.outputs, strictly=True)
    drifts = _drifts(disturbances, plain)
    plant = with_constants(plain, [*drifts])
    G, H, W = _process_noise(Q, plain)
    if drifts:
        G, H = (
            scipy.linalg.block_diag(G, np.eye(len(drifts))),
            np.pad(H, ((0, 0), (0, len(drifts)))),
        )
        W = scipy.linalg.block_diag(W, np.diag([*drifts.values()]))
    Q = G @ W @ G.T

    # Through H, the noise in the outputs is correlated with that in the states. The part of w
    # that the outputs reveal is fed to the states directly, which leaves an uncorrelated problem.
    output_noise = R + H @ W @ H.T
    regression = np.linalg.solve(output_noise, H @ W).T  # of w on the noise in the outputs
    direct_gain = G @ regression
    state_noise = Q
    if H.any():
        # In Joseph's form, a sum of squares, so that rounding cannot make it indefinite.
        hidden = np.eye(len(W)) - regression @ H
        state_noise = G @ (hidden @ W @ hidden.T + regression @ R @ regression.T) @ G.T
    uncorrelated = replace(plant, A=plant.A - direct_gain @ plant.C)

    riccati = solve(uncorrelated.dual, state_noise, output_noise, degree, dual=True)
    checks = verified(
        *riccati.checks,
        stability_check("slowest pole", plant, riccati.poles, degree),
        *plant.pade_checks,
    )
    M = None
    if flag(current, "current"):
        M = _current_gain(plant, riccati.P * np.exp(2 * degree * (plant.dt or 0)), output_noise)
    origin = origin_of("kalman", plain, Q=Q, R=R, stability_degree=degree)
    return Observer(
        L=riccati.K.T + direct_gain,
        poles=riccati.poles,
        checks=checks,
        internal=ObserverRecord(system=plain, origin=origin, disturbances=tuple(drifts), M=M),
    )


def _process_noise(Q: Weights, system: Linear) -> _Noise:
    """Return the noise that Q stands for."""
    n, p = len(system.states), len(system.outputs)
    if not isinstance(Q, Mapping):
        return _Noise(G=np.eye(n), H=np.zeros((p, n)), W=on_plant_states(Q, system))
    names = [*system.states, *sources_of(system)]
    variances = weights(Q, "Q", names).diagonal()
    noisy = np.flatnonzero(variances)
    on_states = noisy[noisy < n]
    driven = driven_by(system, [names[i] for i in noisy if i >= n])
    return _Noise(
        G=np.c_[np.eye(n)[:, on_states], driven.B],
        H=np.c_[np.zeros((p, len(on_states))), driven.D],
        W=np.diag(variances[noisy]),
    )


def _drifts(given: Values | None, system: Linear) -> dict[Disturbance, float]:
    """Return the disturbances with their intensities, if the outputs can tell them apart."""
    if not pairs(given, "disturbances"):
        return {}
    sources = sources_of(system)
    by_name = numbers(given, (*sources, *system.outputs), "parameter, input or measured output")
    taken = {*system.states, *system.outputs, *sources}
    if system.point:
        taken.update(system.point.model.internal.equations.names)
    drifts = {}
    for name, drift in by_name.items():
        if drift <= 0:
            raise DesignError(f"the drift of {name!r} must be positive, or it is never corrected.")
        if name not in sources:
            drifts[Disturbance(unused_name(f"{name}_bias", taken), name, is_bias=True)] = drift
        elif name in system.inputs:
            drifts[Disturbance(unused_name(f"{name}_load", taken), name)] = drift
        else:
            drifts[Disturbance(name, name)] = drift

    # Hautus's test: no steady state but zero may leave all outputs at zero.
    n, whole = len(system.A), with_constants(system, [*drifts])
    rates = (whole.A - np.eye(len(whole.A)) * bool(system.dt))[:n]
    if solutions(np.r_[rates, whole.C].T, np.zeros((len(whole.A), 0))) is None:
        raise DesignError(
            f"the disturbances {listing(by_name)} are not detectable: at rest, the readings of "
            f"{listing(system.outputs)} cannot tell them from one another and from the states. "
            "Give at most one for each output, and no bias on an integrator's output."
        )
    return drifts


def _current_gain(plant: Linear, P: Array, output_noise: Array) -> Array:
    """Return the gain that takes in a sample's readings, from the covariance before them."""
    if not plant.dt:
        raise DesignError("current=True is for a discrete filter: give dt.")
    if plant.D.any():
        raise DesignError(
            "current=True needs outputs that do not depend directly on an input, since the inputs "
            "of this sample are worked out from the estimates."
        )
    return np.linalg.solve(output_noise + plant.C @ P @ plant.C.T, plant.C @ P).T
