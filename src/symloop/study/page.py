"""A page of text, tables and pictures: one HTML file that needs no network and no script."""

import base64
import html
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import NamedTuple, TypeAlias

import jinja2

from .. import __version__
from ..symbolic.support.charts.chart import Chart
from ..symbolic.support.charts.svg import svg_of
from ..symbolic.support.display import Block, as_html

_MOST_TABLE_ROWS = 400  # keeps the file small for a plant with hundreds of states


class Picture(NamedTuple):
    title: str
    chart: Chart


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
    data = base64.b64encode(svg_of(item.chart).encode()).decode()
    title = html.escape(item.title)
    return f'<p><b>{title}</b></p><img alt="{title}" src="data:image/svg+xml;base64,{data}">'
