"""What is to be exported, in no particular language."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ... import __version__
from ...symbolic.model import Model, bounds_of, values_of
from ...symbolic.names import Array, element, matrices_among
from ...symbolic.roles import LOST, SOLVER_ITERATIONS
from ...symbolic.support.display import count, figure
from ...symbolic.support.errors import ExportError
from ...symbolic.units import in_seconds
from ..graph.autodiff import derive, unit_seeds
from ..graph.hold import series_steps
from ..graph.lowering import Lowering
from ..graph.sampled_step import HOLD, SAMPLE_TIME, SampledStep, sampled_step
from ..numeric import Numeric
from ..printers.printer import Printer
from ..routines.source import operations_of
from ..solver.at_rest import values_at_rest
from .hybrid import Ring, ring_for, sides
from .identifiers import LOCALS, as_prefix, comment, identifiers

# The structs in which the step's variables lie: states, inputs, held outputs and parameters.
OWNERS = ("x", "in", "held", "p")
STATUS_NOTE = "0: good; 1: an input is bad; 2: a result is not finite. Unless 0, the outputs hold"
_COMPENSATED_SUM_OPERATIONS = 4  # for each state, to add its change and keep what rounding loses


@dataclass(frozen=True)
class Field:
    """A member of one of the exported structs."""

    name: str  # in the model
    identifier: str  # in the code
    value: Any  # a number, or a matrix
    note: str  # for its comment: the meaning, the unit and the bounds


class Description:
    """A model's fields, and its sampled step with a place in those fields for each variable.

    The templates know it as ``d``. The time, if the equations hold it, is the last input.
    Parameters such as ``K[0, 1]`` are gathered into matrices, whose ``shapes`` are kept by name.
    """

    def __init__(self, model: Model, dt: float | None, prefix: str, is_plant: bool) -> None:
        self.model, self.dt, self.is_plant = model, dt, is_plant
        self.prefix = as_prefix(prefix)
        self.substeps = 1  # Runge-Kutta steps in a sample; make_vectors finds how many
        eq = model.internal.equations
        self.shapes = {k: s for k, s in matrices_among(eq.parameters).items() if k not in eq.names}
        unknowns = tuple(map(sp.Symbol, eq.algebraic))
        solved = (
            values_at_rest(eq, unknowns, values_of(model), {}, model.bounds) if unknowns else ()
        )
        self.initial = model.initial.by_name | dict(zip(eq.algebraic, solved))
        self.inputs = self._fields(model.inputs.by_name | ({eq.time: 0.0} if eq.time else {}))
        self.outputs = self._fields(dict.fromkeys(eq.outputs, 0.0))
        self.parameters = self._fields(self._parameter_values(), avoid="hold")
        self.step = SampledStep(
            eq, discrete=model.dt is not None, is_plant=is_plant, matrices=self.shapes
        )
        self.graph, self.scheme = self.step.graph, self.step.scheme
        # One struct holds the states and, for each delay, what earlier samples give to it.
        self.variables = self._fields(self.initial | dict.fromkeys(map(str, self.step.delays), 0.0))
        self.states, self.delayed = (
            self.variables[: len(eq.states)],
            self.variables[len(eq.states) :],
        )
        self.unknowns = [f for f in self.states if f.name in eq.algebraic]
        self.events = eq.events
        self.is_hybrid = bool(self.delayed or self.unknowns or self.events)

    @cached_property
    def places(self) -> dict[tuple, tuple]:
        """For each of the model's variables in the step: its owner, identifier and any indices."""
        places: dict[tuple, tuple] = {}
        for owner, fields in zip(OWNERS, (self.states, self.inputs, self.outputs, self.parameters)):
            for f in fields:
                for index in np.ndindex(np.shape(f.value)):
                    name = element(f.name, *index) if index else f.name
                    places[owner, name] = (owner, f.identifier, *index)
        places |= {("delayed", k): ("x", f.identifier) for k, f in enumerate(self.delayed)}
        return places

    @cached_property
    def rings(self) -> list[Ring]:
        """The memory of each delay."""
        assert self.dt or not self.delayed
        return [ring_for(self.model, delay, self.dt or 0.0) for delay in self.step.delays]

    @cached_property
    def sides(self) -> list[int]:
        """The nodes whose signs Newton's method must keep."""
        return sides(self.step, self.model)

    @cached_property
    def rates(self) -> list[int]:
        """The rate of each state. One that is assigned needs none."""
        assigned = self.step.following
        return [
            self.graph.zero if f.name in assigned else rate
            for f, rate in zip(self.states, self.step.rates)
        ]

    def hybrid_results(self) -> dict[str, dict[int, int]]:
        """Return, by function, the nodes that it writes to the entries of its array ``out``."""
        step, index = self.step, {f.name: i for i, f in enumerate(self.states)}
        delays, residuals, m = step.delays.values(), step.residuals, len(self.unknowns)
        weights = [w for d in delays for w in (d.weights.lag, d.weights.newer, d.weights.older)]
        jacobian = [residuals.jacobian.get(at, self.graph.zero) for at in np.ndindex(m, m)]
        results = {
            "weights": dict(enumerate(weights)),
            "sources": dict(enumerate(delay.source for delay in delays)),
            "residuals": dict(
                enumerate([*residuals.values, *residuals.sizes, *jacobian, *self.sides])
            ),
            "conditions": dict(enumerate(step.conditions)),
            "assign": {index[name]: node for name, node in step.following.items()},
        }
        for number, reset in enumerate(step.resets, start=1):
            results[f"reset_{number}"] = {index[name]: node for name, node in reset.items()}
        return {function: nodes for function, nodes in results.items() if nodes}

    @property
    def required_inputs(self) -> list[Field]:
        """Those that must be finite. A filter skips a reading that is not."""
        skipped = {role.of for role in self.model.internal.roles.values() if role.kind == LOST}
        return [f for f in self.inputs if f.name not in skipped]

    def is_compared(self, output: Field) -> bool:
        """Whether a self-test looks at an output. Rounding may change a solver's iterations."""
        role = self.model.internal.roles.get(output.name)
        return role is None or role.kind != SOLVER_ITERATIONS

    @property
    def assigns(self) -> bool:
        """Whether any state takes its next value exactly."""
        return any(f.name in self.step.following for f in self.states)

    @property
    def reset_states(self) -> set[str]:
        """The states that both move and are reset, so that rounding may be left from before."""
        reset = {name for event in self.events for name in event.then}
        return {
            f.name for f, rate in zip(self.states, self.rates) if rate != self.graph.zero
        } & reset

    @property
    def event_notes(self) -> list[str]:
        return [comment(event.label) for event in self.events]

    def matrix(self, name: str) -> tuple[str, tuple[int, int]]:
        """Return the identifier and the shape of the matrix in a product."""
        if name == HOLD:
            return "hold", (len(self.states), len(self.states))
        return next(f.identifier for f in self.parameters if f.name == name), self.shapes[name]

    def whole_matrix(self, entries: Sequence[str], place: Callable[..., str]) -> Field | None:
        """Return the matrix of parameters that these entries spell out row by row, if any."""
        for f in self.parameters:
            cells = np.ndindex(np.shape(f.value))
            if f.name in self.shapes and [place("p", f.identifier, *at) for at in cells] == entries:
                return f
        return None

    @property
    def clock(self) -> str | None:
        """The identifier of the input that is the time."""
        return self.inputs[-1].identifier if self.model.internal.equations.time else None

    def _fields(self, values: Mapping[str, Any], avoid: str = "") -> list[Field]:
        macros = rf"{self.prefix.upper()}_(H|SAMPLE_TIME|STATES|OK|BAD_INPUT|BAD_RESULT)|{avoid}"
        names = identifiers(values, re.compile(macros))
        return [
            Field(name=name, identifier=names[name], value=value, note=self.note(name, names[name]))
            for name, value in values.items()
        ]

    def note(self, name: str, identifier: str) -> str:
        """Return a comment such as "dilution rate [1/d], 0 to 1.5"."""
        model = self.model
        key = element(name, 0, 0) if name in self.shapes else name
        if key == model.internal.equations.time:
            meaning, unit = "time", model.time_unit
        else:
            meaning, unit = model.descriptions.get(key, ""), model.units.get(key)
        parts = [
            name if name != identifier else "",
            meaning,
            f"[{unit}]" if unit else "",
            _range_text(*bounds_of(model, key)),
        ]
        return comment(", ".join(part for part in parts if part).replace(", [", " ["))

    def _parameter_values(self) -> dict[str, Any]:
        """Return the scalar parameters, then the matrices."""
        values = dict(self.model.parameters.items())
        for name, shape in self.shapes.items():
            cells = [values.pop(element(name, *at)) for at in np.ndindex(shape)]
            values[name] = np.reshape(cells, shape)
        return values

    @cached_property
    def _plain_step(self) -> SampledStep:
        """The step without matrix products, which can be evaluated here."""
        return sampled_step(self.model.internal.equations, self.step.discrete, self.is_plant)

    @cached_property
    def A(self) -> Array:
        """The Jacobian of the rates in the states, for the exact scheme."""
        return self._plain_step.A(values_of(self.model) | {SAMPLE_TIME: self.dt or 0.0})

    @cached_property
    def hold(self) -> Array:
        """The matrix that takes the rates to one sample's change, for the exact scheme."""
        return self._plain_step.hold(self.A, self.dt or 0.0)

    @cached_property
    def hold_substeps(self) -> int:
        """The steps in a sample that the exported C takes to work out the hold matrix again."""
        return series_steps(self.A, self.dt or 0.0)

    def fastest_rate(self) -> float:
        """Return the largest size of an eigenvalue of the Jacobian, at the initial state."""
        A = Numeric(self.model, "numpy").jacobians([*self.initial.values()])[0]
        if not np.isfinite(A).all():
            raise ExportError(f"{self.model.name!r} has no finite slopes at its initial state.")
        if self.unknowns:
            z = np.array([f in self.unknowns for f in self.states])
            A = A[~z][:, ~z] - A[~z][:, z] @ np.linalg.pinv(A[z][:, z]) @ A[z][:, ~z]
        return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))

    @cached_property
    def jacobians(self) -> dict[str, dict[tuple[int, int], int]]:
        """The nodes of A, B, C and D by row and column, without those that are always zero."""
        eq, n = self.model.internal.equations, len(self.states)
        if self.delayed or self.unknowns:  # four matrices of slopes would not describe it
            return {}
        plain = Lowering(self.graph, eq, self.step.variables)
        roots = [*map(plain.rate, eq.states), *(plain.named[name] for name in eq.outputs)]
        columns = [self.step.variables[name] for name in (*eq.states, *eq.inputs)]
        blocks: dict[str, dict[tuple[int, int], int]] = {k: {} for k in self.jacobian_shapes}
        for i, row in enumerate(derive(self.graph, roots, unit_seeds(columns))):
            for j in range(len(columns)):
                if j not in row:
                    continue
                if i < n and j < n:
                    blocks["A"][i, j] = row[j]
                elif i < n:
                    blocks["B"][i, j - n] = row[j]
                elif j < n:
                    blocks["C"][i - n, j] = row[j]
                else:
                    blocks["D"][i - n, j - n] = row[j]
        return blocks

    @property
    def jacobian_shapes(self) -> dict[str, tuple[int, int]]:
        """The shapes of those of A, B, C and D that are not empty."""
        n, m, p = len(self.states), len(self.model.inputs), len(self.outputs)
        shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}
        return {name: shape for name, shape in shapes.items() if 0 not in shape}

    @property
    def switches_in_time(self) -> bool:
        """Whether the rates switch at times that can lie between two samples."""
        g, step = self.graph, self.step
        guards = (switch.guard for switch in g.switches_of(step.rates))
        return step.scheme == "rk4" and step.time in g.needed(guards)

    def statements(
        self, printer: Printer, results: list[tuple[str, int]], place: Callable[..., str]
    ) -> list[str]:
        """Print assignments. ``place`` gives the text of a variable from its owner and name."""
        given = {
            i: place(*self.places.get(node.data, node.data))
            for i, node in enumerate(self.graph.nodes)
            if node.op == "variable"
        }
        names = self._local_names([node for _, node in results])
        return printer.statements(self.graph, results, given, names)

    @cached_property
    def definitions(self) -> dict[int, str]:
        """The name of each node that is one of the model's definitions, and is worked out."""
        return {
            lowering.named[name]: name
            for lowering in (self.step.at_sample, self.step.between)
            for name in self.model.internal.equations.definitions
            if self.graph[lowering.named[name]].args
        }

    def _local_names(self, roots: list[int]) -> dict[int, str]:
        """Return an identifier for each of the model's definitions that the roots need."""
        g = self.graph
        barred = re.compile(f"{LOCALS.pattern}|{self.prefix}_.*|{self.prefix.upper()}_.*")
        identifier = identifiers(self.model.internal.equations.definitions, barred)
        used = {arg for node in g.needed(roots) for arg in g[node].args}
        return {node: identifier[name] for node, name in self.definitions.items() if node in used}

    @property
    def operations(self) -> int:
        """The arithmetic operations and function calls in one step."""

        def cost(roots: list[int]) -> int:
            total = 0
            for op, args, data, _ in (self.graph[node] for node in self.graph.needed(roots)):
                if op == "product":
                    _, (rows, columns) = self.matrix(data)
                    total += 2 * rows * columns
                elif op == "call":
                    total += operations_of(data)
                elif op == "rates":
                    total += cost(self.rates)
                elif args and op != "element":
                    total += 1
            return total

        stepping = self.substeps * cost(self.step.change) if self.states else 0
        compensation = _COMPENSATED_SUM_OPERATIONS * len(self.states)
        once = sum(cost([*nodes.values()]) for nodes in self.hybrid_results().values())
        return cost(self.step.outputs) + stepping + compensation + once

    @property
    def facts(self) -> list[str]:
        """The lines that head every file."""
        model, origin = self.model, self.model.internal.origin
        how = {
            "static": "none, as there is no state",
            "sum": "exact: the rates stand still within a sample",
            "exact": "exact hold of the linear dynamics",
            "rk4": f"classical Runge-Kutta, in {count(self.substeps, 'step')} a sample",
        }[self.scheme]
        sample = f"{self.dt:.9g} {model.time_unit or ''}" if self.dt else "any"
        if self.dt and model.time_unit not in (None, "s"):
            sample += f" ({in_seconds(self.dt, model.time_unit):.6g} s)"
        designed = f", designed by {origin.method}" if origin else ""
        searches = self.unknowns or self.events or not all(map(self.is_compared, self.outputs))
        repeats = ", and more for each round of a search" if searches else ""
        fingerprint = model.internal.equations.fingerprint
        lines = [
            f"{model.name}{designed}",
            f"Generated by symloop {__version__} from the model {fingerprint}.",
            f"Sample time: {sample}",
            f"Discretisation: {how}",
            f"Operations in a step: {self.operations}{repeats}",
        ]
        return [comment(line) for line in lines]


def _range_text(low: float, high: float) -> str:
    if low > -np.inf and high < np.inf:
        return f"{figure(low)} to {figure(high)}"
    if low > -np.inf:
        return f"from {figure(low)}"
    if high < np.inf:
        return f"up to {figure(high)}"
    return ""
