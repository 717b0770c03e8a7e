"""A study's report: the verdict, the responses, the frequency plots, and then the derivation."""

import warnings
from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np

from ..design.analysis import frequency_plots
from ..design.analysis.margins import margins_and_saturation
from ..design.analysis.relative_gains import rga
from ..design.analysis.zeros import zeros
from ..design.control.multiloop import Multiloop
from ..design.linalg.delta_system import continuous_poles
from ..design.steady_state.operating_point import OperatingPoint, matrices_of
from ..symbolic.model import Model, mathematics_of
from ..symbolic.names import Array, listing
from ..symbolic.support.checks import check_table
from ..symbolic.support.display import Block, Table, blocks_of, count
from ..symbolic.support.errors import DesignError, SymloopError, SymloopWarning
from ..verify.plots import poles_chart, runs_chart
from .findings import Findings, leading_checks, metric_table, verdict_of
from .page import Item, Picture, page
from .study_design import StudyDesign

_NO_REST = "Events keep this loop from rest, so its runs start from the plant's initial state."

# These keep the page readable, and the file small, for a plant with hundreds of states.
_MOST_STATES_IN_MATRIX = 18
_MOST_POLES = 30
_MOST_ENTRIES = 40


def report(results: Findings) -> str:
    """Return the HTML report of a study's run."""
    study = results.study
    designed = results.internal.designed
    point = results.point
    sections: dict[str, Sequence[Item]] = {
        "Verdict": _verdict(results),
        "Responses": _responses(results),
        "Against the earlier run": blocks_of(results.comparison) if results.comparison else [],
        "Frequency response": _or_why_not(lambda: _frequency(designed)) if designed.rests else [],
        "Design and gains": _designs(designed),
        "Poles and zeros": _poles(designed),
        "Equations": _equations(designed.plant),
        "Equilibrium": blocks_of(point) if designed.rests else [_NO_REST],
        "Matrices": _matrices(designed.whole_point) if designed.rests else [],
        "All checks": [check_table(results.checks)],
    }
    # A note stands once, where it first applies.
    seen: set[str] = set()
    for name, items in sections.items():
        sections[name] = [item for item in items if not (isinstance(item, str) and item in seen)]
        seen.update(item for item in items if isinstance(item, str) and item.startswith("Note:"))
    return page(study.name, verdict_of(results), results.passed, sections, study.description)


def _verdict(results: Findings) -> list[Block]:
    blocks = [*leading_checks(results), *(f"Note: {notice}" for notice in results.notices)]
    if files := results.internal.data_files:
        blocks.append(Table("Data files", ["file", "gives"], files))
    return blocks


def _responses(results: Findings) -> list[Item]:
    """Return each scenario's figures, with all controllers in them, and then its metrics."""
    plots = results.study.plots
    items: list[Item] = []
    for scenario, runs in results.runs.items():
        recordings = {label: run.internal for label, run in runs.items()}
        # With no panels, runs_chart chooses them.
        figures = plots(results.design) if plots else {"outputs and inputs": ()}
        for title, panels in figures.items():
            items.append(Picture(f"{scenario}: {title}", runs_chart(recordings, panels)))
        items.append(metric_table(results, scenario))
    return items


def _or_why_not(section: Callable[[], Sequence[Item]]) -> list[Item]:
    """Return items that not every loop has, after any warnings, or the reason why it has none."""
    with warnings.catch_warnings(record=True, action="always", category=SymloopWarning) as caught:
        try:
            items = list(section())
        except SymloopError as error:
            items = [f"Not shown: {error}"]
    notes = [f"Note: {each.message}" for each in caught or () if each.category is SymloopWarning]
    return [*dict.fromkeys(notes), *items]


def _frequency(designed: StudyDesign) -> list[Item]:
    margins, is_saturated = margins_and_saturation(designed.point, designed.controller, None)
    if is_saturated:
        return []
    assert margins.internal
    drawings = {
        "Bode plots, with the margins in red": frequency_plots.bode,
        "Nyquist plots, with the circle of the sensitivity peak": frequency_plots.nyquist,
        "The four sensitivity functions": frequency_plots.gang_of_four,
    }
    return [
        "The loop is linearised where it rests, at nominal values, without a scenario's sensors.",
        *blocks_of(margins),
        *(
            Picture(title, draw(margins.internal, list(margins.loops)))
            for title, draw in drawings.items()
        ),
    ]


def _equations(plant: Model) -> list[Block]:
    rows = [
        [name, value, plant.units.get(name), plant.descriptions.get(name)]
        for name, value in plant.parameters.items()
    ]
    return [mathematics_of(plant), Table("Parameters", ["", "value", "unit", "meaning"], rows)]


def _matrices(point: OperatingPoint) -> list[Block]:
    """Return A, B, C and D of the linearised plant, or the reason why they are not shown."""
    eq = point.model.internal.equations
    if eq.delays or eq.counters:
        return [f"With {listing(eq.features)}, four matrices do not describe the plant."]
    states = list(point.model.states)
    try:
        A, B, C, D = matrices_of(point)
    except DesignError as error:
        return [str(error)]
    return [
        _matrix("A", A, rows=states, columns=states),
        _matrix("B", B, rows=states, columns=point.inputs),
        _matrix("C", C, rows=point.outputs, columns=states),
        _matrix("D", D, rows=point.outputs, columns=point.inputs),
    ]


def _matrix(name: str, M: Array, rows: Sequence[str], columns: Sequence[str]) -> Block:
    """Return a matrix whole, or the entries of a large one that are not zero, if those are few."""
    if not M.any():
        return f"{name} is zero."
    if max(M.shape) <= _MOST_STATES_IN_MATRIX:
        return Table.matrix(name, M, rows, columns)
    if np.count_nonzero(M) > _MOST_ENTRIES:
        return f"{name} is too large to show; linearize(point) has it."
    entries = [[rows[i], columns[j], M[i, j]] for i, j in zip(*np.nonzero(M))]
    return Table(f"{name}, where it is not zero", ["row", "column", "value"], entries)


def _poles(designed: StudyDesign) -> list[Item]:
    """Return a map and a table of the poles and the plant's transmission zeros."""
    plant, loop, dt = designed.plant_poles, designed.poles, designed.loop.sample_time(None)
    if len(plant) == 0:
        return []
    found = np.empty(0, dtype=complex)

    def find_zeros() -> list[Item]:
        nonlocal found
        point = designed.whole_point
        found = zeros(point)
        if sampled := point.model.dt:
            found = np.sort_complex(continuous_poles((found - 1) / sampled, sampled))
        signals = f"from {listing(point.inputs)} to {listing(point.outputs)}"
        return [f"The plant has {count(len(found), 'transmission zero')} {signals}."]

    notes = _or_why_not(find_zeros)
    columns = {"plant": plant, "closed loop": loop}
    picture = Picture("The plant and the closed loop", poles_chart(columns, found))
    if dt:
        columns["closed loop, as z"] = np.exp(dt * loop)
        notes.append(f"The loop is discrete, with dt = {dt:g}. A pole z is shown as log(z) / dt.")
    if len(found):
        columns["zeros"] = found
    slowest_first = [roots[::-1][:_MOST_POLES] for roots in columns.values()]
    rows = list(zip_longest(*slowest_first))
    title = "Slowest first" if len(loop) <= _MOST_POLES else f"The slowest {_MOST_POLES}"
    return [*notes, picture, Table(title, list(columns), rows)]


def _designs(designed: StudyDesign) -> list[Item]:
    """Return each design's summary, or else the equations of the user's own controller."""
    items: list[Item] = []
    for design in designed.designs:
        items += blocks_of(design)[:-1]  # the last is its checks, which have their own section
    point = designed.whole_point
    has_loops = len(designed.designs) > 1 or any(isinstance(k, Multiloop) for k in designed.designs)
    if has_loops and len(point.inputs) == len(point.outputs) > 1:
        items += _or_why_not(lambda: blocks_of(rga(point))[:2])
    return items or [mathematics_of(designed.controller)]
