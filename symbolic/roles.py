"""What each of a designed controller's own variables is for. No name is ever parsed for this."""

from collections.abc import Callable
from typing import NamedTuple

# The kinds that other code asks for. A design may record any other, such as a gain's name.
SETPOINT = "setpoint"
DEMAND = "demand"  # a command before saturation
ESTIMATE = "hat"
OPERATING_VALUE = "op"
LOWER_LIMIT, UPPER_LIMIT = "min", "max"
INTEGRAL = "integral"


class Role(NamedTuple):
    """A kind of variable, and the plant's variable that it belongs to, if any."""

    kind: str
    of: str | None = None

    @property
    def usual_name(self) -> str:
        return self.kind if self.of is None else f"{self.of}_{self.kind}"


def free_name(name: str, is_taken: Callable[[str], bool]) -> str:
    """Return the name for a controller's variable: ``controller.<name>`` if ``name`` is taken."""
    while is_taken(name):
        name = f"controller.{name}"
    return name
