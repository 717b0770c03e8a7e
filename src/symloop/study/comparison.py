"""An earlier run beside this one: how the gains moved, and how its controller does now."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..codegen.export import manifest
from ..design.analysis.linear_loop import slowest_pole_at_rest
from ..design.control.design import Gain
from ..symbolic.closed_loop import close_loop
from ..symbolic.model import Model, replaced, values_of, with_values
from ..symbolic.names import Array, numbers, positive
from ..symbolic.support.checks import Check, check_table
from ..symbolic.support.display import Block, Result, Table
from ..symbolic.support.errors import DataError, DesignError, ModelError, warn
from ..verify.scenario import Candidate
from .study_design import StudyDesign

OLD = "old controller"  # the label of its runs

_CHANGES_SHOWN = 10  # so that the summary fits a screen; results.json has them all
_LEAST_CHANGE = 1e-9  # a smaller relative change of a gain is taken for rounding
# A row's scale is at least this share of the largest gain, or rounding in a row that is all but
# zero would count as a large change.
_LEAST_ROW_SCALE = 1e-4
_TINY = 1e-300  # avoids 0 / 0 for a gain that is zero throughout


class Change(NamedTuple):
    """A value in two runs. ``change`` is ``(new - old) / |old|``."""

    name: str
    old: float
    new: float
    change: float


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """What moved since an earlier run, and the ``checks`` of its controller on the new plant.

    ``gains`` are sorted by their change relative to the largest gain of their row, largest first.
    """

    parameters: tuple[Change, ...]
    gains: tuple[Change, ...]
    checks: tuple[Check, ...]

    def __blocks__(self) -> list[Block]:
        blocks = [
            _change_table("Parameters that moved", self.parameters),
            _change_table("Gains that moved", self.gains),
        ]
        if self.checks:
            blocks.append(check_table(self.checks, "The old controller on the new plant"))
        return blocks


class EarlierRun:
    """An earlier run, from what its ``results.json`` holds and, if it was saved, where that is."""

    def __init__(self, record: Mapping[str, Any], path: Path | None) -> None:
        self.record = record
        self.path = path

    def has_equations_of(self, new: Model) -> bool:
        """Whether the old controller has the new one's equations."""
        fingerprint = self.record["controller"].get("fingerprint")
        return bool(fingerprint == new.internal.equations.fingerprint)

    def plant_values(self, plant: Model) -> dict[str, float]:
        """Return the old values of those parameters and inputs that this plant has."""
        old = {**self.record["parameters"], **self.record.get("inputs", {})}
        known = values_of(plant)
        return numbers({name: old[name] for name in old if name in known}, known, "variable")

    def controller(self, new: Model) -> Model | None:
        """Return the new controller's equations with the old one's numbers, if those fit."""
        old = self.record["controller"]
        if not self.has_equations_of(new):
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
        old = self.record["controller"]
        if "dt" in old:
            return None if old["dt"] is None else positive(old["dt"], "dt")
        # Some files have no "dt". The old controller is then taken to be discrete if the new one
        # is, and its sample time is looked for in the manifests of its exported code.
        if new.dt is None or self.path is None:
            return new.dt
        folder = self.path if self.path.is_dir() else self.path.parent
        for path in sorted(folder.glob(f"*/{manifest.PATTERN}")):
            with contextlib.suppress(DataError):
                return positive(manifest.read(path).get("dt"), "dt")
        warn(f"the earlier run does not give its sample time, so dt = {new.dt:g} is assumed.")
        return new.dt

    def compare(
        self, designed: StudyDesign, old: Candidate | None, old_checks: list[Check]
    ) -> Comparison:
        """Compare with a new design. ``old`` is the old controller, if it could be run."""
        return Comparison(
            parameters=self._parameter_changes(designed.plant),
            gains=self._gain_changes(designed.gains),
            checks=(*old_checks, _stability_check(old)) if old else (),
        )

    def _parameter_changes(self, plant: Model) -> tuple[Change, ...]:
        old = {**self.record["parameters"], **self.record.get("inputs", {})}
        new = values_of(plant)
        moved = [name for name in old if name in new and new[name] != old[name]]
        return tuple(_change(name, old[name], new[name]) for name in moved)

    def _gain_changes(self, gains: Mapping[str, Gain]) -> tuple[Change, ...]:
        ranked = []
        for name, gain in gains.items():
            old = np.array(self.record["gains"].get(name, []), dtype=float)
            new = gain.values
            if old.shape != new.shape:
                continue
            sizes = _change_by_row_scale(old, new)
            for i, j in np.argwhere(sizes > _LEAST_CHANGE):
                label = f"{name}[{gain.rows[i]}, {gain.columns[j]}]"
                ranked.append((-sizes[i, j], _change(label, old[i, j], new[i, j])))
        ranked.sort()  # the largest change first, and equal ones by name
        return tuple(change for _, change in ranked)


def _change_by_row_scale(old: Array, new: Array) -> Array:
    """Return each entry's change, relative to the largest old or new entry of its row."""
    row_scale = np.abs(np.column_stack([old, new])).max(axis=1, keepdims=True) + _TINY
    row_scale = np.maximum(row_scale, _LEAST_ROW_SCALE * row_scale.max())
    return np.abs(new - old) / row_scale


def _change(name: str, old: float, new: float) -> Change:
    relative = float((new - old) / abs(old)) if old else np.inf
    return Change(name=name, old=float(old), new=float(new), change=relative)


def _change_table(title: str, changes: tuple[Change, ...]) -> Block:
    if not changes:
        return f"{title}: none"
    if len(changes) > _CHANGES_SHOWN:
        title += f", the first {_CHANGES_SHOWN} of {len(changes)}"
    rows = [[c.name, c.old, c.new, f"{100 * c.change:+.3g} %"] for c in changes[:_CHANGES_SHOWN]]
    return Table(title, ["", "old", "new", "change"], rows)


def _stability_check(old: Candidate) -> Check:
    """Check that the old controller gives the new plant a stable equilibrium."""
    try:
        slowest, stable = slowest_pole_at_rest(close_loop(old.point.model, old.controller))
    except DesignError:
        return Check("the loop has an equilibrium", passed=False, value=np.nan, limit="found")
    name = "slowest pole where the loop comes to rest"
    return Check(name, passed=stable, value=slowest, limit="< 0")
