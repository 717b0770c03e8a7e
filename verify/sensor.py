"""A real sensor, as a user declares it."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..symbolic.names import number, positive
from ..symbolic.support.errors import ModelError
from .signals import Signal

_DEFAULT_VALUES = 2000  # of noise in a run without samples, one for each of its usual outputs
_MOST_VALUES = 10_000_000  # of noise in a run; they take 160 MB


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """What comes between a variable of the plant and the controller's reading of it.

    Pass it to ``simulate``, ``verify_export`` or a ``Scenario``, as ``sensors={name: sensor}``.
    The variable is lagged, gets its bias and noise, is rounded, and may drop out, in that order.
    The run has the true value as ``<name>`` and the reading as ``<name>_measured``.

    Parameters
    ----------
    noise : float
        The standard deviation of Gaussian noise, in the variable's unit.
    interval : float, optional
        How long each value of the noise lasts. The default is the controller's sample time or,
        without one, a 2000th of the run.
    seed : int
        The same seed gives the same noise. The variable's name is mixed in, so that two sensors'
        noise is independent.
    bias : float
        Added to the reading.
    resolution : float, optional
        The reading is the nearest multiple of this. For a continuous controller, each step is a
        ramp across a thousandth of it.
    lag : float, optional
        The time constant of a first-order lag, which starts at the variable's first value.
    dropouts : list of (start, end)
        The times during which the sensor fails.
    dropout_value : float, optional
        What it then reads. By default it keeps its last reading.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> probe = sl.Sensor(noise=0.5, bias=2, lag=0.1)
    >>> run = sl.simulate(point.model, sl.pi(point).controller, t=40, sensors={"S": probe})
    >>> round(float(run["S"][-1] - point["S"]))
    -2
    """

    noise: float = 0.0
    interval: float | None = None
    seed: int = 0
    bias: float = 0.0
    resolution: float | None = None
    lag: float | None = None
    dropouts: Sequence[tuple[float, float]] = ()
    dropout_value: float | None = None

    def __post_init__(self) -> None:
        for name in ("noise", "interval", "bias", "resolution", "lag", "dropout_value"):
            if (given := getattr(self, name)) is not None:
                value = number(given, f"a sensor's {name}")
                if value < 0 and name not in ("bias", "dropout_value"):
                    raise ModelError(f"a sensor's {name} cannot be negative.")
                object.__setattr__(self, name, value)
        if self.interval is not None:
            positive(self.interval, "a sensor's interval")
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise ModelError(f"a sensor's seed is a whole number from zero, not {self.seed!r}.")
        object.__setattr__(self, "dropouts", _spans(self.dropouts))


def _spans(given: Sequence[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    problem = ModelError(
        "dropouts is a list of (start, end), whose times all rise. Merge spans that touch."
    )
    try:
        spans = tuple((float(start), float(end)) for start, end in given)
    except (TypeError, ValueError):
        raise problem from None
    times = np.ravel(spans)
    if not ((np.diff(times) > 0).all() and np.isfinite(times[:-1]).all()):
        raise problem
    return spans


def noise_of(sensor: Sensor, name: str, end: float, dt: float | None) -> Signal:
    """Return the noise of the variable ``name`` until ``end``. A longer run's begins alike."""
    interval = sensor.interval or dt or end / _DEFAULT_VALUES
    if end / interval > _MOST_VALUES:
        raise ModelError(
            f"the noise of {name!r} would take {end / interval:.3g} values. Give its Sensor a "
            "longer interval."
        )
    times = interval * np.arange(int(end / interval) + 2)
    rng = np.random.default_rng([sensor.seed, zlib.crc32(name.encode())])
    return Signal(times, rng.normal(0, sensor.noise, len(times)), "hold")


def failure_of(sensor: Sensor) -> Signal:
    """Return the signal that is one during each dropout, and otherwise zero."""
    times = np.ravel(sensor.dropouts)
    times = np.r_[min(times[0], 0) - 1, times[np.isfinite(times)]]
    return Signal(times, np.arange(len(times)) % 2, "hold")
