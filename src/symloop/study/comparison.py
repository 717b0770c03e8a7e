"""An earlier run beside this one: how the gains moved, and how its controller does now."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..codegen.export import manifest
from ..design.analysis.linear_loop import slowest_pole_at_rest
from ..symbolic.closed_loop import close_loop
from ..symbolic.model import Model, replaced, values_of, with_values
from ..symbolic.names import numbers, positive
from ..symbolic.support.checks import Check, check_table
from ..symbolic.support.display import Block, Result, Table
from ..symbolic.support.errors import DataError, DesignError, ModelError, warn
from ..verify.scenario import Candidate
from .study_design import StudyDesign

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

    def __blocks__(self) -> list[Block]:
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
    """An earlier run, from what its ``results.json`` holds and, if it was saved, where that is."""

    def __init__(self, data: Mapping[str, Any], path: Path | None) -> None:
        self.data, self.path = data, path

    def controller(self, new: Model) -> Model | None:
        """Return the new controller's equations with the old one's numbers."""
        old = self.data["controller"]
        if old.get("fingerprint") != new.internal.equations.fingerprint:
            warn("the old controller has other equations, so it cannot be run. Only gains compare.")
            return None
        try:
            stored = {**old["parameters"], **old["inputs"], **old["initial"]}
            values = numbers(stored, new.internal.equations.names, "variable")
            return replaced(with_values(new, values), dt=self._sample_time(new))
        except (KeyError, TypeError, ModelError) as error:
            raise DataError(f"the earlier results.json has a damaged controller: {error}") from None

    def _sample_time(self, new: Model) -> float | None:
        """Return the old controller's own dt, or None if it was continuous."""
        old = self.data["controller"]
        if "dt" in old:
            return None if old["dt"] is None else positive(old["dt"], "dt")
        # The first release did not record it, so it is taken to be of the new one's kind.
        if new.dt is None or self.path is None:
            return new.dt
        folder = self.path if self.path.is_dir() else self.path.parent
        for path in sorted(folder.glob(f"*/{manifest.PATTERN}")):
            with contextlib.suppress(DataError):
                return positive(manifest.read(path).get("dt"), "dt")
        warn(f"the earlier run does not give its sample time, so dt = {new.dt:g} is assumed.")
        return new.dt

    def compare(
        self, designed: StudyDesign, old: Candidate | None, verdicts: list[Check]
    ) -> Comparison:
        now = values_of(designed.plant)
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


def _stability(old: Candidate) -> Check:
    name = "slowest pole where the loop comes to rest"
    try:
        slowest, stable = slowest_pole_at_rest(close_loop(old.point.model, old.controller))
    except DesignError:
        return Check("the loop has an equilibrium", False, np.nan, "found")
    return Check(name, stable, slowest, "< 0")
