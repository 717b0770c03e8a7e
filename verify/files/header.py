"""A table's header, with the names and units of its columns."""

import re
from collections import Counter
from dataclasses import dataclass, field

from ...symbolic.support.errors import DataError, warn
from ...symbolic.units import is_unit
from .blocks import Block, cell_at, find_table, width_of
from .cells import UNIT_SIGN, name_and_unit, tidy
from .date_formats import is_clock
from .table import DATE, TIME, WORDS, Rows, Source, count_values, is_comment, is_value, kind_of
from .titles import DATE_PARTS, SMALLER_PARTS, TAG, UNIT, is_time_title

_MOST_HEADER_ROWS = 8  # names, descriptions, units, ranges and the like
_COMMENT_MARKS = "#%/ "  # scripts write the header as a comment
_WORD = re.compile(r"[^\W\d_]|%")  # a letter or a percent sign
_BRACKETED = re.compile(r"[\[(].*[\])]")
_WORD_WITH_UNIT = re.compile(r"\S+(?: [\[(][^\])]*[\])])?")  # Q, or Q [m3 / h]
_COLUMN_FORMAT = re.compile(r"\d+[snd]")  # the USGS gives a row of widths, such as 14n
_TIME_OVER_UNIT = re.compile(r"(?:t|time)/(?:m?s|min|h|d)", re.IGNORECASE)  # then U/V is in volts
_SEPARATOR = "For an unusual separator, give --separator."
_RULE = re.compile(r"[-=_]*")


@dataclass(frozen=True)
class Layout:
    """Where a table's values lie, and what its columns are called."""

    start: int  # the first row below the header
    width: int
    names: list[str] | None  # None without a header; "" for a column that it leaves unnamed
    units: list[str | None]
    stop: int | None = None  # the row at which another table begins
    header: Rows = field(default_factory=list)  # all its rows
    panel: frozenset[int] = frozenset()  # the columns beside the table
    other_tables: list[int] = field(default_factory=list)  # the line of each one's first data


def layout_of(
    source: Source, least: int = 2, header_line: int | None = None, is_series: bool = True
) -> Layout:
    """Return a table's layout. A row of data has ``least`` values or more.

    ``header_line`` is that of the names, or 0 if there are none. Unless ``is_series``, the data run
    from their first row to the end.
    """
    rows = [[] if _are_formats(row) else row for row in source.rows]
    named = 0 if source.has_names_on_top else _row_of(header_line, source)
    searched = rows if named is None else [[] for _ in range(named + 1)] + rows[named + 1 :]
    block, others = find_table(searched, least)
    if block is None:
        if least == 1:
            raise DataError(
                f"{source.path} holds no table: no cell is a number alone. {_SEPARATOR}"
            )
        raise DataError(
            f"{source.path} holds no table: no row has 2 or more numbers or dates. For one column "
            f"without a time, give --sample-time. {_SEPARATOR}"
        )
    if named is not None or not is_series:
        block, others = min([block, *others], key=lambda each: each.first), []
    data = [rows[i] for i in block.rows]
    panel = _side_panel(data, block.anchor)
    width = Counter(map(width_of, data)).most_common(1)[0][0]
    ceiling = max((each.rows[-1] + 1 for each in others if each.first < block.first), default=0)

    if named is not None:
        stack = [named, *(i for i in range(named + 1, block.first) if _is_heading(rows[i], block))]
    elif header_line == 0:
        stack = []
    else:
        stack = _header_rows(rows, block, panel, range(ceiling, block.first), least)
    header = [_without(rows[i], panel) for i in stack]
    if source.separator == " ":
        header = [_regrouped(row, source.line_of(i), data[0]) for i, row in zip(stack, header)]
        if header and min(map(len, header)) > max(map(len, data)):
            warn(
                f"{source.path} has more names than columns. If a name holds a space, the others "
                "are shifted: put it in quotes, or give --header 0."
            )
    if header:
        names, units = _names_and_units(header, block.anchor, width, is_first=named is not None)
        for j, unit in zip(range(len(names)), _labelled_units(rows[: stack[0]])):
            units[j] = units[j] or (unit if names[j] != names[0] else None)
        is_paired = kind_of(cell_at(data[0], len(names) - 1)) == DATE and width == len(names) + 1
        if is_paired:  # the last name stands above stamps, and its values follow
            names, units = [*names, ""], [*units, None]
        width = len(names)
    start = stack[-1] + 1 if stack else block.first
    return Layout(
        start=start + _are_formats(source.rows[start]),
        width=max(width, max(panel, default=-1) + 1),
        names=names if header else None,
        units=units if header else [None] * width,
        stop=block.stop if is_series else None,
        header=header,
        panel=panel,
        other_tables=[source.line_after[each.first] for each in others if len(each.rows) > 1],
    )


def _labelled_units(preamble: Rows) -> list[str | None]:
    """Return the units that LabVIEW lists some rows above the names."""
    rows = [row for row in preamble if row and row[0] == "Y_Unit_Label"]
    cells = rows[-1][1:] if rows else []
    return [None, *(cell or None for cell in cells)]


def _are_formats(row: list[str]) -> bool:
    return all(map(_COLUMN_FORMAT.fullmatch, row)) and any(cell[-1] == "n" for cell in row)


def _row_of(line: int | None, source: Source) -> int | None:
    if not line:
        return None
    if line not in source.line_after:
        raise DataError(f"{source.path} has no line {line} to hold the header.")
    return source.line_after.index(line)


def _side_panel(data: Rows, anchor: int) -> frozenset[int]:
    """Return the columns of settings beside a table: labels with values, apart from the data."""
    width = max(map(len, data))
    filled = [[row[j] for row in data if cell_at(row, j)] for j in range(width)]
    panel: set[int] = set()
    for j, cells in enumerate(filled):
        is_labels = len(cells) == len(set(cells)) > 0 and all(kind_of(c) == WORDS for c in cells)
        if not is_labels or (j > 0 and filled[j - 1]):
            continue
        end = next((k for k in range(j, width) if not filled[k]), width)
        if j > anchor:
            panel.update(range(j, end))
        elif j < anchor and (end < anchor or 2 * len(cells) < len(data)):
            panel.update(range(j, min(end, anchor)))
    return frozenset(panel)


def _without(row: list[str], panel: frozenset[int]) -> list[str]:
    return ["" if j in panel else cell for j, cell in enumerate(row)]


def _is_heading(row: list[str], block: Block) -> bool:
    return any(row) and not is_value(cell_at(row, block.anchor))


def _header_rows(
    rows: Rows, block: Block, panel: frozenset[int], above: range, least: int
) -> list[int]:
    """Return the last row of words above the data, with the rows of its width directly over it."""
    first_data = _without(rows[block.first], panel)
    fewest_words = min(least, max(count_values(first_data) - 1, 1))  # the time may be unnamed

    def may_be_header(i: int) -> bool:
        row = _without(rows[i], panel)
        words = sum(bool(_WORD.search(cell)) for cell in row)
        if not _is_heading(row, block) or len(row) < least:
            return False
        if words > 1 or is_time_title(_title(row, block.anchor)):
            return True
        is_above_stamps = words > 0 and kind_of(first_data[block.anchor]) == DATE
        # "Rate, 100" is a setting.
        return (words >= fewest_words or is_above_stamps) and not count_values(row)

    candidates = [i for i in above if may_be_header(i)]
    # A remark may stand between the header and the data.
    full = [i for i in candidates[-_MOST_HEADER_ROWS:] if len(rows[i]) >= width_of(first_data)]
    plain = [i for i in full if not is_comment(rows[i])]
    stack = (plain or full or candidates)[-1:]
    while stack and stack[0] > above.start and len(stack) < _MOST_HEADER_ROWS:
        row, below = rows[stack[0] - 1], rows[stack[0]]
        is_setting = any(kind_of(cell) in (DATE, TIME) for cell in row) or not any(row[1:])
        if is_setting or not _is_heading(row, block) or len(row) < width_of(below):
            break
        stack.insert(0, stack[0] - 1)
    return stack


def _title(row: list[str], column: int) -> str:
    return name_and_unit(cell_at(row, column).lstrip(_COMMENT_MARKS))[0]


def _regrouped(header: list[str], line: str, first_row: list[str]) -> list[str]:
    """Mend a header that was split at spaces: units belong to names, a clock to its date."""
    was_quoted = any(" " in cell for cell in header)
    at_wide_gaps = re.split(r"\s{2,}|\t", line.strip().lstrip(_COMMENT_MARKS))
    if not was_quoted and len(at_wide_gaps) == len(first_row):
        return [*map(tidy, at_wide_gaps)]
    if not was_quoted:
        header = _WORD_WITH_UNIT.findall(" ".join(header).lstrip(_COMMENT_MARKS))
    if header and len(header) == len(first_row) - 1 and is_clock(first_row[1]):
        return [header[0], "time of day", *header[1:]]
    return header


def _names_and_units(
    header: Rows, anchor: int, width: int, is_first: bool
) -> tuple[list[str], list[str | None]]:
    """Return each column's name, and the unit beside that name or else the one below it.

    ``is_first`` says that the first row is known to hold the names.
    """
    of_units = [i for i in range(1, len(header)) if _are_units(header[i], header[:i], anchor)]
    chosen = 0 if is_first else _row_of_names(header, of_units, anchor, width)
    unit_row = next((header[i] for i in of_units if i > chosen), [])
    titles = [cell_at(header[chosen], 0).lstrip(_COMMENT_MARKS), *header[chosen][1:]]
    has_slashes = bool(_TIME_OVER_UNIT.fullmatch(cell_at(titles, anchor)))
    names, units = [], []
    for j in range(max(width_of(titles), anchor + 1)):
        name, unit = name_and_unit(cell_at(titles, j))
        stem, _, after = name.rpartition("/")
        if has_slashes and stem and not unit and is_unit(after):
            name, unit = stem, after
        below = cell_at(unit_row, j).lstrip("# ").strip("[]() ")
        names.append(name)
        units.append(unit or (below if below and not UNIT.fullmatch(below) else None))
    if chosen and _has_repeats(names):
        names = _with_groups(names, header[chosen - 1])
    return names, units


def _row_of_names(header: Rows, of_units: list[int], anchor: int, width: int) -> int:
    """Return the row that best names the columns. Among equals it is the lowest."""
    most_filled = max(sum(map(bool, row[1:width])) for row in header)

    def merit(i: int) -> tuple[bool, ...]:
        row, title = header[i], _title(header[i], anchor)
        is_names = i not in of_units and not all(map(_RULE.fullmatch, row))
        is_full = sum(map(bool, row[1:width])) == most_filled
        is_titled = is_time_title(title) or bool(TAG.fullmatch(title))
        return is_names, is_full, is_titled, not of_units or i < of_units[0]

    return max(reversed(range(len(header))), key=merit)


def _are_units(row: list[str], above: Rows, anchor: int) -> bool:
    """Whether a row holds units. Names such as "h" and "V" look like them, so it needs a sign."""
    title = _title(row, anchor)
    cells = [cell for j, cell in enumerate(row) if kind_of(cell) == WORDS and j not in (0, anchor)]
    parts = (*DATE_PARTS.values(), *SMALLER_PARTS.values())
    cells = [cell for cell in cells if not any(part.fullmatch(cell) for part in parts)] or cells
    if UNIT.fullmatch(title):
        return True
    if is_time_title(title) and not (is_unit(title) and len(title) > 1):
        return False
    units = [cell for cell in cells if _BRACKETED.fullmatch(cell) or is_unit(cell)]
    if 2 * len(units) <= len(cells) and not DATE_PARTS["year"].fullmatch(_title(row, 0)):
        return False
    has_sign = any(_BRACKETED.fullmatch(cell) or UNIT_SIGN.search(cell) for cell in units)
    is_named_above = any(is_time_title(_title(upper, anchor)) for upper in above)
    return has_sign or is_named_above or _has_repeats(cells) or is_time_title(title)


def _has_repeats(names: list[str]) -> bool:
    given = [name for name in names if name]
    return len(set(given)) < len(given)


def _with_groups(names: list[str], groups: list[str]) -> list[str]:
    """Return repeated names with the heading that spans each, as in "Tank 1 level"."""
    result, group = [], ""
    for j, name in enumerate(names):
        group = cell_at(groups, j) or group
        result.append(f"{group} {name}".strip() if name and names.count(name) > 1 else name)
    return result
