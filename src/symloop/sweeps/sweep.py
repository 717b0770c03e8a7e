"""A study run over many parameter sets and initial states."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..study.running import read_data
from ..study.study import Study
from ..symbolic.names import Values, resolve
from ..symbolic.support.errors import ModelError, SymloopWarning
from ..verify.files.parameters import read_table
from .batches import Checkpoint, thread_count, work_through
from .job import Job
from .result import Sweep
from .samples import sample_table


def sweep(
    study: Study,
    samples: Any,
    *,
    n: int | None = None,
    seed: int = 0,
    sampler: str = "random",
    redesign: bool = False,
    scenario: str | None = None,
    data: Sequence[Values | str | os.PathLike] = (),
    duration: float | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> Sweep:
    """Run one scenario for each sample, and judge it by that scenario's requirements.

    Parameters
    ----------
    samples
        Parameters, inputs or initial states. A dict of lists is a grid; SciPy distributions in it
        are drawn from ``n`` times. A DataFrame, or a file, has a row for each sample.
    sampler
        ``"random"``, ``"sobol"``, ``"halton"`` or ``"latin"``.
    redesign
        Design anew for each sample. Otherwise the nominal controller meets every plant.
    workers, client
        The number of cores, by default all; or a Dask client to run on.
    checkpoint
        A file that keeps the finished samples. The same call takes up where it stopped.
    """
    if not isinstance(study, Study):
        raise ModelError(f"sweep takes a Study, not a {type(study).__name__}.")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise ModelError(f"checkpoint must be the name of a file, not {checkpoint!r}.")
    if isinstance(samples, str | os.PathLike):
        samples = read_table(samples, study.plant)
    known = (*study.plant.parameters, *study.plant.inputs, *study.plant.initial)
    table = sample_table(samples, known, n, seed, sampler)
    scenarios = {each.name: each for each in study.scenarios}
    chosen = scenarios[resolve(scenario or study.scenarios[0].name, scenarios, "scenario")]
    job = Job(study, chosen, list(table), redesign, read_data(study, data), duration)
    pool, rows = client or thread_count(workers), table.to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SymloopWarning)  # the nominal run has given them once
        with Checkpoint(checkpoint, job.key(rows) if checkpoint else "") as store:
            whole = work_through(job, rows, job.blank(0), store, pool, progress)
    taken = {*table, "slack", "passed", "reason"}
    metrics = [f"{name} (metric)" if name in taken else name for name in job.metrics]
    figures = pd.DataFrame(whole.figures, columns=[*metrics, "slack"])
    table = table.join(figures).assign(passed=figures["slack"] >= 0, reason=whole.reasons)
    return Sweep(table, job.nominal_run, dict(zip(job.traced, whole.envelope.swapaxes(0, 1))), job)
