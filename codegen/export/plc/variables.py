"""The variables of a function block: their names, and their declarations."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...printers.procedures import Variable
from ...routines.from_graph import TEMPORARY
from .names import Names
from .unit import CONSTANTS, INPUTS, LOCALS, OUTPUTS, Declaration, Dialect, words_of


class Variables:
    """Names each variable when it is declared, or else when it is first printed."""

    def __init__(self, dialect: Dialect, taken: Iterable[str]) -> None:
        self.dialect, self.names = dialect, Names(taken)
        self._named: dict[Variable, str] = {}
        self._sections: dict[str, list[Declaration]] = {
            section: [] for section in (INPUTS, OUTPUTS, CONSTANTS, LOCALS)
        }

    def declare(
        self,
        section: str,
        identifier: str,
        kind: type,
        value: Any = (),
        note: str = "",
        shape: tuple[int, ...] | None = None,
    ) -> Variable:
        """Add one under an identifier that has been claimed. Its shape is that of its value."""
        variable = Variable(identifier, kind, np.shape(value) if shape is None else shape)
        self._named[variable] = identifier
        self._sections[section].append(
            self.dialect.declaration(identifier, kind, variable.shape, value, note)
        )
        return variable

    def local(
        self, name: str, kind: type = float, *shape: int, value: Any = (), note: str = ""
    ) -> Variable:
        """Add one of the block's own, under the nearest name that is free."""
        return self.declare(LOCALS, self.names.claim(name), kind, value, note, shape)

    def name(self, variable: Variable) -> str:
        if variable not in self._named:
            name = self.names.claim(variable.name, numbered=variable.name == TEMPORARY)
            self.declare(LOCALS, name, variable.kind, variable.table or (), shape=variable.shape)
            self._named[variable] = name
        return self._named[variable]

    def sections(self, body: str) -> dict[str, list[Declaration]]:
        """Return the interface, and those of the others that the body uses."""
        used = words_of(body)
        return {
            section: [each for each in found if section in (INPUTS, OUTPUTS) or each.name in used]
            for section, found in self._sections.items()
        }
