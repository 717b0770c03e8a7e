"""Functions and function blocks, as both the text and the XML need them."""

import math
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...routines.algorithms.active_set import NO_LIMIT
from ...templating import templates_of
from ..identifiers import comment
from ..precision import digits

WIDTH = 100
_NO_BREAK = "\N{NO-BREAK SPACE}"
_UNBROKEN = re.compile(r" := |\w\[[^\]]{,30}\]| \*\)| THEN")
INPUTS, OUTPUTS, CONSTANTS, LOCALS = "VAR_INPUT", "VAR_OUTPUT", "VAR CONSTANT", "VAR"
# The makers disagree on whether arguments must be named, but all take them so.
_ARGUMENTS = ("a", "b")


class Declaration(NamedTuple):
    name: str
    type: str
    shape: tuple[int, ...] = ()
    values: tuple[str, ...] = ()  # that it starts with, row by row
    note: str = ""


@dataclass
class Unit:
    """A function, or a function block if it has no ``result``."""

    name: str
    about: list[str]
    result: str | None = None
    sections: dict[str, list[Declaration]] = field(default_factory=dict)
    body: str = ""


@dataclass(frozen=True)
class Dialect:
    """How numbers and calls are written. All functions' names start with ``prefix``."""

    prefix: str
    single: bool
    is_siemens: bool

    @property
    def real(self) -> str:
        return "REAL" if self.single else "LREAL"

    @property
    def epsilon(self) -> float:
        return float(np.finfo(np.float32 if self.single else float).eps)

    def literal(self, value: float) -> str:
        """Return a real as ``1.0E-5``. There is no way to write infinity, so it is 1.0E30."""
        finite = math.copysign(NO_LIMIT, value) if math.isinf(value) else value
        mantissa, _, exponent = digits(finite, self.single).partition("e")
        return mantissa + ".0" * ("." not in mantissa) + (f"E{int(exponent)}" if exponent else "")

    def call(self, function: str, *arguments: str) -> str:
        """Return a call of one of those in ``functions.st.j2``."""
        if len(arguments) > 1:
            arguments = tuple(map("{} := {}".format, _ARGUMENTS, arguments))
        return f"{self.prefix}_{function}({', '.join(arguments)})"

    def declaration(
        self, name: str, kind: type, shape: tuple[int, ...], values: ArrayLike = (), note: str = ""
    ) -> Declaration:
        entries = np.ravel(values).tolist()
        texts = map(self.literal, entries) if kind is float else (str(x).upper() for x in entries)
        type_name = {float: self.real, int: "DINT", bool: "BOOL"}[kind]
        return Declaration(name, type_name, shape, tuple(texts), remark(note))


def remark(text: str) -> str:
    """Return text on one line that cannot open or close a comment, or a pragma."""
    line = re.sub(r"(?<=\()(?=\*)|(?<=\*)(?=\))|(?<=/)(?=/)", " ", comment(text))
    return line.replace("{", "[").replace("}", "]")


def words_of(code: str) -> set[str]:
    """Return the identifiers in it, apart from its comments."""
    return set(re.findall(r"\w+", re.sub(r"\(\*.*?\*\)", "", code, flags=re.DOTALL)))


def render(template: str, **context: object) -> str:
    """Return a file in ``templates/``, filled in."""
    return str(templates_of(__package__).get_template(template).render(**context))


def broken(lines: Iterable[str]) -> str:
    """Return the lines as text, with the long ones continued."""
    return "".join(f"{part}\n" for line in lines for part in _parts(line.rstrip()))


def _parts(line: str) -> list[str]:
    if len(line) <= WIDTH:
        return [line]
    depth = len(line) - len(line.lstrip())
    indent = " " * (depth + (3 if line[depth:].startswith("(*") else 8))
    whole = _UNBROKEN.sub(lambda found: found[0].replace(" ", _NO_BREAK), line)
    parts = textwrap.wrap(
        whole, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return [part.replace(_NO_BREAK, " ") for part in parts]
