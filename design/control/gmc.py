"""Generic model control with an uncertainty observer. Its equations are in ``gmc_law.py``."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy as sp

from ...symbolic.affine import Split
from ...symbolic.calculus import differentiate, substitute
from ...symbolic.equations import ALGEBRAIC, DEAD_TIME
from ...symbolic.model import Model, mathematics_of, replaced
from ...symbolic.names import Array, Name, names_of, number, positive, resolve
from ...symbolic.plain import plain
from ...symbolic.roles import OPERATING_VALUE, Role, free_name
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, Math, Rate, figure, figures
from ...symbolic.support.errors import DesignError, warn
from ...symbolic.taylor import Taylor, taylor
from ..analysis.linear import Linear
from ..analysis.linearize import as_linear
from ..analysis.single_loop import (
    closed_loop_poles,
    hidden_poles_at_zero,
    single_loop,
    slowest_real_part,
)
from ..linalg.eigenvalues import sorted_poles
from ..steady_state.operating_point import OperatingPoint, moved_to, without_modes
from .builder import CACHED_TEMPLATES, Key, limits_of, with_gains
from .design import Design, DesignRecord, Gain, origin_of, verified
from .gmc_law import derive_law, descriptions_of, units_of

_GAIN_FLOOR = 0.01  # of the input's nominal gain, so the loop amplifies a hundredfold at most
_NO_EFFECT = 1e-12  # of the size of the terms of C B; a smaller sum is rounding

# The search for the inputs at which an expansion fails steps outwards by 1.4 times as much each
# time, as a share of the operating input.
_SEARCH_STEPS = np.geomspace(1e-3, 1e6, 60)
_TINY, _HUGE = 1e-300, 1e300  # for zero and for NaN, since the root finder needs finite values

# The times at which the error's step response is searched for its extremes.
_FIRST_TIME = 1e-3  # of the fastest time constant: well before the first peak
_LAST_TIME = 25  # slowest time constants, after which 1e-11 of the response is left
_TIMES = 4000  # spaced geometrically, under 1 % apart even for a stiff loop

_derivative = lru_cache(maxsize=CACHED_TEMPLATES)(differentiate)


class ErrorBounds(NamedTuple):
    """Bounds on the errors once the transient is over."""

    estimation: float  # on |η - η̂|
    regulation: float  # on |y - setpoint|
    best_tau: float  # the tau that makes the first bound least


@dataclass(frozen=True, repr=False, eq=False)
class GenericModelControl(Design):
    """The result of ``gmc``: the balance ``y' = known + gain u + eta``, and a law that inverts it.

    Printing it shows the balance, the observer and the law as equations.

    Attributes
    ----------
    constants : dict
        ``g_1``, ``g_2`` and ``tau``, and the slope ``K_bar`` of each factor that was expanded.
    zeros : ndarray
        The poles of the remaining states while the output is held: the zero dynamics.
    checks : tuple of Check
        The slowest of those, and the slowest pole of the linearised loop.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.gmc(point, "D", "S", unknown=["mu"], g_1=20, g_2=100, tau=50)
    >>> design.gain, design.zeros.real.round(2)
    (-S + S_f, array([-20.7,  -0.7]))
    >>> design.error_bounds(rate=100).estimation
    2.0
    """

    constants: dict[str, float]
    zeros: Array
    checks: tuple[Check, ...]
    _split: Split
    _controller: Model
    internal: DesignRecord
    _point: OperatingPoint

    @property
    def controller(self) -> Model:
        """The observer and the law as one Model, which also gives ``eta_hat``."""
        return self._controller

    @property
    def gains(self) -> dict[str, Gain]:
        """One row, named "constants", with the values of ``constants``."""
        values = np.array([list(self.constants.values())])
        rows = self.internal.system.inputs
        return {"constants": Gain(values, rows=rows, columns=list(self.constants))}

    @property
    def known(self) -> sp.Expr:
        """The terms of the output's rate that the controller computes, apart from the input's."""
        return self._as_written(self._split.known)

    @property
    def gain(self) -> sp.Expr:
        """The factor of the input in the output's rate."""
        return self._as_written(self._split.gain)

    @property
    def eta(self) -> sp.Expr:
        """The true η, with numbers for the slopes, so that ``run[design.eta]`` evaluates it."""
        slopes = {slope.name: sp.Float(self.constants[slope.name]) for slope in self._split.curves}
        return self._as_written(substitute(self._split.eta, slopes))

    def _as_written(self, expression: sp.Expr) -> sp.Expr:
        return self._point.model.internal.equations.as_written(expression)

    @property
    def expansions(self) -> tuple[Taylor, ...]:
        """The first-order expansion of each factor through which the input acts."""
        (u,) = self.internal.system.inputs
        taken = self._point.model.internal.equations.symbols
        u_op = free_name(Role(OPERATING_VALUE, u).usual_name, is_taken=lambda name: name in taken)
        return tuple(taylor(curve, {u: sp.Symbol(u_op)}) for curve in self._split.curves.values())

    def input_range(self, error: float = 0.05) -> tuple[float, float]:
        """Return the inputs between which every expansion is accurate.

        Parameters
        ----------
        error : float
            The largest relative error to allow in an expanded factor.

        Returns
        -------
        (float, float)
            The lowest and the highest input, within the input's bounds. The states stay at the
            operating point.
        """
        error = positive(error, "the error")
        (u,) = self.internal.system.inputs
        low, high = self.internal.system.limits(u)
        return self._last_accurate_input(low, error), self._last_accurate_input(high, error)

    def _last_accurate_input(self, limit: float, error: float) -> float:
        """Return where an expansion first errs by ``error``, on the way to the input's limit."""
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            return self._expansion_error(value) - error

        (u,) = self.internal.system.inputs
        low, high = self.internal.system.limits(u)
        nominal = self._point[u]
        direction = np.sign(limit - nominal)
        inner = nominal
        for step in (abs(nominal) or 1.0) * _SEARCH_STEPS:
            outer = np.clip(nominal + direction * step, low, high)
            if excess(outer) > 0:
                return float(brentq(excess, inner, outer))
            inner = outer
        return limit

    def _expansion_error(self, value: float) -> float:
        """Return the largest relative error of an expansion at this value of the input."""
        point, (u,) = self._point, self.internal.system.inputs
        there = moved_to(point, {u: value})
        errors = [0.0]
        for slope, curve in self._split.curves.items():
            tangent = point.evaluate(curve) + self.constants[slope.name] * (value - point[u])
            exact = there.evaluate(curve)
            errors.append(abs(tangent - exact) / (abs(exact) or _TINY))
        return float(np.nan_to_num(np.max(errors), nan=_HUGE))

    def error_bounds(self, rate: float, noise: float = 0.0) -> ErrorBounds:
        """Return bounds on the errors once the transient is over, if the input does not saturate.

        Parameters
        ----------
        rate : float
            A bound on ``|η'|``, the speed at which the unknown terms change.
        noise : float
            A bound on the error in the measured output.

        Returns
        -------
        ErrorBounds
            ``estimation`` bounds ``|η - η̂|``, and is ``rate / tau + 2 tau noise``. ``regulation``
            bounds ``|y - setpoint|``. ``best_tau`` is the tau that makes the first least.
        """
        rate = abs(number(rate, "the rate"))
        noise = abs(number(noise, "the noise"))
        tau = self.constants["tau"]
        estimation = rate / tau + 2 * tau * noise
        regulation = _regulation_bound(
            self.constants["g_1"], self.constants["g_2"], estimation, noise
        )
        best_tau = (rate / (2 * noise)) ** 0.5 if noise else np.inf
        return ErrorBounds(estimation=estimation, regulation=regulation, best_tau=best_tau)

    def __summary__(self) -> list[Block]:
        (u,), (y,) = self.internal.system.inputs, self.internal.system.outputs
        known, gain, eta = sp.symbols("known gain eta")
        balance = [
            (Rate(y), known + gain * sp.Symbol(u) + eta),
            (known, self._split.known),
            (gain, self._split.gain),
            (eta, self._split.eta),
        ]
        blocks: list[Block] = [Math(f"The balance of {y}", balance)]
        if self._split.curves:
            slopes = [(slope, _derivative(curve, u)) for slope, curve in self._split.curves.items()]
            low, high = self.input_range(0.05)
            blocks += [
                Math(f"The slope in {u}, taken at the operating point", slopes),
                f"The expansion holds to 5 % for {u} from {figure(low)} to {figure(high)}.",
            ]
        lines = mathematics_of(self.controller).lines
        law = [(left, right) for left, right in lines if left not in (known, gain)]
        return [
            *blocks,
            Math("The observer and the law", law),
            f"Poles of the remaining states, with {y} held: {figures(self.zeros[::-1])}",
        ]


def _regulation_bound(g_1: float, g_2: float, disturbance: float, noise: float) -> float:
    """Return the peak of e in ``e' = -g_1 e - g_2 ∫e + d``, for bounded d and noise on e.

    The peak that a bounded input can cause is its bound times the total variation of its step
    response.
    """
    A = np.array([[-g_1, -g_2], [1.0, 0.0]])
    slow = max(np.linalg.eigvals(A), key=np.real)
    end = _LAST_TIME / -slow.real
    swings = 2.0  # the variation over the first extreme: up to it, and back
    if slow.imag:
        # It rings, and each extreme is a fixed share of the last: a geometric series.
        end = min(end, 2 * np.pi / abs(slow.imag))
        swings = 2 / -np.expm1(np.pi * slow.real / abs(slow.imag))

    times = np.geomspace(_FIRST_TIME / max(g_1, g_2**0.5), end, _TIMES)
    # These are the responses to d. That to a step of noise is impulse - 1.
    impulse, step = scipy.linalg.expm(A * times[:, None, None])[:, :, 0].T
    return float(disturbance * swings * step.max() + noise * (1 - swings * impulse.min()))


def gmc(
    point: OperatingPoint,
    input: Name | None = None,
    output: Name | None = None,
    *,
    unknown: Iterable[Name | sp.Expr] = (),
    g_1: float,
    g_2: float,
    tau: float,
    measured: Iterable[Name] = (),
    sensor: Name | None = None,
) -> GenericModelControl:
    """Return generic model control: a law that inverts the output's own balance.

    The balance is split into ``y' = known + gain u + η``. A factor that is not affine in the input
    is expanded to first order, and η lumps the unknown terms with what that leaves out. The law is
    ``u = sat((-g_1 e - g_2 ∫e - known - η̂) / gain)``, with ``e = y - setpoint``. So with a right
    estimate η̂, and no saturation, ``e'' + g_1 e' + g_2 e = 0``.

    The estimate obeys ``η̂' = tau (η - η̂)``, and needs no derivative of y. Where the gain is below
    1 % of its nominal size, the law backs off in place of dividing by it. The set point is the
    controller's input ``<output>_setpoint``.

    Parameters
    ----------
    point : OperatingPoint
        Where the balance is expanded and the loop is checked.
    input, output : str or Symbol, optional
        The input to move, and the output or state to hold, whose relative degree must be one. Each
        is needed only if the point has several.
    unknown : iterable of str or Expr
        The terms that the controller cannot compute, by name or as expressions. Every term that
        needs an unmeasured state must be among them.
    g_1, g_2 : float
        The proportional and the integral rate, both positive. ``g_1 = 2 ζ ω`` and ``g_2 = ω²`` give
        the error the damping ζ and the natural frequency ω.
    tau : float
        The observer's rate, per unit of time. It is not a time constant: larger is faster.
    measured : iterable of str or Symbol
        Further states that the controller may read.
    sensor : str or Symbol, optional
        A variable of the plant to read in place of the output, such as a probe's lagging state.

    Returns
    -------
    GenericModelControl
        With the parts of the balance, the ``zeros`` and the ``controller``.

    Raises
    ------
    DesignError
        If the relative degree is not one, the input has no effect at the point, a term is neither
        known nor named, or the remaining states or the loop are unstable.

    References
    ----------
    P. L. Lee and G. R. Sullivan, "Generic model control (GMC)", Computers & Chemical Engineering
    12, 1988.

    Aguilar-López, "Robust generic model control for dissolved oxygen in activated sludge
    wastewater plant", for the observer.

    Examples
    --------
    Hold a chemostat's substrate without knowing its growth rate:

    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.gmc(point, "D", "S", unknown=["mu"], g_1=20, g_2=100, tau=50)
    >>> design.known, design.gain
    (0, -S + S_f)
    >>> list(design.controller.inputs)
    ['S', 'S_setpoint']
    """
    point = without_modes(single_loop(point, input, output))
    equations = point.model.internal.equations
    equations.refuse("gmc, which inverts the model,", DEAD_TIME, ALGEBRAIC, advice="Use pi or lqr.")
    system = as_linear(point).continuous("gmc")
    (u,), (y,) = point.inputs, point.outputs
    terms = _unknown_terms(unknown, point.model)
    states = frozenset(resolve(name, equations.states, "state") for name in names_of(measured))
    law = derive_law(equations, y, u, terms, states, limits_of(system, u))

    constants = {
        "g_1": positive(g_1, "g_1"),
        "g_2": positive(g_2, "g_2"),
        "tau": positive(tau, "tau"),
    }
    for slope, curve in law.balance.curves.items():
        constants[slope.name] = point.evaluate(_derivative(curve, u))
    gain = float((system.C @ system.B)[0, 0])
    if abs(gain) <= _NO_EFFECT * (np.abs(system.C) @ np.abs(system.B))[0, 0]:
        raise DesignError(f"{u!r} has no effect on the rate of {y!r} here. Choose another point.")

    values: dict[Key, float] = dict(constants.items())
    values["gain_floor"] = _GAIN_FLOOR * abs(gain)
    eta = -point.evaluate(law.balance.known) - gain * point[u]  # since y' = 0 at the point
    values["Theta"] = eta - tau * point[y]  # so that the estimate starts right
    for name, key in law.renamed.items():
        values[key] = point[name]
    origin = origin_of("gmc", system, **constants, unknown=[str(term) for term in terms])
    controller = with_gains(
        law.template,
        system,
        origin,
        values,
        descriptions=descriptions_of(law, y, u),
        units=units_of(point.model, y),
        copied=law.shared,
        speed=constants["g_1"] + constants["g_2"] ** 0.5 + constants["tau"],
    )
    if sensor is not None:
        reading = resolve(sensor, equations.names, "variable")
        controller = replaced(controller.with_names({y: reading}), origin=origin)

    zero_dynamics = _zero_dynamics(system, gain)
    checks = _verify(point, controller, zero_dynamics, hidden_poles_at_zero(system))
    return GenericModelControl(
        constants=constants,
        zeros=sorted_poles(zero_dynamics),
        checks=checks,
        _split=law.balance,
        _controller=controller,
        _point=point,
        internal=DesignRecord(system=system, origin=origin),
    )


def _unknown_terms(unknown: Iterable[Name | sp.Expr], plant: Model) -> tuple[sp.Expr, ...]:
    """Return the user's one or several terms as expressions."""
    terms = []
    is_one = isinstance(unknown, str | sp.Expr) or not np.iterable(unknown)
    for term in [unknown] if is_one else unknown:
        expression = plant.symbol(term) if isinstance(term, str) else term
        terms.append(plain(expression, "unknown"))
    return tuple(terms)


def _zero_dynamics(system: Linear, gain: float) -> Array:
    """Return the A of the states that remain while ``u = -C A x / gain`` holds the output."""
    basis = scipy.linalg.null_space(system.C)
    return basis.T @ (system.A - system.B @ system.C @ system.A / gain) @ basis


def _verify(
    point: OperatingPoint, controller: Model, zero_dynamics: Array, idle: int
) -> tuple[Check, ...]:
    """Return the checks that the remaining states and the loop are stable, but for idle modes."""
    (y,) = point.outputs
    remaining = Check.below(
        "slowest pole of the remaining states",
        slowest_real_part(np.linalg.eigvals(zero_dynamics), idle),
        0,
    )
    verified(remaining, advice=f"Holding {y} lets them run away; choose another output or point.")
    if idle:
        warn(f"with {y} held, a remaining state has a pole at 0, and may drift.")
    (poles,) = closed_loop_poles(point.model, controller)
    loop = Check.below("slowest pole of the loop", slowest_real_part(poles, idle), 0)
    return verified(remaining, loop, advice="Raise tau, so that the estimate keeps up with η.")
