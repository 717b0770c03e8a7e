"""A plant put together from tanks, mixers, splitters and settlers, joined by named streams."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from ..calculus import substitute
from ..model import Model
from ..names import Name, Values, names_of, numbers, pairs, positive, resolve
from ..support.errors import ModelError
from .reactions import Reactions

# Takács, Patry and Nolasco's settling parameters, with the values of the BSM1 benchmark.
_SETTLING = {
    "v0_max": (250, "m/d"),  # the highest settling velocity in practice
    "v0": (474, "m/d"),  # the highest in theory, after Vesilind
    "r_h": (0.000576, "m^3/g"),  # for hindered settling, at high concentrations
    "r_p": (0.00286, "m^3/g"),  # for flocculent settling, at low ones
    "f_ns": (0.00228, "1"),  # the share of the feed's solids that does not settle
    "X_t": (3000, "g/m^3"),  # above the feed, a layer thicker than this limits the flux into it
}
_OXYGEN_SATURATION = 8.0  # g/m³, as in BSM1
_INITIAL_SOLIDS = 1000.0  # g/m³ in each layer: a start between clear water and thickened sludge


class _BulkFlow(NamedTuple):
    """How the water moves in a settler. The velocities are flows per area."""

    feed_layer: int  # counted from 1, the top
    feed: sp.Expr
    up: sp.Expr  # above the feed layer
    down: sp.Expr  # below it


class Flowsheet:
    """A treatment plant put together from tanks, mixers, splitters and settlers.

    Units are joined by named streams. Stream ``s`` has the flow ``Q_s``, and the concentration
    ``SNH_s`` of a component ``SNH``. If the reactions name their solids, it has ``TSS_s`` too. A
    stream may be used before the unit that makes it is added, which is how recycles close.

    Lengths are in metres, concentrations in g/m³ and time in days.

    Parameters
    ----------
    reactions : Reactions
        The components that every stream carries, and the processes in every tank.
    name : str
        The name of the model.

    Raises
    ------
    ModelError
        From the methods, if a stream is made twice, fed to two units, or used but never made.

    Examples
    --------
    Two tanks in series, in which a substrate decays:

    >>> import sympy as sp
    >>> import symloop as sl
    >>> S, k = sp.symbols("S k")
    >>> decay = sl.Reactions({S: 10}, {"decay": (k * S, {S: -1})}, parameters={k: 2})
    >>> works = sl.Flowsheet(decay)
    >>> works.influent("in", flow=1000, concentrations={S: 200})
    >>> works.tank("first", "in", volume=500)
    >>> works.tank("second", "first", volume=500)
    >>> plant = works.model(outputs=["S_second"])
    >>> plant.expand(plant.states["S_second"])
    Q_in*(S_first - S_second)/V_second - S_second*k
    """

    def __init__(self, reactions: Reactions, name: str = "plant") -> None:
        self.reactions = reactions
        self.name = name
        # The arguments of the Model, which each unit adds to.
        self._states: dict[sp.Symbol, sp.Expr] = {}
        self._definitions: dict[sp.Symbol, sp.Expr] = {}
        self._initial: dict[sp.Symbol, float] = {}
        self._inputs: dict[sp.Symbol, float] = {}
        self._parameters: dict[Name, float] = dict(reactions.parameters.items())
        self._units: dict[Name, str] = {
            variable: unit
            for variable, unit in reactions.units.items()
            if variable not in reactions.components  # those get their units stream by stream
        }
        self._streams_made: list[str] = []
        self._streams_used: list[str] = []

    def influent(self, name: str, flow: float, concentrations: Values) -> None:
        """Add a stream that enters the plant. Its flow and its concentrations are parameters.

        Parameters
        ----------
        name : str
            The new stream.
        flow : float
            In m³/d.
        concentrations : dict
            By component. Those left out are zero.
        """
        components = self.reactions.components
        contents = dict.fromkeys(components, 0.0) | numbers(concentrations, components, "component")
        self._add_stream(
            name, flow, contents, flow_in=self._parameters, contents_in=self._parameters
        )

    def mix(self, name: str, feeds: Sequence[str]) -> None:
        """Add the stream that several make together. A mixer has no volume, and so no state.

        Parameters
        ----------
        name : str
            The new stream.
        feeds : list of str
            The streams to mix.
        """
        streams = self._use(feeds)
        Q = _symbol("Q", name)
        contents = {
            component: _load(component, streams) / Q for component in self.reactions.components
        }
        self._add_computed_stream(name, _total_flow(streams), contents)

    def split(self, feed: str, flows: Mapping[str, float], rest: str) -> None:
        """Draw streams off a feed. All of them have the feed's concentrations.

        Parameters
        ----------
        feed : str
            The stream to split.
        flows : dict
            Each new stream with its nominal flow, in m³/d. These flows are inputs of the model.
        rest : str
            The new stream that takes what is left.
        """
        feed_flow = _total_flow(self._use(feed))
        contents = self._contents(feed)
        drawn = self._draw_off(flows, contents)
        self._add_computed_stream(rest, feed_flow - drawn, contents)

    def tank(
        self, name: str, feeds: str | Sequence[str], volume: float, KLa: float | None = None
    ) -> None:
        """Add a completely mixed tank of constant volume, in which the reactions run.

        Its concentrations are states, and are those of its outflow.

        Parameters
        ----------
        name : str
            The tank, and the stream that leaves it.
        feeds : str or list of str
            The streams that enter it.
        volume : float
            In m³. It becomes the parameter ``V_<name>``.
        KLa : float, optional
            Aerates the tank. It is the nominal value of the input ``KLa_<name>``, in 1/d. The
            oxygen ``O`` gains ``KLa (O_sat - O)``, where the parameter ``O_sat`` is 8 g/m³.
        """
        reactions, contents = self.reactions, self._contents(name)
        streams = self._use(feeds)
        Q = _symbol("Q", name)
        V = self._add(self._parameters, _symbol("V", name), positive(volume, "a volume"), "m^3")

        rates = {}
        for component, c in contents.items():
            if len(streams) == 1:
                rates[component] = Q / V * (_symbol(component, streams[0]) - c)
            else:
                rates[component] = (_load(component, streams) - Q * c) / V

        for number, process in enumerate(reactions.processes.values(), start=1):
            rho = self._define(_symbol(f"rho_{number}", name), substitute(process.rate, contents))
            for component, coefficient in process.stoichiometry.items():
                if component in contents:  # and not untracked
                    rates[component] += substitute(coefficient, contents) * rho

        if KLa is not None:
            oxygen = reactions.oxygen
            if oxygen is None:
                raise ModelError("aeration needs the reactions to name their oxygen component.")
            saturation, transfer = _symbol(oxygen, "sat"), _symbol("KLa", name)
            self._add(self._parameters, saturation, _OXYGEN_SATURATION, reactions.units.get(oxygen))
            self._add(self._inputs, transfer, KLa, "1/d")
            rates[oxygen] += transfer * (saturation - contents[oxygen])

        flow = _total_flow(streams)
        self._add_stream(name, flow, rates, flow_in=self._definitions, contents_in=self._states)
        for component, typical in reactions.components.items():
            self._initial[contents[component]] = typical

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
        """Add a layered settler after Takács, in which nothing reacts.

        Its states are ``TSS_<name>_1``, at the top, and so on down, and the same for each soluble
        component. Particulates leave in the proportions that the feed has. The settling parameters,
        such as ``v0_<name>``, have the values of the BSM1 benchmark.

        Parameters
        ----------
        name : str
            The settler.
        feed : str
            The stream that enters it.
        effluent : str
            The new stream that leaves the top layer, with the flow that the underflows leave over.
        underflows : dict
            Each new stream from the bottom layer with its nominal flow, in m³/d. These flows are
            inputs of the model.
        area : float
            In m². It becomes the parameter ``area_<name>``.
        height : float
            In m. It becomes the parameter ``height_<name>``.
        layers : int
            The number of layers, which are equally thick.
        feed_layer : int
            The layer that the feed enters, counted from 1 at the top.

        References
        ----------
        I. Takács, G. G. Patry and D. Nolasco, "A dynamic model of the clarification-thickening
        process", Water Research 25(10), 1991.
        """
        reactions = self.reactions
        if reactions.solids is None or not reactions.particulates:
            raise ModelError("a settler needs the reactions to name their particulates and solids.")
        if feed_layer not in range(1, layers + 1):
            raise ModelError(f"the feed layer must be from 1, the top, to {layers}.")
        feed_flow = _total_flow(self._use(feed))
        A, H = _symbol("area", name), _symbol("height", name)
        self._add(self._parameters, A, positive(area, "the area"), "m^2")
        self._add(self._parameters, H, positive(height, "the height"), "m")
        up = self._define(_symbol("v_up", name), _symbol("Q", effluent) / A)
        down = self._define(_symbol("v_down", name), feed_flow / A - up)
        bulk = _BulkFlow(feed_layer=feed_layer, feed=feed_flow / A, up=up, down=down)

        places = [f"{name}_{layer}" for layer in range(1, layers + 1)]
        # Through the top of each layer, and the floor. Nothing settles in or out of the settler.
        settling = [0, *self._settling_fluxes(name, places, feed, feed_layer), 0]
        solubles = [c for c in reactions.components if c not in reactions.particulates]
        for quantity in ("TSS", *solubles):
            profile = [_symbol(quantity, place) for place in places]
            unit = "g/m^3" if quantity == "TSS" else reactions.units.get(quantity)
            for j, state in enumerate(profile):
                net_flux = _bulk_flux(bulk, profile, j, _symbol(quantity, feed))
                if quantity == "TSS":
                    net_flux += settling[j] - settling[j + 1]
                self._add(self._states, state, sp.Mul(layers, 1 / H, net_flux), unit)
                self._initial[state] = reactions.components.get(quantity, _INITIAL_SOLIDS)

        drawn = self._draw_off(underflows, self._leaving_layer(places[-1], feed))
        self._add_computed_stream(effluent, feed_flow - drawn, self._leaving_layer(places[0], feed))

    def model(
        self, outputs: Values | Iterable[Name] | None = None, bounds: Values | None = None
    ) -> Model:
        """Return the plant as a Model.

        Parameters
        ----------
        outputs : dict or list, optional
            As for ``Model``. The default is every state.
        bounds : dict, optional
            ``(low, high)`` by variable. Any other state or input is bounded below by zero.
        """
        for stream in self._streams_used:
            resolve(stream, self._streams_made, "stream")
        model = Model(
            name=self.name,
            states=self._states,
            definitions=self._definitions,
            inputs=self._inputs,
            parameters=self._parameters,
            outputs=outputs,
            initial=self._initial,
            bounds=dict.fromkeys([*self._states, *self._inputs], (0, None)),
            units=self._units,
        )
        return model.with_bounds(bounds or {})

    # The settler's parts.

    def _settling_fluxes(
        self, name: str, places: Sequence[str], feed: str, feed_layer: int
    ) -> list[sp.Symbol]:
        """Define and return the flux of solids from each layer to the one below it."""
        v0_max, v0, r_h, r_p, f_ns, X_t = (
            self._add(self._parameters, _symbol(parameter, name), value, unit)
            for parameter, (value, unit) in _SETTLING.items()
        )
        X = [_symbol("TSS", place) for place in places]

        # The gravity flux: what would settle from each layer, by the double-exponential velocity.
        # Min and Max stay unevaluated, since sympy would try to order their arguments, slowly.
        G = []
        for place, solids in zip(places, X):
            unsettleable = f_ns * _symbol("TSS", feed)
            settleable = self._define(_symbol("settleable", place), solids - unsettleable)
            velocity = v0 * (sp.exp(-r_h * settleable) - sp.exp(-r_p * settleable))
            velocity = sp.Max(0, sp.Min(v0_max, velocity, evaluate=False), evaluate=False)
            G.append(self._define(_symbol("G", place), velocity * solids))

        # A layer takes in no more than it can pass on, unless it is a thin one above the feed.
        J = []
        for j, place in enumerate(places[:-1]):
            flux = sp.Min(G[j], G[j + 1], evaluate=False)
            if j + 1 < feed_layer:
                flux = sp.Piecewise((G[j], X[j + 1] <= X_t), (flux, True))
            J.append(self._define(_symbol("J", place), flux))
        return J

    def _leaving_layer(self, place: str, feed: str) -> dict[str, sp.Expr]:
        """Return the concentrations of a stream that leaves a settler's layer."""
        thickening = _symbol("TSS", place) / _symbol("TSS", feed)
        contents = self._contents(place)
        for component in self.reactions.particulates:
            contents[component] = _symbol(component, feed) * thickening
        return contents

    # Streams.

    def _contents(self, stream: str) -> dict[str, sp.Expr]:
        """Return the symbol of each component's concentration in a stream."""
        return {component: _symbol(component, stream) for component in self.reactions.components}

    def _use(self, feeds: str | Sequence[str]) -> list[str]:
        """Record that these streams enter a unit, and return their names."""
        streams = names_of(feeds)
        for stream in streams:
            if stream in self._streams_used:
                raise ModelError(f"the stream {stream!r} is fed to two units. Split it first.")
            self._streams_used.append(stream)
        return streams

    def _draw_off(self, flows: Mapping[str, float], contents: Mapping[str, sp.Expr]) -> sp.Expr:
        """Add streams whose flows are inputs, and return their total flow."""
        for name, flow in pairs(flows, "the flows"):
            self._add_stream(
                name, flow, contents, flow_in=self._inputs, contents_in=self._definitions
            )
        return _total_flow(flows)

    def _add_computed_stream(
        self, name: str, flow: sp.Expr, contents: Mapping[str, sp.Expr]
    ) -> None:
        self._add_stream(
            name, flow, contents, flow_in=self._definitions, contents_in=self._definitions
        )

    def _add_stream(
        self,
        name: str,
        flow: sp.Expr | float,
        contents: Mapping[str, sp.Expr | float],
        *,
        flow_in: dict,
        contents_in: dict,
    ) -> None:
        """Declare a stream's flow in one group of variables, and its contents in another."""
        if name in self._streams_made:
            raise ModelError(f"two units both make the stream {name!r}.")
        self._streams_made.append(name)
        self._add(flow_in, _symbol("Q", name), flow, "m^3/d")
        for component, value in contents.items():
            unit = self.reactions.units.get(component)
            self._add(contents_in, _symbol(component, name), value, unit)
        if self.reactions.solids is not None:
            solids = substitute(self.reactions.solids, self._contents(name))
            self._add(self._definitions, _symbol("TSS", name), solids, "g/m^3")

    # Variables.

    def _add(
        self, group: dict, symbol: sp.Symbol, value: sp.Expr | float, unit: str | None
    ) -> sp.Symbol:
        """Declare a variable in a group, such as the inputs, and return its symbol."""
        group[symbol] = value
        if unit and self.reactions.units:  # reactions without units give a model without them
            self._units[symbol] = unit
        return symbol

    def _define(self, symbol: sp.Symbol, expression: sp.Expr) -> sp.Symbol:
        return self._add(self._definitions, symbol, expression, unit=None)


def _symbol(quantity: str, place: str) -> sp.Symbol:
    return sp.Symbol(f"{quantity}_{place}")


def _total_flow(streams: Iterable[str]) -> sp.Expr:
    return sp.Add(*[_symbol("Q", stream) for stream in streams])


def _load(component: str, streams: Iterable[str]) -> sp.Expr:
    """Return the mass flow of a component in these streams."""
    return sp.Add(*[_symbol("Q", stream) * _symbol(component, stream) for stream in streams])


def _bulk_flux(bulk: _BulkFlow, c: Sequence[sp.Symbol], j: int, c_feed: sp.Symbol) -> sp.Expr:
    """Return the net flux that the water carries into the layer whose concentration is ``c[j]``."""
    layer = j + 1
    if layer < bulk.feed_layer:
        return bulk.up * (c[j + 1] - c[j])
    if layer > bulk.feed_layer:
        return bulk.down * (c[j - 1] - c[j])
    return bulk.feed * (c_feed - c[j])
