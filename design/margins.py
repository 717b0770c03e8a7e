"""Gain, phase, disk and delay margins of a loop."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..codegen.hold import held
from ..symbolic.display import Block, Result, Table
from ..symbolic.errors import DesignError
from ..symbolic.join import close_loop
from ..symbolic.model import Model
from ..symbolic.names import Named
from .equilibrium import equilibrium
from .linear import Linear
from .point import OperatingPoint


class Margin(NamedTuple):
    """A factor up or down, degrees, the size of the balanced disk, and a time."""

    gain: float
    phase: float
    disk: float
    delay: float


@dataclass(frozen=True, repr=False)
class Margins(Result):
    """The least of each margin over the inputs, and the ``loops`` one at a time."""

    gain: float
    phase: float
    disk: float
    delay: float
    loops: Named[Margin]

    def _blocks(self) -> list[Block]:
        columns = ["input", "gain (factor)", "phase (degrees)", "disk", "delay"]
        rows = [[name, *margin] for name, margin in self.loops.items()]
        return [Table("Margins, with one loop broken at a time", columns, rows, digits=4)]


def margins(plant: Model | OperatingPoint, controller: Model) -> Margins:
    """Return the margins at each input of the plant, at the closed loop's equilibrium.

    An unstable loop has none: a factor of one, and zero for the rest. A continuous controller is
    taken as continuous; sampling it uses up half a sample of the delay margin.
    """
    loop = close_loop(plant.model if isinstance(plant, OperatingPoint) else plant, controller)
    if (
        loop.controller is None
        or not loop.commands
        or not set(loop.commands) <= set(loop.plant.inputs)
    ):
        raise DesignError("margins need a controller that sets inputs of the plant.")
    rest = equilibrium(loop.model._replace(dt=None))
    reads = [k for k in loop.controller.inputs if k in loop.plant._equations.uses]
    P = _part(rest, loop.plant, loop.commands, reads)
    K = _part(rest, loop.controller, reads, loop.commands)
    dt = controller.dt
    PA, PB, KA, KB = P.A, P.B, K.A, K.B
    if dt:
        hold = held(P.A, dt)
        PA, PB = np.eye(len(PA)) + hold @ PA, hold @ PB
        KA, KB = np.eye(len(KA)) + dt * KA, dt * KB
    # From a disturbance added at the input, to the input that the plant then gets.
    A = np.block([[PA, np.zeros((len(PA), len(KA)))], [KB @ P.C, KA]])
    B, C = np.r_[PB, KB @ P.D], np.c_[K.D @ P.C, K.C]
    D = np.linalg.inv(np.eye(len(loop.commands)) - K.D @ P.D)
    closed = Linear(A + B @ D @ C, B @ D, D @ C, D, (), loop.commands, loop.commands, dt=dt)
    loops = dict(zip(loop.commands, _each(closed)))
    return Margins(*map(min, zip(*loops.values())), Named(loops, "input"))  # type: ignore[call-arg]


def _part(
    rest: OperatingPoint, model: Model, inputs: list[str] | tuple, outputs: list | tuple
) -> Linear:
    there = model._with_values({k: rest[k] for k in (*model.initial, *model.inputs)})
    point = OperatingPoint(there, 0.0, tuple(inputs), tuple(outputs), 0, (), ())
    return Linear(*point._matrices(), (), point.inputs, point.outputs)


def _each(closed: Linear) -> list[Margin]:
    import control

    poles = np.linalg.eigvals(closed.A).astype(complex)
    poles = np.log(poles[poles != 0]) / closed.dt if closed.dt else poles
    poles = poles[np.abs(poles) > 1e-12 * np.abs(poles).max()]
    if poles.real.max() >= 0:
        return [Margin(1.0, 0.0, 0.0, 0.0)] * len(closed.inputs)
    top = 0.9999 * np.pi / closed.dt if closed.dt else 1e3 * np.abs(poles).max()
    omega = np.geomspace(1e-4 * np.abs(poles).min(), top, 1500)
    ringing = poles[(poles.imag > 5 * np.abs(poles.real)) & (poles.imag < top)]
    near = (ringing.imag + np.linspace(-4, 4, 40)[:, None] * ringing.real).ravel()
    omega = np.union1d(omega, near[near < top])
    found = []
    A, (d, _) = scipy.linalg.matrix_balance(closed.A, permute=False, separate=True)
    for i in range(len(closed.inputs)):
        # The loop at this input, with the others closed, is 1/S - 1 for its own entry S.
        b, c, direct = closed.B[:, [i]] / d[:, None], closed.C[[i]] * d, closed.D[i, i]
        loop = control.ss(
            A - b @ c / direct, b / direct, -c / direct, 1 / direct - 1, closed.dt or 0
        )
        L = loop.frequency_response(omega).complex
        if np.abs(L).max() < 1e-9:  # nothing comes back round this loop
            found.append(Margin(np.inf, np.inf, 2.0, np.inf))
            continue
        response = control.frd(L, omega, smooth=True)
        gains, phases, _, _, crossings, _ = control.stability_margins(response, returnall=True)
        # At either end of the axis, the curve meets the real axis without crossing it.
        ends = [-1 / v.real for v in L[[0, -1]] if -v.real > 100 * abs(v.imag)]
        factors = [max(g, 1 / g) for g in (*gains, *ends) if 1e-6 < g < 1e6]
        delay = min(np.radians(phases % 360) / crossings, default=np.inf)
        disk = control.disk_margins(loop, omega)[0]
        phase = min(np.abs(phases), default=np.inf)
        found.append(Margin(*map(float, (min(factors, default=np.inf), phase, disk, delay))))
    return found
