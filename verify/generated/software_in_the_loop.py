"""Software in the loop: the exported C itself, compiled and run against the nonlinear plant."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ...codegen import compiler
from ...codegen.export import manifest
from ...codegen.export.description import Description
from ...codegen.export.rendering import render
from ...codegen.solver.past import before_start
from ...design.steady_state.operating_point import OperatingPoint
from ...symbolic.calculus import substitute
from ...symbolic.linear_systems import ModelLike, converted, converted_part
from ...symbolic.model import Model
from ...symbolic.names import Name, Named, Values, element
from ...symbolic.roles import RESOLUTION
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import ExportError, warn
from ..run import Run
from ..sensor import Sensor
from ..setup import Setup, prepare
from .deviations import DEVIATION, deviations
from .export import as_exported

RTOL = 1e-8  # so that the two integrations differ by far less than is tested for
_STILL = 1e-9  # of a command's size; one that moves less is within the integration's error
_MOST_SHOWN = 6  # deviations, so that the result of a large controller fits a screen


@dataclass(frozen=True, repr=False, eq=False)
class Verification(Result):
    """The result of ``verify_export``: the loop with the compiled C beside the designed loop.

    Attributes
    ----------
    run
        The simulation with the compiled C as the controller.
    designed
        The simulation with the designed controller, at the same sample time.
    deviations
        The largest difference between the two in each output of the controller, as a share of that
        output's range. The range is its bounds if it has both, and otherwise the span that it
        covers, or a tenth of its size if that is more. For an output that only rounding moves, the
        size is that of the terms which cancel in it.
    checks
        That no deviation exceeds 1e-4, and that the C passes its self-test and refuses no step.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> plant = sl.Model({x: u - x}, inputs={u: 1})
    >>> controller = sl.Model({}, inputs={x: 0}, outputs={u: 3 - 2 * x})
    >>> files = sl.export(controller, "firmware", dt=0.1, precision="single", plant=plant)
    >>> result = sl.verify_export("firmware", plant, controller, t=5)
    >>> result.deviations[u] < 1e-4
    True
    >>> print(f"{result.run[x][-1]:.3f} {result.designed[x][-1]:.3f}")
    1.000 1.000
    """

    run: Run
    designed: Run
    deviations: Named[float]
    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    def __blocks__(self) -> list[Block]:
        rows = sorted(self.deviations.items(), key=lambda row: -row[1])[:_MOST_SHOWN]
        title = "Largest deviations from the designed loop, as shares of the range"
        return [
            check_table(self.checks),
            Table(title, ["output", "deviation"], rows, digits=2),
            "This compares the code with the design. How well both control the plant is in .run.",
        ]


def verify_export(
    folder: str | os.PathLike,
    plant: ModelLike,
    controller: ModelLike,
    *,
    t: ArrayLike,
    initial: Values | OperatingPoint | None = None,
    signals: Values | None = None,
    sensors: Mapping[Name, Sensor] | None = None,
    loads: Values | None = None,
) -> Verification:
    """Run exported C against the nonlinear plant, and compare it with the designed controller.

    This is a software-in-the-loop test. The files are compiled as they stand, edits included, and
    run at the sample time and in the precision of the export. It shows that the code does what the
    design does, not that the design is good.

    Parameters
    ----------
    folder
        The folder that ``export`` wrote the C to.
    plant
        The model to control.
    controller
        The model that was exported.
    t, initial, signals, sensors, loads
        The run, as in ``simulate``. Choose one in which the controller's outputs move.

    Returns
    -------
    Verification
        Both runs, their deviations, and ``passed``. A deviation is a failed check, not an error.

    Raises
    ------
    ExportError
        If the folder has no C of this controller, the export has no sample time, there is no C
        compiler, or the code does not compile.
    SimulationError
        If either run cannot be completed.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> plant = sl.Model({x: u - x}, inputs={u: 1})
    >>> controller = sl.Model({}, inputs={x: 0}, outputs={u: 3 - 2 * x})
    >>> files = sl.export(controller, "firmware", dt=0.1, precision="single", plant=plant)
    >>> result = sl.verify_export("firmware", plant, controller, t=5)
    >>> result.passed
    True
    """
    plant, controller = converted(plant), converted_part(controller, "a controller")
    record = _manifest_of(controller, folder)
    controller, dt = as_exported(controller, record), record["dt"]
    if not dt:
        raise ExportError("the export has no sample time to run it at. Export it with dt.")
    setup = partial(
        prepare, plant, controller, t, initial, signals, dt, RTOL, sensors=sensors, loads=loads
    )
    sampled = setup()
    designed = sampled.run()
    commands = (
        designed[name] for name in sampled.loop.commands or sampled.task.program.controller.gives
    )
    if all(np.ptp(values) <= _STILL * np.abs(values).max() for values in commands):
        warn("the controller's outputs never move in this run. Give initial or signals to test it.")
    external = setup(external=True)
    return in_the_loop(Path(folder), record, controller, external, sampled, designed)


def _manifest_of(controller: Model, folder: str | os.PathLike) -> Mapping[str, Any]:
    """Return the manifest of the C in ``folder`` that has the controller's equations."""
    records = [manifest.read(path) for path in manifest.manifests_in(Path(folder))]
    for record in records if isinstance(controller, Model) else ():
        fingerprint = as_exported(controller, record).internal.equations.fingerprint
        if record["language"] == "c" and record["model"].get("fingerprint") == fingerprint:
            return record
    raise ExportError(f"{folder} holds no C export of a model with this controller's equations.")


def in_the_loop(
    folder: Path,
    record: Mapping[str, Any],
    controller: Model,
    setup: Setup,
    sampled: Setup,
    designed: Run,
) -> Verification:
    """Run ``setup`` with the C in ``folder``, and compare it with ``designed``.

    ``record`` gives the export's ``dt``, ``prefix`` and ``precision``. ``setup`` was prepared for
    an external controller. ``sampled`` is the same with the designed one, and ``designed`` its run.
    """
    in_loop = setup.loop.controller  # its variables are in the same order, but may be renamed
    assert in_loop
    description = Description(controller, record["dt"], record["prefix"], is_plant=False)
    code, precision = setup.task.program, record["precision"]
    outputs = list(code.controller.held)
    harness = _harness(description, in_loop, code.controller.reads, outputs, precision)
    library = _compiled(folder, description.prefix, harness)

    start = [setup.start[name] for name in in_loop.initial]
    start += _delayed_before_start(description, in_loop, sampled)
    hook = ctypes.cast(library.hook, ctypes.c_void_p).value
    setup = replace(setup, task=replace(setup.task, hook=hook))

    def run_with_c(changes: Mapping[str, float]) -> Run:
        library.start((ctypes.c_double * len(start))(*start))
        return setup.with_values(changes).run()

    run = run_with_c({})
    shares = deviations(outputs, run, designed, sampled)
    label = f"C in {precision} precision"

    # The least difference can put a reading on another of its steps, and then two loops part.
    roles = setup.loop.plant.internal.roles
    unrounded = {name: 0.0 for name, role in roles.items() if role.kind == RESOLUTION}
    if unrounded and not all(share <= DEVIATION for share in shares.values()):
        smooth = sampled.with_values(unrounded)
        shares = deviations(outputs, run_with_c(unrounded), smooth.run(), smooth)
        label += ", with readings not rounded"
    checks = (_deviation_check(label, shares), _failure_check(label, library, description.prefix))
    return Verification(
        run=run, designed=designed, deviations=Named(shares, "output"), checks=checks
    )


def _delayed_before_start(description: Description, in_loop: Model, setup: Setup) -> list[float]:
    """Return what each of the exported delays has seen before the run."""
    exported = description.model.internal.equations
    renaming = dict(zip(exported.names, map(sp.Symbol, in_loop.internal.equations.names)))
    if exported.time:
        renaming[exported.time] = sp.S.Zero
    sources = tuple(substitute(delay.source, renaming) for delay in description.step.delays)
    return before_start(setup.task, setup.x0, setup.values, sources) if sources else []


def _deviation_check(label: str, shares: Mapping[str, float]) -> Check:
    worst = max(shares, key=lambda name: np.nan_to_num(shares[name], nan=np.inf))
    culprit = "" if shares[worst] <= DEVIATION else f", in {worst}"
    return Check.at_most(f"{label}: deviation in the loop{culprit}", shares[worst], DEVIATION)


def _failure_check(label: str, library: ctypes.CDLL, prefix: str) -> Check:
    """Run the code's self-test, and add the steps that it refused in the loop."""
    wrong = getattr(library, f"{prefix}_selftest")()
    refused = ctypes.c_long.in_dll(library, "refusals").value
    name = f"{label}: failed self-tests and steps"
    if wrong + refused:
        name += f" ({wrong} in the self-test, {refused} refused in the loop)"
    return Check.at_most(name, wrong + refused, 0)


def _compiled(folder: Path, prefix: str, harness: str) -> ctypes.CDLL:
    """Compile the exported C and its self-test with the harness, and load the library."""
    folder = folder.absolute()  # so that no name of a folder is taken for an option
    files = [folder / f"{prefix}.c", folder / f"{prefix}_selftest.c"]
    return compiler.load_files(files, {"harness.c": harness}, ["-std=c99", "-O1", f"-I{folder}"])


def _harness(
    description: Description,
    in_loop: Model,
    reads: Sequence[str],
    gives: Sequence[str],
    precision: str,
) -> str:
    """Return the C through which the simulator calls the exported controller.

    ``reads`` and ``gives`` are variables of ``in_loop``, the controller as the loop names it.
    """
    exported_names = description.model.internal.equations.names
    exported = dict(zip(in_loop.internal.equations.names, exported_names))
    # Where the C keeps each thing that it may read. A signal may drive a parameter too.
    places = {field.name: f"in.{field.identifier}" for field in description.inputs}
    for field in description.parameters:
        for index in np.ndindex(np.shape(field.value)):
            name = element(field.name, *index) if index else field.name
            subscripts = "".join(f"[{i}]" for i in index)
            places[name] = f"parameters.{field.identifier}{subscripts}"
    outputs = {field.name: field.identifier for field in description.outputs}
    return render(
        "harness.c.j2",
        d=description,
        N=description.prefix,
        real="float" if precision == "single" else "double",
        reads=[places[exported[name]] for name in reads],
        retuned=len(reads) > len(in_loop.inputs),
        gives=[outputs[exported[name]] for name in gives],
    )
