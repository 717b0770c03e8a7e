"""Simulation of a plant, alone or with its controller."""

from __future__ import annotations

from collections.abc import Mapping

from numpy.typing import ArrayLike

from ..codegen.solver.tolerances import is_below_rounding
from ..design.analysis.sampled_gain import warn_of_changed_gain
from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.linear_systems import ModelLike, converted, converted_part
from ..symbolic.names import Name, Values
from .run import Run
from .run_warnings import warn_of_bad_outputs, warn_of_rounding
from .sensor import Sensor
from .setup import prepare


def simulate(
    plant: ModelLike,
    controller: ModelLike | None = None,
    *,
    t: ArrayLike,
    initial: Values | OperatingPoint | None = None,
    signals: Values | None = None,
    dt: float | None = None,
    rtol: float = 1e-6,
    atol: float | Values | None = None,
    method: str = "auto",
    sensors: Mapping[Name, Sensor] | None = None,
    loads: Values | None = None,
) -> Run:
    """Simulate the nonlinear plant from time zero, alone or in a loop with a controller.

    The equations are compiled to C on first use; other values for them compile nothing. Without a
    C compiler, SciPy runs them. The integrator stops at each breakpoint of a signal and at each
    switch in the equations, so it does not step over a short pulse.

    Parameters
    ----------
    plant
        The model to simulate, in continuous time.
    controller
        A model that is wired to the plant by name, such as a design's ``.controller``. Without
        one, the inputs keep their nominal values or follow ``signals``.
    t
        An end time or a tuple ``(first, last)``, for 2001 evenly spaced outputs. Or a list of the
        output times. The run starts at zero in every case.
    initial
        States by name, which replace the models' own initial values. Or an operating point: the
        plant starts there, and the controller starts bumplessly. A set point whose signal starts
        elsewhere then makes a step at time zero.
    signals
        A ``Signal`` or a number, by name, for any parameter or any input that the controller does
        not set. A set point is such a variable: ``{"S_setpoint": 60}``.
    dt
        The controller's sample time: what it reads and gives is held for ``dt``. By default a
        continuous controller is not sampled, and a discrete one has its own.
    rtol, atol
        The relative and the absolute error allowed in one step. ``atol`` is a number, or numbers
        by state. Its default is ``rtol / 1000``, times the state's size if that is below one.
    method
        ``"explicit"`` is Dormand-Prince 5(4) [1]_, ``"stiff"`` is Rodas5P [2]_, and ``"auto"``
        changes between them, and a method of order 8, as it goes.
        ``"scipy"`` uses SciPy's integrators.
    sensors
        A ``Sensor`` by variable, through which the controller reads it.
    loads
        A ``Signal`` or a number by input, which is added to it on its way into the plant.

    Returns
    -------
    Run
        Every variable at the output times, with metrics and plots.

    Raises
    ------
    SimulationError
        On NaN, blow-up or a stalled step. The message names the state and the time.
    ModelError
        If a name is unknown, an argument is out of range, or the controller is not connected.
    DataError
        If a signal is no ``Signal``, number or expression of time, or its unit does not fit.

    References
    ----------
    .. [1] Dormand and Prince, "A family of embedded Runge-Kutta formulae", Journal of
       Computational and Applied Mathematics 6 (1980).
    .. [2] Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks
       within the Julia Differential Equations package", BIT Numerical Mathematics 63 (2023).

    Examples
    --------
    The step response of a first-order lag, and then the same from another start:

    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> plant = sl.Model({x: u - x}, inputs={u: 1})
    >>> sl.simulate(plant, t=[0, 1, 2])[x].round(3).tolist()
    [0.0, 0.632, 0.865]
    >>> run = sl.simulate(plant, t=[0, 1, 2], initial={x: 2})
    >>> run[x].round(3).tolist()
    [2.0, 1.368, 1.135]
    """
    controller = converted_part(controller, "a controller")
    setup = prepare(
        converted(plant),
        controller,
        t,
        initial,
        signals,
        dt,
        rtol,
        atol,
        method,
        sensors=sensors,
        loads=loads,
    )
    if controller and setup.task.dt:
        warn_of_changed_gain(controller, setup.task.dt)
    run = setup.run()
    warn_of_bad_outputs(run)
    if run.statistics.stiff_steps and is_below_rounding(setup.task, setup.x0, setup.values):
        warn_of_rounding(setup, run)
    return run
