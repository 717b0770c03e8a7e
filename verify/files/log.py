"""A log as it was understood: its signals, its time, and what was dropped from it."""

from dataclasses import dataclass, field

import numpy as np

from ...symbolic.names import listing
from ...symbolic.support.display import Block, Result, Table, count
from ...symbolic.support.errors import warn
from ..signals import Signal, times_as_written
from .times import Times

_LONG_GAP = 10  # usual steps; a missed reading or two is not worth a warning
_FEWEST_STEPS = 4  # fewer have no usual length
_MOST_EXAMPLES = 4  # of dropped cells, so that the warning stays one line
_SEPARATOR_NAMES = {"\t": "tabs", " ": "spaces"}


@dataclass
class Losses:
    """What was dropped from a file or bridged in it, for one warning of each kind."""

    untimed_rows: int = 0
    dropped_cells: dict[str, int] = field(default_factory=dict)  # by signal
    bad_values: dict[str, int] = field(default_factory=dict)  # likewise
    examples: dict[str, None] = field(default_factory=dict)  # of dropped cells, in order
    unclear_marks: list[str] = field(default_factory=list)  # of quality
    empty_columns: list[str] = field(default_factory=list)
    unused_columns: list[str] = field(default_factory=list)  # beside a long form's values
    possible_tags: list[str] = field(default_factory=list)  # columns
    gaps: dict[str, tuple[float, float, str]] = field(default_factory=dict)  # length, start, unit
    other_tables: list[int] = field(default_factory=list)  # the first line of each

    def note_gap(self, name: str, signal: Signal) -> None:
        """Record a signal's longest step, if it is far longer than most."""
        steps = np.diff(signal.times)
        if len(steps) >= _FEWEST_STEPS and steps.max() > _LONG_GAP * np.median(steps[steps > 0]):
            start, end = times_as_written(signal)[steps.argmax() :][:2]
            self.gaps[name] = end - start, start, signal.written_time_unit or ""

    def messages(self) -> list[str]:
        found = []
        if self.other_tables:
            found.append(
                f"left out other rows of values, from line {listing(map(str, self.other_tables))}. "
                "To read those, give the line of their header with --header (header=)."
            )
        if self.untimed_rows:
            found.append(f"dropped {count(self.untimed_rows, 'row')} without a time.")
        if self.dropped_cells:
            seen = listing(map(repr, self.examples), _MOST_EXAMPLES)
            found.append(
                _counted(self.dropped_cells, "cell", "without a number")
                + (f" Seen: {seen}." if self.examples else "")
            )
        if self.bad_values:
            found.append(_counted(self.bad_values, "value", "of bad quality"))
        if self.unclear_marks:
            marks = listing(map(repr, self.unclear_marks))
            found.append(f"kept the values whose quality is {marks}, which may not mean good.")
        for columns, why in ((self.empty_columns, " without numbers"), (self.unused_columns, "")):
            if columns:
                found.append(f"ignored {count(len(columns), 'column')}{why}: {listing(columns)}.")
        for name in self.possible_tags:
            found.append(f"if {name!r} says what each row is of, name it with --tag (tag=).")
        if self.gaps:
            length, start, unit = max(self.gaps.values())
            unit = unit and f" {unit}"
            where = f"{length:.4g}{unit} from t = {start:.6g}{unit}"
            found.append(f"a long gap in {listing(self.gaps)} is bridged by a line: {where}.")
        return found


def _counted(by_name: dict[str, int], noun: str, why: str) -> str:
    each = listing(f"{number} in {name}" for name, number in by_name.items())
    return f"dropped {count(sum(by_name.values()), noun)} {why}: {each}."


@dataclass(frozen=True, repr=False)
class Log(Result):
    """What was read from a file. ``symloop show`` prints it."""

    path: str
    signals: dict[str, Signal]
    losses: Losses
    times: Times  # of the table's first column of time
    time_titles: list[str]
    lines: tuple[int, int]  # the first and the last of the data
    separator: str | None
    decimal: str

    def warn(self) -> None:
        for message in self.losses.messages():
            warn(f"{self.path}: {message}")

    def text(self) -> str:
        """Return the summary with every signal, however many there are."""
        blocks = self.__blocks__()
        return "\n".join(b.text(len(b.rows)) if isinstance(b, Table) else str(b) for b in blocks)

    def __blocks__(self) -> list[Block]:
        form = f"{self.path}: data on lines {self.lines[0]} to {self.lines[1]}"
        if self.separator:
            separator = _SEPARATOR_NAMES.get(self.separator, repr(self.separator))
            form += f", separated by {separator}, with the decimal mark {self.decimal!r}"
        time = f"Time: {self.times.meaning}"
        if self.time_titles:
            time += f", from {listing(map(repr, self.time_titles))}"
        if self.times.start:
            zone = "" if self.times.is_local or not self.times.is_stamped else " UTC"
            time += f"; zero is {self.times.start:%Y-%m-%d %H:%M:%S}{zone}"
        unit = f" [{self.times.written_unit}]" if self.times.written_unit else ""
        columns = ["name", "unit", "values", "least", "most"]
        columns += [f"{title}{unit}" for title in ("from", "to", "usual step")]
        rows = [_summary(name, signal) for name, signal in self.signals.items()]
        losses = [message[0].upper() + message[1:] for message in self.losses.messages()]
        return [form, time, Table("Signals", columns, rows), *(losses or ["Nothing was dropped."])]


def _summary(name: str, signal: Signal) -> list[object]:
    t, values = times_as_written(signal), signal.values
    step = np.median(np.diff(t)) if len(t) > 1 else None
    return [name, signal.unit, len(t), values.min(), values.max(), t[0], t[-1], step]
