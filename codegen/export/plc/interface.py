"""The inputs, outputs and states of the function block, under the model's names where possible."""

from ....symbolic.roles import MANUAL_VALUE
from ...printers.procedures import Variable
from ..description import STATUS_NOTE, Field
from ..vectors import Vectors
from .manual import Manual
from .unit import INPUTS, LOCALS, OUTPUTS
from .variables import Variables

_TRANSFER_SAMPLES = 10  # few beside a loop's response, which takes tens of samples at the least
OWN_NAMES = ("reset", "valid", "status")
MANUAL_NAMES = ("manual", "transfer_samples")


class Interface:
    """Declares them. ``fields`` has each variable by its owner and its name in the model."""

    def __init__(self, manual: Manual, variables: Variables, vectors: Vectors) -> None:
        d = self.d = manual.d
        self.variables = variables
        for name in OWN_NAMES + MANUAL_NAMES * bool(manual.commands):
            variables.names.claim(name)
        groups = {"in": d.inputs, "out": d.outputs, "p": d.parameters, "x": d.variables}
        self._identifiers = variables.names.claim_all(
            {(owner, f.name): f.name for owner, fields in groups.items() for f in fields}
        )
        self.fields: dict[tuple[str, str], Variable] = {}
        self.manual_values: dict[str, Variable] = {}
        first = {f.name: value for f, value in zip(d.outputs, vectors.first_outputs)}

        declare = variables.declare
        declare(INPUTS, "reset", bool, False, "TRUE starts again from the initial state")
        declare(INPUTS, "valid", bool, True, "FALSE while a measurement is bad: the outputs hold")
        for f in d.inputs:
            self._declare(INPUTS, "in", f, f.value)
        if manual.commands:
            declare(INPUTS, "manual", bool, False, "TRUE gives the manual values")
            for command in manual.commands:
                self._declare_manual_value(manual, command, first[command])
            note = "samples over which a step at the return to automatic is spread"
            declare(INPUTS, "transfer_samples", int, _TRANSFER_SAMPLES, note)
        for f in d.parameters:
            if ("p", f.name) not in self.fields:
                self._declare(INPUTS, "p", f, f.value)

        for f in d.outputs:
            self._declare(OUTPUTS, "out", f, first[f.name])
        declare(OUTPUTS, "status", int, 0, STATUS_NOTE)
        for f in d.variables:
            self._declare(LOCALS, "x", f, f.value)

    def _declare(self, section: str, owner: str, f: Field, value: object) -> Variable:
        identifier = self._identifiers[owner, f.name]
        note = self.d.note(f.name, identifier)
        self.fields[owner, f.name] = self.variables.declare(section, identifier, float, value, note)
        return self.fields[owner, f.name]

    def _declare_manual_value(self, manual: Manual, command: str, value: float) -> None:
        """A PID has one among its parameters already."""
        own = manual.own(MANUAL_VALUE, command)
        if found := [f for f in self.d.parameters if f.name == own]:
            self.manual_values[command] = self._declare(INPUTS, "p", found[0], found[0].value)
            return
        identifier = self.variables.names.claim(f"{command}_{MANUAL_VALUE}")
        unit = self.d.model.units.get(command)
        note = f"{command} in manual control" + (f" [{unit}]" if unit else "")
        self.manual_values[command] = self.variables.declare(INPUTS, identifier, float, value, note)

    @property
    def renamed(self) -> list[tuple[str, str]]:
        """The model's names that had to change, each with what it became."""
        outputs = {name for owner, name in self.fields if owner == "out"}
        return [
            (name, variable.name)
            for (owner, name), variable in self.fields.items()
            if name != variable.name and not (owner == "x" and name in outputs)
        ]
