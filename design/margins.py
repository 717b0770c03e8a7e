"""Gain, phase, disk and delay margins of a loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..codegen.hold import held
from ..symbolic.display import Block, Result, Table
from ..symbolic.equations import Equations
from ..symbolic.errors import DesignError
from ..symbolic.closed_loop import close_loop
from ..symbolic.model import Model
from ..symbolic.names import Array, Named
from .equilibrium import equilibrium
from .linear import Linear
from .point import OperatingPoint
from .spectra import EPS, balanced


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
        table = Table("Margins, with one loop broken at a time", columns, rows, digits=4)
        return [table] if self.disk else ["The loop is not stable, so it has no margins."]


def margins(plant: Model | OperatingPoint, controller: Model, dt: float | None = None) -> Margins:
    """Return the margins at each input of the plant, at the closed loop's equilibrium.

    An unstable loop has none: a factor of one, and zero for the rest. ``dt`` samples a
    continuous controller, as in ``simulate``.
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
    dt = loop.sample_time(dt)
    PA, PB, KA, KB = P.A, P.B, K.A, K.B
    if dt:
        hold = held(P.A, dt)
        PA, PB = np.eye(len(PA)) + hold @ PA, hold @ PB
        own = dt * np.eye(len(KA)) if controller.dt else held(_between(rest, loop.controller), dt)
        KA, KB = np.eye(len(KA)) + own @ KA, own @ KB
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


def _between(rest: OperatingPoint, controller: Model) -> Array:
    """Return the controller's A between two samples, while its outputs stand still."""
    eq = controller._equations
    still = {k: rest[k] for k in eq.outputs if k in eq.definitions}
    moving = {k: e for k, e in eq.definitions.items() if k not in still}
    cut = Equations(eq.rates, (*eq.inputs, *still), eq.parameters, moving, (), eq.time, eq.symbols)
    model = controller._replace(_equations=cut, inputs=controller.inputs | still)
    return _part(rest, model, (), ()).A if eq.rates else np.empty((0, 0))


def _each(closed: Linear) -> list[Margin]:
    A, d = balanced(closed.A)
    rates = _rates(A, closed.dt)
    if rates.real.max(initial=-1) >= 0 or (len(A) and not len(rates) and not closed.dt):
        return [Margin(1.0, 0.0, 0.0, 0.0)] * len(closed.inputs)
    import control

    found = []
    for i in range(len(closed.inputs)):
        # The loop at this input, with the others closed, is 1/S - 1 for its own entry S.
        b, c, direct = closed.B[:, [i]] / d[:, None], closed.C[[i]] * d, closed.D[i, i]
        matrices = A - b @ c / direct, b / direct, -c / direct, 1 / direct - 1
        loop = control.ss(*matrices, closed.dt or 0)
        omega = _frequencies(np.r_[rates, _rates(loop.A, closed.dt)], closed.dt)
        disk = min(control.disk_margins(loop, omega)[0], 2.0)
        gain, phase, delay = _classical(loop, omega)
        found.append(Margin(gain, phase, float(disk), delay))
    return found


def _rates(A: Array, dt: float | None) -> Array:
    """Return the poles in continuous time, without those that are zero but for rounding."""
    poles = np.linalg.eigvals(A).astype(complex)
    rounding = 8 * EPS * np.abs(poles).max(initial=0.0)
    if dt:
        return np.log(poles[(poles != 0) & (np.abs(poles - 1) > rounding)]) / dt
    return poles[np.abs(poles) > rounding]


def _frequencies(poles: Array, dt: float | None) -> Array:
    """Cover the poles' range, and each resonance closely."""
    sizes = np.r_[np.abs(poles), [1 / dt] if dt else []]
    top = 0.9999 * np.pi / dt if dt else 1e3 * sizes.max()
    ringing = poles[poles.imag > 5 * np.abs(poles.real)]
    offsets = np.geomspace(0.1, 1e3, 30)[:, None] * (np.abs(ringing.real) + 1e-9 * ringing.imag)
    omega = np.r_[
        np.geomspace(1e-4 * sizes.min(), top, 1500),
        np.ravel(ringing.imag + np.r_[offsets, -offsets]),
    ]
    return np.unique(omega[(omega > 0) & (omega <= top)])


def _classical(loop: Any, omega: Array) -> tuple[float, float, float]:
    """Return the gain, phase and delay margins, from crossings of the exact response.

    python-control's own search goes through polynomials or splines, which invent crossings.
    """
    from scipy.optimize import brentq

    def response(w: Any) -> Any:
        return loop(np.exp(1j * w * loop.dt) if loop.dt else 1j * w, warn_infinite=False)

    L = response(omega)

    def crossings(part: Callable) -> Array:
        changes = np.flatnonzero((part(L[:-1]) * part(L[1:]) < 0) & (np.abs(L[1:]) > 1e-7))
        brackets = zip(omega[changes], omega[changes + 1])
        return np.array(
            [brentq(lambda w: part(response(w)), a, b, xtol=1e-12 * a) for a, b in brackets]
        )

    # At either end of the axis, the curve can meet the real axis without crossing it.
    real = [*map(response, crossings(np.imag)), *L[[0, -1]]]
    factors = [-v.real for v in real if -v.real > 100 * abs(v.imag) and 1e-6 < abs(v) < 1e6]
    unity = crossings(lambda value: np.abs(value) - 1)
    lags = np.angle([-response(w) for w in unity])
    return (
        float(min((max(g, 1 / g) for g in factors), default=np.inf)),
        float(np.degrees(np.abs(lags).min(initial=np.inf))),
        float((lags % (2 * np.pi) / unity).min(initial=np.inf)),
    )
