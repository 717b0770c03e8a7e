"""What is to be exported, in no particular language."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ... import __version__
from ...symbolic.model import Model, bounds_of, values_of
from ...symbolic.names import Array, element, matrices_among
from ...symbolic.support.display import count, figure
from ...symbolic.support.errors import ExportError
from ...symbolic.units import convert
from ..graph.autodiff import derive, unit_seeds
from ..graph.hold import series_steps
from ..graph.lowering import Lowering
from ..graph.sampled_step import HOLD, SampledStep, sampled_step
from ..numeric import numeric
from ..printers.printer import Printer
from .identifiers import LOCALS, comment, identifiers


@dataclass(frozen=True)
class Field:
    name: str
    identifier: str
    value: Any  # a number, or a matrix
    note: str


class Description:
    """A model's fields, and its sampled step with a place in those fields for each variable."""

    def __init__(self, model: Model, dt: float | None, prefix: str, is_plant: bool) -> None:
        self.model, self.dt, self.is_plant = model, dt, is_plant
        self.prefix = identifiers([prefix])[prefix].rstrip("_")
        self.substeps = 1
        eq = model.internal.equations
        self.shapes = {k: s for k, s in matrices_among(eq.parameters).items() if k not in eq.names}
        self.states = self._fields(model.initial)
        self.inputs = self._fields(model.inputs.by_name | ({eq.time: 0.0} if eq.time else {}))
        self.outputs = self._fields(dict.fromkeys(eq.outputs, 0.0))
        self.parameters = self._fields(self._grouped(), "hold")
        self.step = SampledStep(eq, model.dt is not None, is_plant, matrices=self.shapes)
        self.graph, self.scheme = self.step.graph, self.step.scheme

    @cached_property
    def places(self) -> dict[tuple, tuple]:
        """For each of the model's variables in the step: its owner, identifier and any indices."""
        places: dict[tuple, tuple] = {}
        owners = {"x": self.states, "in": self.inputs, "held": self.outputs, "p": self.parameters}
        for owner, fields in owners.items():
            for f in fields:
                for at, _ in np.ndenumerate(f.value):
                    places[owner, element(f.name, *at) if at else f.name] = owner, f.identifier, *at
        return places

    def matrix(self, name: str) -> tuple[str, tuple[int, int]]:
        """Return the identifier and the shape of the matrix in a product."""
        if name == HOLD:
            return "hold", (len(self.states), len(self.states))
        return next(f.identifier for f in self.parameters if f.name == name), self.shapes[name]

    @property
    def clock(self) -> str | None:
        """The identifier of the input that is the time."""
        return self.inputs[-1].identifier if self.model.internal.equations.time else None

    def _fields(self, values: Mapping[str, Any], avoid: str = "") -> list[Field]:
        macros = rf"{self.prefix.upper()}_(H|SAMPLE_TIME|STATES|OK|BAD_INPUT|BAD_RESULT)|{avoid}"
        names = identifiers(values, re.compile(macros))
        return [Field(k, names[k], value, self._note(k, names[k])) for k, value in values.items()]

    def _note(self, name: str, identifier: str) -> str:
        model = self.model
        key = element(name, 0, 0) if name in self.shapes else name
        low, high = bounds_of(model, key)
        unit = model.time_unit if key == model.internal.equations.time else model.units.get(key)
        span = {
            (True, True): f"{figure(low)} to {figure(high)}",
            (True, False): f"from {figure(low)}",
            (False, True): f"up to {figure(high)}",
        }.get((low > -np.inf, high < np.inf))
        meaning = "time" if key == model.internal.equations.time else model.descriptions.get(key)
        parts = [name * (name != identifier), meaning, unit and f"[{unit}]", span]
        return comment(", ".join(part for part in parts if part).replace(", [", " ["))

    def _grouped(self) -> dict[str, Any]:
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
        """The rates' slopes in the states, for the exact scheme."""
        return self._plain_step.A(values_of(self.model))

    @cached_property
    def hold(self) -> Array:
        return self._plain_step.hold(self.A, self.dt or 0.0)

    @cached_property
    def hold_substeps(self) -> int:
        """The steps in a sample that the exported C takes to work out the hold matrix again."""
        return series_steps(self.A, self.dt or 0.0)

    def fastest_rate(self) -> float:
        A = numeric(self.model, "numpy").jacobians([*self.model.initial.values()])[0]
        if not np.isfinite(A).all():
            raise ExportError(f"{self.model.name!r} has no finite slopes at its initial state.")
        return float(np.abs(np.linalg.eigvals(A)).max())

    @cached_property
    def jacobians(self) -> dict[str, dict[tuple[int, int], int]]:
        eq, n = self.model.internal.equations, len(self.states)
        plain = Lowering(self.graph, eq, self.step.variables)
        roots = [*map(plain.rate, eq.states), *(plain.named[name] for name in eq.outputs)]
        columns = [self.step.variables[name] for name in (*eq.states, *eq.inputs)]
        blocks: dict[str, dict[tuple[int, int], int]] = {k: {} for k in self.jacobian_shapes}
        for i, row in enumerate(derive(self.graph, roots, unit_seeds(columns))):
            for j in (j for j in range(len(columns)) if j in row):
                blocks["ABCD"[2 * (i >= n) + (j >= n)]][i - n * (i >= n), j - n * (j >= n)] = row[j]
        return blocks

    @property
    def jacobian_shapes(self) -> dict[str, tuple[int, int]]:
        n, m, p = len(self.states), len(self.model.inputs), len(self.outputs)
        return {k: s for k, s in zip("ABCD", ((n, n), (n, m), (p, n), (p, m))) if all(s)}

    @property
    def switches_in_time(self) -> bool:
        """Whether the rates switch at times that can lie between two samples."""
        g, step = self.graph, self.step
        gaps = (switch.guard for switch in g.switches_of(step.rates))
        return step.scheme == "rk4" and step.time in g.needed(gaps)

    def statements(
        self, printer: Printer, results: list[tuple[str, int]], place: Callable[..., str]
    ) -> list[str]:
        """Print assignments. ``place`` gives the text of a variable from its owner and name."""
        g, eq = self.graph, self.model.internal.equations
        given = {
            i: place(*self.places.get(node.data, node.data))
            for i, node in enumerate(g.nodes)
            if node.op == "variable"
        }
        barred = re.compile(f"{LOCALS.pattern}|{self.prefix}_.*|{self.prefix.upper()}_.*")
        own = identifiers(eq.definitions, barred)
        targets = {node for _, node in results}
        names = {
            node: own[name]
            for scope in (self.step.at_sample, self.step.between)
            for name in eq.definitions
            if g[node := scope.named[name]].args
        }
        used = Counter(arg for node in g.needed(targets) for arg in g[node].args)
        names = {node: name for node, name in names.items() if used[node]}
        return printer.statements(g, results, given, names)

    @property
    def operations(self) -> int:
        """The arithmetic operations and function calls in one step."""

        def cost(roots: list[int]) -> int:
            total = 0
            for op, args, data, _ in (self.graph[node] for node in self.graph.needed(roots)):
                if op == "product":
                    total += 2 * math.prod(self.matrix(data)[1])
                elif op == "rates":
                    total += cost(self.step.rates)
                elif args and op != "element":
                    total += 1
            return total

        stepping = self.substeps * cost(self.step.change) if self.states else 0
        compensation = 4 * len(self.states)
        return cost(self.step.outputs) + stepping + compensation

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
            sample += f" ({convert(self.dt, model.time_unit, 's'):.6g} s)"
        designed = f", designed by {origin.method}" if origin else ""
        fingerprint = model.internal.equations.fingerprint
        lines = [
            f"{model.name}{designed}",
            f"Generated by symloop {__version__} from the model {fingerprint}.",
            f"Sample time: {sample}",
            f"Discretisation: {how}",
            f"Operations in a step: {self.operations}",
        ]
        return [comment(line) for line in lines]
