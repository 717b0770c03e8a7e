"""A study run over many parameter sets and initial states."""

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from ..study.run import read_data
from ..study.study import Study
from ..symbolic.names import Values, resolve
from ..symbolic.support.errors import ModelError, SymloopWarning
from ..verify.files.parameters import read_samples
from ..verify.scenario import Scenario
from .batches import thread_count, work_through
from .checkpoint import Checkpoint, Chunk
from .job import Job
from .result import VERDICT_COLUMNS, Sweep
from .samples import sample_table

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    study: Study,
    samples: Values | pd.DataFrame | str | os.PathLike,
    *,
    n: int | None = None,
    seed: int = 0,
    sampler: str = "random",
    redesign: bool = False,
    scenario: str | None = None,
    data: Sequence[Values | str | os.PathLike] = (),
    duration: float | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> Sweep:
    """Run one scenario for each sample, and judge it by that scenario's requirements.

    The controller is run as designed, and not sampled at the study's ``dt``. The results depend
    on the seed, and not on the number of workers.

    Parameters
    ----------
    study
        The plant, design, scenarios and requirements.
    samples
        Parameters, inputs or initial states. A dict of lists is a grid; SciPy distributions in it
        are drawn from ``n`` times. A DataFrame, or a file, has a row for each sample.
    n
        How many draws to make, by default 256. Each is combined with every point of the grid.
    seed
        The seed of the draws.
    sampler
        ``"random"``, ``"sobol"``, ``"halton"`` or ``"latin"`` (a Latin hypercube).
    redesign
        Design anew for each sample. Otherwise the nominal controller meets every plant.
    scenario
        The name of the scenario to run, by default the first.
    data
        Files or sets of signals, run one after another in place of the scenario's own.
    duration
        How long to run, in place of the scenario's own length.
    workers
        The number of threads, by default one for each core. In a long sweep that Python's lock
        holds back, all but one of them hand their work to processes.
    client
        A Dask client to run on, in place of threads.
    checkpoint
        A file that keeps the finished samples. The same call takes up where it stopped.
    progress
        Show a progress bar.

    Returns
    -------
    Sweep
        A row for each sample. One whose design or run fails gives the reason, and raises nothing.

    Raises
    ------
    ModelError
        If an argument is not valid, or a varied name could have no effect because a signal, the
        controller or the design sets it.
    DataError
        If a file cannot be read, or the checkpoint is damaged, in use, or another sweep's.
    DesignError, SimulationError
        If the design or the run fails with the nominal values.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> study = sl.Study(
    ...     sl.Model({x: u - x}, inputs={u: 1}),
    ...     design=lambda plant: sl.place(sl.equilibrium(plant), [-4]),
    ...     scenarios=[sl.Scenario("release", t=10)],
    ...     requirements=[sl.Requirement("IAE_x", at_most=0.6)],
    ... )
    >>> result = sl.sweep(study, {x: [2, 3, 4]}, progress=False)
    >>> result.table[["x", "IAE_x", "passed"]].round(2)
         x  IAE_x  passed
    0  2.0   0.25    True
    1  3.0   0.50    True
    2  4.0   0.75   False
    """
    if not isinstance(study, Study):
        raise ModelError(f"sweep takes a Study, not a {type(study).__name__}.")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise ModelError(f"checkpoint must be the name of a file, not {checkpoint!r}.")
    if isinstance(samples, str | os.PathLike):
        samples = read_samples(samples, study.plant)
    variables = (*study.plant.parameters, *study.plant.inputs, *study.plant.initial)
    table = sample_table(samples, variables, n, seed, sampler)
    job = Job(
        study,
        scenario=_scenario_named(study, scenario),
        names=list(table),
        redesign=redesign,
        data=read_data(study, data),
        duration=duration,
    )
    pool = client or thread_count(workers)
    rows = table.to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SymloopWarning)  # the nominal run has given them once
        key = job.key(rows) if checkpoint else ""
        with Checkpoint(checkpoint, key) as store:
            outcome = work_through(job, rows, job.blank(0), store, pool, progress)
    envelopes = {name: outcome.envelope[:, i] for i, name in enumerate(job.traced)}
    return Sweep(
        table=_with_outcomes(table, job.metrics, outcome),
        nominal=job.nominal_run,
        envelopes=envelopes,
        _job=job,
    )


def _scenario_named(study: Study, name: str | None) -> Scenario:
    by_name = {scenario.name: scenario for scenario in study.scenarios}
    return by_name[resolve(name or study.scenarios[0].name, by_name, "scenario")]


def _with_outcomes(samples: pd.DataFrame, metrics: list[str], outcome: Chunk) -> pd.DataFrame:
    """Return the table of samples with columns added for the metrics and the verdict."""
    taken = {*samples, *VERDICT_COLUMNS}
    columns = [f"{name} (metric)" if name in taken else name for name in metrics]
    figures = pd.DataFrame(outcome.figures, columns=[*columns, "slack"])
    passed = figures["slack"] >= 0  # false for the NaN of a sample that did not finish
    return samples.join(figures).assign(passed=passed, reason=outcome.reasons)
