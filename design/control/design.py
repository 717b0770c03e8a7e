"""What the result of every design has, and the helpers with which a method makes one.

A design method is a function that

1. takes its plant by ``as_linear(system)``, or by ``single_loop(point, input, output)``;
2. computes the gains, and passes its checks through ``verified``;
3. records its name and settings by ``origin_of``;
4. returns a subclass of ``Design``, whose controller is made as ``builder.py`` shows.

The subclass is a ``@dataclass(frozen=True, repr=False, eq=False)`` with the fields ``checks`` and
``internal``, and it defines ``controller``, ``gains`` and ``__summary__``. Simulation, export,
margins and studies then work with it. ``lqr.py`` and ``state_feedback.py`` are a whole example.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...symbolic.model import Model, Origin
from ...symbolic.names import Array, number
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import DesignError
from ..analysis.linear import Linear
from ..steady_state.caveats import warn_if_one_sided
from ..steady_state.operating_point import OperatingPoint

_OBSERVERS = ("kalman", "observer", "reduced_observer")  # which move no input

# A pole this near the edge of stability is on it, since rounding alone moves it as far.
_CONTINUOUS_ROUNDING = 1e-15  # of the largest pole
_DISCRETE_ROUNDING = 1e-14  # from the unit circle


class Gain(NamedTuple):
    """A matrix of gains, with the names of its rows and its columns."""

    values: Array
    rows: Sequence[str]
    columns: Sequence[str]


@dataclass(frozen=True, eq=False)
class DesignRecord:
    """``design.internal``: what a design was made on. Users must not rely on it."""

    system: Linear
    origin: Origin


class Design(Result):
    """The result of a design method: a controller, its gains, and the checks that it passed.

    Printing a design shows its law, its gains and its checks. A method whose result fails a check
    raises ``DesignError``.

    Attributes
    ----------
    controller : Model
        The law in the plant's own names and units, for ``simulate``, ``margins`` and ``export``.
    gains : dict
        Each matrix of gains by name, with its ``values`` and the names of its ``rows`` and
        ``columns``.
    checks : tuple of Check
        The evidence, such as residuals and the slowest pole.
    point : OperatingPoint or None
        Where the design was made.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.lqr(point, Q={"S": 1}, R={"D": 1e4})
    >>> isinstance(design, sl.Design), all(check.passed for check in design.checks)
    (True, True)
    >>> design.gains["K"].rows, design.gains["K"].columns
    (('D',), ('X', 'S', 'O'))
    """

    checks: tuple[Check, ...]
    internal: DesignRecord

    @property
    def controller(self) -> Model:
        """The law as a Model, in the plant's own names and units."""
        raise NotImplementedError

    @property
    def gains(self) -> dict[str, Gain]:
        """Each matrix of gains by name, with the names of its rows and its columns."""
        raise NotImplementedError

    @property
    def point(self) -> OperatingPoint | None:
        """The operating point, unless the design was made on a StateSpace."""
        return self.internal.system.point

    def __summary__(self) -> list[Block]:
        """Return the text, tables and equations that are shown above the gains and the checks."""
        raise NotImplementedError

    def __blocks__(self) -> list[Block]:
        gains = [
            Table.matrix(name, gain.values, gain.rows, gain.columns)
            for name, gain in self.gains.items()
        ]
        return [*summary_of(self), *gains, check_table(self.checks)]


class BuiltDesign(Design):
    """A design whose controller was built for its checks, and is kept in a field."""

    _controller: Model

    @property
    def controller(self) -> Model:
        """The law as a Model, in the plant's own names and units."""
        return self._controller


def summary_of(design: Design) -> list[Block]:
    """Return what a design shows of itself above its gains and its checks."""
    return design.__summary__()


def verified(*checks: Check, advice: str = "") -> tuple[Check, ...]:
    """Return the checks, or raise a DesignError that names the first failure and gives advice."""
    for check in checks:
        if not check.passed:
            raise DesignError(
                f"the design failed its check: {check.name} is {check.value:.4g}, and must be "
                f"{check.limit}. {advice}".rstrip()
            )
    return checks


def stability_check(name: str, system: Linear, poles: Array, degree: float = 0.0) -> Check:
    """Return the check that every pole decays faster than ``exp(-degree t)``.

    Its value is the slowest pole's real part or, for a sampled system, ``log|z| / dt``.
    """
    if system.dt:
        rounding = _DISCRETE_ROUNDING / system.dt
    else:
        rounding = _CONTINUOUS_ROUNDING * np.abs(poles).max(initial=0.0)
    growth = system.growth(poles).max(initial=-np.inf)
    return Check.below(name, growth if abs(growth) > rounding else 0.0, -degree)


def slowest_first(system: Linear, poles: Array) -> Array:
    """Return the poles in the order of their decay, whether the system is sampled or not."""
    return poles[np.argsort(-system.growth(poles), kind="stable")]


def degree_of_stability(given: float) -> float:
    """Return a user's ``stability_degree`` as a float, or refuse it."""
    degree = number(given, "the stability degree")
    if degree < 0:
        raise DesignError(f"the stability degree cannot be negative; {-degree:g} may be meant.")
    return degree


def origin_of(method: str, system: Linear, /, **settings: object) -> Origin:
    """Return the record of a design, by which an export is traced and checked against its plant.

    Every design comes through here, so this also warns of a point that none could hold.
    """
    if system.point and method not in _OBSERVERS:
        warn_if_one_sided(system.point, system.inputs)
    # A discrete StateSpace does not say what happens between samples, so it gives no plant.
    has_plant = system.point is not None or system.dt is None
    return Origin(method=method, settings=settings, system=system if has_plant else None)
