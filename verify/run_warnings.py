"""What a finished run is looked over for."""

from dataclasses import replace

import numpy as np

from ..symbolic.model import bounds_of
from ..symbolic.roles import SOLVER_STATUS
from ..symbolic.support.errors import warn
from .run import Run
from .setup import Setup

_BOUND_SLACK = 1e-6  # of a command's size, so that rounding at a bound gives no warning
_RATE_SLACK = 1e-3  # likewise, for the integrator's error in a rate limiter's position

# The second run that looks for the effect of rounding.
_RTOL_NUDGE = 1e-5  # of rtol: enough to change each step's last digits, but not its accuracy
_TOLERANCES_APART = 100  # the errors of single steps add up, so two good runs may differ by this
_SHARE_APART = 0.01  # of a state's value; a smaller difference is not worth a warning


def warn_of_rounding(setup: Setup, run: Run) -> None:
    """Warn if a second run, whose steps differ in their last digits, gives another answer.

    The stiff method does not iterate, so it keeps a conserved sum only to the rounding of its
    linear equations. That shows once a state has fallen some ten decades from its peak.
    """
    task = setup.task
    assert task.atol is not None
    nudged = replace(task, rtol=task.rtol * (1 + _RTOL_NUDGE))
    other = replace(setup, task=nudged).outcome()
    if other.error:
        warn(
            f"rounding decides this run. With steps that differ in their last digits, {other.error}"
        )
        return
    share = max(_TOLERANCES_APART * task.rtol, _SHARE_APART)
    for name, atol, again in zip(task.program.states, task.atol, other.table.T):
        values = run[name]
        allowed = _TOLERANCES_APART * atol + share * np.abs(values)
        apart = np.flatnonzero(np.abs(again - values) > allowed)
        if len(apart):
            i = apart[-1]
            warn(
                f"rounding, not the tolerance, decides {name!r}: at t = {run.t[i]:g} it is "
                f"{values[i]:.3g}, and {again[i]:.3g} with steps that differ in their last digits. "
                "Compare with method='scipy', or replace a state by the sum that conserves it."
            )
            return


def warn_of_bad_outputs(run: Run) -> None:
    """Warn of events that missed the start, outputs that are not finite, and excessive commands."""
    loop = run.internal.loop
    for label in run.internal.missed:
        warn(
            f"the event {label!r} did not fire at the start, since its condition held already and "
            "did not turn true. Pass at_start=True to the Event to fire it, or False to say no."
        )
    computed = {*loop.model.definitions, *loop.model.internal.equations.algebraic}
    for name in computed & run.internal.columns.keys():
        not_finite = ~np.isfinite(run[name])
        if not_finite.any():
            warn(f"the output {name!r} is not finite at t = {run.t[not_finite][0]:g}.")
    for name in loop.model.bounds.keys() & set(loop.model.internal.equations.algebraic):
        low, high = loop.model.bounds[name]
        values = run.internal.columns.get(name, np.zeros(0))
        slack = _BOUND_SLACK * np.abs(values).max(initial=0.0)
        outside = np.flatnonzero((values < low - slack) | (values > high + slack))
        if len(outside):
            warn(f"the unknown {name!r} leaves its bounds at t = {run.t[outside[0]]:g}.")
    for name in loop.commands:
        low, high = bounds_of(loop.plant, name)
        least, most = run[name].min(), run[name].max()
        slack = _BOUND_SLACK * max(abs(least), abs(most))
        if least < low - slack or most > high + slack:
            warn(
                f"the controller takes {name} to {least if least < low else most:g}, outside its "
                f"bounds of {low:g} to {high:g}. Saturate it with Min and Max."
            )
    for name in loop.plant.rate_limits:
        if loop.controller and name in loop.model.internal.equations.uses:
            _warn_if_too_fast(run, name)
    for name, role in loop.model.internal.roles.items():
        if role.kind == SOLVER_STATUS and name in run.internal.columns and run[name].any():
            warn(
                f"the MPC's solver stopped early at t = {run.t[run[name] != 0][0]:g}, as {name!r} "
                "shows. Its inputs kept the hard limits, but were not the best. For a status of 1, "
                "raise max_iterations."
            )


def _warn_if_too_fast(run: Run, name: str) -> None:
    """Warn if a command breaks its rate limit. A sampled one may make a sample's move at once."""
    low, high = run.internal.loop.plant.rate_limits[name]
    values, t, dt = run[name], run.t, run.internal.dt or 0.0
    slack = _RATE_SLACK * np.abs(values).max()
    for rate in (low, high):
        # How far the command is ahead of a ramp at this rate from any earlier output.
        ahead = np.sign(rate) * (values - rate * t)
        excess = ahead - np.minimum.accumulate(ahead) - abs(rate) * dt
        if excess.max() > slack:
            warn(
                f"the controller moves {name} faster than its rate limit of {rate:g}, at t = "
                f"{t[np.argmax(excess > slack)]:g}. Only a controller that was designed for this "
                "very input keeps to it."
            )
            return
