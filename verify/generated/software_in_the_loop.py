"""Software in the loop: the exported C itself, compiled and run against the nonlinear plant."""

import ctypes
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...codegen import compiler
from ...codegen.export import manifest
from ...codegen.export.description import Description
from ...codegen.export.rendering import render
from ...design.steady_state.operating_point import OperatingPoint
from ...symbolic.model import Model
from ...symbolic.names import Named, Values, element
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import ExportError, warn
from ..run import Run
from ..simulate import Setup, prepare
from .deviations import DEVIATION, deviations

RTOL = 1e-8  # so that the two integrations differ by far less than is tested for


@dataclass(frozen=True, repr=False, eq=False)
class Verification(Result):
    """The loop with the compiled code (``run``) beside the ``designed`` one, sampled alike.

    ``deviations`` are shares of each output's range: its bounds if it has both, and otherwise the
    span that it covers, or a tenth of its size if that is more. For an output that only rounding
    moves, the size is that of the terms which cancel in it.
    """

    run: Run
    designed: Run
    deviations: Named[float]
    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    def __blocks__(self) -> list[Block]:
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
    paths = manifest.manifests_in(Path(folder))
    found = [m for m in map(manifest.read, paths) if m["language"] == "c"]
    fingerprint = (
        controller.internal.equations.fingerprint if isinstance(controller, Model) else None
    )
    record = next((m for m in found if m["model"].get("fingerprint") == fingerprint), None)
    if record is None:
        raise ExportError(
            f"{folder} holds no C export of a model with this controller's equations."
        )
    if not record["dt"]:
        raise ExportError("the export has no sample time to run it at. Export it with dt.")
    arguments = (plant, controller, t, initial, signals, record["dt"], RTOL)
    sampled = prepare(*arguments)
    designed = sampled.run()
    commands = (designed[name] for name in designed.internal.loop.commands)
    if all(np.ptp(values) <= 1e-9 * np.abs(values).max() for values in commands):
        warn("the controller's outputs never move in this run. Give initial or signals to test it.")
    external = prepare(*arguments, external=True)
    return in_the_loop(Path(folder), record, controller, external, sampled, designed)


def in_the_loop(
    folder: Path,
    record: Mapping[str, Any],
    controller: Model,
    setup: Setup,
    sampled: Setup,
    designed: Run,
) -> Verification:
    """Run ``setup`` with the compiled code, beside ``designed``, the run of ``sampled``."""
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

    shares = deviations(list(code.held), run, designed, sampled)
    label = f"C in {record['precision']} precision"
    worst = max(shares, key=lambda name: np.nan_to_num(shares[name], nan=np.inf))
    culprit = "" if shares[worst] <= DEVIATION else f", in {worst}"
    wrong = getattr(library, f"{d.prefix}_selftest")()
    refused = ctypes.c_long.in_dll(library, "refusals").value
    causes = (
        f" ({wrong} in the self-test, {refused} refused in the loop)" if wrong + refused else ""
    )
    checks = (
        Check.at_most(f"{label}: deviation in the loop{culprit}", shares[worst], DEVIATION),
        Check.at_most(f"{label}: failed self-tests and steps{causes}", wrong + refused, 0),
    )
    return Verification(run, designed, Named(shares, "output"), checks)


def _harness(d: Description, own: Model, reads: tuple, gives: list[str], precision: str) -> str:
    original = dict(zip(own.internal.equations.names, d.model.internal.equations.names))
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
