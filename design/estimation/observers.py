"""The observer of full order, and the placing of its poles."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.roles import ESTIMATE
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, figures
from ..analysis.linearize import System, as_linear
from ..control.builder import Builder, with_gains
from ..control.design import Basis, Design, Gain, origin_of, stable_poles, verified
from ..control.place import assign

Names = tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Observer(Design):
    """``x̂' = A x̂ + B u + L (y - C x̂ - D u)``; if sampled, ``x̂⁺`` in place of ``x̂'``.

    ``controller`` is the observer as a Model, which gives ``<state>_hat`` for every state.
    """

    L: Array
    poles: Array
    checks: tuple[Check, ...]
    internal: Basis

    @property
    def gains(self) -> dict[str, Gain]:
        return {"L": Gain(self.L, self.internal.system.states, self.internal.system.outputs)}

    @cached_property
    def controller(self) -> Model:
        s = self.internal.system
        step = s.dt or 1.0
        values = {"A": (s.A - np.eye(len(s.A)) * bool(s.dt)) / step, "B": s.B / step}
        values |= {"C": s.C, "D": s.D, "L": self.L / step}
        texts = dict.fromkeys("ABCD", "linearised plant") | {"L": "observer gain"}
        model = _full_template(s.states, s.inputs, s.outputs, bool(s.D.any()))
        return with_gains(model, s, self.internal.origin, values, texts)

    def __summary__(self) -> list[Block]:
        poles = figures(
            self.poles[np.argsort(-self.internal.system.growth(self.poles), kind="stable")]
        )
        return [
            f"Observer by {self.internal.origin.method}. Poles of the error, slowest first: {poles}"
        ]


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


def observer(system: System, poles: Any) -> Observer:
    """Return the observer of full order whose error has these poles."""
    plant = as_linear(system)
    K, achieved, check = assign(plant.dual, poles, dual=True)
    checks = verified(check, stable_poles("slowest pole", plant, achieved))
    return Observer(
        K.T, achieved, checks, Basis(plant, origin_of("observer", plant, poles=achieved))
    )
