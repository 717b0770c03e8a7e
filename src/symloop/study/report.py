"""The report: one HTML file that needs no network and no script."""

import base64
import html
import io
from collections.abc import Iterator, Mapping
from importlib.resources import files
from itertools import zip_longest
from typing import Any

import jinja2
import numpy as np

from .. import __version__
from ..design.steady_state.operating_point import matrices_of
from ..symbolic.model import mathematics_of
from ..symbolic.names import Array
from ..symbolic.support.checks import check_table
from ..symbolic.support.display import Block, Table, as_html, blocks_of
from ..symbolic.support.errors import DesignError
from ..verify.plots import plot_poles, plot_runs
from .findings import Findings, metric_table, verdict_of

_LARGEST_MATRIX = 18


def page(
    title: str, verdict: str, passed: bool, sections: Mapping[str, list[Any]], lead: str = ""
) -> str:
    """Return the page. A section holds blocks and figures."""
    template = files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    parts = {name: "\n".join(map(_part, items)) for name, items in sections.items() if items}
    return jinja2.Template(template, autoescape=True).render(
        title=title, verdict=verdict, passed=passed, lead=lead, sections=parts, version=__version__
    )


def _part(item: Any) -> str:
    if isinstance(item, Block):
        return as_html(item, height=400)
    title, figure = item
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120, metadata={"Software": None})
    data = base64.b64encode(picture.getvalue()).decode()
    title = html.escape(title)
    return f'<p><b>{title}</b></p><img alt="{title}" src="data:image/png;base64,{data}">'


def report(results: Findings) -> str:
    study, designed, point = results.study, results.internal.designed, results.point
    plant = designed.plant
    values = [
        [k, v, plant.units.get(k), plant.descriptions.get(k)] for k, v in plant.parameters.items()
    ]
    sections: dict[str, list[Any]] = {
        "Verdicts": [
            check_table(results.checks),
            *(f"Note: {notice}" for notice in results.notices),
            *(metric_table(results, scenario.name) for scenario in study.scenarios),
        ],
        "Against the earlier run": blocks_of(results.comparison) if results.comparison else [],
        "Equations": [
            mathematics_of(plant),
            Table("Parameters", ["", "value", "unit", "meaning"], values),
        ],
        "Equilibrium": blocks_of(point),
        "Matrices": list(_matrices(results)),
        "Poles": _poles(point.poles, designed.poles, designed.controller.dt),
        "Design and gains": [
            block for design in designed.designs for block in blocks_of(design)[:-1]
        ]
        or [mathematics_of(designed.controller)],
        "Plots": [
            (
                f"{scenario}: {title}",
                plot_runs({k: run.internal for k, run in runs.items()}, panels, detached=True),
            )
            for scenario, runs in results.runs.items()
            for title, panels in (
                study.plots(results.design) if study.plots else {"outputs and inputs": ()}
            ).items()
        ],
    }
    return page(study.name, verdict_of(results), results.passed, sections, study.description)


def _poles(plant: Array, loop: Array, dt: float | None) -> list[Any]:
    if not len(plant):
        return []
    figure = plot_poles({"plant": plant, "closed loop": loop})
    columns, notes = {"plant": plant, "closed loop": loop}, []
    if dt:
        columns["closed loop, as z"] = np.exp(dt * loop)
        notes = [f"The controller is discrete, with dt = {dt:g}. A pole z is shown as log(z) / dt."]
    rows = list(zip_longest(*(poles[::-1][:30] for poles in columns.values())))
    title = "Slowest first" if len(loop) <= 30 else "The slowest 30"
    return [*notes, ("The plant and the closed loop", figure), Table(title, [*columns], rows)]


def _matrices(results: Findings) -> Iterator[Block]:
    point = results.point
    x, u, y = list(point.model.initial), point.inputs, point.outputs
    if len(x) > _LARGEST_MATRIX:
        yield f"With {len(x)} states the matrices are too large to show; linearize(point) has them."
        return
    try:
        matrices = matrices_of(point)
    except DesignError as error:
        yield str(error)
        return
    for name, M, rows, columns in zip("ABCD", matrices, (x, x, y, y), (x, u, x, u)):
        yield Table.matrix(name, M, rows, columns) if M.any() else f"{name} is zero."
