"""The three forms in which control systems ask for a PID's gains."""

import math
from typing import NamedTuple

from ...symbolic.support.display import Table
from ...symbolic.support.errors import DesignError
from .design import BuiltDesign

_DOUBLE_ZERO = 1e-9  # a discriminant this far below zero is the rounding of T_i = 4 T_d


class Parallel(NamedTuple):
    """``k_p + k_i / s + k_d s``."""

    k_p: float
    k_i: float
    k_d: float = 0.0


class Times(NamedTuple):
    """A gain, an integral time and a derivative time. Without integral action, T_i is infinite."""

    K_c: float
    T_i: float
    T_d: float


def as_ideal(gains: Parallel) -> Times | None:
    """Return ``K_c (1 + 1 / (T_i s) + T_d s)``, if the gains can be written so."""
    k_p, k_i, k_d = gains
    if k_p == 0:
        return None
    return Times(K_c=k_p, T_i=k_p / k_i if k_i else math.inf, T_d=k_d / k_p + 0.0)


def as_series(gains: Parallel) -> Times | None:
    """Return ``K_c (1 + 1 / (T_i s)) (1 + T_d s)``, if the gains can be written so."""
    ideal = as_ideal(gains)
    if ideal is None or (discriminant := 1 - 4 * ideal.T_d / ideal.T_i) < -_DOUBLE_ZERO:
        return None
    factor = (1 + math.sqrt(max(discriminant, 0.0))) / 2
    return Times(K_c=ideal.K_c * factor, T_i=ideal.T_i * factor, T_d=ideal.T_d / factor)


def forms_table(gains: Parallel) -> Table:
    """Return a row for each of the ideal and the series form that exists."""
    forms = {"ideal": as_ideal(gains), "series": as_series(gains)}
    rows = [[name, *times] for name, times in forms.items() if times]
    return Table("Other forms", ["", *Times._fields], rows)


class ThreeTermDesign(BuiltDesign):
    """A design of one loop whose gains are those of a PI or a PID."""

    @property
    def parallel(self) -> Parallel:
        """``(k_p, k_i, k_d)`` of ``k_p + k_i / s + k_d s``."""
        raise NotImplementedError

    @property
    def ideal(self) -> Times:
        """``(K_c, T_i, T_d)`` of ``K_c (1 + 1 / (T_i s) + T_d s)``, the ISA's standard form."""
        times = as_ideal(self.parallel)
        if times is None:
            raise DesignError("with k_p = 0, the controller has only the parallel form.")
        return times

    @property
    def series(self) -> Times:
        """``(K_c, T_i, T_d)`` of ``K_c (1 + 1 / (T_i s)) (1 + T_d s)``, the interacting form."""
        ideal, times = self.ideal, as_series(self.parallel)
        if times is None:
            raise DesignError(
                f"the series form needs T_i ≥ 4 T_d in the ideal form, where they are "
                f"{ideal.T_i:g} and {ideal.T_d:g}. Use the ideal or the parallel form."
            )
        return times
