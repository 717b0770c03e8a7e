"""What each of a designed controller's own variables is for.

A design records this as a ``Role``. It is never read from a name, which the user may change.
"""

from collections.abc import Callable
from typing import NamedTuple

# The kinds that other code asks for. A design may record any other, such as a gain's name.
SETPOINT = "setpoint"
DEMAND = "demand"  # a command before saturation
ESTIMATE = "hat"  # an observer's estimate
OPERATING_VALUE = "op"  # the value at the operating point
LOWER_LIMIT = "min"  # of an actuator
UPPER_LIMIT = "max"
INTEGRAL = "integral"  # the state of an integrator
INTEGRAL_GAIN = "k_i"
SAMPLE_TIME = "dt"  # a parameter that is zero in continuous time, and dt once sampled
FILTER_STEP = (
    "filter_dt"  # likewise, where it makes a backward difference; Tustin's rule needs none
)
RATE_LIMITS = ("min_rate", "max_rate")  # of an actuator
POSITION = "position"  # the state of a rate limiter
RATE = "rate"  # of that position
COVARIANCE = "P_root"  # an element of the factor of an extended Kalman filter's covariance
LOST = "lost"  # a parameter that is one while a reading is to be skipped, as a NaN is
FILTERED = "filtered"  # an estimate that has taken in this sample's readings
DEVIATION = "std"  # the standard deviation of an estimate
ACCEPTED = "accepted"  # a reading or, while it is lost, its prediction
INNOVATION = "innovation"  # a reading less its prediction
MANUAL_VALUE = "manual_value"  # what a command is in manual control
SOFT_LIMITS = ("low", "high")  # of a variable that an MPC keeps within them
SOLVER_STATUS = "mpc_status"  # zero while an MPC finds its best plan
SOLVER_ITERATIONS = "mpc_iterations"  # may differ with rounding, so no check compares it
SLOPE = "slope"  # a filtered derivative
# Outputs only so that they are held. Each is a difference over dt, which magnifies rounding.
DIFFERENCES = (RATE, SLOPE)

# Of the sensors and loads that a run puts between the plant and its controller.
APPLIED = "applied"  # a command with its load
LOAD = "load"
READING = "measured"
NOISE = "noise"
FAILS = "fails"  # one during a dropout
RESOLUTION = "resolution"
STARTED = "sensor_started"  # a state that turns one as the sensor's lag takes the first value


class Role(NamedTuple):
    """A kind of variable, and the plant's variable that it belongs to, if any."""

    kind: str
    of: str | None = None

    @property
    def usual_name(self) -> str:
        """The name that the variable has unless it is taken, such as ``level_setpoint``."""
        return self.kind if self.of is None else f"{self.of}_{self.kind}"


def free_name(name: str, is_taken: Callable[[str], bool]) -> str:
    """Return the name for a controller's variable: ``controller.<name>`` if ``name`` is taken."""
    while is_taken(name):
        name = f"controller.{name}"
    return name
