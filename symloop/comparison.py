"""An earlier run beside this one: how the gains moved, and how its controller does now."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .design.equilibrium import equilibrium
from .designed import Designed
from .stored import read_results
from .symbolic.check import Check, check_table
from .symbolic.display import Block, Result, Table
from .symbolic.errors import DataError, DesignError, ModelError, warn
from .symbolic.closed_loop import close_loop
from .symbolic.model import Model
from .symbolic.names import numbers
from .verify.scenario import Contender

if TYPE_CHECKING:
    from .results import Results

OLD = "old controller"


class Change(NamedTuple):
    """``change`` is relative to the old value."""

    name: str
    old: float
    new: float
    change: float


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """What moved since an earlier run, and the ``checks`` of its controller on the new plant.

    ``gains`` are in the order of their change against the largest gain of their row.
    """

    parameters: tuple[Change, ...]
    gains: tuple[Change, ...]
    checks: tuple[Check, ...]

    def _blocks(self) -> list[Block]:
        def table(title: str, changes: tuple[Change, ...]) -> Block:
            rows = [[*c[:3], f"{100 * c.change:+.3g} %"] for c in changes[:10]]
            title += f", the first 10 of {len(changes)}" * (len(changes) > 10)
            return Table(title, ["", "old", "new", "change"], rows) if rows else f"{title}: none"

        verdicts = check_table(self.checks, "The old controller on the new plant")
        moved = [
            table("Parameters that moved", self.parameters),
            table("Gains that moved", self.gains),
        ]
        return [*moved, *[verdicts] * bool(self.checks)]


class Earlier:
    def __init__(self, source: "Results | str | os.PathLike") -> None:
        is_path = isinstance(source, str | os.PathLike)
        self.data: Mapping[str, Any] = read_results(source) if is_path else source._record({})  # type: ignore[arg-type,union-attr]

    def controller(self, new: Model) -> Model | None:
        """Return the new controller's equations with the old one's numbers."""
        old = self.data["controller"]
        if old.get("fingerprint") != new._equations.fingerprint:
            warn("the old controller has other equations, so it cannot be run. Only gains compare.")
            return None
        try:
            stored = {**old["parameters"], **old["inputs"], **old["initial"]}
            return new._with_values(numbers(stored, new._equations.names, "variable"))
        except (KeyError, TypeError, ModelError) as error:
            raise DataError(f"the earlier results.json has a damaged controller: {error}") from None

    def compare(
        self, designed: Designed, old: Contender | None, verdicts: list[Check]
    ) -> Comparison:
        now = designed.plant._values()
        before = {**self.data["parameters"], **self.data.get("inputs", {})}
        parameters = [_change(k, v, now[k]) for k, v in before.items() if now.get(k, v) != v]
        moved = []
        for name, gain in designed.gains.items():
            values = np.array(self.data["gains"].get(name, []), dtype=float)
            if values.shape == gain.values.shape:
                size = np.abs(np.c_[values, gain.values]).max(axis=1, keepdims=True) + 1e-300
                shares = np.abs(gain.values - values) / np.maximum(size, 1e-4 * size.max())
                for i, j in np.argwhere(shares > 1e-9):
                    label = f"{name}[{gain.rows[i]}, {gain.columns[j]}]"
                    moved.append((-shares[i, j], _change(label, values[i, j], gain.values[i, j])))
        checks = [*verdicts, _stability(old)] if old else []
        return Comparison(tuple(parameters), tuple(c for _, c in sorted(moved)), tuple(checks))


def _change(name: str, old: float, new: float) -> Change:
    return Change(name, float(old), float(new), float((new - old) / abs(old)) if old else np.inf)


def _stability(old: Contender) -> Check:
    name = "slowest pole where the loop comes to rest"
    try:
        rest = equilibrium(close_loop(old.point.model, old.controller).model)
    except DesignError:
        return Check("the loop has an equilibrium", False, np.nan, "found")
    return Check(name, rest.stable, float(rest.poles.real.max()), "< 0")
