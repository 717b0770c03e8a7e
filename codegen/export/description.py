"""What is to be exported, in no particular language."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ... import __version__
from ...symbolic.display import count, figure
from ...symbolic.errors import ExportError
from ...symbolic.model import Model
from ...symbolic.names import Array, element, matrices_among
from ...symbolic.units import convert
from ..derive import derive, unit_seeds
from ..graph import Graph, Level
from ..hold import held
from ..kernels import Kernel
from ..lower import Lowering
from ..numeric import numeric
from ..printer import Printer
from .identifiers import LOCALS, comment, identifiers


@dataclass(frozen=True)
class Field:
    name: str
    identifier: str
    value: Any  # a number, or a matrix
    note: str


class Description:
    """A model's fields, its equations as operations, and the scheme that steps it.

    Within a sample the inputs stand still, and so do a controller's outputs. The ``scheme`` is
    "static" without states, "sum" if the rates then stand still too, "exact" if they are linear in
    the states, and "rk4" otherwise.
    """

    def __init__(self, model: Model, dt: float | None, prefix: str, is_plant: bool) -> None:
        self.model, self.dt, self.is_plant = model, dt, is_plant
        self.prefix = identifiers([prefix])[prefix].rstrip("_")
        self.substeps = 1
        eq = model._equations
        self.shapes = {k: s for k, s in matrices_among(eq.parameters).items() if k not in eq.names}
        self.states = self._fields(model.initial)
        self.inputs = self._fields(model.inputs._items | ({eq.time: 0.0} if eq.time else {}))
        self.outputs = self._fields(dict.fromkeys(eq.outputs, 0.0))
        self.parameters = self._fields(self._grouped(), "hold")

        self.graph = g = Graph()
        self.variables = {
            f.name: g.variable((owner, f.identifier), Level.STATE)
            for owner, fields in (("x", self.states), ("in", self.inputs))
            for f in fields
        }
        for f in self.parameters:
            for at, _ in np.ndenumerate(f.value):
                name = element(f.name, *at) if at else f.name
                self.variables[name] = g.variable(("p", f.identifier, *at), Level.PARAMETER)
        self.live = Lowering(g, eq, self.variables, self.shapes)
        holds = {
            f.name: g.variable(("held", f.identifier), Level.HELD)
            for f in self.outputs
            if f.name in eq.definitions and not is_plant
        }
        self._given = self.variables | holds
        self.between = Lowering(g, eq, self._given, self.shapes)
        self.rates = [self.between.rate(name) for name in eq.states]

        w = [g.variable(("w", i), Level.PARAMETER) for i in range(len(eq.states))]
        seeds = {self.variables[name]: {0: node} for name, node in zip(eq.states, w)}
        self.slopes = [slope.get(0, g.zero) for slope in derive(g, self.rates, seeds)]  # type: ignore[arg-type]
        self.scheme = self._scheme()

    def _fields(self, values: Mapping[str, Any], avoid: str = "") -> list[Field]:
        macros = rf"{self.prefix.upper()}_(H|SAMPLE_TIME|STATES|OK|BAD_INPUT|BAD_RESULT)|{avoid}"
        names = identifiers(values, re.compile(macros))
        return [Field(k, names[k], value, self._note(k, names[k])) for k, value in values.items()]

    def _note(self, name: str, identifier: str) -> str:
        model = self.model
        key = element(name, 0, 0) if name in self.shapes else name
        low, high = model._range(key)
        unit = model.time_unit if key == model._equations.time else model.units.get(key)
        span = {
            (True, True): f"{figure(low)} to {figure(high)}",
            (True, False): f"from {figure(low)}",
            (False, True): f"up to {figure(high)}",
        }.get((low > -np.inf, high < np.inf))
        meaning = "time" if key == model._equations.time else model.descriptions.get(key)
        parts = [name * (name != identifier), meaning, unit and f"[{unit}]", span]
        return comment(", ".join(part for part in parts if part).replace(", [", " ["))

    def _grouped(self) -> dict[str, Any]:
        values = dict(self.model.parameters.items())
        for name, shape in self.shapes.items():
            cells = [values.pop(element(name, *at)) for at in np.ndindex(shape)]
            values[name] = np.reshape(cells, shape)
        return values

    def _scheme(self) -> str:
        g, eq = self.graph, self.model._equations
        if not self.states:
            return "static"
        if self.model.dt:
            return "sum"
        used = set(g.needed(self.rates))
        if eq.time and self.variables[eq.time] in used:
            return "rk4"
        states = {self.variables[name] for name in eq.states}
        if states.isdisjoint(used):
            return "sum"
        jumps = any(states.intersection(g.needed([s.gap])) for s in g.switches_of(self.rates))
        fixed = all(g[slope].level <= Level.PARAMETER for slope in self.slopes)
        return "exact" if fixed and not jumps else "rk4"

    @cached_property
    def A(self) -> Array:
        """The rates' slopes in the states, for the exact scheme."""
        g, eq, values = Graph(), self.model._equations, self.model._values()
        names = list(self._given)
        nodes = {k: g.variable(f"x[{i}]", Level.STATE) for i, k in enumerate(names)}
        rates = [*map(Lowering(g, eq, nodes).rate, eq.states)]
        rows = derive(g, rates, unit_seeds([nodes[name] for name in eq.states]))
        n = len(rows)
        kernel = Kernel.of(g, [row.get(j, g.zero) for row in rows for j in range(n)])
        x = np.array([values.get(name, 0.0) for name in names])
        return kernel.evaluate(x, x).reshape(n, n)

    @cached_property
    def hold(self) -> Array:
        return held(self.A, self.dt or 0.0)

    @cached_property
    def hold_substeps(self) -> int:
        """Enough for the series to converge, even if the dynamics become eight times faster."""
        return int(np.ceil(4 * np.abs(np.linalg.eigvals(np.abs(self.A))).max() * self.dt)) or 1

    def fastest_rate(self) -> float:
        A = numeric(self.model, "numpy").jacobians([*self.model.initial.values()])[0]
        if not np.isfinite(A).all():
            raise ExportError(f"{self.model.name!r} has no finite slopes at its initial state.")
        return float(np.abs(np.linalg.eigvals(A)).max())

    @cached_property
    def jacobians(self) -> dict[str, dict[tuple[int, int], int]]:
        eq, n = self.model._equations, len(self.states)
        plain = Lowering(self.graph, eq, self.variables)
        roots = [*map(plain.rate, eq.states), *(plain.named[name] for name in eq.outputs)]
        columns = [self.variables[name] for name in (*eq.states, *eq.inputs)]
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
        g, time = self.graph, self.variables.get(self.model._equations.time or "")
        return any(time in g.needed([switch.gap]) for switch in g.switches_of(self.rates))

    @property
    def output_nodes(self) -> list[int]:
        return [self.live.named[f.name] for f in self.outputs]

    def statements(self, printer: Printer, results: list[tuple[str, int]], place: Any) -> list[str]:
        """Print assignments. ``place`` gives the text of a variable from its owner and name."""
        g, eq = self.graph, self.model._equations
        given = {i: place(*node.data) for i, node in enumerate(g.nodes) if node.op == "variable"}
        barred = re.compile(f"{LOCALS.pattern}|{self.prefix}_.*|{self.prefix.upper()}_.*")
        own = identifiers(eq.definitions, barred)
        targets = {node for _, node in results}
        names = {
            node: own[name]
            for scope in (self.live, self.between)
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
            nodes = [self.graph[node] for node in self.graph.needed(roots)]
            products = (self.shapes[node.data] for node in nodes if node.op == "product")
            plain = sum(bool(node.args) and node.op not in ("product", "element") for node in nodes)
            return plain + sum(2 * rows * columns for rows, columns in products)

        n, rates = len(self.states), cost(self.rates)
        update = {"static": 0, "sum": rates + n, "exact": rates + 2 * n * n}
        stepping = update.get(self.scheme, self.substeps * (4 * rates + 16 * n))
        return cost(self.output_nodes) + stepping + 4 * n

    @property
    def facts(self) -> list[str]:
        """The lines that head every file."""
        model, origin = self.model, self.model._origin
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
        lines = [
            f"{model.name}{designed}",
            f"Generated by symloop {__version__} from the model {model._equations.fingerprint}.",
            f"Sample time: {sample}",
            f"Discretisation: {how}",
            f"Operations in a step: {self.operations}",
        ]
        return [comment(line) for line in lines]
