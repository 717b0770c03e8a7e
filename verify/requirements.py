"""Requirements on metrics, which pass or fail with their figure."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from ..symbolic.names import number, unknown
from ..symbolic.support.checks import Check
from ..symbolic.support.display import figure
from ..symbolic.support.errors import ModelError

MARGINS = ("gain_margin", "phase_margin", "disk_margin", "delay_margin")


@dataclass(frozen=True)
class Requirement:
    """A limit on a metric, or on its ratio to that of the baseline named in ``relative_to``.

    The metric may also be ``gain_margin``, ``phase_margin``, ``disk_margin`` or ``delay_margin``.
    It holds in every scenario, unless ``scenario`` names one.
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
            number(0 if limit is None else limit, f"a limit on {self.metric!r}")

    def check(
        self, metrics: Mapping[str, float], baseline: Mapping[str, float] | None = None
    ) -> Check:
        """Judge the metrics of a run, and of its baseline if it has one. NaN fails."""
        name = self.metric
        if name not in metrics:
            error = unknown(name, metrics, "metric")
            raise type(error)(f"{error} A study's metrics= function can give others.")
        value = float(metrics[name])
        if self.relative_to:
            other = float((baseline or {}).get(self.metric, math.nan))
            value = value / other if other else math.inf * value if value else 0.0
            name += f" relative to {self.relative_to}"
        limits = (("≥", self.at_least), ("≤", self.at_most))
        text = " and ".join(f"{sign} {figure(float(v))}" for sign, v in limits if v is not None)
        name += f", in {self.scenario}" * bool(self.scenario)
        return Check(name, self.slack(value) >= 0, value, text)

    def slack(self, value: float) -> float:
        """Return the room to the nearer limit, as a share of that limit; negative beyond it."""
        limits = ((-1, self.at_least), (1, self.at_most))
        rooms = [sign * (v - value) / (abs(v) or 1.0) for sign, v in limits if v is not None]
        return -math.inf if math.isnan(value) else min(rooms)
