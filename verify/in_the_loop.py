"""Software in the loop: the exported C itself, compiled and run against the nonlinear plant."""

import ctypes
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..codegen import compiler
from ..codegen.export import manifest
from ..codegen.export.description import Description
from ..codegen.export.rendering import render
from ..design.point import OperatingPoint
from ..symbolic.check import Check, check_table
from ..symbolic.display import Block, Result, Table
from ..symbolic.errors import ExportError, warn
from ..symbolic.model import Model
from ..symbolic.names import Named, Values, element
from .run import Run
from .simulate import Setup, prepare

DEVIATION = 1e-4
RTOL = 1e-8  # so that the two integrations differ by far less than is tested for


@dataclass(frozen=True, repr=False, eq=False)
class Verification(Result):
    """The loop with the compiled code (``run``) beside the ``designed`` one, sampled alike.

    ``deviations`` are shares of each output's range: its bounds if it has both, and otherwise the
    span that it covers, or a tenth of its size if that is more.
    """

    run: Run
    designed: Run
    deviations: Named[float]
    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    def _blocks(self) -> list[Block]:
        rows = sorted(self.deviations.items(), key=lambda row: -row[1])[:6]
        title = "Largest deviations from the designed loop, as shares of the range"
        return [
            check_table(self.checks),
            Table(title, ["output", "deviation"], rows, digits=2),
            "This compares the code with the design. How well both control the plant is in .run.",
        ]


def verify_export(
    folder: str | os.PathLike,
    plant: Model,
    controller: Model,
    *,
    t: Any,
    initial: Values | OperatingPoint | None = None,
    signals: Values | None = None,
) -> Verification:
    """Compile the C in ``folder`` as it stands, and run it in the loop beside ``controller``.

    The sample time and the precision are those of the export. The rest is as in ``simulate``.
    """
    paths = sorted(Path(folder).glob(manifest.PATTERN))
    found = [m for m in map(manifest.read, paths) if m["language"] == "c"]
    fingerprint = controller._equations.fingerprint if isinstance(controller, Model) else None
    record = next((m for m in found if m["model"].get("fingerprint") == fingerprint), None)
    if record is None:
        raise ExportError(
            f"{folder} holds no C export of a model with this controller's equations."
        )
    if not record["dt"]:
        raise ExportError("the export has no sample time to run it at. Export it with dt.")
    arguments = (plant, controller, t, initial, signals, record["dt"], RTOL)
    designed = prepare(*arguments).run()
    commands = (designed[name] for name in designed._loop.commands)
    if all(np.ptp(values) <= 1e-9 * np.abs(values).max() for values in commands):
        warn("the controller's outputs never move in this run. Give initial or signals to test it.")
    return in_the_loop(
        Path(folder), record, controller, prepare(*arguments, external=True), designed
    )


def in_the_loop(
    folder: Path, record: Mapping[str, Any], controller: Model, setup: Setup, designed: Run
) -> Verification:
    own = setup.loop.controller  # its variables are in the same order, but may be renamed
    assert own
    d = Description(controller, record["dt"], record["prefix"], is_plant=False)
    code = setup.task.program
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        harness = Path(scratch, "harness.c")
        harness.write_text(_harness(d, own, code.reads, list(code.held), record["precision"]))
        files = [folder / f"{d.prefix}.c", folder / f"{d.prefix}_selftest.c", harness]
        flags = ["-std=c99", "-O1", f"-I{folder}"]
        library = ctypes.CDLL(str(compiler.compile_library(files, flags, Path(scratch, "loop.so"))))
    library.start((ctypes.c_double * len(own.initial))(*(setup.start[k] for k in own.initial)))
    hook = ctypes.cast(library.hook, ctypes.c_void_p).value
    run = replace(setup, task=replace(setup.task, hook=hook)).run()

    deviations = {}
    for name in code.held:
        low, high = controller._range(name)
        values = designed[name]
        span = high - low if high - low < np.inf else max(np.ptp(values), np.abs(values).max() / 10)
        deviations[name] = float(np.abs(run[name] - values).max() / (span or 1.0))
    failures = getattr(library, f"{d.prefix}_selftest")()
    failures += ctypes.c_long.in_dll(library, "refusals").value
    label = f"C in {record['precision']} precision"
    checks = (
        Check.at_most(f"{label}: deviation in the loop", np.max([*deviations.values()]), DEVIATION),
        Check.at_most(f"{label}: failed self-tests and steps", failures, 0),
    )
    return Verification(run, designed, Named(deviations, "output"), checks)


def _harness(d: Description, own: Model, reads: tuple, gives: list[str], precision: str) -> str:
    original = dict(zip(own._equations.names, d.model._equations.names))
    places = {f.name: f"in.{f.identifier}" for f in d.inputs}
    for f in d.parameters:
        for at, _ in np.ndenumerate(f.value):
            index = "".join(f"[{i}]" for i in at)
            places[element(f.name, *at) if at else f.name] = f"parameters.{f.identifier}{index}"
    outputs = {f.name: f.identifier for f in d.outputs}
    return render(
        "harness.c.j2",
        d=d,
        N=d.prefix,
        real="float" if precision == "single" else "double",
        reads=[places[original[name]] for name in reads],
        retuned=len(reads) > len(own.inputs),
        gives=[outputs[original[name]] for name in gives],
    )
