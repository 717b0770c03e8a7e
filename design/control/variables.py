"""A controller's scalar with its description and unit, and those that stand for the sample time."""

from typing import NamedTuple

from ..analysis.linear import Linear


class Variable(NamedTuple):
    """One of a controller's own variables."""

    value: float | None  # None for one that is computed
    description: str
    unit: str | None


def sample_time_variable(system: Linear) -> Variable:
    """Return the parameter through which a controller's equations know their sample time."""
    time_unit = system.point.model.time_unit if system.point else None
    return Variable(system.dt or 0.0, "the sample time; do not change it", time_unit)


def filter_step_variable(system: Linear) -> Variable:
    """Return the parameter that makes a sampled filter a backward difference."""
    text = "the sample time, or 0 under Tustin's rule; do not change it"
    return sample_time_variable(system)._replace(description=text)
