"""The frequency responses of a closed loop: the loop gains and the four sensitivity functions."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...symbolic.names import Array
from ..linalg.delta_system import FrequencyResponse, continuous_poles, frequency_grid
from .frequency_response import speeds
from .linear_loop import LinearLoop
from .loop_margin import Crossings

if TYPE_CHECKING:
    import control

# The grid of frequencies reaches beyond those that decide the margins, by these factors.
_BELOW = 100
_ABOVE = 30
_ABOVE_WITH_DEAD_TIME = 6  # further up, its phase would dwarf the rest of a plot
_POINTS = 600
_TURN = np.pi / 16  # of a dead time's phase from one point to the next, so that it can be unwrapped
_MOST_TURNS = 5000  # such steps
_BELOW_NYQUIST = 0.999  # at the Nyquist frequency itself, Tustin's rule gives a gain of zero


class Sensitivities(NamedTuple):
    """The "gang of four" at the plant's inputs. Each is indexed by frequency, output and input."""

    S: Array  # from a load to the plant's input
    T: Array  # from a load to the command, negated
    PS: Array  # from a load to a reading
    CS: Array  # from noise on a reading to the command


@dataclass(frozen=True, eq=False)
class LoopResponse:
    """``margins.internal``: a linearised loop, from which responses are worked out on demand."""

    linear: LinearLoop
    dt: float | None
    crossings: dict[str, Crossings]  # by command

    @cached_property
    def _parts(self) -> tuple[FrequencyResponse, FrequencyResponse]:
        plant, controller = self.linear.plant(self.dt, {}), self.linear.controller(self.dt, {})
        return FrequencyResponse(plant), FrequencyResponse(controller)

    @cached_property
    def omega(self) -> Array:
        """Rising angular frequencies, which include those that decide the margins."""
        systems = [part.system for part in self._parts]
        dead_time = sum(length for system in systems for length in system.lengths)
        marked = np.array(
            [
                (each.gain_frequency, each.phase_frequency, each.peak_frequency)
                for each in self.crossings.values()
            ]
        )
        crossovers = marked[:, :2][np.isfinite(marked[:, :2])]
        if not len(crossovers):
            crossovers = np.r_[speeds(systems[0].A), [1 / dead_time] if dead_time else []]

        high = crossovers.max() * (_ABOVE_WITH_DEAD_TIME if dead_time else _ABOVE)
        if self.dt:
            high = min(high, _BELOW_NYQUIST * np.pi / self.dt)
        low = min(crossovers.min(), high) / _BELOW
        poles = np.concatenate([np.linalg.eigvals(system.A) for system in systems])
        grid = frequency_grid(continuous_poles(poles, self.dt), low, high, _POINTS)
        omega = np.r_[grid, marked.ravel()]
        if dead_time:
            omega = np.r_[omega, _TURN / dead_time * np.arange(1, _MOST_TURNS)]
        return np.unique(omega[(low <= omega) & (omega <= high)])

    def sensitivities_at(self, omega: Array) -> Sensitivities:
        """Return the four functions with every loop closed."""
        P, K = (part(omega) for part in self._parts)
        S = np.linalg.inv(np.eye(K.shape[1]) - K @ P)  # the controller holds the feedback's sign
        return Sensitivities(S=S, T=-K @ P @ S, PS=P @ S, CS=S @ K)

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """The four functions at ``omega``."""
        return self.sensitivities_at(self.omega)

    def loop_gain(self, command: str) -> Array:
        """Return L at ``omega`` for the loop that is broken at this command, the others closed."""
        i = self.linear.loop.commands.index(command)
        return self.sensitivities.T[:, i, i] / self.sensitivities.S[:, i, i]

    def as_data(self, gains: Array, name: str) -> "control.FrequencyResponseData":
        """Return gains at ``omega`` in python-control's form, whose names may hold no dot."""
        import control

        return control.frd(gains, self.omega, dt=self.dt or 0, name=name.replace(".", "_"))
