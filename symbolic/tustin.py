"""Tustin's rule: a continuous controller as a discrete one, by the trapezoidal rule.

The rule is ``z⁺ = z + dt (f + f⁺) / 2``. The discrete model stores ``w = z - dt f / 2``, which is z
at rest. A sample then needs no memory of earlier inputs::

    z = w + dt f(z, u) / 2,    y = g(z, u),    w⁺ = w + dt f(z, u)

Where f is linear in z, with the Jacobian A, the first equation gives ``z = w + M f(w, u)`` with
``M = (I - dt A / 2)⁻¹ dt / 2``. For a single state M is an expression, and for states that drive
one another it is a matrix of parameters. Any other z is an algebraic unknown.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp

from .calculus import differentiate, substitute, symbol_names
from .equations import CACHE_SIZE, EVENTS, Equations
from .linear_systems import ModelLike, converted
from .model import Model, renamed, replaced, with_values_by_kind
from .names import Named, element, positive, unused_name
from .roles import DEMAND, POSITION, SAMPLE_TIME
from .support.errors import ModelError


def tustin(controller: ModelLike, dt: float) -> Model:
    """Return a continuous controller as a discrete one, by Tustin's rule, the bilinear transform.

    A linear controller gets ``s = 2 (z - 1) / (dt (z + 1))``, which keeps its phase better than the
    hold does. A pole much faster than the samples then rings. The result can be simulated, judged
    by ``margins``, exported, or returned by a study's design function.

    Parameters
    ----------
    controller : Model
        A continuous controller, such as a design's ``.controller``.
    dt : float
        The sample time.

    Returns
    -------
    Model
        With the same inputs and outputs. States that drive one another, as an observer's do, get a
        matrix that is worked out from the gains, so after a change of those, call this again. For
        nonlinear states, each sample uses Newton's method.

    Raises
    ------
    ModelError
        If the controller is discrete already, or has events.

    Examples
    --------
    An integrator gives half a sample's worth of a step at once:

    >>> import control
    >>> import symloop as sl
    >>> integrator = sl.as_model(control.tf(1, [1, 0]), "e", "u")
    >>> sl.simulate(sl.tustin(integrator, 1), t=[0, 1, 2], signals={"e": 1})["u"].tolist()
    [0.5, 1.5, 2.5]
    """
    controller, dt = converted(controller), positive(dt, "dt")
    if not isinstance(controller, Model):
        hint = " Pass its .controller." if hasattr(type(controller), "controller") else ""
        raise ModelError(f"tustin takes a Model, not a {type(controller).__name__}.{hint}")
    if controller.dt:
        raise ModelError(f"{controller.name!r} is discrete already, so Tustin's rule has no use.")
    eq, roles = controller.internal.equations, controller.internal.roles
    eq.refuse("Tustin's rule", EVENTS, advice="Use the hold, which is the default.")

    # A rate limiter is exact as it is. The others' stored values keep their names, but for outputs.
    states = [k for k in controller.states if k not in roles or roles[k].kind != POSITION]
    now = {k: k if k in eq.outputs else unused_name(f"{k}_now", eq.names) for k in states}
    stored = {now[k]: unused_name(f"{k}_stored", eq.names) if now[k] == k else k for k in states}
    model = renamed(controller, {name: new for name, new in now.items() if new != name})
    demands = {role.of: k for k, role in roles.items() if role.kind == DEMAND and role.of}
    equations, jacobians = _trapezoidal(
        model.internal.equations, dt, tuple(stored.items()), tuple(demands.items())
    )

    def with_stored(group: Named) -> Named:
        return group | {stored[name]: group[name] for name in stored if name in group}

    initial = with_stored(model.initial)
    discrete = replaced(
        model,
        dt=dt,
        equations=equations,
        initial=Named({name: initial[name] for name in equations.states}, "state"),
        parameters=model.parameters | _matrices(jacobians, model, dt),
        units=with_stored(model.units),
        descriptions=with_stored(model.descriptions),
        origin=controller.internal.origin,
        roles=roles,
        apart=controller.internal.apart,
    )
    return with_values_by_kind(discrete, {SAMPLE_TIME: dt})


def _matrices(jacobians: Mapping[str, sp.Matrix], model: Model, dt: float) -> dict[str, float]:
    """Return the elements of each M, from the Jacobian that is held under its name."""
    values = {sp.Symbol(name): sp.Float(value) for name, value in model.parameters.items()}
    elements: dict[str, float] = {}
    for name, jacobian in jacobians.items():
        A = np.array(jacobian.xreplace(values), dtype=float)
        try:
            M = np.linalg.inv(np.eye(len(A)) - dt / 2 * A) * dt / 2
        except np.linalg.LinAlgError:
            raise ModelError("Tustin's rule fails for a pole at 2 / dt. Shorten dt.") from None
        elements |= {element(name, *index): float(value) for index, value in np.ndenumerate(M)}
    return elements


@lru_cache(maxsize=CACHE_SIZE)
def _trapezoidal(
    eq: Equations,
    dt: float,
    stored: tuple[tuple[str, str], ...],
    demands: tuple[tuple[str, str], ...],
) -> tuple[Equations, dict[str, sp.Matrix]]:
    """Return the discrete equations, and the Jacobian behind each M by its name.

    The pairs are each z with its w, and each command with its demand.
    """
    # In closed form, the half step leaves out what limits cut off. The whole step has it.
    unlimited = {command: sp.Symbol(demand) for command, demand in demands}
    free_rates = {z: substitute(eq.rates[z], unlimited) for z, _ in stored}
    w = {z: sp.Symbol(name) for z, name in stored}

    rates = {str(w.get(name, name)): rate for name, rate in eq.rates.items()}
    definitions, unknowns, jacobians, parameters = dict(eq.definitions), [], {}, [*eq.parameters]
    for group in _groups(eq, free_rates):
        f = [free_rates[z] for z in group]
        if not eq.behind(symbol_names(f[0])).isdisjoint(group):
            f = [eq.expand(rate) for rate in f]
        A = _constant_jacobian(f, group, eq.parameters)
        at_w = [substitute(rate, {z: w[z] for z in group}) for rate in f]
        if A is None:
            rates |= {z: w[z] + dt / 2 * eq.rates[z] - sp.Symbol(z) for z in group}
            unknowns += group
        elif len(group) == 1:
            definitions[group[0]] = w[group[0]] + dt / 2 * at_w[0] / (1 - dt / 2 * A[0, 0])
        else:
            M = unused_name(f"{group[0]}_tustin", eq.names)
            named = [unused_name(f"{z}_rate_at_stored", eq.names) for z in group]
            jacobians[M] = A
            definitions |= zip(named, at_w)
            for i, z in enumerate(group):
                row = [element(M, i, j) for j in range(len(group))]
                definitions[z] = w[z] + sp.Add(
                    *(sp.Symbol(m) * sp.Symbol(k) for m, k in zip(row, named))
                )
                parameters += row

    symbols = {name: sp.Symbol(name) for name in (*rates, *definitions, *parameters)}
    discrete = replace(
        eq,
        rates=rates,
        parameters=tuple(parameters),
        definitions=definitions,
        algebraic=(*eq.algebraic, *unknowns),
        symbols=symbols | dict(eq.symbols),
    )
    return discrete, jacobians


def _groups(eq: Equations, rates: Mapping[str, sp.Expr]) -> list[list[str]]:
    """Return each set of states that drive one another in a cycle, and each other state alone."""
    from scipy.sparse.csgraph import connected_components

    if not rates:
        return []
    used = [eq.behind(symbol_names(rate)) for rate in rates.values()]
    links = np.array([[name in each for name in rates] for each in used])
    _, group_of = connected_components(links, connection="strong")
    return [[z for z, own in zip(rates, group_of) if own == k] for k in dict.fromkeys(group_of)]


def _constant_jacobian(
    rates: list[sp.Expr], states: list[str], parameters: tuple[str, ...]
) -> sp.Matrix | None:
    """Return the Jacobian of rates that are linear in these states, if it is made of parameters."""
    if not all(rate.is_polynomial(*map(sp.Symbol, states)) for rate in rates):
        return None
    A = sp.Matrix([[differentiate(rate, z) for z in states] for rate in rates])
    return A if symbol_names(A) <= set(parameters) else None
