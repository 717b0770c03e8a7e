"""The report: one HTML file that needs no network and no script."""

import base64
import html
import io
from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import zip_longest
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jinja2
import numpy as np

from .. import __version__
from ..design.steady_state.operating_point import OperatingPoint, matrices_of
from ..symbolic.model import Model, mathematics_of
from ..symbolic.names import Array, listing
from ..symbolic.support.checks import check_table
from ..symbolic.support.display import Block, Table, as_html, blocks_of
from ..symbolic.support.errors import DesignError
from ..verify.plots import plot_poles, plot_runs
from .findings import Findings, metric_table, verdict_of
from .study_design import StudyDesign

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_REST = "Events keep this loop from rest, so its runs start from the plant's initial state."

# These keep the page readable, and the file small, for a plant with hundreds of states.
_MOST_STATES_IN_MATRIX = 18
_MOST_POLES = 30
_MOST_TABLE_ROWS = 400
_FIGURE_DPI = 120


class Picture(NamedTuple):
    title: str
    figure: "Figure"


Item: TypeAlias = Block | Picture


def page(
    title: str, verdict: str, passed: bool, sections: Mapping[str, Sequence[Item]], lead: str = ""
) -> str:
    """Return an HTML page of the sections that are not empty. ``lead`` is its first paragraph."""
    template = files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    bodies = {name: "\n".join(map(_html, items)) for name, items in sections.items() if items}
    return jinja2.Template(template, autoescape=True).render(
        title=title, verdict=verdict, passed=passed, lead=lead, sections=bodies, version=__version__
    )


def _html(item: Item) -> str:
    if not isinstance(item, Picture):
        return as_html(item, height=_MOST_TABLE_ROWS)
    png = io.BytesIO()
    # Leave out matplotlib's version, which would change the file when nothing else has.
    item.figure.savefig(png, format="png", dpi=_FIGURE_DPI, metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    title = html.escape(item.title)
    return f'<p><b>{title}</b></p><img alt="{title}" src="data:image/png;base64,{data}">'


def report(results: Findings) -> str:
    """Return the HTML report of a study's run."""
    study = results.study
    designed = results.internal.designed
    point = results.point
    sections: dict[str, Sequence[Item]] = {
        "Verdicts": _verdicts(results),
        "Against the earlier run": blocks_of(results.comparison) if results.comparison else [],
        "Equations": _equations(designed.plant),
        "Equilibrium": blocks_of(point) if designed.rests else [_NO_REST],
        "Matrices": _matrices(point) if designed.rests else [],
        "Poles": _poles(designed.plant_poles, designed.poles, designed.loop.sample_time(None)),
        "Design and gains": _designs(designed),
        "Plots": _plots(results),
    }
    return page(study.name, verdict_of(results), results.passed, sections, study.description)


def _verdicts(results: Findings) -> list[Block]:
    notes = [f"Note: {notice}" for notice in results.notices]
    metrics = [metric_table(results, scenario.name) for scenario in results.study.scenarios]
    return [check_table(results.checks), *notes, *metrics]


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
    if len(states) > _MOST_STATES_IN_MATRIX:
        return [
            f"With {len(states)} states the matrices are too large to show; "
            "linearize(point) has them."
        ]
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
    return Table.matrix(name, M, rows, columns) if M.any() else f"{name} is zero."


def _poles(plant: Array, loop: Array, dt: float | None) -> list[Item]:
    """Return a map and a table of the poles, which come sorted with the slowest last."""
    if len(plant) == 0:
        return []
    columns = {"plant": plant, "closed loop": loop}
    picture = Picture("The plant and the closed loop", plot_poles(columns))
    notes = []
    if dt:
        columns["closed loop, as z"] = np.exp(dt * loop)
        notes = [f"The controller is discrete, with dt = {dt:g}. A pole z is shown as log(z) / dt."]
    slowest_first = [poles[::-1][:_MOST_POLES] for poles in columns.values()]
    rows = list(zip_longest(*slowest_first))
    title = "Slowest first" if len(loop) <= _MOST_POLES else f"The slowest {_MOST_POLES}"
    return [*notes, picture, Table(title, list(columns), rows)]


def _designs(designed: StudyDesign) -> list[Block]:
    """Return each design's summary, or else the equations of the user's own controller."""
    blocks = []
    for design in designed.designs:
        blocks += blocks_of(design)[:-1]  # the last is its checks, which the verdicts show
    return blocks or [mathematics_of(designed.controller)]


def _plots(results: Findings) -> list[Picture]:
    """Return each of the study's figures for each scenario, with all controllers in it."""
    plots = results.study.plots
    pictures = []
    for scenario, runs in results.runs.items():
        recordings = {label: run.internal for label, run in runs.items()}
        # With no panels, plot_runs chooses them.
        figures = plots(results.design) if plots else {"outputs and inputs": ()}
        for title, panels in figures.items():
            figure = plot_runs(recordings, panels, detached=True)
            pictures.append(Picture(f"{scenario}: {title}", figure))
    return pictures
