"""Time series from CSV, TSV, plain text, xlsx and MATLAB files."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..signals import Signal
from .reading import Options, read_log


def read_signals(
    path: str | os.PathLike,
    *,
    columns: Mapping[str, str | None] | Sequence[str] | None = None,
    time: str | None = None,
    kind: str = "linear",
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    sample_time: float | str | None = None,
    tag: str | None = None,
    header: int | None = None,
    lines: tuple[int, int | None] | None = None,
    separator: str | None = None,
) -> dict[str, Signal]:
    """Read time series from a CSV, TSV, text, xlsx or .mat file, for a simulation or a fit.

    The encoding, the separator, the decimal mark, the table with its header and units, and the time
    are found from the file. Time stamps become days since the earliest, and elapsed times days; a
    simulation converts these, and the units in the header, to the model's. Plain numbers are the
    model's own time. ``symloop show FILE`` prints what is understood.

    Cells without a number, flags such as -9999, values of bad quality and rows without a time are
    dropped, and long gaps are bridged; a warning says so. What is ambiguous is refused.

    Parameters
    ----------
    path
        The file: a column of time, and a column for each signal or a row for each tag and time.
    columns
        New names by old, with None to leave a column or tag out. Or, without a header, a
        name for every column, time included.
    time
        The column that holds the time, if its name or its dates do not show it.
    kind
        ``"linear"`` joins the values by straight lines. ``"hold"`` keeps each until the next.
    decimal
        ``"."`` or ``","``, for a file whose numbers, such as ``1,234``, leave it open.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as ``01/02/2024``.
    timezone
        The zone of local time stamps, such as ``"Europe/Berlin"``, so that summer time counts.
    encoding
        The name of a codec, for text that is not in UTF-8, UTF-16, UTF-32 or Windows-1252.
    sheet
        The name of a worksheet, or of a variable in a .mat file. The default is the first that
        holds a table.
    sample_time
        The time from row to row, for a file that has no time: a number in the model's unit, or
        text such as ``"10 s"``.
    tag
        The column that says which signal a row is of, if its name does not show it, or ``""``
        if there is none.
    header
        The line that holds the names, counted from 1, or 0 if there is none.
    lines
        The first and the last line to look at, header included. The last may be None.
    separator
        The character between cells. A space stands for any number of them.

    Returns
    -------
    dict of Signal
        A signal for each column of numbers or each tag, by name.

    Raises
    ------
    DataError
        If the file cannot be read, or is ambiguous. The message gives the line at fault, or the
        option that settles it.

    Examples
    --------
    >>> from pathlib import Path
    >>> import symloop as sl
    >>> text = "time;FT101 [m3/h]\\n12.03.2024 00:00;750,5\\n12.03.2024 06:00;633,25\\n"
    >>> _ = Path("influent.csv").write_text(text)
    >>> flow = sl.read_signals("influent.csv", columns={"FT101": "Q_in"})["Q_in"]
    >>> flow.times.tolist(), flow.values.tolist(), flow.unit
    ([0.0, 0.25], [750.5, 633.25], 'm3/h')
    """
    options = Options(
        columns=columns,
        time=time,
        kind=kind,
        decimal=decimal,
        date_order=date_order,
        timezone=timezone,
        encoding=encoding,
        sheet=sheet,
        sample_time=sample_time,
        tag=tag,
        header=header,
        lines=lines,
        separator=separator,
    )
    log = read_log(Path(path), options)
    log.warn()
    return log.signals
