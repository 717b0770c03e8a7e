"""A continuous plant as an FMU: its kernels, on the runtime that ``simulate`` uses."""

import ctypes
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy as sp

from ....symbolic.model import Model, bounds_of, values_of
from ....symbolic.units import composed
from ...graph.autodiff import derive, unit_seeds
from ...graph.lowering import Lowering
from ...graph.operations import OVERHANG
from ...kernel_check import first_wrong_kernel, in_lanes, places_of
from ...kernels import Kernel, columns_of, routines_source
from ...solver.at_rest import values_at_rest
from ...solver.build import runtime_text
from ...solver.job import all_kernels, numbers_of, tables_of
from ...solver.program import Program
from ...solver.program_kernels import start_slots
from ...solver.runtime_check import hybrid_problem_fault, known_problem_fault
from ...solver.task import truths_before_start
from ...solver.tolerances import ROUNDING, SHARE_OF_RTOL, SMALLEST
from .contents import Contents, c_string, c_text, render
from .switches import enclosure, indicated, indicated_in_time, switches_in_time, walls_of
from .variables import Variables

# A hundredth of simulate's, since an importer cannot run twice to see how small a state stays.
_TOLERANCE = 1e-8
_FIGURES = {"SHARE_OF_RTOL": SHARE_OF_RTOL, "ROUNDING": ROUNDING, "SMALLEST": SMALLEST}
_FIGURES |= {"OVERHANG": OVERHANG}
_ENTRIES = ("begin", "advance", "release", "copy_log", "copy_truths", "copy_history")


class PlantFmu:
    """The value references run through the time, inputs, parameters, states, algebraic unknowns,
    other outputs, derivatives and event indicators."""

    def __init__(self, model: Model) -> None:
        eq = self.equations = model.internal.equations
        unknowns = tuple(map(sp.Symbol, eq.algebraic))
        solved = values_at_rest(eq, unknowns, values_of(model), {}, model.bounds)
        self.model, self.start = model, values_of(model) | dict(zip(eq.algebraic, solved))
        self.walls = walls_of(model, self.start)
        code = self.code = Program(eq, (), None, tuple(self.walls), ())
        self.has_model_exchange = not code.delays.lines  # an importer's solver keeps no history

        self.named = dict(zip(code.names, code.value_nodes)) | code.state_nodes
        shown = self.named | dict(zip(code.observed, code.outputs))
        self.outputs = {name: shown[name] for name in eq.outputs if name not in code.states}
        self.in_time = switches_in_time(code)
        self.indicated = indicated(code) if self.has_model_exchange else []
        self.moving_jumps = indicated_in_time(code) if self.has_model_exchange else []
        # Of each of the graph's variables that the FMU has too.
        self.reference = {node: i for i, node in enumerate([code.time, *self.named.values()])}

    def contents(self, prefix: str, step: float | None) -> Contents:
        code, kernels = self.code, self.kernels
        model = render(
            "plant.c.j2",
            plant=self,
            code=code,
            runtime=runtime_text(1, code.is_hybrid),
            routines=routines_source(kernels.values()),
            kernels={name: kernel.c_source(f"kernel_{name}") for name, kernel in kernels.items()},
            job_kernels=all_kernels(code).keys(),
            numbers=numbers_of(code),
            tables=tables_of(code),
            bounds=[bounds_of(self.model, name) for name in code.algebraic],
            was_true=truths_before_start(code),
            events=[c_string(event.label) for event in code.events],
            figures=_FIGURES,
            intervals=c_text("intervals.c"),
            enclosures=[enclosure(code.graph, each.guard, code.time) for each in self.in_time],
        )
        functions = [*(f"kernel_{name}" for name in kernels), *_ENTRIES]
        return Contents(
            prefix,
            self.variables(),
            model,
            core=("plant.c", "co_simulation.c", "model_exchange.c"),
            check=self._fault,
            checked=f"EXPORT void *const symloop_checked[] = {{{', '.join(functions)}}};\n",
            has_model_exchange=self.has_model_exchange,
            tolerance=_TOLERANCE,
            step=step,
        )

    def variables(self) -> Variables:
        eq, code, found = self.equations, self.code, Variables(self.model)
        for name in eq.inputs:
            found.add(name, "input", "continuous", start=self.start[name])
        for name in eq.parameters:
            variability = "fixed" if name in eq.in_dead_times else "tunable"
            found.add(name, "parameter", variability, initial="exact", start=self.start[name])
        first_state = len(found)
        reset = {name for event in eq.events for name in event.then}
        reset |= {wall.state for wall in self.walls}
        for name, node in code.state_nodes.items():
            found.add(
                name,
                "output" if name in eq.outputs else "local",
                "continuous",
                initial="approx" if name in eq.algebraic else "exact",
                start=self.start[name],
                is_reset=name in reset and self.has_model_exchange,
                depends_on=self._behind(node),
            )
        for name, node in self.outputs.items():
            found.add(name, "output", "continuous", depends_on=self._behind(node))
        for i, rate in enumerate(code.rates, first_state):
            found.add_own(
                f"der({found[i].name})",
                "local",
                "continuous",
                unit=composed("{}/{}", found[i].unit, self.model.time_unit),
                derivative_of=i,
                depends_on=self._behind(rate),
            )
        watched = [*(code.guards[i].value for i in self.indicated), *self.moving_jumps]
        for k, behind in enumerate(map(self._behind, watched), start=1):
            found.add_own(
                f"indicator_{k}", "local", "continuous", is_indicator=True, depends_on=behind
            )
        return found

    def _behind(self, node: int) -> list[int]:
        """Return the value references of what it depends on, seeing through the unknowns."""
        code = self.code
        residuals = {self.named[k]: each for k, each in zip(code.algebraic, code.residuals)}
        used = set(code.graph.needed([node]))
        if not used.isdisjoint(residuals):
            used |= set(code.graph.needed(residuals.values()))
        return sorted(self.reference[n] for n in used if n in self.reference and n not in residuals)

    @cached_property
    def slopes(self) -> list[tuple[int, int, int]]:
        """Each entry of the Jacobian: the value references of its row and column, and its node.

        The residuals come first, and each has the row of its unknown.
        """
        code, g = self.code, self.code.graph
        if not self.has_model_exchange:
            return []
        rows = [*code.residuals, *self.outputs.values(), *code.rates]
        tangents = derive(g, rows, unit_seeds(list(self.reference)))
        return [
            (i, column, row[column])
            for i, row in enumerate(tangents, len(self.reference) - len(code.residuals))
            for column in columns_of(row, below=len(self.reference))
        ]

    @cached_property
    def kernels(self) -> dict[str, Kernel]:
        code, g, lines = self.code, self.code.graph, self.code.delays.lines
        usual = all_kernels(code)
        named = self.named | {self.equations.time or "": code.time}
        at_rest = Lowering(
            g, self.equations, named, lazily=True, delayed=lambda _, source, __: source
        )
        own = {
            "outputs": list(self.outputs.values()),
            "slopes": [node for _, _, node in self.slopes],
            "moving_jumps": self.moving_jumps,
            "sizes": [*map(g.size, code.rates)],
            "lengths": [line.length for line in lines],
            "past": [at_rest.lower(line.delay.source, str(line.delay)) for line in lines],
        }
        return usual | {name: Kernel.of(g, nodes) for name, nodes in own.items()}

    def _fault(self, library: ctypes.CDLL) -> str | None:
        """Check the kernels and the time loop, as those of a simulation are checked."""
        code, names = self.code, [*self.kernels, *_ENTRIES]
        addresses = (ctypes.c_void_p * len(names)).in_dll(library, "symloop_checked")
        pointers = map(ctypes.CFUNCTYPE(ctypes.c_int), addresses)
        functions: Any = SimpleNamespace(**dict(zip(names, pointers)))
        x0, values = (np.array([self.start[k] for k in keys]) for keys in (code.states, code.names))
        p = start_slots(code, x0, values, list(self.walls.values()))
        typical = places_of(x0[: len(code.x)], p[: code.slots.held])
        time_loop_fault = hybrid_problem_fault if code.is_hybrid else known_problem_fault
        wrong = first_wrong_kernel(functions, self.kernels, typical, in_lanes(1))
        return wrong or time_loop_fault(functions, 1)
