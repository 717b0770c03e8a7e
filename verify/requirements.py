"""Requirements on metrics, which pass or fail with their figure."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from ..symbolic.names import number, unknown
from ..symbolic.support.checks import Check
from ..symbolic.support.display import figure
from ..symbolic.support.errors import ModelError

MARGINS = ("gain_margin", "phase_margin", "disk_margin", "delay_margin", "sensitivity_peak")


@dataclass(frozen=True)
class Requirement:
    """A limit on a metric, which a ``Study`` checks for its design and a sweep for each sample.

    Parameters
    ----------
    metric
        The name of one of the study's metrics, such as ``"IAE_S"``. It may also be
        ``"gain_margin"``, ``"phase_margin"``, ``"disk_margin"``, ``"delay_margin"`` or
        ``"sensitivity_peak"``. Where a set point steps, it may be ``"overshoot_<output>"`` or
        ``"settling_time_<output>"``.
    at_most, at_least
        The limits, of which one or both must be given. A value on a limit passes.
    relative_to
        The name of a baseline. The limits then hold for the metric divided by the baseline's.
    scenario
        The name of the one scenario in which it must hold. The default is all of them.

    Raises
    ------
    ModelError
        If there is no limit, or one is not a finite number.

    Examples
    --------
    >>> import symloop as sl
    >>> sl.Requirement("phase_margin", at_least=45).check({"phase_margin": 38}).passed
    False
    >>> halved = sl.Requirement("IAE_S", at_most=0.5, relative_to="no control")
    >>> check = halved.check({"IAE_S": 3.0}, baseline={"IAE_S": 12.0})
    >>> check.passed, check.value
    (True, 0.25)
    """

    metric: str
    _: KW_ONLY
    at_most: float | None = None
    at_least: float | None = None
    relative_to: str | None = None
    scenario: str | None = None

    def __post_init__(self) -> None:
        if self.at_most is None and self.at_least is None:
            raise ModelError(f"the requirement on {self.metric!r} needs at_most or at_least.")
        for limit in (self.at_most, self.at_least):
            if limit is not None:
                number(limit, f"a limit on {self.metric!r}")

    def check(
        self, metrics: Mapping[str, float], baseline: Mapping[str, float] | None = None
    ) -> Check:
        """Return whether the metrics of a run meet the requirement, with the figure. NaN fails.

        Parameters
        ----------
        metrics
            The run's metrics, by name.
        baseline
            Those of the baseline in ``relative_to``. Without them a relative requirement fails.

        Raises
        ------
        ModelError
            If ``metrics`` lacks the metric.
        """
        name = self.metric
        if name not in metrics:
            error = unknown(name, metrics, "metric")
            raise type(error)(f"{error} A study's metrics= function can give others.")
        value = float(metrics[name])
        if self.relative_to:
            value = _ratio(value, float((baseline or {}).get(self.metric, math.nan)))
            name += f" relative to {self.relative_to}"
        if self.scenario:
            name += f", in {self.scenario}"
        limits = []
        if self.at_least is not None:
            limits.append(f"≥ {figure(float(self.at_least))}")
        if self.at_most is not None:
            limits.append(f"≤ {figure(float(self.at_most))}")
        return Check(name, self.slack(value) >= 0, value, " and ".join(limits))

    def slack(self, value: float) -> float:
        """Return the room to the nearer limit, as a share of that limit; negative beyond it.

        For a limit of zero it is the plain distance. NaN gives minus infinity.

        Parameters
        ----------
        value
            The metric or, for a relative requirement, its ratio to the baseline's.
        """
        if math.isnan(value):
            return -math.inf
        rooms = []
        if self.at_least is not None:
            rooms.append(-(self.at_least - value) / (abs(self.at_least) or 1.0))
        if self.at_most is not None:
            rooms.append((self.at_most - value) / (abs(self.at_most) or 1.0))
        return min(rooms)


def _ratio(value: float, baseline: float) -> float:
    """Return ``value / baseline``, where 0 / 0 is zero and anything else over 0 is infinite."""
    if baseline != 0:
        return value / baseline
    if value == 0:
        return 0.0
    return math.inf * value
