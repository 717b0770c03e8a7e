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

_COMMANDS = {*greek_letters_set, *(g.capitalize() for g in greek_letters_set), "varphi"}
_COMMANDS |= {"varepsilon", "hat", "bar", "dot", "tilde", "mathrm", "max", "min", "infty"}


def count(n: int, noun: str) -> str:
    return f"{n} {noun}" + ("" if n == 1 else "s")


def figure(value: Any, digits: int = 6) -> str:
    """Return a cell or a number as short text."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, complex | np.complexfloating):
        value = complex(value)
        imaginary = (
            f"{value.imag:+.{digits}g}j" if abs(value.imag) > 1e-12 * abs(value.real) else ""
        )
        return f"{value.real + 0.0:.{digits}g}{imaginary}"
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float | np.floating) else str(value)


def figures(values: Any, most: int = 8) -> str:
    shown = ", ".join(figure(value) for value in values[:most])
    return shown + (f" and {len(values) - most} more" if len(values) > most else "") or "none"


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    digits: int = 6

    @classmethod
    def matrix(cls, title: str, M: Array, rows: Sequence[str], columns: Sequence[str]) -> "Table":
        return cls(title, ["", *columns], [[name, *row] for name, row in zip(rows, M)], digits=4)

    def _cells(self, height: int, width: int) -> tuple[list[list[str]], str]:
        used = [
            j
            for j in range(len(self.columns))
            if not self.rows or any(figure(row[j]) for row in self.rows)
        ]
        rows = self.rows if len(self.rows) <= height else self.rows[: height // 2]
        shown = used if len(used) <= width else used[: width // 2]
        cells = [[figure(row[j], self.digits) for j in shown] for row in (self.columns, *rows)]
        left = [(len(self.rows) - len(rows), "more row"), (len(used) - len(shown), "more column")]
        return cells, " and ".join(count(n, noun) for n, noun in left if n)

    def text(self, height: int = 30) -> str:
        cells, rest = self._cells(height, 14)
        widths = [max(map(len, column)) for column in zip(*cells)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([self.title, *lines, *([f"  … {rest}"] if rest else [])])

    def html(self, height: int = 30) -> str:
        cells, rest = self._cells(height, 18)
        head = "".join(f"<th>{_escape(cell)}</th>" for cell in cells[0])
        body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in cells[1:])
        caption = _escape(self.title + (f" ({rest} not shown)" if rest else ""))
        return (
            f"<p><b>{caption}</b></p>"
            f'<div style="overflow-x:auto"><table><thead><tr>{head}</tr></thead>'
            f"<tbody>{body}</tbody></table></div>"
        )


def _escape(text: str) -> str:
    return html.escape(text).replace("\n", " ")


def _cell(text: str) -> str:
    colour = {"PASS": "#1a7f37", "FAIL": "#cf222e"}.get(text)
    style = f' style="color:{colour};font-weight:bold"' if colour else ""
    return f"<td{style}>{_escape(text)}</td>"


@dataclass(frozen=True)
class Rate:
    """The left side of a state's equation."""

    name: str

    def __str__(self) -> str:
        return f"{self.name}'"


def _words(text: str) -> str:
    return r"\text{" + re.sub(r"[^\w .,:;()+*/=%'-]|_", " ", text) + "}"


def _latex_name(name: str) -> str:
    """Return a name as LaTeX. Only harmless commands pass; anything else is shown as text."""
    if re.fullmatch(r"[^\W_]+(_[^\W_]+)*(\[\d+,\d+\])?", name):
        head, *tail = re.split(r"[_\[\]]+", name.rstrip("]"))
        accent = tail.pop() if tail and tail[-1] in ("hat", "bar", "dot", "ddot") else None
        head, *tail = (
            sp.latex(sp.Symbol(part)) if part in _COMMANDS - {"max", "min"} else _upright(part)
            for part in (head, *tail)
        )
        head = rf"\{accent}{{{head}}}" if accent else head
        return f"{head}_{{{','.join(tail)}}}" if tail else head
    group = r"(?:\\[A-Za-z]+|[^\W_]|[,'+-]|\{(?:\\[A-Za-z]+|[^\W_]|[ ,'+-])+\})+"
    if re.fullmatch(rf"{group}(_{group})?(\^{group})?", name) and _COMMANDS.issuperset(
        re.findall(r"\\([A-Za-z]+)", name)
    ):
        return name
    return _words(name)


def _upright(part: str) -> str:
    return part if len(part) == 1 or part[0].isdigit() else rf"\mathrm{{{part}}}"


class _Latex(LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return f"{{{_latex_name(symbol.name)}}}"

    def _print_Float(self, value: sp.Float) -> str:
        return str(super()._print_Float(sp.Float(float(value), 7)))

    def _print_Rate(self, rate: Rate) -> str:
        return rf"\frac{{d {_latex_name(rate.name)}}}{{dt}}"


def _latex(expression: Any) -> str:
    return str(_Latex({"mul_symbol": r"\,"}).doprint(expression))


@dataclass(frozen=True)
class Math:
    title: str
    lines: Sequence[tuple[Any, Any]]
    omitted: int = 0

    def _rest(self) -> list[str]:
        return [f"... {count(self.omitted, 'more equation')}"] if self.omitted else []

    def text(self) -> str:
        lines = [f"{left} = {sp.sstr(right, full_prec=False)}" for left, right in self.lines]
        return "\n  ".join([self.title, *lines, *self._rest()])

    def latex(self, titled: bool = False) -> str:
        rows = [f"{_latex(left)} &= {_latex(right)}" for left, right in self.lines]
        notes = [self.title] * titled + self._rest()
        rows += [f"& {_words(note)}" for note in notes]
        return r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"

    def html(self) -> str:
        """Return MathML, which browsers set without any script."""
        from latex2mathml.converter import convert

        lines = (f"{_latex(left)} = {_latex(right)}" for left, right in self.lines)
        body = "".join(f'<div class="equation">{convert(x, display="block")}</div>' for x in lines)
        rest = "".join(f"<p>{note}</p>" for note in self._rest())
        return f"<p><b>{_escape(self.title)}</b></p>{body}{rest}"


Block = str | Table | Math


def as_html(block: Block, height: int = 30) -> str:
    if isinstance(block, str):
        return f"<p>{_escape(block)}</p>"
    return block.html(height) if isinstance(block, Table) else block.html()


class Result:
    """The base of every result: one list of blocks serves the terminal, Jupyter and the report."""

    def __blocks__(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(b if isinstance(b, str) else b.text() for b in blocks_of(self))

    def _repr_html_(self) -> str | None:
        blocks = blocks_of(self)
        return None if any(isinstance(b, Math) for b in blocks) else "".join(map(as_html, blocks))

    def _repr_markdown_(self) -> str | None:
        # Notebook viewers set LaTeX in Markdown, but strip MathML from HTML.
        blocks = blocks_of(self)
        if not any(isinstance(b, Math) for b in blocks):
            return None
        return "\n\n".join(
            f"<p><b>{_escape(b.title)}</b></p>\n\n$${b.latex()}$$"
            if isinstance(b, Math)
            else as_html(b)
            for b in blocks
        )


def blocks_of(result: Result) -> list[Block]:
    """Return what a result shows of itself, as ``len`` returns ``__len__``."""
    return result.__blocks__()


def label(name: str, unit: str | None = None) -> str:
    """Return an axis label that matplotlib will not read as mathematics."""
    return (f"{name} [{unit}]" if unit else name).replace("$", r"\$")
