"""Finding a table among preambles, notes and other tables: the longest block of rows of data."""

from dataclasses import dataclass, field
from itertools import pairwise

from .cells import name_and_unit, numeral_in
from .table import NUMBER, WORDS, Rows, is_comment, is_value, kind_of
from .titles import is_time_title

_LEADING_COLUMNS = 12  # a table begins within these, even beside a panel of settings


@dataclass
class Block:
    """Rows of data that all have a value in one column, the anchor."""

    anchor: int
    rows: list[int] = field(default_factory=list)
    stop: int | None = None  # the row that heads another table below
    is_titled: bool = False  # a row above calls the anchor the time

    @property
    def first(self) -> int:
        return self.rows[0]


def find_table(rows: Rows, least: int) -> tuple[Block | None, list[Block]]:
    """Return the block of the table, and the other blocks in its anchor.

    A row of data has ``least`` values or more. Among the long blocks, one whose anchor is called
    and behaves like time is best, since gaps cut other columns' blocks short.
    """
    width = min(max(map(len, rows), default=0), _LEADING_COLUMNS)
    has_data = [not is_comment(row) and _has_values(row, least) for row in rows]
    blocks = [block for j in range(width) for block in _blocks_in(rows, j, has_data)]
    if not blocks:
        return None, []
    # Rows with a label each and a table below them are settings, however many they are.
    blocks = [b for b in blocks if not (b.stop and _are_settings(rows, b))]
    longest = max(len(block.rows) for block in blocks)

    def merit(block: Block) -> tuple[bool, bool, int, int]:
        cells = [rows[i][block.anchor] for i in block.rows]
        is_time = kind_of(cells[0]) != NUMBER or rises(cells)
        return is_time and block.is_titled, is_time, -block.anchor, len(block.rows)

    long = [b for b in blocks if 2 * len(b.rows) > longest or (b.is_titled and len(b.rows) > 1)]
    best = max(long, key=merit)
    return best, [block for block in blocks if block.anchor == best.anchor and block is not best]


def _are_settings(rows: Rows, block: Block) -> bool:
    labels = [rows[i][0] for i in block.rows]
    return len(set(labels)) == len(labels) and all(kind_of(label) == WORDS for label in labels)


def rises(cells: list[str]) -> bool:
    """Whether the numbers in the cells never fall, and end higher than they begin."""
    values = [value for value in map(rough_number, cells) if value is not None]
    return bool(values) and values[-1] > values[0] and all(a <= b for a, b in pairwise(values))


def rough_number(cell: str) -> float | None:
    """Return a cell's number before the decimal mark is known, taking its last mark for that."""
    numeral = numeral_in(cell)
    if numeral is None:
        return None
    marks = ",." if numeral.digits.rfind(",") > numeral.digits.rfind(".") else ".,"
    for mark in marks:
        try:
            return numeral.value(mark)
        except ValueError:
            continue
    return None


def cell_at(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def width_of(row: list[str]) -> int:
    """Return the number of cells, without the empty ones at the end."""
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def _has_values(row: list[str], least: int) -> bool:
    values = filter(is_value, row)
    return all(next(values, None) for _ in range(least))  # which stops early in a wide row


def _blocks_in(rows: Rows, anchor: int, has_data: list[bool]) -> list[Block]:
    blocks: list[Block] = []
    headings: list[int] = []  # the rows of words since the last row of data
    first_headings: list[list[str]] = []  # those above the present block
    for i, row in enumerate(rows):
        if not is_value(cell_at(row, anchor)):
            if sum(kind_of(cell) == WORDS for cell in row) > 1 and not is_comment(row):
                headings.append(i)
        elif has_data[i]:
            new = [rows[k] for k in headings if rows[k] not in first_headings]
            if not blocks or _starts_anew(blocks[-1], rows, new, row):
                if blocks:
                    blocks[-1].stop = headings[0] if headings else i
                is_titled = any(_is_time(cell_at(rows[k], anchor)) for k in headings[-2:])
                is_titled &= kind_of(row[0]) != WORDS  # or it is a setting, such as the time's unit
                blocks.append(Block(anchor, is_titled=is_titled))
                first_headings = [rows[k] for k in headings]
            blocks[-1].rows.append(i)
            headings = []
    return blocks


def _is_time(title: str) -> bool:
    return title != "T" and is_time_title(name_and_unit(title)[0])


def _starts_anew(block: Block, rows: Rows, headings: Rows, row: list[str]) -> bool:
    """Whether a row of data begins another table. Words may be only a note within the table."""
    anchor, before = block.anchor, rows[block.rows[-1]]
    is_alike = kind_of(before[anchor]) == kind_of(row[anchor])
    if not headings:
        return not is_alike and len(block.rows) == 1  # the row above is a title with a date
    is_header = any(_is_time(cell) for heading in headings for cell in heading)
    if len(block.rows) == 1 or not is_alike or is_header:
        return True
    goes_on = kind_of(row[anchor]) != NUMBER or rises([before[anchor], row[anchor]])
    return not goes_on or len(before) != len(row)
