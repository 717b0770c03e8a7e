"""Finite models of a dead time: Padé's approximation, and Thiran's for a sampled system.

Both are ``(1 - X) / (1 + X)``, where X is a continued fraction for ``tanh(s τ / 2)`` that is cut
short. That keeps the gain at one, and gives well-scaled matrices at any order.
"""

import math

import numpy as np

from ...symbolic.names import Array
from .delta_system import DeltaSystem, continuous_poles, delta_of, static


def samples_in(length: float, dt: float | None) -> float:
    """Return the order at which the model of a dead time is exact."""
    return round(length / dt) if dt else math.inf


def pade(length: float, order: int, dt: float | None) -> DeltaSystem:
    """Return the model of a dead time with this many states, or an exact one if that has fewer."""
    samples = samples_in(length, dt)
    if dt and order >= samples:
        return _shift_register(int(samples), dt)
    if not order:
        return static([[1]], dt)
    # X is the first entry of (2 / (s τ) + S)⁻¹, where S is tridiagonal and skew-symmetric.
    k = np.arange(1, order)
    links = np.sqrt((1 - (k / samples) ** 2) / (4 * k**2 - 1))
    K = np.diag(links, 1) - np.diag(links, -1)
    K[0, 0] = 1  # which makes it X / (1 + X)
    inverse = np.linalg.inv(K)
    A, B, C = -2 / length * inverse, 2 / length * inverse[:, :1], 2 * inverse[:1]
    D = np.array([[(-1.0) ** order]])
    if not dt:
        return DeltaSystem(A, B, C, D)
    tustin = np.linalg.inv(np.eye(order) - dt / 2 * A)  # s stands for δ / (1 + δ dt / 2)
    return DeltaSystem(tustin @ A, tustin @ B, C @ tustin, D + dt / 2 * C @ tustin @ B, dt)


def _shift_register(samples: int, dt: float) -> DeltaSystem:
    """Return the system whose states are its last inputs, newest first."""
    M = np.eye(samples + 1, k=-1)
    M[0, -1] = 1
    M[:samples] = (M[:samples] - np.eye(samples, samples + 1)) / dt
    return DeltaSystem.of(M, samples, dt)


@np.errstate(all="ignore")
def pade_error(length: float, order: int, dt: float | None, delta: Array) -> Array:
    """Return the model's relative error at these values of δ. On the axis, it is one of phase."""
    samples = samples_in(length, dt)
    if order >= samples:
        return np.zeros(np.shape(delta))
    y = length / 2 * delta / (1 + (dt or 0) / 2 * delta)
    fraction = 2 * order - 1 + 0 * y
    for k in range(order - 1, 0, -1):
        fraction = 2 * k - 1 + (1 - (k / samples) ** 2) * y**2 / fraction
    ratio = (fraction - y) / (fraction + y) * np.exp(length * continuous_poles(delta, dt))
    return np.nan_to_num(np.abs(ratio - 1), nan=np.inf)


def phase_error(length: float, order: int, dt: float | None, omega: float) -> float:
    """Return the model's largest error of phase up to an angular frequency, or 2 if it is large."""
    if order >= samples_in(length, dt):
        return 0.0
    if not order:
        return min(omega * length, 2.0)
    if omega * length >= np.pi * order or (dt and omega * dt >= np.pi):  # beyond the model's reach
        return 2.0
    up_to = np.linspace(0.5, 1, 6) * omega  # since a whole turn of error looks like none
    return float(pade_error(length, order, dt, delta_of(1j * up_to, dt)).max())


def least_order(length: float, dt: float | None, omega: float, tolerance: float, most: int) -> int:
    """Return the least order whose phase is right up to an angular frequency, or else ``most``."""
    order = max(int(min(omega * length / 2, samples_in(length, dt), most)), 1)  # none lower can be
    while order < most and phase_error(length, order, dt, omega) > tolerance:
        order += 1
    return order
