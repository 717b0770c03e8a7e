"""A plant put together from tanks, mixers, splitters and settlers, joined by named streams."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy as sp

from ..calculus import substitute
from ..model import Model
from ..names import Name, Values, names_of, numbers, pairs, positive, resolve
from ..support.errors import ModelError
from .reactions import Reactions

# Takács, Patry and Nolasco's settling parameters, with the values of the BSM1 benchmark.
_SETTLING = {
    "v0_max": (250, "m/d"),
    "v0": (474, "m/d"),
    "r_h": (0.000576, "m^3/g"),
    "r_p": (0.00286, "m^3/g"),
    "f_ns": (0.00228, "1"),
    "X_t": (3000, "g/m^3"),
}


def _at(what: str, stream: str) -> sp.Symbol:
    return sp.Symbol(f"{what}_{stream}")


class Flowsheet:
    """Stream ``s`` has the flow ``Q_s``, and ``SNH_s`` for a component ``SNH``.

    A stream may be used before the unit that makes it is added, which is how recycles close.
    Lengths are in metres, concentrations in g/m³ and time in days.
    """

    def __init__(self, reactions: Reactions, name: str = "plant") -> None:
        self.reactions, self.name = reactions, name
        self._states: dict[sp.Symbol, sp.Expr] = {}
        self._definitions: dict[sp.Symbol, sp.Expr] = {}
        self._initial: dict[sp.Symbol, float] = {}
        self._inputs: dict[sp.Symbol, float] = {}
        self._parameters: dict[Name, float] = dict(reactions.parameters.items())
        self._units: dict[Name, str] = {
            k: u for k, u in reactions.units.items() if k not in reactions.components
        }
        self._made: list[str] = []
        self._used: list[str] = []

    def _add(self, group: dict, symbol: sp.Symbol, value: Any, unit: str | None) -> sp.Symbol:
        group[symbol] = value
        if unit and self.reactions.units:
            self._units[symbol] = unit
        return symbol

    def _stream(
        self, name: str, flow: Any, contents: Mapping[str, Any], group: dict, flows: dict
    ) -> None:
        if name in self._made:
            raise ModelError(f"two units both make the stream {name!r}.")
        self._made.append(name)
        self._add(flows, _at("Q", name), flow, "m^3/d")
        for component, value in contents.items():
            self._add(group, _at(component, name), value, self.reactions.units.get(component))
        if self.reactions.solids is not None:
            solids = substitute(self.reactions.solids, self._contents(name))
            self._add(self._definitions, _at("TSS", name), solids, "g/m^3")

    def _contents(self, stream: str) -> dict[str, sp.Symbol]:
        return {component: _at(component, stream) for component in self.reactions.components}

    def _take(self, feeds: str | Sequence[str]) -> tuple[sp.Expr, dict[str, sp.Expr]]:
        """Return the total flow of the feeds, and the load of each component."""
        streams = names_of(feeds)
        for stream in streams:
            if stream in self._used:
                raise ModelError(f"the stream {stream!r} is fed to two units. Split it first.")
            self._used.append(stream)
        components = self.reactions.components
        loads = {k: sp.Add(*[_at("Q", s) * _at(k, s) for s in streams]) for k in components}
        return sp.Add(*[_at("Q", stream) for stream in streams]), loads

    def _draw(self, draws: Mapping[str, float], contents: Mapping[str, sp.Expr]) -> sp.Expr:
        for name, flow in pairs(draws, "the flows"):
            self._stream(name, flow, contents, self._definitions, self._inputs)
        return sp.Add(*[_at("Q", name) for name in draws])

    def influent(self, name: str, flow: float, concentrations: Values) -> None:
        """Add a stream whose flow and concentrations are parameters. Those left out are zero."""
        known = self.reactions.components
        contents = dict.fromkeys(known, 0.0) | numbers(concentrations, known, "component")
        self._stream(name, flow, contents, self._parameters, self._parameters)

    def mix(self, name: str, feeds: Sequence[str]) -> None:
        """Add the stream that the feeds make together."""
        flow, loads = self._take(feeds)
        contents = {component: load / _at("Q", name) for component, load in loads.items()}
        self._stream(name, flow, contents, self._definitions, self._definitions)

    def split(self, feed: str, flows: Mapping[str, float], rest: str) -> None:
        """Draw streams off the feed. Their flows are inputs, and ``rest`` takes what is left."""
        flow, contents = self._take(feed)[0], self._contents(feed)
        left = flow - self._draw(flows, contents)
        self._stream(rest, left, contents, self._definitions, self._definitions)

    def tank(
        self, name: str, feeds: str | Sequence[str], volume: float, KLa: float | None = None
    ) -> None:
        """Add a mixed tank, whose contents are the states and its outflow. ``KLa`` is an input."""
        reactions, own = self.reactions, self._contents(name)
        flow, loads = self._take(feeds)
        V = self._add(self._parameters, _at("V", name), positive(volume, "a volume"), "m^3")
        Q, single = _at("Q", name), len(names_of(feeds)) == 1
        rates = {
            k: Q / V * (_at(k, *names_of(feeds)) - c) if single else (loads[k] - Q * c) / V
            for k, c in own.items()
        }
        for i, (rate, stoichiometry) in enumerate(reactions.processes.values()):
            rho = self._add(
                self._definitions, _at(f"rho_{i + 1}", name), substitute(rate, own), None
            )
            for component in stoichiometry.keys() & own.keys():
                rates[component] += substitute(stoichiometry[component], own) * rho
        if KLa is not None:
            if reactions.oxygen is None:
                raise ModelError("aeration needs the reactions to name their oxygen component.")
            unit = reactions.units.get(reactions.oxygen)
            saturation = self._add(self._parameters, _at(reactions.oxygen, "sat"), 8.0, unit)
            transfer = self._add(self._inputs, _at("KLa", name), KLa, "1/d")
            rates[reactions.oxygen] += transfer * (saturation - own[reactions.oxygen])
        self._stream(name, flow, rates, self._states, self._definitions)
        self._initial |= {own[k]: value for k, value in reactions.components.items()}

    def settler(
        self,
        name: str,
        feed: str,
        effluent: str,
        underflows: Mapping[str, float],
        *,
        area: float,
        height: float,
        layers: int = 10,
        feed_layer: int = 5,
    ) -> None:
        """Add a Takács settler, with layer 1 on top. The flows of the underflows are inputs.

        Its states are ``TSS_<name>_1`` and so on, and the same for each soluble. Particulates
        leave in the proportions that the feed has.
        """
        reactions = self.reactions
        if reactions.solids is None or not reactions.particulates:
            raise ModelError("a settler needs the reactions to name their particulates and solids.")
        if feed_layer not in range(1, layers + 1):
            raise ModelError(f"the feed layer must be from 1, the top, to {layers}.")
        flow = self._take(feed)[0]
        A = self._add(self._parameters, _at("area", name), positive(area, "the area"), "m^2")
        H = self._add(self._parameters, _at("height", name), positive(height, "the height"), "m")
        up = self._add(self._definitions, _at("v_up", name), _at("Q", effluent) / A, None)
        down = self._add(self._definitions, _at("v_down", name), flow / A - up, None)

        def profile(what: str) -> list[sp.Symbol]:
            return [_at(what, f"{name}_{j + 1}") for j in range(layers)]

        solubles = [k for k in reactions.components if k not in reactions.particulates]
        settling = [0, *self._fluxes(name, profile("TSS"), _at("TSS", feed), feed_layer), 0]
        for what in ("TSS", *solubles):
            c = profile(what)
            for j, state in enumerate(c):
                if j + 1 == feed_layer:
                    carried = flow / A * (_at(what, feed) - state)
                else:
                    carried = (
                        up * (c[j + 1] - state) if j < feed_layer else down * (c[j - 1] - state)
                    )
                gained = carried + (settling[j] - settling[j + 1] if what == "TSS" else 0)
                unit = "g/m^3" if what == "TSS" else reactions.units.get(what)
                self._add(self._states, state, sp.Mul(layers, 1 / H, gained), unit)
                self._initial[state] = reactions.components.get(what, 1000.0)

        def leaving(j: int) -> dict[str, sp.Expr]:
            thickening = profile("TSS")[j] / _at("TSS", feed)
            feeding = self._contents(feed).items()
            return {k: profile(k)[j] if k in solubles else c * thickening for k, c in feeding}

        overflow = flow - self._draw(underflows, leaving(-1))
        self._stream(effluent, overflow, leaving(0), self._definitions, self._definitions)

    def _fluxes(
        self, name: str, X: list[sp.Symbol], feed: sp.Symbol, feed_layer: int
    ) -> list[sp.Symbol]:
        """Return the flux of solids from each layer to the one below it."""
        v0_max, v0, r_h, r_p, f_ns, X_t = (
            self._add(self._parameters, _at(key, name), *value) for key, value in _SETTLING.items()
        )
        G, J = [], []
        for j, solids in enumerate(X, 1):
            excess = self._add(
                self._definitions, _at("settleable", f"{name}_{j}"), solids - f_ns * feed, None
            )
            speed = v0 * (sp.exp(-r_h * excess) - sp.exp(-r_p * excess))
            speed = sp.Max(0, sp.Min(v0_max, speed, evaluate=False), evaluate=False)
            G.append(self._add(self._definitions, _at("G", f"{name}_{j}"), speed * solids, None))
        for j in range(1, len(X)):
            flux = sp.Min(G[j - 1], G[j], evaluate=False)
            if j < feed_layer:
                flux = sp.Piecewise((G[j - 1], X[j] <= X_t), (flux, True))
            J.append(self._add(self._definitions, _at("J", f"{name}_{j}"), flux, None))
        return J

    def model(
        self, outputs: Values | Iterable[Name] | None = None, bounds: Values | None = None
    ) -> Model:
        """Return the plant. States and inputs are at least zero, unless ``bounds`` says more."""
        for stream in self._used:
            resolve(stream, self._made, "stream")
        model = Model(
            self._states,
            self._inputs,
            self._parameters,
            outputs,
            self._initial,
            dict.fromkeys([*self._states, *self._inputs], (0, None)),
            definitions=self._definitions,
            name=self.name,
            units=self._units,
        )
        return model.with_bounds(bounds or {})
