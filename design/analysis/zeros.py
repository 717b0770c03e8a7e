"""Transmission zeros."""

import numpy as np
import scipy.linalg

from ...symbolic.equations import SAMPLE_TIMES
from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError
from ..linalg.delta_system import DeltaSystem, FrequencyResponse, static
from ..linalg.eigenvalues import balanced
from ..linalg.overflow import refuses_overflow
from ..steady_state.operating_point import OperatingPoint
from .decompose import minimal_part
from .finite_model import exact_system
from .frequency_response import port_weights, resolvent, speeds
from .linear import Linear
from .linearize import System, as_linear

# Times 1 / dead time. They are not round, so that no phase is a whole number of turns.
_PROBES = np.array([0.37, 1.13, 2.71])
_SAME_GAIN = 1e-7  # relative; a dead time that changes a gain by less only shifts its phase
_NO_GAIN = 1e-10  # of the largest singular value; a smaller one is rounding
# Telling a fast zero from one at infinity.
_FAST = 1.5  # times the fastest pole
_BESIDE = 0.01  # of the zero's size: where the response is compared, before even s⁻⁵⁰ has halved it
_DIP = 0.1  # of the response there


@refuses_overflow
def zeros(system: System) -> Array:
    """Return the transmission zeros: the values of s at which the transfer matrix loses rank.

    A zero right of the axis gives an inverse response, and limits how fast any controller can be.
    With several inputs, it may show in no single transfer function. Modes that the inputs cannot
    move or the outputs do not show are left out.

    Parameters
    ----------
    system : OperatingPoint, StateSpace or TransferFunction
        Choose a point's inputs and outputs by ``point.using``.

    Returns
    -------
    ndarray
        Complex, sorted by real part. For a discrete system they are values of z.

    Raises
    ------
    DesignError
        If dead times shape the zeros, as they do if the paths from one input have different ones.
        There are then infinitely many.

    References
    ----------
    A. Emami-Naeini and P. Van Dooren, "Computation of zeros of linear multivariable systems",
    Automatica 18, 1982.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> sl.zeros(control.tf([-2, 1], [1, 3, 3, 1])).real.round(6).tolist()
    [0.5]
    """
    exact = delta_system_of(system)
    whole = _without_dead_times(exact)
    found = zeros_of(whole, minimal(whole))
    return np.sort_complex(1 + exact.dt * found if exact.dt else found)


def delta_system_of(system: System) -> DeltaSystem:
    """Return whatever a user may pass as a system, with its dead times exact."""
    if isinstance(system, OperatingPoint) and system.model.internal.equations.delays:
        system.model.internal.equations.refuse("a linear model", SAMPLE_TIMES)
        return exact_system(system)
    linear = as_linear(system)
    A, B, dt = linear.A, linear.B, linear.dt
    if dt:
        A, B = (A - np.eye(len(A))) / dt, B / dt
    return DeltaSystem(A, B, linear.C, linear.D, dt)


def minimal(system: DeltaSystem) -> DeltaSystem:
    """Return a system without dead times, less the modes that its response does not show."""
    if not len(system.A):
        return system
    sizes = {"x": len(system.A), "u": system.B.shape[1], "y": len(system.C)}
    states, inputs, outputs = (tuple(f"{k}{i}" for i in range(n)) for k, n in sizes.items())
    part = minimal_part(Linear(system.A, system.B, system.C, system.D, states, inputs, outputs))
    return DeltaSystem(part.A, part.B, part.C, part.D, system.dt)


def zeros_of(whole: DeltaSystem, part: DeltaSystem) -> Array:
    """Return a system's transmission zeros as values of δ, given its minimal ``part`` too.

    Rotations turn zeros at infinity into large finite ones. So each that is faster than the poles
    must show as a dip in the whole system's response, which elimination gives without rotations.
    """
    found = _invariant_zeros(part)
    fastest = np.abs(np.linalg.eigvals(whole.A)).max(initial=0.0)
    return found[[abs(zero) <= _FAST * fastest or _dips(whole, zero) for zero in found]]


def _dips(system: DeltaSystem, zero: complex) -> bool:
    step = _BESIDE * abs(zero) or _BESIDE
    try:
        there, beside = (
            system.C @ resolvent(system.A, system.B, at) + system.D for at in (zero, zero + step)
        )
    except np.linalg.LinAlgError:  # on a hidden pole
        return True
    inputs, outputs = port_weights(np.abs(beside))
    low, usual = (
        np.linalg.svd(outputs[:, None] * G * inputs, compute_uv=False) for G in (there, beside)
    )
    return bool((low < _DIP * usual)[usual > _NO_GAIN * usual[0]].any())


def _invariant_zeros(system: DeltaSystem) -> Array:
    """Return the invariant zeros of a system without dead times, as values of δ."""
    from slycot import ab08nd

    n, (p, m) = len(system.A), system.D.shape
    if not (n and p and m):
        return np.empty(0, dtype=complex)

    # Its rank decisions need every part near one in size, whatever the units are.
    A, scales = balanced(system.A)
    speed = np.abs(A).max() or 1.0
    B, C = system.B / scales[:, None] / speed, system.C * scales
    size = np.abs(C).max(axis=1)[:, None] * np.abs(B).max(axis=0) + np.abs(system.D)
    inputs, outputs = port_weights(size)
    B, C, D = B * inputs, outputs[:, None] * C, outputs[:, None] * system.D * inputs
    even = np.sqrt(np.abs(C).max() / np.abs(B).max()) if B.any() and C.any() else 1.0

    count, *_, Af, Bf = ab08nd(n, m, p, A / speed, B * even, C / even, D, equil="S")
    if not count:
        return np.empty(0, dtype=complex)
    found = scipy.linalg.eigvals(Af[:count, :count], Bf[:count, :count])
    return speed * found[np.isfinite(found)]


def _without_dead_times(exact: DeltaSystem) -> DeltaSystem:
    """Return the system with no dead time, if that only delays whole inputs or outputs."""
    if not exact.lengths:
        return exact
    try:
        prompt = exact.replacing(dict.fromkeys(range(len(exact.lengths)), static([[1]], exact.dt)))
    except np.linalg.LinAlgError:
        prompt = None
    if prompt is None or not _same_volume(exact, prompt):
        raise DesignError(
            "the dead times shape this plant's zeros, so there is no finite list of them. For "
            "those of a Padé model, pass linearize(point, pade=...)."
        )
    return prompt


def _same_volume(exact: DeltaSystem, prompt: DeltaSystem) -> bool:
    """Whether the determinant, or its like for other shapes, has the same size in both."""
    omega = np.outer(_PROBES, np.r_[1 / np.array(exact.lengths), speeds(prompt.A)[[0, -1]]])
    gains = np.array([FrequencyResponse(each)(omega.ravel()) for each in (exact, prompt)])
    inputs, outputs = port_weights(np.abs(gains).max(axis=(0, 1)))
    singular = np.linalg.svd(outputs[:, None] * gains * inputs, compute_uv=False)
    volumes = np.where(singular > _NO_GAIN * singular[..., :1], singular, 1.0).prod(axis=-1)
    return np.allclose(volumes[0], volumes[1], rtol=_SAME_GAIN, atol=0)
