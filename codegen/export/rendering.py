"""Filling the templates, and breaking long lines."""

import textwrap
from collections.abc import Iterable, Sequence

from ..templating import templates_of

WIDTH = 96  # of a statement, so that it fits in 100 columns once it is indented


def render(template: str, **context: object) -> str:
    """Return the text of a file in ``templates/``, filled in."""
    return str(templates_of(__package__).get_template(template).render(**context))


def whole_vector(entries: Sequence[str]) -> str | None:
    """Return the name of an array, if these are its elements in order."""
    name = entries[0].removesuffix("[0]")
    same = name.isidentifier() and all(e == f"{name}[{i}]" for i, e in enumerate(entries))
    return name if same else None


def wrapped(statements: Iterable[str], python: bool = False) -> str:
    """Return a function's body, indented, with long statements continued."""
    lines = []
    for statement in statements:
        if python and len(statement) > WIDTH:
            target, _, value = statement.partition(" = ")
            lines += [f"{target} = (", *_broken(f"    {value}", "    "), ")"]
        else:
            lines += _broken(statement, " " * 8)
    return "\n".join(f"    {line}" for line in lines)


def _broken(text: str, indent: str) -> list[str]:
    return textwrap.wrap(
        text, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
