"""Generic model control with an uncertainty observer."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy as sp

from ...symbolic.affine import Split, relative_degree, split
from ...symbolic.calculus import differentiate, substitute, symbol_names
from ...symbolic.declaration import plain
from ...symbolic.equations import Equations
from ...symbolic.model import Model, mathematics_of, replaced
from ...symbolic.names import Array, Name, names_of, number, positive, resolve
from ...symbolic.roles import INTEGRAL, OPERATING_VALUE, SETPOINT, Role, free_name
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, Math, Rate, figure, figures
from ...symbolic.support.errors import DesignError, warn
from ...symbolic.taylor import Taylor, taylor
from ...symbolic.units import composed
from ..analysis.linearize import as_linear
from ..analysis.single_loop import idle_modes, loop_matrices, single_loop, slowest
from ..linalg.eigenvalues import sorted_poles
from ..steady_state.operating_point import OperatingPoint, moved_to
from .builder import Builder, Key, Limits, limits_of, with_gains
from .design import Basis, Design, Gain, origin_of, verified

_OWN = ("g_1", "g_2", "tau", "gain_floor", "Theta", "eta_hat", "known", "gain", "drive")


class ErrorBounds(NamedTuple):
    """What the errors tend to at most, and the observer gain that makes the first least."""

    estimation: float
    regulation: float
    best_tau: float


@dataclass(frozen=True, repr=False, eq=False)
class GenericModelControl(Design):
    """The output's balance as ``y' = known + gain u + eta``, and the law that inverts it.

    ``constants`` holds the gains and each slope ``K_bar``. ``zeros`` are the poles of the
    remaining states while the output is held.
    """

    constants: dict[str, float]
    zeros: Array
    checks: tuple[Check, ...]
    _split: Split
    _controller: Model
    internal: Basis
    _point: OperatingPoint

    @property
    def controller(self) -> Model:
        return self._controller

    @property
    def gains(self) -> dict[str, Gain]:
        values = np.array([[*self.constants.values()]])
        return {"constants": Gain(values, self.internal.system.inputs, list(self.constants))}

    @property
    def known(self) -> sp.Expr:
        return self._point.model.internal.equations.as_written(self._split.known)

    @property
    def gain(self) -> sp.Expr:
        return self._point.model.internal.equations.as_written(self._split.gain)

    @property
    def eta(self) -> sp.Expr:
        """The true η, with numbers for the slopes, so that ``run[design.eta]`` evaluates it."""
        slopes = {k.name: sp.Float(self.constants[k.name]) for k in self._split.curves}
        return self._point.model.internal.equations.as_written(substitute(self._split.eta, slopes))

    @property
    def expansions(self) -> tuple[Taylor, ...]:
        """The first-order expansion of each factor through which the input acts."""
        u = self.internal.system.inputs[0]
        taken = self._point.model.internal.equations.symbols.__contains__
        about = {u: sp.Symbol(free_name(Role(OPERATING_VALUE, u).usual_name, taken))}
        return tuple(taylor(e, about) for e in self._split.curves.values())

    def input_range(self, error: float = 0.05) -> tuple[float, float]:
        """Return the inputs between which every expansion is within this relative error."""
        from scipy.optimize import brentq

        point, u, error = self._point, self.internal.system.inputs[0], positive(error, "the error")

        def excess(value: float) -> float:
            there = moved_to(point, {u: value})
            shares = [0.0]
            for slope, curve in self._split.curves.items():
                line = point.evaluate(curve) + self.constants[slope.name] * (value - point[u])
                shares.append(abs(line - (exact := there.evaluate(curve))) / (abs(exact) or 1e-300))
            return float(np.nan_to_num(np.max(shares), nan=1e300)) - error

        def edge(limit: float) -> float:
            inner, direction = point[u], np.sign(limit - point[u])
            for step in (abs(point[u]) or 1.0) * np.geomspace(1e-3, 1e6, 60):
                outer = np.clip(point[u] + direction * step, *self.internal.system.limits(u))
                if excess(outer) > 0:
                    return float(brentq(excess, inner, outer))
                inner = outer
            return limit

        low, high = self.internal.system.limits(u)
        return edge(low), edge(high)

    def error_bounds(self, rate: float, noise: float = 0.0) -> ErrorBounds:
        """Bound the errors, without saturation, for ``|η'| ≤ rate`` and noise up to ``noise``.

        The estimation error tends to at most ``rate / τ + 2 τ noise``.
        """
        rate, noise = abs(number(rate, "the rate")), abs(number(noise, "the noise"))
        g_1, g_2, tau = (self.constants[name] for name in _OWN[:3])
        estimation = rate / tau + 2 * tau * noise
        # The largest effect of a bounded input is the total variation of its step response,
        # whose extremes shrink by a fixed ratio if it rings.
        A = np.array([[-g_1, -g_2], [1.0, 0.0]])
        slow = max(np.linalg.eigvals(A), key=np.real)
        end = min(25 / -slow.real, 2 * np.pi / abs(slow.imag) if slow.imag else np.inf)
        t = np.geomspace(1e-3 / max(g_1, g_2**0.5), end, 4000)
        speed, position = scipy.linalg.expm(A * t[:, None, None])[:, :, 0].T
        swings = 2 / -np.expm1(np.pi * slow.real / abs(slow.imag)) if slow.imag else 2.0
        regulation = estimation * swings * position.max() + noise * (1 - swings * speed.min())
        best = (rate / (2 * noise)) ** 0.5 if noise else np.inf
        return ErrorBounds(estimation, float(regulation), best)

    def __summary__(self) -> list[Block]:
        (u,), (y,), s = self.internal.system.inputs, self.internal.system.outputs, self._split
        known, gain, eta = sp.symbols("known gain eta")
        lines = [(Rate(y), known + gain * sp.Symbol(u) + eta), (known, s.known), (gain, s.gain)]
        slopes = [(constant, _slope(curve, u)) for constant, curve in s.curves.items()]
        law = [(a, b) for a, b in mathematics_of(self.controller).lines if a not in (known, gain)]
        low, high = self.input_range()
        return [
            Math(f"The balance of {y}", [*lines, (eta, s.eta)]),
            *([Math(f"The slope in {u}, taken at the operating point", slopes)] * bool(slopes)),
            *[f"The expansion holds to 5 % for {u} from {figure(low)} to {figure(high)}."]
            * bool(slopes),
            Math("The observer and the law", law),
            f"Poles of the remaining states, with {y} held: {figures(self.zeros[::-1])}",
        ]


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
    """Return the law ``u = (-g_1 e - g_2 ∫e - known - η̂) / gain``, with ``e = y - setpoint``.

    η lumps the ``unknown`` terms, given as expressions or by name, with what a first-order
    expansion in the input leaves out. Its estimate follows it at the rate ``tau``. The controller
    reads the output, or the ``sensor`` that measures it, and any states in ``measured``.

    Raises
    ------
    DesignError
        If the relative degree is not one, a term is neither known nor named, or the remaining
        states are unstable.
    """
    point = single_loop(point, input, output)
    system, eq = as_linear(point), point.model.internal.equations
    (u,), (y,) = point.inputs, point.outputs
    listed = [unknown] if isinstance(unknown, str | sp.Expr) else unknown
    terms = tuple(
        plain(point.model.symbol(k) if isinstance(k, str) else k, "unknown") for k in listed
    )
    seen = frozenset(resolve(k, eq.states, "state") for k in names_of(measured))
    parts, model, copies = _derive(eq, y, u, terms, seen, limits_of(system, u))

    constants = {k: positive(v, k) for k, v in zip(_OWN, (g_1, g_2, tau))}
    constants |= {k.name: point.evaluate(_slope(curve, u)) for k, curve in parts.curves.items()}
    effect = float((system.C @ system.B)[0, 0])
    if abs(effect) <= 1e-12 * (np.abs(system.C) @ np.abs(system.B))[0, 0]:
        raise DesignError(f"{u!r} has no effect on the rate of {y!r} here. Choose another point.")
    eta = -point.evaluate(parts.known) - effect * point[u]
    values = constants | {"gain_floor": 0.01 * abs(effect), "Theta": eta - tau * point[y]}
    values |= {copy: point[name] for name, copy in copies.items() if name != copy}
    origin = origin_of("gmc", system, **constants, unknown=[str(term) for term in terms])
    texts: dict[Key, str] = {
        "g_1": "proportional rate",
        "g_2": "integral rate",
        "tau": "observer rate",
        "gain_floor": "input gain below which the law backs off",
        "Theta": "observer state",
        "eta_hat": "estimate of the unknown terms",
        "drive": f"what the input should add to the rate of {y}",
        Role(INTEGRAL, y): f"integral of the error in {y}",
    }
    texts |= {k.name: f"slope in {u} at the operating point" for k in parts.curves}
    same = [name for name, copy in copies.items() if name == copy != eq.time]
    controller = with_gains(model, system, origin, values, texts, _units(point.model, y), same)

    if sensor is not None:
        reading = resolve(sensor, eq.names, "variable")
        controller = replaced(controller.with_names({y: reading}), origin=origin)

    basis = scipy.linalg.null_space(system.C)
    rest = basis.T @ (system.A - system.B @ system.C @ system.A / effect) @ basis
    idle = idle_modes(system)
    remaining = Check.below("slowest pole of the remaining states", slowest(rest, idle), 0)
    verified(remaining, advice=f"Holding {y} lets them run away; choose another output or point.")
    if idle:
        warn(f"with {y} held, a remaining state has a pole at 0, and may drift.")
    (closed,) = loop_matrices(point.model, controller)
    loop = Check.below("slowest pole of the loop", slowest(closed, idle), 0)
    checks = verified(remaining, loop, advice="Raise tau, so that the estimate keeps up with η.")
    return GenericModelControl(
        constants, sorted_poles(rest), checks, parts, controller, Basis(system, origin), point
    )


def _units(plant: Model, y: str) -> dict[Key, str | None]:
    unit, clock = plant.units.get(y), plant.time_unit
    return {
        **dict.fromkeys(("Theta", "eta_hat", "drive"), composed("{}/{}", unit, clock)),
        **dict.fromkeys(("g_1", "tau"), composed("1/{}", clock)),
        "g_2": composed("1/{}^2", clock),
        Role(INTEGRAL, y): composed("{}*{}", unit, clock),
    }


_slope = lru_cache(maxsize=64)(differentiate)


@lru_cache(maxsize=32)
def _derive(
    eq: Equations,
    y: str,
    u: str,
    unknown: tuple[sp.Expr, ...],
    seen: frozenset[str],
    limits: Limits,
) -> tuple[Split, Model, dict[str, str]]:
    """Return the split, the controller's template, and its key for each of the plant's names."""
    degree = relative_degree(eq, y, u)
    if degree != 1:
        found = f"does not depend on {u!r}" if degree is None else f"has relative degree {degree}"
        raise DesignError(
            f"{y!r} {found}, and generic model control needs relative degree one: {u!r} must be "
            "in the output's own balance, and not in the output. Control a state that it acts on."
        )
    for name in sorted({k for term in unknown for k in symbol_names(term)} - set(eq.names)):
        resolve(name, eq.names, "variable")
    parts = split(eq, y, u, unknown, seen | ({y} & eq.rates.keys()))
    used = sorted((symbol_names(parts.known) | symbol_names(parts.gain)) & set(eq.names))
    taken = {*_OWN, f"{u}_min", f"{u}_max", f"{u}_demand", f"{y}_setpoint", f"{y}_integral"}
    copies = {k: f"plant_{k}" if k in taken and k in eq.parameters else k for k in used}
    build = Builder([u, y, *(name for name, copy in copies.items() if name == copy)])
    renamed = {name: build.own(copy) for name, copy in copies.items() if name != copy}
    renamed |= {slope.name: build.own(slope.name) for slope in parts.curves}

    g_1, g_2, tau, floor, Theta, eta_hat, known, gain, drive = map(build.own, _OWN)
    Y, U = sp.Symbol(y), sp.Symbol(u)
    integral, setpoint = build.own(INTEGRAL, y), build.own(SETPOINT, y)
    error = Y - setpoint
    outputs = build.saturated(u, drive * gain / sp.Max(gain**2, floor**2, evaluate=False), limits)
    outputs |= {eta_hat: Theta + tau * Y, drive: -g_1 * error - g_2 * integral - known - eta_hat}
    rates = {
        # Whatever the input fails to deliver, in saturation or near zero gain, unwinds it.
        integral: error + (drive - gain * U) * g_1 / g_2,
        Theta: -tau * (known + gain * U + eta_hat),
    }
    reads = [Y, *(sp.Symbol(k) for k in used if k in eq.rates or k in eq.inputs), setpoint]
    named = {known: substitute(parts.known, renamed), gain: substitute(parts.gain, renamed)}
    clock = eq.time if eq.time in used else None
    return parts, build.template(rates, reads, outputs, named, clock), copies
