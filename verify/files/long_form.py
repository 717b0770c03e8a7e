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
from .titles import IS_BAD, IS_GOOD, QUALITY, READING, SIGNAL, TAG, UNIT

_GOOD = re.compile(r"good.*|ok|valid|normal|gut|true|g|", re.IGNORECASE)
_BAD = re.compile(
    r".*(bad|uncertain|invalid|error|fail|fault|questionable|suspect|timeout|schlecht|ungültig).*",
    re.IGNORECASE,
)
_OPC_GOOD = range(192, 220)  # the codes of OPC DA; lower ones are bad or uncertain
_STATE = re.compile(  # what a column of text may hold beside one signal, in place of tags
    r"on|off|open|closed|auto|man(ual)?|run(ning)?|stop(ped)?|true|false|yes|no|day|night|ein|aus"
    r"|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?",
    re.IGNORECASE,
)
_MIXED = 0.4  # of rows; two tags at random times change in half of them
_ALTERNATING = 0.9  # of rows; tags change from nearly each to the next, and a mode seldom


@dataclass(frozen=True)
class LongForm:
    """The columns of a table that has a row for each tag and time."""

    tags: list[int]  # together they name a signal, as a site and a parameter do
    values: list[int]
    unit: int | None
    is_certain: bool  # by its titles; otherwise the whole file must show it


def long_form(
    names: list[str], sample: Sample, free: list[int], tag: int | None
) -> LongForm | None:
    """Return the long form among the ``free`` columns, if they have one. ``tag`` may be known."""
    others = [j for j in free if j != tag and not QUALITY.fullmatch(names[j])]
    readings = [j for j in others if READING.fullmatch(names[j]) and sample.kinds[j]]
    readings.sort(key=lambda j: (sample.kinds[j] != NUMBER, -len(sample.cells[j])))
    numbers = [j for j in others if sample.kinds[j] == NUMBER]
    unit = next((j for j in others if UNIT.fullmatch(names[j])), None)
    texts = [j for j in others if sample.kinds[j] == WORDS and j not in (unit, *readings)]
    titled = [j for j in texts if TAG.fullmatch(names[j])]
    coded = [j for j in numbers if readings and TAG.fullmatch(names[j])]
    untitled = [j for j in texts if len(numbers) == 1 and _look_like_tags(sample.cells[j])]
    if readings:
        untitled += [j for j in texts if j < readings[0] and _repeat(sample.cells[j])]
    tags = [tag] if tag is not None else titled or coded[:1] or untitled[:1]
    if not tags:
        return None
    values = readings[:1] or [j for j in numbers if j not in tags]
    is_titled = len(values) == 1 and any(SIGNAL.fullmatch(names[j]) for j in tags)
    return LongForm(tags, values, unit, is_certain=is_titled or tag is not None)


def run_side_by_side(tags: list[str], codes: Array, t: Array) -> bool:
    """Whether labels belong to signals that share their time, and not to stretches of one."""
    codes, steps = codes[np.isfinite(t)], np.diff(t[np.isfinite(t)])
    changes = np.diff(codes) != 0
    if not changes.any():
        return True  # one tag, which may still give a unit
    if 2 * len(set(tags)) > len(codes) + 2 and steps.all():  # nearly every row has its own
        return False
    forwards = np.sign(np.median(steps[~changes])) if not changes.all() else np.sign(steps.sum())
    if (steps[changes] * forwards <= 0).any():
        return True
    return changes.mean() >= _MIXED and not any(map(_STATE.fullmatch, tags))


def _repeat(cells: list[str]) -> bool:
    return 2 * len(set(cells)) <= len(cells)


def _look_like_tags(cells: list[str]) -> bool:
    changes = sum(a != b for a, b in pairwise(cells))
    is_quality = any(_GOOD.fullmatch(cell) or _BAD.fullmatch(cell) for cell in set(cells))
    return _repeat(cells) and changes >= _ALTERNATING * (len(cells) - 1) and not is_quality


def quality_columns(names: list[str], sample: Sample, free: list[int], is_long: bool) -> list[int]:
    """Return the columns that say how good values are."""
    found = []
    for j in free:
        cells = {cell.lower() for cell in sample.cells[j]}
        is_titled = bool(QUALITY.fullmatch(names[j]))
        if not is_long and "status" in names[j].lower():  # which may be that of a pump
            is_titled = False
        if not is_long and sample.kinds[j] == NUMBER:
            is_titled &= any(map(_is_opc_good, cells))
        is_truth = cells <= {"true", "false"} and (
            IS_GOOD.fullmatch(names[j]) or IS_BAD.fullmatch(names[j])
        )
        if is_titled or is_truth or "good" in cells:
            found.append(j)
    return found


def _is_opc_good(text: str) -> bool:
    return text.isdecimal() and int(text) in _OPC_GOOD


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
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        return self._parts[0]


def _label(cell: object) -> str:
    return tidy(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def bad_rows(quality: Labels, title: str) -> tuple[Array, list[str]]:
    """Return which rows are marked as bad, and the marks that are not understood."""
    texts = [text.lower() for text in quality.texts]
    codes = [text for text in texts if text.isdecimal()]
    bad = set(filter(_BAD.fullmatch, texts))
    unclear = []
    if IS_BAD.fullmatch(title):
        bad |= {"true", "1"}
    elif IS_GOOD.fullmatch(title):
        bad |= {"false", "0"}
    elif any(map(_is_opc_good, codes)):
        bad |= {code for code in codes if not _is_opc_good(code)}
    else:  # one historian has 0 for good, and another for bad
        bad.add("false")
        others = [text for text in quality.texts if text.lower() not in bad]
        unclear = [text for text in others if not _GOOD.fullmatch(text)]
        unclear = [text for text in unclear if len(codes) > 1 or not text.isdecimal()]
    return np.isin(texts, list(bad))[quality.codes()], unclear


def joined(columns: list[Labels]) -> tuple[list[str], Array]:
    """Return the names that these columns make together, and the one of each row.

    A column that is the same in all rows adds nothing to them.
    """
    varying = [each for each in columns if len(each.texts) > 2] or columns[:1]
    if len(varying) == 1:
        return varying[0].texts, varying[0].codes()
    pairs, codes = np.unique([each.codes() for each in varying], axis=1, return_inverse=True)
    names = [" ".join(c.texts[i] for c, i in zip(varying, pair)).strip() for pair in pairs.T]
    return names, codes.ravel()
