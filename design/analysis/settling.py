"""Where a loop with an extended Kalman filter goes, as a start for the search for its rest.

Such a loop has other roots, with an estimate on a bound or an input saturated. Only the filter's
own changing gain shows which one is reached.
"""

import numpy as np

from ...codegen.solver.driver import integrate
from ...codegen.solver.program import program
from ...codegen.solver.sampling import sampling_of
from ...codegen.solver.task import Task
from ...symbolic.closed_loop import Loop
from ...symbolic.model import Model, with_values
from ...symbolic.roles import ESTIMATE
from .settled_filter import covariance_states

_SAMPLES = (1, 1000, 10_000, 100_000)  # of runs, one after another; the first shows a loop at rest
_STILL = 1e-9  # of a state's size, for each sample


def near_rest(loop: Loop, model: Model) -> Model:
    """Return the loop's model at the state that a long run reaches, or unchanged if that fails."""
    assert loop.controller
    code = program(model.internal.equations, (), sampling_of(loop))
    dt = loop.sample_time(None) or 0.0
    values = np.array([[*model.inputs.values(), *model.parameters.values()]])
    # The plant starts where the filter expects it, as after a bumpless start.
    roles = loop.controller.internal.roles.items()
    expected = {
        r.of: model.initial[k] for k, r in roles if r.kind == ESTIMATE and k in model.initial
    }
    x = np.array([expected.get(name, model.initial[name]) for name in code.states])
    is_watched = ~np.isin(code.states, covariance_states(loop.controller))
    for samples in _SAMPLES:
        times = dt * np.array([samples - 1.0, samples])
        task = Task(code, 0.0, times, dt=dt, rtol=_STILL, bounds=model.bounds.by_name)
        outcome = next(integrate(task, x[None], values))
        if outcome.error:
            break
        before, x = outcome.table[:, : len(x)]
        is_still = np.isclose(x, before, rtol=_STILL, atol=_STILL**2)[is_watched].all()
        if is_still or samples == _SAMPLES[-1]:
            return with_values(model, dict(zip(code.states, x.tolist())))
    return model
