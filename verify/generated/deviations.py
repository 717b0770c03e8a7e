"""How far compiled code's outputs lie from the designed controller's, each on its own scale."""

from dataclasses import replace

import numpy as np

from ...symbolic.model import Model, bounds_of
from ...symbolic.roles import DEMAND, DIFFERENCES, SOLVER_ITERATIONS
from ...symbolic.support.errors import SimulationError
from ..run import Run
from ..setup import Setup

DEVIATION = 1e-4  # of an output's range; single precision stays some hundred times below it
_NUDGE = 1e-6  # far above the integration's error, and small enough for a linear response
_IDLE = 1e-6  # of its terms: a command that moves less is nothing but rounding
_SIZE_PER_RANGE = 10  # rounding goes with an output's size, so its range is a tenth at least


def deviations(outputs: list[str], run: Run, designed: Run, setup: Setup) -> dict[str, float]:
    """Return each output's largest deviation from ``designed``, the run of ``setup``.

    It is a share of the output's range: its bounds if it has both, and otherwise the span that it
    covers, or a tenth of its size if that is more. On an axis at rest an output is a difference of
    terms that cancel, and covers next to nothing. Its size is then that of those terms.
    """
    loop = setup.loop
    assert loop.controller
    roles = loop.controller.internal.roles
    unjudged = (*DIFFERENCES, SOLVER_ITERATIONS)  # but by the commands that they move
    outputs = [k for k in outputs if k not in roles or roles[k].kind not in unjudged]
    ranges = {name: _range_of(name, designed, loop.controller) for name in outputs}
    largest = {name: np.abs(run[name] - designed[name]).max() for name in outputs}

    doubtful = [name for name in outputs if largest[name] > DEVIATION * ranges[name]]
    for name, size in _sizes_of_terms(doubtful, designed, setup).items():
        # A command that really moves is held to its range, however sensitive it is.
        if name not in loop.commands or ranges[name] < _IDLE * size:
            ranges[name] = max(ranges[name], size / _SIZE_PER_RANGE)
    return {name: float(largest[name] / (ranges[name] or 1.0)) for name in outputs}


def _range_of(name: str, designed: Run, controller: Model) -> float:
    role = controller.internal.roles.get(name)
    # A demand is a command before saturation, and is measured against that command's bounds.
    bounded = role.of if role and role.kind == DEMAND and role.of else name
    low, high = bounds_of(controller, bounded)
    if high - low < np.inf:
        return high - low
    values = designed[name]
    return max(np.ptp(values), np.abs(values).max() / _SIZE_PER_RANGE)


def _sizes_of_terms(outputs: list[str], designed: Run, setup: Setup) -> dict[str, float]:
    """Return how far each output moves per relative change of the controller's parameters."""
    assert setup.loop.controller
    if not outputs:
        return {}
    is_controllers = np.isin(setup.task.program.names, list(setup.loop.controller.parameters))
    # Random, since terms that cancel would still cancel if all were changed alike.
    nudges = np.random.default_rng(0).uniform(-_NUDGE, _NUDGE, len(is_controllers))
    factors = np.where(is_controllers, 1 + nudges, 1.0)
    try:
        nudged = replace(setup, values=setup.values * factors).run()
    except SimulationError:
        return {}
    return {name: float(np.abs(nudged[name] - designed[name]).max() / _NUDGE) for name in outputs}
