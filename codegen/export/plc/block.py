"""The function block: the sampled step, with a reset, a manual mode and a status."""

from collections.abc import Iterable, Mapping
from functools import cached_property

from ....symbolic.roles import POSITION
from ...graph.operations import Level
from ...graph.time_ties import ROUNDING_UNITS
from ...printers.procedures import Assign, Comment, Scalar, Statement, Variable, apply, number, read
from ...printers.structured_text import StructuredText
from ...routines.algorithms.least_squares import least_squares
from ...routines.from_graph import GraphStatements, cells, product
from ...routines.inlining import inlined
from ...routines.tensors import Tensor
from ...routines.translation import Translator
from ..hybrid import limits
from ..procedures import hold_procedure, newton_procedure, runge_kutta_procedure
from ..vectors import Vectors
from .interface import Interface
from .manual import Manual
from .unit import CONSTANTS, Unit, broken, remark, render
from .variables import Variables


class Block:
    """Fills ``block.st.j2``, which knows it as ``b``. Its methods give the parts of the body."""

    def __init__(self, manual: Manual, variables: Variables, vectors: Vectors) -> None:
        d = self.d = manual.d
        self.manual, self.variables, self.vectors = manual, variables, vectors
        st = self.dialect = variables.dialect
        self.printer = StructuredText(st.real, st.literal, st.call, variables.name)
        self.translator = Translator(st.epsilon)
        self.interface = Interface(manual, variables, vectors)
        self.fields = self.interface.fields
        self.states = [self.fields["x", f.name] for f in d.states]
        self.index = {f.name: i for i, f in enumerate(d.states)}
        self.own = self._own_variables()
        self.now = {f.name: self._beside(f.name, "now") for f in d.outputs}
        self.automatic = {name: self._beside(name, "automatic") for name in manual.commands}

        self.outputs, self.sources = d.step.overridden(manual.commands)
        named = {manual.automatic[name]: variable for name, variable in self.automatic.items()}
        named |= {
            node: self.now[f.name]
            for f, node in zip(d.outputs, self.outputs)
            if f.name not in manual.commands
        }
        self.at_sample = self._statements_for({k: v for k, v in named.items() if d.graph[k].args})

    def unit(self) -> Unit:
        d, st = self.d, self.dialect
        own = {name: variable.name for name, variable in self.own.items()}
        own |= {name: self.variables.name(self.printer.counter(name)) for name in "ij"}
        rounds = limits(st.epsilon)["event_rounds"]
        context = {"b": self, "d": d, "v": own, "st": st, "f": st.call, "event_rounds": rounds}
        body = broken(render("block.st.j2", remark=remark, **context).splitlines())
        about = ["Call it once every sample. An input that is not wired keeps its value."]
        return Unit(st.prefix, about, None, self.variables.sections(body), body)

    def _own_variables(self) -> dict[str, Variable]:
        """Declare what the template may use. What it does not use is left out."""
        d, local = self.d, self.variables.local
        n, events, delays = len(d.states), len(d.events), len(d.delayed)
        unit = f" [{d.model.time_unit}]" if d.model.time_unit else ""
        identifier = self.variables.names.claim("sample_time")
        own = {
            "dt": self.variables.declare(CONSTANTS, identifier, float, d.dt or 0.0, unit.strip()),
            "started": local("started", bool),
            "initial": local("initial_state", float, n, value=[f.value for f in d.states]),
            "state": local("state", float, n, note="as the last good sample left it"),
            "carry": local("carry", float, n, note="what rounding has kept out of it so far"),
            "x": local("next_state", float, n),
            "rates": local("rates", float, n),
            "change": local("change", float, n),
            "sum": local("sum"),
            "is_good": local("is_good", bool),
            "is_fading": local("is_fading", bool, note="from manual to automatic"),
            "faded": local("faded_samples", int),
            "moves": local(
                "moves",
                float,
                len(self.manual.following),
                note="of the integrators, in manual control",
            ),
            "weights": local("weights", float, 3 * delays),
            "sources": local("sources", float, delays, note="what each dead time is given"),
            "newest": local("newest", int, delays, note="the place of each ring's last sample"),
            "lag": local("lag", int),
            "was_true": local("was_true", bool, events, note="each event's last condition"),
            "is_true": local("is_true", bool, events),
            "truth": local("truth", float, events),
            "is_due": local("is_due", bool, events),
            "any_due": local("any_due", bool),
            "round": local("event_round", int),
        }
        if d.scheme == "exact":
            note = "takes the rates to one sample's change"
            own["hold"] = local("hold", float, n, n, value=d.hold, note=note)
            own["is_stale"] = local("hold_is_stale", bool)
        for k, ring in enumerate(d.rings):
            note = f"holds a dead time of up to {ring.longest:.6g}{unit}"
            own[f"ring_{k}"] = local(f"ring_{k + 1}", float, ring.samples, note=note)
        return own

    def _beside(self, output: str, suffix: str) -> Variable:
        return self.variables.local(f"{self.fields['out', output].name}_{suffix}")

    @cached_property
    def fading(self) -> dict[str, tuple[str, str]]:
        """For each command that fades: its last manual value, and its step from automatic."""
        return {
            name: (self._beside(name, "left").name, self._beside(name, "bump").name)
            for name in filter(self.manual.fades, self.manual.commands)
        }

    @cached_property
    def positions(self) -> dict[str, int]:
        """The index of each command's rate limiter among the states."""
        found = {name: self.manual.own(POSITION, name) for name in self.manual.commands}
        return {name: self.index[state] for name, state in found.items() if state}

    @property
    def without_change(self) -> list[int]:
        """The indices of the states that follow the manual values or stand still then."""
        return sorted(
            [*self.positions.values(), *map(self.index.__getitem__, self.manual.integrators)]
        )

    @cached_property
    def hold_parameters(self) -> list[tuple[Variable, Variable]]:
        """Those that the hold matrix depends on, each with the copy that it was made for."""
        d, g = self.d, self.d.graph
        used = [g[node] for node in g.needed(d.step.linear_part if d.scheme == "exact" else ())]
        identifiers = {d.places[n.data][1] for n in used if n.op == "variable" and n.data[0] == "p"}
        identifiers |= {d.matrix(n.data)[0] for n in used if n.op == "product"}
        found = [(self.fields["p", f.name], f) for f in d.parameters if f.identifier in identifiers]
        return [
            (now, self.variables.local(f"{now.name}_in_hold", float, *now.shape, value=f.value))
            for now, f in found
        ]

    @property
    def routine_parameters(self) -> list[str]:
        """The single numbers that go into a routine, whose comparisons could swallow a NaN."""
        g = self.d.graph
        calls = [node for node in g.needed(self.d.step.outputs) if g[node].op == "call"]
        used = {g[node].data for node in g.needed(calls) if g[node].op == "variable"}
        return [v.name for key, v in self.fields.items() if key[0] == "p" and key in used]

    @cached_property
    def _places(self) -> dict[tuple, Scalar]:
        """The value of each of the graph's variables."""
        d = self.d
        groups = {"x": d.variables, "in": d.inputs, "p": d.parameters}
        found = {(k, f.identifier): self.fields[k, f.name] for k, g in groups.items() for f in g}
        found |= {("held", f.identifier): self.now[f.name] for f in d.outputs}
        places = {
            place: read(found[owner, identifier], *map(number, index))
            for place, (owner, identifier, *index) in d.places.items()
        }
        rounding = number(ROUNDING_UNITS * self.dialect.epsilon)
        return places | {("dt",): read(self.own["dt"]), ("time rounding",): rounding}

    def _statements_for(
        self, named: Mapping[int, Variable] = {}, places: Mapping[tuple, Scalar] = {}
    ) -> GraphStatements:
        d = self.d
        definitions = {node: Variable(name, float) for node, name in d.definitions.items()}
        return GraphStatements(
            d.graph,
            self.translator,
            {**self._places, **places}.__getitem__,
            lambda matrix: self.fields["p", matrix],
            {**definitions, **named},
        )

    def _text(self, statements: Iterable[Statement]) -> str:
        return "\n".join(self.printer.lines(list(statements)))

    def _into(self, array: str, nodes: Mapping[int, int]) -> list[tuple[Scalar, int]]:
        return [(read(self.own[array], number(i)), node) for i, node in nodes.items()]

    def results(self, function: str, array: str) -> str:
        """Return one of the ``hybrid_results``, from the variables as they are now."""
        nodes = self.d.hybrid_results().get(function, {})
        return self._text(self._statements_for().assign(self._into(array, nodes)))

    def limit(self, command: str, target: Variable, value: Variable | float) -> str:
        """Return statements that give the target this value, within the command's limits."""
        place, given = ("given",), read(value) if isinstance(value, Variable) else number(value)
        node = self.manual.limited(command, self.d.graph.variable(place, Level.HELD))
        return self._text(
            self._statements_for(places={place: given}).assign([(read(target), node)])
        )

    def reset(self, event: int) -> str:
        """Return what an event does. All its new values are worked out before any is stored."""
        nodes = self.d.hybrid_results()[f"reset_{event}"]
        results = self._into("x", nodes)
        stores = [Assign(read(self.states[i]), new) for i, (new, _) in zip(nodes, results)]
        return self._text([*self._statements_for().assign(results), *stores])

    def pack(self) -> str:
        return self._text(map(Assign, cells(self.own["x"]), map(read, self.states)))

    def unpack(self, array: str) -> str:
        return self._text(map(Assign, map(read, self.states), cells(self.own[array])))

    def solve(self) -> str:
        return self._text(self._solve({}))

    def _solve(self, places: Mapping[tuple, Scalar]) -> list[Statement]:
        """Return Newton's method on the unknowns. A failure makes ``is_good`` false."""
        d = self.d
        unknowns = [read(self.fields["x", f.name]) for f in d.unknowns]
        z, is_solved = Variable("unknowns", float, (len(unknowns),)), Variable("is_solved", bool)
        nodes = d.hybrid_results()["residuals"]

        def residuals(_: Tensor, out: Tensor) -> list[Statement]:
            results = [(out.at(number(i)), node) for i, node in nodes.items()]
            found = self._statements_for(places=places).assign(results)
            return [*map(Assign, unknowns, cells(z)), *found]

        search = newton_procedure(d, self.dialect.epsilon)
        is_good = read(self.own["is_good"])
        return [
            Comment("Solve for the algebraic unknowns by Newton's method."),
            *map(Assign, cells(z), unknowns),
            *inlined(search, {"z": Tensor.of(z)}, read(is_solved), residuals),
            *map(Assign, unknowns, cells(z)),
            Assign(is_good, apply("and", is_good, read(is_solved))),
        ]

    def update_hold(self) -> str:
        d = self.d

        def slope(w: Tensor, dx: Tensor) -> list[Statement]:
            places = {("w", i): w.at(number(i)) for i in range(len(d.states))}
            results = [(dx.at(number(i)), node) for i, node in enumerate(d.step.linear_part)]
            return self._statements_for(places=places).assign(results)

        series, hold = hold_procedure(d, self.dialect.epsilon), Tensor.of(self.own["hold"])
        return self._text(inlined(series, {"hold": hold}, read(self.own["is_good"]), slope))

    @property
    def _later(self) -> list[int]:
        """What the step needs after the commands."""
        d = self.d
        rates = d.rates if d.scheme != "rk4" else []
        return [*self.outputs, *self.sources, *rates, *d.step.following.values()]

    def commands(self) -> str:
        results = [(read(v), self.manual.automatic[name]) for name, v in self.automatic.items()]
        return self._text(self.at_sample.assign(results, self._later))

    def other_outputs(self) -> str:
        results = [
            (read(self.now[f.name]), node)
            for f, node in zip(self.d.outputs, self.outputs)
            if f.name not in self.automatic
        ]
        results += self._into("sources", dict(enumerate(self.sources)))
        return self._text(self.at_sample.assign(results, self._later))

    def tracking(self) -> str:
        """Return the statements that give the integrators' ``moves``. They run only in manual."""
        manual, moves, statements = self.manual, self.own["moves"], self.at_sample.in_branch()
        if not manual.is_coupled:
            return self._text(statements.assign(list(zip(cells(moves), manual.moves()))))
        rows = manual.weighted_rows()
        slopes = Variable("slopes", float, (len(rows), *moves.shape))
        errors = Variable("errors", float, (len(rows),))
        nodes = [*(node for row in rows for node in row[:-1]), *(row[-1] for row in rows)]
        solver = self.translator.procedure(least_squares, [slopes, errors, moves], {})
        arguments = {"slopes": slopes, "errors": errors, "moves": moves}
        return self._text(
            statements.assign(list(zip(cells(slopes) + cells(errors), nodes)))
            + inlined(solver, {name: Tensor.of(array) for name, array in arguments.items()})
        )

    def assign(self) -> str:
        nodes = self.d.hybrid_results()["assign"]
        return self._text(self.at_sample.assign(self._into("x", nodes), self._later))

    def rates(self) -> str:
        return self._text(self.at_sample.assign(self._into("rates", dict(enumerate(self.d.rates)))))

    def hold_product(self) -> str:
        own = self.own
        return self._text(product(own["hold"], Tensor.of(own["rates"]), own["change"]))

    def runge_kutta(self) -> str:
        """Return the steps that give ``change``. They leave other values in the named states."""
        d, start = self.d, Variable("start", float, (len(self.states),))
        states = [*map(read, self.states)]

        def rates(x: Tensor, elapsed: Tensor, dx: Tensor) -> list[Statement]:
            found: list[Statement] = [Assign(v, x.at(number(i))) for i, v in enumerate(states)]
            places = {}
            if time := d.step.equations.time:
                places["in", time] = later = read(Variable("stage_time", float))
                found.append(Assign(later, apply("add", self._places["in", time], elapsed.at())))
            if d.unknowns:
                found += self._solve(places)
            results = [(dx.at(number(i)), node) for i, node in enumerate(d.rates)]
            return found + self._statements_for(places=places).assign(results)

        steps = runge_kutta_procedure(d, self.dialect.epsilon)
        arguments = {"x": Tensor.of(start), "change": Tensor.of(self.own["change"])}
        return self._text(
            [*map(Assign, cells(start), states), *inlined(steps, arguments, external=rates)]
        )
