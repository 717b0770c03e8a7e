"""What differs from one kind of FMU to the other."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib.resources import files

from ...compiler import Check
from ...printers.c import c_number
from ...templating import templates_of
from ..rendering import wrapped
from .variables import Variables


@dataclass(frozen=True)
class Contents:
    """``model`` is C that comes before all that FMUs share, and ``core`` the files that run it."""

    prefix: str
    variables: Variables
    model: str
    core: tuple[str, ...]
    check: Check  # of the binary
    checked: str  # the C that the check calls, which is no part of the sources
    files: dict[str, str] = field(default_factory=dict)  # that the C includes
    has_model_exchange: bool = False
    tolerance: float | None = None
    step: float | None = None  # that importers should take by default
    is_sampled: bool = False


def render(template: str, **context: object) -> str:
    """Return a file in ``templates/``, filled in."""
    return str(templates_of(__package__).get_template(template).render(table=table, **context))


def c_text(name: str) -> str:
    """Return a file in ``c/``."""
    return (files(__package__) / "c" / name).read_text(encoding="utf-8")


def table(kind: str, name: str, entries: Iterable) -> str:
    """Return a constant array of C. It has one entry more, since C has no empty array."""
    texts = map(c_number if kind == "double" else str, entries)
    return f"static const {kind} {name}[] = {{\n{wrapped([', '.join([*texts, '0'])])}\n}};"


def c_string(text: str) -> str:
    """Return a literal in which nothing but letters and digits stands for itself."""
    plain = (chr(b) if b < 128 and chr(b).isalnum() else f"\\{b:03o}" for b in text.encode())
    return f'"{"".join(plain)}"'
