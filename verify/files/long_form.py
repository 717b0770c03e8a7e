"""A historian's columns: the tag that a row is of, its unit, and the quality of its value."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ...symbolic.names import Array
from .cells import tidy
from .table import NUMBER, WORDS
from .timing import Sample
from .titles import QUALITY, READING, TAG, UNIT

_GOOD = re.compile(r"good.*|ok|valid|normal|gut|true|g|192|0|", re.IGNORECASE)
_BAD = re.compile(
    r".*(bad|uncertain|invalid|error|fail|fault|questionable|suspect|timeout|schlecht|ungültig).*",
    re.IGNORECASE,
)
_OPC_GOOD = range(192, 220)  # the codes of OPC DA; lower ones are bad or uncertain
_ALTERNATING = 0.9  # of rows; tags change from nearly each to the next, and a mode seldom


@dataclass(frozen=True)
class LongForm:
    """The columns of a table that has a row for each tag and time."""

    tag: int
    values: list[int]
    unit: int | None


def long_form(
    names: list[str], sample: Sample, free: list[int], tag: int | None
) -> LongForm | None:
    """Return the long form among the ``free`` columns, if they have one. ``tag`` may be known."""
    others = [j for j in free if j != tag and not QUALITY.fullmatch(names[j])]
    readings = [j for j in others if READING.fullmatch(names[j]) and sample.kinds[j]]
    readings.sort(key=lambda j: sample.kinds[j] != NUMBER)
    numbers = [j for j in others if sample.kinds[j] == NUMBER]
    unit = next((j for j in others if UNIT.fullmatch(names[j])), None)
    if tag is None:
        texts = [j for j in others if sample.kinds[j] == WORDS and j not in (unit, *readings[:1])]
        coded = [j for j in numbers if readings and TAG.fullmatch(names[j])]
        titled = [j for j in texts if TAG.fullmatch(names[j])] + coded
        untitled = [j for j in texts if len(numbers) == 1 and _look_like_tags(sample.cells[j])]
        if readings and not titled:
            untitled += [j for j in texts if j < readings[0] and _repeat(sample.cells[j])]
        candidates = titled + untitled
        if not candidates:
            return None
        tag = max(candidates, key=lambda j: len(set(sample.cells[j])) > 1)
    return LongForm(tag, readings[:1] or [j for j in numbers if j != tag], unit)


def _repeat(cells: list[str]) -> bool:
    return 2 * len(set(cells)) <= len(cells)


def _look_like_tags(cells: list[str]) -> bool:
    changes = sum(a != b for a, b in pairwise(cells))
    is_quality = any(_GOOD.fullmatch(cell) or _BAD.fullmatch(cell) for cell in set(cells))
    return _repeat(cells) and changes >= _ALTERNATING * (len(cells) - 1) and not is_quality


def quality_columns(names: list[str], sample: Sample, free: list[int], is_long: bool) -> list[int]:
    """Return the columns that say how good values are. In a wide table, numbers are signals."""
    found = []
    for j in free:
        if sample.kinds[j] == NUMBER and not is_long:
            continue
        has_verdicts = sample.kinds[j] == WORDS and "good" in map(str.lower, sample.cells[j])
        # A bare "status" may be that of a pump.
        is_titled = QUALITY.fullmatch(names[j]) and (is_long or "status" not in names[j].lower())
        if has_verdicts or is_titled:
            found.append(j)
    return found


class Labels:
    """Collects a column of few different texts chunk by chunk, as a code for each row."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {"": 0}
        self._parts: list[Array] = []

    def add(self, cells: pd.Series) -> None:
        codes, distinct = pd.factorize(cells.astype(object))
        own = [self._codes.setdefault(_label(cell), len(self._codes)) for cell in distinct]
        self._parts.append(np.array([*own, 0], dtype=np.int32)[codes])

    @property
    def texts(self) -> list[str]:
        """The text of each code. That of 0 is empty."""
        return list(self._codes)

    def codes(self) -> Array:
        self._parts = [np.concatenate(self._parts)]
        return self._parts[0]


def _label(cell: object) -> str:
    return tidy(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def bad_rows(quality: Labels) -> tuple[Array, list[str]]:
    """Return which rows are marked as bad, and the marks that are not understood."""
    texts = quality.texts
    is_opc = any(text.isdecimal() and int(text) in _OPC_GOOD for text in texts)
    bad, unclear = [], []
    for text in texts:
        if is_opc and text.isdecimal():
            bad.append(int(text) not in _OPC_GOOD)
        else:
            bad.append(bool(_BAD.fullmatch(text)))
            if not bad[-1] and not _GOOD.fullmatch(text):
                unclear.append(text)
    return np.array(bad)[quality.codes()], unclear
