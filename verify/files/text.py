"""Opening a user's file: its size, its kind and its encoding."""

import codecs
import zipfile
from pathlib import Path
from typing import TextIO

from ...symbolic.support.errors import DataError

MB, GB = 2**20, 2**30
MOST_BYTES = 4 * GB  # of text; ten years of minutes in ten columns take about 0.6 GB
MOST_WORKBOOK_BYTES = GB  # unpacked; a workbook is read into memory whole

_HEAD_BYTES = MB  # in which the encoding must show
_TEXT_SAMPLE = 4096  # characters; a binary file has a NUL long before
# UTF-16 has a zero beside each ASCII character. The share leaves room for other characters.
_UTF16_SAMPLE = 400
_UTF16_ZEROS = 0.6

# What files of other kinds begin with.
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"  # an .xlsx is one
_GZIP = b"\x1f\x8b"
_PDF = b"%PDF"

_BYTE_ORDER_MARKS = (  # UTF-32's come first, since one of them begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def head_of(path: Path, most: int = MOST_BYTES) -> bytes:
    """Return the first bytes of a file that exists, is not empty and is not too large."""
    try:
        if path.is_dir():
            raise DataError(f"{path} is a folder, not a file.")
        size = path.stat().st_size
        if size > most:
            raise DataError(
                f"{path} has {size / MB:,.0f} MB, and the limit is {most / MB:,.0f} MB. "
                "Split it, or thin it out."
            )
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except FileNotFoundError:
        raise DataError(f"the file {path} does not exist.") from None
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}.") from None
    if not head.strip():
        raise DataError(f"{path} is empty.")
    return head


def is_workbook(path: Path, head: bytes) -> bool:
    """Whether the file is an .xlsx workbook. One that cannot be read is refused."""
    if head.startswith(_OLD_EXCEL):
        raise DataError(f"{path} is an old or an encrypted Excel file. Save it as .xlsx or .csv.")
    if not head.startswith(_ZIP):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
    except zipfile.BadZipFile:
        raise DataError(f"{path} is a damaged workbook or archive.") from None
    if size > MOST_WORKBOOK_BYTES:
        raise DataError(f"{path} unpacks to {size / GB:.1f} GB; the limit is 1 GB. Save it as CSV.")
    return True


def open_text(path: Path, head: bytes, encoding: str | None) -> TextIO:
    """Return the file opened as text with any line end, by default in the encoding it shows."""
    try:
        file = path.open(encoding=encoding or _encoding(head), errors="replace")
    except LookupError:
        raise DataError(f"there is no encoding named {encoding!r}.") from None
    start = file.read(_TEXT_SAMPLE)
    if "\0" in start.rstrip("\0") or head.startswith((_GZIP, _PDF)):
        file.close()
        raise DataError(f"{path} is not a text file, an .xlsx workbook or a .mat file.")
    file.seek(0)
    return file


def _encoding(head: bytes) -> str:
    """Return the encoding of the byte-order mark, or else UTF-16, UTF-8 or Windows-1252."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0:_UTF16_SAMPLE:2], head[1:_UTF16_SAMPLE:2]
    if max(even.count(0), odd.count(0)) > _UTF16_ZEROS * len(even):
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)  # the head may end within a character
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
