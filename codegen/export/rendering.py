"""Filling the templates, and breaking long lines."""

import textwrap
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any


@cache
def _environment() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(template: str, **context: Any) -> str:
    return str(_environment().get_template(template).render(**context))


def whole_vector(entries: Sequence[str]) -> str | None:
    """Return the name of an array, if these are its elements in order."""
    name = entries[0].removesuffix("[0]")
    same = name.isidentifier() and all(e == f"{name}[{i}]" for i, e in enumerate(entries))
    return name if same else None


def wrapped(statements: Iterable[str], python: bool = False) -> str:
    """Return a function's body, indented, with long statements continued."""
    lines = []
    for statement in statements:
        if python and len(statement) > 96:
            target, _, value = statement.partition(" = ")
            lines += [f"{target} = (", *_broken(f"    {value}", "    "), ")"]
        else:
            lines += _broken(statement, " " * 8)
    return "\n".join(f"    {line}" for line in lines)


def _broken(text: str, indent: str) -> list[str]:
    options = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(text, 96, subsequent_indent=indent, **options)  # type: ignore[arg-type]
