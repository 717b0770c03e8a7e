"""The steady-state Kalman filter, as the dual of the LQR."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...codegen.evaluator import KINK_TOLERANCE, evaluator, pack
from ...codegen.graph.hold import hold_integral
from ...symbolic.names import Array, names_of
from ...symbolic.support.errors import DesignError
from ..analysis.finite_model import exact_system, finite_model
from ..analysis.linear import Linear
from ..analysis.linearize import System, as_linear
from ..control.design import DesignRecord, degree_of_stability, origin_of, stability_check, verified
from ..linalg.riccati import solve
from ..linalg.weights import Weights, on_plant_states, weights
from ..steady_state.linearization import moving_states
from ..steady_state.operating_point import OperatingPoint
from .observers import Observer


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

    Returns
    -------
    Observer
        With the gain ``L``, the ``poles`` of the error, and the filter as its ``controller``.

    Raises
    ------
    DesignError
        If a mode at or right of ``-α`` does not show in the outputs, a mode on that line gets no
        noise, or Q or R is not definite as required.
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
    plant = given.sampled(dt)
    degree = degree_of_stability(stability_degree)
    R = weights(R, "R", plant.outputs, strictly=True)
    G, H, W = _process_noise(Q, given, plant)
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
    origin = origin_of("kalman", plant, Q=Q, R=R, stability_degree=degree)
    return Observer(
        L=riccati.K.T + direct_gain,
        poles=riccati.poles,
        checks=checks,
        internal=DesignRecord(system=plant, origin=origin),
    )


def _process_noise(Q: Weights, given: Linear, sampled: Linear) -> _Noise:
    """Return the noise that Q stands for. ``given`` is the system before it was sampled."""
    n, p = len(given.states), len(given.outputs)
    if not isinstance(Q, Mapping):
        return _Noise(G=np.eye(n), H=np.zeros((p, n)), W=on_plant_states(Q, given))

    if given.point:
        model = given.point.model
        parameters = [name for name in names_of(Q) if name in model.parameters]
        G, H = _disturbance_jacobians(given, given.point, parameters)
        if given.dt:
            G = given.dt * G
        elif sampled.dt:  # such noise is held over each sample, as an input is
            G = hold_integral(given.A, sampled.dt) @ G
        sources = [*given.states, *model.inputs, *parameters]
        # Listed only so that a misspelt name gets its nearest match.
        others = [name for name in model.parameters if name not in parameters]
    else:
        G, H = sampled.B, sampled.D
        sources, others = [*given.states, *given.inputs], []

    variances = weights(Q, "Q", [*sources, *others]).diagonal()[: len(sources)]
    noisy = variances > 0
    G = np.hstack([np.eye(n), G])
    H = np.hstack([np.zeros((p, n)), H])
    finite = np.isfinite(np.vstack([G, H])).all(axis=0)
    for name, is_noisy, is_finite in zip(sources, noisy, finite):
        if is_noisy and not is_finite:
            raise DesignError(
                f"the plant has no finite slope in {name!r} here, so Q cannot name it."
            )
    return _Noise(G=G[:, noisy], H=H[:, noisy], W=np.diag(variances[noisy]))


def _disturbance_jacobians(
    system: Linear, point: OperatingPoint, parameters: list[str]
) -> tuple[Array, Array]:
    """Return the Jacobians of the rates and of ``outputs`` in all inputs, then ``parameters``."""
    model, n, outputs = point.model, len(point.x), system.outputs
    if model.internal.equations.features:
        exact = exact_system(point.using(inputs=model.inputs), more_inputs=tuple(parameters))
        finite = finite_model(exact, system.pade_order).system
        states = moving_states(model.internal.equations)
        modes = [i for i, name in enumerate(states) if name not in system.states]
        return np.delete(finite.B, modes, axis=0), finite.D
    jacobian = evaluator(model, parameters).jacobian(point.x, pack(model, tie=KINK_TOLERANCE))[
        :, n:
    ]
    rows = dict(zip(model.internal.equations.outputs, jacobian[n:]))
    H = np.zeros((len(outputs), jacobian.shape[1]))
    for i, name in enumerate(outputs):
        if name in rows:  # any other is a state, which nothing reaches directly
            H[i] = rows[name]
    return jacobian[:n], H
