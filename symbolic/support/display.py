"""Tables, mathematics and prose that print in a terminal, in Jupyter and in the report."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set

from ..names import Array
from .charts.chart import with_unit
from .terminal import printable

# The LaTeX commands that a variable's name may hold. Any other could break or hijack a report.
_GREEK = {*greek_letters_set, *(g.capitalize() for g in greek_letters_set), "varphi", "varepsilon"}
_SYMBOL_COMMANDS = _GREEK | {"hat", "bar", "dot", "tilde", "mathrm", "infty"}
_SAFE_COMMANDS = _SYMBOL_COMMANDS | {"max", "min"}
_ACCENTS = ("hat", "bar", "dot", "ddot")  # as the last part of a name, as in x_hat

# A name such as mu_max or K[0,1]: letters and digits, in parts joined by underscores.
_PLAIN_NAME = re.compile(r"[^\W_]+(_[^\W_]+)*(\[\d+(,\d+)*\])?")
# A name that is LaTeX already, such as \mu_{max}^2: commands, characters and flat braces.
_LATEX_GROUP = r"(?:\\[A-Za-z]+|[^\W_]|[,'+-]|\{(?:\\[A-Za-z]+|[^\W_]|[ ,'+-])+\})+"
_LATEX_NAME = re.compile(rf"{_LATEX_GROUP}(_{_LATEX_GROUP})?(\^{_LATEX_GROUP})?")

_NEGLIGIBLE_IMAGINARY = 1e-12  # of the real part; this much is the rounding of a real eigenvalue
_LATEX_DIGITS = 7  # of a number in an equation, where sympy would show 15
# A table with more rows or columns than fit a screen is cut to half as many, with a note.
_MOST_ROWS = 30
_MOST_TEXT_COLUMNS = 14
_MOST_HTML_COLUMNS = 18
_VERDICT_COLOURS = {"PASS": "#1a7f37", "FAIL": "#cf222e"}  # green and red


# Numbers and words.


def count(n: int, noun: str) -> str:
    """Return ``1 state`` or ``3 states``."""
    return f"{n} {noun}" if n == 1 else f"{n} {noun}s"


def figure(value: object, digits: int = 6) -> str:
    """Return a cell or a number as short text."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, complex | np.complexfloating):
        value = complex(value)
        real = figure(value.real, digits)
        if abs(value.imag) > _NEGLIGIBLE_IMAGINARY * abs(value.real):
            return f"{real}{value.imag:+.{digits}g}j"
        return real
    if isinstance(value, float | np.floating):
        return f"{value + 0.0:.{digits}g}"  # adding zero turns -0.0 into 0.0
    return str(value)


def figures(values: Any, most: int = 8) -> str:
    """Return the first few of a list or an array as text, with a count of the rest, or ``none``."""
    text = ", ".join(figure(value) for value in values[:most])
    if len(values) > most:
        text += f" and {len(values) - most} more"
    return text or "none"


def label(name: str, unit: str | None = None) -> str:
    """Return an axis label that matplotlib will not read as mathematics."""
    return with_unit(name, unit).replace("$", r"\$")


# Tables.


@dataclass(frozen=True)
class Table:
    """Rows of cells under a title. A column whose cells are all empty is not shown."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    digits: int = 6

    @classmethod
    def matrix(cls, title: str, M: Array, rows: Sequence[str], columns: Sequence[str]) -> "Table":
        """Return a matrix as a table, with the names of its rows in the first column."""
        return cls(title, ["", *columns], [[name, *row] for name, row in zip(rows, M)], digits=4)

    def text(self, height: int = _MOST_ROWS) -> str:
        """Return the table in aligned columns, cut short if it has more than ``height`` rows."""
        cells, omitted = self._cells(height, _MOST_TEXT_COLUMNS)
        cells = [[printable(cell) for cell in row] for row in cells]
        widths = [max(map(len, column)) for column in zip(*cells)]
        lines = [self.title]
        for row in cells:
            padded = [cell.ljust(width) for cell, width in zip(row, widths)]
            lines.append("  " + "  ".join(padded).rstrip())
        if omitted:
            lines.append(f"  … {omitted}")
        return "\n".join(lines)

    def html(self, height: int = _MOST_ROWS) -> str:
        """Return the table as HTML, cut short if it has more than ``height`` rows."""
        (heading, *rows), omitted = self._cells(height, _MOST_HTML_COLUMNS)
        head = "".join(f"<th>{_escape(cell)}</th>" for cell in heading)
        body = "".join(f"<tr>{''.join(map(_html_cell, row))}</tr>" for row in rows)
        caption = f"{self.title} ({omitted} not shown)" if omitted else self.title
        return (
            f"{_html_title(caption)}"
            f'<div style="overflow-x:auto"><table><thead><tr>{head}</tr></thead>'
            f"<tbody>{body}</tbody></table></div>"
        )

    def _cells(self, height: int, width: int) -> tuple[list[list[str]], str]:
        """Return the text of the cells that are shown, headings first, and what was left out."""
        filled = [j for j in range(len(self.columns)) if not self._is_blank(j)]
        rows = self.rows if len(self.rows) <= height else self.rows[: height // 2]
        shown = filled if len(filled) <= width else filled[: width // 2]
        cells = [[figure(row[j], self.digits) for j in shown] for row in (self.columns, *rows)]
        omitted = []
        if len(rows) < len(self.rows):
            omitted.append(count(len(self.rows) - len(rows), "more row"))
        if len(shown) < len(filled):
            omitted.append(count(len(filled) - len(shown), "more column"))
        return cells, " and ".join(omitted)

    def _is_blank(self, column: int) -> bool:
        """Whether no row has anything in a column. A table without rows keeps its headings."""
        return bool(self.rows) and not any(figure(row[column]) for row in self.rows)


def _escape(text: str) -> str:
    return html.escape(text).replace("\n", " ")


def _html_title(text: str) -> str:
    return f"<p><b>{_escape(text)}</b></p>"


def _html_cell(text: str) -> str:
    colour = _VERDICT_COLOURS.get(text)
    style = f' style="color:{colour};font-weight:bold"' if colour else ""
    return f"<td{style}>{_escape(text)}</td>"


# Mathematics.


@dataclass(frozen=True)
class Rate:
    """The left side of a state's equation: ``x'`` in text, and ``dx/dt`` in LaTeX."""

    name: str

    def __str__(self) -> str:
        return f"{self.name}'"


@dataclass(frozen=True)
class Next:
    """The left side of a discrete state's equation."""

    name: str

    def __str__(self) -> str:
        return f"{self.name}⁺"


@dataclass(frozen=True)
class Reset:
    """The left side of the value that an event gives a state."""

    when: sp.Basic
    name: str

    def __str__(self) -> str:
        return f"when {sp.sstr(self.when, full_prec=False)}: {self.name}"


@dataclass(frozen=True)
class Math:
    """Equations under a title, each as ``(left, right)``."""

    title: str
    lines: Sequence[tuple[Any, Any]]
    omitted: int = 0  # the number of further equations, which are only counted

    def text(self) -> str:
        """Return the title, and an indented line for each equation."""
        lines = [f"{left} = {sp.sstr(right, full_prec=False)}" for left, right in self.lines]
        return "\n  ".join([self.title, *lines, *self._notes()])

    def latex(self, titled: bool = False) -> str:
        """Return an ``aligned`` environment, with the title under the equations if ``titled``."""
        rows = [f"{_latex(left)} &= {_latex(right)}" for left, right in self.lines]
        notes = [self.title, *self._notes()] if titled else self._notes()
        rows += [f"& {_latex_text(note)}" for note in notes]
        return r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"

    def html(self) -> str:
        """Return MathML, which browsers set without any script."""
        from latex2mathml.converter import convert  # it reads a large table, for reports alone

        parts = [_html_title(self.title)]
        for left, right in self.lines:
            mathml = convert(f"{_latex(left)} = {_latex(right)}", display="block")
            parts.append(f'<div class="equation">{mathml}</div>')
        parts += [f"<p>{note}</p>" for note in self._notes()]
        return "".join(parts)

    def _notes(self) -> list[str]:
        return [f"... {count(self.omitted, 'more equation')}"] if self.omitted else []


def _latex(expression: sp.Basic | Rate | Next | Reset) -> str:
    return str(_Latex({"mul_symbol": r"\,"}).doprint(expression))


class _Latex(LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return f"{{{_latex_name(symbol.name)}}}"

    def _print_Float(self, value: sp.Float) -> str:
        return str(super()._print_Float(sp.Float(float(value), _LATEX_DIGITS)))

    def _print_Rate(self, rate: Rate) -> str:
        return rf"\frac{{d {_latex_name(rate.name)}}}{{dt}}"

    def _print_Next(self, following: Next) -> str:
        return f"{{{_latex_name(following.name)}}}^{{+}}"

    def _print_Reset(self, reset: Reset) -> str:
        return rf"\text{{when }} {self._print(reset.when)}: \; {_latex_name(reset.name)}"


def _latex_name(name: str) -> str:
    """Return a name as LaTeX. Only harmless commands pass; anything else is shown as text."""
    if _PLAIN_NAME.fullmatch(name):
        return _latex_plain_name(name)
    commands = re.findall(r"\\([A-Za-z]+)", name)
    if _LATEX_NAME.fullmatch(name) and _SAFE_COMMANDS.issuperset(commands):
        return name
    return _latex_text(name)


def _latex_plain_name(name: str) -> str:
    r"""Return ``\hat{\mu}_{A}`` for ``mu_A_hat``: a base, subscripts, and perhaps an accent."""
    first, *subscripts = re.split(r"[_\[\]]+", name.rstrip("]"))
    base = _latex_part(first)
    if subscripts and subscripts[-1] in _ACCENTS:
        accent = subscripts.pop()
        base = rf"\{accent}{{{base}}}"
    if not subscripts:
        return base
    return f"{base}_{{{','.join(map(_latex_part, subscripts))}}}"


def _latex_part(part: str) -> str:
    """Return a part of a name: a Greek letter as such, and a word upright."""
    if part in _SYMBOL_COMMANDS:
        return sp.latex(sp.Symbol(part))
    if len(part) == 1 or part[0].isdigit():
        return part
    return rf"\mathrm{{{part}}}"


def _latex_text(text: str) -> str:
    """Return words as LaTeX, with a space for each character that could start a command."""
    return r"\text{" + re.sub(r"[^\w .,:;()+*/=%'-]|_", " ", text) + "}"


# Results.

Block = str | Table | Math


def as_html(block: Block, height: int = _MOST_ROWS) -> str:
    """Return a block as HTML. A table is cut short if it has more than ``height`` rows."""
    if isinstance(block, str):
        return f"<p>{_escape(block)}</p>"
    return block.html(height) if isinstance(block, Table) else block.html()


class Result:
    """The base of every result: one list of blocks serves the terminal, Jupyter and the report."""

    def __blocks__(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return printable("\n".join(map(_as_text, blocks_of(self))))

    # Notebook viewers set LaTeX in Markdown, but strip MathML from HTML. So a result with
    # mathematics offers only Markdown, and any other only HTML.

    def _repr_html_(self) -> str | None:
        blocks = blocks_of(self)
        return None if _has_math(blocks) else "".join(map(as_html, blocks))

    def _repr_markdown_(self) -> str | None:
        blocks = blocks_of(self)
        return "\n\n".join(map(_as_markdown, blocks)) if _has_math(blocks) else None


def blocks_of(result: Result) -> list[Block]:
    """Return the prose, tables and equations that a result shows, from its ``__blocks__``."""
    return result.__blocks__()


def _has_math(blocks: Sequence[Block]) -> bool:
    return any(isinstance(block, Math) for block in blocks)


def _as_text(block: Block) -> str:
    return block if isinstance(block, str) else block.text()


def _as_markdown(block: Block) -> str:
    if isinstance(block, Math):
        return f"{_html_title(block.title)}\n\n$${block.latex()}$$"
    return as_html(block)
