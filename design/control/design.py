"""What the result of every design has."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...symbolic.model import Model, Origin
from ...symbolic.names import Array
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import DesignError
from ..analysis.linearize import Linear
from ..steady_state.operating_point import OperatingPoint


class Gain(NamedTuple):
    values: Array
    rows: Sequence[str]
    columns: Sequence[str]


@dataclass(frozen=True, eq=False)
class Basis:
    """``design.internal``: what a design was made on. Users must not rely on it."""

    system: Linear
    origin: Origin


class Design(Result):
    """Every design has a ``controller``, its ``gains`` by name, and its ``checks``."""

    checks: tuple[Check, ...]
    internal: Basis

    @property
    def controller(self) -> Model:
        raise NotImplementedError

    @property
    def gains(self) -> dict[str, Gain]:
        raise NotImplementedError

    @property
    def point(self) -> OperatingPoint | None:
        """The operating point, unless the design was made on a StateSpace."""
        return self.internal.system.point

    def __summary__(self) -> list[Block]:
        raise NotImplementedError

    def __blocks__(self) -> list[Block]:
        gains = [Table.matrix(name, *gain) for name, gain in self.gains.items()]
        return [*summary_of(self), *gains, check_table(self.checks)]


def summary_of(design: Design) -> list[Block]:
    """Return what a design shows of itself above its gains and its checks."""
    return design.__summary__()


def verified(*checks: Check, advice: str = "") -> tuple[Check, ...]:
    """Return the checks, or refuse the design if one fails."""
    for check in checks:
        if not check.passed:
            raise DesignError(
                f"the design failed its check: {check.name} is {check.value:.4g}, and must be "
                f"{check.limit}. {advice}".rstrip()
            )
    return checks


def stable_poles(name: str, system: Linear, poles: Array, degree: float = 0.0) -> Check:
    rounding = 1e-14 / system.dt if system.dt else 1e-15 * np.abs(poles).max(initial=0.0)
    growth = system.growth(poles).max(initial=-np.inf)
    return Check.below(name, growth if abs(growth) > rounding else 0.0, -degree)


def origin_of(method: str, system: Linear, /, **settings: Any) -> Origin:
    known = system.point is not None or system.dt is None
    return Origin(method, settings, system if known else None)
