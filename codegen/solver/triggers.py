"""A program's events: their triggers, conditions and resets (runtime/events.c)."""

from collections.abc import Callable, Mapping, Sequence

import sympy as sp

from ...symbolic.events import Rule
from ...symbolic.support.errors import ModelError
from ..graph.autodiff import Tangents, derive
from ..graph.lowering import Lowering
from ..graph.operations import Graph, Level, Switch
from ..graph.sampled_step import condition_of
from .slots import SlotNodes


class PlantEvents:
    """Lowers events whose conditions read the sign of each trigger from a slot.

    ``signs`` has the nodes of those slots, in the order of ``triggers``. ``rounded`` is applied to
    each trigger, and ``flows`` are the tangents of what moves without a jump.
    """

    def __init__(
        self,
        slots: SlotNodes,
        lowering: Lowering,
        events: Sequence[Rule],
        rounded: Callable[[int], int],
        flows: Mapping[int, Tangents],
    ) -> None:
        g = slots.graph
        self.triggers: list[Switch] = []
        self.signs: list[int] = []
        signs: dict[int, int] = {}

        def sign_of(difference: int, relation: sp.Rel) -> int:
            _refuse_passing_equality(g, difference, relation, flows)
            if difference not in signs:
                signs[difference] = slots.new(Level.STATE)
                self.signs.append(signs[difference])
                self.triggers.append(Switch(rounded(difference), False, "", relation))
            return signs[difference]

        self.conditions = [condition_of(lowering, event, sign_of) for event in events]
        # A node that switches with each trigger, for the search in time to find.
        self.sides = [g.step(trigger.guard, 2, 0, -2) for trigger in self.triggers]
        g.switches |= zip(self.sides, self.triggers)
        self.resets = [
            {state: lowering.lower(value, state) for state, value in event.then.items()}
            for event in events
        ]


def _refuse_passing_equality(
    g: Graph, difference: int, relation: sp.Rel, flows: Mapping[int, Tangents]
) -> None:
    if isinstance(relation, sp.Eq | sp.Ne) and derive(g, [difference], flows)[0]:
        raise ModelError(
            f"the condition {relation} of an event would hold for an instant at most, which "
            "rounding can miss. Write it with >= or <=."
        )


def reset_results(
    g: Graph, firing: int, states: Mapping[str, int], resets: Sequence[Mapping[str, int]]
) -> dict[int, int]:
    """Return each state as the event whose index is in the node ``firing`` leaves it."""
    values = dict(states)
    for index, reset in enumerate(resets):
        is_other = g.sub(firing, g.constant(index))
        for name, value in reset.items():
            values[name] = g.pick(is_other, values[name], value, values[name])
    return dict(enumerate(values.values())) if resets else {}
